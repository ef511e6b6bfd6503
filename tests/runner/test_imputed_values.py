"""What may be a source of imputed values, and what those must meet. The surveys are censuses of
like units, so each expected value is worked by hand."""

import numpy as np
import pandas as pd
import pytest

NAN = np.nan
PARTS = [
    {"impute": {"variables": ["sales", "store", "online"], "model": "ratio", "using": "tax"}},
    {"parts": {"total": "sales", "parts": ["store", "online"]}},
]


def rule(kind, action="impute", variable=None, **kwargs):
    return {"type": f"expect_{kind}", "kwargs": kwargs, "action": action, "variable": variable}


def at_most(column, limit, action="impute"):
    return rule("column_values_to_be_between", action, column=column, max_value=limit)


def census(desk, last, rules=(), steps=PARTS, decision="", tax=100, contracts=False, **more):
    """Three shops that report 100 = 80 + 20, and a fourth, d."""
    rows = [[100, 80, 20]] * 3 + [last]
    table = pd.DataFrame(rows, columns=["sales", "store", "online"])
    table = table.assign(shop=list("abcd"), tax=[100, 100, 100, tax])
    first = {"n": "all", "variables": ["sales", "store", "online"], "returns": "in.csv"}
    survey = {
        "frame": {"path": "frame.csv", "id": "shop"},
        "phase_one": first
        | {"expectations": [{k: v for k, v in one.items() if v} for one in rules]},
        "imputation": steps,
        "decisions": "decisions.csv",
        "estimates": [{"total": name} for name in first["variables"]],
    }
    office = desk(contracts=contracts).write(
        survey | more, frame=table[["shop", "tax"]], **{"in": table.assign(status="respondent")}
    )
    decide(office, "decisions.csv", decision)
    return office


def decide(office, name, row):
    (office.folder / name).write_text(f"shop,decision,variable,value,reason\n{row}\n")


