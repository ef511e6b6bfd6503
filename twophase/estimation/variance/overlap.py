"""The correlation of two periods' estimates, from the units that their samples share.

docs/change.md has the formulas. How the samples were coordinated need not be known: at each
phase, response included, the chance of being in both is estimated from who was.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from twophase.arrays import Flags, Floats, Integers
from twophase.estimation.chain import Chain
from twophase.estimation.derivative import scale_rows
from twophase.estimation.groups import Groups, ratio_or
from twophase.estimation.selection.phase import Phase
from twophase.estimation.steps.selection import Select
from twophase.estimation.variance.kernel import Linearised

COLUMNS_AT_ONCE = 32  # so that units by domains is never held
SHARED_BY_CHANCE = 3  # independent draws that should share this many share none once in twenty


@dataclass(frozen=True)
class Term:
    """One phase that both samples have, and what each shared unit's product is multiplied by."""

    before: int
    after: int
    factor: Floats


@dataclass(frozen=True)
class Overlap:
    before: Chain
    after: Chain
    rows: Integers  # for each row of `before`, its row in `after`; -1 where it has none
    died: Flags  # the rows of `before` that could not have been drawn again

    @classmethod
    def with_itself(cls, chain: Chain) -> "Overlap":
        rows = np.arange(len(chain.columns))
        return cls(chain, chain, rows, rows < 0)

    @cached_property
    def shared(self) -> tuple[Integers, Integers]:
        first = np.flatnonzero(self.rows >= 0)
        return first, self.rows[first]

    @cached_property
    def terms(self) -> list[Term]:
        terms, so_far = [], np.ones(len(self.shared[0]))
        for one, other in self._matched:
            now = so_far * self._independence(one, other)
            terms.append(Term(one, other, so_far - now))
            so_far = now
        return terms

    @cached_property
    def _matched(self) -> list[tuple[int, int]]:
        """Phases of one name. A phase that the other sample lacks is independent of it."""
        later, pairs = _names(self.after), list[tuple[int, int]]()
        for at, name in enumerate(_names(self.before)):
            if name in later and (not pairs or later.index(name) > pairs[-1][1]):
                pairs.append((at, later.index(name)))
        return pairs

    def _independence(self, one: int, other: int) -> Floats:
        """p1 p2 / p12 for each shared unit: 1 if the draws are independent, p if they are one."""
        first, second = self.before.phases[one], self.after.phases[other]
        found = self.rows >= 0
        again = found & second.member[self.rows]
        if other == 0:
            at_risk, unseen = ~self.died | found, _rate_in_same_stratum(first, second)
        else:
            at_risk = found & self.after.phases[other - 1].member[self.rows] & first.member
            rates = _pool_rates(second)
            unseen = first.fraction if rates is None else rates[self.rows]
        rate = np.where(again, second.fraction[self.rows], unseen)
        most = np.minimum(ratio_or(rate, first.fraction, 1.0), 1)
        # How far each stratum's units went from independent draws towards the greatest overlap.
        strata = _strata(first).among(at_risk)
        coordination = ratio_or(strata.sum(again - rate), strata.sum(most - rate))
        staying = rate + strata.spread(np.minimum(coordination, 1)) * (most - rate)
        least = most / strata.spread(strata.count(), 1.0).clip(1)
        certain = 1 - ratio_or(1 - rate, first.fraction, np.inf)
        return ratio_or(rate, np.maximum(staying, np.maximum(least, certain)))[self.shared[0]]

    @cached_property
    def corrections(self) -> Floats:
        """For residuals from estimated means, in each unit's last random phase.

        The first row makes a covariance unbiased. The second is n / (n - 1) on both sides, which
        cannot take a correlation past 1.
        """
        first, second = self.shared
        result = np.ones((2, len(first)))
        for term in self.terms:
            one, other = self.before.phases[term.before], self.after.phases[term.after]
            if one.strata is None or other.strata is None:
                continue
            n1, n2 = (
                groups.spread(groups.count(), 1.0)[rows]
                for groups, rows in ((one.strata, first), (other.strata, second))
            )
            cells = pd.factorize(
                one.strata.codes[first] * len(other.member) + other.strata.codes[second]
            )[0]
            used = one.random[first] & other.random[second] & (n1 > 1) & (n2 > 1)
            left = (1 - 1 / n1) * (1 - 1 / n2)
            unbiased = left + (np.bincount(cells)[cells] - 1) / (n1 * n2)
            result[:, used] = 1 / unbiased[used], left[used] ** -0.5
        return result

    def products(self, before: list[Floats], after: list[Floats]) -> Floats:
        """The covariance of each pair of columns, with each of the two corrections."""
        first, second = self.shared
        total = np.zeros((2, before[0].shape[1]))
        for term in self.terms:
            both = before[term.before][first] * after[term.after][second]
            total += (self.corrections * term.factor) @ both
        return total - self._kept_apart(before, after)

    def _kept_apart(self, before: list[Floats], after: list[Floats]) -> Floats | float:
        """Where rotation has left no unit in both, the covariance is -N S12, which nothing measures.
        It is taken at its lowest, as if the periods' values were perfectly correlated."""
        first, second = self.before.phases[0], self.after.phases[0]
        then, now = _strata(first), _strata(second)
        partner = pd.Index(now.labels).get_indexer(pd.Index(then.labels))
        rates = np.append(ratio_or(now.sum(second.fraction), now.count()), 0)[partner]
        by_chance = then.count(~self.died) * rates
        unshared = then.count(self.rows >= 0) == 0
        sampled = (rates < 1) & (then.count(first.random) > 0)
        if unshared[sampled].all():  # strata too small to tell alone can tell together
            by_chance = np.where(by_chance > 0, by_chance[sampled].sum(), 0)
        apart = np.flatnonzero(unshared & (by_chance >= SHARED_BY_CHANCE))
        if not len(apart):
            return 0.0
        one, other = _dispersion(self.before, before), _dispersion(self.after, after)
        return np.asarray(np.sqrt(one[apart] * other[partner[apart]]).sum(axis=0))

    def correlation(
        self, before: Linearised, after: Linearised, columns: tuple[Integers, Integers]
    ) -> Floats:
        """Of these columns of one period's estimates with those of the other's."""
        own = Overlap.with_itself(self.before), Overlap.with_itself(self.after)
        found = np.zeros(len(columns[0]))
        for start in range(0, len(found), COLUMNS_AT_ONCE):
            part = slice(start, start + COLUMNS_AT_ONCE)
            one = residuals(self.before, before, columns[0][part])
            other = residuals(self.after, after, columns[1][part])
            scale = np.sqrt(own[0].products(one, one)[0] * own[1].products(other, other)[0])
            unbiased, safe = ratio_or(self.products(one, other), scale)
            found[part] = np.where(np.abs(unbiased) <= 1, unbiased, np.clip(safe, -1, 1))
        return found


