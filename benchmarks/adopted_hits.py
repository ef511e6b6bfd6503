"""Adopted samples whose units were hit several times: standard errors and coverage.

python benchmarks/adopted_hits.py --data FOLDER [--replicates 1000]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import twophase as tp
from twophase.stages.adopting.adopted_phase import with_adopted_design

CASES = [("sweden", "RMT85", "P75", 60), ("belgianmunicipalities", "TaxableIncome", "Tot04", 120)]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=1000)
parser.add_argument("--data", type=Path, required=True)
arguments = parser.parse_args()
warnings.simplefilter("ignore", tp.Notice)


def with_replacement(expected, random):
    return random.multinomial(round(expected.sum()), expected / expected.sum())


def systematic(expected, random):
    order, hits = random.permutation(len(expected)), np.zeros(len(expected), int)
    hits[order] = np.diff(np.floor(np.append(0, expected[order].cumsum()) + random.random()))
    return hits


def adopted(values, hits, expected):
    """The total, from the tables that adoption stores."""
    units = pd.DataFrame({"y": values, "design_weight": hits / expected, "stratum": 0})[hits > 0]
    draw = {
        "units": units,
        "strata": pd.DataFrame({"stratum": ["all"], "sampled_from": np.inf}),
        "design": pd.DataFrame({"hits": hits, "selected": hits > 0}),
    }
    sample = tp.Sample(units.assign(N=len(values)), population_size="N")
    return with_adopted_design(sample, draw, infinite=False).total("y")


for name, variable, size, n in CASES:
    table = pd.read_csv(arguments.data / f"{name}.csv")
    values, expected = table[variable].to_numpy(), n * (table[size] / table[size].sum()).to_numpy()
    for draw in (with_replacement, systematic):
        random = np.random.default_rng(0)
        rows = pd.concat(
            adopted(values, draw(expected, random), expected) for _ in range(arguments.replicates)
        )
        covered = (rows["ci_low"] <= values.sum()) & (values.sum() <= rows["ci_high"])
        print(
            f"{name}, {n} hits, {draw.__name__}: standard error over the true "
            f"{np.sqrt((rows['se'] ** 2).mean()) / rows['estimate'].std():.2f}, "
            f"coverage {covered.mean():.1%}, median width over the total "
            f"{(rows['ci_high'] - rows['ci_low']).median() / values.sum():.1%}",
            flush=True,
        )
