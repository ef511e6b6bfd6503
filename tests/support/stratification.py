"""Stratified designs by enumeration, sharing no code with the product."""

from itertools import combinations, product

import numpy as np


def every_design(
    x,
    count,
    *,
    min_n=2,
    ddof=1,
    take_all=0,
    take_none=False,
    bias_penalty=1.0,
    expected_response=1.0,
    survival=1.0,
    mean=None,
    noise=None,
):
    """The least squared CV (or variance, if the total is 0) for each possible sample size."""
    x = np.asarray(x, float)
    mean = x if mean is None else mean
    noise = np.zeros(len(x)) if noise is None else noise
    response = np.broadcast_to(expected_response, count)
    survival = np.broadcast_to(survival, count)
    distinct = np.unique(x)
    best = {}
    for lowest in range(len(distinct) - count + 1 if take_none else 1):
        dropped = survival[0] * mean[x < distinct[lowest]].sum()
        for inner in combinations(distinct[lowest + 1 :], count - 1):
            edges = [distinct[lowest], *inner, np.inf]
            total, options = dropped, []
            for h in range(count):
                inside = (x >= edges[h]) & (x < edges[h + 1])
                size, p = int(inside.sum()), survival[h]
                expected = p * mean[inside]
                spread = p * noise[inside] + p * (1 - p) * mean[inside] ** 2
                s2 = (expected.var(ddof=ddof) if size > 1 else 0) + spread.mean()
                total += expected.sum()
                least = size if h >= count - take_all else min(min_n, size)
                options.append(
                    [
                        (n, size**2 * s2 * (1 / (n * response[h]) - 1 / size))
                        for n in range(least, size + 1)
                    ]
                )
            for choice in product(*options):
                n = sum(size for size, _ in choice)
                error = sum(variance for _, variance in choice) + (bias_penalty * dropped) ** 2
                best[n] = min(best.get(n, np.inf), error / (total**2 or 1))
    return best


def awkward_frame(random, size=16):
    """Whole numbers with ties, zeros and negative values, and a total that is not 0."""
    x = np.round(random.lognormal(1, random.uniform(0.5, 1.8), size)) - random.integers(0, 5)
    x[: random.integers(0, 5)] = 0
    x[-1] *= random.choice([1, 1, -3])
    return x if x.sum() and len(set(x)) > 4 else awkward_frame(random, size)
