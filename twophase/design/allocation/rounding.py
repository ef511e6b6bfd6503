"""From sizes near the optimum to whole sizes that meet every target, or that use up a budget."""

import numpy as np

from twophase.arrays import Flags, Floats, Integers
from twophase.design.allocation.programme import Programme

# A round moves one unit for each BATCH still to be moved, so rounds grow as the log of the size.
BATCH = 24
STRIDE = 200  # and changes a group by one unit, or by up to one in STRIDE
NARROW = 8  # groups in a small domain


def round_sizes(programme: Programme, relaxed: Floats, prices: Floats) -> Integers:
    """Whole sizes that meet every target, from the fractional optimum.

    Small domains are served first, since they have few units to choose from. Each takes the unit
    that is cheapest once its use to the large domains is counted.
    """
    sizes = np.floor(relaxed + 0.25).astype(np.int64)
    target, group, cost = programme.target, programme.group, programme.cost
    narrow = np.bincount(target, minlength=len(prices)) <= NARROW
    credit = programme.worth(np.where(narrow, 0, prices))
    while not narrow.all() and (short := narrow * np.maximum(-programme.slack(sizes), 0)).any():
        step = np.where(sizes < programme.upper, 1 / (sizes * (sizes + 1.0)), 0)
        net_cost = np.maximum(cost - credit * step, 1e-3 * cost)
        merit = np.minimum(programme.term * step[group], short[target]) / net_cost[group]
        order = np.flatnonzero(merit)
        order = order[np.argsort(-merit[order], kind="stable")]
        sizes[group[order[np.unique(target[order], return_index=True)[1]]]] += 1
    return trim(programme, repair(programme, sizes, prices), prices)


def repair(programme: Programme, sizes: Integers, prices: Floats) -> Integers:
    """Add units, each where it makes up the most shortfall per cost, until no target is short."""
    sizes = sizes.copy()
    target, group = programme.target, programme.group
    # A target with no price still has to be met.
    weights = prices + 1e-6 * programme.cost.min() / np.maximum(programme.room, 1e-100)
    while (short := np.maximum(-programme.slack(sizes), 0)).any():
        step = np.where(sizes < programme.upper, 1 / (sizes * (sizes + 1.0)), 0)
        saved = np.minimum(programme.term * step[group], short[target])
        gain = programme.by_group(saved * weights[target])
        merit = gain / programme.cost
        best = np.argmax(merit)
        wanted = int(weights @ short / gain[best]) // BATCH
        count = min(wanted, int(np.count_nonzero(gain)) // BATCH)
        stride = _stride(wanted, int(sizes[best]), int(programme.upper[best]))
        if count > stride:
            chosen = np.argsort(-merit, kind="stable")[:count]
            sizes[chosen[_fitting(programme, chosen, saved, short)]] += 1
        else:
            sizes[best] += stride
    return sizes


def _stride(wanted: int, size: int, upper: int) -> int:
    return max(1, min(wanted, size // STRIDE, upper - size))


def trim(programme: Programme, sizes: Integers, prices: Floats) -> Integers:
    """Take away units that no target needs, the least useful first."""
    worth = programme.worth(prices) / programme.cost
    while True:
        step, slack = 1 / (sizes * np.maximum(sizes - 1.0, 0.5)), programme.slack(sizes)
        lost = programme.term * step[programme.group]
        needed = programme.by_group(lost > slack[programme.target]) > 0
        spare = np.flatnonzero(~needed & (sizes > programme.lower))
        if not len(spare):
            return sizes
        chosen = spare[np.argsort((worth * step)[spare], kind="stable")[: 1 + len(spare) // BATCH]]
        if len(chosen) > 1:
            chosen = chosen[_fitting(programme, chosen, np.maximum(lost, 0), slack)]
        fewer = sizes.copy()
        fewer[chosen] -= 1
        if (size := sizes[chosen[0]]) >= 2 * STRIDE:
            # A large group with much to spare goes down alone, by a stride.
            own = (programme.group == chosen[0]) & (lost > 0)
            half = (slack[programme.target[own]] / lost[own]).min(initial=size) / 2
            stride = int(min(half, size // STRIDE, size - programme.lower[chosen[0]]))
            if stride > len(chosen):
                fewer = sizes.copy()
                fewer[chosen[0]] -= stride
        if programme.slack(fewer).min() < 0:  # by a rounding error
            return sizes
        sizes = fewer


def _fitting(programme: Programme, chosen: Integers, amounts: Floats, limits: Floats) -> Flags:
    """Which of these groups keep the running sum of `amounts` within every target's limit."""
    rank = np.full(len(programme.cost), -1)
    rank[chosen] = np.arange(len(chosen))
    terms = np.flatnonzero((rank[programme.group] >= 0) & (amounts > 0))
    terms = terms[np.lexsort((rank[programme.group[terms]], programme.target[terms]))]
    target = programme.target[terms]
    running = np.cumsum(amounts[terms] / limits[target])
    first = np.searchsorted(target, target)
    over = (running - np.append(0, running)[first] > 1) & (first < np.arange(len(terms)))
    return ~np.isin(chosen, programme.group[terms[over]])


def fill(programme: Programme, sizes: Integers, floors: Floats, budget: float) -> Integers:
    """Spend what is left, each unit on the worst target that can still be helped."""
    sizes, cost, upper = sizes.copy(), programme.cost, programme.upper
    left = budget - cost @ sizes
    levels = floors + programme.excess(sizes)
    order = np.argsort(programme.target, kind="stable")
    of_target = np.searchsorted(programme.target[order], np.arange(len(floors) + 1))
    of_group = np.searchsorted(programme.group, np.arange(len(cost) + 1))
    cheapest = cost.min()
    while left >= cheapest and levels[worst := np.argmax(levels)] > -np.inf:
        terms = order[of_target[worst] : of_target[worst + 1]]
        groups = programme.group[terms]
        step = 1 / (sizes[groups] * (sizes[groups] + 1.0))
        usable = (sizes[groups] < upper[groups]) & (cost[groups] <= left)
        if not usable.any():
            levels[worst] = -np.inf
            continue
        best = np.argmax(usable * programme.term[terms] * step / cost[groups])
        group = groups[best]
        helped = slice(of_group[group], of_group[group + 1])
        size = int(sizes[group])
        stride = _stride(int(min(left / cost[group], size * BATCH)) // BATCH, size, upper[group])
        levels[programme.target[helped]] -= programme.term[helped] * stride / size / (size + stride)
        sizes[group] += stride
        left -= cost[group] * stride
    return sizes
