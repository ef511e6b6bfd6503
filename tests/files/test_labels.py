"""Value labels, in files written by pyreadstat. Expected values are what the labels say."""

import pandas as pd
import pyreadstat
import pytest

from twophase.files.reading import read_table
from twophase.files.source import Source

SCALE = {1: "Not at all", 2: "A little", 3: "Half", 4: "Mostly", 5: "Fully"}


@pytest.fixture
def labelled(tmp_path):
    def save(values, labels, write=pyreadstat.write_sav, **settings):
        write(pd.DataFrame({"y": values}), tmp_path / "t", variable_value_labels={"y": labels})
        return Source(str(tmp_path / "t"), **settings)

    return save


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_codes_and_flags_are_read_by_their_labels_and_numbers_are_not(write, labelled, lists):
    source = labelled([1, 2, 3, 4], {1: "North", 2: "Other", 3: "Other"}, write)
    assert lists(source, y="code")["y"] == ["North", "Other (2)", "Other (3)", "4"]
    assert lists(source, y="infer")["y"] == [1, 2, 3, 4]
    assert lists(source, y="id")["y"] == list("1234")
    assert lists(Source(source.path, labels=False), y="code")["y"] == list("1234")
    source = labelled([1, 2], {1: "Yes", 2: "No"}, write)
    assert lists(source, y="flag")["y"] == [1, 0]
    assert lists(source, y="number")["y"] == [1, 2]
    assert lists(source, y="infer")["y"] == ["Yes", "No"]


@pytest.mark.parametrize("kind", ["code", "infer", "text"])
def test_codes_of_text_are_read_by_their_labels(kind, labelled, lists):
    source = labelled(["N", "S", "X"], {"N": "North", "S": "South"})
    assert lists(source, y=kind)["y"] == ["North", "South", "X"]


def test_a_missing_code_is_not_taken_for_a_label(labelled, lists):
    assert lists(labelled([9, 10], {9: "8", 10: "9"}, missing=[9]), y="code")["y"] == [None, "9"]


def test_labelled_codes_keep_their_order(labelled):
    source = labelled([10, 3, None, 1, 2], {10: "Richest", 1: "Poorest", 2: "Second", 4: "Fourth"})
    read = read_table(source, {"y": "code"}, ordered=True)["y"]
    assert list(read.cat.categories) == ["Poorest", "Second", "3", "Richest"]
    assert list(read.cat.codes) == [3, 2, -1, 0, 1]


def test_an_ordered_category_in_parquet_keeps_its_order(tmp_path):
    sizes = pd.Categorical(["large", "small"], ["small", "medium", "large"], ordered=True)
    pd.DataFrame({"y": sizes}).to_parquet(tmp_path / "t")
    read = read_table(Source(str(tmp_path / "t")), {"y": "code"}, ordered=True)["y"]
    assert list(read.cat.categories) == ["small", "large"]


@pytest.mark.parametrize(
    "label", ["Don't know", "DON’T KNOW", "Refused", "Can't choose", "Weiß nicht"]
)
@pytest.mark.parametrize("others", [{}, SCALE])
def test_a_value_labelled_as_no_answer_is_missing(label, others, labelled, lists, notices):
    source = labelled([1, 5, 8], others | {8: label})
    assert lists(source, y="number")["y"] == [1, 5, None]
    assert label in notices[0]
    assert lists(source, y="code")["y"][2] == label
    assert lists(Source(source.path, labels=False), y="number")["y"] == [1, 5, 8]


@pytest.mark.parametrize(
    ("code", "label"), [(6, "Not applicable"), (9, "En osaa sanoa"), (999, "x"), (-8, "x")]
)
@pytest.mark.parametrize("others", [{}, SCALE])
def test_a_labelled_value_that_may_be_no_amount_is_refused(
    code, label, others, labelled, lists, refusal
):
    source = labelled([1, 5, code], others | {code: label})
    assert "`missing`" in refusal(source, y="number").remedy
    assert lists(Source(source.path, missing=[label]), y="number")["y"] == [1, 5, None]
    assert lists(Source(source.path, zero=[code]), y="number")["y"] == [1, 5, 0]


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([1, 3, 5], {1: "Not at all", 5: "Fully"}),
        ([0, 40, 99], {0: "None", 99: "99 or more"}),
        ([-2, 0, 2], {-2: "Worse", 2: "Better"}),
        ([1, 9], {code: f"step {'abcdefghij'[code]}" for code in range(1, 10)}),
    ],
)
def test_the_labelled_ends_of_a_scale_are_numbers(values, labels, labelled, lists, notices):
    assert lists(labelled(values, labels), y="number")["y"] == values
    assert notices == []


@pytest.mark.parametrize(
    ("values", "labels"),
    [([0, 1, 0], {0: "Granted", 1: "Refused"}), ([2, 3, 4], SCALE | {3: "Unsure"})],
)
def test_a_label_that_may_be_the_answer_itself_is_refused(values, labels, labelled, lists, refusal):
    assert "`labels: false`" in refusal(labelled(values, labels), y="number").remedy
    assert lists(Source(labelled(values, labels).path, labels=False), y="number")["y"] == values
