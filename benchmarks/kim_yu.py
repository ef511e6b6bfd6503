"""Relative bias of replicate variances on the population model of Kim and Yu (2011).

python benchmarks/kim_yu.py [--samples 2000] [--replicated 50]

The true variance comes from 200,000 samples, by formulas that do not use twophase. Replicates are
slow and follow the linearised variance closely, so they are run on the first few samples, and their
mean is scaled by the linearised variance's mean over all the samples.
"""

import argparse

import numpy as np
import pandas as pd

import twophase as tp
from twophase.estimation.replication.replicates import replicates_of
from twophase.estimation.sample import chain_of

N = 1000
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=2000)
parser.add_argument("--replicated", type=int, default=50)
arguments = parser.parse_args()

random = np.random.default_rng(2011)
x = random.normal(2, 1, N)
y = 2 * x + (random.exponential(1, N) + 2) + (random.chisquare(1, N) + 2) + random.normal(0, 1, N)
stratum = random.integers(0, 4, N)


def draw(samples, n, each):
    """Phase one in random order, so that each stratum's first few are a simple random sample."""
    first = np.argsort(random.random((samples, N)), axis=1)[:, :n]
    inside = stratum[first][..., None] == np.arange(4)
    second = inside & (inside.cumsum(axis=1) <= each)
    return first, (second * (inside.sum(axis=1) / second.sum(axis=1))[:, None]).sum(axis=2) / n


def point_estimates(first, weights):
    xs, ys = x[first], y[first]
    x_mean, y_mean = (weights * xs).sum(axis=1), (weights * ys).sum(axis=1)
    apart = xs - x_mean[:, None]
    slope = (weights * apart * ys).sum(axis=1) / (weights * apart**2).sum(axis=1)
    return np.array([y_mean, y_mean + slope * (xs.mean(axis=1) - x_mean)])


def uncorrected(sample, values):
    replicates = replicates_of(chain_of(sample.with_replicates("jackknife")))
    none = np.zeros((2, len(values)))
    means = [
        np.average(values, weights=replicates.state(number, none).weights)
        for number in range(len(replicates))
    ]
    return replicates.scales @ (np.array(means) - np.average(values, weights=sample.weights)) ** 2


def variance(sample):
    return sample.mean("y").se[0] ** 2


rows = []
for n, each in ((200, 25), (500, 50)):
    truths = np.hstack([point_estimates(*draw(5000, n, each)) for _ in range(40)]).var(axis=1)
    drawn = list(zip(*draw(arguments.samples, n, each), strict=True))
    for estimator, truth in zip(("reweighted", "regression"), truths, strict=True):
        linearised, replicated = [], []
        for seed, (units, weights) in enumerate(drawn):
            table = pd.DataFrame(
                {"N": N, "x": x[units], "y": y[units], "u": stratum[units], "two": weights > 0}
            )
            sample = tp.Sample(table, population_size="N").subsample("two", strata="u")
            if estimator == "regression":
                sample = sample.calibrate("x", to="phase_one")
            linearised.append(variance(sample))
            if seed < arguments.replicated:
                replicated.append(
                    {
                        "linearised": linearised[-1],
                        "uncorrected jackknife": uncorrected(sample, y[units]),
                        "jackknife": variance(sample.with_replicates("jackknife", seed=seed)),
                        "bootstrap": variance(sample.with_replicates(count=400, seed=seed)),
                    }
                )
        means = pd.DataFrame(replicated).mean()
        bias = 100 * (means / means["linearised"] * np.mean(linearised) / truth - 1)
        rows.append({"f": n / N, "estimator": estimator, "variance": truth, **bias.round(1)})
print("Relative bias of the variance estimator, %")
print(pd.DataFrame(rows).round(4).to_string(index=False))
