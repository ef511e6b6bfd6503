"""Smooth functions of totals."""

import numpy as np
import pytest

import twophase as tp
from support.chains import assert_backward_is_the_derivative, everything
from support.imputed import IMPUTED
from support.tables import random_table, two_phase
from twophase.estimation.statistics.formula import Formula, FunctionOfTotals
from twophase.estimation.statistics.totals import measured_values

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")
NUMBERS = ["estimate", "se", "var_phase_one", "var_phase_two", "var_nonresponse", "df"]


@pytest.mark.parametrize("build", [everything, IMPUTED["items"], IMPUTED["mass"]])
def test_a_formula_gives_what_ratio_and_mean_give(build):
    sample = build(random_table(0))
    for formula, expected in [
        ("exp(log(y) - log('z'))", sample.ratio("y", "z", by="domain")),
        ("y / units()", sample.mean("y", by="domain")),
    ]:
        found = sample.function(formula, by="domain")
        np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS])
        assert found.notes.equals(expected.notes)


def test_every_rule_agrees_with_finite_differences():
    chain = two_phase(random_table(1))._chain
    formula = Formula.of("-sqrt(y * z) / (+x + 2) + (-y / z) ** 2 - exp(x / y) * log(z) ** (x / z)")
    statistic = FunctionOfTotals(formula, {name: measured_values(chain, name) for name in "xyz"})
    assert_backward_is_the_derivative(chain, statistic, chain.domains("domain"))


def test_a_domain_where_the_formula_has_no_value_gets_no_estimate():
    table = random_table(2)
    found = two_phase(table.assign(z=table.z * (table.domain != "p"))).function(
        "y / z", by="domain"
    )
    assert found.estimate.isna().tolist() == found.se.isna().tolist() == [True] + [False] * 5


@pytest.mark.parametrize(
    "text", ["", "2 + 2", "y +", "abs(y)", "y.real", "y ^ 2", "-" * 990 + "y", 3]
)
def test_anything_but_a_formula_of_totals_is_refused(text):
    with pytest.raises(tp.InputError, match="cannot be read"):
        two_phase(random_table(0)).function(text)
