"""Collection: each selected unit's status and values, and whether collection may close."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from twophase.config.base import Settings
from twophase.config.columns import Derived
from twophase.config.survey import phase_of
from twophase.errors import QUOTED, InputError, counted, notify
from twophase.estimation.columns import Columns
from twophase.estimation.parts import check_sums
from twophase.stages.derive import with_derived
from twophase.stages.fieldwork.decisions import decided, screened, with_edits
from twophase.stages.fieldwork.households import HOUSEHOLD, members_of, statuses_of
from twophase.stages.memory import remembered
from twophase.stages.stage import (
    GONE,
    ID,
    STATUS,
    Inputs,
    Tables,
    collection_of,
    in_id_order,
    only_on,
    positions,
    rows_at,
    selection_of,
    texts,
)
from twophase.stages.units import assemble, stack_returns

ANSWERED = ("respondent", "out_of_scope")


class Collection(Settings):
    draw: str
    variables: tuple[str, ...]
    from_source: bool = False
    derived: tuple[Derived, ...] = ()
    members: str | None = None
    imputes: bool = False  # so that a respondent may have no value
    sums: tuple[tuple[str, ...], ...] = ()  # each a total, then its parts


@remembered
def issued(draw: Tables) -> "pd.Series[str]":
    """The ids on a draw's field list."""
    units = draw["units"]
    return pd.Series(units[ID].array[units["selected"].to_numpy()], name=ID)


def collect(settings: Collection, inputs: Inputs) -> Tables:
    """`inputs.file` has an id, a status (perhaps empty) and the variables, a row a unit."""
    assert inputs.file is not None
    if settings.members:
        return _of_households(settings, settings.members, inputs.file, inputs)
    ids, variables = issued(inputs.tables[selection_of(settings.draw)]), list(settings.variables)
    returns = inputs.file
    rows = positions(ids, returns[ID])
    found = rows_at(returns, rows, variables)
    if settings.from_source:
        if absent := int((rows < 0).sum()):
            notify(f"The source of {settings.draw} has no record of {counted(absent, 'unit')}.")
        units = pd.DataFrame({ID: ids, STATUS: "respondent", **found})
        units, edits = decided(units, np.ones(len(units), bool), inputs.tables)
        units, flags = screened(units, inputs.tables)
        units = _with_derived(settings, units, inputs)
        _check_sums(units, settings, inputs)
        return with_edits({"units": units, "unselected": units[[ID]].iloc[:0]}, edits + flags)

    filled = np.zeros(len(ids), bool)
    for values in found.values():
        filled |= pd.notna(values)
    status = texts(rows_at(returns, rows, [STATUS])[STATUS])
    if (unstated := status.isna()).any():
        status[unstated] = np.where(filled, "respondent", "pending")[unstated]
    drawn = inputs.tables[selection_of(settings.draw)]["units"]
    if GONE in drawn:  # a unit that has closed down sends no word
        is_gone = drawn[GONE].to_numpy()[drawn["selected"].to_numpy()]
        status[is_gone & status.isin(["pending", "noncontact"])] = "out_of_scope"
    respondent = np.asarray(status == "respondent")
    if not settings.imputes:
        _refuse_empty_responses(inputs.file, rows[respondent & ~filled])
    answers = {name: only_on(values, respondent) for name, values in found.items()}
    units = pd.DataFrame({ID: ids.array, STATUS: status, **answers}, copy=False)
    units, edits = decided(units, respondent, inputs.tables)
    if settings.draw != phase_of(settings.draw):
        first = inputs.tables[collection_of(phase_of(settings.draw))]["units"]
        units = _with_late_returns(units, first)
    units, flags = screened(units, inputs.tables)
    units = _with_derived(settings, units, inputs)
    _check_sums(units, settings, inputs)

    strangers = positions(returns[ID], ids) < 0
    if strangers.any():
        strangers &= returns.drop(columns=ID).notna().any(axis="columns").to_numpy()
    if count := int(strangers.sum()):
        notify(
            f"{counted(count, 'return')} for {settings.draw} came from units that it did "
            "not select. They are left out, and listed in left_out.csv when results are published."
        )
    unselected = pd.DataFrame({ID: returns[ID].array[strangers]}, copy=False)
    return with_edits({"units": units, "unselected": in_id_order(unselected)}, edits + flags)


