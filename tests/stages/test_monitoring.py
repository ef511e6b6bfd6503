"""Response rates and the R-indicator. Today's CVs are held to real closings in test_overview.py."""

import itertools

import numpy as np
import pandas as pd
import pytest

from twophase.stages.fieldwork import monitoring
from twophase.stages.stage import ID, STATUS

LETTERS = {"r": "respondent", "x": "refusal", "p": "pending", "o": "out_of_scope"}


def units_of(*strata):
    """Each stratum is its units' statuses, a letter each, and their weights."""
    return pd.concat(
        pd.DataFrame({"stratum": at, "status": [LETTERS[one] for one in text], "weight": weights})
        for at, (text, weights) in enumerate(strata)
    )


def test_rates_leave_out_units_out_of_scope_as_worked_by_hand():
    units = units_of(("rxpo", [6.0, 1, 3, 50]), ("o", 2.0))
    table = monitoring.response_by_stratum(units, ["a", "b", "none drawn"])
    assert table["n"].tolist() == [4, 1, 0]
    assert table.loc[0, ["rate", "weighted_rate"]].tolist() == pytest.approx([1 / 3, 6 / 10])
    assert table.loc[1:, ["rate", "weighted_rate"]].isna().all(axis=None)


def test_a_unit_weighs_one_over_its_probability_at_every_draw_that_it_was_in():
    def draw(ids, probability):
        return {"units": pd.DataFrame({ID: list(ids), "stratum": 0, "probability": probability})}

    tables = {
        "phase_one_selection": draw("abc", [0.1, 0.5, 0.5]),
        "phase_one_follow_up_selection": draw("c", 0.25),
        "phase_two_selection": draw("abc", [0.5, 0.2, 0.2]),
        "phase_two_collection": {"units": pd.DataFrame({ID: ["a", "c"], STATUS: "pending"})},
    }
    weights = monitoring.issued_units("phase_two", tables)["weight"]
    assert weights.tolist() == pytest.approx([10 * 2, 2 * 4 * 5])


def test_the_r_indicator_as_worked_by_hand():
    # Shares 3/4 and 1/4, rates 4/5 and 1/5: the rates' variance is 3/16 * 0.36 = 0.0675.
    # Each rate's own variance is 0.16 / 4, which adds 2 * 3/16 * 0.04 = 0.015.
    units = units_of(("rrrrxo", 3.0), ("rxppp", 1.0))
    assert monitoring.r_indicator(units) == pytest.approx(1 - 2 * np.sqrt(0.0525))
    with_lone_unit = units_of(("rrrrxo", 3.0), ("rxppp", 1.0), ("r", 9.0))
    assert monitoring.r_indicator(with_lone_unit) == monitoring.r_indicator(units)


@pytest.mark.parametrize(
    "strata", [[("rrx", 1.0)], [("pp", 1.0), ("xp", 1.0)], [("r", 1.0), ("x", 1.0)], [("o", 1.0)]]
)
def test_there_is_no_r_indicator_without_two_strata_and_a_response(strata):
    assert np.isnan(monitoring.r_indicator(units_of(*strata)))


def test_the_variance_of_chances_is_unbiased_over_every_pattern_of_response():
    strata = np.array([0, 0, 0, 1, 1, 2, 2, 2])
    weights = np.array([1.0, 4, 2, 7, 3, 1, 1, 5])
    chance = np.array([0.2, 0.9, 0.5])[strata]
    expected = 0.0
    # With no response at all the formula gives 0, where the function declines.
    for answered in map(np.array, list(itertools.product([False, True], repeat=8))[1:]):
        probability = np.where(answered, chance, 1 - chance).prod()
        expected += probability * monitoring.propensity_variance(strata, answered, weights)
    assert expected == pytest.approx(np.cov(chance, aweights=weights, ddof=0), rel=1e-12)


def test_in_a_simulation_of_small_strata_it_finds_the_truth_that_the_plain_formula_misses():
    random = np.random.default_rng(5)
    strata, weights = np.repeat(np.arange(60), 8), np.ones(480)
    chance = np.where(strata % 2, 0.75, 0.45)  # a standard deviation of 0.15, so R is 0.7
    found, plain = [], []
    for answered in random.random((300, 480)) < chance:
        status = np.where(answered, "respondent", "refusal")
        units = pd.DataFrame({"stratum": strata, "status": status, "weight": weights})
        found.append(monitoring.r_indicator(units))
        plain.append(1 - 2 * answered.reshape(60, 8).mean(axis=1).std())
    assert np.mean(found) == pytest.approx(0.7, abs=0.015)
    assert np.mean(plain) < 0.58
