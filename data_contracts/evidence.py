"""For each kind of stage, the tables that its suites are checked on.

They are derived from the stage's output by other means than the stage used, so that a fault in the
stage shows.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twophase.config.survey import STATUSES, phase_of
from twophase.data_contracts.calibration import weighting_gaps
from twophase.data_contracts.checking import Check, suite
from twophase.data_contracts.completed import completion_gaps
from twophase.data_contracts.screening import of_imputed, stopping
from twophase.data_contracts.small_areas import model_evidence
from twophase.data_contracts.unequal import unequal_draw
from twophase.stages.fieldwork.collection import issued
from twophase.stages.fieldwork.decisions import decisions_in
from twophase.stages.fieldwork.households import HOUSEHOLD, by_member
from twophase.stages.register.frame_rows import rows_of
from twophase.stages.results.output import Output
from twophase.stages.results.variance import Variance
from twophase.stages.stage import (
    ID,
    STATUS,
    Frame,
    Inputs,
    Stage,
    Tables,
    collection_of,
    positions,
    selection_of,
)
from twophase.stages.units import assemble
from twophase.stages.weights.weighted_sample import Weighting, counted_outcomes


@dataclass(frozen=True)
class Boundary:
    """A stage's output, and all that came before it."""

    stage: Stage
    made: Tables
    before: Mapping[str, Tables]
    frame: Frame
    frame_size: int

    def statuses(self, draw: str) -> pd.DataFrame:
        if collection_of(draw) in self.before:
            return self.before[collection_of(draw)]["units"]
        return pd.DataFrame({ID: issued(self.before[selection_of(draw)]), STATUS: "respondent"})


def checks(boundary: Boundary) -> Iterator[Check]:
    return _BY_KIND[boundary.stage.kind](boundary)


def frame_batch(stage: Stage, batch: pd.DataFrame) -> Check:
    strata = list(stage.settings.model_dump()["strata"])
    lacking = batch[strata].isna().sum(axis="columns") if batch[strata].isna().any(axis=None) else 0
    return Check(suite("frame"), batch.assign(**{"@strata lacking": lacking}))


def _adoption(at: Boundary) -> Iterator[Check]:
    if at.made:
        design = at.made["design"]
        listed = at.made["values"][[ID]]
        rows = listed.assign(selected=positions(listed[ID], design[ID][design["selected"]]) >= 0)
        yield Check(suite("units"), rows, {"selected": int(design["selected"].sum())})


def _stratification(at: Boundary) -> Iterator[Check]:
    units = at.frame_size
    if "units" in at.made:
        units = int(assemble(at.before).phases["phase_one"].respondent.sum())
    yield Check(suite("strata"), at.made["strata"], {"units": units})


def _allocation(at: Boundary) -> Iterator[Check]:
    strata = at.made["strata"]
    if "clusters" in strata:
        strata = strata.assign(population=strata["clusters"], n=strata["clusters_drawn"])
    sampled = strata["population"] * (strata["take_none"] == "")
    asked, available = at.stage.settings.model_dump()["draw"]["n"], int(sampled.sum())
    most = min(asked, available) if isinstance(asked, int) else available
    least = most if asked not in (None, "optimal") and at.stage.kind == "allocation" else 0
    fewest = 1 if at.stage.settings.model_dump()["draw"]["per_household"] else 2
    table = strata.assign(least=sampled.clip(upper=fewest))
    yield Check(suite("allocation"), table, {"least": least, "most": most})


def _draw(at: Boundary) -> Iterator[Check]:
    strata, name = at.made["strata"], str(at.stage.draw)
    drawn = at.made["units"][at.made["units"]["selected"]]
    if name == "phase_one":
        eligible = rows_of(Inputs({}, at.frame), drawn[ID], [])[ID]
    elif name == "phase_two":
        at = replace(at, before=by_member(at.before))
        earlier = [
            one for one in ("phase_one", "phase_one_follow_up") if selection_of(one) in at.before
        ]
        units = pd.concat([at.statuses(one) for one in earlier])
        eligible = units[ID][units[STATUS] == "respondent"]
    else:
        units = at.statuses(phase_of(name))
        eligible = units[ID][~units[STATUS].isin(["respondent", "out_of_scope"])]
    yield Check(suite("draw"), drawn.assign(eligible=positions(drawn[ID], eligible) >= 0))
    if "planned_n" in strata:
        yield unequal_draw(strata, drawn)
    # Where an adopted sample is not simple, its weights only estimate the counts.
    elif len(strata) and not {"sampled_from", "method"} & set(strata):
        expanded = np.bincount(drawn["stratum"], 1 / drawn["probability"], len(strata))
        sizes = strata.assign(
            drawn=np.bincount(drawn["stratum"], minlength=len(strata)),
            expansion_error=np.abs(expanded / strata["population"] - (strata["take_none"] == "")),
        )
        yield Check(suite("draw_sizes"), sizes)


