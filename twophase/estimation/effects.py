"""What each measured unit does to an estimate, and to its estimated variance.

These shape an interval and never give a standard error. So they are approximate where that keeps a
thousand domains cheap. docs/intervals.md has the formulas.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from twophase.arrays import Flags, Floats, Integers
from twophase.estimation.chain import Chain
from twophase.estimation.derivative import UnitMatrix
from twophase.estimation.groups import Groups, numbered, ratio_or
from twophase.estimation.kernel import Linearised, lines_of
from twophase.estimation.phase import Phase, heads_of
from twophase.estimation.unequal import STEP_VARIANCE

# Rows outside a domain move its estimate too. They count once it holds this share of all rows.
LARGE_DOMAIN = 0.2
MOST_LEVERAGE = 0.9  # past it, what is left of a residual says too little to be scaled back up


@dataclass(frozen=True)
class Effects:
    """An entry for each pair of a unit and an estimate that it bears on."""

    rows: Integers  # for a cluster, one of its rows
    columns: Integers  # the estimates
    bias: Floats  # the error to expect in the estimate, given that the unit was measured
    term: Floats  # the same without the finite population corrections
    variance: Floats  # its part of the estimated variance
    hidden: Floats  # how much of that part its own leverage hid from the standard error


def effects_of(
    chain: Chain, linearised: Linearised, domains: Groups, leverage: Floats | None = None
) -> Iterator[Effects]:
    """For all the small domains together, then for each other estimate in turn.

    Only the rows of the last phase have entries, and they stand for those of earlier phases.
    """
    if not linearised:
        return
    last = max(linearised)
    reached, width = chain.phases[last].member, linearised[last].width
    everyone = np.flatnonzero(reached)
    large = np.ones(width, bool)
    pairs = []
    if len(domains) > 1:
        large = domains.count(reached) > LARGE_DOMAIN * len(everyone)
        rows = np.flatnonzero(reached & (domains.spread(~large) == 1))
        pairs.append((rows, domains.codes[rows]))
    pairs += [(everyone, np.broadcast_to(one, len(everyone))) for one in np.flatnonzero(large)]
    for rows, columns in pairs:
        if len(rows):
            effects, units = _of_rows(chain, linearised, reached, rows, columns)
            if leverage is not None:
                inside = domains.codes[rows] == (columns if len(domains) > 1 else 0)
                effects = _left_out(effects, units, leverage[rows] * inside)
            yield effects if units is None else _of_units(effects, units)


def _of_rows(
    chain: Chain, linearised: Linearised, reached: Flags, rows: Integers, columns: Integers
) -> tuple[Effects, Integers | None]:
    """Also a number for each entry, which those that were drawn as one cluster share."""
    last, weights = max(linearised), chain.kernel.weights
    values, bias, variance = np.zeros((3, len(rows)))
    chance, units = np.ones(len(rows)), None
    for at in reversed(range(last + 1)):
        later, stands_for = values, ratio_or(weights[last], weights[at])
        if at in linearised:
            values = values + _entries(linearised[at], rows, columns)
        for phase in reversed(chain.phases[at].stages or [chain.phases[at]]):
            if not phase.random.any():
                continue
            correction = ((1 - phase.fraction) * phase.random)[rows]
            if phase.clusters is None:
                terms, counts = weights[at][rows] * values, stands_for * reached
                copies, share = stands_for[rows], np.ones(1)
            else:
                clusters, final = phase.clusters[rows], weights[last][rows]
                cells, _ = numbered(columns, clusters)
                copies = share = 1 / np.bincount(cells)[cells]
                # As in the kernel, the later phases' mean is counted on all the cluster's rows.
                mean = np.bincount(columns, final * later)[columns] / weights[last].sum()
                unseen = np.bincount(phase.clusters, weights[at] - weights[last])[clusters]
                terms = np.bincount(cells, final * values)[cells] + mean * unseen
                counts = heads_of(phase.clusters, reached).astype(np.float64)
                # A cluster's estimated total already holds this much of the later phases' noise.
                bias, variance = (1 - correction) * bias, (1 - correction) * variance
                inner = np.arange(len(rows)) if units is None else units
                units = np.where(correction > 0, cells, len(rows) + inner)
            terms, squares = _centred(phase, terms, copies, counts, rows, columns)
            bias += share * correction * terms
            variance += copies * correction * squares
            chance *= 1 - correction
    hidden = np.zeros(len(rows))
    return Effects(rows, columns, bias, ratio_or(bias, 1 - chance), variance, hidden), units


def _centred(
    phase: Phase, terms: Floats, copies: Floats, counts: Floats, rows: Integers, columns: Integers
) -> tuple[Floats, Floats]:
    """The terms less their stratum's mean, and their squares as the variance counts them.

    An entry stands for `copies` of the phase's units, and a row for `counts`.
    """

    def within(strata: Groups) -> tuple[Integers, Floats, Floats]:
        cells, _ = numbered(columns, strata.codes[rows])
        n, size = strata.count(counts > 0), strata.sum(counts)
        scale, share = (
            strata.spread(one)[rows] for one in (ratio_or(n, n - 1), ratio_or(n, n * size))
        )
        centred = terms - share * np.bincount(cells, copies * terms)[cells]
        return cells, centred, scale * centred**2

    if (lines := lines_of(phase)) is None:
        return terms, terms**2
    _, centred, squares = within(lines)
    if phase.gaps is None:
        return centred, squares
    # Two neighbours differ by as much each way, so the one further from the mean answers for it.
    owed = np.zeros(len(rows))
    for layer, part in ((phase, 1 - STEP_VARIANCE), (phase.gaps, STEP_VARIANCE)):
        assert layer.strata is not None
        cells, _, own = within(layer.strata)
        ratios = ratio_or(np.bincount(cells, copies * own), np.bincount(cells, copies * squares))
        owed += part * ratios[cells] * squares
    return np.sign(centred) * np.sqrt(owed), owed


def _left_out(effects: Effects, units: Integers | None, leverage: Floats) -> Effects:
    """A unit pulls a fit towards itself, so its residual is scaled to what the others would leave.

    The pull that every unit has on a plain mean is in the standard error already.
    """
    columns, own = effects.columns, np.arange(len(leverage)) if units is None else units
    is_first = np.ones(len(own), bool) if units is None else heads_of(units, leverage > 0)
    n = np.bincount(columns, is_first & (leverage > 0))[columns]
    if units is not None:
        parameters = np.maximum(np.bincount(columns, leverage), 1)[columns]
        leverage = np.maximum(leverage, np.bincount(own, leverage)[own] / parameters)
    correction = ratio_or(effects.bias, effects.term)
    left = 1 - np.minimum(correction * leverage, MOST_LEVERAGE)
    factor = np.maximum((1 - correction / np.maximum(n, 2)) / left, 1)
    variance = factor**2 * effects.variance
    return replace(
        effects,
        bias=factor * effects.bias,
        term=factor * effects.term,
        variance=variance,
        hidden=variance - effects.variance,
    )


def _of_units(effects: Effects, units: Integers) -> Effects:
    _, first, own = np.unique(units, return_index=True, return_inverse=True)
    parts = effects.bias, effects.term, effects.variance, effects.hidden
    sums = (np.asarray(np.bincount(own, part), np.float64) for part in parts)
    return Effects(effects.rows[first], effects.columns[first], *sums)


def _entries(matrix: UnitMatrix, rows: Integers, columns: Integers) -> Floats:
    if columns[0] == columns[-1] and (columns == columns[0]).all():
        return matrix.columns(columns[:1])[rows, 0]
    entries = np.asarray(matrix.own[rows, columns], np.float64)
    if matrix.shared is None or matrix.loadings is None:
        return entries
    shared = matrix.shared.tocsr()[rows]
    row = np.repeat(np.arange(len(rows)), np.diff(shared.indptr))
    products = shared.data * matrix.loadings[shared.indices, columns[row]]
    return entries + np.bincount(row, products, len(rows))