def residuals(chain: Chain, linearised: Linearised, chosen: Integers) -> list[Floats]:
    """For each phase, what each unit adds to the estimates from there on, less its stratum's mean.

    A stratum's size is fixed, so its mean belongs to the phase before, spread over all it drew from.
    """
    found: list[Floats] = []
    passed = np.zeros((len(chain.columns), len(chosen)))
    for at, phase in reversed(list(enumerate(chain.phases))):
        if at in linearised:
            passed = passed + scale_rows(linearised[at].columns(chosen), chain.kernel.weights[at])
        pool = phase.strata if phase.pool is None else phase.pool
        if pool is None:
            found.append(passed)
            continue
        members = pool.among(phase.member).matrix()
        totals = members.T @ passed
        found.append(passed - members @ ratio_or(totals, pool.count(phase.member)[:, None]))
        passed = found[-1] + pool.matrix() @ ratio_or(totals, pool.count()[:, None])
    return found[::-1]


def _dispersion(chain: Chain, residuals: list[Floats]) -> Floats:
    """N S² for each of phase one's strata. The later phases' noise in the residuals is taken out."""
    first, strata = chain.phases[0], _strata(chain.phases[0])
    n, so_far = strata.count(), np.ones(len(chain.columns))
    squares = strata.spread(ratio_or(n, n - 1))[:, None] * residuals[0] ** 2
    for phase, residual in zip(chain.phases[1:], residuals[1:], strict=True):
        squares -= (so_far * (1 - phase.fraction))[:, None] * residual**2
        so_far = so_far * phase.fraction
    return np.asarray(np.maximum(strata.matrix(first.fraction).T @ squares, 0))


def _names(chain: Chain) -> list[tuple[str, int]]:
    seen: Counter[str] = Counter()
    names = []
    for link in chain.links:
        if isinstance(link.step, Select):
            seen[link.name] += 1
            names.append((link.name, seen[link.name]))
    return names


def _strata(phase: Phase) -> Groups:
    return phase.strata or Groups.single(len(phase.member)).among(phase.member)


def _pool_rates(phase: Phase) -> Floats | None:
    """The chance of every unit that a later phase drew from, where its strata tell."""
    if phase.pool is None:
        return None
    return phase.pool.spread(ratio_or(phase.pool.count(phase.member), phase.pool.count()), 1.0)


def _rate_in_same_stratum(first: Phase, second: Phase) -> Floats:
    """A unit that was not drawn again is taken to have stayed in the stratum of that name."""
    then, now = _strata(first), _strata(second)
    rates = dict(zip(now.labels, ratio_or(now.sum(second.fraction), now.count()), strict=True))
    before = ratio_or(then.sum(first.fraction), then.count())
    after = np.array([rates.get(*pair) for pair in zip(then.labels, before, strict=True)], float)
    return np.minimum(first.fraction * then.spread(ratio_or(after, before)), 1)
