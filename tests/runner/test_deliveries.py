"""Returns that come in several files, and decisions that a later delivery outdates. Each survey is a
census, so the expected totals are sums by hand."""

import pandas as pd
import pytest

from twophase.stages.fieldwork.outdated import _seem_reversed

HEAD = "shop,sales,stock,status\n"
MAIN = HEAD + "a,10,1,respondent\nb,,,noncontact\nc,30,3,respondent\nd,40,4,out_of_scope\n"
AT_MOST = {
    "type": "expect_column_values_to_be_between",
    "kwargs": {"column": "sales", "max_value": 99},
}


def delivered(desk, files, returns=None, rules=(), **more):
    first = {"n": "all", "variables": ["sales", "stock"], "expectations": list(rules)}
    survey = {
        "frame": {"path": "frame.csv", "id": "shop"},
        "phase_one": first | {"returns": {"path": "in/*.csv", **(returns or {})}},
        "estimates": [{"total": "sales"}, {"total": "stock"}],
    }
    office = desk().write(survey | more, frame=pd.DataFrame({"shop": list("abcd")}))
    (office.folder / "in").mkdir()
    for name, text in files.items():
        deliver(office, name, text)
    return office


def deliver(office, name, text):
    (office.folder / "in" / f"{name}.csv").write_text(text)


def deciding(desk, decision, **keys):
    office = delivered(
        desk,
        {"main": MAIN.replace("b,,,noncontact", "b,20000,2,respondent")},
        decisions="decisions.csv",
        imputation={"impute": {"variables": "sales"}},
        **keys,
    )
    decide(office, decision)
    return office


def decide(office, row):
    (office.folder / "decisions.csv").write_text(
        f"shop,decision,variable,value,reason,was\n{row}\n"
    )


@pytest.mark.parametrize("returns", [{}, {"blank_is_zero": ["sales"]}])
def test_answers_are_merged_by_item_and_what_is_set_aside_is_listed(desk, returns):
    files = {
        "late": HEAD + "b,20,2,respondent\n",
        "main": MAIN,
        "recontact": HEAD + "c,,9,respondent\na,,,refusal\n",
    }
    office = delivered(desk, files, returns)
    assert office.figures()[:, 0].tolist() == [10 + 20 + 30, 1 + 2 + 9]
    assert office.result("set_aside").iloc[:, :4].to_numpy().tolist() == [
        ["c", "stock", 3, "main.csv"],
        ["d", "sales", 40, "main.csv"],
        ["d", "stock", 4, "main.csv"],
    ]
    assert office.command("check", office.survey).status == 0


def test_a_correction_does_not_give_way_to_the_main_file_for_its_name(desk):
    office = delivered(desk, {"main": MAIN, "corrections": HEAD + "a,17,,respondent\n"})
    assert "in the order of delivery" in office.refusal()
    (office.folder / "in/main.csv").rename(office.folder / "in/1 main.csv")
    assert office.figures()[0, 0] == pytest.approx((17 + 30) * 3 / 2)


@pytest.mark.parametrize(
    ("first", "later", "is_doubtful"),
    [
        ("late", "main", True),
        ("main (1)", "main", True),
        ("week1-2", "week1", True),
        ("main", "main_old", True),
        ("revised/a", "week/a", True),
        ("main", "recontact", False),
        ("main-old", "main", False),
        ("week1_corrections", "week10", False),
        ("1_corrections", "2_final", False),
        ("chocolate", "goldsmiths", False),
    ],
)
def test_only_names_that_contradict_their_order_are_doubted(first, later, is_doubtful):
    assert _seem_reversed(f"/updates/{first}.csv", f"/updates/{later}.csv") == is_doubtful


def test_a_reworded_correction_is_still_held_to_the_value_that_it_met(desk):
    office = deciding(desk, "b,correct,sales,20,in dollars,")
    office.run()
    office.edit("20000", "50", "in/main.csv")
    decide(office, "b,correct,sales,20,in dollars (phoned),")
    assert "now reported as 50" in office.refusal()


def test_disposable_income_is_no_column_of_statuses(desk):
    text = "shop,sales,stock,disposable_income\n" + "".join(f"{one},2,1,900\n" for one in "abcd")
    assert delivered(desk, {"main": text}).figures()[0, 0] == 8


