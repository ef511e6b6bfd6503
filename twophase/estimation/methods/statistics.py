"""The methods that estimate."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd

from twophase.errors import InputError, counted, notify
from twophase.estimation.chain import Chain
from twophase.estimation.columns import Names, names_of
from twophase.estimation.groups import as_text
from twophase.estimation.methods.base import SampleBase, check_choice
from twophase.estimation.statistics.comparisons import (
    cross_table,
    difference_table,
    proportion_table,
)
from twophase.estimation.statistics.counting import Per, counted_per, counting
from twophase.estimation.statistics.estimates import Intervals, estimates_table
from twophase.estimation.statistics.precision import Estimator, covariance_of
from twophase.estimation.statistics.quantiles import quantile_table
from twophase.estimation.statistics.regression import Model, regression_table
from twophase.estimation.statistics.totals import Ratio, Total, measured_values, units_of

Simple = Literal["total", "mean", "ratio"]


class StatisticMethods(SampleBase):
    _population: str | None

    def per(self, unit: Per) -> Self:
        """Where rows are members of households, say which of the two the statistics count.

        Per "household", a value that its members share counts once, and a mean is over households.
        """
        check_choice("unit", unit, Per)
        return self._with(counted_per(self._chain, unit))

    def total(
        self,
        variable: str,
        *,
        by: Names = None,
        design_effect: bool = False,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """The estimated total, overall or in each domain of `by`.

        Args:
            drop_missing: As in every statistic: estimate on the units that have a value, as a
                domain, instead of refusing the others. The notes count those left out.
        """
        intervals = Intervals(confidence, df)
        return self._table("total", [variable], by, design_effect, intervals, drop_missing)

    def mean(
        self,
        variable: str,
        *,
        by: Names = None,
        design_effect: bool = False,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """The estimated total over the estimated number of units."""
        intervals = Intervals(confidence, df)
        return self._table("mean", [variable], by, design_effect, intervals, drop_missing)

    def ratio(
        self,
        numerator: str,
        denominator: str,
        *,
        by: Names = None,
        design_effect: bool = False,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """The ratio of two estimated totals."""
        names, intervals = [numerator, denominator], Intervals(confidence, df)
        return self._table("ratio", names, by, design_effect, intervals, drop_missing)

    def proportion(
        self,
        variable: str,
        *,
        by: Names = None,
        design_effect: bool = False,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """Each category's share of the units, with an interval inside [0, 1]."""
        chain = counting(self._chain, "proportion", [variable], drop_missing)
        return proportion_table(chain, variable, by, Intervals(confidence, df), design_effect)

    def quantile(
        self,
        variable: str,
        p: float | Sequence[float] = 0.5,
        *,
        by: Names = None,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """The smallest value with a share `p` at or below it, and Woodruff's interval."""
        shares, intervals = np.ravel(p), Intervals(confidence, df)
        numbers = len(shares) > 0 and shares.dtype.kind == "f"
        if not (numbers and ((shares > 0) & (shares < 1)).all()):
            raise InputError("p must lie between 0 and 1.", remedy="Write the median as 0.5.")
        chain = counting(self._chain, "quantile", [variable], drop_missing)
        tables = [quantile_table(chain, variable, one, by, intervals) for one in shares]
        return pd.concat(tables, ignore_index=True)

    def difference(
        self,
        variable: str | Sequence[str],
        *,
        by: Names,
        reference: str | float | None = None,
        statistic: Simple = "mean",
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """Each domain's mean, total or ratio less that of `reference`, by default the first measured."""
        check_choice("statistic", statistic, Simple)
        names = names_of(variable)
        label = None if reference is None else as_text(np.array([reference]))[0]
        chain, evaluate = statistic_of(self._chain, statistic, names, drop_missing)
        intervals = Intervals(confidence, df)
        return difference_table(chain, statistic, names, evaluate, by, label, intervals)

    def regression(
        self,
        variable: str,
        covariates: Names,
        *,
        model: Model = "linear",
        categorical: Names = None,
        by: Names = None,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """A row for each coefficient. A column of codes is measured from its first category.

        Args:
            categorical: Covariates whose numbers are codes.
        """
        check_choice("model", model, Model)
        if self._population is None and (self._chain.phases[0].fraction == 1).all():
            raise InputError(
                "phase one is a census, so a regression's standard errors depend on what its "
                "coefficients are to describe.",
                remedy="Say which, with --population (population in Python):\n"
                "  finite    these very units; only later phases add variance\n"
                "  infinite  the process that gave rise to them, as in a cohort study",
            )
        codes = names_of(categorical)
        is_code = {name: name in codes for name in [*names_of(covariates), *codes]}
        chain = counting(self._chain, "regression", [variable, *is_code], drop_missing)
        return regression_table(chain, variable, is_code, model, by, Intervals(confidence, df))

    def crosstab(
        self,
        rows: str,
        columns: str,
        *,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """Each cell's share of the units, and then Rao and Scott's test of independence."""
        chain = counting(self._chain, "crosstab", [rows, columns], drop_missing)
        return cross_table(chain, rows, columns, Intervals(confidence, df))

    def covariance(
        self,
        *,
        total: Names = None,
        mean: Names = None,
        ratio: Sequence[Sequence[str]] = (),
        by: Names = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """The covariance matrix of some totals, means and ratios (pairs of columns), by domain.

        Rows and columns are labelled by statistic, variable and, with `by`, domain.
        """
        wanted = [
            *(("total", [name]) for name in names_of(total)),
            *(("mean", [name]) for name in names_of(mean)),
            *(("ratio", names_of(pair)) for pair in ratio),
        ]
        if not wanted:
            raise InputError("there is nothing to estimate.", remedy="Give total, mean or ratio.")
        estimators, labels, variances = [], [], []
        for statistic, names in wanted:
            chain, evaluate = statistic_of(self._chain, statistic, names, drop_missing)
            if chain.unanswered is not None:  # a matrix has no notes
                units = counted(int(chain.unanswered.sum()), "unit")
                notify(f"The {statistic} of {'/'.join(names)} leaves out {units} with no answer.")
            one = Estimator(chain, evaluate, chain.domains(by, names))
            estimators.append(one)
            labels += [(statistic, "/".join(names), label) for label in one.domains.labels]
            variances.append(one.precision(one_unit_suffices=statistic == "total").variance)
        # Whatever has no standard error in the estimates table, or one of zero, has so here.
        kept = np.sign(np.concatenate(variances))
        index = pd.MultiIndex.from_tuples(labels, names=["statistic", "variable", "domain"])
        shown = index if names_of(by) else index.droplevel("domain")
        return pd.DataFrame(covariance_of(estimators) * np.outer(kept, kept), shown, shown)

    def _table(
        self,
        statistic: str,
        names: list[str],
        by: Names,
        design_effect: bool,
        intervals: Intervals,
        drop_missing: bool,
    ) -> pd.DataFrame:
        chain, evaluate = statistic_of(self._chain, statistic, names, drop_missing)
        return estimates_table(
            chain, statistic, "/".join(names), by, evaluate, names, intervals, design_effect
        )


def statistic_of(
    chain: Chain, statistic: str, names: Sequence[str], drop_missing: bool
) -> tuple[Chain, Total | Ratio]:
    """A total, mean or ratio, and the chain of the units that it counts."""
    if len(names) != (2 if statistic == "ratio" else 1):
        raise InputError("a ratio takes a pair of columns, and a total or a mean one.")
    chain = counting(chain, statistic, names, drop_missing)
    values = [measured_values(chain, name) for name in names]
    if statistic == "total":
        return chain, Total(*values)
    return chain, Ratio(values[0], units_of(chain, *names) if len(names) == 1 else values[1])
