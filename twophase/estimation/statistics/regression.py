"""Linear and logistic regression, as solutions of weighted estimating equations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import scipy

from twophase.arrays import Flags, Floats
from twophase.errors import InputError, counted, listing, located
from twophase.estimation.calibration.certain import certain_units
from twophase.estimation.chain import Chain
from twophase.estimation.columns import Names
from twophase.estimation.derivative import Derivative, UnitMatrix
from twophase.estimation.groups import Groups
from twophase.estimation.intervals.shape import Shape
from twophase.estimation.selection.phase import SOURCES
from twophase.estimation.statistics.estimates import Intervals, Limits, laid_out, with_left_out
from twophase.estimation.statistics.precision import ALL_ZERO, FEW, Estimator, Precision
from twophase.estimation.statistics.totals import ROUNDING, Evaluated, reported_values
from twophase.estimation.steps.step import State
from twophase.estimation.variance.kernel import Components

Model = Literal["linear", "logistic"]
Covariates = Mapping[str, bool]  # for each, whether its numbers are codes
Regressors = Mapping[str, Floats | Groups]
INTERCEPT = "(intercept)"
REDUNDANT = 1e-7  # a column is redundant when those before it leave this share of its length
CONVERGED = 1e-9  # in log odds
MOST_STEPS = 60
FITTED_EXACTLY = 0.999  # a leverage that leaves a unit no residual to speak of
DECIDING = 0.1  # the share of a coefficient's variance that may go unseen with such units
ONE_DECIDES = "One unit decides this coefficient, which gives no standard error."


@dataclass(frozen=True)
class Regression:
    """Fitted on an orthonormal basis of the columns, where their units and means cost no digits."""

    rows: Flags
    outcome: Floats
    basis: Floats
    to_coefficients: Floats
    model: Model
    start: Floats

    def __call__(self, state: State, domains: Groups) -> Evaluated:
        weights = state.weights[self.rows]
        solution = self.solve(weights)
        means, slopes = self._fitted(solution)
        leverage = np.zeros(len(self.rows))
        effects, leverage[self.rows] = self._pulls(weights * slopes)
        influence = np.zeros((len(self.rows), len(solution)))
        influence[self.rows] = effects * (self.outcome - means)[:, None]
        noise = (ROUNDING * np.abs(weights * self.outcome) @ np.abs(effects)) ** 2
        derivative = Derivative({state.phase: UnitMatrix(influence)})
        return Evaluated(self.to_coefficients @ solution, derivative, noise, leverage)

    def estimates(self, weights: Floats, domains: Groups) -> Floats:
        return self.to_coefficients @ self.solve(weights[self.rows])

    def decided_by_one(self, weights: Floats, sampled: Flags) -> Flags:
        """The coefficients that rest on a sampled unit through which the fit must pass."""
        weights = weights[self.rows]
        effects, leverage = self._pulls(weights * self._fitted(self.start)[1])
        squares = (weights[:, None] * effects) ** 2
        unseen = squares[(leverage > FITTED_EXACTLY) & sampled[self.rows]]
        return np.asarray(unseen.sum(axis=0) > DECIDING * squares.sum(axis=0))

    def solve(self, weights: Floats) -> Floats:
        """By Newton's method; NaN if there is no finite solution."""
        solution = self.start
        for _ in range(MOST_STEPS):
            means, slopes = self._fitted(solution)
            information = self._information(weights * slopes)
            if not np.linalg.cond(information) < 1 / ROUNDING or slopes.max() < ROUNDING:
                break
            step = np.linalg.solve(information, (weights * (self.outcome - means)) @ self.basis)
            size = np.abs(self.basis @ step).max()
            if self.model == "linear" or size < CONVERGED:
                return np.asarray(solution + step)
            loss = self._loss(solution, weights)
            while size > 1 and self._loss(solution + step, weights) > loss:
                step, size = step / 2, size / 2
            solution = solution + step
        return np.full(len(solution), np.nan)

    def _fitted(self, solution: Floats) -> tuple[Floats, Floats]:
        linear = self.basis @ solution
        if self.model == "linear":
            return linear, np.ones(len(linear))
        means = scipy.special.expit(linear)
        return means, means * scipy.special.expit(-linear)

    def _pulls(self, weights: Floats) -> tuple[Floats, Floats]:
        """Of each unit: on the coefficients, for each unit of weight, and on its own fitted value."""
        solved = np.linalg.solve(self._information(weights), self.basis.T).T
        return solved @ self.to_coefficients.T, np.abs(weights * (solved * self.basis).sum(axis=1))

    def _information(self, weights: Floats) -> Floats:
        return np.asarray(self.basis.T @ (self.basis * weights[:, None]))

    def _loss(self, solution: Floats, weights: Floats) -> float:
        linear = self.basis @ solution
        return float(weights @ (np.logaddexp(0, linear) - self.outcome * linear))


def regression_table(
    chain: Chain, y: str, covariates: Covariates, model: Model, by: Names, intervals: Intervals
) -> pd.DataFrame:
    outcome = reported_values(chain, y)
    if model == "logistic":
        chain.columns.flags(y, chain.measured)
    with located(f"regression of {y}"):
        regressors = _regressors(chain, covariates)
    domains, statistic = chain.domains(by), f"{model}_coefficient"
    remarks = with_left_out([""] * len(domains), chain.left_out(by))
    tables, refusals = [], []
    for code in np.flatnonzero(domains.count()).tolist():
        rows, label = domains.codes == code, domains.labels[code]
        try:
            with located(f"regression of {y}" + (f' in domain "{label}"' if by else "")):
                names, regression = _regression(chain, outcome, regressors, model, rows)
        except InputError as refusal:
            refusals.append(refusal)
            names, precision = _terms(regressors), _unfitted(regressors, rows, refusal)
            limits = precision.estimates, precision.estimates
        else:
            precision, limits = _precision(chain, regression, rows, intervals)
        remark = " ".join(filter(None, [*_other_baselines(regressors, rows), remarks[code]]))
        terms, labels = [f"{y} ~ {name}" for name in names], [label] * len(names)
        each = [remark] * len(names)
        tables.append(laid_out(statistic, terms, by, labels, precision, intervals, limits, each))
    if refusals and len(refusals) == len(tables):
        raise refusals[0]
    return pd.concat(tables, ignore_index=True)


