"""Fitting whichever area model was chosen, to one kind of result."""

from dataclasses import dataclass, replace

import numpy as np

from twophase.arrays import Flags, Floats
from twophase.errors import InputError, notify
from twophase.models.areas import bayes
from twophase.models.areas.choices import Method
from twophase.models.areas.direct import Direct
from twophase.models.areas.eblup import Eblup, eblup
from twophase.models.areas.smoothed import Smoothed, smoothed
from twophase.models.covariates import Covariates
from twophase.models.results import limits_of

POOR_FIT = 0.01  # a predictive p-value this near to 0 or 1 gets a notice


@dataclass(frozen=True)
class Fitted:
    estimate: Floats
    se: Floats
    limits: Floats  # lower and upper, by areas
    fit: dict[str, tuple[float, ...]]

    def moved(self, estimate: Floats) -> "Fitted":
        """Another estimate's mean squared error is this one's plus their squared distance."""
        se = np.hypot(self.se, estimate - self.estimate)
        stretch = np.divide(se, self.se, out=np.ones(len(se)), where=self.se > 0)
        return Fitted(estimate, se, estimate + stretch * (self.limits - self.estimate), self.fit)

    def at_least(self, other: "Fitted", rows: Flags) -> "Fitted":
        """On these rows, with the errors that another model finds in them, if those are larger."""
        other = other.moved(self.estimate)
        rows = rows & (other.se > self.se)
        se, limits = np.where(rows, other.se, self.se), np.where(rows, other.limits, self.limits)
        return replace(self, se=se, limits=limits)


def by_smoothing(direct: Direct, x: Covariates, confidence: float) -> Fitted:
    found = smoothed(direct, x.basis)
    return _fitted(found, found.area_variance, x, confidence, found.df)


def by_eblup(direct: Direct, x: Covariates, confidence: float, method: Method) -> Fitted:
    found = eblup(direct.estimate, direct.variance, x.basis, method)
    return _fitted(found, (found.area_variance, found.area_variance_se), x, confidence, np.inf)


def _fitted(
    found: Eblup | Smoothed,
    area_variance: tuple[float, float],
    x: Covariates,
    confidence: float,
    df: float,
) -> Fitted:
    se = np.sqrt(found.mse)
    coefficients = zip(
        x.to_coefficients @ found.coefficients, x.errors(found.covariance), strict=True
    )
    fit: dict[str, tuple[float, ...]] = dict(zip(x.names, coefficients, strict=True))
    fit["area variance"] = area_variance
    return Fitted(found.estimate, se, np.array(limits_of(found.estimate, se, confidence, df)), fit)


def fits_poorly(drawn: bayes.Posterior) -> bool:
    (p_value,) = drawn.fit["predictive p-value"]
    return bool(min(p_value, 1 - p_value) < POOR_FIT)


def of_chains(drawn: bayes.Posterior, allow_unconverged: bool) -> Fitted:
    if not drawn.converged:
        cause = (
            f"the chains did not converge in {drawn.fit['sweeps'][0]:,} sweeps: R-hat reached "
            f"{drawn.worst[0]:.3f} (it must be below {bayes.MOST_R_HAT}) and the effective sample "
            f"size fell to {drawn.worst[1]:,.0f} (it must be above {bayes.LEAST_ESS})."
        )
        if not allow_unconverged:
            raise InputError(cause, remedy="Allow more sweeps, or choose a simpler model.")
        notify(f"The model's estimates are left blank, since {cause}")
    if fits_poorly(drawn):
        (p_value,) = drawn.fit["predictive p-value"]
        notify(
            f"The predictive p-value is {p_value:.3f}: the model does not reproduce the extremes of "
            "the direct estimates. Look for an outlying area, or a missing covariate."
        )
    return Fitted(drawn.estimate, drawn.se, drawn.limits, drawn.fit)
