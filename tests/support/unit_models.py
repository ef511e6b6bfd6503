"""Skewed populations and linked files drawn from the papers' models, for tests and benchmarks."""

import numpy as np
import pandas as pd
from scipy import special

# Chandra and Chambers' sets: the slope, and the standard deviations of areas, units and log x.
SETS = {1: (0.5, 0.3, 0.5, 3.0), 3: (1.0, 0.4, 0.7, 2.25), 6: (2.0, 0.6, 1.0, 1.2)}
COEFFICIENTS = np.array([-0.5, 1.5])


def skewed_population(random, number=3, areas=30, size=500, n=20, zeros=False):
    """`truth` is known for every unit, and `y` for the first `n` of each area."""
    slope, between, within, spread = SETS[number]
    area, logged = np.repeat(np.arange(areas), size), random.normal(6, spread, areas * size)
    truth = 5 * np.exp(
        random.normal(slope * logged + random.normal(0, between, areas)[area], within)
    )
    if zeros:
        truth *= random.random(len(area)) < special.expit(0.3 * logged - 1)
    y = np.where(np.arange(len(area)) % size < n, truth, np.nan)
    return pd.DataFrame({"area": area, "x": np.exp(logged), "truth": truth, "y": y})


def linked_file(random, records=2000, reviewed=300, right=(0.8, 0.8), continuous=False):
    """A wrong link brings another record's value. `right` is the share correct at low and high x."""
    x = random.normal(0.5, 0.5, records) if continuous else random.integers(2, size=records)
    truth = random.random(records) < special.expit(COEFFICIENTS[0] + COEFFICIENTS[1] * x)
    correct = random.random(records) < np.where(x > 0.5, right[1], right[0])
    y = np.where(correct, truth, random.permutation(truth)).astype(int)
    verdict = np.where(np.arange(records) < reviewed, correct, np.nan)
    return pd.DataFrame({"x": x, "y": y, "correct": verdict, "is_right": correct})


def scored_file(random, records=20_000):
    """A quarter of the links score low, and most of those are wrong. y is 1 for 10% at x = 0."""
    x, is_low = random.integers(2, size=records), random.random(records) < 0.25
    truth = random.random(records) < np.where(x, 0.5, 0.1)
    correct = random.random(records) < np.where(is_low, 0.3, 0.97)
    y = np.where(correct, truth, random.random(records) < 0.6).astype(int)
    score = np.where(is_low, "low", "high")
    return pd.DataFrame({"id": range(records), "x": x, "score": score, "y": y, "is_right": correct})
