"""R's design is s = svydesign(id=~1, strata=~stratum1, fpc=~N1, data=random_table(0))."""

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.chains import everything
from support.imputed import IMPUTED
from support.substituted import with_substitutes
from support.tables import A, B, fixture_x, one_phase, random_table, table_of, two_phase
from twophase.estimation import derivative

TABLE = random_table(0)
pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")


def test_a_rare_proportion_has_a_logit_interval():
    # By hand, with t on 5 degrees of freedom. The symmetric interval starts at -0.067.
    found = one_phase(table_of(A)).proportion("domain", df=5).iloc[2]
    assert found.variable == "domain = r"
    assert found[["estimate", "se", "ci_low", "ci_high"]].tolist() == pytest.approx(
        [0.06122449, 0.04998959, 0.006924208, 0.3788870]
    )


def test_a_share_of_none_or_all_has_clopper_and_pearsons_interval():
    table = pd.DataFrame({"N1": 900, "a": pd.Categorical(["no"] * 30, ["no", "yes"])})
    found = tp.Sample(table, population_size="N1").proportion("a")
    # binom.test(0, 30) gives 0 to 0.1157033.
    np.testing.assert_allclose(found[["ci_low", "ci_high"]], [[0.8842967, 1], [0, 0.1157033]], 1e-6)
    census = tp.Sample(table.assign(N1=30), population_size="N1").proportion("a")
    assert census[["ci_low", "ci_high"]].to_numpy().tolist() == [[1, 1], [0, 0]]


def test_proportions_are_means_of_indicators_and_add_up_in_crossed_domains():
    sample, by = everything(TABLE.assign(u=TABLE.kind == "u")), ["domain", "stratum2"]
    found = sample.proportion("kind", by=by)
    np.testing.assert_allclose(found.groupby("domain").estimate.sum(), 1)
    np.testing.assert_allclose(found.se[found.variable == "kind = u"], sample.mean("u", by=by).se)
    assert (found.ci_low >= 0).all() and (found.ci_high <= 1).all()


def test_a_difference_matches_r():
    # svycontrast(svyby(~y, ~kind, s, svymean, covmat=TRUE), c(-1, 1))
    found = one_phase(TABLE).difference("y", by="kind").iloc[0]
    assert (found.statistic, found.domain, found.n) == ("mean_difference", "v - u", 240)
    assert (found.estimate, found.se) == pytest.approx((-2.37261914352, 2.45892658092))


@pytest.mark.parametrize("dense_cells", [0, 50_000])
def test_a_difference_of_totals_is_the_total_of_a_signed_variable(dense_cells, monkeypatch):
    monkeypatch.setattr(derivative, "DENSE_CELLS", dense_cells)
    sample = everything(
        TABLE.assign(signed=TABLE.y * TABLE.domain.map({"p": 1, "r": -1}).fillna(0))
    )
    found = sample.difference("y", by="domain", reference="r", statistic="total")
    assert found.domain.tolist() == ["p - r", "q - r", "s - r", "t - r", "u - r"]
    columns = ["estimate", "se", "var_phase_one", "var_follow_up"]
    np.testing.assert_allclose(found[columns].iloc[0], sample.total("signed")[columns].iloc[0])


def test_a_difference_from_an_empty_domain_is_unknown():
    found = two_phase(table_of(B)).difference("y", by="domain")
    assert found.se.isna().tolist() == [False, True]
    assert found.notes[1].startswith("No unit")


def test_covariances_match_r():
    # vcov(svytotal(~y + z, s)); vcov(svyby(~y, ~kind, s, svymean, covmat=TRUE))
    sample = one_phase(TABLE)
    totals = [[17565590.5412, 5550368.37760], [5550368.3776, 2065469.82474]]
    means = [[3.249495256278080, 0.000973898539614], [0.000973898539614, 2.798772471176930]]
    np.testing.assert_allclose(sample.covariance(total=["y", "z"]), totals)
    np.testing.assert_allclose(sample.covariance(mean="y", by="kind"), means)


@pytest.mark.parametrize("options", [{}, {"cluster": "cluster"}, {"variance": "horvitz-thompson"}])
def test_covariances_give_the_variance_of_a_sum_and_of_each_estimate(options):
    sample = everything(TABLE.assign(both=TABLE.y + TABLE.z), **options)
    matrix = sample.covariance(total=["y", "z"], ratio=[("y", "z")], by="domain")
    tables = [sample.total(name, by="domain") for name in "yz"]
    ses = pd.concat([*tables, sample.ratio("y", "z", by="domain")]).se
    np.testing.assert_allclose(np.diag(matrix), ses**2)
    in_p = matrix.iloc[[0, 6], [0, 6]].to_numpy().sum()
    assert in_p == pytest.approx(sample.total("both", by="domain").se[0] ** 2)


