"""A linear programme over changes that leave some equations true."""

import numpy as np
from scipy import sparse

# `linprog` spends longer on its arguments than on these programmes, and cannot resume.
from scipy.optimize._highspy import _core as highs

from twophase.arrays import Floats, Integers, Sparse

TOLERANCE = 1e-6


class Programme:
    """Each solution starts from the last."""

    def __init__(self, equations: Sparse, low: Floats, high: Floats) -> None:
        columns = sparse.csc_array(equations)
        used, rows = np.unique(columns.indices, return_inverse=True)
        self._solver, none = highs._Highs(), np.zeros(0, np.int32)
        self._solver.setOptionValue("output_flag", False)
        self._solver.setOptionValue("presolve", "off")
        zeros, costs = np.zeros(len(used)), np.zeros(len(low))
        self._solver.addRows(len(used), zeros, zeros, 0, none, none, zeros)
        self._solver.addCols(
            len(low), costs, low, high, columns.nnz, columns.indptr[:-1], rows, columns.data
        )

    def require(self, columns: Integers, coefficients: Floats) -> None:
        """That this sum be 1."""
        self._solver.addRow(1, 1, len(columns), columns, coefficients)

    def least(self, costs: Floats) -> Floats | None:
        """The cheapest change, if there is one."""
        self._solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        self._solver.run()
        is_solved = self._solver.getModelStatus() == highs.HighsModelStatus.kOptimal
        return np.array(self._solver.getSolution().col_value) if is_solved else None

    def extreme(self, costs: Floats) -> Floats | None:
        """As `least`, where no change is feasible, so that None can only mean that there is no limit."""
        self._solver.setOptionValue("simplex_strategy", 4)  # primal, as only the costs change
        found, status = self.least(costs), self._solver.getModelStatus()
        if found is None and status != highs.HighsModelStatus.kUnbounded:
            raise ArithmeticError(f"HiGHS ended with {status.name}.")
        return found
