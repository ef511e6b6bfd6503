from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from support.stratification import awkward_frame, every_design
from twophase.design.stratification.checks import METHODS
from twophase.design.stratification.stratify import stratify
from twophase.errors import InputError, Notice

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIES = [0] * 7 + [5] * 4 + [9, 9, 20, 20, 60]
SKEWED = np.round(np.random.default_rng(0).lognormal(4, 1, 400))


def test_equal_values_share_a_stratum():
    # By hand: only 5, 5, 5, 5, 9, 9 varies, so the variance is 36 (64/15) (1/2 - 1/6) = 51.2.
    design = stratify(TIES, 3, n=7)
    rows = design.strata[["lower", "upper", "population", "n"]].to_numpy().tolist()
    assert rows == [[0, 0, 7, 2], [5, 9, 6, 2], [20, 60, 3, 3]]
    assert design.cv == pytest.approx(51.2**0.5 / 138)


@pytest.mark.parametrize("ddof", [0, 1])
def test_cv_is_that_of_every_possible_sample_only_with_ddof_1(ddof):
    x, y = np.arange(9.0), np.array([3.0, -1, 4, 1, 5, 9, 2, 6, 50])
    design = stratify(x, boundaries=[4], sizes=[2, 3], ddof=ddof)
    totals = [
        5 * np.mean(low) + 4 * np.mean(high)
        for low in combinations(y[:5], 2)
        for high in combinations(y[5:], 3)
    ]
    assert (design.evaluate(y) == pytest.approx(np.std(totals) / y.sum())) == (ddof == 1)


@pytest.mark.parametrize(
    ("options", "draw"),
    [
        (
            {"model": "log-linear", "beta": 0.9, "sigma2": 0.2},
            lambda x, z, other, u: x**0.9 * np.exp(0.2**0.5 * z - 0.1),
        ),
        (
            {"model": "linear", "beta": 2, "sigma2": 3, "gamma": 1.5},
            lambda x, z, other, u: 2 * x + (3 * x**1.5) ** 0.5 * z,
        ),
        (
            {"model": "random-replacement", "epsilon": 0.2},
            lambda x, z, other, u: np.where(u < 0.2, other, x),
        ),
        (
            {"model": "log-linear", "sigma2": 0.1, "survival": [0.6, 0.8, 0.95]},
            lambda x, z, other, u: (
                x
                * np.exp(0.1**0.5 * z - 0.05)
                * (u < np.array([0.6, 0.8, 0.95])[np.searchsorted([50, 150], x)])
            ),
        ),
    ],
)
def test_anticipated_moments_match_populations_simulated_from_the_model(options, draw):
    random, shape = np.random.default_rng(1), (3000, len(SKEWED))
    y = draw(SKEWED, random.normal(size=shape), random.choice(SKEWED, shape), random.random(shape))
    design = stratify(SKEWED, boundaries=[50, 150], n=60, **options)
    strata = [y[:, (design.stratum == name).to_numpy()] for name in "123"]
    assert design.strata["mean"].tolist() == pytest.approx([s.mean() for s in strata], rel=0.01)
    simulated = [s.var(axis=1, ddof=1).mean() ** 0.5 for s in strata]
    assert design.strata["sd"].tolist() == pytest.approx(simulated, rel=0.02)
    assert design.evaluate(**options) == pytest.approx(design.cv)


@pytest.mark.parametrize("method", ["optimal", "sethi", "kozak"])
def test_normal_population_gets_sethis_1963_boundaries(method):
    x = 10 + norm.ppf((np.arange(30_000) + 0.5) / 30_000)
    design = stratify(x, 5, n=500, method=method)
    assert (design.boundaries - 10).tolist() == pytest.approx([-1.11, -0.34, 0.34, 1.11], abs=0.02)


@pytest.mark.parametrize("method", ["optimal", "sethi"])
def test_weak_linear_model_gets_anderson_kish_and_cornells_1976_boundaries(method):
    x = 10 + norm.ppf((np.arange(30_000) + 0.5) / 30_000)
    design = stratify(x, 3, n=5000, method=method, model="linear", beta=0.25, sigma2=1 - 0.25**2)
    assert (design.boundaries - 10).tolist() == pytest.approx([-0.61, 0.61], abs=0.01)


def test_proportional_allocation_follows_the_strata_sizes():
    design = stratify(np.arange(100), boundaries=[49, 79], n=20, allocation="proportional")
    assert design.strata["n"].tolist() == [10, 6, 4]


@pytest.mark.filterwarnings("ignore::twophase.errors.Notice")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("allocation", ["optimal", "neyman", "proportional", (0.35, 0.35, 0)])
def test_every_method_keeps_its_promises_on_an_awkward_frame(method, allocation):
    random = np.random.default_rng(len(method) + len(allocation))
    x = awkward_frame(random, 30)
    best = every_design(x, 2)
    options = {"method": method, "allocation": allocation}
    for_cv, for_n = stratify(x, 2, cv=0.05, **options), stratify(x, 2, n=12, **options)
    assert for_cv.cv <= 0.05
    assert for_cv.lower_bound == min(n for n, error in best.items() if error <= 0.05**2)
    assert (for_n.n, for_n.cv_lower_bound) == pytest.approx((12, best[12] ** 0.5))
    for design in (for_cv, for_n):
        strata = design.strata.set_index("stratum")
        assert strata["n"].between(strata["population"].clip(upper=2), strata["population"]).all()
        assert design.stratum.value_counts().to_dict() == strata["population"].to_dict()
        assert design.evaluate(x) == pytest.approx(design.cv)
    assert stratify(random.permutation(x), 2, n=12, **options).strata.equals(for_n.strata)


