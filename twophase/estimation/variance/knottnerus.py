"""Knottnerus's (2011) variance estimators for one phase of randomised systematic PPS.

They are no quadratic forms, so they cannot be carried through a later phase as Hájek's can.
"""

from collections.abc import Sequence

import numpy as np

from twophase.arrays import Floats
from twophase.errors import InputError
from twophase.estimation.derivative import DENSE_COLUMNS, UnitMatrix
from twophase.estimation.groups import Groups, ratio_or
from twophase.estimation.selection.phase import Phase
from twophase.estimation.selection.unequal import HAJEK

FORMS = ("knottnerus", "knottnerus-simple")


def check_design(phases: Sequence[Phase]) -> None:
    first, *later = phases
    is_plain = first.approximation == HAJEK and first.clusters is None and first.centred is None
    if not is_plain or any((phase.fraction < 1).any() for phase in later):
        raise InputError(
            "Knottnerus's estimators are for one phase of PPS, with no clusters, no nonresponse "
            "and no lone unit that is centred.",
            remedy="Use the centred variance, which is Hájek's.",
        )


def knottnerus(phase: Phase, values: UnitMatrix, *, simple: bool) -> Floats:
    """The variance of each column's sum. `simple` takes his (10) for rho, in place of (9)."""
    assert phase.strata is not None
    strata = Groups(phase.strata.codes[phase.random], phase.strata.labels).occupied()
    n, summing = strata.count()[:, None], strata.matrix().T
    shares = phase.fraction[phase.random, None] / n[strata.codes]
    tilt = np.ones_like(shares) if simple else 1 / (1 - 2 * shares)
    gamma = (1 + summing @ tilt / n) / 2
    found = []
    for start in range(0, values.width, DENSE_COLUMNS):
        terms = values.columns(np.arange(values.width)[start : start + DENSE_COLUMNS])[phase.random]
        squares = (terms - (summing @ terms / n)[strata.codes]) ** 2
        rho = -ratio_or(summing @ (shares * tilt * squares), gamma * (summing @ squares))
        found.append(((1 + (n - 1) * rho) / (1 - rho) * n / (n - 1) * (summing @ squares)).sum(0))
    return np.concatenate(found)
