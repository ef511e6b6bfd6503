import numpy as np
import pandas as pd
import pytest
from scipy import special

import twophase as tp
from support.unit_models import COEFFICIENTS, linked_file, scored_file
from twophase.errors import collect_notices

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")


def file_of(cells):
    """From each cell's x, y, and counts of links, of those reviewed and of those found correct."""
    parts = [
        pd.DataFrame(
            {"x": x, "y": y, "correct": np.repeat([1, 0, np.nan], [ok, seen - ok, n - seen])}
        )
        for x, y, n, seen, ok in cells
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture
def links():
    return file_of(
        [(0, 0, 600, 60, 54), (0, 1, 400, 40, 28), (1, 0, 300, 30, 18), (1, 1, 700, 70, 63)]
    )


def analysed(table, **options):
    return tp.LinkedRecords(table, "y", **{"correct": "correct", "replicates": 20} | options)


def test_the_table_and_the_regression_give_the_check_values(links):
    # By hand: 400 × 0.7 / (600 × 0.9 + 400 × 0.7), and 700 × 0.9 / (300 × 0.6 + 700 × 0.9).
    shares = analysed(links).proportion(by="x").estimates
    assert shares["estimate"][1::2].tolist() == pytest.approx([280 / 820, 630 / 810])
    assert shares["uncorrected"][1::2].tolist() == pytest.approx([0.4, 0.7])
    found = analysed(links, replicates=2000).regression("x").estimates
    assert found["estimate"].tolist() == pytest.approx([-0.656780, 1.909543], abs=1e-6)
    # A separate bootstrap gave these. That of 2,000 replicates has a relative error of 1.6%.
    assert found["se"].tolist() == pytest.approx([0.132, 0.222], rel=4 * 0.016)
    assert set(found["basis"]) == set(shares["basis"]) == {"model-based"}


def test_the_fit_is_where_the_papers_em_algorithm_ends():
    random = np.random.default_rng(0)
    table = linked_file(random, 3000, 600, (0.95, 0.6)).assign(z=random.integers(3, size=3000))
    p = table.groupby(["x", "z", "y"])["correct"].transform("mean")
    a, y = table["correct"].fillna(p).to_numpy(), table["y"].to_numpy()
    x, beta = np.column_stack([np.ones(3000), table[["x", "z"]]]), np.zeros(3)
    for _ in range(100):
        fitted = special.expit(x @ beta)
        expected = a * y + (1 - a) * fitted
        beta += np.linalg.solve(
            x.T @ (x * (fitted * (1 - fitted))[:, None]), (expected - fitted) @ x
        )
    np.testing.assert_allclose(
        analysed(table).regression(["x", "z"]).estimates["estimate"], beta, 1e-8
    )


def test_a_stratified_review_is_a_phase_two():
    # Expected: the two-phase estimator, with the correct links as a domain, and its linearised error.
    random = np.random.default_rng(1)
    table = linked_file(random, 6000, 0).assign(id=[f"{at:05}" for at in range(6000)])
    table["score"] = np.where(
        random.random(6000) < np.where(table["is_right"], 0.9, 0.3), "hi", "lo"
    )
    drawn = tp.clerical_sample(table, "y", id="id", n=800, strata=["x", "score"])
    table["seen"] = table["id"].isin(drawn["id"])
    review = table[table["seen"]].assign(correct=lambda rows: rows["is_right"] * 1)
    records = analysed(
        table.drop(columns="correct"),
        review=review,
        id="id",
        strata=["x", "y", "score"],
        replicates=2000,
    )
    found = records.proportion(by="x").estimates[1::2]
    sample = tp.Sample(table, population="infinite").subsample("seen", strata=["x", "y", "score"])
    expected = sample.mean("y", by=["is_right", "x"])[2:]
    np.testing.assert_allclose(found["estimate"], expected["estimate"], 1e-12)
    np.testing.assert_allclose(found["se"], expected["se"], 4 * 0.016)


def test_link_classes_stand_for_the_unlinked():
    # By hand: class a has 100 records, all linked, with a share of 0.2. Class b has 300, of which
    # 100 are linked, with 0.6. So the share is 0.25 × 0.2 + 0.75 × 0.6, where the links give 0.4.
    table = file_of([("a", 1, 20, 20, 20), ("a", 0, 80, 80, 80), ("b", 1, 60, 60, 60)])
    table = pd.concat([table, file_of([("b", 0, 40, 40, 40), ("b", np.nan, 200, 0, 0)])])
    found = analysed(table, link_classes="x").proportion().estimates
    assert found.loc[1, ["estimate", "uncorrected"]].tolist() == pytest.approx([0.5, 0.4])
    slope = analysed(table, link_classes="x").regression([]).estimates["estimate"]
    assert slope[0] == pytest.approx(0, abs=1e-9)
    with pytest.warns(tp.Notice, match="200 records had no link"):
        assert analysed(table).proportion().estimates["estimate"][1] == pytest.approx(0.4)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_bias_of_wrong_links_is_removed(continuous):
    table = linked_file(np.random.default_rng(2), 200_000, 20_000, (0.95, 0.6), continuous)
    found = analysed(table).regression("x").estimates
    assert (abs(found["estimate"] - COEFFICIENTS) < 3 * found["se"]).all()
    assert found["uncorrected"][1] < COEFFICIENTS[1] - 5 * found["se"][1]


def test_a_review_that_favoured_some_records_is_refused():
    table = linked_file(np.random.default_rng(0), continuous=True)
    table["correct"] = (table["is_right"] * 1).where(table["x"] > 0.8)
    with pytest.raises(tp.InputError, match="Name the strata"):
        analysed(table).regression("x")


@pytest.mark.parametrize("right", [0, 5])
def test_a_few_verdicts_that_agree_give_jeffreys_interval(right):
    # Expected: the other cell is right throughout and of the same size, so the share is p / (1 + p),
    # where p has a beta distribution. Its tails, from 4,000 replicates, are known to a quarter point.
    table = file_of([(0, 0, 20_000, 20_000, 20_000), (0, 1, 20_000, 5, right)])
    found = analysed(table, replicates=4000).proportion().estimates.iloc[1]
    far = found["ci_low" if right else "ci_high"]
    tail = special.betainc(right + 0.5, 5.5 - right, far / (1 - far))
    assert tail == pytest.approx(0.025 if right else 0.975, abs=0.01)
    assert found["ci_low"] <= found["estimate"] == right / 10 <= found["ci_high"]


def test_a_clerical_sample_shares_n_equally_and_can_be_enlarged(links):
    links["id"] = [f"{at:04}" for at in range(len(links))]
    few, many = (tp.clerical_sample(links, "y", id="id", n=n, strata="x") for n in (40, 1400))
    assert many["stratum"].value_counts().sort_index().tolist() == [367, 367, 300, 366]
    assert (1 / few["probability"]).sum() == pytest.approx(2000) and set(few["id"]) < set(
        many["id"]
    )
    again = tp.clerical_sample(links[::-1], "y", id="id", n=40, strata="x")
    assert set(again["id"]) == set(few["id"])
    with pytest.raises(tp.InputError, match="between 8 and 2,000"):
        tp.clerical_sample(links, "y", id="id", n=7, strata="x")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("correct = correct.where(x == 0)", "fewer than two links|is constant"),
        ("correct = correct.where((x == 0) | (y == 1))", "fewer than two links"),
        ("correct = correct * 2", "other than 0 or 1"),
        ("correct = correct.where(x > 1)", "no link was reviewed"),
        ("y = y.where(x == 0)", "with a verdict but no y"),
        ("y = y + 1", "other than 0 or 1"),
        ("y = x", "separates"),
    ],
)
def test_bad_input_is_refused(links, change, message):
    with pytest.raises(tp.InputError, match=message):
        analysed(links.eval(change)).regression("x")


