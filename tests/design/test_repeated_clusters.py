import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import twophase as tp
from support.office import walk
from twophase.design.repeated_clusters import designs_of

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")
# Kolenikov and Angeles' example.
EXAMPLE = {
    **{"clusters": 10_000, "units": 1000, "between_sd": 100, "within_sd": 400},
    **{"cluster_correlation": 0.1, "unit_correlation": 0.35, "cluster_cost": 10, "unit_cost": 1},
    **{"panel_cluster_cost": 18, "panel_unit_cost": 3},
}


def test_the_papers_example():
    # Expected: a separate derivation, since the paper's Proposition 5 is wrong. Then the paper's own
    # variances, at its own sizes.
    found = tp.plan_repeated(budget=20_000, **EXAMPLE)
    assert found[["design", "clusters", "units"]].to_numpy().tolist() == [
        ["unit panel", 476, 8],
        ["cluster panel", 454, 13],
        ["independent", 434, 13],
    ]
    np.testing.assert_allclose(found["se"] ** 2, [90.2000, 91.3616, 100.0631], atol=1e-4)
    np.testing.assert_allclose(found["lower_bound"] ** 2, [90.1162, 91.2422, 99.8700], atol=1e-4)
    designs = designs_of(**EXAMPLE).values()
    optima = [(439.531, 12.7515), (459.494, 12.7631), (463.762, 8.3752)]
    np.testing.assert_allclose([one.optimum(20_000) for one in designs], optima, 1e-5)
    printed = [
        one.variance(n, m) for one, n, m in zip(designs, [455, 476, 476], [12, 12, 8], strict=True)
    ]
    np.testing.assert_allclose(printed, [99.86, 91.37, 90.20], atol=0.005)


@pytest.mark.parametrize(
    "changes", [{}, {"clusters": 30}, {"units": 6}, {"between_sd": 5}, {"within_sd": 20}]
)
def test_each_optimum_is_that_of_a_search(changes):
    given = EXAMPLE | {"clusters": 150, "units": 60} | changes
    by_budget, by_se = (tp.plan_repeated(**aim, **given) for aim in ({"budget": 3000}, {"se": 30}))
    n, m = np.meshgrid(np.arange(2, given["clusters"] + 1), np.arange(2, given["units"] + 1))
    for name, design in designs_of(**given).items():
        cost, variance = n * (design.cluster_cost + design.unit_cost * m), design.variance(n, m)
        row = by_budget.set_index("design").loc[name]
        assert row["se"] ** 2 == pytest.approx(variance[cost <= 3000].min())
        assert by_se.set_index("design")["cost"][name] == cost[variance <= 900].min()
        searched = optimize.minimize_scalar(
            lambda size, one=design: one.variance(one.affordable(3000, size), size),
            bounds=(1, given["units"]),
            options={"xatol": 1e-9},
        )
        whole = design.variance(design.affordable(3000, given["units"]), given["units"])
        least = min(searched.fun, whole)  # the search never quite reaches its end
        assert row["lower_bound"] ** 2 == pytest.approx(least, 1e-6)


def test_the_variances_are_those_of_every_possible_sample():
    waves = np.random.default_rng(0).normal(size=(2, 3, 3)).cumsum(axis=0)
    means, pairs = waves.mean(axis=2), list(map(list, itertools.combinations(range(3), 2)))
    between, within = np.cov(means), sum(np.cov(waves[:, at]) for at in range(3)) / 3
    given = {"between_sd": (between.trace() / 2) ** 0.5, "within_sd": (within.trace() / 2) ** 0.5}
    given["cluster_correlation"] = 2 * between[0, 1] / between.trace()
    given["unit_correlation"] = 2 * within[0, 1] / within.trace()
    designs = designs_of(clusters=3, units=3, cluster_cost=1, unit_cost=1, **given)
    # By wave, pair of clusters, and pair of units in each of the two.
    sub = waves[:, :, pairs].mean(axis=3)
    first, second = np.stack([sub[:, a, :, None] + sub[:, b, None, :] for a, b in pairs], 1) / 2
    first, second = first.reshape(3, 9), second.reshape(3, 9)
    expected = {
        "independent": first.var() + second.var(),
        "cluster panel": (second[:, :, None] - first[:, None, :]).var(),
        "unit panel": (second - first).var(),
    }
    assert {name: float(one.variance(2, 2)) for name, one in designs.items()} == pytest.approx(
        expected
    )


