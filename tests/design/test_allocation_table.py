import numpy as np
import pandas as pd
import pytest

from support.allocation import NATIONAL_TARGETS, national_strata, textbook_cvs
from twophase.design.allocation.bounds import bounds
from twophase.design.allocation.table import allocate
from twophase.errors import InputError, Notice

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TOTAL = {"total": "x", "cv": 0.02}


@pytest.fixture
def strata():
    return pd.DataFrame(
        {
            "region": ["01", "01", "NA", "NA"],
            "kind": [1, 2, 1, 2],
            "population": [1000, 200, 600, 50],
            "x_mean": [10.0, 50, 12, 80],
            "x_sd": [4.0, 20, 5, 60],
        }
    )


def test_the_national_problem_meets_every_target_with_at_most_57300_units(shared):
    result = allocate(pd.read_csv(shared / "data/allocation_strata.csv"), NATIONAL_TARGETS)
    ratios = textbook_cvs(result.strata, NATIONAL_TARGETS)
    assert len(ratios) == 1414
    assert ratios.max() <= 1
    assert 57_180.1 < result.lower_bound <= result.n <= 57_300  # 57,180.1 with fractional sizes


def test_overlapping_domains_are_met_by_the_textbook_formula_near_the_bound():
    table = national_strata(8, 40)
    result = allocate(table, NATIONAL_TARGETS)
    ratios = textbook_cvs(result.strata, NATIONAL_TARGETS)
    assert ratios.max() <= 1
    assert (result.targets.cv / result.targets.target_cv).to_numpy() == pytest.approx(ratios)
    assert result.lower_bound <= result.n <= result.lower_bound * 1.002
    assert result.strata.equals(allocate(table, NATIONAL_TARGETS).strata)
    fixed = allocate(table, NATIONAL_TARGETS, n=result.n)
    assert fixed.n == result.n
    assert textbook_cvs(fixed.strata, NATIONAL_TARGETS).max() < 1.002


def test_planned_cvs_of_a_mean_and_a_ratio_under_nonresponse_match_simulation():
    rng = np.random.default_rng(4)
    x = rng.gamma(9, [[1], [3], [8]], (3, 600))
    y = x * [[1], [2], [3]] + rng.normal(0, 1, x.shape) * np.sqrt(x) * 3
    table = pd.DataFrame({"population": 600, "rate": [0.5, 0.8, 1], "region": list("aab")})
    for name, values in (("x", x), ("y", y)):
        table[f"{name}_mean"], table[f"{name}_sd"] = values.mean(1), values.std(1, ddof=1)
    table["x_y_correlation"] = [np.corrcoef(*pair)[0, 1] for pair in zip(x, y, strict=True)]
    targets = [{"ratio": ["y", "x"], "cv": 0.012}, {"mean": "y", "by": "region", "cv": {"a": 0.03}}]
    result = allocate(table, targets, expected_response="rate")

    means = np.zeros((2, 3, 4000))
    for h, (n, rate) in enumerate(zip(result.strata.n, table.rate, strict=True)):
        drawn = rng.random((4000, 600)).argsort(axis=1)[:, :n]
        answered = rng.random(drawn.shape) < rate
        means[:, h] = [(values[h][drawn] * answered).sum(1) / answered.sum(1) for values in (y, x)]
    estimates = np.array([means[0].sum(0) / means[1].sum(0), means[0, :2].mean(0)])
    assert result.targets.estimate.tolist() == pytest.approx([y.sum() / x.sum(), y[:2].mean()])
    assert result.targets.cv.tolist() == pytest.approx(
        estimates.std(1) / estimates.mean(1), rel=0.04
    )


def test_sizes_go_as_sd_over_root_cost():
    table = pd.DataFrame({"population": 10**6, "mean": 1, "sd": [1, 1, 3], "price": [1, 4, 9]})
    result = allocate(table, {"mean": "x"}, budget=1200, cost="price")
    assert result.strata.n.tolist() == [100, 50, 100]
    assert result.targets.target_cv.isna().all()


def test_cvs_by_domain_reach_crossed_domains_by_tuple_or_label(strata):
    cvs = {("01", 2): 0.05, "NA / 1": 0.1}
    result = allocate(strata, {"total": "x", "by": ["region", "kind"], "cv": cvs})
    # By hand: n = 1 / (cv² mean² / sd² + 1 / N) is 48.5 and 16.9.
    assert result.strata.n.tolist() == [2, 49, 17, 2]
    assert result.targets.domain.tolist() == ["01 / 2", "NA / 1"]


