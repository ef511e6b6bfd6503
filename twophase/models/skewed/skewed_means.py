"""`skewed_means`: small areas' means of a skewed variable, from a model of their units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from twophase.arrays import Flags, Floats
from twophase.errors import InputError, counted, notify
from twophase.estimation.columns import Columns, Names, names_of
from twophase.estimation.estimates import Intervals
from twophase.estimation.groups import texts
from twophase.estimation.methods.base import check_choice
from twophase.models import results
from twophase.models.covariates import Covariates, covariates_of
from twophase.models.skewed.linear import LinearModel
from twophase.models.skewed.logarithmic import LogModel
from twophase.models.skewed.units import Predicted, Units

Estimator = Literal["ebp", "direct", "synthetic", "linear-eblup", "linear-direct"]
ErrorForm = Literal["model", "residuals"]

NEGATIVE = "Negative weights took the estimate below zero; use the ebp."


@dataclass(frozen=True)
class UnitModelResult(results.ModelResult):
    """`weights` are a direct estimator's, for each sampled unit. They serve this variable alone."""

    weights: "pd.Series[float] | None"


def skewed_means(
    population: pd.DataFrame,
    variable: str,
    *,
    area: str,
    size: Names = None,
    covariates: Names = None,
    categorical: Names = None,
    sample: pd.DataFrame | None = None,
    id: str | None = None,
    estimator: Estimator = "ebp",
    mse: ErrorForm = "model",
    confidence: float = 0.95,
) -> UnitModelResult:
    """Each area's mean of `variable`.

    Args:
        population: A row for every unit. Without `sample`, `variable` is empty on the unsampled ones.
        size: Positive covariates, whose logarithms a log model takes.
        covariates: Others, taken as they are. Those of text, or in `categorical`, are categories.
        sample: The sampled units' `id` and `variable`.
        estimator: On the log scale, "ebp" (the empirical best predictor), "direct" (with
            model-calibrated weights) or "synthetic"; on the raw, "linear-eblup" or "linear-direct".
        mse: Where a direct estimator takes its variances from: the "model", or the "residuals".
    """
    check_choice("estimator", estimator, Estimator)
    check_choice("mse", mse, ErrorForm)
    Intervals(confidence)
    logged, is_direct = "linear" not in estimator, "direct" in estimator
    if mse != "model" and not is_direct:
        raise InputError("only a direct estimator has a choice of mse.", remedy="Leave it out.")
    columns = results.columns_of(population, id, "unit")
    if sample is not None:
        columns = Columns(
            population, id, {variable: results.joined(columns, sample, variable, "sample")}
        )
    values = columns.numbers_with_gaps(variable, np.ones(len(columns), bool))
    remedy = "Model gains and losses apart, or choose a linear estimator."
    columns.refuse(
        variable, (values < 0) & logged, "with a negative value, which has no log", remedy
    )
    sampled = ~np.isnan(values)
    if sampled.all():
        raise InputError(
            "every unit has a value, so there is nothing to predict.",
            place=f"column {variable}",
            remedy="The table needs a row for every unit of the population, not only the sample's. "
            "Leave the value empty, never 0, for a unit that was not sampled.",
        )
    values[~sampled] = 0
    fitted = values > 0 if logged else sampled
    x = _covariates(columns, names_of(size), covariates, categorical, fitted, logged)
    units = Units(values, sampled, x.basis, columns.groups(area, np.ones(len(columns), bool)))

    with np.errstate(over="ignore", invalid="ignore"):
        model = LogModel.of(units) if logged else LinearModel.of(units)
        if not np.isfinite(model.fitted**2).all():
            raise InputError(
                "some unit's prediction is too large to compute.",
                remedy="Look for a covariate far outside the sample's range, or give it as a size.",
            )
    weights = model.weights() if is_direct else None
    predicted = _predicted(model, estimator, weights, mse)
    mixed, sizes = model.mixed, units.n + units.left
    if mixed.area_variance == 0:
        notify("The area variance came out as zero, so intervals may be too short.")
    if whole := int((units.left == 0).sum()):
        notify(
            f"In {counted(whole, 'area')} every unit has a value, so the mean is given with no "
            "error. That is wrong if the table lacks units that were not sampled."
        )
    mean, se = predicted.total / sizes, np.sqrt(predicted.mse) / sizes
    low, high = results.normal_limits(mean, se, confidence)
    negative = (mean < 0) & logged
    if negative.any():
        notify(f"In {counted(int(negative.sum()), 'area')}: {NEGATIVE}")
    estimates = {
        "area": texts(list(units.areas.labels)),
        **results.figures(
            mean, se, (np.maximum(low, np.minimum(mean, 0)) if logged else low, high)
        ),
        "basis": results.basis_of((units.n == 0) | (estimator == "synthetic"), units.left == 0),
        "model": texts([estimator] * len(mean)),
        "n": units.n.astype(np.int64),
        "population": sizes.astype(np.int64),
        "notes": results.notes_of({results.NO_SAMPLE: units.n == 0, NEGATIVE: negative}),
    }
    found = zip(
        [*x.to_coefficients @ mixed.coefficients, mixed.area_variance, mixed.unit_variance],
        [*x.errors(mixed.covariance), *np.sqrt(mixed.variances_covariance.diagonal())],
        strict=True,
    )
    fit = dict(zip([*x.names, "area variance", "unit variance"], found, strict=True))
    index = population.index[sampled] if id is None else pd.Index(population[id][sampled])
    return UnitModelResult(
        pd.DataFrame(estimates),
        results.fit_table(fit),
        None if weights is None else pd.Series(weights[sampled], index, name="weight"),
    )


def _predicted(
    model: LogModel | LinearModel, estimator: Estimator, weights: Floats | None, mse: ErrorForm
) -> Predicted:
    """A direct estimator has nothing to weight in an area with no sample, and predicts there."""
    indirect = (
        model.synthetic() if isinstance(model, LogModel) and estimator != "ebp" else model.best()
    )
    if weights is None:
        return indirect
    direct, empty = model.direct(weights), model.units.n == 0
    errors = direct.mse if mse == "model" else model.units.residual_mse(weights, model.fitted)
    return Predicted(
        np.where(empty, indirect.total, direct.total), np.where(empty, indirect.mse, errors)
    )


def _covariates(
    columns: Columns,
    sizes: list[str],
    covariates: Names,
    categorical: Names,
    fitted: Flags,
    logged: bool,
) -> Covariates:
    made = {}
    for name in sizes:
        values = columns.numbers(name, np.ones(len(columns), bool), "The model needs it for each.")
        remedy = "Correct the values, or make it a covariate, which is taken as it is."
        columns.refuse(name, (values <= 0) & logged, "with a size that has no log", remedy)
        made[f"log {name}" if logged else name] = np.log(values) if logged else values
    return covariates_of(
        Columns(columns.table, columns.id, made),
        [*made, *names_of(covariates)],
        fitted,
        "positive value" if logged else "sampled unit",
        categorical=names_of(categorical),
        spare=2,
    )
