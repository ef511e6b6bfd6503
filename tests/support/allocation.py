"""Small allocation problems, and their answers by enumeration."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse

from twophase.design.allocation.sizes import Problem


def stratified(population, sd, totals, cvs, *, cost=1.0, lower=2):
    """Totals under stratified simple random sampling; `sd` is targets by strata."""
    population, sd = np.asarray(population), np.atleast_2d(np.asarray(sd, float))
    return Problem(
        lower=np.minimum(lower, population),
        upper=population,
        cost=np.broadcast_to(np.asarray(cost, float), population.shape),
        terms=sparse.csr_array((population * sd) ** 2),
        base=-(population * sd**2).sum(axis=1),
        estimates=np.broadcast_to(np.asarray(totals, float), len(sd)),
        cvs=np.broadcast_to(np.asarray(cvs, float), len(sd)),
        names=tuple(f"y{target}" for target in range(len(sd))),
    )


def random_problem(seed, *, groups=4, targets=3, largest=12, equal_costs=False):
    rng = np.random.default_rng(seed)
    population = rng.integers(1, largest + 1, groups)
    sd = rng.lognormal(0, 1, (targets, groups)) * (rng.random((targets, groups)) < 0.75)
    sd *= 10.0 ** rng.integers(-4, 15, (targets, 1))
    totals = np.maximum((population * sd).sum(axis=1), 1e-9)
    cvs = rng.uniform(0.3, 1.5, targets) / np.sqrt(population.sum())
    cost = 1.0 if equal_costs else rng.choice([1, 2, 3.5, 7], groups)
    return stratified(population, sd, totals, cvs, cost=cost, lower=rng.integers(1, 3))


def cvs_at(problem, sizes):
    variances = problem.base + (1 / sizes) @ problem.terms.toarray().T
    return np.sqrt(np.maximum(variances, 0)) / np.abs(problem.estimates)


def every_allocation(problem):
    ranges = (range(low, high + 1) for low, high in zip(problem.lower, problem.upper, strict=True))
    return np.array(list(itertools.product(*ranges)))


NATIONAL_TARGETS = [
    {"total": "x", "cv": 0.002},
    {"total": "x", "by": "region", "cv": 0.01},
    {"total": "x", "by": "industry", "cv": 0.02},
    {"total": "x", "by": ["region", "industry"], "cv": 0.10},
]


def national_strata(regions, industries, seed=1):
    """Skewed business strata, in four size classes."""
    rng = np.random.default_rng(seed)
    levels = [range(1, regions + 1), range(1, industries + 1), range(4)]
    table = pd.MultiIndex.from_product(levels, names=["region", "industry", "size"]).to_frame(False)
    cell = np.repeat(rng.lognormal(6, 1, regions * industries), 4)
    table["population"] = np.ceil(cell / 5.0 ** table["size"]).astype(int)
    table["mean"] = 5.0 ** table["size"] * rng.lognormal(0, 0.3, len(table))
    table["sd"] = table["mean"] * rng.uniform(0.3, 0.9, len(table))
    return table


def textbook_cvs(strata, targets):
    """The CV of each total over the CV wanted, from N² (1 - n/N) S² / n."""
    units, n = strata["population"], strata["n"]
    parts = strata.assign(
        total=units * strata["mean"], variance=units**2 * (1 - n / units) * strata["sd"] ** 2 / n
    )
    ratios = []
    for target in targets:
        sums = parts.groupby(target.get("by", lambda _: 0))[["total", "variance"]].sum()
        ratios.extend(np.sqrt(sums["variance"]) / sums["total"] / target["cv"])
    return np.array(ratios)
