"""The default interval: its shape, its bounds, its letter and its coverage."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import twophase as tp
from twophase.estimation import derivative
from twophase.estimation.statistics.precision import Estimator
from twophase.estimation.statistics.totals import Total, measured_values

LIMITS = ["ci_low", "ci_high"]


def skewed(rows=200, size=1e9):
    return pd.DataFrame({"y": np.random.default_rng(1).lognormal(0, 1.6, rows), "N": size})


def simple(table, **design):
    return tp.Sample(table, population_size="N", **design)


def limits(table):
    return table[LIMITS].to_numpy()


def arms(table):
    """In standard errors, below the estimate and above it."""
    return np.abs(limits(table) - table[["estimate"]].to_numpy()) / table[["se"]].to_numpy()


def shape_of(sample):
    chain = sample._chain
    estimator = Estimator(chain, Total(measured_values(chain, "y")), chain.domains(None))
    components, variance = estimator.variances()
    return estimator.shape(components), variance[0]


def test_for_a_simple_random_sample_it_inverts_halls_cubic():
    # Hall (1992), with SciPy's moments, and the root found numerically.
    table, n = skewed(), 200
    skew = stats.skew(table.y) / n**0.5
    t = stats.t.ppf(0.975, 2 * n / (stats.kurtosis(table.y) + 2))
    root = optimize.brentq(
        lambda x: x + skew * x**2 / 3 + skew**2 * x**3 / 27 + skew / 6 + t, -99, 0
    )
    assert arms(simple(table).total("y"))[0] == pytest.approx([t, -root], rel=0.002)


@pytest.mark.parametrize("n", [3, 6, 9])
def test_the_moments_are_those_of_every_possible_sample_on_both_sides_of_a_half(n):
    # By enumeration, at f = 0.25, 0.5 and 0.75. Small samples bring the known factors.
    y = np.array([1, 1, 2, 2, 3, 3, 4, 5, 7, 9, 14, 40.0])
    samples = np.array(list(combinations(y, n)))
    errors = 12 * samples.mean(axis=1) - y.sum()
    variances = 144 * (1 / n - 1 / 12) * samples.var(axis=1, ddof=1)
    # With the whole population as its values, a sample's own moments are the population's.
    shape, variance = shape_of(simple(pd.DataFrame({"y": y, "N": 144 / n})))
    scale = variance**1.5 * n / 12
    assert shape.skewness[0] * scale * 12 / 10 == pytest.approx((errors**3).mean(), abs=1e-6)
    assert shape.coupling[0] * scale * 12 / 10 == pytest.approx((errors * variances).mean())


@pytest.mark.parametrize("fraction", [0.01, 0.5, 0.8])
def test_the_long_side_is_that_of_the_tail_at_every_sampling_fraction(fraction):
    table = skewed(size=200 / fraction)
    below, above = arms(simple(table).total("y"))[0]
    assert above > 1.3 * below
    assert arms(simple(table.assign(y=-table.y)).total("y"))[0] == pytest.approx([above, below])


def test_an_explicit_df_gives_the_plain_interval_and_the_same_standard_error():
    sample = simple(pd.DataFrame({"y": [1, 1, 2, 2, 3, 5, 9, 80], "N": 900}))
    plain, default = sample.total("y", df=7), sample.total("y")
    assert arms(plain)[0] == pytest.approx([2.364624] * 2)  # the tabled t
    assert plain.ci_low[0] < 0 == default.ci_low[0]
    same = ["estimate", "se", "cv", "df"]
    assert plain[same].equals(default[same])


def test_the_letter_follows_the_interval():
    sample = simple(skewed())
    plain, default = sample.total("y", df=np.inf).iloc[0], sample.total("y").iloc[0]
    implied = (default.ci_high - default.ci_low) / 3.92 / default.estimate
    assert 0.15 < plain.cv <= 0.25 and implied > 0.35
    assert (plain.quality, default.quality) == ("D", "F")


def test_designs_that_come_to_one_simple_sample_have_its_interval():
    table = skewed()
    expected = arms(simple(table).total("y"))
    more = pd.concat([table.assign(two=1), skewed(600).assign(two=0)], ignore_index=True)
    assert arms(simple(more).subsample("two").total("y")) == pytest.approx(expected, rel=1e-4)
    halves = pd.concat([table, table]).assign(y=lambda t: t.y / 2).reset_index(names="pair")
    assert arms(simple(halves, cluster="pair").total("y")) == pytest.approx(expected)
    by_size = tp.Sample(table.assign(p=200 / 1e9), probability="p")
    assert arms(by_size.total("y")) == pytest.approx(expected)
    assert arms(simple(table).with_replicates("jackknife").total("y")) == pytest.approx(expected)


def test_units_that_are_taken_for_certain_do_not_skew_it():
    table = skewed(size=5000).assign(large=False)
    giants = pd.DataFrame({"y": [1e4, 1e7], "N": 2, "large": True})
    both = simple(pd.concat([table, giants], ignore_index=True), strata="large")
    assert arms(both.total("y")) == pytest.approx(arms(simple(table).total("y")))


@pytest.mark.parametrize(("domains", "within"), [(2, 1e-9), (8, 0.03)])
def test_a_domain_has_the_interval_of_its_own_column(domains, within, monkeypatch):
    table = skewed(size=1000).assign(d=np.arange(200) % domains, x=np.arange(200.0))
    table["own"] = table.y * (table.d == 1)
    sample = simple(table).calibrate(["x"], to={"x": 1e5}, population_size=1e3)
    found = sample.total("y", by="d")
    assert arms(found)[1, 1] == pytest.approx(arms(sample.total("own"))[0, 1], rel=within)
    monkeypatch.setattr(derivative, "DENSE_CELLS", 0)
    assert limits(sample.total("y", by="d")) == pytest.approx(limits(found))


def test_a_difference_leans_as_its_skewed_side_does():
    table = skewed().assign(d=np.arange(200) % 2)
    table.loc[table.d == 0, "y"] = 3.0
    sample = simple(table)
    own = arms(simple(table.assign(y=table.y + 99)).mean("y", by="d")[1:])[0]  # clear of its bound
    assert arms(sample.difference("y", by="d"))[0] == pytest.approx(own)
    assert arms(sample.difference("y", by="d", reference=1))[0] == pytest.approx(own[::-1])


def test_a_change_in_the_same_units_leans_as_their_own_differences_do():
    table = skewed(size=900).assign(id=range(200), earlier=np.arange(200.0) ** 2)
    before = simple(table.assign(y=table.earlier), id="id")
    after = simple(table.assign(y=table.earlier + table.y).iloc[::-1], id="id")
    expected = arms(simple(table).total("y"))[0]
    assert arms(after.change(before, "y"))[0] == pytest.approx(expected, rel=0.02)


def test_a_change_allows_for_a_giant_that_answered_in_one_period_only():
    # A census in which nothing changed, so the truth is 0. The giant refused the second time.
    table = pd.DataFrame({"id": range(20), "N": 20, "y": np.append(np.arange(19.0), 1000)})
    before = simple(table, id="id")
    after = simple(table.assign(answered=table.id < 19), id="id").adjust_nonresponse("answered")
    assert after.change(before, "y", df=18).ci_high[0] < -900
    assert after.change(before, "y").ci_high[0] > 0 > before.change(after, "y").ci_low[0]


def test_a_formula_for_a_ratio_has_the_ratios_interval():
    table = skewed(40, 900).assign(x=lambda t: t.y**0.8 + 1)
    assert limits(simple(table).function("y / x")) == pytest.approx(
        limits(simple(table).ratio("y", "x"))
    )


def test_leverage_widens_a_slope_as_leaving_each_unit_out_does():
    # The jackknife of least squares is the sandwich with residuals over 1 - h.
    random = np.random.default_rng(2)
    x = random.lognormal(0, 1, 60)
    table = pd.DataFrame({"x": x, "y": x + x * random.normal(size=60), "N": 1e9})
    sample = simple(table)
    plain = sample.regression("y", "x", df=58).iloc[[1]]
    left_out = sample.with_replicates("jackknife").regression("y", "x").se[1]
    assert left_out > 1.15 * plain.se.iloc[0]
    assert (
        arms(sample.regression("y", "x"))[1] > arms(plain)[0] * left_out / plain.se.iloc[0]
    ).all()


def test_no_interval_passes_a_bound_of_its_variable():
    table = pd.DataFrame(
        {
            "y": [0, 0, 1, 0, 90, 2.0],
            "yes": [1, 1, 1, 1, 1, 0],
            "d": [0, 1] * 3,
            "N": 60,
            "id": range(6),
        }
    ).assign(
        whole=lambda t: t.y.add([1, 0, 0, 0, 1, 9]), loss=lambda t: -t.y, profit=lambda t: t.y - 1
    )
    sample = simple(table, id="id")
    for found in (
        sample.total("y"),
        sample.mean("y"),
        sample.robust_total("y"),
        sample.function("y / yes"),
    ):
        assert found.ci_low[0] == 0
    assert sample.total("loss").ci_high[0] == 0 and sample.total("profit").ci_low[0] < 0
    assert sample.mean("yes").ci_high[0] < sample.ratio("y", "whole").ci_high[0] == 1
    assert sample.total("yes").ci_high[0] == 60
    assert sample.difference("yes", by="d").ci_low[0] == -1
    later = simple(table.assign(y=table.y.to_numpy()[::-1]), id="id")
    assert later.change(sample, "y").ci_low.tolist()[1] == 0


def screened():
    """A census of 2,100: all 100 who screen positive are examined, and 50 of the others."""
    table = pd.DataFrame({"positive": np.arange(2100) < 100, "N": 2100})
    table["two"] = np.arange(2100) < 150
    return table.assign(case=np.where(table.two, np.arange(2100) < 60, np.nan))


def test_a_stratum_that_shows_no_case_may_still_hold_some():
    # By hand: 50 draws miss a share of 1 - 0.05^(1/50) once in twenty, here of 1,950 others.
    sample = simple(screened()).subsample("two", strata="positive")
    most = 60 + 1950 * (1 - 0.05 ** (1 / 50))
    assert limits(sample.total("case"))[0] == pytest.approx([60, most])
    shares = np.array([[2100 - most, 2040], [60, most]]) / 2100
    assert limits(sample.proportion("case")) == pytest.approx(shares)
    assert limits(sample.total("case", df=49))[0] == pytest.approx([60, 60])


def test_a_mean_of_0_and_1_has_the_proportions_interval():
    # 3 of 120, for which Clopper and Pearson's exact upper limit is 0.071.
    sample = simple(pd.DataFrame({"y": (np.arange(120) < 3) * 1, "N": 1e6}))
    found = sample.mean("y")
    assert limits(found)[0] == pytest.approx(limits(sample.proportion("y"))[1])
    assert found.ci_high[0] == pytest.approx(stats.beta.ppf(0.975, 4, 117), rel=0.1)
    assert arms(sample.mean("y", df=np.inf))[0] == pytest.approx([1.959964] * 2)
    everyone = simple(pd.DataFrame({"y": [1] * 20, "N": 1e6})).mean("y")
    assert limits(everyone)[0] == pytest.approx([0.025 ** (1 / 20), 1])


def test_the_cubic_does_not_multiply_the_t_of_a_domain_of_two_units():
    # Two of 60: the exact binomial limit is 3.5 standard errors up, and t on one df is 12.7.
    table = pd.DataFrame({"y": 7, "d": np.arange(60) < 2, "N": 1000})
    assert arms(simple(table).total("y", by="d"))[1, 1] == pytest.approx(stats.t.ppf(0.975, 1))


def test_a_take_all_domain_with_no_case_hides_none():
    table = pd.DataFrame(
        {"y": [1] + [0] * 19, "h": np.arange(20) // 10, "N": [90] * 10 + [10] * 10}
    )
    sample = simple(table, strata="h")
    assert limits(sample.mean("y", by="h"))[1].tolist() == [0, 0]
    assert limits(sample.proportion("y", by="h"))[1::2].tolist() == [[1, 1], [0, 0]]
    across = simple(table.assign(d=np.arange(20) // 5), strata="h").mean("y", by="d")
    assert across.ci_high[3] == pytest.approx(1 - 0.025 ** (1 / 5))


def test_a_share_that_negative_weights_push_below_zero_is_in_its_interval():
    table = pd.DataFrame({"y": [1] + [0] * 19, "w": [-2.5] + [10] * 19})
    with pytest.warns(tp.Notice, match="negative weight"):
        found = tp.Sample(table, weight="w").mean("y").iloc[0]
    assert found.ci_low == found.estimate < 0 < found.ci_high


def test_a_domain_keeps_room_for_its_members_that_a_subsample_missed():
    # By hand: the north has 3 of the 6 large firms, none was drawn, and those drawn average 100.
    table = pd.DataFrame({"large": np.arange(12) < 6, "north": np.arange(12) % 2, "N": 12})
    table = table.assign(two=~(table.large & (table.north == 1)), y=np.where(table.large, 100, 5))
    sample = simple(table).subsample("two", strata="large")
    assert limits(sample.total("y", by="north"))[1] == pytest.approx([15, 15 + 1.959964 * 300])
    restored = sample.calibrate(["north"], to="phase_one").total("y", by="north")
    assert restored.ci_high[1] < 100


def test_a_trait_that_the_design_fixes_has_no_unseen_cases():
    sample = simple(screened()).subsample("two", strata="positive")
    assert limits(sample.total("positive"))[0] == pytest.approx([100, 100])
    table = pd.DataFrame({"h": np.arange(40) // 20, "N": 500, "t": (np.arange(40) < 5) * 1.0})
    calibrated = simple(table, strata="h").calibrate(["t"], to={"t": 130}, population_size=1000)
    assert limits(calibrated.total("t"))[0] == pytest.approx([130, 130])


def test_nonresponse_gives_a_few_clusters_no_more_degrees_of_freedom():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"c": np.arange(400) % 8, "y": random.normal(size=400), "N": 10})
    table["answered"] = random.random(400) < 0.5
    table = table.assign(g=random.integers(0, 3, 400), h=random.integers(0, 2, 400))
    sample = simple(table, cluster="c").adjust_nonresponse("answered")
    # The last three give several estimates of one domain.
    for found in (
        sample.mean("y"),
        sample.regression("y", "g"),
        sample.difference("y", by="g"),
        sample.crosstab("g", "h")[:6],
    ):
        assert found.df.between(1, 7).all()


def test_in_any_unit_and_at_any_confidence_it_holds_the_plain_interval():
    random = np.random.default_rng(3)
    for _ in range(8):
        table = pd.DataFrame({"y": random.standard_t(2, 60), "N": random.choice([25, 900])})
        table = table.assign(h=np.arange(60) % 3, d=random.integers(0, 7, 60))
        table = table.assign(two=np.arange(60) < 45, huge=table.y * 1e100)
        sample = simple(table, strata="h").subsample("two")
        found = sample.total("y", by="d")
        kept = found.se > 0
        assert (arms(found)[kept] >= stats.t.ppf(0.975, found[["df"]])[kept] - 1e-9).all()
        assert (arms(sample.total("y", by="d", confidence=0.99)) > arms(found))[kept].all()
        assert arms(sample.total("huge", by="d"))[kept] == pytest.approx(arms(found)[kept])


def test_on_a_skewed_population_it_covers_where_the_plain_interval_does_not():
    # 400 samples, so a coverage is known to 1.2 points. Each is a stratum, and so its own domain.
    random = np.random.default_rng(0)
    population = random.lognormal(0, 1.3, 5000)
    drawn = [random.choice(population, 50, replace=False) for _ in range(400)]
    table = pd.DataFrame({"y": np.ravel(drawn), "run": np.repeat(range(400), 50), "N": 5000})
    sample, truth = simple(table, strata="run"), population.sum()
    default, plain = (
        ((found.ci_low <= truth) & (truth <= found.ci_high)).mean()
        for found in (sample.total("y", by="run"), sample.total("y", by="run", df=49))
    )
    assert plain < 0.9 and 0.92 < default < 0.98