def test_certain_units_count_in_n_and_in_the_total():
    certain = np.arange(len(SKEWED)) < 7
    rest = SKEWED[~certain]
    design = stratify(SKEWED, 3, cv=0.02, certain=certain)
    alone = stratify(rest, 3, cv=0.02 * SKEWED.sum() / rest.sum())
    assert design.n == design.lower_bound == alone.n + 7
    assert (design.stratum == "certain").tolist() == certain.tolist()
    assert stratify(SKEWED, 3, n=design.n, certain=certain).cv == pytest.approx(design.cv)


def test_nonresponse_among_certain_units_is_in_the_cv():
    design = stratify(SKEWED, 3, cv=0.04, certain=SKEWED > 400, expected_response=0.8)
    rows = design.strata
    variance = rows.eval("population**2 * sd**2 * (1 / (0.8 * n) - 1 / population)").sum()
    assert design.cv == pytest.approx(variance**0.5 / SKEWED.sum())
    assert design.cv == pytest.approx(design.evaluate())
    assert design.cv <= 0.04


def test_units_with_no_size_form_a_stratum_sampled_at_the_average_rate():
    x = pd.Series([*SKEWED, *[None] * 100], index=np.arange(500)[::-1], dtype="Float64")
    known = stratify(SKEWED, 3, n=40)
    with pytest.warns(Notice, match="missing for 100 units"):
        for_n, for_cv = stratify(x, 3, n=50), stratify(x, 3, cv=known.cv)
    for design in (for_n, for_cv):
        assert design.strata.iloc[-1][["stratum", "population", "n"]].tolist() == [
            "missing",
            100,
            10,
        ]
        assert (design.n, design.cv) == pytest.approx((50, known.cv))
        assert (design.stratum == "missing").equals(x.isna())
    assert for_cv.lower_bound == 50
    y = np.append(np.ones(400), np.arange(100))
    by_hand = (100**2 * np.arange(100).var(ddof=1) * (1 / 10 - 1 / 100)) ** 0.5 / y.sum()
    assert for_n.evaluate(y) == pytest.approx(by_hand)


def test_take_none_stratum_is_left_out_when_it_would_not_help():
    design = stratify(SKEWED + 1e5, 2, n=50, take_none=True)
    assert design.strata["stratum"].tolist() == ["1", "2"]
    assert design.stratum.value_counts().sort_index().tolist() == list(design.strata["population"])
    assert design.evaluate() == pytest.approx(design.cv)


def test_inflating_cannot_help_a_take_all_stratum_and_says_so():
    with pytest.warns(Notice, match="CV is missed"):
        design = stratify(SKEWED, 3, cv=0.01, expected_response=0.5, inflate=True)
    assert design.cv > 0.01
    assert design.lower_bound is None


def test_zero_total_has_a_design_for_n_but_no_cv():
    x = [-0.3, -0.2, -0.1, 0.1, 0.1, 0.1, 0.3]
    assert stratify(x, 2, n=4).cv is None
    with pytest.raises(InputError, match="total is zero"):
        stratify(x, 2, cv=0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"count": 6}, "5 distinct values"),
        ({"count": None}, "how many strata"),
        ({"count": 2.5}, "whole number"),
        ({"values": []}, "0 distinct values"),
        ({"values": ["a", "b"]}, "other than numbers"),
        ({"values": [1, 2, 3, np.inf]}, "infinite"),
        ({"values": np.ones((4, 2))}, "one column"),
        ({"n": 17}, "exceeds the 16 units"),
        ({"n": 4}, "at least 5 units"),
        ({"cv": 0.1}, "exactly one goal"),
        ({"n": None, "cv": 5}, "give 0.05"),
        ({"n": None, "cv": 0.001, "expected_response": 0.5, "count": 2}, "out of reach"),
        ({"method": "geo-metric"}, 'Did you mean "geometric"'),
        ({"method": "geometric", "count": 5, "n": 12, "values": [1, 2, 3, 4, 999] * 3}, "only 3"),
        ({"method": "sethi", "take_none": True}, "cannot place"),
        ({"allocation": "power"}, "go together"),
        ({"take_all": 3}, "less than the number"),
        ({"expected_response": [0.5, 0.5]}, "2 rates for 3 strata"),
        ({"expected_response": 80}, "at most 1"),
        ({"beta": 2}, "log-linear or linear"),
        ({"model": "log-linear", "values": range(-3, 9)}, "3 of the sizes"),
        ({"boundaries": [6, 7]}, "stratum 2 empty"),
        ({"boundaries": [9, 0]}, "ascending"),
        ({"boundaries": [5]}, "2 sampled strata"),
        ({"boundaries": [0, 9], "n": None, "sizes": [2, 2, 4]}, "from 2 to 3"),
        ({"certain": [1, 2]}, "2 entries where 16"),
        ({"certain": pd.Series([0] * 16, index=range(15, -1, -1))}, "index differs"),
    ],
)
def test_bad_request_is_refused_in_plain_words(changes, words):
    with pytest.raises(InputError, match=words):
        stratify(**{"values": TIES, "count": 3, "n": 7} | changes)