def of_top_up(at: Boundary) -> Iterator[Check]:
    yield from _draw(at)
    earlier = issued(at.before[at.stage.name])
    kept = positions(earlier, issued(at.made)) >= 0
    yield Check(suite("top_up"), pd.DataFrame({ID: earlier, "kept": kept}))


def _follow_up(at: Boundary) -> Iterator[Check]:
    if len(at.made["strata"]):
        yield from _allocation(at)
    yield from _draw(at)


def _one_row_each(at: Boundary, table: pd.DataFrame, draw: str) -> Check:
    selected = issued(at.before[selection_of(draw)])
    rows = table[[ID]].assign(selected=positions(table[ID], selected) >= 0)
    return Check(suite("units"), rows, {"selected": len(selected)})


def _frame_values(at: Boundary) -> Iterator[Check]:
    yield _one_row_each(at, at.made["units"], "phase_one")


def _updates(at: Boundary) -> Iterator[Check]:
    if at.made:
        ids = at.made["units"][ID]
        on_frame = rows_of(Inputs({}, at.frame), ids, [])[ID]
        rows = pd.DataFrame({ID: ids, "on_frame": positions(ids, on_frame) >= 0})
        yield Check(suite("updates"), rows)


def _changes(at: Boundary) -> Iterator[Check]:
    if at.made:
        table = at.made["changes"]
        before, after, estimate = table["before"], table["after"], table["estimate"]
        implied = (before + estimate).where(table["change"] == "difference", before * estimate)
        size = np.fmax(before.abs(), after.abs()).clip(1e-300)
        yield Check(
            suite("changes"),
            table.assign(
                gap=((implied - after).abs() / size).fillna(0),
                silent_gap=table["se"].isna() & (table["notes"] == ""),
            ),
        )


def _frame_totals(at: Boundary) -> Iterator[Check]:
    totals = at.made["totals"]
    counts = totals["total"].where(totals["category"].notna(), 0)
    counted = counts.groupby(totals["variable"], dropna=False).transform("sum")
    table = totals.assign(finite=np.isfinite(totals["total"]), counted=counted)
    yield Check(suite("frame_totals"), table, {"units": at.frame_size})


def _totals(at: Boundary) -> Iterator[Check]:
    if len(totals := at.made["totals"]):
        repeated = totals.drop(columns="total").duplicated()
        yield Check(
            suite("totals"), totals.assign(finite=np.isfinite(totals["total"]), repeated=repeated)
        )


def _collection(at: Boundary) -> Iterator[Check]:
    units, reading = at.made["units"], at.stage.reading
    assert reading is not None
    yield _one_row_each(at, units, str(at.stage.draw))
    respondent = units[STATUS] == "respondent"
    values = units.drop(columns=[ID, STATUS]).notna().sum(axis="columns")
    yield Check(
        suite("collection"),
        units[[ID, STATUS]].assign(values_without_response=values * ~respondent),
    )
    if reading.expectations and respondent.any():
        table = respondents(at.stage, at.made, at.before)
        yield from stopping(reading.expectations, table, decisions_in(at.before))


def respondents(stage: Stage, made: Tables, before: Mapping[str, Tables]) -> pd.DataFrame:
    """A collection's respondents, with all that was known of them already."""
    assert stage.reading is not None
    own = phase_of(str(stage.draw))
    known = assemble({name: before[name] for name in before if not name.startswith(own)}).table
    if "members" in made:
        table = made["members"].merge(known.rename(columns={ID: HOUSEHOLD}), on=HOUSEHOLD)
    else:
        units = made["units"]
        table = units[units[STATUS] == "respondent"].drop(columns=STATUS).merge(known, on=ID)
    return table.assign(**{stage.reading.id: table[ID]})


def _decisions(at: Boundary) -> Iterator[Check]:
    if len(given := at.made["decisions"]):
        sampled = issued(at.before[selection_of("phase_one")])
        yield Check(suite("decisions"), given.assign(sampled=positions(given[ID], sampled) >= 0))


