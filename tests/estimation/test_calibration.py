"""Calibration, against a general optimiser, dense algebra and figures worked out separately."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import twophase as tp
from support.chains import CHAINS, ESTIMATED, KNOWN, REGRESSIONS, huber, in_households
from support.tables import one_phase, random_table, two_phase
from twophase.estimation.calibration.normal_equations import NormalEquations

pytestmark = pytest.mark.filterwarnings("error")
FRAME = random_table(9, rows=3400)


def factors(sample):
    weights = sample.step_weights.query("phase_one > 0")
    return (weights.iloc[:, -1] / weights.iloc[:, -2]).dropna()


def test_truncated_weights_are_the_constrained_least_squares_solution():
    table = random_table(0, rows=40)
    d, x = one_phase(table).weights.to_numpy(), np.column_stack([np.ones(40), table.x])
    totals = d @ x * [1, 1.06]
    best = optimize.minimize(
        lambda g: d @ (g - 1) ** 2 / d.sum(),
        np.ones(40),
        bounds=[(0.85, 1.25)] * 40,
        constraints={"type": "eq", "fun": lambda g: (d * g) @ x / totals - 1},
        tol=1e-15,
    ).x
    sample = one_phase(table).calibrate(
        to={"x": totals[1]}, population_size=totals[0], method="truncated", bounds=(0.85, 1.25)
    )
    assert np.isclose(best, 1.25).any()
    np.testing.assert_allclose(factors(sample), best, atol=1e-5)


def test_the_shared_truncated_chain_does_reach_a_bound():
    reached = [factors(CHAINS["truncated"](random_table(seed))) for seed in range(2)]
    assert np.isclose(abs(pd.concat(reached) - 1), 0.2).any()


def test_raking_on_margins_is_iterative_proportional_fitting():
    table = random_table(0)
    weights = one_phase(table).weights
    for name in ["kind", "domain"] * 100:
        weights *= table[name].map(FRAME[name].value_counts() / weights.groupby(table[name]).sum())
    raked = one_phase(table).calibrate(["kind", "domain"], to=FRAME, method="raking")
    np.testing.assert_allclose(raked.weights, weights, rtol=1e-10)


@pytest.mark.parametrize("method", ["logit", "truncated"])
@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_that_a_refusal_offers_work_and_narrower_ones_do_not(method, seed):
    def attempt(low, high):
        sample = one_phase(random_table(seed))
        return sample.calibrate(["x", "domain"], to=FRAME, method=method, bounds=(low, high))

    with pytest.raises(tp.InputError, match=r'totals of ".* between 0.98 and 1.03') as refused:
        attempt(0.98, 1.03)
    low, high = map(float, re.search(r"\((.*), (.*)\)", refused.value.remedy).groups())
    assert factors(attempt(low, high)).between(low - 1e-12, high + 1e-12).all()
    with pytest.raises(tp.InputError, match="cannot be reached"):
        attempt(low + 0.002, high - 0.002)


def test_a_bound_that_is_not_in_the_way_is_left_as_it_is():
    table = pd.DataFrame({"w": 5, "kind": list("uuvv")})
    with pytest.raises(tp.InputError, match=r'of "kind = u" cannot.*\(0.499, 3.001\)'):
        tp.Sample(table, weight="w").calibrate(
            to={"kind": {"u": 30, "v": 10}}, intercept=False, method="logit", bounds=(0.5, 2)
        )


@pytest.mark.parametrize("method", ["logit", "truncated", "raking"])
@pytest.mark.parametrize("seed", range(5))
def test_totals_that_some_factors_reach_are_reached_however_near_the_bounds(method, seed):
    random = np.random.default_rng(seed)
    table = random_table(seed).assign(w=random.lognormal(2, 1.5, 240), x=lambda one: one.x**4)
    weights = table.w * np.where(table.x2 > 5, 1.995, 0.505)
    to = {"x": weights @ table.x, "x2": weights @ table.x2}
    to["domain"] = weights.groupby(table.domain).sum()
    bounds = None if method == "raking" else (0.5, 2)
    found = tp.Sample(table, weight="w").calibrate(to=to, method=method, bounds=bounds).weights
    assert (found @ table.x, found @ table.x2) == pytest.approx((to["x"], to["x2"]), rel=1e-9)


def test_only_the_total_out_of_reach_is_named():
    sample = one_phase(random_table(0))
    totals = {name: sample.total(name).estimate[0] for name in ("x", "x2")}
    with pytest.raises(tp.InputError, match=r'of "x" cannot be reached with positive.*negative'):
        sample.calibrate(to={**totals, "x": -5}, intercept=False, method="raking")


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_by_groups_is_a_calibration_in_each_group(method):
    table = random_table(0)
    whole = one_phase(table).calibrate(["x", "kind"], to=FRAME, by="stratum1", method=method)
    for label, rows in table.groupby("stratum1"):
        frame = FRAME[FRAME.stratum1 == label]
        alone = one_phase(rows).calibrate(["x", "kind"], to=frame, method=method)
        np.testing.assert_allclose(whole.weights[rows.index], alone.weights)


def test_a_long_table_of_text_gives_what_the_population_gives():
    by = ["stratum2", "kind"]
    counts = FRAME.groupby([*by, "cluster"]).size().rename("total").reset_index()
    counts = counts.assign(category=counts.cluster % 2).groupby([*by, "category"]).total.sum()
    long = pd.concat(
        [
            counts.reset_index().assign(variable="code").astype(str),
            FRAME.groupby(by).x2.sum().rename("total").reset_index().assign(variable="x2"),
        ]
    ).sample(frac=1, random_state=0)
    table, frame = (one.assign(code=one.cluster % 2) for one in (random_table(0), FRAME))
    expected = one_phase(table).calibrate("x2", categorical="code", to=frame, by=by)
    np.testing.assert_allclose(one_phase(table).calibrate(to=long, by=by).weights, expected.weights)
    with pytest.raises(tp.InputError, match="more than one total"):
        one_phase(table).calibrate(to=long)


def test_codes_declared_as_categories_get_a_total_each():
    table = random_table(0)
    sample = two_phase(table).calibrate(categorical="cluster", to="phase_one")
    sizes = sample.step_weights.groupby(table.cluster).sum()
    np.testing.assert_allclose(sizes.phase_two_calibration, sizes.phase_one)


def test_every_way_to_give_counts_poststratifies_alike():
    sample, counts = one_phase(random_table(0)), FRAME.groupby("kind").size()
    expected = sample.calibrate("kind", to=FRAME).total("y")
    table = counts.rename("total").reset_index()
    long = table.rename(columns={"kind": "category"}).assign(variable="kind")
    for to in (FRAME, counts, counts.to_dict(), table, long):
        pd.testing.assert_frame_equal(sample.poststratify("kind", to=to).total("y"), expected)
    crossed = FRAME.groupby(["kind", "stratum2"]).size()
    assert sample.poststratify(["kind", "stratum2"], to=crossed).weights.sum() == pytest.approx(
        3400
    )


def test_ratio_estimators_are_the_textbook_ones():
    table = random_table(0)
    sample, known = one_phase(table), FRAME.groupby("stratum1").x.sum()
    means = table.groupby("stratum1")[["x", "y", "N1"]].mean()
    separate = sample.calibrate("x", to={"x": known}, by="stratum1", method="ratio")
    combined = sample.calibrate("x", to=FRAME, method="ratio")
    assert separate.total("y").estimate[0] == pytest.approx((known * means.y / means.x).sum())
    ratio = sample.ratio("y", "x").iloc[0]
    total = combined.total("y").iloc[0]
    assert ratio.estimate == pytest.approx((means.N1 @ means.y) / (means.N1 @ means.x))
    assert (total.estimate, total.se) == pytest.approx(
        (known.sum() * ratio.estimate, known.sum() * ratio.se)
    )


def test_a_household_has_one_weight_and_the_totals_of_persons_are_met():
    table = random_table(0)
    weights = in_households(table).step_weights
    final = weights.phase_two_calibration
    assert final.groupby([table.stratum1, table.cluster]).std().max() < 1e-9
    assert final @ table.x2 == pytest.approx(weights.phase_one @ table.x2)
    assert final @ table.x == pytest.approx(weights.phase_one @ table.x)
    with pytest.raises(tp.InputError, match=r"44 households drawn apart.*cluster"):
        one_phase(table).calibrate(to=KNOWN, household=["stratum1", "cluster"])


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("levels", [(400, 5), (150, 150), (300, 100, 3)])
def test_sparse_elimination_agrees_with_a_dense_pseudo_inverse(levels, signed):
    random = np.random.default_rng(0)
    codes = [random.integers(0, count, 1500) for count in levels]
    x = np.hstack([np.eye(count)[one] for count, one in zip(levels, codes, strict=True)])
    x = np.column_stack([np.ones(1500), x, np.eye(50)[codes[0] % 50], random.normal(size=1500)])
    weights, y = random.uniform(1, 9, 1500), random.normal(size=(1500, 2))
    weights[:5] *= -0.1 if signed else 1
    equations = NormalEquations(sparse.csr_array(x), weights)
    products, right = x.T * weights @ x, x.T * weights @ y
    assert equations._rounds
    assert len(equations.kept) == np.linalg.matrix_rank(products, hermitian=True)
    expected = x @ np.linalg.pinv(products, rcond=1e-11, hermitian=True) @ right
    np.testing.assert_allclose(x @ equations(right), expected, atol=1e-7)


def test_a_conflict_among_hundreds_of_totals_names_its_own_group():
    table = pd.DataFrame({"w": 5, "area": np.arange(2000) % 200, "sex": np.arange(2000) // 1000})
    totals = {"sex": {area: {0: 25, 1: 26} for area in range(200)}}
    sizes = dict.fromkeys(range(200), 51) | {77: 50}
    with pytest.raises(
        tp.InputError, match="sex in 77 add up to 51, but the number of units is 50"
    ):
        tp.Sample(table, weight="w").calibrate(to=totals, population_size=sizes, by="area")


FIVE = pd.DataFrame({"d": [10, 10, 20, 20, 40], "x1": [2, 5, 4, 9, 6], "x2": [1, 2, 3, 4, 5]})


def five(parameter, **options):
    options = options or {"intercept": False}
    return tp.Sample(FIVE, weight="d").calibrate(parameters=[parameter], **options).weights


def test_lesage_s_calibration_gives_the_weights_worked_out_separately():
    ratio = {"ratio": ["x1", "x2"], "value": 1.7}
    assert five(ratio).tolist() == pytest.approx(
        [10.445283, 12.374843, 16.734591, 26.530818, 25.157233]
    )
    assert five(ratio, population_size=100).tolist() == pytest.approx(
        [11.447793, 13.562547, 18.340732, 29.077173, 27.571755]
    )
    median = {"quantile": "x1", "p": 0.5, "value": 5}
    assert five(median).tolist() == pytest.approx([12, 12, 24, 16, 32])
    with pytest.warns(tp.Notice, match="falls a little short"):
        weights = five({"variance": "x1", "value": 5})
    assert np.cov(FIVE.x1, aweights=weights, ddof=0) == pytest.approx(4.998888)


def described(table, weights):
    """Each parameter, by NumPy's and SciPy's own routines."""
    weights = np.asarray(weights, float)
    line = np.column_stack([np.ones(len(table)), table.x2])
    logistic = optimize.root(
        lambda b: weights * (table.answered1 - 1 / (1 + np.exp(-line @ b))) @ line, [1.5, 0]
    )
    return [
        weights @ table.x / (weights @ table.x2),
        np.exp(np.average(np.log(table.x), weights=weights)),
        np.cov(table.x2, aweights=weights, ddof=0),
        *np.polyfit(table.x, table.x2, 1, w=weights**0.5)[::-1],
        *logistic.x,
        optimize.brentq(lambda centre: weights @ huber(table, [centre]), 0, 50),
    ]


@pytest.mark.parametrize("source", ["phase one", "population", "values"])
def test_calibrated_weights_reproduce_every_kind_of_parameter(source):
    table = random_table(1, rows=900)
    parameters = [*ESTIMATED, *REGRESSIONS, {"equation": huber, "start": 8}]
    units, weights = (table, one_phase(table).weights) if source == "phase one" else (FRAME, None)
    weights = np.ones(len(units)) if weights is None else weights
    expected = described(units, weights)
    median = np.quantile(units.x2, 0.5, weights=weights, method="inverted_cdf")
    options = {"to": "phase_one" if source == "phase one" else FRAME}
    if source == "values":
        values = [*expected[:2], median, expected[2], expected[3:5], expected[5:7], expected[7]]
        parameters = [one | {"value": value} for one, value in zip(parameters, values, strict=True)]
        options = {"to": {"x2": FRAME.x2.sum()}, "population_size": 3400}
    final = two_phase(table).calibrate(parameters=parameters, method="raking", **options).weights
    np.testing.assert_allclose(described(table, final), expected, rtol=1e-6)
    assert np.average(table.x2 <= median, weights=final) == pytest.approx(
        np.average(units.x2 <= median, weights=weights)
    )


def test_a_mean_estimated_by_phase_one_keeps_its_sampling_error():
    # Beside an intercept it is the same constraint as the total, so the variance must be too.
    sample = two_phase(random_table(0))
    pd.testing.assert_frame_equal(
        sample.calibrate(parameters=[{"mean": "x"}], to="phase_one").total("y"),
        sample.calibrate("x", to="phase_one").total("y"),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to": KNOWN, "method": "rake"}, 'Did you mean "raking"'),
        ({"to": KNOWN, "method": "logit"}, "needs bounds"),
        ({"to": KNOWN, "bounds": (0.5, 2)}, "takes no bounds"),
        ({"to": KNOWN, "method": "logit", "bounds": (5, 500)}, "not the weight"),
        ({"to": KNOWN, "method": "logit", "bounds": 2}, "two numbers"),
        ({"to": KNOWN, "method": "ratio"}, "one variable"),
        ({"to": {"x": -1}, "method": "ratio"}, "negative or zero"),
        ({"to": {"kind": {"u": 5, "v": 0}}}, "not positive"),
        ({"to": {"kind": {"u": 5}}}, '"kind = v" is in the sample'),
        ({"to": KNOWN, "by": "stratum1"}, "not given by group"),
        ({"to": KNOWN, "household": "cluster"}, "differs from the rest"),
        ({"to": KNOWN, "population_size": 3000, "method": "raking"}, "conflict"),
        ({"to": FRAME, "variables": "x", "population_size": 7}, "differs from that"),
        ({"variables": "x"}, "no total"),
        ({"intercept": False}, "nothing to calibrate"),
        ({"to": KNOWN, "parameters": [{"mean": "x2", "value": 99}]}, "one side"),
        ({"to": KNOWN, "parameters": [{"mean": "x2"}]}, "no value"),
        ({"to": KNOWN, "parameters": [{"median": "x2"}]}, "exactly one kind"),
        ({"to": KNOWN, "parameters": [{"mean": "x2", "valeu": 5}]}, 'mean "value"'),
        ({"to": KNOWN, "parameters": [{"ratio": "x", "value": 5}]}, "2 columns"),
        ({"to": KNOWN, "parameters": [{"quantile": "x", "value": 5}]}, '"p"'),
        (
            {"to": KNOWN, "parameters": [{"regression": "y", "covariates": "x", "value": 3}]},
            "intercept",
        ),
        ({"to": FRAME, "parameters": [{"geometric_mean": "y"}]}, "at or below zero"),
        (
            {"to": FRAME, "parameters": [{"regression": "y", "covariates": ["x", "x"]}]},
            "single solution",
        ),
        ({"to": FRAME, "parameters": [{"equation": lambda *_: 1, "value": 1}]}, "shape"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(tp.InputError, match=message):
        one_phase(random_table(0)).calibrate(**options)