def _precision(
    chain: Chain, regression: Regression, rows: Flags, intervals: Intervals
) -> tuple[Precision, Limits]:
    estimator = Estimator(chain, regression, Groups.single(len(rows)).among(rows))
    precision = estimator.precision()
    unknown = regression.decided_by_one(chain.state.weights, ~certain_units(chain))
    unknown &= not precision.exact
    notes = {text: where for text, where in precision.notes.items() if text != ALL_ZERO}
    precision = replace(
        precision,
        variance=np.where(unknown, np.nan, precision.variance),
        by_source=np.where(unknown, np.nan, precision.by_source),
        df=np.where(unknown, np.nan, np.maximum(precision.df - (len(precision.df) - 1), 1)),
        notes=notes | {ONE_DECIDES: unknown},
    )
    se, shape = np.sqrt(precision.variance), estimator.shape(precision.components)
    if regression.model == "logistic":  # log odds already allow for how a binomial variance moves
        zero = np.zeros(len(se))
        shape = Shape(zero, zero, zero, shape.widening)
    return precision, intervals.around(precision.estimates, se, precision.df, shape)


def _unfitted(regressors: Regressors, rows: Flags, refusal: InputError) -> Precision:
    """A domain that cannot be fitted keeps its rows, with the reason and no figures."""
    width = len(_terms(regressors))
    none, n = np.full(width, np.nan), np.full(width, rows.sum())
    notes = {f"There is no fit: {refusal.cause}": n > 0, FEW: n < 0}
    nothing = Components(np.zeros((0, width)), np.zeros((0, width), bool), {})
    return Precision(
        none, none, np.tile(none, (len(SOURCES), 1)), none, n, n, notes, False, nothing
    )


def _other_baselines(regressors: Regressors, rows: Flags) -> list[str]:
    """A domain that lacks a first category measures the others from its own first."""
    firsts = {
        name: one.labels[one.codes[rows].min()]
        for name, one in regressors.items()
        if isinstance(one, Groups) and one.codes[rows].min() > 0
    }
    return [f"Here {name} is measured from {label}." for name, label in firsts.items()]


def _regression(
    chain: Chain, outcome: Floats, regressors: Regressors, model: Model, rows: Flags
) -> tuple[list[str], Regression]:
    names, matrix = _columns(regressors, rows)
    if len(matrix) <= len(names):
        raise InputError(
            f"{counted(len(matrix), 'measured unit')} cannot give "
            f"{counted(len(names), 'coefficient')} and their standard errors.",
            remedy="Use fewer variables or categories.",
        )
    means = np.append(0, matrix[:, 1:].mean(axis=0))
    basis, triangle = np.linalg.qr(matrix - means)
    lengths = np.linalg.norm(matrix - means, axis=0)
    rounding = ROUNDING * np.linalg.norm(matrix, axis=0)
    if (redundant := np.abs(triangle.diagonal()) <= REDUNDANT * lengths + rounding).any():
        raise InputError(
            f"among the measured units {listing([names[redundant.argmax()]])} is constant, or "
            "follows from the variables before it.",
            remedy="Leave it out.",
        )
    to_coefficients = np.linalg.inv(triangle)
    to_coefficients[0] -= means @ to_coefficients
    unsolved = Regression(rows, outcome[rows], basis, to_coefficients, model, np.zeros(len(names)))
    solution = unsolved.solve(chain.state.weights[rows])
    if np.isnan(solution).any():
        raise InputError(
            "the fit has no finite solution. In a logistic one, some variable or category then "
            "separates the ones from the zeros.",
            remedy="Join that category to another, or leave the variable out.",
        )
    return names, replace(unsolved, start=solution)


def _regressors(chain: Chain, covariates: Covariates) -> Regressors:
    """Each covariate's numbers or categories, which are the same in every domain."""
    columns, rows = chain.columns, chain.measured
    return {
        name: reported_values(chain, name)
        if not is_code and columns.holds_numbers(name, rows)
        else columns.groups(name, rows)
        for name, is_code in covariates.items()
    }


def _terms(regressors: Regressors) -> list[str]:
    """An intercept, each number, and each category but the first."""
    names = [INTERCEPT]
    for name, one in regressors.items():
        if isinstance(one, Groups):
            names += [f"{name} = {label}" for label in one.labels[1:]]
        else:
            names.append(name)
    return names


def _columns(regressors: Regressors, rows: Flags) -> tuple[list[str], Floats]:
    present: dict[str, Floats | Groups] = {}
    blocks = [np.ones((rows.sum(), 1))]
    for name, one in regressors.items():
        if not isinstance(one, Groups):
            present[name] = one
            blocks.append(one[rows, None])
            continue
        present[name] = groups = one.among(rows).occupied()
        if not 1 < len(groups) < rows.sum():
            raise InputError(
                f"{counted(int(rows.sum()), 'measured unit')} fall in "
                f"{counted(len(groups), 'category', 'categories')} of {name}.",
                remedy="Leave it out, or make it a column of numbers.",
            )
        blocks.append(groups.matrix()[rows].toarray()[:, 1:])
    return _terms(present), np.hstack(blocks)