def _of_households(settings: Collection, member: str, file: pd.DataFrame, inputs: Inputs) -> Tables:
    """The units are households, with their statuses. Their members' values are a table apart."""
    bare = Collection(draw=settings.draw, variables=(), imputes=True)
    statuses = statuses_of(file, member)
    made = collect(bare, replace(inputs, file=statuses))
    answered = statuses[positions(statuses[ID], made["units"][ID]) >= 0]
    members = members_of(file, member, answered).assign(**{STATUS: "respondent"})
    members = _with_derived(settings, members, inputs)
    _check_sums(members, settings, inputs)
    members = members.drop(columns=STATUS)
    if settings.draw != phase_of(settings.draw):  # some may answer through the phase's own file
        first = inputs.tables[collection_of(phase_of(settings.draw))]["members"]
        late = positions(first[HOUSEHOLD], made["units"][ID]) >= 0
        late &= positions(first[HOUSEHOLD], answered[ID][answered[STATUS].isin(ANSWERED)]) < 0
        members = in_id_order(stack_returns(members, first[late][members.columns]))
    return made | {"members": members}


def _with_earlier(settings: Collection, units: pd.DataFrame, inputs: Inputs) -> pd.DataFrame:
    if settings.members:
        homes = inputs.tables["frame_values"]["units"].rename(columns={ID: HOUSEHOLD})
        return units.merge(homes, how="left", on=HOUSEHOLD)
    earlier = ("phase_one",) if phase_of(settings.draw) == "phase_two" else ()
    return units.merge(assemble(inputs.tables, earlier).table, how="left", on=ID)


def _with_derived(settings: Collection, units: pd.DataFrame, inputs: Inputs) -> pd.DataFrame:
    if not settings.derived:
        return units
    known = _with_earlier(settings, units, inputs)
    made = with_derived(known, settings.derived, ID, (units[STATUS] == "respondent").to_numpy())
    return made[[*units.columns, *(column.name for column in settings.derived)]]


def _refuse_empty_responses(file: pd.DataFrame, rows: np.ndarray) -> None:
    if len(rows):
        raise InputError(
            f"{counted(len(rows), 'row')} with the status respondent and no value at all.",
            remedy="Fill in the values, or change the status. Or impute them.",
            offenders=[f"id {unit}" for unit in file[ID].iloc[rows[:QUOTED]]],
        )


def _check_sums(units: pd.DataFrame, settings: Collection, inputs: Inputs) -> None:
    """Now, while a unit can still be asked. Its total may come from an earlier phase or the frame."""
    if not settings.sums:
        return
    columns = Columns(_with_earlier(settings, units, inputs), ID)
    answered = (columns.get(STATUS) == "respondent").to_numpy()
    for names in settings.sums:
        values = np.array([columns.numbers_with_gaps(name, answered) for name in names])
        check_sums(columns, names, np.nan_to_num(values), np.isnan(values))


def _with_late_returns(units: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """A followed-up unit may answer through the phase's own file. It counts in the follow-up."""
    rows = positions(units[ID], first[ID])
    answered = first[STATUS].isin(ANSWERED).to_numpy()[rows]
    if not answered.any() and first.dtypes.equals(units.dtypes):
        return units
    late = answered & ~units[STATUS].isin(ANSWERED).to_numpy()
    both = stack_returns(units, first[units.columns])
    own, other = both.iloc[: len(units)], both.iloc[len(units) + rows].set_axis(units.index)
    differs = (own.ne(other) & (own.notna() | other.notna())).any(axis="columns")
    if twice := int((differs & own[STATUS].isin(ANSWERED) & other[STATUS].isin(ANSWERED)).sum()):
        notify(
            f"For {counted(twice, 'unit')}, the phase's own file and its follow-up's give different "
            "answers. The follow-up's count."
        )
    return both.iloc[np.where(late, len(units) + rows, np.arange(len(units)))].reset_index(
        drop=True
    )


def lost_rows(before: pd.DataFrame, now: pd.DataFrame) -> "pd.Series[str]":
    """The units of which a return was accepted, and of which there is now no word."""
    return before.loc[
        (before[STATUS] != "pending")
        & (now[STATUS] == "pending")
        & (before[STATUS] != "noncontact"),
        ID,
    ]


def response_rate(statuses: dict[str, int]) -> float:
    in_scope = sum(statuses.values()) - statuses.get("out_of_scope", 0)
    return statuses.get("respondent", 0) / in_scope if in_scope else 1.0


def unsettled(statuses: dict[str, int], closes: datetime.date | None) -> int:
    """The units with no final status. Until a closing day, a noncontact may be tried again."""
    return statuses.get("pending", 0) + (statuses.get("noncontact", 0) if closes else 0)


def reason_to_close(
    statuses: dict[str, int],
    closes: datetime.date | None,
    min_response: float,
    today: datetime.date,
) -> str | None:
    """Why collection is over, given the count of each status; None while it goes on."""
    if not unsettled(statuses, closes):
        return "every unit has a final status"
    # A very low response on the day is more likely a broken feed than the end of fieldwork.
    if closes and today > closes and response_rate(statuses) >= min_response:
        return f"its closing day, {closes}, has ended"
    return None
