"""Whole sizes for a single target: units are taken in order of variance saved per unit of cost.

The unit that takes a group from n to n + 1 saves v / (n (n + 1)), which falls with n. So every
prefix of that order is the least variance for its cost.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twophase.arrays import Floats, Integers


def best_sizes(worth: Floats, lower: Integers, upper: Integers) -> Integers:
    """Per group, the least whole n within the bounds that minimises n + worth / n."""
    return np.clip(np.ceil(np.sqrt(worth + 0.25) - 0.5), lower, upper).astype(np.int64)


@dataclass(frozen=True)
class Queue:
    """The stretch of the order, from the sizes `start`, in which a condition comes true."""

    start: Integers
    groups: Integers  # the group of each next unit
    savings: Floats  # the variance that it saves

    def after(self, count: int) -> Integers:
        return self.start + np.bincount(self.groups[:count], minlength=len(self.start))


def queue(
    terms: Floats, cost: Floats, lower: Integers, upper: Integers, done: Callable[[Integers], bool]
) -> Queue:
    """Bracket the point where `done` turns true, so that only the units near it are sorted."""
    worth = terms / cost
    low, high = lower, np.where(worth > 0, upper, lower)
    free = high > low
    if free.any():
        cheap = np.log((lower[free] ** 2.0 / worth[free]).min())
        dear = np.log(((upper[free] + 1.0) ** 2 / worth[free]).max())
        while (high - low).sum() > 2 * len(low) + 500:
            middle = (cheap + dear) / 2
            sizes = best_sizes(np.exp(middle) * worth, lower, upper)
            if done(sizes):
                high, dear = sizes, middle
            else:
                low, cheap = sizes, middle
    groups, steps = spread(high - low)
    before = (low[groups] + steps).astype(np.float64)
    savings = terms[groups] / (before * (before + 1))
    order = np.argsort(-savings / cost[groups], kind="stable")
    return Queue(low, groups[order], savings[order])


def spread(counts: Integers) -> tuple[Integers, Integers]:
    """For counts (2, 3): the owners (0, 0, 1, 1, 1) and their steps (0, 1, 0, 1, 2)."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def spend(
    terms: Floats, cost: Floats, lower: Integers, upper: Integers, budget: float
) -> tuple[Integers, float]:
    """The longest prefix within the budget, and the saving per cost of the first unit left out."""
    units = queue(terms, cost, lower, upper, lambda sizes: bool(cost @ sizes > budget))
    spent = cost @ units.start + np.cumsum(cost[units.groups])
    count = int(np.searchsorted(spent, budget, side="right"))
    rate = units.savings[count] / cost[units.groups[count]] if count < len(spent) else 0.0
    return units.after(count), float(rate)


def reach(
    terms: Floats, cost: Floats, lower: Integers, upper: Integers, room: float
) -> tuple[Integers, float]:
    """The shortest prefix whose variance is within `room` of that at `upper`, and the cost per
    saving of its last unit."""

    def excess(sizes: Integers) -> float:
        return float(terms @ ((upper - sizes) / upper / sizes))

    units = queue(terms, cost, lower, upper, lambda sizes: excess(sizes) <= room)
    # Summed from the small end, so that a large first saving cannot drown the rest.
    left = excess(units.after(len(units.groups))) + np.cumsum(units.savings[::-1])
    count = int((left > room).sum())
    price = cost[units.groups[count - 1]] / units.savings[count - 1] if count else 0.0
    return units.after(count), float(price)
