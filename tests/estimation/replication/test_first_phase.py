"""Replicates of one phase, made by twophase or brought by the table."""

import json

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.chains import KNOWN
from support.tables import A, one_phase, random_table, table_of
from twophase.estimation.replication import replicates
from twophase.estimation.replication.replicates import replicates_of

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")


@pytest.mark.parametrize(("centre", "column"), [("mean", "se"), ("estimate", "se_mse")])
def test_the_jackknife_matches_r(shared, centre, column):
    folder = shared / "reference" / "onephase_jackknife"
    sample = one_phase(pd.read_csv(folder / "sample.csv"))
    sample = sample.with_replicates("jackknife", centre=centre)
    for expected in json.loads((folder / "expected.json").read_text())["estimates"]:
        by = expected["domain"] and "domain"
        table = getattr(sample, expected["statistic"])(*expected["variable"].split("/"), by=by)
        found = (table[table.domain == expected["domain"]] if by else table).iloc[0]
        assert (found.estimate, found.se) == pytest.approx(
            (expected["estimate"], expected[column]), rel=1e-9
        )


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "cluster"}, {"population": "infinite"}, {"single_unit": "collapse"}]
)
def test_the_jackknife_of_a_total_is_exactly_the_textbook_variance(options):
    table = random_table(0)
    if "single_unit" in options:
        table.loc[0, ["stratum1", "N1"]] = "9", 12
    sample = one_phase(table, **options)
    replicated = sample.with_replicates("jackknife")
    np.testing.assert_allclose(
        replicated.covariance(total="y", by="domain"), sample.covariance(total="y", by="domain")
    )
    found, expected = (
        one.difference("y", by="kind", statistic="total") for one in (replicated, sample)
    )
    np.testing.assert_allclose(found[["se", "df"]], expected[["se", "df"]])
    assert found.var_phase_one.isna().all()


@pytest.mark.parametrize("single_unit", ["centre", "certain"])
def test_the_bootstrap_of_a_total_tends_to_the_textbook_variance(single_unit):
    sample = one_phase(table_of(A + "8,c,6,70,0,p\n9,d,1,5,0,p\n"), single_unit=single_unit)
    # Three simulation errors of a standard error from 3,000 replicates are 4%.
    found = sample.with_replicates(count=3000).total("y")
    assert found.se[0] == pytest.approx(sample.total("y").se[0], rel=0.04)


def test_every_step_is_run_again_whether_it_came_before_or_after():
    plain = one_phase(random_table(0))
    before = plain.calibrate(["x", "kind"], to=KNOWN).with_replicates(count=30)
    replicated = plain.with_replicates(count=30)
    assert replicated.total("x").se[0] > 0
    after = replicated.calibrate(["x", "kind"], to=KNOWN)
    pd.testing.assert_frame_equal(before.replicate_weights, after.replicate_weights)
    np.testing.assert_allclose(random_table(0).x @ after.replicate_weights, KNOWN["x"])
    assert after.total("x").se[0] == 0


def test_a_replicate_depends_only_on_the_seed_and_its_number():
    sample = one_phase(random_table(0))
    few, many, other = (
        sample.with_replicates(count=count, seed=seed) for count, seed in ((9, 4), (40, 4), (9, 5))
    )
    alone = replicates_of(few._chain).state(7).weights
    np.testing.assert_array_equal(alone, many.replicate_weights.replicate_8)
    assert not np.allclose(alone, other.replicate_weights.replicate_8)


def test_weights_too_many_to_keep_give_the_same_answer(monkeypatch):
    kept = one_phase(random_table(0)).with_replicates(count=20).mean("y")
    monkeypatch.setattr(replicates, "KEPT_WEIGHTS", 0)
    sample = one_phase(random_table(0)).with_replicates(count=20)
    pd.testing.assert_frame_equal(sample.mean("y"), kept)
    assert "weights" not in vars(replicates_of(sample._chain))
    assert kept.df[0] == 19


