import pandas as pd
import pyreadstat
import pytest

from twophase.errors import InputError
from twophase.files.returns import read_returns
from twophase.files.source import Source
from twophase.stages.fieldwork.deliveries import merged
from twophase.stages.stage import ID, STATUS

STATUSES = {name: name for name in ("respondent", "refusal", "out_of_scope")} | {"1": "respondent"}
LONG = {"long": ("item", "value")}


@pytest.fixture
def returns(saved):
    def read(*texts, columns=None, **options):
        sources = [saved(text, f"week{week}.csv") for week, text in enumerate(texts, 9)]
        known = pd.Series(["01", "02", "03"])
        table = read_returns(
            sources[::-1],
            "id",
            columns or {"y": "infer"},
            known=known,
            statuses=STATUSES,
            **options,
        )
        table = merged(table.rename(columns={"id": ID, "status": STATUS}))
        return {
            id: [None if pd.isna(cell) else cell for cell in row]
            for id, *row in table.itertuples(index=False)
        }

    return read


def test_the_later_file_by_name_wins_among_answers_and_a_non_answer_never_does(returns):
    read = returns("id,y\n01,5\n02,6\n03,\n", "id,status,y\n1,Refusal,\n2,,7\n9,,4\n")
    assert read == {
        "01": ["respondent", 5],
        "02": ["respondent", 7],
        "03": [None, None],
        "9": ["respondent", 4],
    }


def test_rows_are_indexed_by_file_and_row_and_no_file_gives_no_rows(saved):
    source, known = saved("id\n\n01\n"), pd.Series(["01"])
    table = read_returns([source], "id", {"y": "number"}, known=known, optional=["y"])
    assert list(table.index) == [(source.label, 3)]
    nothing = read_returns([], "id", {"y": "number"}, known=known)
    assert nothing.empty
    assert nothing.dtypes.equals(table.dtypes)


def test_statuses_are_read_as_typed(returns):
    read = returns("id,status,y\n01,Out of scope,\n02,1.0,3\n03,RESPONDENT.,4\n")
    assert [status for status, _ in read.values()] == ["out_of_scope", "respondent", "respondent"]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("id,y\n01,1\n02,2\n1,3\n", {}, "more than once, in rows 2, 4"),
        ("id,y\n01,1\n,2\n", {}, "no id in row 3"),
        ("id,status,y\n1,respondent,3\n2,refusal,\n3,X9,0\n", {}, '"X9" in 1 row'),
        ("id,item,value\n01,y,1\n01,Y,2\n", LONG, "same item twice, in rows 2, 3"),
        ("id,item,value\n01,y,1\n,y,2\n", LONG, "no id in row 3"),
        ("id,item,value\n01,,1\n", LONG, "no item in row 2"),
        ("id,item,value\n01,why,1\n", LONG, "none of the items"),
        ("id,item,value\n01,y,1\n02,y,2\n03,y,x\n", LONG, "in row 4"),
        ("id,status,item,value\n01,1,y,1\n01,refusal,z,\n", LONG, "different values, in rows 2, 3"),
    ],
)
def test_unclear_returns_are_refused_by_row(text, options, words, returns):
    with pytest.raises(InputError) as caught:
        returns(text, **options)
    assert words in caught.value.explain()
    assert "week9.csv" in caught.value.place


def test_an_inferred_column_has_one_kind_across_files(returns):
    assert returns("id,y\n01,7\n03,8\n", "id,y\n02,07\n") == {
        "01": ["respondent", "7"],
        "03": ["respondent", "8"],
        "02": ["respondent", "07"],
    }
    with pytest.raises(InputError, match=r"week10.*text where a number belongs"):
        returns("id,y\n01,7\n03,8\n", "id,y\n02,seven\n")


