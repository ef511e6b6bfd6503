"""A user's own step, and the checks that it must pass."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from twophase.arrays import Flags, Floats
from twophase.errors import InputError
from twophase.estimation.derivative import Derivative
from twophase.estimation.groups import ratio_or
from twophase.estimation.steps.step import State


class WeightStep(Protocol):
    """Both methods get the table's rows that have a weight, and must change no argument."""

    def forward(self, table: pd.DataFrame, weights: Floats) -> Floats:
        """The new weights."""
        ...

    def backward(self, table: pd.DataFrame, weights: Floats, derivative: Floats) -> Floats:
        """Turn the derivative for the new weights into that for the old. It has a row for each
        unit, and a column for each estimate."""
        ...


@dataclass(frozen=True)
class OwnStep:
    step: WeightStep
    table: pd.DataFrame  # of `rows`
    rows: Flags

    def forward(self, state: State) -> State:
        weights = state.weights.copy()
        weights[self.rows] = self.step.forward(self.table, state.weights[self.rows])
        return state.reweighted(weights)

    def backward(self, before: State, after: State, derivative: Derivative) -> Derivative:
        if not derivative.reaches(before.phase):
            return derivative
        each = sparse.eye_array(len(self.rows), format="csr")[:, self.rows]
        for_new, factor = derivative.sums(before.phase, each), np.ones(len(self.rows))
        factor[self.rows] = ratio_or(after.weights, before.weights)[self.rows]
        for_old = self.step.backward(self.table, before.weights[self.rows], for_new.copy())
        # Later phases inherit each unit's own factor. What it does to other units stays with this one.
        rest = for_old - factor[self.rows, None] * for_new
        return derivative.scaled(before.phase, factor).plus(before.phase, each, rest)


def check_step(
    step: WeightStep, table: pd.DataFrame | None = None, weights: Floats | None = None
) -> None:
    """Refuse a step of your own that would give wrong weights or wrong variances.

    Args:
        table: By default 60 rows, with numbers `x` and `y` and a code `group`.
        weights: By default, random ones from 1 to 10.
    """
    random = np.random.default_rng(0)
    if table is None:
        x, y = random.lognormal(2, 0.5, (2, 60))
        table = pd.DataFrame({"x": x, "y": y, "group": list("abc") * 20})
    weights = random.uniform(1, 10, len(table)) if weights is None else np.array(weights, float)

    def require(holds: bool | np.bool_, fault: str) -> None:
        if not holds:
            raise InputError(fault, place=f"step {type(step).__name__}")

    def forward(given: Floats, rows: pd.DataFrame = table) -> Floats:
        own, copy = given.copy(), rows.copy()
        new = np.asarray(step.forward(copy, own), np.float64)
        require((own == given).all() and copy.equals(rows), "forward changes its arguments.")
        require(new.shape == given.shape, "forward must give one weight for each row.")
        require(np.isfinite(new).all(), "forward gives a weight that is not a number.")
        return new

    has_both = all(callable(getattr(step, name, None)) for name in ("forward", "backward"))
    require(has_both, "it needs the methods forward and backward.")
    new, order = forward(weights), random.permutation(len(table))
    require(new.all(), "forward sets a weight to zero. To leave units out, use out_of_scope.")
    shuffled = forward(weights[order], table.iloc[order])
    require(np.allclose(shuffled, new[order], 1e-7, 0), "its weights depend on the rows' order.")
    lacking = np.arange(len(table)) == order[0]
    fault = "a weight of zero must stay zero, as it is a unit that a replicate leaves out."
    require(not forward(weights * ~lacking)[lacking].any(), fault)

    # Two arbitrary totals, against central differences in an arbitrary direction.
    values, move = random.normal(size=(len(table), 2)), weights * random.normal(0, 1e-6, len(table))
    back = np.asarray(step.backward(table.copy(), weights.copy(), values.copy()), np.float64)
    require(back.shape == values.shape, "backward must keep the derivative's shape.")
    moved = (forward(weights + move) - forward(weights - move)) / 2
    is_near = np.abs(move @ back - moved @ values) <= 1e-5 * np.linalg.norm(moved)
    require(
        is_near.all(), "backward is not the derivative of forward, so variances would be wrong."
    )
