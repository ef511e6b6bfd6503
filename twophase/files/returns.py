"""Returns from the field: one file or several, wide or long."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from twophase.errors import InputError, collect_notices, counted, listing, notify, suggest
from twophase.files.cells import Kind, cite
from twophase.files.columns import Column
from twophase.files.decimals import check_together
from twophase.files.header import folded
from twophase.files.ids import match_ids
from twophase.files.long import read_long, refuse_without_id
from twophase.files.reading import read_header, read_table
from twophase.files.source import Source
from twophase.files.storage import by_name, parts
from twophase.files.unpacking import format_of
from twophase.stages.fieldwork.households import JOINT

_RESPONDENT = "respondent"
_DTYPES = {"number": "float64", "flag": "float64", "infer": "float64", "date": "datetime64[s]"}


def read_returns(
    sources: Sequence[Source],
    id_column: str,
    columns: Mapping[str, Kind],
    *,
    known: pd.Series,
    statuses: Mapping[str, str] | None = None,
    status_column: str = "status",
    needs_status: bool = False,
    optional: Collection[str] = (),
    long: tuple[str, str] | None = None,
    blank_is_zero: Collection[str] = (),
    period: tuple[str, str] | None = None,
    members: str | None = None,
    of_members: bool = False,
    on_twice: Callable[[InputError], None] | None = None,
) -> pd.DataFrame:
    """One row a unit, with its id, its status and `columns`, indexed by file and row.

    The status is empty where a file gives none. `statuses` maps every accepted word or code to its
    status, and any other is refused; without it they are passed on as typed. Damaged ids are
    matched to `known`, and ids that are not known are kept. An `optional` column that a file lacks
    is empty. `long` names the item and value columns of long files, and `period` a column and the
    value in it of the rows that are wanted. `on_twice` is given the refusal of a unit that is twice
    in one file, and reading goes on. With `needs_status`, a file of rows but no statuses is refused.

    With `members`, one of the columns, a unit has a row for each of that column's codes. With
    `of_members`, the units are themselves members, and a household's id is refused.

    For a unit in two files, the row in the later file by name wins, unless it holds only the id.
    """
    ordered = sorted(
        {source.path: source for source in sources}.values(), key=lambda s: by_name(s.path)
    )
    kinds: dict[str, Kind] = {status_column: "text", **columns}
    studied: list[Column] = []

    def read(source: Source, kinds: Mapping[str, Kind]) -> pd.DataFrame:
        may_lack = {status_column, *optional}
        rows = None if period is None else rows_of_period(source, id_column, *period)
        if long is None:
            table = read_table(
                source, {id_column: "id", **kinds}, optional=may_lack, studied=studied
            )
            table = (table if rows is None else table[table.index.isin(rows)]).dropna(how="all")
        else:
            table = read_long(source, id_column, long, kinds, may_lack, rows, studied)
        if statuses is not None and len(table) and status_column not in table:
            _check_no_status(source, status_column, [id_column, *(long or columns)], needs_status)
        return _completed(table, kinds)[[id_column, *kinds]]

    tables = [read(source, kinds) for source in ordered]
    if agreed := _agreed_kinds(tables, kinds):
        kinds |= agreed
        studied.clear()
        tables = [read(source, kinds) for source in ordered]
    check_together(studied)
    for source, table in zip(ordered, tables, strict=True):
        refuse_without_id(table[id_column], source.label)
        table[id_column] = match_ids(
            table[id_column], known, place=f"{source.label}, column {id_column}"
        )
        if of_members:
            _refuse_households(table[id_column], source.label)
        if members is not None and members in table:
            # A household that did not answer has no member, and pandas then writes 1 as 1.0.
            table[members] = table[members].replace(r"^([0-9]+)[.,]0+$", r"\1", regex=True)
        try:
            _refuse_twice(_keys(table, id_column, members), source.label)
        except InputError as error:
            if on_twice is None:
                raise
            on_twice(error)
        if statuses is not None:
            table[status_column] = _statuses(table[status_column], statuses, source)
        if blank_is_zero:
            with collect_notices():  # as typed, so that "n/a" or a missing code is not a blank
                typed = read(replace(source, missing=None), dict.fromkeys(kinds, "raw"))
            _fill_zeros(
                table, typed.reindex(table.index), status_column, list(columns), blank_is_zero
            )
    nothing = _completed(pd.DataFrame(), {id_column: "id", **kinds})
    labels = [source.label for source in ordered] or [""]
    stacked = pd.concat(tables or [nothing], keys=labels, names=["file", "row"])
    latest = _latest(stacked, id_column, _keys(stacked, id_column, members))
    if members is not None and members in latest and len(ordered) > 1:
        _refuse_respelt(latest[id_column], latest[members], keep_case=bool(ordered[0].keep_case))
    return latest


def _refuse_households(ids: pd.Series, place: str) -> None:
    if len(bare := ids[~ids.str.contains(JOINT, regex=False)]):
        raise InputError(
            f"this phase drew members, and the id in {cite(list(bare.index))} names no member.",
            place=f"{place}, column {ids.name}",
            remedy=f"Use the field list's ids: the household's id, {JOINT} and the member's code, "
            f"as in 0110{JOINT}2.",
            offenders=(f"id {one}" for one in bare),
        )


def _refuse_respelt(ids: pd.Series, members: pd.Series, *, keep_case: bool) -> None:
    """01 in one file and 1 in the next may be a correction, which must not count as a second person."""
    codes = members.astype("str").str.lstrip("0")
    rows = pd.DataFrame({"id": ids, "code": codes if keep_case else codes.str.lower()}).dropna()
    rows = rows.assign(file=rows.index.get_level_values("file"), typed=members)
    rows = rows.drop_duplicates(["id", "code", "file"])
    if len(twice := rows[rows.duplicated(["id", "code"], keep=False)]):
        raise InputError(
            "a household's members have codes that differ only by leading zeros or letter case, so "
            "one member could be counted twice.",
            place=f"{listing(twice['file'].unique())}, column {members.name}",
            remedy="Write each member's code the same way in every file.",
            offenders=(f"id {id}: {listing(own['typed'])}" for id, own in twice.groupby("id")),
        )


def _keys(table: pd.DataFrame, id_column: str, members: str | None) -> pd.Series:
    """What no two rows of a file may share."""
    if members is None or members not in table:
        return table[id_column]
    return table[id_column] + (", member " + table[members].astype("str")).fillna("")


def _check_no_status(source: Source, column: str, read: Sequence[str], needed: bool) -> None:
    """Without a status, every row that has an answer counts as a response."""
    used = set(map(folded, read))
    unread = [name for name in read_header(source, expected=read) if folded(name) not in used]
    alike = [name for name in unread if "status" in folded(name)]
    if needed:
        raise InputError(
            f'there is no column "{column}", so every row with an answer would be a respondent.',
            place=source.label,
            remedy="Add it, or name the column of statuses with `status_column`. "
            f"{suggest(column, alike or unread)}".strip(),
        )
    if alike:
        notify(
            f"{source.label}: {listing(alike)} was not read, and every row with an answer counts "
            "as a respondent. If it holds the statuses, name it with `status_column`."
        )


def _may_have_labels(source: Source) -> bool:
    is_file = source.query is None and "" in parts(source.path)
    plain = ("text", "parquet", "workbook")
    return is_file and source.labels is not False and format_of(source.path) not in plain


def rows_of_period(source: Source, id_column: str, column: str, period: str) -> list[int]:
    table = read_table(replace(source, missing=None), {id_column: "id", column: "text"})
    if len(blank := table[table[column].isna() & table[id_column].notna()]):
        raise InputError(
            f"there is no period in {cite(list(blank.index))}.",
            place=f"{source.label}, column {column}",
            remedy="Fill it in.",
        )
    rows = table.index[table[column].str.casefold() == period.casefold()]
    if len(table) and not len(rows):
        notify(f'No row of {source.label} has "{period}" in {column}.')
    return list(rows)


def _completed(table: pd.DataFrame, kinds: Mapping[str, Kind]) -> pd.DataFrame:
    for name, kind in kinds.items():
        if name not in table:
            table[name] = pd.Series(np.nan, table.index, dtype=_DTYPES.get(kind, "str"))
    return table


def _agreed_kinds(tables: Sequence[pd.DataFrame], kinds: Mapping[str, Kind]) -> dict[str, Kind]:
    """One kind for each column that was inferred as codes in one file and numbers in another."""
    agreed: dict[str, Kind] = {}
    for name in kinds:
        coded = [table[name].dropna() for table in tables if table[name].dtype == "str"]
        if 0 < len(coded) < len(tables):
            codes = pd.concat(coded)
            filled = sum(table[name].count() for table in tables)
            is_code = 2 * len(codes) >= filled or codes.str.match(r"0\d|\d{16}").any()
            agreed[name] = "code" if is_code else "number"
    return agreed


def _refuse_twice(ids: pd.Series, place: str) -> None:
    twice = ids[ids.duplicated(keep=False)]
    if len(twice):
        raise InputError(
            f"a unit appears more than once, in {cite(list(twice.index))}.",
            place=place,
            remedy="Keep one row for each unit. A correction may go in a later file.",
            offenders=(
                f"{id}: {cite(list(rows.index))}" for id, rows in twice.groupby(twice, sort=False)
            ),
        )


def _statuses(typed: pd.Series, statuses: Mapping[str, str], source: Source) -> pd.Series:
    def key(word: str) -> str:
        return re.sub(r"(?<=\D)[ _-](?=\D)|\.0?$", "", folded(word))

    meanings: dict[str, set[str]] = {}
    for word, status in statuses.items():
        meanings.setdefault(key(word), set()).add(status)
    loose = {word: min(found) for word, found in meanings.items() if len(found) == 1}
    counts = typed.value_counts()
    found = {word: statuses.get(word) or loose.get(key(word)) for word in map(str, counts.index)}
    unknown = [word for word, status in found.items() if status is None]
    if unknown:
        stored = " `labels: false` reads stored codes in place of value labels."
        raise InputError(
            f"the status in {cite(list(typed.index[typed.isin(unknown)]))} is unknown.",
            place=f"{source.label}, column {typed.name}",
            remedy=f"Use {listing(statuses, most=12)}, or map it in the survey file."
            + (stored if _may_have_labels(source) else ""),
            offenders=(f'"{word}" in {counted(int(counts[word]), "row")}' for word in unknown),
        )
    return typed.map(found).astype("str")


def _fill_zeros(
    table: pd.DataFrame,
    typed: pd.DataFrame,
    status: str,
    variables: list[str],
    zeros: Collection[str],
) -> None:
    answered = table[variables].notna().any(axis=1)
    respondent = (table[status] == _RESPONDENT) | (table[status].isna() & answered)
    for name in zeros:
        table.loc[respondent & typed[name].isna(), name] = "0" if table[name].dtype == "str" else 0


def _latest(returns: pd.DataFrame, id_column: str, keys: pd.Series) -> pd.DataFrame:
    filled = returns.drop(columns=id_column).notna().any(axis=1).to_numpy()
    order = np.argsort(filled, kind="stable")
    superseded = np.empty(len(returns), bool)
    superseded[order] = keys.iloc[order].duplicated(keep="last")
    replaced = returns[superseded & filled]
    if len(replaced):  # `check` reads on past a unit that is twice in one file
        twice = keys.rename("key").reset_index("file").duplicated(keep="last").to_numpy()
        replaced = returns[superseded & filled & ~twice]
    if len(replaced):
        files = replaced.index.unique("file")
        notify(
            f"The returns of {counted(replaced[id_column].nunique(), 'unit')} in {listing(files)} "
            "were replaced by those in a later file by name."
        )
    return returns[~superseded]
