"""Fay and Herriot's empirical best linear unbiased predictor, with its mean squared error."""

from dataclasses import dataclass

import numpy as np
import scipy

from twophase.arrays import Floats
from twophase.models.areas.choices import Method
from twophase.models.covariates import quadratic


@dataclass(frozen=True)
class Eblup:
    estimate: Floats
    mse: Floats
    area_variance: float
    area_variance_se: float
    coefficients: Floats
    covariance: Floats


@dataclass(frozen=True)
class Weighted:
    """The regression at one value of the area variance."""

    weights: Floats
    coefficients: Floats
    covariance: Floats
    residuals: Floats

    @classmethod
    def at(
        cls, area_variance: float | Floats, y: Floats, variance: Floats, x: Floats
    ) -> "Weighted":
        weights = 1 / (area_variance + variance)
        covariance = np.asarray(np.linalg.inv(x.T @ (x * weights[:, None])), np.float64)
        coefficients = covariance @ ((weights * y) @ x)
        return cls(weights, coefficients, covariance, y - x @ coefficients)

    def score(self, method: Method, x: Floats) -> float:
        """Positive while the area variance is too small."""
        if method == "moment":
            return float(self.weights @ self.residuals**2 - (len(x) - x.shape[1]))
        leverage = quadratic(x, self.covariance) if method == "reml" else 0
        return float(self.weights**2 @ (self.residuals**2 + leverage) - self.weights.sum())

    def likelihood(self, method: Method) -> float:
        restriction = np.linalg.slogdet(self.covariance)[1] if method == "reml" else 0
        return float(np.log(self.weights).sum() + restriction - self.weights @ self.residuals**2)


def eblup(y: Floats, variance: Floats, x: Floats, method: Method) -> Eblup:
    """An area with an infinite variance takes no part in the fit, and gets the regression's value."""
    rows = np.isfinite(variance)
    area_variance = _area_variance(y[rows], variance[rows], x[rows], method)
    fit = Weighted.at(area_variance, y[rows], variance[rows], x[rows])
    weights, leverage = 1 / (area_variance + variance), quadratic(x, fit.covariance)
    areas, first, second = rows.sum(), weights.sum(), weights @ weights
    if method == "moment":
        spread, bias = 2 * areas / first**2, 2 * (areas * second - first**2) / first**3
    else:
        spread, bias = 2 / second, -(weights**2 @ leverage) / second * (method == "ml")
    shrinkage, estimate = np.ones(len(y)), x @ fit.coefficients
    shrinkage[rows] = variance[rows] * fit.weights
    estimate[rows] += area_variance * fit.weights * fit.residuals
    # The moment method's correction could otherwise take the whole below zero.
    for_estimating = np.maximum(2 * spread * weights - bias, 0)
    mse = area_variance * shrinkage + shrinkage**2 * (leverage + for_estimating)
    return Eblup(estimate, mse, area_variance, np.sqrt(spread), fit.coefficients, fit.covariance)


def _area_variance(y: Floats, variance: Floats, x: Floats, method: Method) -> float:
    """The likelihood can have several peaks, so every fall of the score through zero is tried."""

    def score(value: float) -> float:
        return Weighted.at(value, y, variance, x).score(method, x)

    unexplained = y - x @ np.linalg.lstsq(x, y)[0]
    most = 2 * (unexplained @ unexplained + variance.max())
    grid = np.append(0, np.geomspace(variance.min() / 100, most, 40))
    rising = np.array([score(value) > 0 for value in grid])
    peaks = [] if rising[0] else [0.0]
    for at in np.flatnonzero(rising[:-1] & ~rising[1:]):
        peaks.append(
            scipy.optimize.brentq(score, grid[at], grid[at + 1], xtol=1e-15 * grid[at + 1])
        )
    return float(max(peaks, key=lambda one: Weighted.at(one, y, variance, x).likelihood(method)))
