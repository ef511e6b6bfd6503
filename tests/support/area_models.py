"""Data drawn from the area models, for tests and benchmarks."""

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from scipy.sparse import linalg

import twophase as tp
from twophase.estimation.sample import chain_of
from twophase.models.areas import take_all


def random_map(count, random):
    """Pairs of neighbours, numbered from 1: the edges of a triangulation of random points."""
    corners = spatial.Delaunay(random.random((count, 2))).simplices
    edges = np.vstack([corners[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    return pd.DataFrame(np.unique(np.sort(edges), axis=0) + 1, columns=["area", "neighbour"])


def differences(pairs, count):
    """A row for each pair. Its square is R, the counts of neighbours less the adjacency."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    entries = np.tile([1.0, -1.0], len(pairs))
    return sparse.csc_array((entries, (rows, pairs.to_numpy().ravel() - 1)), (len(pairs), count))


def simulated_areas(count, random, pairs=None, df=None):
    """Sampling variances run from 0.5 to 2. The area variance is 1; or 3, with a dependence of 0.8."""
    x, variance = random.normal(size=count), np.linspace(0.5, 2, count)
    effects = random.normal(size=count)
    if pairs is not None:
        across = differences(pairs, count)
        precision = 0.8 * across.T @ across + 0.2 * sparse.eye_array(count)
        # This has the precision as its covariance, so solving leaves the inverse.
        noise = 0.8**0.5 * across.T @ random.normal(size=len(pairs)) + 0.2**0.5 * effects
        effects = 3**0.5 * linalg.spsolve(precision.tocsc(), noise)
    truth = 10 + x + effects
    table = pd.DataFrame({"x": x, "truth": truth, "estimate": random.normal(truth, variance**0.5)})
    reported = variance if df is None else variance * random.chisquare(df, count) / df
    return table.assign(se=reported**0.5, n=(df or 9) + 1)


def with_take_all(units, n, random, ratio=False, response=1.0):
    """Models of `y` by `area` on `x`, with the `taken` units apart and not, and the true values.

    Each `stratum` that is not taken gets an equal part of n. A ratio is to `x`.
    """
    taken, names = units["taken"], ["y", "x"] if ratio else ["y"]
    units = units.assign(N=units.groupby("stratum")["y"].transform("size"))
    strata = units[~taken].groupby("stratum")
    drawn = pd.concat([units[taken], strata.sample(n // strata.ngroups, random_state=random)])
    sample = tp.Sample(
        drawn.assign(answered=random.random(len(drawn)) < response),
        strata="stratum",
        population_size="N",
    )
    if response < 1:
        sample = sample.adjust_nonresponse("answered", cells="stratum")
    estimator, areas = sample.ratio if ratio else sample.mean, units.groupby("area")
    sizes = {take_all.UNITS: ("y", "size"), "x": ("x", "mean")}
    every = areas.agg(**sizes)
    others = units[~taken].groupby("area").agg(**sizes).reindex(every.index)

    def listed(table):
        return table.set_index("domain").reindex(every.index.rename("domain")).reset_index()

    table = listed(estimator(*names, by="area")).fillna({"n": 0})
    table = table.assign(statistic="ratio" if ratio else "mean", variable="y", by="area")
    counts = every[take_all.UNITS].to_numpy()
    table[take_all.COUNTED] = (table["n"] == counts) & (table["se"] == 0)
    weights = listed(sample.total("x", by="area"))["estimate"].fillna(0) if ratio else counts
    table[take_all.DENOMINATOR] = weights
    options = {"overall": estimator(*names)["estimate"].iloc[0], "bounds": (0, np.inf)}
    apart = take_all.with_take_all_apart(
        chain_of(sample), names, table, others.reset_index(drop=True), **options
    )
    together = tp.small_area(
        table.join(every.reset_index(drop=True)),
        covariates="x",
        population=take_all.UNITS,
        fully_counted=take_all.COUNTED,
        denominator=take_all.DENOMINATOR,
        **options,
    )
    truth = areas["y"].mean() / (areas["x"].mean() if ratio else 1)
    return apart.estimates, together.estimates, truth.to_numpy()
