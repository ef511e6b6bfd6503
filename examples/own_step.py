"""A weighting step of your own, whose variance comes from twophase's kernel.

python examples/own_step.py
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import twophase as tp


@dataclass(frozen=True)
class PartialRatio:
    """Move the weights only part of the way to a total that is itself not quite trusted."""

    column: str
    total: float
    trust: float  # 1 is the usual ratio adjustment, and 0 none

    def forward(self, table, weights):
        return weights * (self.total / (weights @ table[self.column])) ** self.trust

    def backward(self, table, weights, derivative):
        x = table[self.column].to_numpy()
        factor = (self.total / (weights @ x)) ** self.trust
        # More weight on one unit lowers the factor of all.
        return factor * (
            derivative - self.trust * np.outer(x, weights @ derivative) / (weights @ x)
        )


if __name__ == "__main__":
    tp.check_step(PartialRatio("x", total=3000, trust=0.5))
    random = np.random.default_rng(1)
    staff = random.lognormal(2, 0.5, 80)
    firms = pd.DataFrame({"N": 1000, "staff": staff, "pay": staff * random.normal(30, 3, 80)})
    for trust in (0, 0.5, 1):
        sample = tp.Sample(firms, population_size="N").apply(PartialRatio("staff", 8400, trust))
        total = sample.total("pay").iloc[0]
        print(f"trust {trust}: {total.estimate:,.0f}, with a standard error of {total.se:,.0f}")
