import itertools
from dataclasses import replace

import numpy as np
import pytest

from support.allocation import cvs_at, every_allocation
from support.joint_problems import double_sampling, one_phase, screening
from twophase.design.allocation.crossed import least_crossed_cost
from twophase.design.allocation.joint import least_joint_cost, stacked
from twophase.design.screening import screened_classes
from twophase.errors import InputError
from twophase.stages.planning.comparison import verdict

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SCREEN = {"prevalence": 0.05, "sensitivity": 0.9, "specificity": 0.95, "cost_one": 1}


def random_joint(seed, strata=2, sizes=(4, 9), cvs=(0.1, 0.5)):
    """One or two classes a stratum, and residuals that may be worse than the values themselves."""
    rng = np.random.default_rng(seed)
    targets, units = 1 + seed % 3, rng.integers(*sizes, strata)
    split = [[1.0] if rng.random() < 0.5 else [w, 1 - w] for w in rng.uniform(0.3, 0.7, strata)]
    parent = np.repeat(np.arange(strata), [len(each) for each in split])
    variances = rng.lognormal(0, 1, (targets, strata))
    return double_sampling(
        units,
        variances,
        variances[:, parent] * rng.uniform(0, 1.3, (targets, len(parent))) ** 2,
        estimates=np.sqrt(variances) @ units,
        cvs=rng.uniform(*cvs, targets),
        names=tuple("abc"[:targets]),
        cost_one=rng.choice([1, 2], strata),
        cost_two=rng.choice([1, 5, 20.5], len(parent)),
        parent=parent,
        fraction=np.concatenate(split),
        min_n=1,
    )


def regression(correlation, cost_two=25):
    return double_sampling(
        np.array([10**9]),
        np.array([[1.0]]),
        np.array([[1 - correlation**2]]),
        estimates=np.array([1e9]),
        cvs=np.array([0.01]),
        names=("y",),
        cost_one=1,
        cost_two=cost_two,
    )


def test_joint_sizes_are_the_optimum_by_enumeration_whatever_the_signs():
    refused = negative = 0
    for seed in range(120):
        problem = random_joint(seed)
        if seed % 4 == 0:
            capped = np.minimum(problem.two.upper, 3)
            problem = replace(problem, two=replace(problem.two, upper=capped))
        flat = stacked(problem)
        every = every_allocation(flat)
        every = every[(every[:, 2:] <= problem.fraction * every[:, problem.parent]).all(axis=1)]
        every = every[(cvs_at(flat, every) <= problem.cvs).all(axis=1)]
        negative += problem.one.terms.min() < 0
        if not len(every):
            refused += 1
            with pytest.raises(InputError, match=r"within reach|together"):
                least_joint_cost(problem)
            continue
        found = least_joint_cost(problem)
        assert found.lower_bound == found.cost == (every @ flat.cost).min()
        assert (every == np.append(found.phase_one, found.phase_two)).all(axis=1).any()
    assert refused > 3
    assert negative > 30


def test_many_strata_keep_the_links_and_come_near_the_bound():
    for seed in range(4):
        problem = random_joint(seed, strata=80, sizes=(200, 50_000), cvs=(0.003, 0.01))
        found = least_joint_cost(problem)
        sizes = np.append(found.phase_one, found.phase_two)
        assert (cvs_at(stacked(problem), sizes) <= problem.cvs).all()
        assert (found.phase_two <= problem.fraction * found.phase_one[problem.parent]).all()
        assert found.lower_bound <= found.cost <= found.lower_bound * 1.001


def test_double_sampling_for_regression_matches_the_closed_form():
    # Cost = (r sqrt(c1) + sqrt((1 - r²) c2))² / CV², and n/m = sqrt((1 - r²) c1 / (r² c2)).
    found = least_joint_cost(regression(0.8))
    assert found.cost == pytest.approx((0.8 + 0.6 * 5) ** 2 / 0.01**2, rel=1e-4)
    assert found.phase_two / found.phase_one == pytest.approx(0.6 / 0.8 / 5, rel=0.01)


def test_phase_two_takes_everyone_when_the_imputation_is_worse_than_none():
    problem = double_sampling(
        np.array([100]),
        np.array([[1.0]]),
        np.array([[1.5]]),
        estimates=np.array([100.0]),
        cvs=np.array([0.2]),
        names=("y",),
        cost_one=1,
        cost_two=9,
    )
    found = least_joint_cost(problem)
    assert (found.phase_one, found.phase_two) == (20, 20)  # 1/20 - 1/100 = 0.2²


@pytest.mark.parametrize(("correlation", "opening"), [(0.37, "One phase is"), (0.40, "Two phases")])
def test_one_phase_is_cheaper_below_the_break_even_correlation(correlation, opening):
    # Two phases pay when r² > 4 c1 c2 / (c1 + c2)², which is r > 10/26 = 0.385.
    problem = regression(correlation)
    direct = one_phase(problem)
    assert direct.cost == 25 * 10_000
    assert verdict(least_joint_cost(problem).cost, direct.cost).startswith(opening)


