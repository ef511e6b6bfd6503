"""The methods that curb influential units."""

import numpy as np
import pandas as pd

from twophase.estimation.columns import Names
from twophase.estimation.groups import ratio_or
from twophase.estimation.intervals.bounds import bounds_of
from twophase.estimation.methods.base import SampleBase
from twophase.estimation.statistics.counting import counting
from twophase.estimation.statistics.estimates import Intervals, estimates_table, quality_of
from twophase.estimation.statistics.influence import conditional_biases, robust_changes
from twophase.estimation.statistics.totals import Total, measured_values, read

CURBED = "Influential units are curbed; the standard error is a cautious root mean squared error."


class RobustMethods(SampleBase):
    def robust_total(
        self,
        variable: str,
        *,
        by: Names = None,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """The total with the least maximum conditional bias. Domains add up to the overall one.

        The extra column `adjustment` is what was added to the usual total. `se` squared is the
        usual total's variance plus `adjustment` squared.
        """
        chain = counting(self._chain, "robust_total", [variable], drop_missing)
        statistic = Total(measured_values(chain, variable))
        intervals = Intervals(confidence, df)
        table = estimates_table(chain, "total", variable, by, statistic, [variable], intervals)
        adjustment = chain.domains(by, [variable]).sum(robust_changes(chain, variable))
        estimate, usual = table["estimate"].to_numpy() + adjustment, table["se"].to_numpy()
        se = np.hypot(usual, adjustment)
        margin = intervals.multiplier(table["df"].to_numpy()) * se
        low, high = estimate - margin, estimate + margin
        if df is None:  # curbing a large unit says nothing of the others that were not drawn
            low = np.minimum(low, table["ci_low"].to_numpy())
            high = np.maximum(high, table["ci_high"].to_numpy())
        low, high = intervals.inside(bounds_of(chain, statistic), estimate, (low, high))
        cv = ratio_or(se, np.abs(estimate), np.nan)
        grades = np.array(quality_of(estimate, se, (low, high), confidence))
        return table.assign(
            statistic="robust_total",
            estimate=estimate,
            se=se,
            cv=cv,
            ci_low=low,
            ci_high=high,
            quality=np.where(grades > table["quality"], grades, table["quality"]),
            notes=(table["notes"] + np.where(adjustment != 0, f" {CURBED}", "")).str.strip(),
            adjustment=adjustment,
        )

    def influence(self, variable: str) -> pd.DataFrame:
        """The units that have a value, the most influential first, indexed by id.

        `conditional_bias` is the error to expect in the total because the unit was measured. The
        robust total is the sum of `weight` times `robust_value`, or `robust_weight` times `value`.
        """
        chain = counting(self._chain, "influence", [variable], drop_missing=True)
        reading = read(measured_values(chain, variable), chain.state)
        biases, changes = conditional_biases(chain, variable), robust_changes(chain, variable)
        # No weight on a value of zero can change the total.
        per_value = np.where(changes == 0, 0, ratio_or(changes, reading.values, np.nan))
        columns = chain.columns
        table = pd.DataFrame(
            {
                "value": reading.values,
                "weight": reading.weights,
                "conditional_bias": np.where(chain.measured, biases, np.nan),
                "robust_value": reading.values + ratio_or(changes, reading.weights),
                "robust_weight": reading.weights + per_value,
            },
            columns.ids,
        )
        counted = table[chain.domains(None, [variable]).codes >= 0]
        return counted.sort_values("conditional_bias", key=abs, ascending=False, kind="stable")
