import numpy as np
import pandas as pd
import pytest

import twophase as tp
from twophase.config.estimates import Estimate
from twophase.config.release import Release
from twophase.estimation.disclosure import contributions, contributors, largest_share
from twophase.estimation.groups import Groups
from twophase.estimation.response_rates import response_rates
from twophase.stages.results.suppression import domains_of, reasons


@pytest.mark.parametrize("units", [1, 2, 5])
def test_the_largest_share_is_that_of_sorting_each_cell(units):
    """Expected: pandas' nlargest, a cell at a time."""
    random = np.random.default_rng(units)
    codes, parts = random.integers(-1, 40, 200), random.lognormal(0, 2, 200).round()
    cells = Groups(codes, list(map(str, range(42))))
    by_cell = pd.Series(parts).groupby(codes)
    expected = by_cell.apply(lambda one: one.nlargest(units).sum()) / by_cell.sum()
    np.testing.assert_allclose(
        largest_share(cells, parts, units), expected.reindex(range(42)).fillna(0)
    )


def test_a_loss_and_a_small_weight_hide_no_unit():
    parts = contributions(np.array([-90.0, 10, 10, 0, 7]), np.array([1, 0.5, 3, 4, 0]))
    assert parts.tolist() == [90, 10, 30, 0, 0]
    assert contributors(Groups.single(5), parts).tolist() == [3]


def test_the_six_response_rates():
    """Expected: by hand. Of 100 units of known eligibility 80 are eligible, and so 20 of 25 others."""
    counts = dict(complete=50, partial=10, refusal=12, noncontact=5, other=3)  # noqa: C408
    counts |= {"unknown": 25, "out_of_scope": 20}
    rates = response_rates({name: np.array([one], float) for name, one in counts.items()})
    assert [one.item() for one in rates.values()] == pytest.approx(
        [50 / 105, 60 / 105, 50 / 100, 60 / 100, 50 / 80, 60 / 80]
    )


def test_mass_imputation_does_not_hide_a_unit_that_dominates():
    # One of the ten at phase two gives 1,000 of their 1,090. It stands for 10 of phase one's 100.
    table = pd.DataFrame({"N": 100, "two": np.arange(100) < 10, "y": np.nan})
    table.loc[:9, "y"] = [1000, *[10] * 9]
    plain = tp.Sample(table, population_size="N").subsample("two")
    total, rules = Estimate(total="y"), Release(dominance=[{"units": 1, "share": 0.85}])
    for sample in (plain, plain.mass_impute("y", model="linear")):
        domains = domains_of(sample._chain, total)
        assert reasons(rules, sample._chain, total, domains, np.zeros((2, 1), int)) == ["dominance"]