@pytest.mark.slow
def test_an_answer_that_is_overwritten_with_a_non_answer_is_lost_only_on_request(desk):
    office = delivered(desk, {"main": MAIN.replace("b,,,noncontact", "b,20,2,respondent")})
    office.run()
    deliver(office, "main", MAIN)
    assert "--accept-lost phase_one" in office.refusal()
    assert office.figures("--accept-lost", "phase_one")[0, 0] == pytest.approx(60)


@pytest.mark.parametrize(
    ("decision", "first", "then"),
    [
        ("correct,sales,20", 60, 60),
        pytest.param("impute,sales,", 60, 60, marks=pytest.mark.slow),
        pytest.param("accept,sales,", 20040, 540, marks=pytest.mark.slow),
        pytest.param("accept,,", 20040, 540, marks=pytest.mark.slow),
    ],
)
def test_a_decision_does_not_outlive_the_value_that_it_met(desk, decision, first, then):
    office = deciding(desk, f"b,{decision},checked,", rules=[AT_MOST])
    assert office.figures()[0, 0] == pytest.approx(first)
    office.edit("20000", "500", "in/main.csv")
    for _ in range(2):
        assert "now reported as 500" in office.refusal()
    decide(office, f"b,{decision.replace(',,', ',sales,')},checked,500")
    assert office.figures()[0, 0] == pytest.approx(then)


@pytest.mark.parametrize("said", ["in dollars,81000", "was 81000: dollars,"])
def test_a_correction_that_says_its_old_value_is_held_to_it_from_the_first_run(desk, said):
    office = deciding(desk, f"b,correct,sales,81,{said}")
    assert "now reported as 20000" in office.refusal()
    office.edit("20000", "81000", "in/main.csv")
    assert office.figures()[0, 0] == 121
    office.edit("81000", "81", "in/main.csv")  # the unit has sent the right value itself
    assert office.figures()[0, 0] == 121


@pytest.mark.slow
def test_a_correction_must_say_which_of_two_delivered_values_it_is_about(desk):
    office = deciding(desk, "b,correct,sales,20,in dollars,")
    deliver(office, "recontact", HEAD + "b,25,,respondent\n")
    assert "several values" in office.refusal()


def test_a_follow_ups_blank_leaves_what_the_phases_own_file_gave(desk):
    office = delivered(desk, {"main": MAIN})
    office.edit('"n": "all"', '"n": "all", "follow_up": {"n": 2, "returns": "again.csv"}')
    assert office.run() == "waiting"
    deliver(office, "zlate", HEAD + "b,20,2,respondent\n")
    (office.folder / "again.csv").write_text(HEAD + "b,,5,respondent\n")
    assert office.figures()[:, 0].tolist() == [60, 9]
    assert [2, "the returns of phase_one"] in office.result("set_aside")[
        ["value", "file"]
    ].to_numpy().tolist()


@pytest.mark.parametrize("name", ["Final status", "disposition", "result"])
def test_a_probable_column_of_statuses_is_not_ignored(desk, name):
    text = MAIN.replace("b,,,noncontact", "b,20,2,respondent").replace("status", name)
    office = delivered(desk, {"main": text})
    assert f'Is it "{name}"' in office.refusal()
    office.edit('"in/*.csv"', '"in/*.csv", "status_column": "none"')
    assert office.figures()[0, 0] == 100
    office.edit('"none"', f'"{name}"')
    assert office.figures()[0, 0] == 60


def test_rows_whose_period_is_written_in_another_way_are_not_dropped(desk):
    text = "shop,sales,stock,when\na,1,1,2026-Q4\nb,1,1,2026Q4\nc,1,1,2026-Q3\n"
    assert "row 3" in delivered(desk, {"main": text}, {"period_column": "when"}).refusal()


@pytest.mark.slow
def test_members_are_merged_one_by_one_across_files_and_the_follow_up(desk):
    head = "shop,person,sales,stock,status\n"
    others = "".join(f"{shop},1,10,1,respondent\n" for shop in "acd")
    office = delivered(desk, {"main": head + others + "b,,,,noncontact\n"})
    keys = '"members": "person", "follow_up": {"n": 2, "returns": "again.csv"}'
    office.edit('"n": "all"', f'"n": "all", {keys}')
    assert office.run() == "waiting"
    deliver(office, "late", head + "b,1,100,20,respondent\nb,2,200,30,respondent\n")
    (office.folder / "again.csv").write_text(head + "b,1,,50,respondent\n")
    assert office.figures()[:, 0].tolist() == [30 + 100 + 200, 3 + 50 + 30]
    assert office.result("set_aside").iloc[0, :3].tolist() == ["b#1", "stock", 20]
