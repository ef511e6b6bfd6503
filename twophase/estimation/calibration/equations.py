"""Parameters defined by estimating equations: the η at which sum(w * scores(η)) is zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from twophase.arrays import Flags, Floats
from twophase.errors import InputError


@dataclass(frozen=True)
class Equation(ABC):
    name: str

    @abstractmethod
    def scores(self, value: Floats) -> Floats:
        """A row per unit and a column per equation."""

    @abstractmethod
    def slopes(self, value: Floats) -> list[Floats]:
        """The scores' derivative for each element of the parameter."""

    def jacobian(self, weights: Floats, value: Floats) -> Floats:
        return np.column_stack([weights @ slope for slope in self.slopes(value)])

    def solve(self, weights: Floats, start: Floats) -> Floats:
        value, scores = start, self.scores(start)
        for _ in range(50):
            gap, scale = weights @ scores, np.abs(weights) @ np.abs(scores)
            try:
                step = np.linalg.solve(self.jacobian(weights, value), -gap)
            except np.linalg.LinAlgError:
                break
            # Newton's error is squared at each step, so one more from here is exact.
            if (abs(gap) <= 1e-9 * scale).all() or (abs(step) <= 1e-13 * abs(value)).all():
                return np.asarray(value + step)
            scale[scale == 0] = 1
            for length in 0.5 ** np.arange(30):
                scores = self.scores(value + length * step)
                if np.linalg.norm(weights @ scores / scale) < np.linalg.norm(gap / scale):
                    break
            value = value + length * step
        raise InputError(
            f"{self.name} cannot be estimated: its equation has no single solution.",
            remedy="Check for a zero denominator, or for variables that repeat or separate.",
        )


@dataclass(frozen=True)
class Residuals(Equation):
    """Scores of instruments * (outcome - fitted): means, ratios and regressions."""

    outcome: Floats
    predictors: Floats
    instruments: Floats  # zero on the rows that take no part
    logistic: bool = False

    def scores(self, value: Floats) -> Floats:
        return self.instruments * (self.outcome - self._fitted(value))[:, None]

    def slopes(self, value: Floats) -> list[Floats]:
        fitted = self._fitted(value)
        bend = fitted * (1 - fitted) if self.logistic else 1.0
        return [-self.instruments * (bend * column)[:, None] for column in self.predictors.T]

    def _fitted(self, value: Floats) -> Floats:
        linear = self.predictors @ value
        return np.asarray(scipy.special.expit(linear) if self.logistic else linear)


@dataclass(frozen=True)
class OwnEquation(Equation):
    """The user's function of the table and the parameter, differentiated numerically."""

    function: Callable[[pd.DataFrame, Floats], Any]
    table: pd.DataFrame  # the `rows` alone
    rows: Flags

    def scores(self, value: Floats) -> Floats:
        given = np.asarray(self.function(self.table.copy(deep=False), value.copy()), np.float64)
        given = given[:, None] if given.ndim == 1 else given
        if given.shape != (len(self.table), len(value)):
            raise InputError(
                f"{self.name} returned an array of shape {given.shape}.",
                remedy="Return a row per unit and a column per element of the parameter.",
            )
        scores = np.zeros((len(self.rows), len(value)))
        scores[self.rows] = given
        return scores

    def slopes(self, value: Floats) -> list[Floats]:
        steps = np.diag(1e-5 * np.where(abs(value) > 1e-8, abs(value), 1))
        return [
            (self.scores(value + step) - self.scores(value - step)) / (2 * step.sum())
            for step in steps
        ]
