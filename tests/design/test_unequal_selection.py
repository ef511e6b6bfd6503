"""Selection with unequal probabilities, and Knottnerus's comparison."""

import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.pps import inclusion_probabilities
from twophase.errors import collect_notices

SIZES = np.array([1.0, 2, 2, 3, 5, 8, 11, 14, 20, 90])
METHODS = {"pps": {}, "pareto": {}, "poisson": {}, "systematic": {"order": "place"}}


def many_draws(sizes, n, count, method="pps", **options):
    """Each stratum is a copy of the population, and so an independent draw."""
    place = np.tile(np.arange(len(sizes)), count)
    frame = pd.DataFrame(
        {"x": sizes[place], "place": place, "copy": np.arange(len(place)) // len(sizes)}
    )
    return tp.select(frame, n * count, seed=1, size="x", strata="copy", method=method, **options)


@pytest.mark.filterwarnings("ignore:Pareto sampling draws fewer")
@pytest.mark.parametrize("method", METHODS)
def test_selection_frequencies_match_the_stated_probabilities(method):
    count, chances = 3000, np.append(3 * SIZES[:-1] / 66, 1)  # by hand: 90 is certain
    drawn = many_draws(SIZES, 4, count, method=method, **METHODS[method])
    assert drawn.probability.to_numpy() == pytest.approx(chances[drawn.place])
    error = np.abs(np.bincount(drawn.place) / count - chances)
    assert (error <= 3.5 * np.sqrt(chances * (1 - chances) / count)).all()
    assert (drawn.groupby("copy").size() == 4).all() == (method != "poisson")


def test_randomised_systematic_pps_has_the_variance_found_by_enumeration():
    # Knottnerus's Table 2. Over every order and start, the variance is 563.136.
    y = np.array([2, 1, 3, 2, 5]) * 100 / 22
    drawn = many_draws(np.array([1.0, 3, 4, 6, 8]), 2, 5000)
    squares = ((y[drawn.place] / drawn.probability).groupby(drawn["copy"]).sum() - y.sum()) ** 2
    assert squares.mean() == pytest.approx(563.136, abs=3 * squares.sem())


def test_a_systematic_draw_takes_every_tenth_in_order():
    frame = pd.DataFrame({"street": [f"no {at}" for at in range(200)]}).sample(
        frac=1, random_state=0
    )
    drawn = tp.select(frame, 20, seed=3, method="systematic", order="street")
    assert set(np.diff(drawn.sort_values("position").index)) == {10}


@pytest.mark.parametrize("method", METHODS)
def test_row_order_changes_nothing(method):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(3000), "x": random.lognormal(0, 2, 3000).round(1) + 1})
    frame = frame.assign(place=frame.id % 7)
    own = {"seed": 5, "size": "x", "id": "id", "method": method, **METHODS[method]}
    drawn = tp.select(frame, 200, **own)
    pd.testing.assert_frame_equal(tp.select(frame[::-1], 200, **own).sort_index(), drawn)
    assert drawn.probability.to_numpy() == pytest.approx(
        inclusion_probabilities(frame.x, 200)[drawn.id]
    )


@pytest.mark.parametrize(
    ("size", "words"), [(0, "zero or missing"), (None, "zero or missing"), (-1, "negative")]
)
def test_a_size_that_gives_no_chance_is_refused_unless_a_rule_raises_it(size, words):
    draw = partial(tp.select, pd.DataFrame({"x": [size, 2, 2, 2]}), 2, seed=1, method="pps")
    with pytest.raises(tp.InputError, match=words):
        draw(size="x")
    if size == -1:
        with pytest.raises(tp.InputError, match=words):
            draw(size="x", min_size=2)
    else:
        assert set(draw(size="x", min_size=2).probability) == {0.5}


FIRMS = pd.DataFrame({"id": range(2000), "x": np.random.default_rng(0).lognormal(0, 1, 2000)})


def test_the_default_method_is_the_survey_files():
    assert set(tp.select(FIRMS, 100, seed=1).probability) == {0.05}
    with pytest.raises(tp.InputError, match="a size needs a method"):
        tp.select(FIRMS, 100, seed=1, size="x")