def _weighting(at: Boundary) -> Iterator[Check]:
    weights, units = at.made["weights"], assemble(at.before)
    yield _one_row_each(replace(at, before=by_member(at.before)), weights, "phase_one")
    assert isinstance(at.stage.settings, Weighting)
    last = list(counted_outcomes(at.stage.settings, units).values())[-1]
    answered = last.respondent | last.out_of_scope | last.draw.carried
    table = weights.assign(
        finite=np.isfinite(weights.drop(columns=ID).to_numpy()).all(axis=1),
        weighted_without_answer=(weights["weight"] != 0) & ~answered,
    )
    yield Check(suite("weights"), table)
    gaps = weighting_gaps(at.stage.settings, weights, units, at.before)
    if len(gaps):
        yield Check(suite("calibration"), gaps)


def _variance(at: Boundary) -> Iterator[Check]:
    assert isinstance(at.stage.settings, Variance)
    yield estimates_check(at.made["estimates"], at.stage.settings.replicates is None)


def estimates_check(table: pd.DataFrame, is_linearised: bool) -> Check:
    sources, kind = table.filter(like="var_"), table["statistic"]
    # A robust total's standard error also counts its adjustment.
    sources = sources.join(table.filter(["adjustment"]) ** 2)
    left = (sources.sum(axis="columns") - table["se"] ** 2).abs()
    # Negative weights can push a share past an end, and its interval stays inside.
    estimate = table["estimate"].mask(kind == "proportion", table["estimate"].clip(0, 1))
    beyond = np.fmax(table["ci_low"] - estimate, estimate - table["ci_high"])
    lacking = table["estimate"].isna() | table["se"].isna() & ~kind.str.startswith("rao_scott")
    unexplained = (left / sources.abs().sum(axis="columns").clip(lower=1e-300)).fillna(0)
    return Check(
        suite("estimates"),
        table.assign(
            outside_interval=beyond > 1e-12 * estimate.abs().clip(lower=1e-3),
            unexplained_variance=unexplained if is_linearised else 0.0,  # replicates give no split
            silent_gap=lacking & (table["notes"] == ""),
        ),
    )


def _areas(at: Boundary) -> Iterator[Check]:
    areas = at.made["areas"]
    finite = np.isfinite(areas.select_dtypes("number").to_numpy()).all(axis=1)
    yield Check(suite("areas"), areas.assign(finite=finite), {"units": at.frame_size})


def _small_areas(at: Boundary) -> Iterator[Check]:
    areas = sum(len(at.before[name].get("areas", ())) for name in at.stage.inputs)
    table = model_evidence(at.made["small_areas"], at.before["variance"]["estimates"])
    yield Check(suite("small_areas"), table, {"areas": areas})


def _output(at: Boundary) -> Iterator[Check]:
    strata = at.made["strata"]
    yield Check(
        suite("output"), strata.assign(accounted_for=strata[list(STATUSES)].sum(axis="columns"))
    )
    settings = at.stage.settings
    assert isinstance(settings, Output)
    estimates, last = at.made["estimates"], list(settings.weighting.steps)[-1]
    whole = estimates[(estimates["statistic"] == "total") & estimates["by"].isna()]
    for phase, steps in settings.weighting.imputation.items():
        completed = at.made.get("completed" if phase == last else f"completed_{phase}")
        if completed is not None:
            weights = whole.get("weights", pd.Series("final", whole.index))
            totals = whole[weights == ("final" if phase == last else phase)]
            gaps = completion_gaps(steps, completed, assemble(at.before), phase, totals)
            yield Check(suite("completed"), gaps)
            yield from of_imputed(settings.weighting.rules, completed, decisions_in(at.before))
    if (replicates := at.made.get("replicate_weights")) is not None:
        final = at.made["weights"]
        own = final["weight"].to_numpy()[positions(replicates.iloc[:, 0], final.iloc[:, 0])]
        table = replicates[["weight"]].assign(
            finite=np.isfinite(replicates.iloc[:, 1:].to_numpy()).all(axis=1),
            published=(replicates["weight"] == own) | (replicates["weight"] == 0),
        )
        yield Check(suite("replicates"), table)


_BY_KIND: dict[str, Callable[[Boundary], Iterator[Check]]] = {
    "adoption": _adoption,
    "stratification": _stratification,
    "allocation": _allocation,
    "selection": _draw,
    "decisions": _decisions,
    "frame_values": _frame_values,
    "frame_totals": _frame_totals,
    "totals": _totals,
    "collection": _collection,
    "follow_up": _follow_up,
    "weighting": _weighting,
    "variance": _variance,
    "updates": _updates,
    "changes": _changes,
    "areas": _areas,
    "small_areas": _small_areas,
    "output": _output,
}
