"""Scaling each cell's weights so that its total of one variable is met."""

from dataclasses import dataclass

import numpy as np

from twophase.arrays import Flags, Floats
from twophase.errors import InputError, listing
from twophase.estimation.derivative import Derivative
from twophase.estimation.groups import Groups, ratio_or
from twophase.estimation.steps.step import State


@dataclass(frozen=True)
class RatioAdjust:
    """With `values` of one this is post-stratification, or nonresponse adjustment within cells."""

    cells: Groups  # a row in none keeps its weight
    values: Floats
    totals: Floats | int  # each cell's known total, or the phase whose estimates they are
    held: Floats | float = 0.0  # the share of each row's weight that is not scaled
    centred: Flags | None = None  # cells of one unit, which is measured from the others' ratio

    def forward(self, state: State) -> State:
        return state.reweighted(state.weights * self._factor(state))

    def backward(self, before: State, after: State, derivative: Derivative) -> Derivative:
        if not derivative.reaches(before.phase):
            return derivative
        # A cell's total is fixed, so only departures from its ratio matter.
        free = before.weights * (1 - self.held)
        sums = derivative.sums(before.phase, self.cells.matrix(free))
        sizes = self.cells.sum(free * self.values)[:, None]
        ratios = ratio_or(sums, sizes)
        if self.centred is not None:
            # Only among the cells that enter the estimate, so that no other domain gains variance.
            entering = sums != 0
            pooled = ratio_or(sums.sum(axis=0), (sizes * entering).sum(axis=0))
            ratios = np.where(self.centred[:, None] & entering, pooled, ratios)
        regressors = self.cells.matrix(self.values)
        derivative = derivative.plus(before.phase, regressors, -ratios)
        derivative = derivative.scaled(before.phase, self._factor(before))
        if isinstance(self.totals, int):
            return derivative.plus(self.totals, regressors, ratios)
        return derivative

    def _factor(self, state: State) -> Floats:
        if isinstance(self.totals, int):
            totals = self.cells.sum(state.by_phase[self.totals] * self.values)
        else:
            totals = self.totals
        terms = state.weights * self.values
        if not np.any(self.held):
            return self.cells.spread(cell_factors(self.cells, terms, totals), 1.0)
        kept = terms * self.held
        left = left_to_meet(totals, self.cells.sum(kept), self.cells.sum(np.abs(kept)))
        moved = self.cells.spread(cell_factors(self.cells, terms - kept, left), 1.0)
        return self.held + (1 - self.held) * moved


def left_to_meet(totals: Floats, held: Floats, scale: Floats) -> Floats:
    """Nothing, where held weights meet a total but for rounding: there may be no others."""
    return np.where(np.abs(totals - held) <= 1e-9 * scale, 0.0, totals - held)


def cell_factors(cells: Groups, terms: Floats, totals: Floats) -> Floats:
    """What each cell's terms must be multiplied by, to add up to its total."""
    reached = cells.sum(terms)
    reached[np.abs(reached) <= 1e-12 * cells.sum(np.abs(terms))] = 0
    if (empty := (reached == 0) & (totals != 0)).any():
        raise InputError(
            f"no weighted unit of cell {listing(cells.named(empty))} contributes to its total, so "
            "no weights can reach it.",
            remedy="Join it to a similar cell, by giving both one code.",
        )
    return ratio_or(totals, reached, 1.0)
