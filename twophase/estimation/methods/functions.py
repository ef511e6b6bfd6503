"""Smooth functions of totals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from twophase.estimation.columns import Names
from twophase.estimation.methods.base import SampleBase
from twophase.estimation.statistics.counting import check_scaled, counting
from twophase.estimation.statistics.estimates import Intervals, estimates_table
from twophase.estimation.statistics.formula import Formula, FunctionOfTotals
from twophase.estimation.statistics.totals import measured_values
from twophase.estimation.steps.imputation import UNITS
from twophase.estimation.steps.step import Values


class FunctionMethods(SampleBase):
    def function(
        self,
        formula: str,
        *,
        by: Names = None,
        confidence: float = 0.95,
        df: float | None = None,
        drop_missing: bool = False,
    ) -> pd.DataFrame:
        """A smooth function of totals, such as `"(sales - costs) / staff"`.

        A column stands for its total, and `units()` for the number of units. A name that is not a
        plain word goes in quotes. The formula may use numbers, + - * / **, log, exp and sqrt.
        """
        parsed = Formula.of(formula)
        names = [name for name in parsed.names if name != UNITS]
        chain = counting(self._chain, "function", names, drop_missing)
        values: dict[str, Values] = {name: measured_values(chain, name) for name in names}
        if UNITS in parsed.names:
            written = chain.state.variables
            in_mass = any(written[name].units for name in names if name in written)
            values[UNITS] = UNITS if in_mass else chain.measured.astype(np.float64)
        statistic = FunctionOfTotals(parsed, values)
        table = estimates_table(
            chain, "function", formula, by, statistic, names, Intervals(confidence, df)
        )
        if chain.unscaled:  # which only a function like a ratio can ignore
            state = replace(chain.state, by_phase=tuple(2 * one for one in chain.state.by_phase))
            doubled = statistic(state, chain.domains(by, names)).estimates
            if not np.allclose(doubled, table["estimate"], rtol=1e-9, atol=1e-12, equal_nan=True):
                check_scaled(chain)
        return table
