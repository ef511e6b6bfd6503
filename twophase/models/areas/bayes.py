"""Running the chains until they agree, and summing up the posterior."""

from dataclasses import dataclass

import numpy as np

from twophase.arrays import Floats, Sparse
from twophase.models.areas.choices import KEPT, WARM_UP
from twophase.models.areas.diagnostics import diagnose
from twophase.models.areas.direct import Direct
from twophase.models.areas.gibbs import Gibbs
from twophase.models.areas.neighbours import colours_of
from twophase.models.covariates import Covariates

MOST_R_HAT, LEAST_ESS = 1.01, 400


@dataclass(frozen=True)
class Posterior:
    estimate: Floats
    se: Floats
    limits: Floats  # lower and upper, by areas
    r_hat: Floats
    ess: Floats
    fit: dict[str, tuple[float, ...]]
    worst: tuple[float, float]  # the largest R-hat and least effective size, of areas or parameters

    @property
    def converged(self) -> bool:
        return _passes(*self.worst)


def _passes(r_hat: float, ess: float) -> bool:
    return r_hat < MOST_R_HAT and ess > LEAST_ESS


class _Record:
    """Evenly spaced draws, and sums over every sweep. It lengthens by doubling the spacing."""

    def __init__(self, gibbs: Gibbs, offset: Floats) -> None:
        self.gibbs, self.sweeps, self.spacing = gibbs, 0, 1
        self._offset = offset[gibbs.fitted]  # what was taken off the direct estimates
        chains, areas = gibbs.effects.shape
        self.values = np.empty((KEPT, chains, areas))
        self.parameters = np.empty((KEPT, chains, gibbs.x.shape[1] + 2))
        self.deviance, self.is_extreme = np.empty((2, KEPT, chains))
        self.first, self.second = np.zeros((2, chains, areas))
        self.precisions = np.zeros((chains, gibbs.fitted.sum()))
        self.noted = 0
        self._fill(0)

    def double(self) -> None:
        for kept in (self.values, self.parameters, self.deviance, self.is_extreme):
            kept[: KEPT // 2] = kept[1::2]
        self.spacing *= 2
        self._fill(KEPT // 2)

    def _fill(self, start: int) -> None:
        gibbs, rows = self.gibbs, self.gibbs.fitted
        for draw in range(start, KEPT):
            for _ in range(self.spacing):
                gibbs.sweep()
                self.first += gibbs.given_mean
                self.second += gibbs.given_mean**2 + gibbs.given_variance
            self.sweeps += self.spacing
            self.values[draw] = gibbs.values
            self.parameters[draw, :, :-2] = gibbs.coefficients
            self.parameters[draw, :, -2:].T[:] = gibbs.area_variance, gibbs.dependence
            values, variance = self.values[draw][:, rows], 1 / gibbs.precision[:, rows]
            self.deviance[draw] = _deviance(gibbs.y[rows], values, variance)
            self.precisions += gibbs.precision[:, rows]
            self.noted += 1
            again = values + np.sqrt(variance) * gibbs.random.standard_normal(values.shape)
            centre = (values + self._offset).mean(axis=1)
            replicated, seen = (_lean(y + self._offset, centre) for y in (again, gibbs.y[rows]))
            self.is_extreme[draw] = replicated >= seen


def _deviance(y: Floats, values: Floats, variance: Floats) -> Floats:
    return np.asarray((np.log(2 * np.pi * variance) + (y - values) ** 2 / variance).sum(axis=-1))


def _lean(y: Floats, centre: Floats) -> Floats:
    """You and Zhou's discrepancy: how much further the largest value lies out than the smallest."""
    return np.asarray(np.abs(y.max(axis=-1) - centre) - np.abs(y.min(axis=-1) - centre))


def posterior(
    direct: Direct,
    covariates: Covariates,
    adjacency: Sparse | None,
    *,
    estimated_variances: bool,
    chains: int,
    sweeps: int,
    seed: int,
    confidence: float,
) -> Posterior:
    """Each chain runs until all have converged, or for at most `sweeps`."""
    x, rows = covariates.basis, direct.fitted
    # The sampler sees residuals of about unit size, which suit its starting values and its sums.
    root = 1 / np.sqrt(direct.variance[rows] + np.median(direct.variance[rows]))
    start = np.linalg.lstsq(x[rows] * root[:, None], direct.estimate[rows] * root)[0]
    offset = x @ start
    y = np.where(rows, direct.estimate - offset, 0)
    scale = np.sqrt(np.median(y[rows] ** 2 + direct.variance[rows]))
    colours = np.zeros(len(y), np.int64) if adjacency is None else colours_of(adjacency)
    order = np.argsort(colours, kind="stable")
    gibbs = Gibbs(
        y[order] / scale,
        direct.variance[order] / scale**2,
        direct.df[order] if estimated_variances else None,
        x[order],
        None if adjacency is None else adjacency[order][:, order],
        colours[order],
        chains,
        np.random.default_rng(seed),
    )
    for _ in range(WARM_UP):
        gibbs.sweep()
    record = _Record(gibbs, offset[order] / scale)
    names = [*covariates.names, "area variance", *["spatial dependence"] * gibbs.spatial]

    while True:
        parameters = record.parameters[:, :, : len(names)].copy()
        coefficients = parameters[:, :, : len(start)]
        coefficients[:] = (start + scale * coefficients) @ covariates.to_coefficients.T
        parameters[:, :, len(start)] *= scale**2
        r_hat, ess = diagnose(parameters)
        is_last = WARM_UP + 2 * record.sweeps > sweeps
        # The parameters are slowest to mix, and far quicker to diagnose than the areas.
        if is_last or _passes(r_hat.max(), ess.min()):
            area_r_hat, area_ess = diagnose(record.values)
            worst = np.append(r_hat, area_r_hat).max(), np.append(ess, area_ess).min()
            if is_last or _passes(*worst):
                break
        record.double()

    mean = record.first.mean(axis=0) / record.sweeps
    se = np.sqrt(record.second.mean(axis=0) / record.sweeps - mean**2)
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    limits = np.quantile(record.values.reshape(-1, len(y)), tails, axis=0, overwrite_input=True)
    summaries = parameters.mean(axis=(0, 1)), parameters.std(axis=(0, 1)), r_hat, ess
    fit: dict[str, tuple[float, ...]] = dict(zip(names, zip(*summaries, strict=True), strict=True))
    # With few degrees of freedom a variance's posterior mean is huge or infinite; its inverse's is not.
    variances = record.noted / record.precisions.mean(axis=0)
    deviance = record.deviance.mean()
    effective = deviance - float(_deviance(gibbs.y[gibbs.fitted], mean[gibbs.fitted], variances))
    fit |= {
        "effective parameters": (effective,),
        "DIC": (deviance + effective + 2 * rows.sum() * np.log(scale),),
        "predictive p-value": (record.is_extreme.mean(),),
        "chains": (chains,),
        "sweeps": (WARM_UP + record.sweeps,),
    }
    back = np.argsort(order)
    return Posterior(
        offset + scale * mean[back],
        scale * se[back],
        offset + scale * limits[:, back],
        area_r_hat[back],
        area_ess[back],
        fit,
        worst,
    )
