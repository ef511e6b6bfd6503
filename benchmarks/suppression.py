"""Secondary suppression: what it hides and how long it takes, beside a plain sequential programme.

PYTHONPATH=tests python benchmarks/suppression.py [--large]

`--large` adds 100,000 cells. Times are CPU seconds, and include the audit.
"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

import twophase as tp
from support import intruder
from support.patterns import cheapest, on_plain_terms

SWISS = Path(__file__).parents[2] / "shared/cases/release/frame.csv"
# For each dimension: its groups, and the categories in each.
SHAPES = {1_000: [(2, 4), (2, 4), (2, 3)], 10_000: [(5, 5), (4, 5), (3, 3)]}
LARGE = {100_000: [(6, 8), (5, 8), (5, 6)]}


def show(name, work, *given, **options):
    start = time.process_time()
    found = work(*given, **options)
    seconds, secondary = time.process_time() - start, found[found.reason == "secondary"]
    print(
        f"  {name}: {len(found):,} cells, {found.suppressed.sum() - len(secondary):,} sensitive, "
        f"{len(secondary):,} more with a value of {secondary.value.sum():,.0f}; {seconds:.2f} s"
    )
    return found


def sequential(units, found):
    """The peer: one `linprog` for each sensitive cell and side, for 10%, and no audit."""
    cells, values = intruder.members(units, found), found.value.to_numpy()
    atoms, merged = np.unique(cells, axis=1, return_inverse=True)
    floors = -np.bincount(merged.ravel(), units.y)
    primary = (found.suppressed & (found.reason != "secondary")).to_numpy()
    hidden, each = primary.copy(), sparse.eye_array(len(values))
    changes = sparse.hstack([sparse.csr_array(atoms), -each, each])
    bounds = [*((floor, None) for floor in floors), *[(0, None)] * (2 * len(values))]
    for at, side in product(np.argsort(-values), (0.1, -0.1)):
        if primary[at] and values[at]:
            costs, own = (
                np.where(hidden, 0, values + 1e-3),
                np.append(atoms[at], 0 * np.tile(values, 2)),
            )
            shift = np.append(0 * values, side * values[at])
            equations = sparse.vstack([changes, sparse.csr_array(own[None])])
            best = linprog(
                np.concatenate([0 * floors, costs, costs]), None, None, equations, shift, bounds
            )
            hidden |= np.abs(atoms @ best.x[: len(floors)]) > 1e-7
    return found.assign(suppressed=hidden, reason=np.where(hidden & ~primary, "secondary", ""))


def compare(units, tables):
    found = show("10% alone", on_plain_terms, units, "y", tables)
    show("10% alone, by the sequential programme", sequential, units, found)
    show("all but lone contributors", tp.suppress, units, "y", tables, lone_contributors=False)
    show("by default", tp.suppress, units, "y", tables)


def cube(shape):
    """Twenty skewed units for each finest cell, unevenly spread, in all 27 tables."""
    random = np.random.default_rng(1)
    rows, columns = 20 * np.prod(shape), {}
    for name, (groups, each) in zip("abc", shape, strict=True):
        shares = random.lognormal(0, 0.5, groups * each)
        columns[name] = random.choice(len(shares), rows, p=shares / shares.sum())
        columns[name.upper()] = columns[name] // each
    levels = product(*(("", name.upper(), name) for name in "abc"))
    units = pd.DataFrame(columns).assign(y=random.lognormal(3, 1.2, rows))
    return units, [list(filter(None, one)) for one in levels]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--large", action="store_true")
shapes = SHAPES | (LARGE if parser.parse_args().large else {})

if SWISS.exists():
    print("The Swiss municipalities")
    by = [[], "region", "canton", "area", ["region", "area"], ["canton", "area"]]
    compare(pd.read_csv(SWISS).rename(columns={"Airind": "y"}), by)

ratios = []
for seed in range(40):
    tiny = intruder.firms(seed, 45, a=3, b=3)
    found = on_plain_terms(tiny, "y", [[], "a", "b", ["a", "b"]])
    if best := cheapest(tiny, found):
        ratios.append(found.value[found.reason == "secondary"].sum() / best)
print(
    f"{len(ratios)} tables of 3 by 3: the optimum in {np.isclose(ratios, 1).sum()}; "
    f"{np.mean(ratios):.3f} times its value on average, and {max(ratios):.2f} at worst"
)

for size, shape in shapes.items():
    print(f"About {size:,} cells")
    if size == 1_000:
        compare(*cube(shape))
    else:
        units, by = cube(shape)
        show("by default", tp.suppress, units, "y", by)

units, by = cube([(8, 7), (7, 7), (6, 5)])
start = time.process_time()
try:
    tp.suppress(units, "y", by)
except tp.InputError as error:
    print(f"{len(units):,} units, refused after {time.process_time() - start:.1f} s: {error.cause}")
