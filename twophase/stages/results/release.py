"""Release: one vintage's estimates as the public may see them, and the survey's response rates."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd

from twophase.arrays import Floats
from twophase.config.base import Settings
from twophase.config.release import Grade, Release
from twophase.errors import collect_notices
from twophase.estimation.estimates import QUALITY_CVS, QUALITY_LETTERS
from twophase.estimation.sample import Sample
from twophase.stages.fieldwork.dispositions import Asked, response_table
from twophase.stages.results import suppression
from twophase.stages.results.variance import Variance, counted_in, estimated, row_keys
from twophase.stages.stage import ID, STATUS, Inputs, Tables, collection_of, keys_of, texts
from twophase.stages.units import Units, assemble
from twophase.stages.weights.weighted_sample import units_for, weighted_sample

REVISION = 1  # raised whenever the same vintage and rules would give other tables
FIGURES = ["estimate", "se", "cv", "ci_low", "ci_high"]
POOR, UNASSESSED = "quality", "not assessed"


class Releasing(Settings):
    rules: Release
    variance: Variance
    collected: tuple[str, ...]  # the phases with fieldwork


_NO_LETTER = np.array(None)


def release(settings: Releasing, inputs: Inputs) -> Tables:
    """`table` and `response` are for the public; `suppressed`, which says why, is not."""
    rules, estimates = settings.rules, inputs.tables["variance"]["estimates"]
    keys = row_keys(estimates)
    with collect_notices():  # the vintage gave them
        units = assemble(inputs.tables)
        asked = _fieldwork(settings, units, inputs)
        assessed = dict(_assessed(settings, units, asked, inputs, keys))
    # A row that no rule has looked at is never shown.
    found = [assessed.get(key, (UNASSESSED, np.nan)) for key in keys_of(estimates, keys)]
    why, rates = np.array([one[0] for one in found], object), np.array([one[1] for one in found])
    letters = _letters(rules.quality, estimates, rates)
    why[(why == "") & np.isin(letters, rules.withhold)] = POOR
    shown, graded = why == "", (why == "") | (why == POOR)
    table = estimates[keys].assign(
        **{name: estimates[name].where(shown) for name in FIGURES},
        response_rate=np.where(graded & bool(asked), rates, np.nan),
        quality=texts(np.where(graded, letters, _NO_LETTER).tolist()),
        suppressed=~shown,
        notes=estimates["notes"].where(shown, ""),
    )
    suppressed = estimates[keys].assign(reason=texts(why.tolist()))[~shown].reset_index(drop=True)
    return {"table": table, "response": response_table(asked), "suppressed": suppressed}


def _fieldwork(settings: Releasing, units: Units, inputs: Inputs) -> dict[str, Asked]:
    asked = {}
    for phase in settings.collected:
        names = inputs.tables[collection_of(phase)]["units"].columns.drop([ID, STATUS])
        eligibility = settings.variance.weighting.eligibility(phase)
        asked[phase] = Asked.of(
            units.phases[phase],
            units.table[names],
            eligibility.unknown if eligibility else (),
            inputs.tables["weighting"]["weights"][phase].to_numpy(),
        )
    return asked


def _assessed(
    settings: Releasing, units: Units, asked: dict[str, Asked], inputs: Inputs, keys: list[str]
) -> Iterator[tuple[tuple[str, ...], tuple[str, float]]]:
    """Each row's key, with the reason to suppress it and its response rate."""

    @cache
    def sample(weights: str) -> Sample:
        own = units_for(weights, units)
        return weighted_sample(settings.variance.weighting, own, inputs.tables)

    for one in settings.variance.estimates:
        if one.covariance:
            continue
        chain = counted_in(sample(one.weights), one)
        rows = estimated(sample(one.weights), one).assign(weights=one.weights)
        domains = suppression.domains_of(chain, one)
        sides = suppression.sides_of(one, rows, domains)
        everyone = chain.columns.domains(one.by, domains.codes >= 0)
        rates = np.ones(len(domains))
        for phase, fieldwork in asked.items():
            if one.weights == "final" or phase == one.weights:
                gone = units.phases[phase].out_of_scope
                known = bool((everyone.codes >= 0)[(fieldwork.stands_for > 0) & ~gone].all())
                rates = rates * fieldwork.weighted_rate(everyone, known)
        reasons = suppression.reasons(settings.rules, chain, one, domains, sides)
        found = zip(reasons, rates[sides].min(axis=0).tolist(), strict=True)
        yield from zip(keys_of(rows, keys), found, strict=True)


def _letters(grades: Sequence[Grade], estimates: pd.DataFrame, rates: Floats) -> np.ndarray:
    """The first that fits. A test statistic has no letter."""
    # Where few units make the CV itself unsure, the office's letter is worse than the CV's own.
    inner = pd.Index(QUALITY_LETTERS).get_indexer(pd.Index(estimates["quality"]))
    least = np.nextafter(np.array([-1.0, *QUALITY_CVS])[inner], 1)
    cv = np.maximum(estimates["cv"].to_numpy(np.float64), least)
    fits = [
        np.full(len(cv), grade.cv is None or cv <= grade.cv)
        & (not grade.response or rates >= grade.response - 1e-12)
        for grade in grades
    ]
    letters = np.array([grade.letter for grade in grades], object)[np.argmax(fits, axis=0)]
    return np.where(inner < 0, _NO_LETTER, letters)
