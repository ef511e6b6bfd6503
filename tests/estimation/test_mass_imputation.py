"""Mass imputation, against Demnati and Rao's formulas written out in full."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import twophase as tp
from support.imputed import SOURCES, prepared
from support.tables import fixture_x, one_phase, random_table, two_phase
from twophase.estimation.statistics.totals import Total

VARIANCES = ["estimate", "var_phase_one", "var_phase_two"]


def numbers(table):
    return table[VARIANCES].to_numpy(float)


def linearised(sample, name):
    chain = sample._chain
    found = chain.linearise(Total(name)(chain.state, chain.domains(None, [name])).derivative)
    return [found[phase].columns(np.arange(1))[:, 0] for phase in (0, 1)]


def test_ratio_imputation_is_the_two_phase_ratio_estimator_of_the_worked_example():
    sample = two_phase(fixture_x()).mass_impute("y", model="ratio", using="x")
    assert numbers(sample.total("y"))[0] == pytest.approx([806.878, 2694.701, 675.011], abs=1e-3)


def test_linear_imputation_is_calibration_to_phase_one():
    sample = two_phase(random_table(0))
    imputed = sample.mass_impute("y", using=["x", "kind"])
    calibrated = sample.calibrate(["x", "kind"], to="phase_one")
    for statistic in ("total", "mean"):
        ours, theirs = (numbers(getattr(one, statistic)("y")) for one in (imputed, calibrated))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("naive", [False, True])
def test_tax_data_or_else_regression_follows_equations_2_16_to_2_21(naive):
    table = prepared(random_table(1))
    sample = two_phase(table)
    w1, w2 = sample.step_weights.to_numpy().T
    second, lacking, y = w2 > 0, table.tax.isna().to_numpy(), table.y.to_numpy()
    x = np.column_stack([np.ones(len(table)), table.x]) * lacking[:, None]
    fitting, carried = (second * 1.0, w1 * second) if naive else (w2, w2)
    inverse = np.linalg.inv(x.T @ (fitting[:, None] * x))
    predicted = np.where(lacking, x @ inverse @ x.T @ (fitting * y), table.tax)
    g = (carried + fitting * (x @ inverse @ x.T @ (w1 - carried)))[second] / w2[second]

    imputed = sample.mass_impute(
        "y", model="substitution", using="tax", otherwise=[{"using": "x"}], naive=naive
    )
    total = imputed.total("y").iloc[0]
    assert total.estimate == pytest.approx(w1 @ predicted + carried @ (y - predicted))
    assert ("leaves out the bias" in total.notes) == naive
    z1, z2 = linearised(imputed, "y")
    np.testing.assert_allclose(z1, predicted, atol=1e-6)
    np.testing.assert_allclose(z2[second], g * (y - predicted)[second], atol=1e-6)


@pytest.mark.parametrize(("model", "mean"), [("logistic", special.expit), ("poisson", np.exp)])
def test_predictions_are_the_root_of_the_score_that_scipy_finds(model, mean):
    table = random_table(2)
    table["y"] = (table.y > 22) * 1.0
    sample = two_phase(table)
    x = np.column_stack([np.ones(len(table)), np.log(table.x) + table.x2 / 9])
    root = optimize.root(
        lambda b: x.T @ (sample.weights * (table.y - mean(x @ b))), [0, 0], tol=1e-12
    )
    completed = (
        two_phase(table.assign(u=x[:, 1])).mass_impute("y", model=model, using="u").completed()
    )
    np.testing.assert_allclose(completed.y, np.where(table.in_phase2, table.y, mean(x @ root.x)))


def test_the_completed_table_marks_imputed_values_and_sums_to_each_domain_estimate():
    table = prepared(random_table(3))
    sample = two_phase(table).calibrate("x", to="phase_one").mass_impute("y", **SOURCES)
    completed = sample.completed()
    assert completed.y_imputed.equals(~table.in_phase2)
    assert completed.y[table.in_phase2].equals(table.y[table.in_phase2])
    taxed = ~table.in_phase2 & table.tax.notna()
    assert completed.y[taxed].equals(table.tax[taxed])
    sums = (completed.phase_one_weight * completed.y_adjusted).groupby(table.domain).sum()
    np.testing.assert_allclose(sums, sample.total("y", by="domain").estimate)
    sizes = completed.phase_one_weight.groupby(table.domain).sum()
    np.testing.assert_allclose(sums / sizes, sample.mean("y", by="domain").estimate)
    assert list(sample.step_weights) == ["phase_one", "phase_two", "phase_two_calibration"]


def test_a_variable_substituted_for_itself_gets_its_phase_one_estimate():
    table = random_table(4)
    imputed = two_phase(table).mass_impute("x", model="substitution", using="x")
    ours, theirs = (numbers(one.mean("x", by="domain")) for one in (imputed, one_phase(table)))
    np.testing.assert_allclose(ours, theirs)


def test_over_all_subsamples_a_poor_substitute_leaves_no_bias_even_with_dead_units():
    table = pd.DataFrame({"N1": 6, "stratum1": "a", "stratum2": "a", "t": [9, 1, 4, 4, 20, 7.0]})
    table = table.assign(y=[3, 5, None, 8, 2, 1], dead=[0, 0, 1, 0, 0, 0])
    found = []
    for left_out in range(6):
        drawn = table.index != left_out
        sample = two_phase(table.assign(in_phase2=drawn, dead=table.dead.where(drawn)))
        sample = sample.out_of_scope("dead").mass_impute("y", model="substitution", using="t")
        total, mean = sample.total("y").iloc[0], sample.mean("y").iloc[0]
        found.append([total.estimate, total.estimate / mean.estimate, total.se**2])
    totals, units, variances = np.transpose(found)
    assert (totals.mean(), units.mean(), variances.mean()) == pytest.approx((19, 5, totals.var()))


def test_a_source_that_too_few_reporting_units_need_borrows_the_others_and_says_so():
    table = fixture_x().assign(tax=[9, 8, None, 11, 10, 13, 14, 16])
    with pytest.warns(tp.Notice, match="rests on all"):
        sample = two_phase(table).mass_impute(
            "y", model="substitution", using="tax", otherwise=[{"model": "ratio", "using": "x"}]
        )
    ratio = two_phase(table).ratio("y", "x").estimate[0]
    assert sample.completed().y[2] == pytest.approx(12 * ratio)


def mass(sample, **options):
    return sample.mass_impute("y", **({"model": "ratio", "using": "x"} | options))


REFUSED = {
    "needs a phase two": lambda table: mass(one_phase(table)),
    "cannot change after it": lambda table: mass(two_phase(table)).calibrate("x", to="phase_one"),
    "out of scope after": lambda table: mass(two_phase(table)).out_of_scope("dead").total("y"),
    "imputed already": lambda table: mass(two_phase(table)).impute("y"),
    "ignores phase two's weights": lambda table: mass(
        two_phase(table).calibrate("x", to="phase_one"), naive=True
    ),
    "all phase one's domains": lambda table: mass(
        two_phase(table.assign(domain=table.domain.where(table.in_phase2)))
    ).total("y", by="domain"),
    "adjust for nonresponse or impute": lambda table: mass(two_phase(prepared(table, "y"))),
    "no source can impute": lambda table: mass(two_phase(prepared(table)), using="tax"),
    "fewer than 2 reported": lambda table: mass(two_phase(table), cells="in_phase2"),
    "no unit like them": lambda table: mass(two_phase(table), model="linear", using="in_phase2"),
    "outside 0 to 1": lambda table: mass(two_phase(table), model="logistic"),
    'Did you mean "ratio"': lambda table: mass(two_phase(table), model="ration"),
    'Did you mean "using"': lambda table: mass(two_phase(table), otherwise=[{"usin": "x"}]),
    "not a list of sources": lambda table: mass(two_phase(table), otherwise={"using": "x"}),
    "needs a column": lambda table: mass(two_phase(table), using=None),
    "nothing was imputed": lambda table: two_phase(table).completed(),
}


@pytest.mark.parametrize(("reason", "attempt"), REFUSED.items(), ids=REFUSED)
def test_what_cannot_be_done_is_refused_with_its_reason(reason, attempt):
    with pytest.raises(tp.InputError, match=reason):
        attempt(random_table(5))