def two_waves(clusters, units):
    """Standard deviations of 3 and 8, and correlations of 0.7 and 0.4, in the population itself."""
    random = np.random.default_rng(0)
    effects = random.multivariate_normal([0, 0], [[9, 6.3], [6.3, 9]], (clusters, 1))
    own = random.multivariate_normal([0, 0], [[64, 25.6], [25.6, 64]], (clusters, units))
    values = (50 + effects + own - own.mean(axis=1, keepdims=True)).reshape(-1, 2)
    table = pd.DataFrame({"id": range(len(values)), "y1": values[:, 0], "y2": values[:, 1]})
    return table.assign(block=table["id"] // units, place=table["id"] % units)


@pytest.mark.parametrize("start", [0, 3])
def test_correlations_are_recovered_from_waves_that_share_all_or_half_their_units(start):
    table = two_waves(6000, 20)
    first = table.query("place < 6").rename(columns={"y1": "y"})
    second = table.query(f"{start} <= place < {start + 6} and block >= 1000")
    found = tp.cluster_correlations(
        first, second.rename(columns={"y2": "y"}), "y", cluster="block", id="id", units=20
    )
    # About four simulation errors each. Without the corrections, the first would be 4.06 and the
    # last 0.56 or 0.43.
    assert found == {
        "between_sd": pytest.approx(3, abs=0.16),
        "within_sd": pytest.approx(8, abs=0.11),
        "unit_correlation": pytest.approx(0.4, abs=0.035),
        "cluster_correlation": pytest.approx(0.7, abs=0.06),
    }


def test_what_two_waves_cannot_tell_is_left_out():
    table = two_waves(40, 8).rename(columns={"y1": "y"})
    options = {"cluster": "block", "id": "id", "units": 8}
    found = tp.cluster_correlations(
        table[table.block < 20], table[table.block >= 20], "y", **options
    )
    assert set(found) == {"between_sd", "within_sd"}
    with pytest.raises(tp.InputError, match="two units in a cluster"):
        tp.cluster_correlations(table[::8], table, "y", **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"se": 1}, "either a budget or an se"),
        ({"budget": 30}, "no design can"),
        ({"cluster_correlation": 1.1}, "from -1 to 1"),
        ({"unit_cost": 0}, "unit_cost must be a number above zero"),
        ({"units": 1}, "of 2 or more"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(tp.InputError, match=message):
        tp.plan_repeated(**{"budget": 20_000} | EXAMPLE | changes)


SURVEY = """\
survey: blocks
period: 2027
seed: 1
frame: {path: "frame-{period}.csv", id: id}
phase_one: {cluster: block, n: 60, per_cluster: 5}
estimates: {mean: y}
repeated: {budget: 4000, cluster_cost: 10, unit_cost: 1, variable: y, periods: [2025, 2026]}
"""


def test_plan_estimates_from_two_stored_periods_and_recommends(tmp_path, command):
    table, survey, waves = two_waves(300, 20), tmp_path / "survey.yaml", []
    survey.write_text(SURVEY)
    for period, name in {"2025": "y1", "2026": "y2", "2027": "y2"}.items():
        table.assign(y=table[name]).to_csv(tmp_path / f"frame-{period}.csv", index=False)
    assert "nothing is published" in command("plan", survey).stderr
    for period, name in {"2025": "y1", "2026": "y2"}.items():
        drawn = pd.read_parquet(walk(survey, None, period).weights)["id"].astype(int)
        waves.append(table.assign(y=table[name]).loc[drawn])
    inputs = tp.cluster_correlations(*waves, "y", cluster="block", id="id", units=20)
    inputs |= {"budget": 4000, "cluster_cost": 10, "unit_cost": 1, "clusters": 300, "units": 20}
    found = command("plan", survey, "--format", "json").json()["repeated"]
    assert found["inputs"] == pytest.approx(inputs)
    pd.testing.assert_frame_equal(pd.DataFrame(found["designs"]), tp.plan_repeated(**inputs))
    finished = command("plan", survey, "--plot", tmp_path / "plot.png")
    assert "Keep both the clusters and their units" in finished.stdout
    assert "but not this change or its standard error" in finished.stdout
    assert (tmp_path / "plot.png").stat().st_size > 10_000
    survey.write_text(SURVEY.replace("cluster: block, n: 60, per_cluster: 5", "n: 60"))
    assert "needs phase one to draw clusters" in command("plan", survey).stderr


def test_a_code_in_two_strata_is_two_clusters(tmp_path, command):
    # Expected: the same clusters under codes that do not recur, and the frame's 60 clusters of 8.
    table = two_waves(60, 8)
    table = table.assign(h=table.block // 20, code=table.block % 20, y=table.y1)
    found, expected = (
        tp.cluster_correlations(
            table, table.assign(y=table.y2), "y", cluster=name, id="id", units=8, strata="h"
        )
        for name in ("code", "block")
    )
    assert found == pytest.approx(expected) and len(found) == 4
    table.to_csv(tmp_path / "frame-2027.csv", index=False)
    stated = "between_sd: 3, within_sd: 8, cluster_correlation: 0.7"
    text = SURVEY.replace("cluster: block, n: 60", "strata: [h], cluster: code, n: 12")
    (tmp_path / "s.yaml").write_text(text.replace("variable: y, periods: [2025, 2026]", stated))
    inputs = command("plan", tmp_path / "s.yaml", "--format", "json").json()["repeated"]["inputs"]
    assert (inputs["clusters"], inputs["units"]) == (60, 8)