def test_the_commands_draw_a_review_and_analyse_it(links, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    links["id"] = [f"{at:04}" for at in range(len(links))]
    links.drop(columns="correct").to_csv("links.csv", index=False)
    links.dropna()[["id", "correct"]].to_csv("review.csv", index=False)
    line = "clerical-sample links.csv --variable y --id id --n 40 --strata x --format json"
    drawn = tp.clerical_sample(links, "y", id="id", n=40, strata="x")
    assert [row["id"] for row in command(*line.split()).json()] == drawn["id"].tolist()
    line = "linked links.csv --variable y --correct correct --review review.csv --id id --replicates 20"
    rows = command(*line.split(), "--covariate", "x", "--format", "json").json()
    assert [row["estimate"] for row in rows] == pytest.approx([-0.656780, 1.909543], abs=1e-6)
    assert "0.341463" in command(*line.split(), "--by", "x").stdout
    assert command(*line.split(), "--by", "x", "--covariate", "x").status == 2


@pytest.fixture(scope="module")
def scored():
    return scored_file(np.random.default_rng(1), 8000)


def review_of(table, strata, n=800):
    drawn = tp.clerical_sample(table, "y", id="id", n=n, strata=strata)
    return drawn.assign(correct=table["is_right"].to_numpy()[drawn["id"]] * 1)


def by_hand(table, review, by=()):
    """Shares of y = 1: correct links weighted by 1 / probability, and then up to their cells."""
    rows, cells = review.merge(table).eval("w = 1 / probability"), [*by, "y"]
    sums = rows.eval("right = w * correct").groupby(cells)[["w", "right"]].sum()
    totals = (sums["right"] / sums["w"] * table.groupby(cells).size()).to_numpy().reshape(-1, 2)
    return totals[:, 1] / totals.sum(axis=1)


@pytest.mark.parametrize("drawn", [["score"], ["x"], ["score", "x"]])
@pytest.mark.parametrize("named", [None, "score", ["score", "x"], "stratum"])
def test_the_reviews_probabilities_are_used_whatever_is_named(scored, drawn, named):
    review = review_of(scored, drawn)
    with collect_notices() as said:
        records = analysed(scored, review=review, id="id", strata=named)
    assert bool(said) == (named not in (None, "stratum", drawn) and [named] != drawn)
    for by in ([], ["x"]):
        found = records.proportion(by=by).estimates["estimate"][1::2]
        np.testing.assert_allclose(found, by_hand(scored, review, by), 1e-12)
    logits = special.logit(by_hand(scored, review, ["x"]))
    found = records.regression("x").estimates["estimate"]
    np.testing.assert_allclose(found, [logits[0], logits[1] - logits[0]], 1e-8)


def test_probabilities_are_used_without_strata_or_when_merged_into_the_records(scored):
    review = review_of(scored, "score")
    for records in (
        analysed(scored.merge(review, how="left")),
        analysed(scored, review=review.drop(columns="stratum"), id="id"),
    ):
        found = records.proportion(by="x").estimates["estimate"][1::2]
        np.testing.assert_allclose(found, by_hand(scored, review, ["x"]), 1e-12)


@pytest.mark.parametrize("drawn", [["score"], ["score", "x"]])
def test_errors_from_the_reviews_own_strata_are_those_of_two_phases(scored, drawn):
    # Expected: the linearised error of the two-phase estimator, calibrated to the cells.
    review = review_of(scored, drawn)
    found = analysed(scored, review=review, id="id", replicates=2000).proportion(by="x").estimates
    table = scored.assign(seen=scored["id"].isin(review["id"]))
    table["cell"] = (2 * table["x"] + table["y"]).astype(str)
    sample = tp.Sample(table, population="infinite").subsample("seen", strata=[*drawn, "y"])
    expected = sample.calibrate(["cell"], to="phase_one").mean("y", by=["is_right", "x"])[2:]
    np.testing.assert_allclose(found["estimate"][1::2], expected["estimate"], 1e-10)
    np.testing.assert_allclose(found["se"][1::2], expected["se"], 4 * 0.016)


@pytest.mark.parametrize("named", ["score", ["score", "x"]])
def test_named_strata_are_crossed_with_the_cells(scored, named):
    review = review_of(scored, ["score", "x"])
    with pytest.warns(tp.Notice, match="has no probabilities"):
        records = analysed(scored, review=review[["id", "correct"]], id="id", strata=named)
    found = records.proportion(by="x").estimates["estimate"][1::2]
    np.testing.assert_allclose(found, by_hand(scored, review, ["x"]), 1e-12)


def test_a_link_with_no_verdict_is_left_to_its_stratum(scored):
    # Expected: the same review with those rows gone, and its probabilities lowered to match.
    review = review_of(scored, "score")
    gone = (review["stratum"] == "low / 1") & (review["id"] % 2 == 0)
    kept = review[~gone].assign(share=(~gone).groupby(review["stratum"]).transform("mean"))
    review["correct"] = review["correct"].mask(gone)
    found = analysed(scored, review=review, id="id").proportion(by="x").estimates["estimate"]
    expected = by_hand(scored, kept.eval("probability = probability * share"), ["x"])
    np.testing.assert_allclose(found[1::2], expected, 1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[5:], r"stands for 7,\d+ links, but there are 8,000"),
        (lambda rows: rows.drop(columns="stratum").assign(probability=0.9), "stands for 889 links"),
        (lambda rows: rows.drop(columns="probability"), "strata that were not named"),
        (lambda rows: rows.assign(probability=rows["probability"] * 100), "impossible probability"),
        (lambda rows: rows.assign(probability=rows["probability"][1:]), "with no value"),
        (
            lambda rows: rows.assign(correct=rows["correct"].mask(rows["stratum"] == "low / 1")),
            "1 stratum fewer than two",
        ),
    ],
)
def test_a_review_that_contradicts_the_records_is_refused(scored, change, message):
    with pytest.raises(tp.InputError, match=message):
        analysed(scored, review=change(review_of(scored, "score")), id="id").proportion(by="x")


