"""A reader who attacks published tables. It shares no code with the product.

Its unknowns are the units' own values, one each, and its tools are `linprog` and a matrix's rank.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.optimize import linprog


def members(units, table):
    """Cells by units, for the rows of a table with `by` and `domain`."""
    by, labels = table.by.fillna("").tolist(), {}
    for key in set(by) - {""}:
        first, *others = (units[name].astype(str) for name in key.split(" / "))
        labels[key] = first.str.cat(others, sep=" / ") if others else first
    every = np.ones(len(units))
    rows = [labels[key] == one if key else every for key, one in zip(by, table.domain, strict=True)]
    return np.array(rows, float)


def shortfall(values):
    """What the values' sum lacks to pass the default rules; None if it passes them."""
    ordered, total = np.sort(values)[::-1], values.sum()
    lacks = max(ordered[0] / 0.7 - total, ordered[:2].sum() / 0.9 - total)
    is_few = len(values) < 3 or 0 < np.count_nonzero(values) < 3
    return max(lacks, 0) if is_few or lacks > 1e-9 else None


def limits(published, values, cell, knowing=()):
    """The least and most that a cell can be, given the published sums and some units' values."""
    own_values = [np.arange(len(values)) == unit for unit in knowing]
    rows = np.vstack([published, *own_values, cell])
    # Units that nothing tells apart are one unknown, which keeps the programme small.
    marks = np.random.default_rng(0).integers(2**40, size=len(rows)) @ rows
    _, first, merged = np.unique(marks, return_index=True, return_inverse=True)
    columns, sums = rows[:, first], np.bincount(merged, values)
    own, published = columns[-1], columns[:-1]
    known = {"A_eq": published, "b_eq": published @ sums} if len(published) else {}
    least, most = linprog(own, **known), linprog(-own, **known)
    assert least.status == 0 and most.status in (0, 3)
    return least.fun, np.inf if most.status else -most.fun


def exposed(cells, hidden, values, *, insiders=False, by_rule=True):
    """The sensitive cells that a reader can narrow down too far."""
    found = []
    alone = {int(np.flatnonzero(one)[0]) for one in cells[hidden] if one.sum() == 1}
    for at, cell in enumerate(cells):
        if (lacks := shortfall(values[cell > 0])) is None:
            continue
        value = cell @ values
        margin = max(0.1 * value, lacks * by_rule, 1e-3 * by_rule) * (1 - 1e-4)
        for knowing in [(), *([one] for one in alone if insiders and not cell[one])]:
            low, high = limits(cells[~hidden], values, cell, knowing)
            if low > max(value - margin, 0) + 1e-7 or high < value + margin:
                found.append((at, *knowing))
    return found


def derived_sums(cells, hidden, values, most=4):
    """The sums of up to `most` disjoint hidden cells that can be derived, and fail the rules."""
    _, spreads, rows = np.linalg.svd(cells[~hidden], full_matrices=False)
    known, found = rows[spreads > 1e-9], []
    for size in range(2, most + 1):
        for chosen in combinations(np.flatnonzero(hidden), size):
            union = cells[list(chosen)].sum(axis=0)
            is_derived = union.max() == 1 and np.allclose(known.T @ (known @ union), union)
            if is_derived and shortfall(values[union > 0]) is not None:
                found.append(chosen)
    return found


def firms(seed, rows, **sizes):
    """Skewed values, in categories of uneven sizes."""
    random = np.random.default_rng(seed)
    codes = {
        name: random.choice(size, rows, p=random.dirichlet(np.full(size, 3)))
        for name, size in sizes.items()
    }
    return pd.DataFrame(codes).assign(y=random.lognormal(4, 1, rows).round(2) + 0.005)
