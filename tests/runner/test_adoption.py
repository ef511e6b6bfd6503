"""Samples drawn elsewhere. Expected values come from the run that drew the sample, or by hand."""

import numpy as np
import pandas as pd
import pytest

from support.office import read_csv, shops

SHOPS = shops(600)
FRAME = SHOPS[["shop", "region", "staff"]]
ESTIMATES = [{"total": "sales"}, {"mean": "sales", "by": "region"}, {"ratio": ["sales", "staff"]}]


def stratified(size=12):
    return (
        SHOPS.assign(N=SHOPS.groupby("region").shop.transform("size")).groupby("region").head(size)
    )


def survey(drawn, **phase):
    drawn = {"path": "sample.csv", "id": "shop", **drawn}
    return {
        "phase_one": {"strata": ["region"], "drawn": drawn, **phase},
        "estimates": [{"total": "sales"}],
    }


def by_hand(sample):
    """Cochran's total and standard error for a stratified simple random sample."""
    each = sample.groupby("region").agg(
        N=("N", "first"), n=("N", "size"), m=("sales", "mean"), v=("sales", "var")
    )
    return [each.N @ each.m, np.sqrt((each.N * (each.N - each.n) / each.n) @ each.v)]


def with_replacement(totals):
    """From each draw's weighted total, by stratum."""
    groups = totals.groupby(level=0)
    return [totals.sum(), np.sqrt((groups.size() * groups.var()).sum())]


def test_an_exported_phase_one_gives_the_same_results_when_adopted(desk):
    second = {"strata": ["region"], "size_classes": {"by": "sales", "count": 2}, "n": 60}
    second |= {"targets": {"total": "wages", "proxy": "sales", "correlation": 0.9}}
    rest = {
        "frame": {"path": "frame.csv", "id": "shop"},
        "phase_two": second | {"variables": ["wages"]},
        "weighting": [
            {
                "calibrate": {
                    "weights": "phase_one",
                    "to": "frame",
                    "variables": ["region", "staff"],
                }
            },
            {"calibrate": {"to": "phase_one", "variables": ["sales"]}},
        ],
        "estimates": [
            {"total": "wages"},
            {"mean": "wages", "by": "region"},
            {"ratio": ["wages", "sales"]},
        ],
    }
    first = {"strata": ["region"], "size_classes": {"by": "staff", "count": 2}, "n": 200}
    first |= {"certain": {"by": "staff", "largest": 9}, "targets": {"total": "staff"}}
    drawing = desk("drawing").write(
        rest | {"phase_one": first | {"variables": ["sales"]}}, frame=SHOPS
    )
    expected = drawing.figures()
    exported = drawing.field("phase_one").merge(SHOPS[["shop", "sales", "wages"]])
    adopted = {"drawn": "sample.csv", "variables": ["sales"]}
    adopting = desk("adopting").write(
        rest | {"phase_one": adopted}, frame=FRAME, sample=exported[::-1]
    )
    np.testing.assert_allclose(adopting.figures(), expected, rtol=1e-12)
    assert adopting.field("phase_two").shop.equals(drawing.field("phase_two").shop)


def test_corrected_values_make_a_vintage_and_a_changed_design_is_refused(desk):
    sample = stratified()
    office = desk(contracts=True).write(survey({"population_size": "N"}), sample=sample)
    np.testing.assert_allclose(office.figures()[0], by_hand(sample))
    assert office.facts() == [("draw", "phase_one")]
    sample.loc[sample.index[0], "sales"] += 500
    office.write(survey({"population_size": "N"}), sample=sample)
    np.testing.assert_allclose(office.figures()[0], by_hand(sample))
    stored = office.files("ledger", "vintages")
    assert office.status()["vintage"] == 2
    moved = sample.region.mask(
        sample.shop == "00001", "07" if sample.region.iloc[1] != "07" else "7"
    )
    for changed, words in [
        (sample[1:], "the selected ids have changed since phase_one was adopted, for 1 unit"),
        (sample.assign(N=sample.N + 1), "the design column N has changed"),
        (sample.assign(region=moved), "the design column region has changed"),
    ]:
        changed.to_csv(office.folder / "sample.csv", index=False)
        for _ in range(2):  # the second time, the reading of the file is stored
            assert words in office.refusal()
        assert office.files("ledger", "vintages") == stored
    sample[1:].to_csv(office.folder / "sample.csv", index=False)
    np.testing.assert_allclose(office.figures("--redraw", "phase_one")[0], by_hand(sample[1:]))


