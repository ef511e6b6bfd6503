"""The change between two periods."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from twophase.arrays import Floats, Integers
from twophase.errors import QUOTED, InputError, counted
from twophase.estimation.chain import Chain
from twophase.estimation.columns import Names, names_of
from twophase.estimation.frames.chain import CombinedChain
from twophase.estimation.groups import JOINER, as_text, bare_ids, ratio_or, texts
from twophase.estimation.intervals.bounds import UNBOUNDED, Bounds, bounds_of
from twophase.estimation.intervals.change_shape import Period, Periods
from twophase.estimation.methods.base import check_choice
from twophase.estimation.methods.statistics import Simple, StatisticMethods, statistic_of
from twophase.estimation.statistics.estimates import Intervals, with_left_out
from twophase.estimation.statistics.precision import FEW, Estimator
from twophase.estimation.variance.item_overlap import item_covariance
from twophase.estimation.variance.overlap import Overlap

ONE_PERIOD = "The domain is in one period only."
NO_LEVEL = "One of the two periods has no estimate, or no standard error."
FROM_ZERO = "The earlier estimate is zero."
NEAR_ZERO = "The earlier estimate is too unsure for a ratio to it, so the interval may mislead."
MOST_CV = 0.3  # of a denominator; past it, a ratio is far from normal


class ChangeMethods(StatisticMethods):
    def change(
        self,
        earlier: StatisticMethods,
        variable: str | Sequence[str],
        *,
        statistic: Simple = "total",
        by: Names = None,
        died: str | None = None,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """The change in a total, mean or ratio since an earlier sample: a difference, and a ratio.

        Units are matched by id, and the standard error counts their overlap at every phase.
        `died` is a column of the earlier sample, with 1 for units that have since left the frame.
        """
        check_choice("statistic", statistic, Simple)
        if not isinstance(earlier, StatisticMethods):
            raise InputError("the first argument must be the earlier period's Sample.")
        names, intervals = names_of(variable), Intervals(confidence, df)
        for one in (earlier, self):
            _check_design(one._chain)
        then, now = (_Level(one, statistic, names, by, drop_missing) for one in (earlier, self))
        overlap = _overlap(earlier._chain, self._chain, died)
        labels = list(dict.fromkeys([*now.labels, *then.labels]))
        first, second = (pd.Index(one.labels).get_indexer(pd.Index(labels)) for one in (then, now))
        before, v1, sampling1, df1 = then.at(first)
        after, v2, sampling2, df2 = now.at(second)
        correlation = overlap.correlation(then.linearised, now.linearised, (first, second))
        covariance = correlation * np.sqrt(sampling1 * sampling2)
        covariance += item_covariance(overlap, then.derivative, now.derivative, (first, second))
        ratio = ratio_or(after, before, np.nan)
        estimate = np.concatenate([after - before, ratio])
        of_ratio = ratio_or(v2 + ratio**2 * v1 - 2 * ratio * covariance, before**2, np.nan)
        se = np.sqrt(np.maximum(np.concatenate([v1 + v2 - 2 * covariance, of_ratio]), 0))
        own = np.where(v1 == 0, df2, np.where(v2 == 0, df1, np.minimum(df1, df2)))
        degrees = intervals.degrees(np.where(np.isnan(se), np.nan, np.tile(own, 2)))
        periods = Periods(then.period(first, overlap.rows), now.period(second, _inverse(overlap)))
        bounds = min(then.bounds[0], now.bounds[0]), max(then.bounds[1], now.bounds[1])
        low, high = _limits(intervals, periods, bounds, before, estimate, se, degrees)
        lacking = (first < 0) | (second < 0)
        few = (then.few[first] | now.few[second]) & ~np.isnan(v1 + v2)
        notes = {ONE_PERIOD: lacking, NO_LEVEL: np.isnan(v1 + v2) & ~lacking, FEW: few}
        of_ratios = {
            FROM_ZERO: before == 0,
            NEAR_ZERO: (before != 0) & (v1 > (MOST_CV * before) ** 2),
        }
        measured = np.append(then.measured, False)[_inverse(overlap)]
        shared = now.domains.count(measured & now.measured)
        left_out = np.tile(then.left_out[first] + now.left_out[second], 2)
        crossed, rows = names_of(by), 2 * len(labels)
        return pd.DataFrame(
            {
                "statistic": texts([statistic] * rows),
                "variable": texts(["/".join(names)] * rows),
                "by": texts([JOINER.join(crossed) or None] * rows),
                "domain": texts(labels * 2 if crossed else [None] * rows),
                "change": texts(["difference"] * len(labels) + ["ratio"] * len(labels)),
                "before": np.tile(before, 2),
                "after": np.tile(after, 2),
                "estimate": estimate,
                "se": se,
                "ci_low": low,
                "ci_high": high,
                "n_both": np.tile(np.append(shared, 0)[second], 2),
                "df": degrees,
                "correlation": np.tile(ratio_or(covariance, np.sqrt(v1 * v2), np.nan), 2),
                "notes": texts(
                    with_left_out(
                        [
                            " ".join(text for text, applies in own.items() if applies[at])
                            for own in (notes, notes | of_ratios)
                            for at in range(len(labels))
                        ],
                        left_out,
                    )
                ),
            }
        )


class _Level:
    """One period's estimates."""

    def __init__(
        self,
        sample: StatisticMethods,
        statistic: str,
        names: list[str],
        by: Names,
        drop_missing: bool,
    ):
        chain, evaluate = statistic_of(sample._chain, statistic, names, drop_missing)
        self.domains, self.measured = chain.domains(by, names), chain.measured
        self.labels = list(self.domains.labels)
        self.left_out = np.zeros(len(self.labels) + 1, np.int64)
        if (left_out := chain.left_out(by)) is not None:
            self.left_out[:-1] = left_out
        estimator = Estimator(chain, evaluate, self.domains)
        self.precision = estimator.precision(names, one_unit_suffices=statistic == "total")
        components = self.precision.components
        self.few = np.append(self.precision.notes[FEW], False)
        self.effects = list(estimator.effects(components))
        self.chain, self.bounds = chain, bounds_of(chain, evaluate)
        self.linearised = components.linearised
        self.derivative = estimator.found.derivative
        self.sampling = np.maximum(self.precision.variance - components.variances[-1], 0)

    def at(self, domains: Integers) -> list[Floats]:
        found = self.precision
        figures = (found.estimates, found.variance, self.sampling, found.df)
        return [np.append(one, np.nan)[domains] for one in figures]

    def period(self, domains: Integers, partners: Integers) -> Period:
        return Period(self.chain, self.precision.components, self.effects, domains, partners)


