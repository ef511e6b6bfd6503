"""Quantiles, with Woodruff's intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from twophase.arrays import Floats
from twophase.estimation.chain import Chain
from twophase.estimation.columns import Names
from twophase.estimation.groups import Groups, ratio_or
from twophase.estimation.statistics.estimates import Intervals, laid_out, with_left_out
from twophase.estimation.statistics.precision import ALL_ZERO, Estimator
from twophase.estimation.statistics.totals import ROUNDING, Ratio, reported_values

OPEN_ENDED = "Too few units lie beyond this quantile to close its interval."


class Distributions:
    """Each domain's weighted distribution function, at each of its distinct values."""

    def __init__(self, values: Floats, weights: Floats, domains: Groups) -> None:
        rows = np.flatnonzero(domains.codes >= 0)
        rows = rows[np.lexsort((values[rows], domains.codes[rows]))]
        codes, values = domains.codes[rows], values[rows]
        # Summed within domains, so that a small one loses no digits to those before it.
        running = pd.Series(weights[rows]).groupby(codes).cumsum().to_numpy()
        last_of_ties = np.append((np.diff(codes) != 0) | (np.diff(values) != 0), True)[: len(rows)]
        self.steps = Groups(codes[last_of_ties], domains.labels)
        self.values = values[last_of_ties]
        self.shares = ratio_or(running[last_of_ties], self.steps.spread(domains.sum(weights)))

    def inverse(self, shares: Floats) -> Floats:
        """Each domain's smallest value at which its share is reached; NaN outside [0, 1]."""
        reached = self.shares >= self.steps.spread(shares) - ROUNDING
        smallest = np.full(len(self.steps), np.inf)
        np.minimum.at(smallest, self.steps.codes[reached], self.values[reached])
        return np.where(np.isfinite(smallest) & (shares >= 0), smallest, np.nan)


def quantile_table(
    chain: Chain, variable: str, p: float, by: Names, intervals: Intervals
) -> pd.DataFrame:
    """The interval of the share at or below the quantile, carried back to the variable's scale."""
    values, domains = reported_values(chain, variable), chain.domains(by)
    distributions = Distributions(values, chain.state.weights, domains)
    quantiles = distributions.inverse(np.full(len(domains), p))
    below = (values <= domains.spread(quantiles)).astype(np.float64)
    share = Estimator(chain, Ratio(below, np.ones(len(values))), domains).precision()
    multiplier = intervals.multiplier(share.df)
    margin = multiplier * np.sqrt(share.variance)
    low, high = (distributions.inverse(share.estimates + side * margin) for side in (-1, 1))
    if not share.exact:
        # At the largest value the share is 1 with no variance, which says nothing of what is above.
        largest = domains.count(below == 0) == 0
        low[largest] = high[largest] = np.nan
    variance = ((high - low) / (2 * multiplier)) ** 2
    notes = {text: where for text, where in share.notes.items() if text != ALL_ZERO}
    precision = replace(
        share,
        estimates=quantiles,
        variance=variance,
        by_source=ratio_or(share.by_source, share.variance) * variance,
        notes={**notes, OPEN_ENDED: np.isnan(variance) & ~np.isnan(share.variance)},
    )
    name = f"{variable} at {p:g}"
    labels, remarks = domains.labels, with_left_out([""] * len(domains), chain.left_out(by))
    return laid_out("quantile", name, by, labels, precision, intervals, (low, high), remarks)
