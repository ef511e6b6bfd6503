"""A regression with a random intercept for each area, by REML on the areas' sums."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from twophase.arrays import Floats
from twophase.errors import InputError
from twophase.estimation.groups import Groups, ratio_or

RATIOS = np.append(0, np.geomspace(1e-6, 1e8, 57))  # of the area variance to the unit variance


@dataclass(frozen=True)
class Mixed:
    coefficients: Floats
    covariance: Floats
    area_variance: float
    unit_variance: float
    variances_covariance: Floats  # of those two
    n: Floats  # from here on, by area
    mean_x: Floats
    mean_residual: Floats

    @property
    def shrinkage(self) -> Floats:
        """The share of an area's mean residual that is put down to the area."""
        between = self.n * self.area_variance
        return between / (between + self.unit_variance)

    @property
    def effects(self) -> Floats:
        return self.shrinkage * self.mean_residual

    def cautious(self) -> "Mixed":
        """With the area variance raised by its own error, so that it is never taken for zero."""
        raised = np.sqrt(self.area_variance**2 + self.variances_covariance[0, 0])
        return replace(self, area_variance=float(raised))


def fit_mixed(x: Floats, y: Floats, areas: Groups) -> Mixed:
    n, width = areas.count().astype(float), x.shape[1]
    start = np.linalg.solve(x.T @ x, y @ x)
    both = np.column_stack([x, y - x @ start])
    means = ratio_or(areas.matrix().T @ both, n[:, None])
    both -= means[areas.codes]
    within, df = both.T @ both, len(y) - width
    _check(within, n, float(y @ y))

    def solved(ratio: float) -> tuple[Floats, Floats, Floats, float]:
        weights = n / (1 + n * ratio)
        cross = within + means.T @ (means * weights[:, None])
        inverse = np.linalg.inv(cross[:-1, :-1])
        step = inverse @ cross[-1, :-1]
        return weights, inverse, step, (cross[-1, -1] - step @ cross[-1, :-1]) / df

    def loss(ratio: float) -> float:
        _, inverse, _, unit = solved(ratio)
        return float(df * np.log(unit) + np.log1p(n * ratio).sum() - np.linalg.slogdet(inverse)[1])

    def slope(ratio: float) -> float:
        weights, inverse, step, unit = solved(ratio)
        residuals = means[:, -1] - means[:, :-1] @ step
        leverage = np.vecdot(means[:, :-1] @ inverse, means[:, :-1])
        return float(weights.sum() - weights**2 @ (residuals**2 / unit + leverage))

    falling = np.array([slope(ratio) < 0 for ratio in RATIOS])
    best = [*[0.0] * (not falling[0]), *[RATIOS[-1]] * bool(falling[-1])]
    for at in np.flatnonzero(falling[:-1] & ~falling[1:]):
        best.append(
            scipy.optimize.brentq(slope, RATIOS[at], RATIOS[at + 1], xtol=1e-14 * RATIOS[at + 1])
        )
    ratio = min(best, key=loss)
    _, inverse, step, unit = solved(ratio)

    sizes = n[n > 0]
    squares = (1 + sizes * ratio) ** -2.0
    mixed = sizes @ squares
    information = [[sizes**2 @ squares, mixed], [mixed, (sizes - 1 + squares).sum()]]
    return Mixed(
        start + step,
        unit * inverse,
        ratio * unit,
        unit,
        2 * unit**2 * np.linalg.inv(information),
        n,
        means[:, :-1],
        means[:, -1] - means[:, :-1] @ step,
    )


def _check(within: Floats, n: Floats, size: float) -> None:
    """On an orthonormal basis, a covariate that varies only between areas has no spread within."""
    spreads, directions = np.linalg.eigh(within[:-1, :-1])
    varies = spreads > 1e-10
    if np.count_nonzero(n) <= (~varies).sum():
        raise InputError(
            "the covariates leave no difference between the sampled areas to measure.",
            remedy="The model needs several sampled areas. Leave out any covariate that names them.",
        )
    explained = ((within[-1, :-1] @ directions)[varies] ** 2 / spreads[varies]).sum()
    if within[-1, -1] - explained <= 1e-20 * size + 1e-12 * within[-1, -1]:
        raise InputError(
            "within the areas, the covariates fit the sampled values exactly.",
            remedy="The model needs some areas with several sampled units that differ.",
        )
