"""`small_area`: from a table of direct estimates to one of model-based estimates."""

import numpy as np
import pandas as pd

from twophase.arrays import Flags
from twophase.errors import InputError, counted, located, notify
from twophase.estimation.columns import Columns, Names, names_of
from twophase.estimation.estimates import Intervals
from twophase.estimation.groups import ratio_or, texts
from twophase.estimation.methods.base import check_choice
from twophase.models import results
from twophase.models.areas import bayes
from twophase.models.areas.choices import LEAST_SWEEPS, MOST_SWEEPS, Method, Model
from twophase.models.areas.direct import (
    Direct,
    direct_of,
    domains_only,
    is_estimates_table,
    labels_of,
    with_covariates,
)
from twophase.models.areas.eblup import eblup
from twophase.models.areas.neighbours import adjacency_of
from twophase.models.covariates import covariates_of
from twophase.models.results import ModelResult

SMOOTHED = "Its direct variance was zero or missing, and was smoothed."
NO_ESTIMATE = "The area has no direct estimate, so its estimate rests on the model alone."
UNSURE = "Its direct variance rests on few units, so the interval may be far too short."
ALONE = "The area has no neighbour."
NO_AREA_VARIANCE = "The area variance came out as zero, so this is the regression's value."
UNCONVERGED = "The chains did not converge: do not publish this."
POOR_FIT = 0.01  # a predictive p-value this near to 0 or 1 gets a notice
FEW_DF = 9
VERY_FEW_DF = 3  # too few even for a model that estimates the variances
AREAS = "the table of areas"


def small_area(
    table: pd.DataFrame,
    *,
    estimate: str = "estimate",
    se: str | None = None,
    variance: str | None = None,
    covariates: Names = None,
    categorical: Names = None,
    intercept: bool = True,
    model: Model = "eblup",
    method: Method | None = None,
    area: str | None = None,
    areas: pd.DataFrame | None = None,
    neighbours: pd.DataFrame | None = None,
    by_position: bool = False,
    n: str | None = None,
    df: str | None = None,
    fully_counted: str | None = None,
    confidence: float = 0.95,
    chains: int = 4,
    sweeps: int = MOST_SWEEPS,
    seed: int = 0,
    allow_unconverged: bool = False,
) -> ModelResult:
    """Model-based estimates for areas, in the table's order.

    Args:
        table: A row per area, or our estimates table for one statistic. An area with an empty
            estimate has no sample.
        estimate: The column of direct estimates.
        se: The column of their standard errors, "se" by default; or else give `variance`.
        covariates: Columns known for every area. Those of text, or in `categorical`, are categories.
        model: "eblup", or a hierarchical Bayes model.
        method: How the EBLUP finds the area variance: "reml" (the default), "ml" or "moment".
        area: The column that names the areas. Without it they are numbered from 1.
        areas: Covariates in a table of their own, which may list more areas. It names them in the
            column `area`, or else in its first.
        neighbours: For a spatial model: pairs of areas in two columns, or a square matrix.
            They are matched to the names in `area`.
        by_position: The neighbours name no areas, and follow the order of the table's rows.
        n: The column of sample sizes.
        df: The column of the variances' degrees of freedom; by default n − 1.
        fully_counted: A column that is 1 for an area with no sampling error.
        sweeps: The most that each of the `chains` may run.
        allow_unconverged: Mark the estimates of chains that did not converge, and do not refuse.
    """
    _check(model, method, neighbours is not None, se, variance)
    Intervals(confidence)
    for name, value, least in [("chains", chains, 2), ("sweeps", sweeps, LEAST_SWEEPS)]:
        results.check_whole(name, value, least)
    results.check_whole("seed", seed, 0)
    if is_ours := isinstance(table, pd.DataFrame) and is_estimates_table(table):
        table, area, n, df = domains_only(table), area or "domain", n or "n", df or "df"
    columns = results.columns_of(table, area, "area")
    if areas is not None:
        if area is None:
            raise InputError("a table of areas is joined by name.", remedy="Say which, with area.")
        with located(AREAS):
            results.columns_of(areas, None, "area")
            results.columns_of(areas, key := area if area in areas else areas.columns[0], "area")
        columns = results.columns_of(with_covariates(table, areas, area, key), area, "area")
    count = len(columns)
    names = labels_of(columns.codes(area)) if area else [*map(str, range(1, count + 1))]
    direct = direct_of(
        columns,
        estimate,
        variance or se or "se",
        squared=variance is not None,
        n=n,
        df=df,
        fully_counted=fully_counted,
        needs_df="variances" in model,
    )
    if (unsure := (direct.fitted & (direct.df < FEW_DF)).sum()) > direct.fitted.sum() / 4:
        notify(
            f"In {counted(int(unsure), 'area')} the direct variance has fewer than {FEW_DF} degrees "
            "of freedom, so the intervals are likely to be too short."
            + ("" if "variances" in model else " A model that estimates the variances does better.")
        )
    x = covariates_of(
        columns,
        names_of(covariates),
        direct.fitted,
        "sampled area",
        categorical=names_of(categorical),
        intercept=intercept,
        spare=spare_areas(model),
    )
    notes = _notes(direct, VERY_FEW_DF if "variances" in model else FEW_DF)
    diagnostics = {"r_hat": np.full(count, np.nan), "ess": np.full(count, np.nan)}

    if model == "eblup":
        best = eblup(direct.estimate, direct.variance, x.basis, method or "reml")
        values, errors = best.estimate, np.sqrt(best.mse)
        low, high = results.normal_limits(values, errors, confidence)
        found = zip(x.to_coefficients @ best.coefficients, x.errors(best.covariance), strict=True)
        fit: dict[str, tuple[float, ...]] = dict(zip(x.names, found, strict=True))
        fit["area variance"] = best.area_variance, best.area_variance_se
        if best.area_variance == 0:
            notes[NO_AREA_VARIANCE] = direct.fitted
            notify(
                "The area variance came out as zero, so every estimate is the regression's value, "
                "and its interval may be too short. The Bayes model allows for that."
            )
    else:
        adjacency = None
        if neighbours is not None:
            # Our own table, and one joined to the areas, are in an order that the user never chose.
            in_order = by_position and not is_ours and areas is None
            adjacency = adjacency_of(neighbours, names, by_position=in_order)
            if area is None:
                _check_numbering(columns, neighbours.columns[0], names, by_position)
        if adjacency is not None and (alone := adjacency.sum(axis=1) == 0).any():
            notes[ALONE] = alone
            notify(f"{counted(int(alone.sum()), 'area')} had no neighbour, and borrowed from none.")
        drawn = bayes.posterior(
            direct,
            x,
            adjacency,
            estimated_variances="variances" in model,
            chains=chains,
            sweeps=sweeps,
            seed=seed,
            confidence=confidence,
        )
        _judge(drawn, allow_unconverged)
        values, errors, (low, high), fit = drawn.estimate, drawn.se, drawn.limits, drawn.fit
        diagnostics = {"r_hat": drawn.r_hat, "ess": drawn.ess}
        notes[UNCONVERGED] = ~direct.counted & (not drawn.converged)

    values, low, high = (np.where(direct.counted, direct.estimate, v) for v in (values, low, high))
    shown = results.figures(values, np.where(direct.counted, 0.0, errors), (low, high))
    direct_cv = results.cv_of(direct.estimate, direct.se)
    estimates = {
        "area": texts(names),
        **shown,
        "basis": results.basis_of(direct.unsampled, direct.counted),
        "model": texts([model] * count),
        "direct": direct.estimate,
        "direct_se": direct.se,
        "direct_cv": direct_cv,
        "cv_gain": 1 - ratio_or(shown["cv"], direct_cv, np.nan),
        "n": direct.n,
        **diagnostics,
        "notes": results.notes_of(notes),
    }
    return ModelResult(pd.DataFrame(estimates), results.fit_table(fit))


