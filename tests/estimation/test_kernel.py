"""The variance kernel against enumeration, a dense double sum and worked values."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import twophase as tp
from support.tables import fixture_t, fixture_x, one_phase, random_table, two_phase
from twophase.estimation import derivative
from twophase.estimation.derivative import UnitMatrix
from twophase.estimation.selection.phase import independent_phase
from twophase.estimation.variance.kernel import Kernel, _evaluate

FORMS = ["centred", "horvitz-thompson"]


def draws(rows, strata, sizes):
    """Every stratified simple random sample of these rows; all are equally likely."""
    each = []
    for stratum, size in sizes.items():
        inside = [row for row in rows if strata[row] == stratum]
        each.append(list(combinations(inside, min(size, len(inside)))))
    return [sorted(sum(parts, ())) for parts in product(*each)]


def nested_draws(rows, designs):
    if not designs:
        yield 1.0, []
        return
    samples = draws(rows, *designs[0])
    for sample in samples:
        for probability, later in nested_draws(sample, designs[1:]):
            yield probability / len(samples), [sample, *later]


def enumerate_totals(y, designs, form):
    """Probability, estimate and variance by phase, for every sample."""
    first = designs[0][0]
    for probability, (rows, *later) in nested_draws(range(len(y)), designs):
        table = {"y": y[rows], "stratum1": [first[row] for row in rows]}
        table["N1"] = [first.count(stratum) for stratum in table["stratum1"]]
        for at, inner in enumerate(later):
            table[f"in{at}"] = np.isin(rows, inner)
            table[f"strata{at}"] = [designs[at + 1][0][row] for row in rows]
        sample = one_phase(pd.DataFrame(table), variance=form)
        for at in range(len(later)):
            sample = sample.subsample(f"in{at}", strata=f"strata{at}")
        chain = sample._chain
        linearised = {len(later): UnitMatrix(y[rows][:, None])}
        variance = chain.kernel.components(linearised, np.zeros(1)).variances.sum()
        yield probability, chain.state.weights @ y[rows], variance


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "designs",
    [
        [("AAAABBBC", {"A": 3, "B": 2, "C": 1}), ("aababaab", {"a": 2, "b": 2})],
        [
            ("AAAABBB", {"A": 3, "B": 2}),
            ("aabaaab", {"a": 3, "b": 2}),
            ("uuuvuuu", {"u": 2, "v": 1}),
        ],
    ],
    ids=["two phases", "three phases"],
)
def test_total_and_its_variance_are_exactly_unbiased_over_every_sample(designs, form):
    y = np.array([3.0, 8, 1, 12, 30, 22, 41, 90])[: len(designs[0][0])]
    probability, total, variance = np.array(list(enumerate_totals(y, designs, form))).T
    assert probability.sum() == pytest.approx(1)
    assert probability @ total == pytest.approx(y.sum(), rel=1e-12)
    assert probability @ variance == pytest.approx(probability @ (total - y.sum()) ** 2, rel=1e-11)


def test_telescoped_form_is_exactly_unbiased_for_a_difference_estimator():
    # Every sample enumerated: z(1) = x on phase one, and z(2) = y - x on phase two.
    x, y = np.array([[2.0, 9, 3, 10, 25, 24, 37], [3, 8, 1, 12, 30, 22, 41]])
    first, second = "AAAABBB", "aababaa"
    results = []
    for probability, (rows, inner) in nested_draws(
        range(7), [(first, {"A": 3, "B": 2}), (second, {"a": 2, "b": 2})]
    ):
        table = pd.DataFrame({"stratum1": list(first), "stratum2": list(second)})
        table = table.assign(N1=[4] * 4 + [3] * 3, in_phase2=table.index.isin(inner)).loc[rows]
        kernel = two_phase(table)._chain.kernel
        parts = {0: UnitMatrix(x[rows, None]), 1: UnitMatrix((y - x)[rows, None])}
        variance = sum(
            _evaluate(kernel._terms(at, {p: z for p, z in parts.items() if p >= at}))[0][0]
            for at in (0, 1)
        )
        total = kernel.weights[0] @ x[rows] + kernel.weights[1] @ (y - x)[rows]
        results.append((probability, (total - y.sum()) ** 2, variance))
    probability, squared_error, variance = np.array(results).T
    assert probability @ variance == pytest.approx(probability @ squared_error, rel=1e-11)


def joint_probabilities(phase):
    """From the counts alone, for the dense double sum."""
    first = np.where(phase.member, phase.fraction, 1)
    joint = np.outer(first, first)
    unit = np.arange(len(first)) if phase.clusters is None else phase.clusters
    if phase.strata is not None:
        for stratum in range(len(phase.strata)):
            inside = phase.strata.codes == stratum
            drawn = len(set(unit[inside]))
            population = drawn / first[inside][0]
            if population > 1:
                joint[np.ix_(inside, inside)] = first[inside][0] * (drawn - 1) / (population - 1)
    return first, np.where(unit[:, None] == unit, first[:, None], joint)


@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize("seed", range(3))
def test_horvitz_thompson_form_equals_the_dense_double_sum(seed, cluster):
    table = random_table(seed)
    phases = two_phase(table, cluster=cluster).subsample("in_phase3", strata="kind")._chain.phases
    last = phases[-1].member & table.answered1.to_numpy()
    phases = [*phases, independent_phase("nonresponse", last, np.linspace(0.5, 0.9, len(table)))]
    y = table.y.to_numpy()
    found = Kernel(phases, "horvitz-thompson").components({3: UnitMatrix(y[:, None])}, np.zeros(1))

    firsts, joints = zip(*map(joint_probabilities, phases), strict=True)
    for at in range(4):
        expanded = (y / np.prod(firsts[: at + 1], axis=0))[last]
        factor = (joints[at] - np.outer(firsts[at], firsts[at])) / np.prod(joints[at:], axis=0)
        expected = expanded @ factor[np.ix_(last, last)] @ expanded
        assert found.variances[at, 0] == pytest.approx(expected, rel=1e-9)


# The values below were worked out with dense double sums, apart from this code.
@pytest.mark.parametrize("form", FORMS)
def test_fixture_t(form):
    total = two_phase(fixture_t(), variance=form).total("y").iloc[0]
    assert (total.estimate, total.var_phase_one, total.var_phase_two) == pytest.approx(
        (450, 27435.714, 3750)
    )


@pytest.mark.parametrize(
    ("form", "of_total", "of_ratio_estimator", "in_clusters"),
    [("centred", 2125, 2694.701, 2168.737), ("horvitz-thompson", -940, -959.009, 2243.125)],
)
@pytest.mark.filterwarnings("ignore::twophase.Notice")
def test_fixture_x(form, of_total, of_ratio_estimator, in_clusters):
    def parts(sample):
        total = sample.total("y").iloc[0]
        return pytest.approx((total.estimate, total.var_phase_one, total.var_phase_two), abs=6e-4)

    assert parts(two_phase(fixture_x(), variance=form)) == (772.5, of_total, 5502.083)
    assert parts(ratio_estimator(form)) == (806.878, of_ratio_estimator, 675.011)
    clustered = fixture_x().assign(stratum1="all", N1=10, cluster=[1, 1, 2, 2, 3, 3, 3, 4])
    assert parts(two_phase(clustered, cluster="cluster", variance=form)) == (
        246.25,
        in_clusters,
        25.521,
    )


def ratio_estimator(form):
    from twophase.estimation.groups import Groups
    from twophase.estimation.steps.ratio_adjustment import RatioAdjust

    sample = two_phase(fixture_x(), variance=form)
    step = RatioAdjust(Groups.single(8), fixture_x().x.to_numpy(float), 0)
    return sample._with(sample._chain.then("ratio", [step]))


def test_fixture_x_in_the_pair_and_demnati_rao_forms():
    from twophase.estimation.groups import Groups
    from twophase.estimation.statistics.totals import Total, measured_values

    chain = ratio_estimator("centred")._chain
    found = Total(measured_values(chain, "y"))(chain.state, Groups.single(8))
    parts, kernel = chain.linearise(found.derivative), chain.kernel
    assert kernel._never_negative(0, parts)[0] == pytest.approx(2167.156, abs=6e-4)
    assert _evaluate(kernel._demnati_rao(0, parts))[0][0] == pytest.approx(2668.930, abs=6e-4)


def test_a_negative_variance_gives_no_standard_error():
    table = fixture_x().assign(y=lambda table: table.y + 1000)
    table.loc[2, ["y", "in_phase2"]] = 1012, True
    table.loc[5, ["y", "in_phase2"]] = 1012, True
    results = []
    for dropped in (0, 1, 2, 4, 5):
        sample = two_phase(
            table.assign(in_phase2=table.in_phase2 & (table.index != dropped)),
            variance="horvitz-thompson",
        )
        with tp.errors.collect_notices() as notices:
            results.append((sample.total("y").iloc[0], notices))
    negative = [one for one in results if one[0].var_phase_one + one[0].var_phase_two < 0]
    assert negative
    for total, notices in negative:
        assert np.isnan(total.se) and "negative" in total.notes and notices


def test_a_negative_telescoped_variance_is_replaced_by_the_pair_form():
    kernel = two_phase(fixture_t())._chain.kernel
    x = np.array([50.0, -50, 0, 0, 0, 0, 1, 2])[:, None]
    y = np.array([1.0, 3, 0, 0, 0, 0, 10, 14])[:, None]
    found = kernel.components({0: UnitMatrix(x), 1: UnitMatrix(y - x)}, np.zeros(1))
    assert found.replaced[:, 0].tolist() == [True, False]
    assert found.variances[0, 0] == pytest.approx(27435.714)  # fixture T's, since z sums to its y


def test_a_large_mean_costs_no_digits_in_many_domains(monkeypatch):
    # Domains that are whole strata: adding a constant to y leaves each total's variance alone.
    monkeypatch.setattr(derivative, "DENSE_CELLS", 0)
    table = random_table(0).assign(stratum1=lambda table: table.domain, N1=500)
    assert not UnitMatrix.of(sparse.csr_array((240, 6))).is_dense
    plain = one_phase(table).total("y", by="domain")
    shifted = one_phase(table.assign(y=table.y + 1e9)).total("y", by="domain")
    np.testing.assert_allclose(shifted.se, plain.se, rtol=1e-6)


def test_degrees_of_freedom_follow_satterthwaite():
    # Fixture T by hand: phase one has 4 measured units in 1 stratum, phase two 2 in 1.
    total = two_phase(fixture_t()).total("y").iloc[0]
    assert total.df == pytest.approx(min(31185.714**2 / (27435.714**2 / 3 + 3750**2 / 1), 3))
    table = fixture_t().assign(y=[1, 30, 0, 0, 0, 0, 15, 16], N1=9)
    total = two_phase(table).total("y").iloc[0]
    pooled = total.se**4 / (total.var_phase_one**2 / 3 + total.var_phase_two**2)
    assert pooled < 3 and total.df == pytest.approx(pooled)
