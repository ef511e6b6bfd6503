"""What users' rules do with gaps and mistakes, in real Great Expectations."""

import numpy as np
import pandas as pd
import pytest

from twophase.config.columns import Derived
from twophase.config.inputs import Expectation
from twophase.data_contracts.checking import Check, Violation, great_expectations, validate
from twophase.data_contracts.user_rules import user_rules
from twophase.errors import InputError
from twophase.stages.derive import with_derived

TABLE = pd.DataFrame({"sales": [20.0, 5, 9], "wages": [None, 7, 3], "name": list("abc")})


def check(kind, **kwargs):
    return validate(Check(user_rules([Expectation(type=kind, kwargs=kwargs)], TABLE), TABLE))


def test_a_gap_in_one_column_breaks_no_rule_on_two():
    with pytest.raises(Violation) as broken:
        check(
            "expect_column_pair_values_a_to_be_greater_than_b", column_A="sales", column_B="wages"
        )
    assert broken.value.rows.name.tolist() == ["b"]
    assert check("expect_multicolumn_sum_to_equal", column_list=["sales", "wages"], sum_total=12)


def test_a_rule_that_cannot_be_worked_out_does_not_blame_the_values():
    with pytest.raises(InputError, match="cannot be worked out"):
        check("expect_column_values_to_match_regex", column="name", regex="(")
    with pytest.raises(InputError, match="no \\$PARAMETER"):
        check("expect_column_values_to_be_between", column="sales", max_value={"$PARAMETER": "x"})


def test_the_users_own_context_stays_current():
    gx = great_expectations()
    theirs = gx.get_context(mode="ephemeral")
    assert check("expect_column_values_to_be_between", column="sales", min_value=0)
    projects = gx.data_context.data_context.context_factory.project_manager
    assert projects.get_current_project() is theirs


def shares():
    """Each row sums to 100 on paper, being made from whole hundredths."""
    cuts = np.sort(np.random.default_rng(1).integers(0, 10_001, (2000, 4)), axis=1)
    hundredths = np.diff(cuts, prepend=0, append=10_000)
    table = pd.DataFrame(
        np.vstack([[7010, 1980, 1010, 0, 0], hundredths]) / 100, columns=list("abcde")
    )
    return table.assign(hundred=100.0, id="any")


@pytest.mark.parametrize(
    ("expression", "kind", "kwargs"),
    [
        ("a", "multicolumn_sum_to_equal", {"column_list": list("abcde"), "sum_total": 100}),
        (
            "a + b + c + d + e",
            "column_pair_values_to_be_equal",
            {"column_A": "z", "column_B": "hundred"},
        ),
        (
            "sum(a, b, c, d, e) == 100",
            "column_values_to_be_in_set",
            {"column": "z", "value_set": [1]},
        ),
        (
            "100 - a - b - c - d - e",
            "column_values_to_be_in_set",
            {"column": "z", "value_set": [0]},
        ),
        (
            "(a + b + c + d) / 100 + 0.01 * e",
            "column_values_to_be_in_set",
            {"column": "z", "value_set": [1]},
        ),
        (
            "0.1 * sum(a, b, c, d, e) / 100",
            "column_sum_to_be_between",
            {"column": "z", "min_value": 200.1, "max_value": 200.1},
        ),
    ],
)
def test_sums_are_judged_as_on_paper(expression, kind, kwargs):
    def judged(table):
        table = with_derived(table, [Derived(name="z", expression=expression, kind="number")], "id")
        given = Expectation(type=f"expect_{kind}", kwargs=kwargs)
        return validate(Check(user_rules([given], table), table))

    table = shares()
    assert judged(table)
    table.loc[0, "a"] += 1e-7
    with pytest.raises(Violation):
        judged(table)