def test_a_poisson_draw_is_estimated_as_one_without_being_told(command, tmp_path):
    drawn = tp.select(FIRMS, 80, seed=1, method="poisson", size="x")
    p, x = drawn.probability, drawn.x
    found = tp.Sample(drawn, probability="probability").total("x").se[0] ** 2
    assert found == pytest.approx(((1 - p) * (x / p) ** 2).sum())  # Horvitz and Thompson's
    drawn.to_csv(tmp_path / "s.csv")
    flags = ["--probability", "probability", "--total", "x", "--format", "json"]
    (row,) = json.loads(command("estimate", str(tmp_path / "s.csv"), *flags).stdout)
    assert row["se"] ** 2 == pytest.approx(found)
    both = FIRMS.merge(drawn, how="left").assign(N=2000, two=FIRMS.id.isin(drawn.id))
    later = tp.Sample(both, population_size="N").subsample("two", probability="probability")
    assert later.total("x").se[0] ** 2 == pytest.approx(found)
    with pytest.raises(tp.InputError, match="cannot serve both"):
        tp.Sample(drawn, probability="probability", method="pps")


@pytest.mark.parametrize("method", ["srs", "pareto", "poisson"])
def test_a_draw_from_a_draw_needs_other_random_numbers(method):
    size = None if method == "srs" else "x"
    first = tp.select(FIRMS, 200, seed=7, method=method, size=size, id="id")
    with pytest.raises(tp.InputError, match="another seed or name"):
        tp.select(first, 50, seed=7, id="id")
    with pytest.raises(tp.InputError, match="drawn with this seed already"):
        tp.select(first[["id"]], 50, seed=7, id="id")
    assert len(tp.select(first[["id"]], 50, seed=7, id="id", name="two")) == 50


def test_frames_of_other_names_are_drawn_independently():
    one, other = (tp.select(FIRMS, 1000, seed=7, id="id", name=name).id for name in "ab")
    assert one.isin(other).sum() == pytest.approx(500, abs=3 * 11.2)  # hypergeometric


def test_pareto_sampling_of_very_few_gets_a_notice():
    with collect_notices() as notices:
        many_draws(np.arange(1.0, 21), 5, 3, "pareto")
        many_draws(np.ones(9), 2, 3, "pareto")  # equal chances are met exactly
    assert not notices
    with pytest.warns(tp.Notice, match="fewer than 5 by chance in 3 strata"):
        many_draws(SIZES, 2, 3, "pareto")


def test_table_2_of_knottnerus_reproduces():
    frame = pd.DataFrame({"x": [1, 3, 4, 6, 8], "y": np.array([2, 1, 3, 2, 5]) * 100 / 22})
    row = tp.compare_pps(frame, 2, size="x", variables="y").iloc[0]
    found = row[["variance_ratio", "variance_pps", "variance_pps_simple", "variance_expansion"]]
    assert found.tolist() == pytest.approx([211.147, 557.282, 555.781, 356.405], abs=5e-4)


def test_table_1_of_knottnerus_reproduces(shared):
    cells = re.findall(
        r"\t(-?[0-9.]+)%\t(0\.[0-9]{4})", (shared / "papers/knottnerus-pps.txt").read_text()
    )[:70]
    change, size = np.array(cells, float).T
    frame = pd.DataFrame({"x": size, "y": change * size / size.sum()})
    row = tp.compare_pps(frame, 9, size="x", variables="y").iloc[0]
    found = row[["variance_pps", "variance_pps_simple", "variance_with_replacement"]]
    assert found.tolist() == pytest.approx([29.93, 30.75, 43.85], abs=0.005)
    assert row.variance_ratio == pytest.approx(101.4, abs=0.05)
    assert row.rho == pytest.approx(-0.03970, abs=5e-6)


def test_pps_wins_when_the_residual_variance_grows_faster_than_the_size():
    frame = pd.DataFrame({"x": np.random.default_rng(0).lognormal(0, 0.7, 5000)})
    table = tp.compare_pps(frame, 50, size="x").set_index("power")
    assert table.pps_over_ratio[0] > 1.3 and table.pps_over_ratio[2] < 0.8
    assert table.pps_over_ratio[1] == pytest.approx(1, abs=0.01)


def test_the_matching_size_agrees_with_a_search():
    random = np.random.default_rng(0)
    x = random.lognormal(0, 0.7, 500)
    y = x * random.normal(5, 1, 500)
    row = tp.compare_pps(pd.DataFrame({"x": x, "y": y}), 20, size="x", variables="y").iloc[0]
    n = np.arange(2, 500)
    ratio = 500**2 * (1 / n - 1 / 500) * (y - x * y.sum() / x.sum()).var(ddof=1)
    assert np.ceil(row.matching_n) == n[ratio <= row.variance_pps][0]


@pytest.mark.filterwarnings("ignore:Pareto sampling draws fewer")
def test_pareto_sampling_of_two_to_a_stratum_counts_units_without_bias():
    drawn = many_draws(np.arange(1.0, 15), 2, 20_000, "pareto")
    counts = (1 / drawn.probability).groupby(drawn["copy"]).sum()
    assert abs(counts.mean() - 14) < 3 * counts.sem()
