"""Take-all units keep their weight. With full response they are then a constant, so the expected
values are those of calibrating the sampled units alone to what is left, which R's answers prove."""

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.planned import firms
from twophase.errors import collect_notices

FIRMS = firms(2000).assign(large=lambda table: table.staff > 60)
LARGE, OTHERS = FIRMS[FIRMS.large], FIRMS[~FIRMS.large]
TABLE = pd.concat([LARGE.assign(N=len(LARGE)), OTHERS.iloc[:120].assign(N=len(OTHERS))])
METHODS = [
    {"variables": ["staff", "region"]},
    {"variables": ["staff", "region"], "method": "raking"},
    {"variables": "staff", "method": "logit", "bounds": (0.3, 3)},
    {"variables": "staff", "method": "ratio", "by": "region"},
]


def sample(table=TABLE):
    return tp.Sample(table, strata="large", population_size="N")


@pytest.mark.parametrize("options", METHODS)
def test_sampled_units_alone_meet_what_is_left(options):
    kept = sample().calibrate(to=FIRMS, keep_certain=True, **options)
    alone = sample(TABLE[~TABLE.large]).calibrate(to=OTHERS, **options)
    assert (kept.weights[TABLE.large] == 1).all()
    assert (sample().calibrate(to=FIRMS, **options).weights[TABLE.large] != 1).all()
    found, expected = kept.total("wages").iloc[0], alone.total("wages").iloc[0]
    assert found.estimate == pytest.approx(expected.estimate + LARGE.wages.sum())
    assert found.se == pytest.approx(expected.se)

    kept, alone = (one.with_replicates("jackknife") for one in (kept, alone))
    assert (kept.replicate_weights[TABLE.large] == 1).all(axis=None)
    assert kept.total("wages").se[0] == pytest.approx(alone.total("wages").se[0])


def test_a_category_of_take_all_units_alone_is_met_already():
    kept = sample().calibrate("staff", to=FIRMS, by="large", keep_certain=True)
    assert (kept.weights[TABLE.large] == 1).all()
    assert kept.weights @ TABLE.staff == pytest.approx(FIRMS.staff.sum())


@pytest.mark.filterwarnings("ignore::twophase.Notice")
@pytest.mark.parametrize("options", [{"variables": "kind"}, {"by": "kind", "method": "ratio"}])
def test_one_sampled_unit_that_meets_what_is_left_gives_no_standard_error_of_zero(options):
    rare = [*LARGE.id[:2], *OTHERS.id[119:140]]
    frame, table = (one.assign(kind=one.id.isin(rare).astype(str)) for one in (FIRMS, TABLE))
    drawn = tp.Sample(table, strata="large", population_size="N", single_unit="centre")
    kept = drawn.calibrate(to=frame, keep_certain=True, **options)
    for found in (kept.total("wages", by="kind"), kept.mean("wages", by="kind")):
        assert found.se[0] > 0 and np.isnan(found.se[1]) and "One sampled unit" in found.notes[1]
    # Where the unit's value is zero, calibration has absorbed nothing.
    table = table.assign(wages=table.wages * table.large)
    drawn = tp.Sample(table, strata="large", population_size="N", single_unit="centre")
    kept = drawn.calibrate(to=frame, keep_certain=True, **options)
    assert kept.total("wages", by="kind").se[1] == 0


def refusing(table):
    table = table.assign(answered=np.arange(len(table)) % 5 > 0)
    return sample(table).adjust_nonresponse("answered", cells="large")


def test_the_weight_that_is_kept_is_that_after_nonresponse():
    before = refusing(TABLE)
    kept = before.calibrate("staff", to=FIRMS, keep_certain=True)
    pd.testing.assert_series_equal(kept.weights[TABLE.large], before.weights[TABLE.large])


def test_where_only_they_can_stand_for_nonrespondents_the_part_above_one_moves():
    before = refusing(TABLE)
    with collect_notices() as notices:
        kept = before.calibrate("staff", to=FIRMS, by="large", method="ratio", keep_certain=True)
    answered = TABLE.large & (before.weights > 0)
    own = TABLE.staff[answered].sum()
    np.testing.assert_allclose(kept.weights[answered], LARGE.staff.sum() / own)
    assert "above one" in notices[0]


def test_a_census_is_calibrated_as_ever():
    census = refusing(FIRMS.assign(N=FIRMS.groupby("large").id.transform("size")))
    kept, plain = (census.calibrate("staff", to=FIRMS, keep_certain=one) for one in (True, False))
    pd.testing.assert_series_equal(kept.weights, plain.weights)


def test_a_total_that_only_take_all_units_could_meet_names_the_key():
    counts = {True: len(LARGE) + 5, False: len(OTHERS)}
    with pytest.raises(tp.InputError, match="set keep_certain to false"):
        sample().poststratify("large", to=counts, keep_certain=True)


@pytest.mark.parametrize(
    "step",
    [
        {"calibrate": {"to": "frame", "variables": ["region", "staff"]}},
        {"poststratify": {"to": "frame", "cells": ["region"]}},
        {"trim": {"upper": 20}},
    ],
)
def test_in_a_survey_file_it_is_the_default(desk, step):
    first = {"size_classes": {"by": "staff", "count": 2}, "certain": {"by": "staff", "above": 60}}
    keys = {"frame": {"path": "frame.csv", "id": "shop"}, "estimates": {"total": "wages"}}
    keys["phase_one"] = first | {"n": 200}
    office = desk(contracts="trim" in step)
    office.write(keys | {"weighting": [step]}, frame=FIRMS.rename(columns={"id": "shop"})).figures()
    assert (office.weights().weight[LARGE.id] == 1).all()
    moved = {kind: given | {"keep_certain": False} for kind, given in step.items()}
    office.write(keys | {"weighting": [moved]}).figures()
    assert (office.weights().weight[LARGE.id] != 1).all()