def test_a_long_file_gives_what_the_wide_one_does(returns):
    columns = {"y": "number", "kind": "infer"}
    wide = returns("id;status;y;kind\n1;1;1,5;07\n2;refusal;;\n3;;1.234;\n", columns=columns)
    as_item = "id;item;value\n1;status;1\n1;Y;1,5\n2;status;refusal\n1;kind;07\n3;y;1.234\n"
    as_column = "id;status;item;value\n1;1;y;1,5\n1;;kind;07\n2;refusal;;\n3;;y;1.234\n"
    assert wide["03"] == [None, 1234, None]
    assert returns(as_item, columns=columns, **LONG) == wide
    assert returns(as_column, columns=columns, **LONG) == wide
    assert returns("id,item,value\n", columns=columns, **LONG) == {}


def test_only_a_respondents_blank_becomes_zero(returns):
    text = "id,status,x,y\n01,respondent,,\n02,refusal,,\n03,,5,\n4,,,\n5,respondent,1,n/a\n"
    read = returns(text, columns={"x": "number", "y": "number"}, blank_is_zero=["y"])
    assert [y for *_, y in read.values()] == [0, None, 0, None, None]
    assert read["01"][1] is None
    long = returns(
        "id,item,value\n01,x,5\n", columns={"x": "infer", "y": "infer"}, blank_is_zero=["y"], **LONG
    )
    assert long == {"01": [None, 5, 0]}


@pytest.mark.parametrize(("name", "y"), [("Y", None), ("value", None), ("other", -9)])
def test_missing_in_a_long_file_names_an_item_or_the_column_of_values(saved, name, y):
    def read(name):
        text = "id,p,item,value\n01,a,y,-9\n01,a,other,1\n"
        sources, known = [saved(text, missing={name: [-9]})], pd.Series(["01"])
        return read_returns(sources, "id", {"y": "number"}, known=known, period=("p", "a"), **LONG)

    assert read(name)["y"].dropna().tolist() == ([] if y is None else [y])
    with pytest.raises(InputError, match="no such column"):
        read("z")


def test_a_comma_is_no_decimal_mark_by_custom_when_other_files_have_whole_numbers(returns):
    with pytest.raises(InputError, match="like 1,234"):
        returns("id;y\n01;1,234\n", "id;y\n02;950\n")
    assert returns("id;y\n01;1,234\n", "id;y\n02;950\n03;2,5\n")["01"][1] == 1.234


def test_a_column_of_statuses_that_is_not_found_is_refused_but_a_question_is_not(returns):
    text = "id,Final status,y\n01,refusal,5\n"
    with pytest.raises(InputError, match=r'`status_column`.*"Final status"'):
        returns(text, needs_status=True)
    assert returns("id,y\n", needs_status=True) == {}
    answers = "id,marital_status,income,y\n01,married,refused,5\n"
    assert returns(answers) == {"01": [None, 5]}


@pytest.mark.parametrize("long", [{}, LONG])
@pytest.mark.parametrize("form", ["sav", "dta"])
def test_a_code_that_the_file_declares_missing_is_no_blank(tmp_path, form, long):
    name, path = "value" if long else "y", str(tmp_path / f"returns.{form}")
    values = [5.0, -9.0 if form == "sav" else "a", float("nan")]
    table = pd.DataFrame({"id": list("abc"), "status": "respondent", "item": "y", name: values})
    if form == "sav":
        pyreadstat.write_sav(table, path, missing_ranges={name: [-9]})
    else:
        pyreadstat.write_dta(table, path, missing_user_values={name: ["a"]})
    read = read_returns(
        [Source(path)], "id", {"y": "number"}, known=table["id"], blank_is_zero=["y"], **long
    )
    assert read["y"].fillna(-1).tolist() == [5, -1, 0]


def test_an_unknown_status_that_is_a_label_names_the_setting(tmp_path):
    table, path = pd.DataFrame({"id": ["a"], "status": [1.0]}), str(tmp_path / "returns.sav")
    pyreadstat.write_sav(table, path, variable_value_labels={"status": {1: "Complete"}})
    with pytest.raises(InputError, match="`labels: false`"):
        read_returns([Source(path)], "id", {}, known=table["id"], statuses=STATUSES)
