"""Conditional biases, and the changes that curb the largest (Beaumont and others)."""

import numpy as np

from twophase.arrays import Floats
from twophase.estimation.chain import Chain
from twophase.estimation.statistics.totals import ROUNDING, Total, measured_values, read
from twophase.estimation.steps.proration import shares_of
from twophase.estimation.variance.kernel import Linearised


def conditional_biases(chain: Chain, name: str) -> Floats:
    """The error to expect in the total, given that a unit was measured; zero on other rows."""
    found = Total(measured_values(chain, name))(chain.state, chain.domains(None, [name]))
    frames = chain.apart(chain.linearise(found.derivative))
    biases = np.concatenate([_biases(own, linearised) for own, _, linearised in frames])
    return np.where(chain.measured & (biases**2 > found.noise), biases, 0.0)


def _biases(chain: Chain, linearised: Linearised) -> Floats:
    biases = np.zeros(len(chain.columns))
    for later, part in linearised.items():
        terms = chain.kernel.weights[later] * part.columns(np.arange(1))[:, 0]
        # 1 - r(1)...r(p) is the sum of the factors of the phases' variances.
        for at in range(later + 1):
            form = chain.kernel.pairs(at, later).uncentred
            biases += form.diagonal * terms
            biases += form.totals.T @ (form.coefficients * (form.totals @ terms))
    return biases


def curbed(biases: Floats) -> Floats:
    """Huber's change to each bias, with the bound at which they sum to -(least + most) / 2."""
    excess = (biases.min() + biases.max()) / 2
    if abs(excess) <= ROUNDING * np.abs(biases).max():
        return np.zeros(len(biases))
    # The bound is never so low that it clips the other side too.
    ordered = np.sort(np.sign(excess) * biases)[::-1]
    bound = ((ordered.cumsum() - abs(excess)) / np.arange(1, len(ordered) + 1)).max()
    return np.asarray(np.clip(biases, -bound, bound) - biases)


def robust_changes(chain: Chain, name: str) -> Floats:
    """What each unit adds to the total to make it robust. A part takes its share of its total's."""
    for total, *parts in chain.sums:
        if name in parts:
            sizes = np.abs(
                [read(measured_values(chain, part), chain.state).terms for part in parts]
            )
            sizes = np.where(sizes.any(axis=0), sizes, sizes.sum(axis=1, keepdims=True))
            shares = shares_of(sizes, np.ones(sizes.shape, bool))
            return np.asarray(robust_changes(chain, total) * shares[parts.index(name)])
    changes = np.zeros(len(chain.columns))
    if chain.measured.any():
        changes[chain.measured] = curbed(conditional_biases(chain, name)[chain.measured])
    return changes
