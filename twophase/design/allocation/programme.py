"""An allocation problem in the form that the solvers share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from twophase.arrays import Flags, Floats, Integers
from twophase.design.allocation.greedy import best_sizes

# A variance or a cost that passes its limit by less than this share is a tie, lost to rounding.
TIE = 1e-12


@dataclass(frozen=True)
class Programme:
    """For each target, sum of v (1/n - 1/upper) <= room, with n between `lower` and `upper`.

    Variance is measured from its value at `upper`, so nothing cancels near a census. The terms are
    plain triplets, because on small problems SciPy's sparse arrays cost more than the solving.
    """

    lower: Integers
    upper: Integers
    cost: Floats
    target: Integers  # per term
    group: Integers  # per term, ascending
    term: Floats
    room: Floats

    def by_target(self, per_term: Floats) -> Floats:
        return np.bincount(self.target, per_term, len(self.room)).astype(np.float64, copy=False)

    def by_group(self, per_term: Floats | Flags) -> Floats:
        return np.bincount(self.group, per_term, len(self.cost)).astype(np.float64, copy=False)

    def excess(self, sizes: Integers | Floats) -> Floats:
        """Each target's variance at these sizes, less that at `upper`."""
        return self.by_target(self.term * ((self.upper - sizes) / self.upper / sizes)[self.group])

    def slack(self, sizes: Integers) -> Floats:
        return self.room - self.excess(sizes)

    def worth(self, prices: Floats) -> Floats:
        """Each group's terms, summed at these prices per unit of each target's variance."""
        return self.by_group(self.term * prices[self.target])

    def priced(self, prices: Floats) -> tuple[Integers, float]:
        """The best whole sizes when variance is paid for instead of limited, and what they cost.

        At any prices that are not negative, this is a lower bound on the least cost.
        """
        sizes = best_sizes(np.maximum(self.worth(prices), 0) / self.cost, self.lower, self.upper)
        return sizes, float(self.cost @ sizes - prices @ self.slack(sizes))

    def needs(self) -> Integers:
        """Per term, the size that its target needs of its group when all others are at `upper`."""
        upper = self.upper[self.group]
        least = 1 / (self.room[self.target] / self.term + 1 / upper)
        return np.minimum(np.ceil(least * (1 - 1e-14)), upper).astype(np.int64)

    def within(self, lower: Integers, targets: Flags | None = None) -> "Programme":
        """With other lower bounds, and without the terms of fixed groups or of other targets."""
        kept = (lower < self.upper)[self.group]
        if targets is not None:
            kept &= targets[self.target]
        return replace(
            self,
            lower=lower,
            target=self.target[kept],
            group=self.group[kept],
            term=self.term[kept],
        )

    def tightened(self) -> "Programme":
        """The same problem, less the sizes that are too small and the targets that cannot fail."""
        lower = self.lower.copy()
        np.maximum.at(lower, self.group, self.needs())
        return self.within(lower, self.slack(lower) < 0)

    def parts(self) -> Iterator[tuple[Integers, Integers, "Programme"]]:
        """The problems that share no group and no target: their groups, targets and programme."""
        count = len(self.cost)
        if not len(self.term):
            return
        if np.bincount(self.target).max() == len(self.groups):
            pieces = [np.arange(len(self.term))]
        else:
            ties = (np.ones(len(self.term)), (self.group, count + self.target))
            graph = sparse.coo_array(ties, shape=(count + len(self.room),) * 2)
            label = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][self.group]
            order = np.argsort(label, kind="stable")
            pieces = np.split(order, np.flatnonzero(np.diff(label[order])) + 1)
        yield from map(self.part, pieces)

    def part(self, terms: Integers) -> tuple[Integers, Integers, "Programme"]:
        """The groups and targets of these terms, and the programme of those alone."""
        groups, group = np.unique(self.group[terms], return_inverse=True)
        targets, target = np.unique(self.target[terms], return_inverse=True)
        bounds = self.lower[groups], self.upper[groups], self.cost[groups]
        return (
            groups,
            targets,
            Programme(*bounds, target, group, self.term[terms], self.room[targets]),
        )

    def shares(self, sizes: Integers, prices: Floats, needs: Integers) -> Floats:
        """Split the cost of each group above its least size among the targets that raised it.

        At the optimum, price * term / n sums over a group's targets to the group's cost. A target
        that `needs` a group's size whatever the others take has no price, and gets the remainder.
        """
        spent = np.where(sizes > self.lower, self.cost * sizes, 0)
        pull = np.maximum(prices[self.target] * self.term / sizes[self.group], 0)
        forces = needs >= sizes[self.group]
        remainder = np.maximum(spent - self.by_group(pull), 0)
        pull += forces * (remainder / np.maximum(self.by_group(forces), 1))[self.group]
        total = self.by_group(pull)
        shares = self.by_target(pull * (spent / np.where(total > 0, total, np.inf))[self.group])
        shares[shares < 1e-5 * shares.sum()] = 0  # the solver's residue on targets with slack
        return shares / shares.sum() if shares.any() else shares

    def rounded_up(self, bound: float) -> float:
        """A bound on the cost, raised to the next cost that whole sizes can have."""
        bound -= TIE * abs(bound)
        return self.cost_step * math.ceil(bound / self.cost_step) if self.cost_step else bound

    @cached_property
    def cost_step(self) -> float:
        """What every cost is a multiple of, or 0."""
        if (self.cost == self.cost[0]).all():
            return float(self.cost[0])
        if (self.cost == np.round(self.cost)).all() and self.cost.max() < 2**53:
            return float(np.gcd.reduce(self.cost.astype(np.int64)))
        return 0.0

    @cached_property
    def targets(self) -> Integers:
        """The targets that have terms."""
        return np.flatnonzero(np.bincount(self.target))

    @cached_property
    def groups(self) -> Integers:
        """The groups that have terms."""
        return np.flatnonzero(np.bincount(self.group))
