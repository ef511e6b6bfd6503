"""The unit models: their errors on simulated and real populations, and their speed.

python benchmarks/chandra_chambers.py simulated [--replicates 300]
python benchmarks/chandra_chambers.py real --data FOLDER [--replicates 300]
python benchmarks/chandra_chambers.py speed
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
from support.unit_models import skewed_population

CHOICES = {name: {"estimator": name} for name in ("ebp", "direct", "synthetic")}
CHOICES |= {name: {"estimator": name} for name in ("linear-eblup", "linear-direct")}
CHOICES["ebp, its own model"] = {"mse": "model"}
CHOICES["direct, residuals"] = {"estimator": "direct", "mse": "residuals"}

# Population, areas, variable, size, the units drawn in each area, and the largest that are certain.
REAL = [
    ("sweden", "REG", "RMT85", "P85", 10, 0),
    ("sweden", "REG", "RMT85", "P85", 10, 3),
    ("sweden", "REG", "REV84", "P85", 10, 0),
    ("belgianmunicipalities", "Arrondiss", "TaxableIncome", "Tot04", 3, 0),
    ("swissmunicipalities", "CT", "H00P01", "POPTOT", 8, 0),
    ("apipop", "cname", "enroll", "api.stu", 3, 0),
    ("shs", "PROVINCP", "M101", "HHINCTOT", 20, 0),
    ("smho98", "STRATUM", "EXPTOTAL", "BEDS", 8, 0),
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=["simulated", "real", "speed"])
parser.add_argument("--replicates", type=int, default=300)
parser.add_argument("--data", type=Path, help="holds the real populations")
arguments = parser.parse_args()
warnings.simplefilter("ignore", tp.Notice)


def study(title, draw, choices=CHOICES):
    """An area's root MSE and bias are relative to its mean over replicates, as in the paper."""
    random, found = np.random.default_rng(0), []
    for _ in range(arguments.replicates):
        table = draw(random)
        truth = table.groupby("area")["truth"].mean().rename(str)
        for name, options in choices.items():
            result = tp.skewed_means(table, "y", area="area", size="x", **options)
            rows = result.estimates.query("se > 0")  # an area counted in full is no test
            found.append(rows.assign(truth=rows["area"].map(truth), model=name))
    rows = pd.concat(found, ignore_index=True).eval("error = estimate - truth")
    rows = rows.eval("square = error ** 2").eval("covered = ci_low <= truth <= ci_high")
    areas = rows.groupby(["model", "area"], sort=False)[
        ["truth", "error", "square", "covered"]
    ].mean()
    areas = areas.eval("bias = error / truth").eval("root_mse = square ** 0.5 / truth")
    summary = areas.groupby("model", sort=False)[["bias", "root_mse", "covered"]].mean()
    summary["width"] = rows.eval("(ci_high - ci_low) / truth").groupby(rows["model"]).median()
    print(title, summary.round(3).to_string(), sep="\n", flush=True)


def simulated():
    for number, zeros in [(1, False), (3, False), (6, False), (1, True)]:
        title = f"set {number}{', with zeros' * zeros}"
        study(title, lambda random, n=number, z=zeros: skewed_population(random, n, zeros=z))


def real():
    for name, area, variable, size, n, certain in REAL:
        table = pd.read_csv(arguments.data / f"{name}.csv")[[area, variable, size]].dropna()
        table = table.set_axis(["area", "truth", "x"], axis="columns").query("x > 0 and truth >= 0")

        def draw(random, table=table, n=n, certain=certain):
            turns = pd.Series(random.random(len(table)), table.index).groupby(table["area"]).rank()
            is_drawn = (turns <= n) | (table["x"].rank(ascending=False) <= certain)
            return table.assign(y=table["truth"].where(is_drawn))

        choices = {key: CHOICES[key] for key in ("ebp", "ebp, its own model")}
        study(f"{name}, {variable}, {n} an area and the {certain} largest", draw, choices)


def speed():
    table = skewed_population(np.random.default_rng(0), areas=3000, size=334)
    start = time.process_time()
    np.argsort(table["x"].to_numpy())
    print(f"{len(table):,} units; argsort: {time.process_time() - start:.2f} CPU seconds")
    tp.skewed_means(table[:3340], "y", area="area", size="x")  # loads the modules
    for name, options in CHOICES.items():
        start = time.process_time()
        tp.skewed_means(table, "y", area="area", size="x", **options)
        print(f"{name}: {time.process_time() - start:.2f} CPU seconds")
    print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


{"simulated": simulated, "real": real, "speed": speed}[arguments.study]()
