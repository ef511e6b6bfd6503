"""Figures from R's survey 4.5, on a table that needs no file and no random generator.

To make them again, save `TABLE` as CSV, read it into R as `d`, and run the calls quoted here.
"""

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from twophase.design.selection import hash_texts, random_numbers


def generated(rows=180):
    """Three strata of ten clusters. Phase two's strata cross both."""
    at = np.arange(rows)
    hashes = hash_texts(pd.Series(at).astype(str))
    u = [random_numbers(hashes, key) for key in range(6)]
    stratum, cluster = at % 3, at % 30
    x = (5 + 40 * u[0] ** 3 + cluster / 3).round(2)
    table = pd.DataFrame(
        {
            "id": at,
            "stratum1": np.array(list("abc"))[stratum],
            "N1": np.array([900, 2000, 150])[stratum],
            "cluster": cluster,
            "clusters": np.array([150, 330, 25])[stratum],
            "stratum2": np.where(x > 18, "large", "small"),
            "in_phase2": (u[1] < np.where(x > 18, 0.8, 0.4)) * 1,
            "x": x,
            "y": (3 * x + 8 * stratum + 30 * (u[2] - 0.5)).round(2),
            "kind": np.where(u[3] < 0.4, "u", "v"),
            "domain": np.where(u[4] < 0.3, "p", "q"),
        }
    )
    return table.assign(high=(x + 40 * u[5] > 40) * 1)


TABLE = generated()
# one <- svydesign(~1, strata=~stratum1, fpc=~N1, data=d)
ONE = tp.Sample(TABLE, strata="stratum1", population_size="N1")
# clustered <- svydesign(~cluster, strata=~stratum1, fpc=~clusters, data=d)
CLUSTERED = tp.Sample(TABLE, strata="stratum1", population_size="clusters", cluster="cluster")


def check(sample, *expected):
    """svytotal(~y, s), svymean(~y, s), svyratio(~y, ~x, s) and svyby(~y, ~domain, s, svymean)."""
    tables = [sample.total("y"), sample.mean("y"), sample.ratio("y", "x")]
    found = pd.concat([*tables, sample.mean("y", by="domain")])
    np.testing.assert_allclose(found[["estimate", "se"]], expected, 1e-9)


def test_a_stratified_sample_matches():
    check(
        ONE,
        [187686.05, 8985.3814498],
        [61.536409836, 2.9460267049],
        [3.3576248003, 0.048608183478],
        [62.26320775, 5.2925590051],
        [61.289176126, 3.5131434891],
    )


def test_a_sample_of_clusters_matches():
    check(
        CLUSTERED,
        [186473.24, 11692.596331],
        [61.542323432, 3.8589426836],
        [3.3572912692, 0.041172360234],
        [62.262404159, 6.1976712642],
        [61.297199735, 4.345231766],
    )


def test_two_phases_with_nested_strata_match():
    # twophase(list(~id, ~id), strata=list(~stratum1, ~interaction(stratum1, stratum2)),
    #          fpc=list(~N1, NULL), subset=~I(in_phase2 == 1), data=d)
    check(
        ONE.subsample("in_phase2", strata=["stratum1", "stratum2"]),
        [187197.03199, 10058.125245],
        [61.376076063, 3.2977459821],
        [3.3731019522, 0.065263673426],
        [70.52283347, 6.8681322068],
        [59.420880282, 3.8550388979],
    )


def test_two_phases_with_crossing_strata_match_in_the_horvitz_thompson_form():
    # As above, with strata=list(~stratum1, ~stratum2).
    first = tp.Sample(TABLE, strata="stratum1", population_size="N1", variance="horvitz-thompson")
    check(
        first.subsample("in_phase2", strata="stratum2"),
        [195550.42519, 12055.393218],
        [60.649418308, 3.4812412943],
        [3.3731596684, 0.066857580941],
        [69.982726674, 6.9773838079],
        [58.699677099, 4.0129549036],
    )


def test_linear_calibration_matches():
    # calibrate(one, ~kind + x, c(3050, 1800, 62000))
    check(
        ONE.calibrate(to={"kind": {"u": 1250, "v": 1800}, "x": 62_000}, method="linear"),
        [205663.04471, 2460.2697835],
        [67.430506464, 0.80664583065],
        [3.3171458825, 0.039681770701],
        [67.043561819, 5.1494501507],
        [67.567534699, 2.0337388994],
    )


def test_quantiles_of_clusters_match():
    # svyquantile(~y, clustered, c(0.25, 0.5, 0.9), qrule="math")
    found = CLUSTERED.quantile("y", [0.25, 0.5, 0.9])
    expected = [
        [37.05, 31.81, 43.49, 2.8462389818],
        [51.89, 46.80, 59.97, 3.2093293998],
        [112.60, 104.47, 127.74, 5.6705463276],
    ]
    np.testing.assert_allclose(found[["estimate", "ci_low", "ci_high", "se"]], expected, 1e-9)


@pytest.mark.parametrize(
    ("variable", "model", "estimates", "errors"),
    [
        # svyglm(y ~ x + kind, clustered)
        (
            "y",
            "linear",
            [6.391153103, 2.9504601442, 1.7921972643],
            [1.4408259664, 0.063664745055, 1.5357451633],
        ),
        # svyglm(high ~ x + kind, clustered, family=quasibinomial, control=list(epsilon=1e-14))
        (
            "high",
            "logistic",
            [-2.908501488, 0.1470514917, 0.16702701645],
            [0.56665796915, 0.030293869612, 0.38682484525],
        ),
    ],
)
def test_regressions_in_clusters_match(variable, model, estimates, errors):
    found = CLUSTERED.regression(variable, ["x", "kind"], model=model)
    np.testing.assert_allclose([found.estimate, found.se], [estimates, errors], 1e-7)