@pytest.mark.parametrize(
    ("last", "how", "expected"),
    [
        ([1e5, 8e4, 2e4], {"rules": [at_most("sales", 1000)]}, [100, 80, 20]),
        pytest.param(
            [1e5, 8e4, NAN],
            {"rules": [at_most("sales", 1000)]},
            [100, 80, 20],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            [1e5, 8e4, 2e4],
            {"decision": "d,impute,sales,,in dollars"},
            [100, 80, 20],
            marks=pytest.mark.slow,
        ),
        ([80030, 8e4, 30], {"rules": [at_most("store", 1000)]}, [110, 80, 30]),
        # Values that contradict the rejected one are the better evidence.
        ([1e5, 60, 30], {"rules": [at_most("sales", 1000)]}, [90, 60, 30]),
        pytest.param(
            [90, 8e4, 30], {"rules": [at_most("store", 1000)]}, [90, 60, 30], marks=pytest.mark.slow
        ),
        pytest.param(
            [50, 0, 50],
            {"decision": "d,impute,store,,odd\nd,impute,online,,odd"},
            [50, 40, 10],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_rejected_value_does_not_return_through_its_sum(desk, last, how, expected):
    office = census(desk, last, **how)
    assert office.figures()[:, 0] - [300, 240, 60] == pytest.approx(expected)
    if "rules" in how:
        first = office.result("flagged_units").iloc[0]
        assert first.shop == "d" and first.effect > 1e4


@pytest.mark.slow
def test_a_value_that_an_analyst_set_aside_is_refused_if_it_comes_back(desk):
    office = census(desk, [1e5, 8e4, 2e4], decision="d,impute,store,,odd\nd,accept,sales,,so")
    assert "gives back the very value" in office.refusal()


def test_rounded_parts_do_not_bring_back_a_total_that_an_analyst_set_aside(desk):
    office = census(desk, [1e5, 8e4, 20001], decision="d,impute,sales,,in dollars")
    assert "gives back the very value" in office.refusal()


@pytest.mark.slow
def test_a_total_of_the_usual_size_that_misses_its_parts_is_mended_from_them(desk):
    mended = census(desk, [110, 80, 31], decision="d,impute,sales,,does not add up")
    assert mended.figures()[0, 0] == pytest.approx(300 + 111)


def test_an_imputed_value_far_past_a_limit_is_refused_until_it_is_decided(desk):
    office = census(desk, [NAN] * 3, [at_most("sales", 1000)], tax=5000, contracts=True)
    assert "imputed values meet" in office.refusal()
    decide(office, "decisions.csv", "d,accept,,,a giant")
    assert office.figures()[0, 0] == pytest.approx(5300)


@pytest.mark.slow
def test_a_rule_on_a_derived_column_holds_imputed_values_too(desk):
    keys = {"derive": {"both": "store + online"}, "contracts": True, "tax": 500}
    office = census(desk, [NAN] * 3, [at_most("both", 200, "stop")], **keys)
    assert "imputed values meet" in office.refusal()


@pytest.mark.parametrize(
    ("last", "given", "expected"),
    [
        (
            [50, NAN, 5],
            rule(
                "column_pair_values_a_to_be_greater_than_b",
                "stop",
                column_A="sales",
                column_B="store",
            ),
            [50, 50, 5],
        ),
        (
            [100, NAN, 45],
            rule(
                "multicolumn_sum_to_equal", "stop", column_list=["store", "online"], sum_total=100
            ),
            [100, 55, 45],
        ),
    ],
)
@pytest.mark.slow
def test_imputed_values_meet_a_rule_on_several_columns(desk, last, given, expected):
    office = census(desk, last, [given], PARTS[:1], contracts=True)
    assert office.figures()[:, 0] - [300, 240, 60] == pytest.approx(expected)


@pytest.mark.slow
def test_an_imputed_value_just_past_a_limit_is_moved_to_it(desk):
    office = census(desk, [NAN, 1, 1], [at_most("sales", 100)], PARTS[:1], tax=110)
    office.edit("100.0,80", "80.0,80", "in.csv")  # the ratio gives 102.7, give or take 12
    assert office.figures()[0, 0] == pytest.approx(380)


def two_months(desk, february, january_decision="", rules=(), ids="abcde"):
    """In January a reports 5000, and the rest 100."""
    survey = {
        "period": "2026-02",
        "frame": {"path": "frame-{period}.csv", "id": "shop"},
        "previous": {"last": "sales"},
        "phase_one": {
            "n": "all",
            "variables": "sales",
            "returns": "{period}.csv",
            "expectations": [{k: v for k, v in one.items() if v} for one in rules],
        },
        "decisions": "decided-{period}.csv",
        "imputation": {
            "impute": {
                "variables": "sales",
                "model": "ratio",
                "using": ["last", "tax"],
                "nonrespondents": "all",
            }
        },
        "estimates": {"total": "sales"},
    }
    tables = {}
    for period, shops, sales in (
        ("2026-01", "abcde", [5000] + [100] * 4),
        ("2026-02", ids, february),
    ):
        table = pd.DataFrame({"shop": list(shops), "tax": 100, "sales": sales})
        tables[f"frame-{period}"] = table[["shop", "tax"]]
        tables[period] = table.assign(status=np.where(table.sales.isna(), "refusal", "respondent"))
    office = desk().write(survey, **tables)
    office.period = office.period.with_name("2026-02")
    decide(office, "decided-2026-01.csv", january_decision)
    assert office.run("--period", "2026-01") == "done"
    return office


FLAG, REJECT = (at_most("sales", 1000, action) for action in ("flag", "impute"))
ALONE = "a,weight_one,,,one-off"


@pytest.mark.parametrize(
    ("february", "decision", "rules", "imputed"),
    [
        ([100, NAN, 100, 100, 100], ALONE, [], 100),  # not through the ratio
        ([NAN, 100, 100, 100, 100], ALONE, [], 100),  # nor as its own history
        pytest.param([NAN, 100, 100, 100, 100], "", [REJECT], 100, marks=pytest.mark.slow),
        ([100, NAN, 100, 100, 100], "", [FLAG], 100),
        pytest.param(
            [NAN, 100, 100, 100, 100], "", [FLAG], 5000, marks=pytest.mark.slow
        ),  # it remains the unit's own history
        pytest.param(
            [100, NAN, 100, 100, 100],
            "a,accept,,,real",
            [FLAG],
            100 * 400 / 5300,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            [100, NAN, 9000, 100, 100], "", [FLAG], 100, marks=pytest.mark.slow
        ),  # flagged in this period
    ],
)
def test_what_was_doubted_in_either_period_is_no_source(desk, february, decision, rules, imputed):
    office = two_months(desk, february, decision, rules)
    assert office.figures()[0, 0] == pytest.approx(np.nansum(february) + imputed)


@pytest.mark.slow
def test_history_is_not_lost_to_ids_that_changed_their_spelling(desk):
    office = two_months(desk, [NAN, 100, 100, 100, 100], ids=["0a", *"bcde"])
    assert "`exact_ids: true`" in office.refusal()
    office.edit('"last": "sales"', '"last": {"variable": "sales", "exact_ids": true}')
    assert office.figures()[0, 0] == pytest.approx(400 + 100)


@pytest.mark.slow
def test_the_survey_file_can_lift_the_floor_at_zero(desk):
    steps = [{"impute": PARTS[0]["impute"] | {"bounds": ["-inf", "inf"]}}]
    office = census(desk, [NAN] * 3, steps=steps, tax=-50)
    assert office.figures()[0, 0] == pytest.approx(250)
    office.edit('"-inf"', "0")
    assert office.figures()[0, 0] == pytest.approx(300)
