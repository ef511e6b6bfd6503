"""A search for better whole sizes in a small problem, which often proves that there are none.

At given prices, sizes that meet the targets cost the lower bound, plus each group's regret (its
priced cost above its best), plus the priced slack. So under a ceiling on cost the regrets can sum
to no more than the gap between ceiling and bound, which leaves few sizes to try.
"""

import numpy as np

from twophase.arrays import Floats, Integers
from twophase.design.allocation.programme import TIE, Programme

MOST_GROUPS = 48
MOST_TARGETS = 200
REACH = 12  # units tried on each side of a group's best size


def search(
    programme: Programme, prices: Floats, ceiling: float, effort: int = 1500
) -> tuple[Integers, Floats, bool]:
    """Sizes that meet the targets and cost at most `ceiling`, as rows; each row's slack by target;
    and whether these are all there are. At most `effort` rows are tried for each group."""
    count, height = len(programme.cost), len(programme.room)
    nothing = np.zeros((0, count), np.int64), np.zeros((0, height))
    centre, bound = programme.priced(prices)
    gap = ceiling - bound + TIE * (abs(ceiling) + abs(bound))
    if gap < 0 or count > MOST_GROUPS or height > MOST_TARGETS:
        return *nothing, gap < 0

    lower, upper, cost = (a[:, None] for a in (programme.lower, programme.upper, programme.cost))
    asked = centre[:, None] + np.arange(-REACH - 1, REACH + 2)
    sizes = np.clip(asked, lower, upper)
    regret = (sizes - centre[:, None]) * (
        cost - (programme.worth(prices) / centre)[:, None] / sizes
    )
    open_ = (sizes == asked) & (regret <= gap)
    complete = not open_[:, [0, -1]].any()

    # Cost is one more limit, at a price of 1. `use` is groups by sizes by limits.
    terms = np.zeros((count, 1, height))
    terms[programme.group, 0, programme.target] = programme.term
    use = np.dstack([terms * ((upper - sizes) / upper / sizes)[..., None], cost * sizes])
    prices = np.append(prices, 1)
    # The groups with most choice come last, where they can take up what the others leave.
    order = np.argsort(open_.sum(axis=1), kind="stable")
    least = _later(np.where(open_[..., None], use, np.inf).min(axis=1)[order])
    likely = _later(use[order, REACH + 1])

    chosen, regrets = np.zeros((1, count), np.int64), np.zeros(1)
    left = np.append(programme.room, ceiling)[None]
    for stage, group in enumerate(order):
        options = np.flatnonzero(open_[group])
        width = effort // len(options)
        if len(regrets) > width:
            # Keep the rows of least regret that the later groups can most easily bring in line.
            strain = np.maximum(likely[stage] + use[group, REACH + 1] - left, 0) @ prices
            kept = np.argsort(regrets + strain / (count - stage), kind="stable")[:width]
            chosen, regrets, left, complete = chosen[kept], regrets[kept], left[kept], False
        row, option = np.nonzero(regrets[:, None] + regret[group, options] <= gap)
        left = left[row] - use[group, options[option]]
        fits = (left >= least[stage]).all(axis=1)
        row, option, left = row[fits], options[option[fits]], left[fits]
        if not len(row):
            return *nothing, complete
        chosen, regrets = chosen[row], regrets[row] + regret[group, option]
        chosen[:, group] = sizes[group, option]
    return chosen, left[:, :-1], complete


def improve(
    programme: Programme, sizes: Integers, prices: Floats, effort: int = 1500
) -> tuple[Integers, float]:
    """The cheapest sizes found, starting from some that meet the targets, and a lower bound."""
    bound = programme.rounded_up(programme.priced(prices)[1])
    cost, step = float(programme.cost @ sizes), programme.cost_step
    ceiling = (cost - step) * (1 + TIE) if step else cost * (1 - TIE)
    if ceiling < bound:
        return sizes, cost
    found, _, complete = search(programme, prices, ceiling, effort)
    if len(found):
        best = found[np.argmin(found @ programme.cost)]
        if programme.slack(best).min() < 0:  # by a rounding error
            return sizes, bound
        sizes = best
    return sizes, float(programme.cost @ sizes) if complete else bound


def _later(use: Floats) -> Floats:
    """For each stage, the sum over the stages after it."""
    return np.vstack([np.cumsum(use[:0:-1], axis=0)[::-1], np.zeros(use.shape[1])])
