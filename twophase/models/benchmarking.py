"""Making areas' estimates keep their bounds, and add up to the figure for the whole."""

import numpy as np
import scipy

from twophase.arrays import Floats
from twophase.errors import InputError

Bounds = tuple[float | Floats, float | Floats]


def benchmarked(
    estimate: Floats, mse: Floats, weights: Floats, overall: float, bounds: Bounds
) -> Floats:
    """The nearest estimates, in standard errors, whose weighted mean is `overall`.

    An area moves in proportion to its weight and its mean squared error.
    """
    shares = weights / weights.sum()
    pull = shares * mse / (shares**2 @ mse)

    def gap(step: float) -> float:
        return float(shares @ np.clip(estimate + step * pull, *bounds) - overall)

    # With no bound in the way, a step of the gap's size closes it.
    for step in -gap(0) * 4.0 ** np.arange(1, 30):
        if gap(step) * gap(0) <= 0:
            found = step and scipy.optimize.brentq(gap, 0, step, xtol=abs(gap(0)) * 1e-13)
            return np.asarray(np.clip(estimate + found * pull, *bounds))
    raise InputError(
        "no estimates within the areas' bounds have this mean.",
        place="overall",
        remedy="Give the published figure for these areas together.",
    )


def check_overall(overall: float, seen: Floats) -> None:
    """A mean lies among the values that it averages. A total, given by mistake, does not."""
    least, most = np.nanmin(seen), np.nanmax(seen)
    if not 2 * least - most <= overall <= 2 * most - least:
        raise InputError(
            f"{overall:,.6g} is far outside the values that it should average.",
            place="overall",
            remedy="Give the published mean or ratio of these areas together, not their total.",
        )
