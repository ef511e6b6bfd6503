"""The allocation with fractional sizes, as a sparse cone programme in 1/n.

Its answer only guides the search for whole sizes. Feasibility and the lower bound are established
afterwards, so neither rests on the solver's accuracy.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from twophase.arrays import Floats, Integers
from twophase.design.allocation.programme import Programme


@dataclass(frozen=True)
class Relaxed:
    sizes: Floats
    prices: Floats  # per target: the cost saved by one more unit of room


def relax(programme: Programme, guess: Floats, *, budget: float | None = None) -> Relaxed:
    """The least cost or, for a budget, the least amount that must be added to every room.

    The variables are guess (1/n - 1/upper), then n / guess, then that amount. With a `guess` of the
    right order, these and every row are near 1, whatever the scale of the data.
    """
    targets, groups = programme.targets, programme.groups
    row, column = (
        np.searchsorted(targets, programme.target),
        np.searchsorted(groups, programme.group),
    )
    count, height = len(groups), len(targets)
    lower, upper, guess = programme.lower[groups], programme.upper[groups], guess[groups]
    values, room = programme.term / guess[column], programme.room[targets]
    reach = np.minimum(guess / lower - guess / upper, 1)
    scale = np.maximum(np.abs(room), 1e-2 * np.bincount(row, np.abs(values) * reach[column]))
    cost = programme.cost[groups] * guess
    unit = cost.mean()
    each, ones = np.arange(count), np.ones(count)

    rows = _Rows()
    rows.add(row, column, values / scale[row], room / scale)
    if budget is None:
        objective = np.concatenate([np.zeros(count), cost / unit])
    else:
        objective = np.append(np.zeros(2 * count), count)
        rows.entries.append((np.arange(height), np.full(height, 2 * count), -scale.min() / scale))
        spare = budget - programme.cost @ programme.lower + programme.cost[groups] @ lower
        rows.add(0 * each, count + each, cost / unit, np.array([spare / unit]))
    rows.add(each, each, -ones, np.zeros(count))
    rows.add(each, each, ones * lower / guess, 1 - lower / upper)
    linear = rows.count
    # x y >= 1 is (x + y, x - y, 2) in the second-order cone.
    rows.add(
        np.concatenate([3 * each, 3 * each, 3 * each + 1, 3 * each + 1]),
        np.concatenate([each, each + count, each, each + count]),
        np.concatenate([-ones, -ones, -ones, ones]),
        np.column_stack([guess / upper, guess / upper, 2 * ones]).ravel(),
    )
    cones = [clarabel.NonnegativeConeT(linear), *[clarabel.SecondOrderConeT(3)] * count]
    found, duals = rows.minimise(objective, cones)

    if budget is not None:
        unit /= max(duals[height], 1e-12)
    sizes, prices = programme.lower.astype(np.float64), np.zeros(len(programme.room))
    sizes[groups] = np.clip(guess / (np.maximum(found[:count], 0) + guess / upper), lower, upper)
    prices[targets] = np.maximum(duals[:height], 0) * unit / scale
    return Relaxed(sizes, prices)


def neyman_guess(programme: Programme) -> Floats:
    """For each group, the most that Neyman's formula asks of it for any one target."""
    group, target, term = programme.group, programme.target, np.abs(programme.term)
    root = np.sqrt(term / programme.cost[group])
    allowed = np.abs(programme.room) + programme.by_target(term / programme.upper[group])
    asked = root * programme.by_target(root * programme.cost[group])[target] / allowed[target]
    guess = programme.lower.astype(np.float64)
    np.maximum.at(guess, group, asked)
    return np.minimum(guess, programme.upper)


class _Rows:
    """The rows of `limits - A x`, gathered as triplets."""

    def __init__(self) -> None:
        self.entries: list[tuple[Integers, Integers, Floats]] = []
        self.limits: list[Floats] = []
        self.count = 0

    def add(self, rows: Integers, columns: Integers, values: Floats, limits: Floats) -> None:
        self.entries.append((rows + self.count, columns, values))
        self.limits.append(limits)
        self.count += len(limits)

    def minimise(self, objective: Floats, cones: list[object]) -> tuple[Floats, Floats]:
        rows, columns, values = (np.concatenate(part) for part in zip(*self.entries, strict=True))
        width = len(objective)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # one thread, so the same answer on every run
        solution = clarabel.DefaultSolver(
            sparse.csc_array((width, width)),
            objective,
            sparse.csc_array((values, (rows, columns)), shape=(self.count, width)),
            np.concatenate(self.limits),
            cones,
            settings,
        ).solve()
        found, duals = np.array(solution.x), np.array(solution.z)
        return np.where(np.isfinite(found), found, 0), np.where(np.isfinite(duals), duals, 0)
