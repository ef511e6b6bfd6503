"""What users' rules do with gaps and mistakes, in real Great Expectations."""

import pandas as pd
import pytest

from twophase.config.inputs import Expectation
from twophase.data_contracts.checking import Check, Violation, great_expectations, validate
from twophase.data_contracts.user_rules import user_rules
from twophase.errors import InputError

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
