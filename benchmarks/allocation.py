"""Whole-number allocation, against the fractional optimum from Clarabel rounded up.

python benchmarks/allocation.py [--data FOLDER]
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from twophase.design.allocation import table as allocation_table
from twophase.design.allocation.cone import neyman_guess, relax
from twophase.design.allocation.problem import to_programme
from twophase.design.allocation.sizes import least_cost

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.allocation import NATIONAL_TARGETS, national_strata, stratified, textbook_cvs


def timed(work, *arguments):
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def rounded_up(problem):
    programme, floors = to_programme(problem)
    programme = replace(programme, room=1 - floors).within(programme.lower)
    return np.ceil(relax(programme, neyman_guess(programme)).sizes - 1e-4).sum()


def national(name, table):
    with mock.patch.object(allocation_table, "least_cost", wraps=least_cost) as solver:
        result, seconds = timed(allocation_table.allocate, table, NATIONAL_TARGETS)
    peer, peer_seconds = timed(rounded_up, solver.call_args.args[0])
    worst = textbook_cvs(result.strata, NATIONAL_TARGETS).max()
    if worst > 1:
        sys.exit(f"{name}: a target is missed by a factor of {worst}")
    return (
        name,
        len(table),
        len(result.targets),
        result.n,
        result.lower_bound,
        peer,
        seconds,
        seconds / peer_seconds,
    )


def small(count=200):
    """Three domains of three strata, and the whole: the mean over many such problems."""
    rng = np.random.default_rng(1)
    domains = np.vstack([np.ones(9), np.repeat(np.eye(3), 3, axis=1)])
    problems = []
    for _ in range(count):
        units, sd = rng.integers(30, 600, 9), domains * rng.lognormal(0, 0.7, 9)
        problems.append(stratified(units, sd, 3 * sd @ units, [0.018, 0.03, 0.035, 0.04]))
    found, seconds = timed(lambda: [least_cost(problem) for problem in problems])
    peer, peer_seconds = timed(lambda: np.mean([rounded_up(problem) for problem in problems]))
    n, bound = np.mean([(each.cost, each.lower_bound) for each in found], axis=0)
    return f"mean of {count} small", 9, 4, n, bound, peer, seconds / count, seconds / peer_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds allocation_strata.csv")
    data = parser.parse_args().data
    rows = [small(), national("synthetic", national_strata(50, 250))]
    if data:
        rows.append(national("allocation_strata.csv", pd.read_csv(data / "allocation_strata.csv")))
    columns = ["problem", "strata", "targets", "n", "lower_bound", "rounded_up", "seconds", "ratio"]
    print(pd.DataFrame(rows, columns=columns).round(4).to_string(index=False))


if __name__ == "__main__":
    main()
