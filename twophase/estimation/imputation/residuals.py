"""What the units that reported an item show of a source of imputed values: its spread and its bias."""

from dataclasses import replace

import numpy as np

from twophase.arrays import Floats
from twophase.errors import InputError, notify
from twophase.estimation.groups import Groups, ratio_or
from twophase.estimation.imputation.prediction import Predictor

# An error's variance is proportional to the prediction's size to one of these powers.
POWERS = np.linspace(0, 2, 9)
# Sizes are raised to this quantile, or predictions near zero would pass for exact.
SMALLEST = 0.05
# A size under this share of the mean prediction is zero.
NIL = 1e-8
# Substitution is called biased when its errors sum to this many of their standard errors.
BIASED = 3


def error_variances(predictor: Predictor, means: Floats, residuals: Floats, df: Floats) -> Floats:
    """By the power that makes the residuals most likely, with a scale for each cell."""
    cells, fitted = predictor.cells, predictor.fitted_on
    sizes = means * (1 - means) if predictor.model == "logistic" else np.abs(means)
    nil = sizes <= NIL * np.abs(means[fitted]).mean()
    # Units predicted to have none are often exactly right, and would dilute the others' scale.
    apart = cells.spread((cells.count(fitted & nil) > 0) & (cells.count(fitted & ~nil) > 0)) == 1
    freedom = cells.spread(df / cells.count(fitted)) * fitted
    cells = Groups(cells.codes + len(cells) * (nil & apart), [*cells.labels] * 2).occupied()
    df = cells.sum(freedom)
    positive = sizes[fitted & ~nil]
    floor = np.quantile(positive, SMALLEST, method="lower") if len(positive) else 1.0
    sizes = np.maximum(sizes / floor, 1)
    scales = np.array([cells.sum(residuals**2 / sizes**power) / df for power in POWERS])
    varying = scales.min(axis=0) > 0
    logs = cells.sum(np.log(sizes) * fitted)[varying].sum()
    best = np.argmin(POWERS * logs + np.log(scales[:, varying]) @ cells.count(fitted)[varying])
    return np.asarray(cells.spread(scales[best]) * sizes ** POWERS[best])


def without_bias(predictor: Predictor, name: str, values: Floats) -> Predictor:
    """A substitute that plainly runs above or below the reported values is scaled to them."""
    if predictor.model != "substitution":
        return predictor
    substitutes, fitted = predictor.inputs[:, 0], predictor.fitted_on
    residuals = (values - substitutes) * fitted
    df = predictor.cells.count(fitted).astype(np.float64)
    spread = np.sqrt(error_variances(predictor, substitutes, residuals, df))
    off = ratio_or(residuals, spread)[fitted].sum()
    if abs(off) <= BIASED * np.sqrt(fitted.sum()):
        return predictor
    finding = (
        f"{name} was reported, its substitute tends to lie {'below' if off > 0 else 'above'} it"
    )
    if substitutes.min() < 0 < substitutes.max():  # a ratio to it could be anything
        raise InputError(f"where {finding}.", remedy="Set `model` to linear, which corrects that.")
    notify(f"Where {finding}, so the ratio model is used in place of substitution.")
    return replace(predictor, model="ratio")