def test_the_commands_agree_on_the_draw_and_on_what_is_no_link(
    scored, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    table = scored.assign(y=scored["y"].astype("Int64").mask(scored["id"] % 7 == 0))
    table.to_csv("links.csv", index=False, na_rep="NA")
    line = "clerical-sample links.csv --variable y --id id --n 800 --strata score --format json"
    drawn, review = command(*line.split()), review_of(table, "score")
    assert [int(row["id"]) for row in drawn.json()] == review["id"].tolist()
    assert "in 1,143 rows, was read as no link" in drawn.stderr
    review.to_csv("review.csv", index=False)
    table.merge(review, how="left").to_csv("both.csv", index=False, na_rep="NaN")
    line = "--variable y --correct correct --id id --by x --replicates 20 --format json"
    for files in (["links.csv", "--review", "review.csv", "--strata", "stratum"], ["both.csv"]):
        found = [row["estimate"] for row in command("linked", *files, *line.split()).json()]
        assert found[1::2] == pytest.approx(by_hand(table, review, ["x"]).astype(float), 1e-12)
    review[5:].to_csv("review.csv", index=False)
    said = command("linked", "links.csv", "--review", "review.csv", *line.split()).stderr
    assert "review.csv: by its probabilities" in said and "links.csv, review" not in said


def test_among_codes_na_is_a_value_and_is_announced(command, tmp_path):
    (tmp_path / "t.csv").write_text("id,country\n1,NA\n2,NA\n3,ZA\n4,ZA\n")
    line = "--variable country --id id --n 4"
    drawn = command("clerical-sample", tmp_path / "t.csv", *line.split())
    assert drawn.stdout.count(",NA,") == 2 and "taken as a linked value" in drawn.stderr