def test_weights_that_contradict_the_counts_are_refused_before_anything_is_issued(desk):
    sample = stratified().assign(w=lambda table: (table.N / 12).round(2))
    keys, office = survey({"population_size": "N", "weight": "w"}), desk()
    for wrong in (
        sample.w * np.where(sample.region == "7", 1.005, 1),
        sample.w + (sample.shop == "00000"),
    ):
        told = office.write(keys, sample=sample.assign(w=wrong.round(2))).refusal()
        assert "sample.csv, column w: the weights contradict the counts in stratum" in told
        assert "but its population is" in told and office.facts() == []
    assert (
        "contradict"
        in office.command("check", office.survey).stdout
        + office.command("check", office.survey).stderr
    )
    np.testing.assert_allclose(office.write(keys, sample=sample).figures()[0], by_hand(sample))


def test_surveyselects_output_works_as_it_is(desk):
    # The columns of OUT= with STRATA and OUTALL, as SAS/STAT's manual lists them. SAS read the ids
    # as numbers.
    sample = stratified()
    chosen = SHOPS.shop.isin(sample.shop)
    size = SHOPS.groupby("region").shop.transform("size")
    out = SHOPS[["region"]].assign(Selected=chosen * 1, shop=SHOPS.shop.astype(int))
    out = out.assign(
        SelectionProb=(chosen * 12 / size).round(6), SamplingWeight=(chosen * size / 12).round(4)
    )
    keys = survey({}) | {"frame": {"path": "frame.csv", "id": "shop"}}
    for name, table in {"outall": out, "out": out[chosen].drop(columns="Selected")}.items():
        office = desk(name).write(keys, frame=SHOPS, sample=table)
        np.testing.assert_allclose(office.figures()[0], by_hand(sample), rtol=1e-12)


def test_units_hit_several_times_weigh_as_often(desk):
    sample = stratified().assign(
        NumberHits=[2] + [1] * 35, SamplingWeight=lambda table: table.N / 13
    )
    out = sample.loc[
        sample.index.repeat(sample.NumberHits), ["shop", "NumberHits", "SamplingWeight"]
    ]
    office = desk().write(
        survey({}) | {"frame": {"path": "frame.csv", "id": "shop"}}, frame=SHOPS, sample=out
    )
    # Expected: Hansen and Hurwitz's formula, on a row for each hit.
    hits = sample.loc[out.index]
    expected = with_replacement((hits.sales * hits.SamplingWeight).set_axis(hits.region))
    np.testing.assert_allclose(office.figures()[0], expected)


@pytest.mark.parametrize("replicates", [None, "jackknife", "bootstrap"])
def test_a_giant_that_is_hit_as_often_as_expected_adds_no_variance(desk, replicates):
    # Expected: the sales of one hit are the same for all, so no sample could give another total.
    expected = np.array([4.5, 2.2, *np.linspace(0.1, 0.9, 10)])
    sample = SHOPS[["shop"]][:12].assign(region="all", NumberHits=[5, 2] + [1] * 10)
    sample = sample.assign(SamplingWeight=1 / expected, sales=100 * expected)
    keys = {"replicates": {"method": replicates}} if replicates else {}
    office = desk().write(survey({}) | keys, sample=sample)
    np.testing.assert_allclose(office.figures()[0], [1700, 0], atol=1e-4)


