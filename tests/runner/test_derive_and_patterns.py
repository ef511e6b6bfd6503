"""Derived columns and patterns, through real files."""

import pytest

from twophase.config.survey_file import load
from twophase.errors import InputError
from twophase.runner.engine.run import Run

SURVEY = """\
survey: costs
period: 2026
seed: 1
frame: {path: frame.csv, id: id}
derive:
  c_all: sum(c_*)
phase_one:
  n: 2
  variables: c_*
  returns: {path: returns.csv, blank_is_zero: c_*}
weighting:
  calibrate: {to: frame, variables: [x*]}
estimates:
  - {total: c_*}
  - {mean: c_2, by: nowhere}
"""


@pytest.fixture
def matched(tmp_path):
    def match(returns=None, old="", new=""):
        (tmp_path / "frame.csv").write_text("id,X10,x9,y\n1,1,1,1\n")
        (tmp_path / "survey.yaml").write_text(SURVEY.replace(old, new, 1))
        if returns:
            (tmp_path / "returns.csv").write_text(returns)
        return Run(load(tmp_path / "survey.yaml")).survey_file

    return match


def test_patterns_are_written_out_in_natural_order(matched):
    file = matched("c_10,id,C_2,status,note\n1,1,1,respondent,\n")
    survey = file.survey
    assert survey.phase_one.variables == survey.phase_one.returns.blank_is_zero == ("c_2", "c_10")
    assert survey.weighting[0].calibrate.variables == ("x9", "X10")
    assert survey.derive == {"c_all": "sum(`c_2`, `c_10`)"}
    assert [one.total for one in survey.estimates] == ["c_2", "c_10", "c_all", None]
    assert "line 15" in file.refusal(("estimates", 3, "by"), "").place


@pytest.mark.parametrize("returns", [None, "id,stratum,probability\n1,all,1\n"])
def test_before_the_returns_a_pattern_holds_the_names_that_are_spelled_out(matched, returns):
    assert matched(returns).survey.phase_one.variables == ("c_2", "c_*")


def test_the_items_of_a_long_file_are_its_columns(matched):
    long = ("blank_is_zero: c_*", "long: {item: item, value: value}")
    survey = matched("id,item,value\n1,c_2,5\n1,c_1,6\n1,d,7\n", *long).survey
    assert survey.phase_one.variables == ("c_1", "c_2")


@pytest.mark.parametrize(
    ("returns", "old", "new", "line"),
    [(None, "[x*]", "[z*]", 12), (None, "total: c_*", "total: d*", 14), ("id,d\n1,2\n", "", "", 9)],
)
def test_a_pattern_that_fits_nothing_is_refused(matched, returns, old, new, line):
    with pytest.raises(InputError, match=f"line {line} .*fits no column"):
        matched(returns, old, new)


def test_a_run_from_frame_to_table(office_at):
    office = office_at("new")
    office.edit("strata: [region]", "strata: [big]")
    office.edit("variables: [wages]", "variables: [w_*]")
    derive = "derive:\n  big: staff > 8\n  wages: sum(w_*)\n  gap: wages - sales + 0 * staff\n"
    office.edit(
        "estimates:\n", derive + "estimates:\n  - total: w_*\n  - total: gap\n  - total: sales\n"
    )

    def in_parts(table):
        return table.assign(w_1=table.wages / 4, w_2=table.wages * 0.75).drop(columns="wages")

    assert office.run() == "waiting"
    assert set(office.field("phase_one").stratum) == {"0", "1"}
    office.edit("staff > 8", "staff > 9")
    assert "column big: its values have changed" in office.refusal()
    office.edit("staff > 9", "staff > 8.5")  # the same values
    office.hand_in("phase_one")
    assert office.run() == "waiting"
    office.hand_in("phase_two", refusing=0.3, change=in_parts)
    assert office.run() == "waiting"
    office.hand_in("phase_two_follow_up", change=in_parts)
    assert office.run() == "done"
    totals = office.estimates().query("statistic == 'total'").set_index("variable").estimate
    weighted = (
        office.weights().weight @ office.population.set_index("shop").wages[office.weights().index]
    )
    assert totals[["wages", "w_1", "gap"]].tolist() == pytest.approx(
        [weighted, weighted / 4, weighted - totals["sales"]]
    )
    assert office.command("verify", office.survey).status == 0
