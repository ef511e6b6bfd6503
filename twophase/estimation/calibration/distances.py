"""Factors F(x'λ) on the weights, and the λ at which they meet some totals."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy

from twophase.arrays import Flags, Floats
from twophase.estimation.calibration.normal_equations import NormalEquations
from twophase.estimation.groups import ratio_or

# A total is met within this share of the weighted sum of its variable's absolute values, which,
# unlike the total itself, is never zero.
MET = 1e-7
EXACT = 1e-13
ITERATIONS = 100
# While solving, a unit held at a bound keeps this slope, so that it can come off again.
AT_BOUND = 1e-8


@dataclass(frozen=True)
class Distance:
    """The distance functions of Deville and Särndal (1992), by the factor that each gives."""

    method: Literal["linear", "raking", "logit", "truncated", "logistic"] = "linear"
    low: float = -np.inf
    high: float = np.inf

    def factor(self, index: Floats) -> Floats:
        if self.method == "linear":
            return 1 + index
        if self.method == "truncated":
            return np.clip(1 + index, self.low, self.high)
        if self.method == "raking":
            return np.exp(np.minimum(index, 200))
        if self.method == "logit":
            below, above = 1 - self.low, self.high - 1
            index = index * (below + above) / (below * above) + np.log(below / above)
        return np.asarray(self.low + (self.high - self.low) * scipy.special.expit(index))

    def slope(self, factor: Floats) -> Floats:
        """F' at the point where F has this value."""
        if self.method == "raking":
            return factor
        if self.method in ("linear", "truncated"):
            return ((self.low < factor) & (factor < self.high)).astype(np.float64)
        bend = (factor - self.low) * (self.high - factor)
        return bend / ((1 - self.low) * (self.high - 1)) if self.method == "logit" else bend


LOGISTIC = Distance("logistic", 0.0, 1.0)


@dataclass(frozen=True)
class Solution:
    multipliers: Floats
    factor: Floats
    missed: Flags  # the totals that are not met
    equations: NormalEquations  # at the start


def meet_totals(
    regressors: Any,
    weights: Floats,
    totals: Floats,
    distance: Distance,
    offset: Floats | float = 0.0,
) -> Solution:
    """Newton's method for sum(weights * F(offset + x'λ) * x) = totals, which is convex in λ."""
    transposed = regressors.T
    scale = abs(transposed) @ np.abs(weights)
    multipliers, index = np.zeros(len(totals)), offset + np.zeros(len(weights))
    factor = distance.factor(index)
    first = equations = NormalEquations(regressors, weights * distance.slope(factor))

    def gap_at(factor: Floats) -> tuple[Floats, float]:
        gap = totals - transposed @ (weights * factor)
        return gap, np.abs(gap[first.kept] / scale[first.kept]).max(initial=0)

    gap, best = gap_at(factor)
    for iteration in range(ITERATIONS):
        if best < EXACT:
            break
        if iteration and distance.method != "linear":
            least = AT_BOUND if distance.method == "truncated" else 0
            slopes = np.maximum(distance.slope(factor), least)
            equations = NormalEquations(regressors, weights * slopes)
        step = equations(gap)
        change = regressors @ step
        # Halve the step until it stops short of the minimum along its line, or plainly gains.
        for length in 0.5 ** np.arange(60):
            factor = distance.factor(index + length * change)
            gap, error = gap_at(factor)
            if error < best / 2 or gap @ step >= 0 or best < MET / 100:
                break
        multipliers, index = multipliers + length * step, index + length * change
        stalled = error >= best / 2 and (error < MET / 100 or distance.method == "linear")
        if stalled or _beyond(distance, weights, index - offset, multipliers @ totals):
            break
        best = min(best, error)
    met = np.abs(ratio_or(gap, scale, np.inf)) <= MET
    return Solution(multipliers, factor, ~(met | (gap == 0)), first)


def _beyond(distance: Distance, weights: Floats, values: Floats, total: float) -> bool:
    """Whether no factors within the bounds give these values so large a total (Farkas' proof)."""
    if distance.method == "linear":
        return False
    terms = weights * values
    ends = ((distance.high, terms[terms > 0].sum()), (distance.low, terms[terms < 0].sum()))
    most = sum(bound * part for bound, part in ends if part)
    return bool(most + MET * np.abs(terms).sum() < total)
