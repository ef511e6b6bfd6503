"""A table gives the same result however it happens to be stored."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import twophase as tp
from support.tables import random_table

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")
TABLE = random_table(0).assign(
    w=lambda table: np.where(table.index < 3, 0, 10),
    x=lambda table: table.x.round(3),
    rooms=lambda table: 1 + table.index % 5,
)


def fits(table, name):
    sample = tp.Sample(table, weight="w")
    two = tp.Sample(table[3:], weight="w").subsample("in_phase2").calibrate(name, to="phase_one")
    return pd.concat([sample.regression("y", name), two.total("y")])


@pytest.mark.parametrize(
    "stored",
    [
        lambda x: x.astype(object),
        lambda x: x.map(lambda value: Decimal(str(value))),
        lambda x: x.astype("double[pyarrow]"),
        lambda x: x.astype(str),
    ],
)
def test_a_measurement_is_a_number_in_any_dtype(stored):
    pd.testing.assert_frame_equal(fits(TABLE.assign(x=stored(TABLE.x)), "x"), fits(TABLE, "x"))


@pytest.mark.parametrize("dtype", [object, str])
@pytest.mark.parametrize("name", ["x", "rooms"])
def test_a_stray_code_on_a_row_of_zero_weight_makes_no_categories(name, dtype):
    stray = TABLE[name].astype(dtype).mask(TABLE.w == 0, "not asked")
    found = tp.Sample(TABLE.assign(**{name: stray}), weight="w").regression("y", name)
    pd.testing.assert_frame_equal(found, tp.Sample(TABLE, weight="w").regression("y", name))


def test_codes_stay_codes_and_what_could_be_either_is_refused():
    def terms(values, **options):
        sample = tp.Sample(TABLE.assign(x=values), weight="w")
        return len(sample.regression("y", "x", **options))

    text = TABLE.rooms.astype(str)
    assert terms(text) == terms("0" + text) == terms(text.replace("5", "5+")) == 5
    assert terms(TABLE.rooms.astype("category")) == 5
    with pytest.raises(tp.InputError, match=r"numbers or codes.*categorical"):
        terms("47.1" + text)
    assert terms("47.1" + text, categorical="x") == 5
    with pytest.raises(tp.InputError, match="1 row with something other than a number"):
        terms(TABLE.x.astype(str).mask(TABLE.index == 9, "refused"))


def test_a_population_of_objects_gives_totals_of_numbers():
    frame = pd.concat([TABLE] * 10).astype({"x": object})
    weights = tp.Sample(TABLE, weight="w").calibrate("x", to=frame).weights
    assert weights @ TABLE.x == pytest.approx(10 * TABLE.x.sum())
    assert np.corrcoef(weights[3:], TABLE.x[3:])[0, 1] ** 2 == pytest.approx(1)  # one slope


def arrow(table):
    converted = pa.table(table.to_dict("list"))
    if "domain" not in table:
        return converted
    at = converted.column_names.index("domain")
    return converted.set_column(at, "domain", converted["domain"].dictionary_encode())


def polars(table):
    pl = pytest.importorskip("polars")
    return pl.DataFrame(table.to_dict("list"), schema_overrides={"domain": pl.Categorical})


@pytest.mark.parametrize("convert", [arrow, polars])
def test_arrow_and_polars_tables_give_what_pandas_does(convert):
    def results(table, frame):
        sample = tp.Sample(table, weight="w").calibrate(["x", "kind"], to=frame)
        sample = sample.poststratify("domain", to=frame)
        drawn = tp.select(frame, 20, seed=1)[["x", "probability"]]
        return sample.regression("y", ["x", "domain"]), sample.mean("y", by="kind"), drawn

    frame = pd.concat([TABLE] * 10, ignore_index=True)
    for found, wanted in zip(
        results(convert(TABLE), convert(frame)), results(TABLE, frame), strict=True
    ):
        pd.testing.assert_frame_equal(found, wanted)


@pytest.mark.parametrize("convert", [arrow, polars, lambda table: table.astype({"x": object})])
def test_models_and_plans_take_such_tables_too(convert):
    table = TABLE[["x", "z", "kind", "domain"]].assign(
        id=TABLE.index, se=1.0, ok=TABLE.answered1 * 1, link=TABLE.followed * 1
    )
    table = table.assign(seen=table.z.where(TABLE.answered2), population=50, x_mean=table.z, x_sd=2)
    for result in (
        lambda t: tp.small_area(t, estimate="z", se="se", covariates="x", area="id").estimates,
        lambda t: tp.skewed_means(t, "seen", covariates="x", area="domain").estimates,
        lambda t: tp.clerical_sample(t, "kind", id="id", n=20.0),
        lambda t: (
            tp.LinkedRecords(t, "link", correct="ok", replicates=20).regression("x").estimates
        ),
        lambda t: tp.allocate(t, {"total": "x", "cv": 0.01}).strata[["n"]],
    ):
        pd.testing.assert_frame_equal(result(convert(table)), result(table))


def test_what_is_no_table_is_not_said_to_have_no_rows():
    with pytest.raises(tp.InputError, match="the sample is a dict, and no table"):
        tp.Sample({"w": [1, 2]}, weight="w")


def test_a_whole_number_may_be_a_float():
    assert len(tp.select(TABLE, np.ceil(7.2), seed=1)) == 8
    assert len(tp.Sample(TABLE, weight="w").with_replicates(count=20.0).replicate_scales) == 20
    with pytest.raises(tp.InputError, match="whole number"):
        tp.select(TABLE, 7.2, seed=1)


def test_margins_that_differ_by_rounding_are_scaled_and_others_show_both_sums():
    table = pd.DataFrame({"sex": ["f", "m"] * 6, "region": ["n", "s", "e"] * 4, "w": 80_000.0})
    regions = {"n": 300_000, "s": 500_000, "e": 200_000}

    def raked(women):
        margins = {"sex": {"f": women, "m": 490_000}, "region": regions}
        return tp.Sample(table, weight="w").calibrate(to=margins, method="raking").weights

    with pytest.warns(tp.Notice, match="taken as rounding"):
        weights = raked(510_001)
    assert weights[table.sex == "f"].sum() == pytest.approx(510_001, abs=1e-3)
    assert weights[table.region == "n"].sum() == pytest.approx(300_000.3, abs=1e-3)
    with pytest.raises(tp.InputError, match=r"region add up to 1,000,000, but .* is 1,090,000"):
        raked(600_000)


@pytest.mark.parametrize("alike", [False, True])
def test_a_domain_that_cannot_be_fitted_keeps_its_rows_and_stops_no_other(alike):
    table = TABLE.assign(domain=TABLE.domain.mask(TABLE.index.isin([5, 6]), "tiny"))
    table["high"] = (table.y > 25).mask(table.domain == "q", alike)
    sample = tp.Sample(table, weight="w")
    found = sample.regression("high", "x2", model="logistic", by="domain").set_index("domain")
    assert found.loc[["q", "tiny"], ["estimate", "se"]].isna().all(axis=None)
    assert "separates" in found.notes["q"].iloc[0] and "2 measured" in found.notes["tiny"].iloc[0]
    # Whether the other units are in domains of their own changes nothing for p.
    alone = tp.Sample(table.assign(p=table.domain == "p"), weight="w")
    wanted = alone.regression("high", "x2", model="logistic", by="p")[2:]
    np.testing.assert_allclose(found.loc["p", ["estimate", "se"]], wanted[["estimate", "se"]])
    with pytest.raises(tp.InputError, match='"N1" is constant'):
        sample.regression("y", "N1", by="stratum1")


def test_a_domain_that_lacks_the_first_category_says_what_it_measures_from():
    table = TABLE[(TABLE.kind == "u") | (TABLE.domain != "p")]
    notes = (
        tp.Sample(table, weight="w").regression("y", "domain", by="kind").groupby("domain").notes
    )
    assert "measured from q" in notes.first()["v"] and "measured from" not in notes.first()["u"]
