"""Calibration to about 5,000 totals on 200,000 rows, against one dense solve of the same system.

python benchmarks/calibration.py
"""

import time
import tracemalloc

import numpy as np
import pandas as pd
from scipy import linalg

import twophase as tp
from twophase.errors import collect_notices
from twophase.estimation.sample import chain_of

ROWS = 200_000
LEVELS = {"area": 4950, "age": 49, "district": 500, "kind": 9, "rows": 2500, "columns": 2500}
CASES = {
    "4,950 areas, 49 ages, x": {"variables": ["area", "age", "x"]},
    "9 kinds and x in 500 districts": {"variables": ["kind", "x"], "by": "district"},
    "2,500 by 2,500, crossed at random": {"variables": ["rows", "columns"]},
}


def timed(work, *arguments, **options):
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def dense_solve(step, weights):
    """The least that a dense method must do for one iteration, given X'WX for free."""
    products = (step.regressors.T @ (step.regressors * weights[:, None])).toarray()
    return timed(linalg.lapack.dpstrf, products)[1]


def main():
    random = np.random.default_rng(0)
    table = pd.DataFrame({name: random.integers(0, count, ROWS) for name, count in LEVELS.items()})
    table = table.astype(str).assign(w=5.0, x=random.lognormal(2, 0.5, ROWS))
    table = table.assign(y=table.x + random.normal(size=ROWS))
    frame = table.loc[table.index.repeat(random.integers(2, 9, ROWS))]
    sample = tp.Sample(table, weight="w")
    for name, options in CASES.items():
        for method in ("linear", "raking"):
            calibrated, seconds = timed(sample.calibrate, **options, to=frame, method=method)
            variance_seconds = timed(calibrated.total, "y", by="age")[1]
            step = chain_of(calibrated).links[-1].step
            tracemalloc.start()
            step.forward(chain_of(sample).state)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(
                f"{name}, {method}: {len(step.names):,} totals in {seconds:.1f} s, solver "
                f"{peak:.0f} MB; 49 domains {variance_seconds:.1f} s",
                flush=True,
            )
        print(f"  one dense factorisation: {dense_solve(step, table.w.to_numpy()):.1f} s")


if __name__ == "__main__":
    with collect_notices():
        main()
