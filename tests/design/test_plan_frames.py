import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import twophase as tp

COUNTS = {"a_only": 0.2, "b_only": 0.2, "both": 0.6}
MONEY = {"budget": 1000, "cost": {"a": 1, "b": 3}}
GROUPED = COUNTS | {"both": {"u": 0.45, "v": 0.15}}
RESPONSE = {"a": {"a_only": 0.6, "u": 0.7, "v": 0.4}, "b": {"b_only": 0.5, "u": 0.3, "v": 0.8}}


def planned(counts=COUNTS, **options):
    return tp.plan_frames(counts, **MONEY | options).set_index("design")


def test_the_papers_allocations():
    # Expected: section 4.1 of Brick and others, recomputed to more digits. With screening it counts
    # the interviews, which are a quarter of the units issued.
    found = pd.concat([planned(screening_cost=2), planned(share=0.84)[:1]]).drop("least variance")
    expected = [[366.025, 211.325], [546.700, 4 * 41.209], [495.525, 168.158]]
    np.testing.assert_allclose(found[["n_a", "n_b"]], expected, 2e-5)
    np.testing.assert_allclose(found["se"] ** 2, [0.00208995, 0.00214132, 0.00203094], 1e-5)


def test_the_optimum_under_unequal_response_is_that_of_a_search():
    def variance(point):
        share, n_a = point
        answering = 0.75 * 0.7 + 0.25 * 0.4, 0.75 * 0.3 + 0.25 * 0.8
        # Each domain's squared size over its expected respondents.
        sizes = np.array([0.2, 0.6 * share, 0.2, 0.6 * (1 - share)])
        issued = np.array([n_a / 4, n_a * 3 / 4, (1000 - n_a) / 12, (1000 - n_a) / 4])
        return (sizes**2 / (issued * [0.6, answering[0], 0.5, answering[1]])).sum()

    best = optimize.minimize(variance, [0.5, 500], method="Nelder-Mead", tol=1e-9)
    row = planned(GROUPED, expected_response=RESPONSE).loc["least variance"]
    assert [row["share"], row["n_a"], row["se"] ** 2] == pytest.approx([*best.x, best.fun], 1e-5)


@pytest.mark.parametrize(
    ("w", "a", "c", "average", "screening", "unbiased"),
    [(0.74, 1.09, 0.50, 0.0303, -0.0133, 0.847), (0.76, 1.07, 0.84, 0.0068, -0.0106, 0.696)],
)
def test_the_biases_of_the_papers_two_surveys(w, a, c, average, screening, unbiased):
    # Expected: recomputed from its Tables 1 and 2, since the printed signs are wrong.
    counts = {"a_only": 0, "b_only": 0, "both": {"u": w, "v": 1 - w}}
    response = {
        name: {f"{name}_only": 1, "u": 0.3 * ratio, "v": 0.3 * (1 - w * ratio) / (1 - w)}
        for name, ratio in {"a": a, "b": c}.items()
    }
    found = planned(
        counts, expected_response=response, means={"u": 0.3, "v": 0.5}, screening_cost=1
    )
    biases = found["bias"][["fixed share", "screening", "bias-reducing", "by group"]]
    np.testing.assert_allclose(biases, [average, screening, 0, 0], atol=5e-5)
    assert found["share"]["bias-reducing"] == pytest.approx(unbiased, abs=5e-4)


@pytest.mark.filterwarnings("ignore:Accepted as unequal response")
def test_the_planned_bias_and_error_are_those_of_the_estimator():
    # One very large pair of samples, through `combine_frames`.
    random, means = np.random.default_rng(0), {"u": 0.3, "v": 0.5}
    row = planned(GROUPED, expected_response=RESPONSE, means=means, budget=200_000).loc[
        "fixed share"
    ]
    samples = []
    for name in "ab":
        kind = pd.Series(
            random.choice(
                [f"{name}_only", "u", "v"], int(row[f"n_{name}"]), p=[4 / 16, 9 / 16, 3 / 16]
            )
        )
        table = pd.DataFrame(
            {"twice": kind.isin(means) * 1, "y": random.normal(kind.map(means).fillna(0))}
        )
        table["answered"] = random.random(len(kind)) < kind.map(RESPONSE[name])
        samples.append(
            tp.Sample(table.assign(N=8e9), population_size="N").adjust_nonresponse("answered")
        )
    counts = {name: 1e10 * share for name, share in COUNTS.items()}
    both = samples[0].combine_frames(
        samples[1], on_both="twice", counts=counts, accept_disagreement=True
    )
    found = both.mean("y").iloc[0]
    assert abs(found["estimate"] - (0.45 * 0.3 + 0.15 * 0.5) - row["bias"]) < 3 * found["se"]
    assert found["se"] == pytest.approx(row["se"], 0.02)


def test_where_no_share_removes_the_bias_it_says_so():
    response = RESPONSE | {"b": {"b_only": 1, "u": 0.9, "v": 0.1}}
    with pytest.warns(tp.Notice, match="no share removes"):
        assert planned(GROUPED, expected_response=response)["share"]["bias-reducing"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": {"a": 1}}, "two different names"),
        ({"cost": {"a": 1, "b": 0}}, "above zero"),
        ({"means": {"u": 1, "v": 2}}, "a mean for each group"),
        ({"expected_response": {"c": 0.5}}, "no frame"),
        ({"expected_response": {"a": {"both": 0.5}}}, 'each of "a_only", "both"'),
        ({"expected_response": {"a": 70}}, "up to 1"),
        ({"share": "screening-all"}, "share must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(tp.InputError, match=message):
        planned(**options)
