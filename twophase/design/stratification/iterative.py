"""Lavallée and Hidiroglou's boundaries, by Sethi's iteration and by Kozak's random search.

Both can stop at a local optimum.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twophase.arrays import Flags, Floats, Integers
from twophase.design.stratification.cells import TINY, Cells, Moments
from twophase.design.stratification.problem import NEYMAN, Problem, Terms, best_of
from twophase.design.stratification.rules import cumulative_root_frequency, cuts_below, geometric
from twophase.design.stratification.sizes import allocate, ranks, rounded, rule_sizes, shares
from twophase.errors import notify

CANDIDATES = 20_000  # with more distinct values than this, boundaries move on a grid
SETHI_ROUNDS = 500
CHAINS, PROPOSALS = 12, 16  # searches run side by side, and moves that each tries in a round
KOZAK_ROUNDS, KOZAK_STILL = 2_000, 30


def sethi(problem: Problem, cells: Cells, start: Integers | None = None) -> Integers:
    """Move each boundary to where a unit would cost the same on either side, and repeat."""
    if start is None:
        start = _completed(problem, _equal_counts(cells, len(problem)))
    grid = np.union1d(cells.grid(CANDIDATES), start)
    cells, cuts = cells.merged(grid), grid.searchsorted(start)
    while True:
        cuts = _settle(problem, cells, cuts)
        terms = problem.terms(cells.strata(cuts))
        top = len(problem) - problem.take_all - 1
        if top < 1 or rule_sizes(problem, terms)[top] < terms.most[top]:
            return grid[cuts]
        problem = replace(problem, take_all=problem.take_all + 1)


def kozak(
    problem: Problem, cells: Cells, starts: Sequence[Integers] = (), seed: int = 0
) -> Integers:
    """Shift a random boundary by a random step, and keep the move if the design improves.

    Chains start from `starts`, or else from several rules. They first follow unrounded sizes,
    which change smoothly, and then rounded ones.
    """
    if len(problem) == 1:
        return np.array([0, len(cells)])
    if not starts:
        count = len(problem) - problem.take_none
        rules = (_equal_widths, _equal_counts, geometric, cumulative_root_frequency)
        starts = [_completed(problem, rule(cells, count)) for rule in rules]
    grid = np.union1d(cells.grid(CANDIDATES), starts)
    cells = cells.merged(grid)
    first = grid.searchsorted(starts)
    chains = first[np.arange(CHAINS) % len(first)]
    random = np.random.default_rng(seed)
    chains = _walk(problem, cells, chains, False, random)
    found = np.concatenate((first, chains, _walk(problem, cells, chains, True, random)))
    found = np.unique(found, axis=0)
    return grid[best_of(*(allocate(problem, cells, cuts) for cuts in found)).cuts]


def _equal_widths(cells: Cells, count: int) -> Integers:
    return cuts_below(cells, np.linspace(cells.upper[0], cells.upper[-1], count + 1)[1:-1])


def _equal_counts(cells: Cells, count: int) -> Integers:
    below = np.cumsum(cells.population)
    return cuts_below(
        cells, cells.upper[below.searchsorted(below[-1] * np.arange(1, count) / count)]
    )


def _completed(problem: Problem, cuts: Integers) -> Integers:
    """Halve the longest runs until no stratum is lacking. A take-none stratum starts empty."""
    while len(cuts) <= len(problem) - problem.take_none:
        longest = int(np.diff(cuts).argmax())
        cuts = np.insert(cuts, longest + 1, (cuts[longest] + cuts[longest + 1]) // 2)
    return np.pad(cuts, (int(problem.take_none), 0))


def _settle(problem: Problem, cells: Cells, cuts: Integers) -> Integers:
    seen: set[bytes] = set()
    while (key := cuts.tobytes()) not in seen and len(seen) < SETHI_ROUNDS:
        seen.add(key)
        costs = _marginal_costs(problem, cells, problem.terms(cells.strata(cuts)))
        moved = cuts.copy()
        for h, higher_is_cheaper in enumerate(costs[:-1] > costs[1:], start=1):
            crossings = np.flatnonzero(higher_is_cheaper[1:] & ~higher_is_cheaper[:-1]) + 1
            if len(crossings):
                moved[h] = crossings[np.abs(crossings - cuts[h]).argmin()]
        if (np.diff(moved) <= 0).any():
            break
        if (moved == cuts).all():
            return cuts
        cuts = moved
    notify("Sethi's iteration did not settle, so its last boundaries are used.")
    return cuts


def _marginal_costs(problem: Problem, cells: Cells, terms: Terms) -> Floats:
    """At [h, i], how the unrounded sample grows if stratum h gains a unit like those of cell i."""
    some = ~problem.whole
    share = np.maximum(shares(problem, terms), TINY**4)
    shared, weighted = share[some].sum(), (terms.load / share)[some].sum()
    if problem.n is None:
        room = problem.limit(terms) - terms.floor.sum() + (terms.load / terms.most)[some].sum()
        rate = weighted / max(float(room), TINY**4)
    else:
        rate = max(problem.n - terms.most[~some].sum(), 1) / shared
    units_per_variance = rate**2 * shared / max(weighted, TINY**4)

    share, population, mean, unit_variance, survival, response = (
        each[:, None]
        for each in (
            *(share, terms.population, terms.mean, terms.unit_variance),
            *(problem.survival, problem.response),
        )
    )
    noise = 0 if cells.noise is None else cells.noise / cells.population
    distance = survival * cells.mean - mean
    square = distance**2 + survival * (noise + (1 - survival) * cells.mean**2)  # change in N S²
    load_change = population * (square + unit_variance) / response
    q1, q2, q3 = problem.exponents or NEYMAN
    growth = (  # the relative change in the stratum's share
        2 * q1
        + 2 * q2 * distance / np.where(mean == 0, np.inf, mean)
        + q3 * (square / np.maximum(unit_variance, TINY**4) - 1)
    ) / population
    sizes = np.maximum(rate * share, TINY)
    sampled = (load_change - terms.load[:, None] * growth) / sizes - square
    costs: Floats = np.where(
        some[:, None],
        sizes * growth + units_per_variance * sampled,
        1 + units_per_variance * square * (1 / response - 1),
    )
    return costs


def _walk(
    problem: Problem, cells: Cells, chains: Integers, whole_sizes: bool, random: np.random.Generator
) -> Integers:
    sums = _RunningSums(cells)
    shape, each = (CHAINS, PROPOSALS + 1), np.arange(CHAINS)
    still = 0
    for _ in range(KOZAK_ROUNDS):
        # Steps of every length, most of them short. The first proposal is to stay.
        steps = np.rint(max(len(cells) / 4, 3) ** random.random(shape) ** 2).astype(np.int64)
        steps *= random.choice([-1, 1], shape)
        steps[:, 0] = 0
        moved = random.integers(1, len(problem), shape)[..., None] == np.arange(len(problem) + 1)
        cuts = chains[:, None] + steps[..., None] * moved
        if whole_sizes:
            # Saving a unit to rounding often takes a small shift of several boundaries at once.
            reach = max(len(cells) / 100, 2) ** random.random((CHAINS, PROPOSALS // 2, 1))
            shifts = reach * random.normal(size=(CHAINS, PROPOSALS // 2, len(problem) - 1))
            cuts[:, 1::2, 1:-1] = chains[:, None, 1:-1] + np.rint(shifts)
        valid: Flags = (np.diff(cuts) >= ~problem.unsampled).all(axis=-1)
        cuts = np.where(valid[..., None], cuts, chains[:, None])

        terms = problem.terms(sums.between(cuts))
        unrounded = rule_sizes(problem, terms)
        sizes = rounded(problem, terms, unrounded)
        shortfall, n, error = ranks(problem, terms, sizes)
        _, smooth_n, smooth_error = ranks(problem, terms, np.maximum(unrounded, terms.least))
        smooth = smooth_n if problem.n is None else smooth_error
        order = (smooth, n if problem.n is None else error) if whole_sizes else (smooth,)
        winner = np.lexsort((*order, shortfall))[:, 0]
        chains = cuts[each, winner]
        still = 0 if winner.any() else still + 1
        if still == KOZAK_STILL:
            break
    return chains


class _RunningSums:
    """Any run's moments at once: good enough to steer a search, whose result is then recomputed.

    Sums run outward from the middle cell and about its mean, so an outlier spoils no run but its
    own.
    """

    def __init__(self, cells: Cells) -> None:
        middle = len(cells) // 2
        self.origin = cells.mean[middle]
        shifted = cells.mean - self.origin
        total = cells.population * shifted
        noise = np.zeros(len(cells)) if cells.noise is None else cells.noise
        parts = np.array([cells.population, total, cells.squares + total * shifted, noise])
        below = -np.cumsum(parts[:, :middle][:, ::-1], axis=1)[:, ::-1]
        self.sums = np.hstack((below, np.zeros((4, 1)), np.cumsum(parts[:, middle:], axis=1)))

    def between(self, cuts: Integers) -> Moments:
        population, total, squares, noise = np.diff(self.sums[:, cuts])
        offset = total / np.maximum(population, TINY)
        squares = np.maximum(squares - total * offset, 0)
        return Moments(population, self.origin + offset, squares, noise)
