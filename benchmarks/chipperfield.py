"""Linked records: the slope of a logistic regression with and without the review, and the speed.

python benchmarks/chipperfield.py simulated [--replicates 400]
python benchmarks/chipperfield.py stratified [--replicates 400]
python benchmarks/chipperfield.py few [--replicates 400]
python benchmarks/chipperfield.py speed
"""

import argparse
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import twophase as tp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.unit_models import COEFFICIENTS, linked_file, scored_file

CASES = {
    "80% right": {},
    "95% and 60% right": {"right": (0.95, 0.6)},
    "80% right, continuous x": {"continuous": True},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=["simulated", "stratified", "few", "speed"])
parser.add_argument("--replicates", type=int, default=400)
arguments = parser.parse_args()
warnings.simplefilter("ignore", tp.Notice)


def simulated():
    for name, options in CASES.items():
        random, found = np.random.default_rng(0), []
        for seed in range(arguments.replicates):
            table = linked_file(random, **options)
            records = tp.LinkedRecords(table, "y", correct="correct", replicates=100, seed=seed)
            found.append(records.regression("x").estimates[1:])
        rows, slope = pd.concat(found), COEFFICIENTS[1]
        errors = rows[["uncorrected", "estimate"]] - slope
        print(
            f"{name}: bias {errors.mean().round(3).to_dict()} (se {errors['estimate'].sem():.3f}), "
            f"MSE {(errors**2).mean().round(3).to_dict()}, "
            f"coverage {((rows['ci_low'] <= slope) & (slope <= rows['ci_high'])).mean():.1%}, "
            f"median width {(rows['ci_high'] - rows['ci_low']).median():.2f}",
            flush=True,
        )


def stratified():
    """The share at x = 0, which is 0.1, from reviews that `clerical_sample` drew."""
    for strata in (["score"], ["score", "x"]):
        random, found = np.random.default_rng(0), []
        for seed in range(arguments.replicates):
            table = scored_file(random, 10_000)
            review = tp.clerical_sample(table, "y", id="id", n=800, strata=strata, seed=seed)
            review["correct"] = table["is_right"].to_numpy()[review["id"]] * 1
            options = {"review": review, "id": "id", "replicates": 100, "seed": seed}
            records = tp.LinkedRecords(table, "y", correct="correct", **options)
            found.append(records.proportion(by="x").estimates[1:2])
        rows = pd.concat(found)
        print(
            f"drawn by {strata}: uncorrected {rows['uncorrected'].mean():.4f}, estimate "
            f"{rows['estimate'].mean():.4f} (se {rows['estimate'].sem():.4f}), mean se over the true "
            f"{rows['se'].mean() / rows['estimate'].std():.2f}, "
            f"coverage {((rows['ci_low'] <= 0.1) & (rows['ci_high'] >= 0.1)).mean():.1%}",
            flush=True,
        )


def few():
    """The share at x = 0, when each of the four cells has only a few links reviewed."""
    cases = [("80% right", 0.8, 3), ("80% right", 0.8, 8), ("95% right", 0.95, 5)]
    for name, right, each in [*cases, ("by the score", None, 5), ("by the score", None, 15)]:
        random, found = np.random.default_rng(0), []
        truth = 1 / (1 + np.exp(-COEFFICIENTS[0])) if right else 0.1
        for seed in range(arguments.replicates):
            table = (
                linked_file(random, right=(right, right)) if right else scored_file(random, 2000)
            )
            verdicts = table["is_right"] * 1
            table["correct"] = verdicts.groupby([table["x"], table["y"]]).head(each)
            records = tp.LinkedRecords(table, "y", correct="correct", replicates=100, seed=seed)
            found.append(records.proportion(by="x").estimates[1:2])
        rows = pd.concat(found)
        print(
            f"{name}, {each} a cell: "
            f"coverage {((rows['ci_low'] <= truth) & (truth <= rows['ci_high'])).mean():.1%}, "
            f"median width {(rows['ci_high'] - rows['ci_low']).median():.2f}",
            flush=True,
        )


def speed():
    records = tp.LinkedRecords
    for continuous in (False, True):
        table = linked_file(np.random.default_rng(0), 1_000_000, 5000, continuous=continuous)
        start = time.process_time()
        records(table, "y", correct="correct").regression("x")
        print(f"continuous {continuous}: {time.process_time() - start:.2f} CPU seconds")
    start = time.process_time()
    np.argsort(table["x"].to_numpy())
    print(f"argsort: {time.process_time() - start:.2f} CPU seconds")
    print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


{"simulated": simulated, "stratified": stratified, "few": few, "speed": speed}[arguments.study]()
