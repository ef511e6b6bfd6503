"""The order of work: relax, round, repair, trim, search."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from twophase.arrays import Flags, Floats, Integers
from twophase.design.allocation.cone import neyman_guess, relax
from twophase.design.allocation.greedy import reach, spend
from twophase.design.allocation.programme import TIE, Programme
from twophase.design.allocation.rounding import fill, repair, round_sizes, trim
from twophase.design.allocation.search import improve, search

CLOSE = 0.01  # of the worst variance, so half a percent of its CV


def cheapest(whole: Programme) -> tuple[Integers, Floats, float]:
    """Sizes that meet every target, the targets' prices, and a lower bound on the cost."""
    programme = whole.tightened()
    sizes, prices, gap = programme.lower.copy(), np.zeros(len(whole.room)), 0.0
    for groups, targets, part in programme.parts():
        sizes[groups], prices[targets], bound = _cheapest_part(part)
        gap += float(part.cost @ sizes[groups]) - bound
    bound = float(whole.cost @ sizes) - gap
    # The parts sum their variances in another order, so the whole has the last word.
    return repair(whole, sizes, prices), prices, bound


def _cheapest_part(part: Programme) -> tuple[Integers, Floats, float]:
    if len(part.room) == 1:
        start, price = reach(part.term, part.cost, part.lower, part.upper, part.room[0])
        prices = np.array([price])
        start = trim(part, repair(part, start, prices), prices)
    else:
        relaxed = relax(part, neyman_guess(part))
        start, prices = round_sizes(part, relaxed.sizes, relaxed.prices), relaxed.prices
    sizes, bound = improve(part, start, prices)
    return sizes, prices, bound


def fairest(whole: Programme, floors: Floats, budget: float) -> tuple[Integers, Floats, Flags]:
    """Sizes within the budget with the least largest level, which is a target's floor plus its
    excess; the targets' prices; and which targets are stuck at their floors."""
    sizes, stuck = _raise_stuck(whole, floors, budget)
    lower, prices = whole.lower.copy(), np.zeros(len(floors))
    pinned = whole.group[stuck[whole.target]]
    lower[pinned] = whole.upper[pinned]
    programme = whole.within(lower)
    if len(programme.term):
        groups, targets, part = programme.part(np.arange(len(programme.term)))
        spare = float(budget - whole.cost @ lower + part.cost @ part.lower)
        sizes[groups], prices[targets] = _fairest_part(part, floors[targets], spare, sizes[groups])
    return sizes, prices, stuck


def _raise_stuck(whole: Programme, floors: Floats, budget: float) -> tuple[Integers, Flags]:
    """The targets that stay the worst even at their floors, and sizes that take them there.

    These are the targets above the least floor to which the budget can bring all the others.
    """
    programme = whole.within(whole.lower)
    candidates = np.unique(floors[programme.targets])[::-1]
    met: dict[float, Integers] = {}

    def too_dear(level: float) -> bool:
        asked = replace(programme, room=np.maximum(level - floors, 0))
        if whole.cost @ asked.tightened().lower > budget:
            return True
        met[level] = cheapest(asked)[0]
        return bool(whole.cost @ met[level] > budget)

    if not len(candidates) or too_dear(candidates[0]):
        return whole.lower.copy(), np.zeros(len(floors), np.bool_)
    level = candidates[bisect_left(candidates, True, lo=1, key=too_dear) - 1]
    return met[level], floors >= level


def _fairest_part(
    part: Programme, floors: Floats, budget: float, known: Integers
) -> tuple[Integers, Floats]:
    def level(sizes: Integers) -> float:
        return float((floors + part.excess(sizes)).max())

    # The least sum of variances: the answer for one target, and a yardstick for several.
    sizes, rate = spend(part.by_group(part.term), part.cost, part.lower, part.upper, budget)
    prices = np.full(len(floors), 1 / rate if rate else 0)
    if not rate or (len(floors) == 1 and (part.cost == part.cost[0]).all()):
        return sizes, prices
    if len(floors) > 1:
        guide = replace(part, room=level(sizes) - floors)
        relaxed = relax(guide, neyman_guess(guide), budget=budget)
        rounded, prices = np.floor(relaxed.sizes).astype(np.int64), relaxed.prices
        if part.cost @ rounded <= budget:
            sizes = rounded
    sizes = fill(part, sizes, floors, budget)
    if level(known) < level(sizes):
        sizes = fill(part, known, floors, budget)
    top = level(sizes)
    better = replace(part, room=top * (1 - TIE) - floors)
    found, slack, complete = search(better, prices, budget)
    if len(found):
        sizes = fill(part, found[np.argmax(slack.min(axis=1))], floors, budget)
    if complete:
        return sizes, prices

    # Rounding down can strand a dear unit. Unless the prices show that little is to be gained,
    # bisect for the least level that the budget can pay for.
    gain = (budget - better.priced(prices)[1]) / prices.sum() if prices.any() else np.inf
    low, high = max(top - gain, floors.max(), 0), level(sizes)
    while high > 0 and (high - low > CLOSE * high or low < 1 < high - 2 * TIE):
        trial = 1 if low < 1 < high - 2 * TIE else (low + high) / 2
        asked, its_prices, _ = cheapest(replace(part, room=trial * (1 + TIE) - floors))
        if part.cost @ asked <= budget:
            sizes, prices = fill(part, asked, floors, budget), its_prices
            high = min(level(sizes), trial)
        else:
            low = trial
    return sizes, prices
