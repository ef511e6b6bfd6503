"""`Sample` from Python. Unless a test says otherwise, values come from dense double sums."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.chains import KNOWN, everything
from support.tables import A, B, fixture_t, one_phase, random_table, table_of, two_phase


def test_the_library_loads_neither_prefect_nor_great_expectations():
    code = "import sys, twophase; twophase.Sample; "
    code += "print({'prefect', 'great_expectations'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_unit_certain_at_phase_two_adds_phase_one_variance():
    # By hand: N² (1 - n/N) s² / n = 144 * (3/4) * 13 / 3 = 468.
    table = pd.DataFrame({"N1": 12, "taken": 1, "size": list("ssl"), "y": [1, 3, 8]})
    total = tp.Sample(table, population_size="N1").subsample("taken", strata="size").total("y")
    assert (total.var_phase_one[0], total.var_phase_two[0]) == pytest.approx((468, 0))


def test_the_plain_interval_uses_t():
    sample = one_phase(table_of(A))
    total = sample.total("y", df=sample.total("y").df[0]).iloc[0]
    # 2.570582 is the tabled 97.5% point of t on 5 degrees of freedom.
    assert (total.df, total.ci_high - 684, 684 - total.ci_low) == pytest.approx(
        (5, 2.570582 * 116.6533, 2.570582 * 116.6533)
    )


def test_large_integers_do_not_overflow():
    table = pd.DataFrame({"N1": 90000, "y": [2000000000, 2100000000, 1900000000]}, dtype="int32")
    total = tp.Sample(table, population_size="N1").total("y").iloc[0]
    assert (total.estimate, total.se) == pytest.approx((1.8e14, 5.196066e12))
    shifted = one_phase(table_of(A).assign(y=lambda table: table.y + 1e9))
    assert (shifted.mean("y").se[0], shifted.total("y").se[0]) == pytest.approx(
        (2.380680, 116.6533)
    )


def test_totals_are_matched_by_name_and_not_by_position():
    sample = one_phase(table_of(A)).calibrate("domain", to={"domain": {"q": 14, "p": 30, "r": 5}})
    assert sample.total("y").estimate[0] == pytest.approx(641.7391)


def test_a_redundant_variable_changes_nothing_unless_its_total_conflicts():
    sample = two_phase(table_of(B).assign(x2=lambda table: 2 * table.x + 1))
    both = sample.calibrate(["x", "x2"], to="phase_one").total("y")
    pd.testing.assert_frame_equal(both, sample.calibrate("x", to="phase_one").total("y"))
    assert both.estimate[0] == pytest.approx(7500.154)
    with pytest.raises(tp.InputError, match=r'"the number of units", "x", "x2" conflict'):
        sample.calibrate(["x", "x2"], to={"x": 1530, "x2": 3400}, population_size=300)


def test_a_total_of_zero_is_met():
    sample = one_phase(table_of(A)).calibrate("x", to={"x": 0}, population_size=49)
    assert (sample.weights[0], sample.total("y").estimate[0]) == pytest.approx((15.14366, 716.5765))


def test_a_calibrated_total_has_no_variance():
    total = two_phase(random_table(0)).calibrate(["x", "kind"], to=KNOWN).total("x").iloc[0]
    assert (total.estimate, total.se, total.notes) == (pytest.approx(KNOWN["x"]), 0, "")


def test_calibration_ignores_a_shift_of_its_variable():
    table = random_table(1)
    plain, shifted = (
        two_phase(table.assign(x=table.x + shift)).calibrate("x", to="phase_one").total("y")
        for shift in (0, 1e8)
    )
    pd.testing.assert_frame_equal(plain, shifted, rtol=1e-6)


def test_a_category_that_the_sample_lacks_is_named():
    totals = {"domain": {"p": 30, "q": 10, "r": 5, "s": 4}}
    with pytest.raises(tp.InputError, match="domain = s"):
        one_phase(table_of(A)).calibrate("domain", to=totals)
    with pytest.raises(tp.InputError, match="domain = r"):
        two_phase(table_of(B)).calibrate("domain", to="phase_one")


def test_calibration_to_a_table_uses_its_totals():
    frame = random_table(9, rows=3400)
    sample = one_phase(random_table(1)).calibrate(["x", "kind"], to=frame)
    assert sample.total("x").estimate[0] == pytest.approx(frame.x.sum())
    assert sample.weights.sum() == pytest.approx(3400)


def test_nonresponse_in_a_stratum_gives_the_variance_of_its_respondents_as_a_sample():
    # Respondents are then a simple random sample of the stratum, so the one-phase formula holds.
    table = random_table(0)
    adjusted = one_phase(table).adjust_nonresponse("answered2", cells="stratum1").total("y").iloc[0]
    direct = one_phase(table[table.answered2]).total("y").iloc[0]
    assert adjusted.estimate == pytest.approx(direct.estimate)
    assert adjusted.var_nonresponse > 0
    assert adjusted.se == pytest.approx(direct.se, rel=0.05)
    by_hand = sum(
        rows.N1.iloc[0] ** 2
        * (1 / rows.answered2.sum() - 1 / len(rows))
        * rows.y[rows.answered2].var()
        for _, rows in table.groupby("stratum1")
    )
    assert adjusted.var_nonresponse == pytest.approx(by_hand)


def test_follow_up_is_a_phase_with_the_respondents_taken_whole():
    # Fixture T, with its take-all stratum as those who answered at once.
    table = fixture_t().assign(at_once=lambda table: table.stratum2 == "b")
    total = one_phase(table).follow_up("in_phase2", responded="at_once").total("y").iloc[0]
    assert (total.estimate, total.var_phase_one, total.var_follow_up) == pytest.approx(
        (450, 27435.714, 3750)
    )


def test_nonresponse_to_a_follow_up_is_not_pooled_with_those_who_answered_at_once():
    table = random_table(0)
    sample = one_phase(table).follow_up("followed", responded="answered2")
    weights = sample.adjust_nonresponse("answered_at_last").step_weights
    first = weights[table.answered2]
    np.testing.assert_allclose(first.phase_one_nonresponse, first.phase_one)
    assert weights.phase_one_nonresponse.sum() == pytest.approx(weights.phase_one_follow_up.sum())


def test_out_of_scope_units_keep_their_weight_and_enter_no_estimate():
    table = table_of(A).assign(dead=[1, 0, 0, 0, 0, 0, 0], answered=[0, 1, 0, 1, 1, 1, 1], one=1)
    table.loc[[0, 2], "y"] = None
    sample = one_phase(table).out_of_scope("dead").adjust_nonresponse("answered", cells="stratum1")
    assert sample.weights.tolist() == pytest.approx([10, 3, 0, 15, 3, 15, 3])
    assert sample.total("one").estimate[0] == pytest.approx(39)
    assert sample.mean("y").estimate[0] == pytest.approx((15 * 23 + 3 * 108) / 39)


def test_out_of_scope_units_still_count_towards_the_population_after_every_step():
    assert everything(random_table(0)).weights.sum() == pytest.approx(3400)


@pytest.mark.filterwarnings("ignore::twophase.Notice")
def test_a_single_unit_can_be_collapsed_or_centred():
    table = table_of(A + "8,c,6,70,0,p\n")
    weighted = (table.y * one_phase(table, single_unit="certain").weights).to_numpy()
    # By hand: c joins b, making 4 units out of 15; or its distance from the mean of all 8 counts.
    in_a = 40**2 * (1 - 4 / 40) * np.var([3, 10, 7, 16], ddof=1) / 4
    joined = (1 - 4 / 15) * 4 * np.var(weighted[[1, 4, 6, 7]], ddof=1)
    centred = (1 - 1 / 6) * (weighted[7] - weighted.mean()) ** 2
    assert one_phase(table, single_unit="collapse").total("y").se[0] ** 2 == pytest.approx(
        in_a + joined
    )
    assert one_phase(table, single_unit="centre").total("y").se[0] ** 2 == pytest.approx(
        13608 + centred
    )


def test_units_without_a_domain_get_one_so_that_totals_add_up():
    table = table_of(A).assign(domain=[10, 2, 2, None, 10, None, 2])
    totals = one_phase(table).total("y", by="domain")
    assert totals.domain.tolist() == ["2", "10", "(missing)"]
    assert totals.estimate.sum() == pytest.approx(684)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: tp.Sample(t), "neither population sizes nor weights"),
        (lambda t: tp.Sample(t.iloc[:0], weight="N1"), "no rows"),
        (lambda t: tp.Sample(t.assign(x=-1), weight="x"), "negative weight"),
        (lambda t: one_phase(t, variance="ht"), "variance cannot be"),
        (lambda t: one_phase(t).total("yy"), 'Did you mean "y"'),
        (lambda t: one_phase(t).total("y"), "4 rows with no value"),
        (lambda t: one_phase(t).total("domain"), "other than a number"),
        (lambda t: one_phase(t).subsample("x"), "other than 0 or 1"),
        (lambda t: one_phase(t).subsample("in_phase2", strata="domain"), 'stratum "r"'),
        (lambda t: one_phase(t).adjust_nonresponse("in_phase2", cells="domain"), "no respondent"),
        (lambda t: one_phase(t).calibrate("x", to="phase_one"), "no earlier phase"),
        (lambda t: one_phase(t).calibrate("x", to={"x": 5}), "number of units"),
        (lambda t: one_phase(t.assign(id=1), id="id"), "id used before"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(tp.InputError, match=message):
        call(table_of(B))


@pytest.mark.filterwarnings("ignore::twophase.Notice")
def test_a_total_that_calibration_pins_on_one_unit_has_no_standard_error():
    # Domain r's one unit gets the domain's whole count, so its residual is zero whatever its value.
    sample = one_phase(table_of(A)).calibrate("domain", to={"domain": {"p": 30, "q": 14, "r": 5}})
    totals = sample.total("y", by="domain")
    assert totals.se.isna().tolist() == [False, False, True]
    assert (totals.estimate[2], totals.quality[2]) == (pytest.approx(160), "F")


def test_a_handful_of_followed_up_units_with_much_weight_widens_the_interval():
    table = random_table(0)
    few = ~table.answered2 & ((~table.answered2).cumsum() <= 3)
    thin = (
        one_phase(table.assign(few=few)).follow_up("few", responded="answered2").mean("x2").iloc[0]
    )
    ample = one_phase(table).follow_up("followed", responded="answered2").mean("x2").iloc[0]
    assert (thin.ci_high - thin.ci_low) / thin.se > 1.2 * (ample.ci_high - ample.ci_low) / ample.se


def by_region():
    table = pd.DataFrame({"N": 400, "region": [1, 2, 7, 7] * 10, "y": np.arange(40.0) ** 1.5})
    return table, tp.Sample(table, population_size="N")


def test_a_table_of_counts_or_totals_does_not_pass_for_the_population():
    table, sample = by_region()
    counts = pd.DataFrame({"region": [1, 2, 7], "Freq": [90, 110, 200]})
    with pytest.raises(tp.InputError, match="3 rows, fewer than the sample's 40"):
        sample.poststratify("region", to=counts)
    with pytest.raises(tp.InputError, match="1 row, fewer"):
        sample.calibrate("y", to=pd.DataFrame({"y": [40_000]}))
    with pytest.raises(tp.InputError, match="40 rows, but the sample stands for 400 units"):
        sample.calibrate("y", to=table)
    named = sample.poststratify("region", to=counts.rename(columns={"Freq": "total"}))
    assert named.weights.sum() == pytest.approx(400)


@pytest.mark.parametrize(
    "call",
    [
        lambda table, one: one.total(["y", "region"]),
        lambda table, one: one.ratio("y", table.y),
        lambda table, one: one.proportion(["region"]),
        lambda table, one: one.quantile(table.y),
        lambda table, one: one.mean("y", by=table.region),
        lambda table, one: one.regression(["y"], "region"),
        lambda table, one: one.crosstab(table.region, "y"),
        lambda table, one: one.robust_total(["y"]),
        lambda table, one: one.subsample(table.y > 9),
        lambda table, one: one.out_of_scope(table.y > 9),
        lambda table, one: one.adjust_nonresponse(table.y > 9),
        lambda table, one: tp.Sample(table, population_size=400),
        lambda table, one: tp.Sample(table, weight=table.N / 40),
    ],
)
def test_values_in_place_of_a_columns_name_are_refused_in_words(call):
    with pytest.raises(tp.InputError, match="a column's name is needed"):
        call(*by_region())


def test_a_regression_takes_numbers_as_codes_if_told():
    table, sample = by_region()
    means = table.groupby("region").y.mean()
    found = sample.regression("y", "region", categorical="region").estimate
    assert found.tolist() == pytest.approx([means[1], means[2] - means[1], means[7] - means[1]])
