"""The default area model, its bounds, and adding up to the published figure."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import twophase as tp
from support.area_models import with_take_all

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")


def sampled(random, share=None):
    """300 units from 30 areas of 3 to 600 units, with a skewed value or a rare trait."""
    sizes = np.geomspace(3, 600, 30).astype(int)
    area = np.repeat(np.arange(30), sizes)
    y = random.lognormal(random.normal(0, 0.15, 30)[area], 0.8)
    units = pd.DataFrame(
        {"area": area, "y": y if share is None else 1.0 * (y > np.quantile(y, 1 - share))}
    )
    areas = units.groupby("area")["y"].agg(truth="mean", units="size").reset_index()
    drawn = units.sample(300, random_state=random).assign(N=len(units))
    return tp.Sample(drawn, population_size="N"), areas


def modelled(sample, areas, statistic="mean", **options):
    table = pd.concat([getattr(sample, statistic)("y", by=by) for by in (None, "area")])
    return tp.small_area(table, areas=areas, population="units", **options).estimates, table


@pytest.mark.parametrize("count", [8, 400])
def test_the_quadrature_agrees_with_a_fine_grid(count):
    # Expected: the documented posterior, summed over 4,000 values of σ, with the mean in closed form.
    random = np.random.default_rng(count)
    n = random.integers(2, 40, count)
    units, own = n * 10, 4 * random.chisquare(n - 1) / (n - 1)
    y, factor = random.normal(0, np.sqrt(1 + 4 / n)), 1 / n - 1 / units
    pooled = np.average(own, weights=n - 1)
    psi = factor * (50 * pooled + (n - 1) * own) / (49 + n)
    sigma, share = np.linspace(0.001, 40, 4000)[:, None, None], np.linspace(0.1, 0.9, 5)[:, None]
    between = sigma**2 * (1 - share + share * np.median(units) / units) + share * pooled / units
    w = 1 / (between + psi)
    total = w.sum(axis=2, keepdims=True)
    centre = (w * y).sum(axis=2, keepdims=True) / total
    logs = (np.log(w) - w * (y - centre) ** 2).sum(axis=2, keepdims=True) / 2 - np.log(total) / 2
    mass = special.softmax(
        logs + np.log(sigma) - 1.5 * np.log1p(sigma**2 / (y.var() + np.median(psi)))
    )
    g = between * w
    means = g * y + (1 - g) * centre
    given = g * psi + (1 - g) ** 2 / total + g**2 * np.maximum(own * factor - psi, 0)
    mean = (mass * means).sum(axis=(0, 1))
    sd = np.sqrt((mass * (given + means**2)).sum(axis=(0, 1)) - mean**2)

    table = pd.DataFrame({"estimate": y, "v": own * factor, "n": n, "units": units})
    found = tp.small_area(table, variance="v", n="n", population="units").estimates
    # The quadrature is meant to be right to a thousandth of a standard error.
    np.testing.assert_allclose(found[["estimate", "se"]].T / sd, [mean / sd, sd / sd], atol=1e-3)


@pytest.mark.parametrize("share", [None, 0.05])
def test_intervals_cover_keep_their_bounds_and_add_up(share):
    # Expected: each population's own means. The error of the coverage here is near one point.
    random, covered = np.random.default_rng(0), []
    for _ in range(25):
        sample, areas = sampled(random, share)
        found, table = modelled(sample, areas)
        found = found.join(areas.astype({"area": str}).set_index("area"), on="area")
        mean = np.average(found["estimate"], weights=found["units"])
        assert mean == pytest.approx(table["estimate"].iloc[0], 1e-10)
        assert found["ci_low"].min() >= 0 and (share is None or found["ci_high"].max() <= 1)
        covered.append(found["truth"].between(found["ci_low"], found["ci_high"]))
    assert np.mean(covered) > 0.93


@pytest.mark.parametrize("model", [None, "eblup"])
def test_totals_add_up_and_the_move_is_counted_in_the_error(model):
    sample, areas = sampled(np.random.default_rng(1))
    (found, table), (free, _) = (
        modelled(sample, areas, "total", model=model, benchmark=one) for one in (True, False)
    )
    assert found["estimate"].sum() == pytest.approx(table["estimate"].iloc[0], 1e-10)
    moves = found["estimate"] - free["estimate"]
    np.testing.assert_allclose(moves / moves.sum(), free["se"] ** 2 / (free["se"] ** 2).sum())
    np.testing.assert_allclose(found["se"], np.hypot(free["se"], moves))


def test_an_area_that_defies_the_model_keeps_its_direct_estimate_in_its_interval():
    # The others have one true value, so the model alone draws this one halfway to it.
    table = pd.DataFrame(
        {"estimate": np.append(9, np.random.default_rng(1).normal(size=99)), "se": 1.0}
    )
    found = tp.small_area(table).estimates
    assert found["estimate"][0] < 6 and found["ci_high"][0] > 9
    assert found["se"][0] == pytest.approx(np.hypot(1, 9 - found["estimate"][0]))
    assert (found["se"][1:] < 1).all()


def test_part_of_a_table_is_not_made_to_add_up_to_the_whole():
    sample, areas = sampled(np.random.default_rng(1))
    table, areas = pd.concat([sample.mean("y"), sample.mean("y", by="area")[:-1]]), areas[:-1]
    found, free = (
        tp.small_area(table, areas=areas, population="units", benchmark=one)
        for one in (True, False)
    )
    pd.testing.assert_frame_equal(found.estimates, free.estimates)


def test_the_command_takes_percentages_and_their_overall_figure(command, tmp_path):
    table = pd.DataFrame(
        {"estimate": [100, 99, 100, 90, 97, 100], "se": 3.0, "units": range(10, 70, 10)}
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    line = [
        "small-area",
        tmp_path / "t.csv",
        "--bounds",
        "0",
        "100",
        "--format",
        "json",
        "--overall",
    ]
    found = pd.DataFrame(command(*line, "99.5", "--population", "units").json())
    assert found["ci_high"].max() == 100
    assert np.average(found["estimate"], weights=table["units"]) == pytest.approx(99.5)
    assert "without their weights" in command(*line, "99.5").stderr
    assert "not their total" in command(*line, "20000", "--population", "units").stderr


@pytest.mark.parametrize("sign", [1, -1])
def test_an_area_whose_sample_is_inside_the_bounds_is_never_put_at_one(sign):
    # The first area's giant makes the regression so steep that it passes zero before the last area.
    table = pd.DataFrame(
        {
            "estimate": sign * np.array([2790, 239, 221, 368, 265, 191, 133.0]),
            "se": [378, 46, 51, 86, 50, 46, 90],
            "n": [32, 25, 17, 11, 13, 8, 2],
            "staff": [34, 16, 15, 19, 18, 14, 6],
        }
    )
    free, found = (
        tp.small_area(table, covariates="staff", n="n", bounds=bounds).estimates.iloc[-1]
        for bounds in [(-np.inf, np.inf), tuple(sorted([0, sign * np.inf]))]
    )
    assert sign * free.estimate < 0
    # Expected: the mean of the free model's normal over the possible values, summed on a grid.
    grid = sign * np.linspace(0, 10 * free.se, 100_000)
    expected = np.average(grid, weights=np.exp(-(((grid - free.estimate) / free.se) ** 2) / 2))
    assert found.estimate == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("response", [1, 0.8])
def test_a_ratio_that_take_all_units_decide_keeps_its_precision(response):
    # Expected: the population's own ratios, and the direct errors. Five units hold 96% of area 00.
    random, covered, errors = np.random.default_rng(0), [], []
    units = pd.DataFrame({"area": np.repeat([f"{at:02}" for at in range(20)], 100)})
    units["taken"] = units["stratum"] = units.index < 5
    units["x"] = random.uniform(5, 15, len(units)) * np.where(units["taken"], 500, 1)
    units["y"] = units["x"] * random.lognormal(0, 0.5, len(units))
    for _ in range(8):
        apart, together, truth = with_take_all(units, 200, random, ratio=True, response=response)
        covered.append((apart["ci_low"] <= truth) & (truth <= apart["ci_high"]))
        errors.append([apart["se"][0], apart["direct_se"][0], together["se"][0]])
    assert np.mean(covered) > 0.9
    model, direct, pooled = np.mean(errors, axis=0)
    if response == 1:
        assert model < direct < pooled / 5
    else:  # a missing giant is an error that no model removes
        assert model > direct / 2
