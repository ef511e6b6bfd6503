"""The area models: their intervals on simulated and real populations, and their speed.

python benchmarks/you_zhou.py coverage [--replicates 200] [--df 9]
python benchmarks/you_zhou.py speed [--areas 3000]
python benchmarks/you_zhou.py real --data FOLDER [--replicates 200]
python benchmarks/you_zhou.py take-all --data FOLDER [--replicates 200]
"""

import argparse
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

import twophase as tp
from twophase.models.areas.choices import Model

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.area_models import random_map, simulated_areas, with_take_all

MODELS = list(get_args(Model))

# Population, areas, variable, covariate and the size of a simple random sample.
REAL = [
    ("apipop", "cname", "api00", "meals", 600),
    ("apipop", "cname", "enroll", "meals", 600),
    ("apipop", "cname", "api00 > 850", "meals", 600),
    ("apipop", "cname", "api00 < 420", "meals", 600),
    ("belgianmunicipalities", "Arrondiss", "TaxableIncome", "Tot04", 150),
    ("swissmunicipalities", "CT", "Surfacesbois", "HApoly", 300),
    ("swissmunicipalities", "CT", "Airind", "POPTOT", 300),
    ("shs", "PROVINCP", "M101", "HHINCTOT", 300),
    ("smho98", "STRATUM", "EXPTOTAL", "BEDS", 160),
]
# The same, then the share of units that are take-all, the size classes below them, and options.
SWISS = ("swissmunicipalities", "CT", "Airind", "POPTOT", 300)
TAKE_ALL = [
    ("belgianmunicipalities", "Arrondiss", "TaxableIncome", "Tot04", 150, 0.05, 1, {}),
    (*SWISS, 0.02, 1, {}),
    (*SWISS, 0.02, 3, {}),
    (*SWISS, 0.02, 1, {"response": 0.85}),
    (*SWISS, 0.02, 1, {"ratio": True}),
    ("swissmunicipalities", "CT", "H00P01", "POPTOT", 300, 0.02, 1, {}),
    ("smho98", "STRATUM", "EXPTOTAL", "BEDS", 160, 0.05, 1, {}),
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=["coverage", "speed", "real", "take-all"])
parser.add_argument("--replicates", type=int, default=200)
parser.add_argument("--df", type=int, default=9)
parser.add_argument("--areas", type=int, default=3000)
parser.add_argument("--model", action="append", choices=MODELS)
parser.add_argument("--data", type=Path, help="holds the real populations")
parser.add_argument("--without-population", action="store_true", help="nor benchmarking")
arguments = parser.parse_args()
warnings.simplefilter("ignore", tp.Notice)


def simulate(model, count, random, pairs):
    pairs = pairs if "spatial" in model else None
    table = simulated_areas(count, random, pairs, arguments.df if "variances" in model else None)
    options = {"covariates": "x", "n": "n", "neighbours": pairs, "seed": random.integers(2**31)}
    return tp.small_area(table, model=model, **options), table["truth"].to_numpy()


def judged(estimates, truth):
    sampled = estimates["direct"].notna()
    return {
        "covered": ((estimates["ci_low"] <= truth) & (truth <= estimates["ci_high"])).mean(),
        "model": ((estimates["estimate"] - truth)[sampled] ** 2).mean(),
        "direct": ((estimates["direct"] - truth) ** 2).mean(),
        "width": (estimates["ci_high"] - estimates["ci_low"]).median() / np.mean(truth),
    }


def report(name, rows):
    found = pd.DataFrame(rows)
    print(
        f"{name}: coverage {found['covered'].mean():.1%} (se {found['covered'].sem():.1%}), "
        f"median width {found['width'].median():.0%} of the areas' mean, "
        f"MSE over the direct {found['model'].mean() / found['direct'].mean():.2f}",
        flush=True,
    )


def coverage():
    for model in arguments.model or MODELS:
        random, rows = np.random.default_rng(0), []
        pairs = random_map(50, random)
        for _ in range(arguments.replicates):
            result, truth = simulate(model, 50, random, pairs)  # a refusal would end the study
            rows.append(judged(result.estimates, truth))
        report(model, rows)


def speed():
    for model in arguments.model or [*MODELS[:2], *MODELS[4:]]:
        random = np.random.default_rng(0)
        pairs, start = random_map(arguments.areas, random), time.process_time()
        result, truth = simulate(model, arguments.areas, random, pairs)
        seconds, both = time.process_time() - start, pd.concat([result.estimates, result.fit])
        print(
            f"{model}: {seconds:.1f} CPU seconds, R-hat at most {both['r_hat'].max():.4f}, "
            f"effective size at least {both['ess'].min():.0f}, "
            f"coverage {judged(result.estimates, truth)['covered']:.1%}, "
            f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"
        )
        print(result.fit.to_string(index=False), flush=True)


def real():
    """Means of areas that were no strata, from our own estimates table."""
    for name, area, variable, covariate, n in REAL:
        units = pd.read_csv(arguments.data / f"{name}.csv", dtype={area: str})
        units = units.assign(y=units.eval(variable) * 1.0)[[area, "y", covariate]].dropna()
        areas = units.groupby(area).agg(x=(covariate, "mean"), units=("y", "size")).reset_index()
        truth = units.groupby(area)["y"].mean()
        options = {} if arguments.without_population else {"population": "units"}
        for model in arguments.model or MODELS[:1]:
            random, rows = np.random.default_rng(0), []
            for _ in range(arguments.replicates):
                drawn = units.sample(n, random_state=random).assign(N=len(units))
                sample = tp.Sample(drawn, population_size="N")
                direct = pd.concat([sample.mean("y"), sample.mean("y", by=area)])
                found = tp.small_area(
                    direct, areas=areas, covariates="x", model=model, **options
                ).estimates
                rows.append(judged(found, truth[found["area"]].to_numpy()))
            report(f"{name}, {variable}, {model}", rows)


def take_all():
    """The units that are largest in the covariate are all taken."""
    for name, area, variable, covariate, n, share, classes, options in TAKE_ALL:
        units = pd.read_csv(arguments.data / f"{name}.csv", dtype={area: str})
        units = units[[area, variable, covariate]].set_axis(["area", "y", "x"], axis="columns")
        rank = units["x"].rank(method="first", pct=True)
        units["taken"] = rank > 1 - share
        units["stratum"] = np.where(units["taken"], 0, np.ceil(rank**2 * classes))
        random, rows = np.random.default_rng(0), []
        for _ in range(arguments.replicates):
            *models, truth = with_take_all(units, n, random, **options)
            rows.append([judged(one, truth) for one in models])
        for how, found in zip(["apart", "together"], zip(*rows, strict=True), strict=True):
            report(f"{name}, {variable}, {classes} size classes, {options}, {how}", found)


{"coverage": coverage, "speed": speed, "real": real, "take-all": take_all}[arguments.study]()