def test_a_replicate_with_no_estimate_gives_no_standard_error():
    table = table_of(A).assign(x=[1, 0, 0, 0, 0, 0, 0])
    found = one_phase(table).with_replicates("jackknife").ratio("y", "x").iloc[0]
    assert np.isnan(found.se) and found.notes.startswith("Some replicates have no estimate")


def test_a_step_that_fails_in_a_replicate_names_it():
    sample = one_phase(table_of(A)).calibrate("domain", to={"domain": {"q": 14, "p": 30, "r": 5}})
    with pytest.raises(tp.InputError, match=r"replicate 7.*domain = r"):
        sample.with_replicates("jackknife").total("y")
    assert sample.with_replicates(count=20).total("y").se[0] > 0


def half_samples(rho):
    table = pd.DataFrame({"w": [10, 10, 20, 20, 5, 5], "y": [3, 8, 1, 4, 9, 15]})
    for number, row in enumerate([(1, 1, 1), (-1, 1, -1), (1, -1, -1), (-1, -1, 1)], 1):
        table[f"r{number}"] = table.w * (1 + (1 - rho) * np.kron(row, [1, -1]))
    return table


@pytest.mark.parametrize(("method", "fay"), [("brr", None), ("fay", 0.3)])
def test_a_tables_half_samples_match_r(method, fay):
    # svrepdesign(data=d, weights=~w, repweights=W, type="BRR", mse=TRUE), and "Fay" with rho=0.3
    sample = tp.Sample(half_samples(fay or 0), weight="w")
    sample = sample.with_replicates(method, weights="r", fay=fay)
    total, mean = sample.total("y").iloc[0], sample.mean("y").iloc[0]
    assert (total.se, mean.se, mean.df) == pytest.approx((83.66600265341, 1.19522860933, 3))


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
def test_exported_weights_read_back_give_the_same_standard_errors(method):
    table = random_table(0)
    made = one_phase(table, cluster="cluster").calibrate(["x", "kind"], to=KNOWN)
    made = made.with_replicates(method)
    brought = tp.Sample(made.replicate_weights.join(table), weight="weight").with_replicates(
        method, weights="replicate_", scale=made.replicate_scales
    )
    for statistic in (lambda s: s.mean("y", by="domain"), lambda s: s.regression("y", "z")):
        np.testing.assert_allclose(statistic(brought).se, statistic(made).se)
    found, expected = (one.quantile("y", df=30) for one in (brought, made))
    assert found.se[0] == pytest.approx(expected.se[0])


@pytest.mark.parametrize(
    ("change", "method", "options", "message"),
    [
        ({}, "jackknife", {"weights": "r"}, "Give the scale"),
        ({}, "bootstrap", {"weights": "r"}, "Give the scale"),
        ({}, "fay", {"weights": "r"}, "its coefficient"),
        ({}, "brr", {"weights": "r", "fay": 0.5}, "only with the method fay"),
        ({}, "brr", {"weights": "rep"}, 'no column is named "rep"'),
        ({}, "brr", {"weights": ["r1"]}, "two or more"),
        ({}, "brr", {"weights": "r", "scale": [1, 2]}, "does not fit 4 replicates"),
        ({}, "brr", {"weights": "r", "scale": -1}, "negative"),
        ({"r2": [None, 1, 1, 1, 1, 1]}, "brr", {"weights": "r"}, "no value"),
        ({"w": [0, 10, 20, 20, 5, 5]}, "brr", {"weights": "r"}, "none in the full sample"),
        ({"w": 500}, "brr", {"weights": "r"}, "If they are factors"),
        ({}, "brr", {}, "own replicate weights"),
        ({}, "jackknife", {"count": 50}, "takes a count"),
        ({}, "bootstrap", {"count": 1}, "count must"),
        ({}, "bootstrap", {"seed": -1}, "seed must"),
        ({}, "jacknife", {}, 'Did you mean "jackknife"'),
    ],
)
def test_bad_replicates_are_refused(change, method, options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Sample(half_samples(0).assign(**change), weight="w").with_replicates(method, **options)