def _limits(
    intervals: Intervals,
    periods: Periods,
    bounds: Bounds,
    before: Floats,
    estimate: Floats,
    se: Floats,
    df: Floats,
) -> Floats:
    """Of the differences and then the ratios, from the `bounds` of the levels."""
    differences, ratios = slice(len(before)), slice(len(before), None)
    inverse, ones = ratio_or(np.ones(1), before), np.ones(len(before))
    span, limits = bounds[1] - bounds[0], []
    for part, slopes, own in (
        (differences, (-ones, ones), (-span, span)),
        (ratios, (-estimate[ratios] * inverse, inverse), (0, np.inf) if 0 in bounds else UNBOUNDED),
    ):
        shape = periods.shape(slopes, se[part] ** 2)
        around = intervals.around(estimate[part], se[part], df[part], shape)
        limits.append(intervals.inside(own, estimate[part], around))
    return np.hstack(limits)


def _check_design(chain: Chain) -> None:
    """The overlap is estimated as that of simple random samples within strata."""
    if isinstance(chain, CombinedChain):
        raise InputError(
            "the change between samples of two frames is not supported.",
            remedy="Take the change in each frame's own sample.",
        )
    for phase in chain.phases:
        if phase.clusters is not None or phase.stages or phase.absorbed:
            raise InputError(
                "the change between samples of clusters or households is not supported.",
                remedy="For totals, add up each cluster's values, and take the clusters as the units.",
            )
        is_poisson = phase.strata is None and phase.source != "nonresponse"
        if is_poisson or phase.loadings is not None or phase.approximation:
            raise InputError(
                "the change between samples with unequal probabilities, or systematic ones, is not "
                "supported.",
                remedy="If they were drawn independently, the two variances add.",
            )


def _overlap(before: Chain, after: Chain, died: str | None) -> Overlap:
    then, now = _ids(before), _ids(after)
    rows = now.get_indexer(then)
    left, came = (bare_ids(pd.Series(one)) for one in (then[rows < 0], now.difference(then)))
    # Where one period has both 7 and 07, zeros do tell units apart.
    if (alike := left.isin(came).to_numpy()).any() and not any(
        bare_ids(pd.Series(one)).duplicated().any() for one in (then, now)
    ):
        raise InputError(
            f"{counted(int(alike.sum()), 'id')} would match across the periods but for zeros or "
            "case, and the standard error depends on which units are the same.",
            remedy="If they are the same units, write their ids alike. If not, give one period's "
            "a prefix.",
            offenders=[f"id {one}" for one in then[rows < 0][alike][:QUOTED]],
        )
    gone = np.zeros(len(rows), bool)
    if died is not None:
        gone = before.columns.flags(died, ~gone)
        fault = "marked as dead, yet in the later sample"
        before.columns.refuse(died, gone & (rows >= 0), fault, "Mark only those off its frame.")
    return Overlap(before, after, rows, gone)


def _ids(chain: Chain) -> "pd.Index[str]":
    columns = chain.columns
    ids = columns.ids
    # Row numbers would match unrelated units, and give a standard error that looks right.
    unnamed = columns.id is None and ids.name is None and ids.dtype.kind in "iu"
    if unnamed or ids.has_duplicates:
        raise InputError(
            "units are matched across periods by id, and a sample has none.",
            remedy="Give each Sample its id column, or a named index with each unit once.",
        )
    return ids if ids.dtype == "str" else pd.Index(as_text(ids))


def _inverse(overlap: Overlap) -> Integers:
    rows = np.full(len(overlap.after.columns), -1)
    rows[overlap.shared[1]] = overlap.shared[0]
    return rows
