"""Two periods of a panel in which the same units leave an item empty."""

import numpy as np
import pandas as pd

import twophase as tp


def imputed_change(random, n=400, size=500, persistence=0.95, kept=1.0, again=1.0):
    """The estimated difference in a total, and the true one.

    A share `kept` of the sample stays. Three units in ten lack the item at first, and a share `again`
    of all units do as they did before.
    """
    x, own = random.gamma(4, 5, size), random.normal(size=size)
    later = persistence * own + np.sqrt(1 - persistence**2) * random.normal(size=size)
    luck = random.random(size)
    lucks = luck, np.where(random.random(size) < again, luck, random.random(size))
    values = 10 * x + 8 * np.sqrt(x) * own, 10.2 * x + 8 * np.sqrt(x) * later
    samples = []
    for y, luck, start in zip(values, lucks, (0, round(n * (1 - kept))), strict=True):
        table = pd.DataFrame(
            {"id": range(size), "N": size, "x": x, "y": np.where(luck < 0.3, np.nan, y)}
        )
        sample = tp.Sample(table[start : start + n], population_size="N", id="id")
        samples.append(sample.impute("y", model="ratio", using="x"))
    return samples[1].change(samples[0], "y").iloc[0], values[1].sum() - values[0].sum()
