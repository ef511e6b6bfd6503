"""Why a calibration failed, and what would work instead."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from twophase.arrays import Floats, Integers, Sparse
from twophase.errors import InputError, listing
from twophase.estimation.calibration.distances import Distance, meet_totals
from twophase.estimation.derivative import scale_rows
from twophase.estimation.groups import ratio_or

# Beyond this many entries the linear programme would take longer than a user should wait.
LARGEST_PROGRAMME = 100_000
FEWER = "Join small categories, or leave a variable out."


def refusal(
    regressors: Any, names: Sequence[str], weights: Floats, totals: Floats, distance: Distance
) -> InputError:
    """The totals at fault: those with no units, else in conflict, else out of the bounds' reach."""

    def listed(columns: Integers) -> str:
        return listing([names[column] for column in columns], most=8)

    regressors = sparse.csr_array(regressors)
    linear = meet_totals(regressors, weights, totals, Distance())
    missed, scale = np.flatnonzero(linear.missed), np.abs(weights) @ abs(regressors)
    if (empty := missed[scale[missed] == 0]).size:
        return InputError(
            f"no measured unit contributes to the total of {listed(empty)}, so no "
            "weights can reach it.",
            remedy="Join that category to another, or leave the variable out.",
        )
    if missed.size:
        column = regressors[:, missed[:1]].toarray()[:, 0]
        others = linear.equations.explaining((weights * column) @ regressors)
        return InputError(
            f"the totals of {listed(np.union1d(others, missed[:1]))} conflict: among the measured "
            f"units {listed(missed[:1])} follows from the others, but its total does not.",
            remedy="Correct the totals, or leave one of these variables out.",
        )
    per_scale = ratio_or(np.ones(len(scale)), scale)
    terms = scale_rows(sparse.csr_array(scale_rows(regressors, weights)[weights != 0].T), per_scale)
    at_fault, remedy = _out_of_reach(terms, totals * per_scale, distance)
    within = (
        "positive weights"
        if distance.method == "raking"
        else f"factors between {distance.low:g} and {distance.high:g}"
    )
    if not at_fault.size:
        at_fault = np.flatnonzero(meet_totals(regressors, weights, totals, distance).missed)
    # A variable that covers everyone can drag thousands of categories with it, so it comes first.
    at_fault = at_fault[np.argsort(-np.diff(terms.indptr)[at_fault], kind="stable")]
    return InputError(
        f"the totals of {listed(at_fault)} cannot be reached with {within}.", remedy=remedy
    )


def _out_of_reach(terms: Sparse, totals: Floats, distance: Distance) -> tuple[Integers, str]:
    low, high = distance.low, distance.high
    if terms.nnz > LARGEST_PROGRAMME:
        return _alone(terms, totals, low, high), f"Widen the bounds, if any. {FEWER}"
    offers, binding = [], np.zeros(0, np.int64)
    if distance.method != "raking":
        # Stretch the bounds about 1, or about either of them; the narrowest result is offered.
        for fixed in filter(np.isfinite, (1, low, high)):
            goal = totals - fixed * terms.sum(axis=1)
            share, limiting = _furthest(terms, goal, low - fixed, high - fixed)
            binding = binding if binding.size else limiting
            if share and (low < 0 or fixed + (low - fixed) / share >= 0):
                offers.append((fixed + (low - fixed) / share, fixed + (high - fixed) / share))
    if not offers:
        share, limiting = _furthest(terms, totals, 0, 1)
        if distance.method == "raking" or not share:
            alone = _alone(terms, totals, low, high)
            remedy = f"Only negative or zero weights reach them, so check the totals. {FEWER}"
            return alone if alone.size else limiting, remedy
        offers.append((0, 1 / share))
    return binding, _offer(*min(offers, key=lambda offer: offer[1] - offer[0]))


def _alone(terms: Sparse, totals: Floats, low: float, high: float) -> Integers:
    """The totals that are out of reach even by themselves."""
    up, down = terms.maximum(0).sum(axis=1), terms.minimum(0).sum(axis=1)
    low, high = max(low, -1e100), min(high, 1e100)
    return np.flatnonzero((totals > high * up + low * down) | (totals < low * up + high * down))


def _furthest(terms: Sparse, goal: Floats, low: float, high: float) -> tuple[float, Integers]:
    """The largest share of the goal that terms @ h reaches, low <= h <= high, and what limits it."""
    from scipy.optimize import linprog  # slow to import, and needed only for a refusal

    units = terms.shape[1]
    result = linprog(
        np.append(np.zeros(units), -1),
        A_eq=sparse.hstack([terms, sparse.csr_array(-goal[:, None])]),
        b_eq=np.zeros(len(goal)),
        bounds=np.vstack([np.tile([low, high], (units, 1)), [0, 1e6]]),
        method="highs-ipm",
    )
    if not result.success:
        return 0.0, np.zeros(0, np.int64)
    prices = np.abs(result.eqlin.marginals)
    share = float(result.x[-1])
    return share if share > 1e-9 else 0.0, np.flatnonzero(prices > 1e-7 * prices.max())


def _offer(low: float, high: float) -> str:
    # Rounded outward, since logit factors never quite reach their bounds.
    outer = np.ceil(1000 * low - 1e-6) - 1 if low else 0, np.floor(1000 * high + 1e-6) + 1
    return (
        f"Widen the bounds: ({outer[0] / 1000:g}, {outer[1] / 1000:.10g}) is just enough. "
        f"Or ask for less. {FEWER}"
    )