def test_overrides_and_bounds_hold_and_the_rest_make_up_for_them(strata):
    table = strata.assign(keep=[None, 60, None, None], most=[None, None, None, 40])
    before = table.copy()
    result = allocate(table, TOTAL, overrides="keep", max_n="most", max_weight=9)
    assert result.strata.n[1] == 60
    assert result.strata.n[3] <= 40
    assert result.strata.weight.max() <= 9
    assert result.targets.cv[0] <= 0.02
    assert table.equals(before)


def test_empty_and_single_unit_strata_need_no_moments(strata):
    more = pd.DataFrame({"region": [None, "NA"], "population": [0, 1], "x_mean": [None, 5.0]})
    result = allocate(pd.concat([strata, more]), {**TOTAL, "by": "region"})
    assert result.strata.n.tolist()[4:] == [0, 1]
    assert result.targets.estimate.tolist() == [20_000, 11_205]


def test_bounds_by_hand():
    lower, upper = bounds(
        np.array([0, 1, 100, 1000, 1000, 1000]),
        response=np.array([1, 1, 0.7, 0.8, 1, 1]),
        max_weight=np.array([50, 50, np.nan, 50, 50, 50]),
        max_n=np.array([9, 9, 500, 400, np.nan, np.nan]),
        overrides=np.array([np.nan] * 5 + [33]),
    )
    assert lower.tolist() == [0, 1, 3, 25, 20, 33]
    assert upper.tolist() == [0, 1, 100, 400, 1000, 33]


def test_bounds_that_cannot_be_kept_give_notices():
    with pytest.warns(Notice, match='"coast".* override goes against'):
        assert bounds(np.array([9]), overrides=np.array([1.0]), names=["coast"]) == (1, 1)
    with pytest.warns(Notice, match="even in a census"):
        assert bounds(np.array([9]), max_weight=1.5, response=0.5) == (9, 9)


@pytest.mark.parametrize(
    ("columns", "targets", "options", "message"),
    [
        ({}, [], {}, "at least one"),
        ({}, ["x"], {}, "target 1: it is not a mapping"),
        ({}, {"totl": "x"}, {}, 'Did you mean "total"'),
        ({}, {**TOTAL, "mean": "x"}, {}, "exactly one"),
        ({}, {"ratio": "x", "cv": 0.1}, {}, "two variables"),
        ({}, {"total": "x"}, {}, "no cv"),
        ({}, [TOTAL, {"mean": "x"}], {"n": 50}, "target 2: it has no cv"),
        ({}, {"total": "x", "cv": 5}, {}, "Write 5% as 0.05"),
        ({}, {"total": "x", "cv": {"01": 0.1}}, {}, "need `by`"),
        ({}, {"total": "x", "by": "region", "cv": {1: 0.1}}, {}, 'domain "1"'),
        ({}, {"total": "y", "cv": 0.1}, {}, 'no column "y_mean"'),
        ({"mean": 1, "sd": 1}, {"total": "y", "cv": 0.1}, {}, 'no column "y_mean"'),
        ({"y_mean": 1, "y_sd": 1}, {"ratio": ["y", "x"], "cv": 0.1}, {}, "y_x_correlation"),
        ({"y_mean": 0, "y_sd": 0, "x_y_correlation": 0}, {"ratio": ["x", "y"]}, {"n": 9}, "zero"),
        ({"x_sd": [1, None, 1, 1]}, TOTAL, {}, "x_sd: 1 row with no value"),
        ({"x_sd": -1}, TOTAL, {}, "negative"),
        ({"x_mean": [1, 1, 0, 0]}, {**TOTAL, "by": "region"}, {}, 'region "NA": .* is zero'),
        ({"region": ["a", None, "a", "a"]}, {**TOTAL, "by": "region"}, {}, "no code"),
        ({"population": 2.5}, TOTAL, {}, "whole number"),
        ({"population": 0}, TOTAL, {}, "no stratum has any units"),
        ({"c": [1, 0, 1, 1]}, TOTAL, {"cost": "c"}, "column c: 1 row"),
        ({"keep": 51}, TOTAL, {"overrides": "keep"}, '"row 3".* larger than the population'),
        ({"keep": 0}, TOTAL, {"overrides": "keep"}, "1 or more"),
        ({}, TOTAL, {"expected_response": 70}, "Write 70% as 0.7"),
        ({}, TOTAL, {"max_n": 10, "max_weight": 50}, "max_n is less"),
        ({}, TOTAL, {"max_n": 10}, "total of x asks for a CV of 0.02, and the best"),
    ],
)
def test_bad_input_is_refused_with_its_place(strata, columns, targets, options, message):
    with pytest.raises(InputError, match=message):
        allocate(strata.assign(**columns), targets, **options)
