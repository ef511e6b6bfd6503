"""Numbers, flags and dates as typed. Expected values are what each spelling means."""

import pytest


@pytest.fixture
def column(saved):
    def save(cells, separator=",", **settings):
        rows = [f'{row}{separator}"{cell}"' for row, cell in enumerate(cells)]
        return saved("\n".join([f"id{separator}y", *rows, ""]), **settings)

    return save


@pytest.mark.parametrize("kind", ["number", "infer"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234", "1.234"], [1234.5, 1234, 1.234]),
        (["1.234,5", "1,234", "1.234"], [1234.5, 1.234, 1234]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,234", "1,234,567", "12,34,567"], [1234, 1234567, 1234567]),
        (["1,234", "1234,567"], [1.234, 1234.567]),
        (["1 234,5", "1\u202f234", "1\xa0000"], [1234.5, 1234, 1000]),
        (["1'234.5", "1’000"], [1234.5, 1000]),
        (["1,234E+03", "2e-1"], [1234, 0.2]),
        (["$1,234.50", "-$5", "$-5", "($5.25)", "7"], [1234.5, -5, -5, -5.25, 7]),
        (["12,50 €", "3 €"], [12.5, 3]),
        (["(17)", "17-", "−17", "+17", "１７"], [-17, -17, -17, 17, 17]),
        (["12.3%", "5 %"], [0.123, 0.05]),
        (["3", "NA", "n/a", ".", "#N/A", "NaN", "NULL", ".a", ""], [3, *[None] * 8]),
        (["2000000000", "2100000000"], [2e9, 2.1e9]),
    ],
)
def test_a_column_that_shows_its_marks_is_read(cells, values, separator, kind, column, lists):
    assert lists(column(cells, separator), y=kind)["y"] == values


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (["1.234", "12"], ",", [1.234, 12]),
        (["1,234", "12"], ",", [1234, 12]),
        (["1,234", "12,500"], ";", [1.234, 12.5]),
    ],
)
def test_the_separator_settles_its_own_custom(cells, separator, values, column, lists, notices):
    assert lists(column(cells, separator), y="number")["y"] == values
    assert bool(notices) == ("," in cells[0] or any(map(str.isdigit, cells)))


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["1.234", "12"], ";"),
        (["1,234", "12"], ";"),
        (["1.234"], "\t"),
        (["1,234"], "\t"),
        (["1,234", "1.234"], ","),
    ],
)
def test_true_ambiguity_is_refused_until_decimal_is_set(cells, separator, column, lists, refusal):
    assert "`decimal`" in refusal(column(cells, separator), y="number").remedy
    for mark in ".,":
        first = lists(column(cells, separator, decimal=mark), y="number")["y"][0]
        assert first == (1.234 if mark in cells[0] else 1234)


def test_another_column_of_numbers_settles_the_mark(saved, lists):
    assert lists(saved("x;y\n1,5;1.234\n"), y="number")["y"] == [1234]
    assert lists(saved("x;y\n1.5;1.234\n"), x="number", y="number")["y"] == [1.234]


def test_a_column_at_odds_with_its_file_is_refused(saved, refusal):
    source = saved("x;y\n1,5;1.234\n2,5;1.5\n")
    assert "`decimal`" in refusal(source, x="number", y="number").remedy


def test_a_column_that_may_hold_codes_does_not_overrule_the_separator(saved, refusal):
    assert "`decimal`" in refusal(saved("nace;y\n47.11;1.234\n"), y="number").remedy
    assert "`decimal`" in refusal(saved('ticked,y\n"1,2",1.234\n'), y="number").remedy


@pytest.mark.parametrize(
    "stray",
    [
        "about 5",
        "inf",
        "-Infinity",
        "1e999",
        "#DIV/0!",
        "1,5",
        "1,23,4",
        "5-3",
        "(5",
        "-5-",
        "10²",
        "<5",
        "1 2",
    ],
)
def test_a_stray_cell_is_refused_by_row_and_kept_out_of_the_log(stray, column, refusal):
    error = refusal(column(["1.5", "2.5", stray]), y="number")
    assert "row 4" in error.cause
    assert error.place.endswith("table.csv, column y")
    assert stray in error.offenders[0]
    assert stray not in error.cause + error.remedy


@pytest.mark.parametrize("cells", [["5%", "0.05"], ["$5", "€5"]])
def test_mixed_units_are_refused(cells, column, refusal):
    assert "different units" in refusal(column(cells), y="number").cause


@pytest.mark.parametrize("cell", ["-", "None"])
def test_a_dash_is_zero_or_missing_as_the_user_says(cell, column, lists, refusal):
    cells = ["3", "4", cell, "NA"]
    error = refusal(column(cells), y="infer")
    assert "row 4" in error.cause and "`zero`" in error.remedy and "`missing`" in error.remedy
    assert lists(column(cells, missing=[cell]), y="infer")["y"] == [3, 4, None, None]
    assert lists(column(cells, zero={"Y": [cell]}), y="infer")["y"] == [3, 4, 0, None]


