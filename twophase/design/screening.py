"""What a screening test implies about a trait."""

import numpy as np

from twophase.arrays import Floats
from twophase.design.allocation.bounds import PerStratum
from twophase.errors import InputError


def screened_classes(
    prevalence: PerStratum, sensitivity: PerStratum, specificity: PerStratum
) -> tuple[Floats, Floats]:
    """Each class's fraction of its stratum, and the trait's rate in it.

    Both are strata by two classes: those screened in, then those screened out.
    """
    given = {"prevalence": prevalence, "sensitivity": sensitivity, "specificity": specificity}
    for name, value in given.items():
        if not np.all((np.asarray(value) >= 0) & (np.asarray(value) <= 1)):
            raise InputError(f"the {name} must be between 0 and 1.", remedy="Write 90% as 0.9.")
    rate, caught, cleared = np.broadcast_arrays(*np.atleast_1d(*given.values()))
    cases = np.column_stack([rate * caught, rate * (1 - caught)]).astype(np.float64)
    fractions = cases + np.column_stack([(1 - rate) * (1 - cleared), (1 - rate) * cleared])
    return fractions, cases / np.where(fractions > 0, fractions, 1)
