"""The checks that every step must pass."""

import pickle

import numpy as np
import pandas as pd
import pytest

from support.chains import CHAINS, assert_backward_is_the_derivative
from support.imputed import IMPUTED
from support.tables import random_table
from twophase.estimation import derivative
from twophase.estimation.statistics.totals import Ratio, Total, measured_values, units_of

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")
EVERY = CHAINS | IMPUTED


@pytest.fixture(params=EVERY.values(), ids=EVERY)
def build(request):
    return request.param


def estimates(sample):
    return pd.concat([sample.total("y", by="domain"), sample.ratio("y", "z", by="domain")])


@pytest.mark.parametrize("seed", range(2))
def test_backward_agrees_with_finite_differences(build, seed):
    chain = build(random_table(seed))._chain
    y, z = measured_values(chain, "y"), measured_values(chain, "z")
    domains = chain.domains("domain", ["y", "z"])
    for statistic in (Total(y), Ratio(y, z), Ratio(y, units_of(chain, "y"))):
        assert_backward_is_the_derivative(chain, statistic, domains, seed)


def test_row_order_changes_nothing(build):
    table = random_table(2)
    shuffled = table.sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(estimates(build(table)), estimates(build(shuffled)), rtol=1e-7)


def test_the_table_is_not_changed_and_its_later_edits_do_not_reach_the_sample(build):
    table = random_table(3)
    sample = build(table)
    before = estimates(sample)
    pd.testing.assert_frame_equal(table, random_table(3))
    table.loc[:, "y"] = 0.0
    weights = sample.weights
    weights.iloc[:] = 0
    pd.testing.assert_frame_equal(estimates(sample), before)


def test_sparse_plus_low_rank_gives_what_the_full_matrix_gives(build, monkeypatch):
    sample = build(random_table(4))
    in_full = estimates(sample)
    monkeypatch.setattr(derivative, "DENSE_CELLS", 0)
    pd.testing.assert_frame_equal(estimates(sample), in_full, rtol=1e-9)


def test_a_sample_survives_pickling(build):
    sample = build(random_table(6))
    pd.testing.assert_frame_equal(estimates(pickle.loads(pickle.dumps(sample))), estimates(sample))


@pytest.mark.parametrize("weighted", CHAINS.values(), ids=CHAINS)
def test_a_domain_total_is_the_total_of_the_variable_zeroed_elsewhere(weighted):
    table = random_table(5)
    sample = weighted(table.assign(in_p=table.y * (table.domain == "p")))
    columns = ["estimate", "se", "var_phase_one", "var_phase_two", "var_nonresponse"]
    np.testing.assert_allclose(
        sample.total("y", by="domain").loc[0, columns].astype(float),
        sample.total("in_p").loc[0, columns].astype(float),
    )