def test_declared_missing_codes_apply_everywhere_or_by_column(saved, lists):
    text = "id,x,y\n-4,-4,-4.0\n2,dk,DK\n"
    kinds = {"id": "id", "x": "code", "y": "number"}
    everywhere = lists(saved(text, missing=("-4", "dk")), **kinds)
    assert everywhere == {"id": ["-4", "2"], "x": [None, None], "y": [None, None]}
    assert lists(saved(text, missing={"y": ["-4", "dk"]}), **kinds)["x"] == ["-4", "dk"]


@pytest.mark.parametrize(
    "cells", [["07", "7"], ["NA", "US", "1"], ["1234567890123456789", "1"], ["01.11", "47.11"]]
)
def test_infer_keeps_codes_as_typed(cells, column, lists):
    assert lists(column(cells), y="infer")["y"] == cells


def test_infer_refuses_stray_text_among_numbers(column, refusal):
    assert "`codes`" in refusal(column(["1", "2", "x"]), y="infer").remedy


def test_flags(column, lists, refusal):
    cells = ["1", "0", "Yes", "NO", "TRUE", "f", "1.0", "0.0", "", "NA"]
    assert lists(column(cells), y="flag")["y"] == [1, 0, 1, 0, 1, 0, 1, 0, None, None]
    assert "row 3" in refusal(column(["1", "2"]), y="flag").cause


def test_a_column_of_yes_and_no_serves_as_numbers(column, lists, refusal):
    assert lists(column(["TRUE", "NA", "FALSE"]), y="number")["y"] == [1, None, 0]
    assert "row 3" in refusal(column(["5", "no"]), y="number").cause


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31",
        "2024/1/31",
        "20240131",
        "31/01/2024",
        "1/31/24",
        "31.01.2024",
        "31 Jan 2024",
        "31JAN2024",
        "January 31st, 2024",
        "31-Jan-24",
        "45322",
        "1/31/2024 0:00",
    ],
)
@pytest.mark.parametrize("kind", ["code", "infer", "text"])
def test_with_date_order_each_spelling_of_a_day_is_one_code(cell, kind, column, lists):
    source = column([cell, "NA", "2024-02-01"], date_order="mdy" if cell[1] == "/" else "dmy")
    assert lists(source, y=kind)["y"] == ["2024-01-31", None, "2024-02-01"]


def test_date_order_tells_the_day_from_the_month(column, lists, refusal):
    assert lists(column(["01/02/2024"], date_order="dmy"), y="code")["y"] == ["2024-02-01"]
    assert lists(column(["01/02/2024"], date_order="mdy"), y="code")["y"] == ["2024-01-02"]
    assert lists(column(["01/02/2024"]), y="code")["y"] == ["01/02/2024"]
    assert "row 3" in refusal(column(["01/02/24", "13/02/24"], date_order="mdy"), y="code").cause


@pytest.mark.parametrize("cells", [["45322", "20240131"], ["01.11.10", "47.99.00"]])
def test_date_order_leaves_other_codes_alone(cells, column, lists):
    assert lists(column(cells, date_order="dmy"), y="code")["y"] == cells


@pytest.mark.parametrize("kind", ["number", "infer"])
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.250,-", "1.300", "-7,--", "(8,-)", "17-", "1,5-"], [1250, 1300, -7, -8, -17, -1.5]),
        (["1'250.-", "Fr. 1'250.–", "3.—"], [1250, 1250, 3]),
        (["250,- €", "-   €"], [250, 0]),
        (["kr 1 250,-"], [1250]),
        ([" $ -   ", "$-", " $   1,250.50 ", "$ -5"], [0, 0, 1250.5, -5]),
    ],
)
def test_a_dash_for_no_cents_or_for_zero_is_no_minus(column, lists, cells, values, kind):
    assert lists(column(cells, ";"), y=kind) == {"y": values}


def test_missing_names_its_columns_as_the_header_is_matched(saved, lists, refusal):
    text = "id,Pay,x,X\n1,-9,-9,-9\n"
    read = lists(saved(text, missing={"PAY ": [-9], "X": [-9]}), pay="number", x="number")
    assert read == {"pay": [None], "x": [-9]}
    error = refusal(saved(text, missing={"Pya": [-9]}), Pay="number")
    assert '`missing` names "Pya"' in error.cause
    assert error.remedy == 'Did you mean "Pay"?'


@pytest.mark.parametrize(("count", "whole"), [(3, "999"), (60, "1000")])
def test_three_decimals_among_whole_numbers_are_told(column, lists, notices, count, whole):
    cells = [*(f"{unit + 1}.273" for unit in range(count)), whole]
    assert lists(column(cells), y="number") == {"y": list(map(float, cells))}
    assert "like 1.234 stand among whole ones" in notices[0]


def test_many_numbers_that_all_look_grouped_by_points_are_refused(column, lists, refusal):
    cells = [*(f"{unit + 1}.273" for unit in range(60)), "999"]
    assert "`decimal`" in refusal(column(cells), y="number").remedy
    assert lists(column(cells, decimal=","), y="number")["y"][-2:] == [60273, 999]
    assert lists(column([*cells, "1.25"]), y="number")["y"][0] == 1.273