def test_a_lone_unit_counts_in_the_covariance_and_an_unknown_variance_stays_unknown():
    sample = one_phase(table_of(A + "8,c,6,70,0,p\n"), single_unit="centre")
    matrix = sample.covariance(total="y", mean="y", by="domain")
    ses = pd.concat([sample.total("y", by="domain"), sample.mean("y", by="domain")]).se
    np.testing.assert_allclose(np.diag(matrix), ses**2)
    assert matrix.loc[("mean", "y", "r")].isna().all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (0.681542609745, 4.968853845821, 0.636562077727, 1177.618361459564)),
        (
            {"cluster": "cluster"},
            (0.822142742389, 4.100955032111, 0.515220962787, 172.240111348673),
        ),
    ],
)
def test_the_rao_scott_test_matches_r(options, expected):
    # svychisq(~domain + stratum2, s), and again with id=~cluster, nest=TRUE
    found = one_phase(TABLE, **options).crosstab("domain", "stratum2")
    assert (*found.estimate[-3:], found.df.iloc[-1]) == pytest.approx(expected)
    assert found.statistic[-3:].tolist() == ["rao_scott_f", "rao_scott_df", "rao_scott_p"]


def test_a_cross_tables_cells_are_the_proportions_of_the_crossed_categories():
    sample = everything(TABLE.assign(cell=TABLE.domain + TABLE.kind))
    found, columns = sample.crosstab("domain", "kind"), ["estimate", "se", "ci_low", "ci_high"]
    assert found.variable[1] == "domain = p / kind = v"
    np.testing.assert_allclose(found[columns][:-3], sample.proportion("cell")[columns])


def test_the_rao_scott_test_holds_its_size_in_simulated_two_phase_samples():
    random, rejected = np.random.default_rng(3), 0
    for _ in range(300):
        table = pd.DataFrame({"a": random.integers(0, 3, 900), "b": random.integers(0, 2, 900)})
        table["screen"] = random.random(900) < 0.15 + 0.3 * (table.a == table.b)
        table["two"] = table.groupby("screen").cumcount() < 150
        sample = tp.Sample(table, population="infinite").subsample("two", strata="screen")
        rejected += sample.crosstab("a", "b").estimate.iloc[-1] < 0.05
    assert rejected / 300 == pytest.approx(0.05, abs=0.038)  # three simulation errors


def test_design_effects_match_r_and_come_only_when_asked():
    # deff(svymean(~y, s, deff=TRUE)), the same of svytotal, and of svyby(~y, ~kind, s, svymean)
    sample = one_phase(TABLE)
    tables = [
        sample.mean("y", design_effect=True),
        sample.total("y", design_effect=True),
        sample.mean("y", by="kind", design_effect=True),
    ]
    expected = [1.30793900061, 1.30793900061, 1.31032059349, 1.28518700556]
    np.testing.assert_allclose(pd.concat(tables).design_effect, expected)
    assert list(tables[0]) == [*sample.mean("y"), "design_effect"]


def test_the_user_sets_the_level_and_the_degrees_of_freedom():
    sample = one_phase(table_of(A))
    # Tabled: the 95% point of the normal, and of t on 30 degrees of freedom.
    for df, point in ((np.inf, 1.644854), (30, 1.697261)):
        found = sample.total("y", confidence=0.9, df=df).iloc[0]
        assert (found.df, found.ci_high - 684) == pytest.approx((df, point * 116.6533))


def test_statistics_of_totals_read_imputed_values_and_the_others_refuse():
    imputed, complete = with_substitutes()
    for statistic in (
        lambda sample: sample.proportion("high").tail(1)[["estimate", "se", "ci_low"]],
        lambda sample: sample.difference("high", by="kind")[["estimate", "se"]],
        lambda sample: sample.covariance(mean=["high", "y"]),
        lambda sample: sample.with_replicates(count=20).mean("high").se,
    ):
        np.testing.assert_allclose(statistic(imputed), statistic(complete))
    assert "imputed" in imputed.proportion("high").notes[0]
    with pytest.raises(tp.InputError, match="would distort"):
        imputed.crosstab("high", "kind")
    with pytest.raises(tp.InputError, match="no design effect"):
        imputed.mean("high", design_effect=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.mean("y", confidence=95), "between 0 and 1"),
        (lambda s: s.mean("y", df=0), "df must"),
        (lambda s: s.proportion("y"), "with no code"),
        (lambda s: s.difference("x", by=None), "two domains"),
        (lambda s: s.difference("x", by="stratum1", reference="a"), 'Did you mean "A"'),
        (lambda s: s.difference("x", by="stratum1", statistic="ratio"), "pair of columns"),
        (lambda s: s.crosstab("stratum1", "stratum1"), "two different columns"),
        (lambda s: s.covariance(), "nothing to estimate"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(tp.InputError, match=message):
        call(one_phase(fixture_x()))


@pytest.mark.parametrize("build", IMPUTED.values(), ids=IMPUTED)
def test_covariances_and_differences_count_the_imputation_as_the_table_does(build):
    sample = build(TABLE)
    matrix = sample.covariance(total="y", mean="y", by="kind").to_numpy()
    ses = pd.concat([sample.total("y", by="kind"), sample.mean("y", by="kind")]).se
    np.testing.assert_allclose(np.diag(matrix), ses**2)
    contrast = np.array([0, 0, -1, 1])
    assert sample.difference("y", by="kind").se[0] ** 2 == pytest.approx(
        contrast @ matrix @ contrast
    )
