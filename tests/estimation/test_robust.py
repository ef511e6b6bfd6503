"""Conditional biases and the robust total (Beaumont and others)."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.chains import everything
from support.imputed import IMPUTED
from support.tables import fixture_t, random_table, two_phase
from twophase.estimation.statistics.influence import curbed

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")


def test_the_worked_example():
    sample = two_phase(fixture_t())
    influence, total = sample.influence("y"), sample.robust_total("y").iloc[0]
    assert influence.value.tolist() == [14, 1, 10, 3]
    biases = [124.857, -102.571, 72.286, 36.857]
    assert influence.conditional_bias.tolist() == pytest.approx(biases, abs=1e-3)
    assert influence.robust_value.tolist() == pytest.approx([13.109, 1, 10, 3], abs=1e-3)
    assert total.estimate == pytest.approx(438.857, abs=1e-3)
    assert total.se**2 == pytest.approx(27435.714 + 3750 + (450 - total.estimate) ** 2)
    plain, usual = sample.robust_total("y", df=3).iloc[0], sample.total("y").iloc[0]
    assert plain.ci_low + plain.ci_high == pytest.approx(2 * total.estimate)
    assert total.ci_low <= usual.ci_low and usual.ci_high <= total.ci_high


def test_over_all_samples_that_hold_a_unit_its_conditional_bias_is_the_mean_error():
    y = np.array([40, 1, 2, 4, 9.0])
    errors, biases = [], []
    for others in combinations(range(1, 5), 3):
        for second in combinations(others, 2):
            table = pd.DataFrame({"y": y, "N": 5}).loc[[0, *others]]
            table["second"] = table.index.isin([0, *second])
            sample = tp.Sample(table, population_size="N").subsample("second")
            errors.append(sample.total("y").estimate[0] - y.sum())
            biases.append(sample.influence("y").conditional_bias[0])
    assert np.mean(biases) == pytest.approx(np.mean(errors))


def test_with_response_cells_in_a_census_it_is_the_papers_residual_formula():
    # (1/p - 1)(y - cell mean), times r/(r - 1) since the number who respond is held fixed.
    table = pd.DataFrame({"y": [1, 3, 20, None, None], "N": 5, "responded": [1, 1, 1, 0, 0]})
    sample = tp.Sample(table, population_size="N").adjust_nonresponse("responded")
    expected = (5 / 3 - 1) * (np.array([1, 3, 20]) - 8) * 3 / 2
    np.testing.assert_allclose(sample.influence("y").conditional_bias.sort_index(), expected)


@pytest.mark.parametrize("seed", range(20))
def test_the_changes_are_hubers_and_centre_the_range_of_biases(seed):
    random = np.random.default_rng(seed)
    biases = random.standard_t(2, random.integers(1, 30)) + random.choice([-9, 0, 9])
    changes = curbed(biases)
    assert changes.sum() == pytest.approx(-(biases.min() + biases.max()) / 2)
    bound = np.abs(biases + changes).max()
    np.testing.assert_allclose(biases + changes, np.clip(biases, -bound, bound))


@pytest.mark.parametrize("build", [everything, IMPUTED["mass"], IMPUTED["items"]])
def test_values_weights_and_domains_all_reproduce_the_robust_total(build):
    sample = build(random_table(0))
    total, units = sample.robust_total("y").iloc[0], sample.influence("y")
    assert total.estimate - total.adjustment == pytest.approx(sample.total("y").estimate[0])
    assert total.adjustment != 0
    assert units.weight @ units.robust_value == pytest.approx(total.estimate)
    assert units.robust_weight @ units.value == pytest.approx(total.estimate)
    assert sample.robust_total("y", by="domain").estimate.sum() == pytest.approx(total.estimate)


def test_a_unit_that_jumped_strata_leads_the_list_and_take_all_units_are_left_alone():
    table = pd.DataFrame({"id": list("abcdef"), "N": [400] * 4 + [2] * 2})
    table = table.assign(y=[2, 3, 500, 4, 9000, 8000])
    units = tp.Sample(table, strata="N", population_size="N", id="id").influence("y")
    assert units.index[0] == "c"
    assert units.index[units.robust_value != units.value].tolist() == ["c"]
    assert units.conditional_bias[["e", "f"]].tolist() == [0, 0]
