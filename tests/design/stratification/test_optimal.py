"""The optimum and its bound, against enumeration of every boundary and every allocation."""

import numpy as np
import pytest

from support.stratification import awkward_frame, every_design
from twophase.design.stratification import optimal, paths
from twophase.design.stratification.stratify import stratify
from twophase.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def random_case(seed):
    random = np.random.default_rng(seed)
    x, count = awkward_frame(random), int(random.integers(1, 5))
    options = {"min_n": int(random.integers(1, 4)), "ddof": int(random.integers(0, 2))}
    truth, model = {}, {}
    if random.random() < 0.25:
        options["take_all"] = int(random.integers(0, count))
    if random.random() < 0.25:
        options |= {"take_none": True, "bias_penalty": random.choice([0.3, 1])}
    if random.random() < 0.25:
        options["expected_response"] = random.choice([0.7, 0.95, 1], count)
    if random.random() < 0.2:
        options["survival"] = 0.9
    if random.random() < 0.25:
        model = {"model": "linear", "beta": 2, "sigma2": 0.5, "gamma": 1}
        truth = {"mean": 2 * x, "noise": 0.5 * np.abs(x)}
    return x, count, options | model, every_design(x, count, **options, **truth)


def check_cv(x, count, options, best, cv, proved=True):
    enough = [n for n, error in best.items() if error <= cv**2 * (1 + 1e-12)]
    if not enough:
        with pytest.raises(InputError, match=f"{min(best.values()) ** 0.5:.4g}"):
            stratify(x, count, cv=cv, **options)
        return
    design = stratify(x, count, cv=cv, **options)
    assert design.lower_bound <= min(enough) <= design.n
    if proved:
        assert design.lower_bound == design.n
        assert design.cv**2 == pytest.approx(best[design.n], rel=1e-9, abs=1e-15)


def check_n(x, count, options, best, n, proved=True):
    if n < min(best):
        with pytest.raises(InputError, match=f"at least {min(best)} units"):
            stratify(x, count, n=n, **options)
        return
    least = min(error for size, error in best.items() if size <= n) ** 0.5
    design = stratify(x, count, n=n, **options)
    assert design.n == n or "take_none" in options
    assert design.cv_lower_bound <= least + 1e-9
    if proved:
        assert (design.cv, design.cv_lower_bound) == pytest.approx((least, least), abs=1e-9)


@pytest.mark.filterwarnings("ignore::twophase.errors.Notice")
@pytest.mark.parametrize("seed", range(60))
def test_optimum_and_bound_equal_enumeration(seed):
    case = random_case(seed)
    for cv in (0.005, 0.04, 0.15, 0.6):
        check_cv(*case, cv)
    for n in (3, 6, 9, 14, 16):
        check_n(*case, n)


@pytest.mark.filterwarnings("ignore::twophase.errors.Notice")
@pytest.mark.parametrize("seed", range(60, 80))
def test_proof_over_all_cuts_corrects_a_coarse_grid(seed, monkeypatch):
    monkeypatch.setattr(optimal, "_refine", lambda problem, cells, grid, best: best)
    monkeypatch.setattr(optimal.Cells, "grid", lambda cells, points: np.array([0, len(cells)]))
    monkeypatch.setattr(paths, "BLOCK", 6)
    monkeypatch.setattr(paths, "KEPT", 4)
    case = random_case(seed)
    check_cv(*case, 0.08)
    check_n(*case, 8)


@pytest.mark.filterwarnings("ignore::twophase.errors.Notice")
def test_bound_from_prices_alone_is_valid(monkeypatch):
    monkeypatch.setattr(optimal, "PROOF_EFFORT", 0)
    for seed in range(80, 110):
        case = random_case(seed)
        check_cv(*case, 0.08, proved=False)
        check_n(*case, 8, proved=False)


@pytest.mark.parametrize("seed", range(5))
def test_cv_of_a_design_asked_for_again_needs_that_same_n(seed):
    x = np.round(np.random.default_rng(seed).lognormal(3, 1.2, 300))
    design = stratify(x, 4, n=40)
    assert stratify(x, 4, cv=design.cv).n == 40
    assert stratify(x, 4, cv=design.cv * (1 - 1e-8)).n == 41


def test_narrow_strata_far_from_zero_lose_no_digits():
    # A shift changes no variance, and a unit alone in its stratum adds none.
    x = np.round(np.random.default_rng(0).lognormal(3, 1, 400))
    plain = stratify(x, 4, n=40)
    for moved in (x + 1e14, np.append(x + 1e12, -1e15)):
        extra = len(moved) - len(x)
        design = stratify(moved, 4 + extra, n=40 + extra)
        assert design.strata["population"].tolist()[extra:] == plain.strata["population"].tolist()
        assert design.cv * abs(moved.sum()) == pytest.approx(plain.cv * x.sum(), rel=1e-6)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_unit_of_measure_changes_nothing(factor):
    x = np.random.default_rng(0).lognormal(3, 1, 200)
    plain, rescaled = stratify(x, 3, cv=0.02), stratify(x * factor, 3, cv=0.02)
    assert (rescaled.n, rescaled.cv) == pytest.approx((plain.n, plain.cv))


@pytest.mark.parametrize("goal", [{"cv": 0.01}, {"cv": 0.08}, {"n": 150}])
def test_grid_and_refinement_reach_the_proved_optimum_but_claim_no_bound(goal, monkeypatch):
    x = np.random.default_rng(1).lognormal(10, 1.5, 2000)
    proved = stratify(x, 5, **goal)
    monkeypatch.setattr(optimal, "EXACT_UP_TO", 500)
    searched = stratify(x, 5, **goal)
    assert (searched.n, searched.cv) == pytest.approx((proved.n, proved.cv), rel=1e-4)
    assert (searched.lower_bound, searched.cv_lower_bound) == (None, None)


@pytest.mark.parametrize("seed", range(4))
def test_survival_by_stratum_claims_no_bound_and_reports_a_true_cv(seed):
    x, survival = np.abs(awkward_frame(np.random.default_rng(seed), 20)), [0.7, 0.9, 1]
    best = every_design(x, 3, survival=survival)
    design = stratify(x, 3, cv=0.1, survival=survival)
    assert design.lower_bound is None
    assert design.n == min(n for n, error in best.items() if error <= 0.01)
    assert best[design.n] ** 0.5 - 1e-12 <= design.cv <= 0.1
