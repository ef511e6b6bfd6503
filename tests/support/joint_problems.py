"""Textbook two-phase designs, as problems for the joint solver."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from twophase.arrays import Floats, Integers, Sparse
from twophase.design.allocation.bounds import PerStratum, bounds
from twophase.design.allocation.joint import JointProblem, Phase
from twophase.design.allocation.sizes import Allocation, Problem, least_cost
from twophase.design.screening import screened_classes


def double_sampling(
    population: Integers,
    variances: Floats | Sparse,
    residual_variances: Floats | Sparse,
    *,
    estimates: Floats,
    cvs: Floats,
    names: tuple[str, ...],
    cost_one: PerStratum,
    cost_two: PerStratum,
    parent: Integers | None = None,
    fraction: Floats | None = None,
    min_n: int = 2,
) -> JointProblem:
    """Stratified simple random sampling at both phases.

    variances: targets by strata, of each target's linearised variable (divisor N - 1).
    residual_variances: targets by classes, of what phase one leaves unexplained of that variable.
    parent, fraction: each class's stratum and its part of it; by default the strata themselves.
    """
    lower, upper = bounds(population, min_n=min_n)
    if parent is None or fraction is None:
        parent, fraction = np.arange(len(upper)), np.ones(len(upper))
    units = upper.astype(np.float64)
    whole, residual = (sparse.csr_array(each) for each in (variances, residual_variances))
    terms = sparse.csr_array(residual * (units[parent] * fraction) ** 2)
    problem = JointProblem(
        Phase(lower, upper, np.ones(len(units)) * cost_one, sparse.csr_array(whole * units**2)),
        Phase(lower[parent], upper[parent], np.ones(len(parent)) * cost_two, terms),
        parent,
        fraction,
        -(whole @ units),
        estimates,
        cvs,
        names,
    )
    explained = sparse.csr_array(problem.one.terms - problem.by_stratum(terms / fraction))
    return replace(problem, one=replace(problem.one, terms=explained))


def screening(
    population: Integers,
    *,
    prevalence: PerStratum,
    sensitivity: PerStratum,
    specificity: PerStratum,
    cv: float,
    cost_one: PerStratum,
    cost_two: PerStratum,
    min_n: int = 2,
) -> JointProblem:
    """A survey of a trait's prevalence, where phase one screens and phase two diagnoses.

    The classes are, stratum by stratum, those screened in and those screened out, less any that
    the assumptions leave empty.
    """
    units = np.asarray(population, np.float64)
    fractions, rates = screened_classes(np.ones(len(units)) * prevalence, sensitivity, specificity)
    cases = units[:, None] * fractions * rates
    parent, side = np.nonzero(fractions)
    rate, within, total = cases.sum(axis=1) / units, rates[parent, side], units.sum()
    # One correction for the divisor serves a stratum and its classes, so the parts add up.
    scale = units / np.maximum(units - 1, 1) / total**2
    return double_sampling(
        population,
        (rate * (1 - rate) * scale)[None],
        (within * (1 - within) * scale[parent])[None],
        estimates=np.array([cases.sum() / total]),
        cvs=np.array([cv]),
        names=("prevalence",),
        cost_one=cost_one,
        cost_two=(np.ones(len(units)) * cost_two)[parent],
        parent=parent,
        fraction=fractions[parent, side],
        min_n=min_n,
    )


def one_phase(problem: JointProblem, cost: PerStratum | None = None) -> Allocation:
    """The cheapest sample of phase one's strata that meets the targets by measuring directly.

    A unit costs `cost`: by default what it costs at phase two, with nothing paid for phase one.
    """
    one, strata = problem.one, len(problem.one.cost)
    if cost is None:
        parts = np.bincount(problem.parent, problem.fraction, strata)
        paid = np.bincount(problem.parent, problem.fraction * problem.two.cost, strata)
        cost = np.divide(paid, parts, out=np.array(one.cost, np.float64), where=parts > 0)
    direct = Problem(
        one.lower,
        one.upper,
        np.ones(strata) * cost,
        problem.direct_terms(),
        problem.base,
        problem.estimates,
        problem.cvs,
        problem.names,
    )
    return least_cost(direct)