def _notes(direct: Direct, least_df: int) -> dict[str, Flags]:
    if lacking := int((direct.unsampled & (direct.n > 0)).sum()):
        notify(
            f"{counted(lacking, 'area')} had a sample but no estimate, and took no part in the fit."
        )
    is_unsure = np.fmin(direct.df, direct.n - 1) < least_df
    return {
        results.NO_SAMPLE: direct.n == 0,
        NO_ESTIMATE: direct.unsampled & (direct.n != 0),
        SMOOTHED: direct.smoothed,
        UNSURE: direct.fitted & ~direct.smoothed & is_unsure,
    }


def _check_numbering(columns: Columns, key: str, numbers: list[str], by_position: bool) -> None:
    """`key` heads the neighbours' first column. In the table, it may show that rows were sorted."""
    if key in columns.table:
        own = labels_of(columns.codes(key))
        if own != numbers and set(own) == set(numbers):
            raise InputError(
                "the neighbours would be matched to row numbers, but this numbers the areas otherwise.",
                place=f"column {key}",
                remedy="Name it as the area.",
            )
    if not by_position:
        raise InputError(
            "no column names the areas, so the neighbours cannot be matched to them.",
            remedy="Name the column of areas. If the neighbours count the table's rows from 1, say so "
            "with `by_position`.",
        )


def spare_areas(model: str) -> int:
    """Beyond its coefficients. With fewer, a Bayes model's σ² has no posterior mean."""
    return 2 if model == "eblup" else 4


def _check(
    model: Model, method: Method | None, has_neighbours: bool, se: str | None, variance: str | None
) -> None:
    check_choice("model", model, Model)
    if method is not None:
        check_choice("method", method, Method)
        if model != "eblup":
            raise InputError("only the EBLUP takes a method.", remedy="Leave it out.")
    if "spatial" in model and not has_neighbours:
        raise InputError("a spatial model needs neighbours.", remedy="Give a table of them.")
    if has_neighbours and "spatial" not in model:
        raise InputError(
            f"the model {model} takes no neighbours.", remedy="Choose bayes-spatial, or give none."
        )
    if se is not None and variance is not None:
        raise InputError("both se and variance are given.", remedy="Give one.")


def _judge(drawn: bayes.Posterior, allow_unconverged: bool) -> None:
    if not drawn.converged:
        cause = (
            f"the chains did not converge in {drawn.fit['sweeps'][0]:,} sweeps: R-hat reached "
            f"{drawn.worst[0]:.3f} (it must be below {bayes.MOST_R_HAT}) and the effective sample "
            f"size fell to {drawn.worst[1]:,.0f} (it must be above {bayes.LEAST_ESS})."
        )
        if not allow_unconverged:
            raise InputError(cause, remedy="Allow more sweeps, or choose a simpler model.")
        notify(f"Do not publish these estimates, since {cause}")
    (p_value,) = drawn.fit["predictive p-value"]
    if min(p_value, 1 - p_value) < POOR_FIT:
        notify(
            f"The predictive p-value is {p_value:.3f}: the model does not reproduce the extremes of "
            "the direct estimates. Look for an outlying area, or a missing covariate."
        )
