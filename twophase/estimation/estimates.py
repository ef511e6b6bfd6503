"""The estimates table: a statistic by domain, with its variance, interval and quality."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import scipy

from twophase.arrays import Flags, Floats, Integers
from twophase.errors import InputError, counted, listing, notify
from twophase.estimation.chain import Chain
from twophase.estimation.columns import Names, names_of
from twophase.estimation.diagnostics import UNSEEN, design_effects, unseen_trait
from twophase.estimation.groups import JOINER, ratio_or, texts
from twophase.estimation.phase import SOURCES
from twophase.estimation.precision import (
    FEW,
    NEGATIVE,
    REPLACED,
    SKEWED,
    THIN,
    Estimator,
    Precision,
    Statistic,
)

QUALITY_LETTERS = np.array(list("ABCDEF"))
QUALITY_CVS = (0.05, 0.10, 0.15, 0.25, 0.35)  # the largest CV of each letter but the last


@dataclass(frozen=True)
class Intervals:
    confidence: float = 0.95
    df: float | None = None  # by default, each estimate's own

    def __post_init__(self) -> None:
        number = int | float | np.number
        if not (isinstance(self.confidence, number) and 0 < self.confidence < 1):
            raise InputError("confidence must lie between 0 and 1.", remedy="Write 95% as 0.95.")
        if self.df is not None and not (isinstance(self.df, number) and self.df >= 1):
            raise InputError("df must be 1 or more.", remedy="Use inf for the normal distribution.")

    def degrees(self, precision: Precision) -> Floats:
        own = precision.df
        return own if self.df is None else np.where(np.isnan(own), np.nan, self.df)

    def multiplier(self, precision: Precision) -> Floats:
        return np.asarray(scipy.special.stdtrit(self.degrees(precision), (1 + self.confidence) / 2))

    def around(self, precision: Precision) -> tuple[Floats, Floats]:
        margin = self.multiplier(precision) * np.sqrt(precision.variance)
        return precision.estimates - margin, precision.estimates + margin


def estimates_table(
    chain: Chain,
    statistic: str,
    variable: str,
    by: Names,
    evaluate: Statistic,
    reads: Sequence[str],
    intervals: Intervals | None = None,
    design_effect: bool = False,
) -> pd.DataFrame:
    """`reads` names the statistic's variables, which decide the rows that count."""
    intervals = intervals or Intervals()
    domains = chain.domains(by, reads)
    estimator = Estimator(chain, evaluate, domains)
    precision = estimator.precision(reads, one_unit_suffices=statistic == "total")
    precision = replace(precision, notes={**precision.notes, UNSEEN: unseen_trait(estimator)})
    limits = None
    if statistic == "proportion":
        limits = shares_limits(precision, intervals)
        precision.notes.pop(SKEWED, None)  # these limits lean with the estimate
    remarks = chain.notes(reads, domains)
    remarks = with_left_out(remarks, chain.left_out(by))
    table = laid_out(statistic, variable, by, domains.labels, precision, intervals, limits, remarks)
    if design_effect:
        table["design_effect"] = design_effects(estimator, precision.variance)
    return table


def with_left_out(remarks: Sequence[str], left_out: Integers | None) -> list[str]:
    """The remarks, each with the number of units that `drop_missing` left out."""
    if left_out is None:
        return list(remarks)
    return [
        f"{remark} This leaves out {counted(count, 'unit')} with no answer.".strip()
        if count
        else remark
        for remark, count in zip(remarks, left_out.tolist(), strict=True)
    ]


def shares_limits(precision: Precision, intervals: Intervals) -> tuple[Floats, Floats]:
    """Limits inside [0, 1]: on the logit scale, and Clopper and Pearson's for none or all."""
    share = np.clip(precision.estimates, 0, 1)
    none, every = share < 1e-12, share > 1 - 1e-12
    inner = np.where(none | every, 0.5, share)
    margin = intervals.multiplier(precision) * np.sqrt(precision.variance)
    low, high = (
        scipy.special.expit(scipy.special.logit(inner) + side * margin / (inner * (1 - inner)))
        for side in (-1, 1)
    )
    tail = (1 - intervals.confidence) / 2
    reach = np.where(precision.exact, 0, 1 - tail ** (1 / np.maximum(precision.units, 1)))
    # Negative weights can push an estimate past an end, with a margin of its own.
    reach = np.minimum(np.maximum(reach, margin), 1)
    low = np.where(none, 0 * reach, np.where(every, 1 - reach, low))
    high = np.where(none, reach, np.where(every, 1 + 0 * reach, high))
    return low, high


def laid_out(
    statistic: str,
    variable: str | Sequence[str],
    by: Names,
    labels: Sequence[str],
    precision: Precision,
    intervals: Intervals,
    limits: tuple[Floats, Floats] | None = None,
    remarks: Sequence[str] | None = None,
) -> pd.DataFrame:
    """A row for each estimate. By default the interval is symmetric."""
    notes, rows = precision.notes, len(precision.estimates)
    for text in (NEGATIVE, REPLACED, UNSEEN):
        if text in notes and notes[text].any():
            subject = variable if isinstance(variable, str) else variable[int(notes[text].argmax())]
            named = dict.fromkeys(np.array(labels)[notes[text]].tolist() if names_of(by) else [])
            where = f" in {listing(named)}" if named else ""
            notify(f"{statistic.capitalize()} of {subject}{where}: {text}")
    se = np.sqrt(precision.variance)
    cv = ratio_or(se, np.abs(precision.estimates), np.nan)
    low, high = limits or intervals.around(precision)
    crossed = names_of(by)
    return pd.DataFrame(
        {
            "statistic": texts([statistic] * rows),
            "variable": texts([variable] * rows if isinstance(variable, str) else list(variable)),
            "by": texts([JOINER.join(crossed) or None] * rows),
            "domain": texts(list(labels) if crossed else [None] * rows),
            "estimate": precision.estimates,
            "se": se,
            "cv": cv,
            "ci_low": low,
            "ci_high": high,
            "n": precision.n,
            "df": intervals.degrees(precision),
            **{f"var_{one}": part for one, part in zip(SOURCES, precision.by_source, strict=True)},
            "quality": texts(
                QUALITY_LETTERS[_grade(cv, notes[FEW] | notes.get(THIN, False))].tolist()
            ),
            "notes": texts(
                [
                    " ".join(filter(None, parts))
                    for parts in zip(_joined(notes), remarks or [""] * rows, strict=True)
                ]
            ),
        }
    )


def _grade(cv: Floats, few: Flags) -> Integers:
    # A missing CV sorts last, and so gets the worst letter.
    return np.asarray(np.maximum(np.searchsorted(QUALITY_CVS, cv), 3 * few), np.int64)


def _joined(notes: dict[str, Flags]) -> list[str]:
    applying = np.array(list(notes.values())).T.tolist()
    return [" ".join(compress(notes, applies)) for applies in applying]
