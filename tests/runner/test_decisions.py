"""Analysts' decisions, and expectations that flag or impute. Expected figures come from the same
survey with the returns themselves edited, or from weights worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from support.office import read_csv, shops

HEAD = "shop,decision,variable,value,reason\n"
CALIBRATED = [
    {"calibrate": {"weights": "phase_one", "to": "frame", "variables": ["region", "staff"]}},
    {"calibrate": {"to": "phase_one", "variables": ["sales"]}},
]


def at_work(desk, name="desk", contracts=False, expectations=(), **more):
    """Two phases, with everyone's returns in and a tenth of phase two refusing."""
    table = shops()
    table["status"] = np.where(table.luck < 0.1, "refusal", "respondent")
    second = {"strata": "region", "n": 90, "variables": "wages", "returns": "two.csv"}
    survey = {
        "frame": {"path": "frame.csv", "id": "shop"},
        "phase_one": {"strata": "region", "n": 240, "variables": "sales", "returns": "one.csv"},
        "phase_two": second | {"expectations": list(expectations)},
        "imputation": {"impute": {"variables": "wages", "model": "ratio", "using": "sales"}},
        "estimates": [{"total": "wages"}, {"total": "wages", "by": "region"}],
        "decisions": "decisions.csv",
    }
    made = desk(name, contracts).write(
        survey | more,
        frame=table[["shop", "region", "staff"]],
        one=table[["shop", "sales"]],
        two=table[["shop", "wages", "status"]],
    )
    decide(made)
    return made


def decide(desk, *rows):
    (desk.folder / "decisions.csv").write_text(HEAD + "".join(f"{row}\n" for row in rows))


def report(desk, shop, wages):
    desk.rewrite("two.csv", lambda t: t.assign(wages=t.wages.mask(t.shop == shop, wages)))


def test_a_decision_gives_what_an_edited_return_would_and_is_accounted_for(desk):
    office = at_work(desk, contracts=True)
    first = office.figures()
    one, two = office.weights().index[:2]
    decide(office, f"{one},correct,wages,12.5,=typo", f"{two},impute,wages,,in euros")
    decided = office.figures()
    assert not np.allclose(decided, first)
    told = office.command("diff", office.survey).stdout
    assert f"new, id {one}, correct wages to 12.5: =typo" in told and "in euros" in told
    story = office.command("explain", office.survey, one, "--format", "json").json()
    was = shops().set_index("shop").wages[one]
    assert story[-1]["outcome"] == f"correct wages to 12.5 (reported as {was:g}): =typo"
    assert len(office.result("decisions")) == 2
    assert office.command("verify", office.survey).status == 0
    assert office.command("check", office.survey).status == 0
    assert office.command("plan", office.survey).status == 0

    decide(office)
    report(office, one, 12.5)
    report(office, two, np.nan)
    assert office.figures() == pytest.approx(decided)
    assert "withdrawn" in office.command("diff", office.survey).stdout


@pytest.mark.parametrize(
    "separator,written,amounts",
    [
        (";", ["1.234", "12,5"], [1234, 12.5]),
        (";", ["1 234,5", "7"], [1234.5, 7]),
        (",", ['"1,234"', "12.5"], [1234, 12.5]),
    ],
)
def test_corrected_amounts_are_read_as_those_of_returns_are(desk, separator, written, amounts):
    office = at_work(desk)
    office.run()
    units = office.weights().index[:2]
    rows = [
        separator.join([a, "correct", "wages", b, "x"]) for a, b in zip(units, written, strict=True)
    ]
    (office.folder / "decisions.csv").write_text(
        HEAD.replace(",", separator) + "\n".join(rows) + "\n"
    )
    decided = office.figures()
    decide(office)
    for unit, amount in zip(units, amounts, strict=True):
        report(office, unit, amount)
    assert office.figures() == pytest.approx(decided)


def test_a_code_with_a_point_can_be_corrected_beside_an_amount_with_a_comma(desk):
    table = pd.DataFrame(
        {"shop": list("abcd"), "trade": ["47.11", "47.20"] * 2, "sales": [1, 2, 4, 8]}
    )
    survey = {
        "frame": {"path": "frame.csv", "id": "shop"},
        "codes": ["trade"],
        "phase_one": {"n": "all", "variables": ["trade", "sales"], "returns": "frame.csv"},
        "estimates": {"total": "sales", "by": "trade"},
        "decisions": "decisions.csv",
    }
    office = desk().write(survey, frame=table)
    decide(office, "a,correct,trade,47.20,moved", 'c,correct,sales,"4,5",typed wrongly')
    assert office.figures()[:, 0].tolist() == [4.5, 11]


def test_a_weight_of_one_goes_to_the_rest_of_the_stratum(desk):
    office = at_work(desk)
    office.run()
    before, table = office.weights().weight, shops().set_index("shop")
    odd = before.index[5]
    decide(office, f"{odd},weight_one,,,one of a kind")
    office.run()
    after, alike = office.weights().weight, table.region[before.index] == table.region[odd]
    rest = (table.region == table.region[odd]).sum() - 1
    expected = before.mask(alike, rest / (alike.sum() - 1)).mask(before.index == odd, 1)
    assert after.to_numpy() == pytest.approx(expected.to_numpy())
    # Its value no longer varies from sample to sample.
    se = office.estimates().se
    report(office, odd, 1e6)
    assert office.figures()[:, 1] == pytest.approx(se)


