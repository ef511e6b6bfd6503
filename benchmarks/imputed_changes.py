"""Changes when the same units are imputed in both periods: standard errors and coverage.

python benchmarks/imputed_changes.py [--replicates 1000]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import twophase as tp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.imputed_twice import imputed_change

CASES = {
    "400 of 500, the same units imputed": {},
    "400 of 500, half of the gaps drawn anew": {"again": 0.5},
    "400 of 500, errors new in each period": {"persistence": 0},
    "250 of 500, 80% kept, the same units imputed": {"n": 250, "kept": 0.8},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=1000)
arguments = parser.parse_args()
warnings.simplefilter("ignore", tp.Notice)

for name, options in CASES.items():
    random = np.random.default_rng(0)
    found, truth = zip(
        *(imputed_change(random, **options) for _ in range(arguments.replicates)), strict=True
    )
    rows = pd.DataFrame(found).assign(truth=truth)
    error = np.sqrt(((rows["estimate"] - rows["truth"]) ** 2).mean())
    print(
        f"{name}: standard error over the true {np.sqrt((rows['se'] ** 2).mean()) / error:.2f}, "
        f"coverage {rows['truth'].between(rows['ci_low'], rows['ci_high']).mean():.1%}, "
        f"median width {(rows['ci_high'] - rows['ci_low']).median():,.0f}",
        flush=True,
    )