def test_screened_classes_by_hand():
    # Of 1,000: 45 true and 47.5 false positives; 5 false and 902.5 true negatives.
    fractions, rates = screened_classes(0.05, 0.9, 0.95)
    assert fractions[0] == pytest.approx([0.0925, 0.9075])
    assert rates[0] == pytest.approx([45 / 92.5, 5 / 907.5])
    with pytest.raises(InputError, match="sensitivity"):
        screened_classes(0.05, 90, 0.95)


def test_a_screening_plan_matches_the_closed_form_and_simulation():
    found = least_joint_cost(screening(np.array([10**9]), cv=0.05, cost_two=40, **SCREEN))
    fractions, rates = (each[0] for each in screened_classes(0.05, 0.9, 0.95))
    within = rates * (1 - rates)
    between = 0.05 * 0.95 - fractions @ within
    least = (np.sqrt(between) + fractions @ np.sqrt(40 * within)) ** 2 / (0.05 * 0.05) ** 2
    assert found.cost == pytest.approx(least, rel=1e-3)

    rng = np.random.default_rng(1)
    screened = rng.multinomial(found.phase_one[0], fractions, 40_000) / found.phase_one[0]
    estimates = (
        screened * rng.binomial(found.phase_two, rates, (40_000, 2)) / found.phase_two
    ).sum(1)
    assert estimates.std() / 0.05 == pytest.approx(found.cvs[0], rel=0.015)


def test_a_class_that_phase_one_cannot_find_is_refused():
    with pytest.raises(InputError, match=r"class 1: .* no unit"):
        least_joint_cost(screening(np.array([10]), cv=0.5, cost_two=40, **SCREEN))


def crossing(cv):
    """Two strata of 4,000 units, each cut into the same two classes of phase two."""
    rng = np.random.default_rng(3)
    high = np.arange(4000) < np.array([[1000], [2400]])
    y = rng.normal(10 + 12 * high, [[1], [4]])
    cells = [y[h][high[h] == side] for h in range(2) for side in (False, True)]
    problem = double_sampling(
        np.array([4000, 4000]),
        y.var(axis=1, ddof=1)[None],
        np.array([[cell.var(ddof=1) for cell in cells]]),
        estimates=np.array([y.sum()]),
        cvs=np.array([cv]),
        names=("y",),
        cost_one=np.array([1, 4]),
        cost_two=10,
        parent=np.array([0, 0, 1, 1]),
        fraction=np.array([len(cell) / 4000 for cell in cells]),
    )
    return y, high, problem, np.array([[cell.sum() for cell in cells]])


def test_the_planned_cv_of_crossing_strata_matches_simulation():
    y, high, problem, totals = crossing(0.02)
    found = least_crossed_cost(problem, np.array([0, 1, 0, 1]), totals)
    rng, estimates = np.random.default_rng(8), []
    for _ in range(4000):
        drawn = [(h, rng.choice(4000, m, replace=False)) for h, m in enumerate(found.phase_one)]
        weighted = np.concatenate([y[h, rows] * 4000 / len(rows) for h, rows in drawn])
        side = np.concatenate([high[h, rows] for h, rows in drawn])
        parts = [rng.permutation(weighted[side == j]) for j in range(2)]
        pairs = zip(parts, found.phase_two, strict=True)
        estimates.append(sum(len(part) * part[:n].mean() for part, n in pairs))
    assert found.cvs[0] <= 0.02
    assert np.std(estimates) / y.sum() == pytest.approx(found.cvs[0], rel=0.035)


def test_crossing_strata_come_within_a_unit_or_two_of_a_grid_search():
    y, high, problem, totals = crossing(0.03)
    found = least_crossed_cost(problem, np.array([0, 1, 0, 1]), totals)
    # Each stratum's variance of the weighted values, taken from the population itself.
    sums = [(side.mean(1), (y**2 * side).sum(1), y[side].sum()) for side in (~high, high)]
    variances, allowed = y.var(1, ddof=1), (0.03 * y.sum()) ** 2
    best, second = np.inf, np.arange(2, 200)
    for first in map(np.array, itertools.product(range(40, 200, 2), repeat=2)):
        room = allowed - 4000**2 * variances @ (1 / first - 1 / 4000)
        held = [part @ first for part, _, _ in sums]
        terms = [
            (part @ first) * (squares @ (4000 / first)) - total**2 for part, squares, total in sums
        ]
        room = room - terms[0] * (1 / second - 1 / held[0]) + terms[1] / held[1]
        other = np.ceil(terms[1] / np.maximum(room, 1e-9))
        usable = (second <= held[0]) & (other <= held[1])
        best = min(best, first @ [1, 4] + 10 * (second + other)[usable].min(initial=np.inf))
    assert found.lower_bound <= best
    assert found.cost == pytest.approx(best, abs=20)


def test_strata_that_do_not_cross_cost_what_the_nested_solver_finds():
    problem = random_joint(2, strata=6, sizes=(200, 50_000), cvs=(0.01, 0.03))
    classes = len(problem.parent)
    found = least_crossed_cost(problem, np.arange(classes), np.ones((3, classes)), min_n=1)
    nested = least_joint_cost(problem)
    assert found.lower_bound <= nested.cost
    assert (found.lower_bound, found.cost) == pytest.approx((nested.cost,) * 2, rel=2e-3)