def test_a_weight_of_one_is_kept_while_the_others_meet_the_totals(desk):
    office = at_work(desk, contracts=True, weighting=CALIBRATED)  # contracts sum the totals again
    office.run()
    odd = office.weights().index[5]
    decide(office, f"{odd},weight_one,,,one of a kind")
    office.run()
    assert office.weights().weight[odd] == pytest.approx(1)
    assert office.weights().weight.sum() == pytest.approx(1200)
    office.edit('"to": "phase_one"', '"to": "phase_two"')
    office.run()  # phase two counts it as certain, so it weighs one on both sides
    assert office.weights().weight[odd] == pytest.approx(1)
    office.edit('"weighting": [', '"weighting": [{"trim": {"lower": 2}},')
    assert "cannot be kept" in office.refusal()


def test_bad_decisions_are_refused_and_nothing_is_lost(desk):
    office = at_work(desk)
    figures = office.figures()
    unit, kept = office.weights().index[0], office.files("ledger", "vintages", "field")
    unasked = min({*office.field("phase_one").shop} - {*office.field("phase_two").shop})
    for rows, words in [
        (["99999,correct,wages,1,x"], "not in the sample"),
        ([f"{unit},correct,wages,1,x", f"{unit},impute,wages,,y"], "in conflict"),
        ([f"{unit},correct,wages,1,x", f"{unit},correct,wages,2,y"], "in conflict"),
        ([f"{unit},correct,wages,1,"], "without a reason"),
        ([f"{unit},correct,wage,1,x"], "wages"),
        ([f"{unit},correct,wages,lots,x"], "other than a number"),
        ([f"{unit},drop,,,x"], "not understood"),
        ([f"{unit},impute,sales,,x"], "no impute step"),
        ([f"{unasked},correct,wages,1,x"], "no response that counts"),
    ]:
        decide(office, *rows)
        assert words in office.refusal()
        assert office.files("ledger", "vintages", "field") == kept
    decide(office)
    assert office.figures() == pytest.approx(figures)


@pytest.mark.parametrize("action", ["stop", "flag", "impute"])
def test_an_expectation_stops_flags_or_imputes_until_the_unit_is_accepted(desk, action):
    rule = {"type": "expect_column_values_to_be_between", "action": action}
    office = at_work(desk, expectations=[rule | {"kwargs": {"column": "wages", "max_value": 900}}])
    office.run()
    weights = office.weights().weight
    mild, wild = weights.index[:2]
    report(office, mild, 1000)
    report(office, wild, 5000)
    if action == "stop":
        assert wild in office.refusal()
    else:
        flagged_at = office.figures()
        flagged = office.result("flagged_units")
        assert flagged.shop.tolist() == [wild, mild] and flagged.value.tolist() == [5000, 1000]
        effects = weights[[wild, mild]].to_numpy() * (flagged.value - flagged.expected)
        assert flagged.effect.tolist() == pytest.approx(effects.tolist())
    decide(office, f"{mild},accept,,,checked by phone", f"{wild},accept,wages,,a bonus year")
    accepted = office.figures()
    values = read_csv(office.folder / "two.csv").set_index("shop").wages
    assert accepted[0, 0] == pytest.approx(weights @ values[weights.index])
    assert not (office.period / "results" / "flagged_units.csv").exists()
    if action == "flag":
        assert flagged_at == pytest.approx(accepted)
    if action == "impute":
        assert accepted[0, 0] - flagged_at[0, 0] == pytest.approx(flagged.effect.sum())


def test_a_correction_to_the_frames_value_reaches_what_is_derived_from_it(desk):
    office = at_work(desk, derive={"twice": "2 * staff"}, estimates=[{"total": "twice"}])
    before = office.figures()[0, 0]
    unit, weight = next(iter(office.weights().weight.items()))
    staff = pd.Series(shops().set_index("shop").staff)[unit]
    decide(office, f"{unit},correct,staff,{staff + 10},miscounted")
    assert office.figures()[0, 0] == pytest.approx(before + 20 * weight)


def test_one_periods_decisions_are_not_applied_to_the_next(desk):
    office = at_work(desk)
    office.run()
    decide(office, f"{office.field('phase_one').shop[0]},correct,sales,5,a slip")
    assert office.run() == "done"
    assert "served 2026-Q4" in office.refusal("--period", "2027-Q1")
    decide(office)
    assert office.run() == "done"


def test_a_unit_with_a_weight_of_one_does_not_drive_imputation(desk):
    office, found = at_work(desk), []
    office.run()
    answered = office.weights().query("weight > 0").index
    office.rewrite("two.csv", lambda t: t.assign(wages=t.wages.mask(t.shop.isin(answered[1::5]))))
    for value in (50, 30_000):
        decide(office, f"{answered[0]},weight_one,,,odd", f"{answered[0]},correct,wages,{value},so")
        found.append(office.figures()[0] - [value, 0])
    # It stands for itself alone, so it moves the total by its own value and adds no variance.
    assert found[1] == pytest.approx(found[0])