def test_unequal_weights_must_say_how_they_were_drawn(desk):
    sample = stratified().assign(Prob=lambda table: (table.staff / 12).clip(upper=1))
    office, expanded = desk(contracts=True), sample.sales / sample.Prob
    assert "method: poisson" in office.write(survey({}), sample=sample).refusal()
    assert not office.facts()
    found = office.write(survey({"method": "poisson"})).figures()[0]
    np.testing.assert_allclose(found, [expanded.sum(), np.sqrt((1 - sample.Prob) @ expanded**2)])
    found = desk("again").write(survey({"replacement": True}), sample=sample).figures()[0]
    np.testing.assert_allclose(found, with_replacement(expanded.set_axis(sample.region)))


def test_clusters_get_the_variance_of_their_totals(desk):
    sample = stratified().assign(street=lambda table: table.groupby("region").cumcount() // 3, N=20)
    totals = sample.groupby(["region", "street"], as_index=False).agg(
        sales=("sales", "sum"), N=("N", "first")
    )
    office = desk().write(survey({"cluster": "street", "population_size": "N"}), sample=sample)
    np.testing.assert_allclose(office.figures()[0], by_hand(totals))
    # Weights above N / n tell of a second stage, whose variance a correction would hide.
    keys = survey({"cluster": "street", "population_size": "N", "weight": "w"})
    office = desk("staged").write(keys, sample=sample.assign(w=10))
    np.testing.assert_allclose(
        office.figures()[0], with_replacement(10 * totals.set_index("region").sales)
    )


def test_phase_two_drawn_elsewhere_is_waited_for_and_adopted(desk):
    import twophase as tp

    sample = stratified(40).assign(band=lambda table: np.where(table.sales > 150, "high", "low"))
    sample["taken"] = (sample.groupby("band").cumcount() < 15) * 1
    expected = tp.Sample(sample, strata="region", population_size="N").subsample(
        "taken", strata="band"
    )
    keys = survey({"population_size": "N"}) | {"estimates": [{"total": "wages"}]}
    keys["phase_two"] = {"strata": ["band"], "drawn": "second.csv", "variables": ["wages"]}
    office = desk(contracts=True).write(keys, sample=sample.drop(columns=["wages", "taken"]))
    assert office.run() == "waiting" and "second.csv" in office.last.json()["message"]
    second = sample.loc[sample.taken == 1, ["shop", "wages"]]
    stranger = pd.concat([second, SHOPS[["shop", "wages"]].tail(1)])
    assert (
        "1 unit not among phase one's respondents" in office.write(keys, second=stranger).refusal()
    )
    figures = expected.total("wages")[["estimate", "se"]]
    np.testing.assert_allclose(office.write(keys, second=second).figures(), figures)

    keys["phase_two"]["drawn"] = {"path": "sample.csv", "selected": "taken"}
    one_file = sample.assign(wages=sample.wages.where(sample.taken == 1))
    np.testing.assert_allclose(desk("one file").write(keys, sample=one_file).figures(), figures)


def test_an_adopted_sample_collects_returns_and_derives_from_its_own_columns(desk):
    sample = stratified()
    keys = survey({"population_size": "N"}, variables=["wages"], returns="returns.csv")
    keys |= {"frame": {"path": "frame.csv", "id": "shop"}, "derive": {"twice": "2 * sales"}}
    keys["estimates"] = [{"total": "twice"}]
    office = desk().write(keys, frame=FRAME, sample=sample[["shop", "N", "sales"]])
    assert office.run() == "waiting"
    returns = sample[["shop", "wages"]].assign(status="respondent")
    returns.iloc[0, 1:] = [None, "refusal"]
    np.testing.assert_allclose(
        office.write(keys, returns=returns).figures()[0] / 2, by_hand(sample[1:])
    )
    assert set(read_csv(office.period / "field/phase_one.csv").shop) == set(sample.shop)


SIZE = {"population_size": "N"}
TO_FRAME = {"weighting": [{"calibrate": {"to": "frame", "variables": ["staff"]}}]}


@pytest.mark.parametrize(
    ("keys", "change", "words"),
    [
        (survey({}), {}, "neither population sizes nor weights"),
        (survey(SIZE, n=5), {}, "drawn already, so it takes no n"),
        (survey(SIZE), {"N": 5}, "less than the number sampled"),
        (survey(SIZE), {"N": range(100, 136)}, "differs from row to row"),
        (survey(SIZE), {"N": 20.5}, "not a whole number"),
        (survey({"weight": "w"}), {"w": 0.1}, "36 rows with a weight below 1"),
        (survey({"weight": "w", "probability": "p"}), {"w": 9, "p": 0.1}, "not 1 / probability"),
        (survey(SIZE), {"Selected": [0, 1] * 18}, "add selected: Selected"),
        (survey({}), {"SamplingWeight": 9, "Replicate": [1, 2] * 18}, "several replicates"),
        (survey(SIZE) | TO_FRAME, {}, "no frame beyond the sample itself"),
        (
            survey(SIZE) | {"frame": {"path": "frame.csv", "id": "shop"}},
            {},
            "1 unit not on the frame",
        ),
    ],
)
def test_a_file_that_is_no_sample_is_refused(desk, keys, change, words):
    office = desk().write(keys, sample=stratified().assign(**change), frame=FRAME[1:])
    assert words in office.refusal() and office.facts() == []


@pytest.mark.parametrize("method", ["poisson", "pps"])
def test_an_exported_draw_by_size_gives_the_same_results_when_its_method_is_named(desk, method):
    rest = {"frame": {"path": "frame.csv", "id": "shop"}, "estimates": ESTIMATES}
    first = {"strata": ["region"], "method": method, "size": "staff", "n": 250}
    drawing = desk("drawing").write(rest | {"phase_one": first}, frame=SHOPS)
    expected = drawing.figures()
    adopted = {"drawn": {"path": "sample.csv", "method": method}}
    adopting = desk("adopting", contracts=True).write(
        rest | {"phase_one": adopted}, frame=SHOPS, sample=drawing.field("phase_one")
    )
    np.testing.assert_allclose(adopting.figures(), expected, rtol=1e-9)
    assert "but the frame has" not in adopting.last.stderr


def test_a_file_that_has_lost_rows_is_compared_with_the_frame(desk):
    sample = stratified(13).assign(w=lambda table: table.N / 13)[["shop", "region", "sales", "w"]]
    keys = survey({"weight": "w"}) | {"frame": {"path": "frame.csv", "id": "shop"}}
    office = desk().write(keys, frame=FRAME, sample=sample[3:])
    assert "but the frame has 600" in office.refusal()


def test_an_adopted_file_of_values_is_not_published_again_as_the_next_period(desk):
    office = desk().write(survey({"population_size": "N"}), sample=stratified())
    office.run()
    assert "served 2026-Q4" in office.refusal("--period", "2027-Q1")
    office.rewrite("sample.csv", lambda table: table.assign(sales=table.sales + 1))
    assert office.run("--period", "2027-Q1") == "done"


@pytest.mark.parametrize(
    ("drawn", "named"), [("poisson", None), ("poisson", "pps"), ("pps", "poisson")]
)
def test_a_method_that_the_file_contradicts_is_refused(desk, drawn, named):
    sample = SHOPS[:60].assign(probability=[0.1, 0.2] * 30, probability_method=drawn)
    office = desk().write(survey({"method": named}), sample=sample)
    assert f"the draw was by {drawn}" in office.refusal().replace('"', "")
    assert desk("right").write(survey({"method": drawn}), sample=sample).run() == "done"


def test_unequal_weights_are_refused_as_a_panel_starts_and_not_a_period_later(desk):
    keys = survey({"weight": "w"}) | {"frame": {"path": "frame.csv", "id": "shop"}}
    keys |= {"period": "2026-01", "panel": {"start": "2026-01"}}
    office = desk().write(keys, frame=FRAME, sample=stratified().assign(w=lambda t: 5 + t.luck))
    assert "a panel cannot keep" in office.command("check", office.survey).stdout
