"""A bounded stand-in for the frame, from which phase one is stratified and planned."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from twophase.arrays import Floats
from twophase.design.batches import merged_by, stacked
from twophase.design.selection import random_numbers, smallest
from twophase.stages.register.frame_rows import plain
from twophase.stages.stage import FREQUENCY, HASH, ID, Frame, Summary, in_id_order

MARK = "@limits passed"
MOST_ROWS = 250_000
LEAST_PER_CELL = 20
THINNING_KEY = 0  # a draw's key is a hash, so thinning is unrelated to any draw


@dataclass(frozen=True)
class Marked:
    """The frame with a code for the limits that a unit passes, so that thinning keeps some of each."""

    frame: Frame
    limits: Mapping[str, Sequence[float]]  # by column

    def summarise(
        self,
        columns: Sequence[str],
        summary: Callable[[pd.DataFrame], Summary],
        merge: Callable[[Summary, Summary], Summary],
    ) -> Summary:
        stored = [name for name in dict.fromkeys([*columns, *self.limits]) if name != MARK]
        return self.frame.summarise(stored, partial(_marked, self.limits, summary), merge)


def _marked(
    limits: Mapping[str, Sequence[float]],
    summary: Callable[[pd.DataFrame], Summary],
    batch: pd.DataFrame,
) -> Summary:
    mark = np.zeros(len(batch), np.int64)
    for name, values in limits.items():
        mark = mark * (len(values) + 1) + np.searchsorted(sorted(values), _numbers(batch, name))
    return summary(batch.assign(**{MARK: mark}))


def largest(frame: Frame, by: str, count: int) -> Floats:
    """The frame's `count` largest values of a column."""
    return frame.summarise([HASH, by], partial(_largest, by, count), partial(_top, count))


def _largest(by: str, count: int, batch: pd.DataFrame) -> Floats:
    return _top(count, _numbers(batch, by))


def _top(count: int, *parts: Floats) -> Floats:
    values = np.concatenate(parts)
    return np.sort(values[~np.isnan(values)])[-count:]


def _numbers(batch: pd.DataFrame, name: str) -> Floats:
    return pd.to_numeric(plain(batch[[name]])[name], errors="coerce").to_numpy(np.float64)


def counts(frame: Frame, codes: Sequence[str], sizes: Sequence[str] = ()) -> pd.DataFrame:
    """The number of units with each combination of codes and of the sizes' powers of two."""
    return frame.summarise([HASH, *{*codes, *sizes}], partial(_count, codes, sizes), _add_counts)


def thinned(
    frame: Frame, codes: Sequence[str], sizes: Sequence[str], others: Sequence[str]
) -> pd.DataFrame:
    """The frame if it is small; else as many units from each cell, with their frequencies.

    Cells are combinations of codes and of powers of two of the sizes. Large units are few, so all
    of them are kept.
    """
    columns = list(dict.fromkeys([ID, HASH, *codes, *sizes, *others]))
    population = counts(frame, codes, sizes)
    if population[FREQUENCY].sum() <= MOST_ROWS:
        whole = frame.summarise(columns, plain, stacked)
        return in_id_order(whole.drop(columns=HASH).assign(**{FREQUENCY: 1.0}))
    in_order = np.sort(population[FREQUENCY].to_numpy())
    used_before = np.cumsum(in_order) - in_order
    each = ((MOST_ROWS - used_before) // np.arange(len(in_order), 0, -1)).max()
    keep = partial(_keep, codes, sizes, max(int(each), LEAST_PER_CELL))
    kept = in_id_order(frame.summarise(columns, keep, merged_by(keep)))
    cells = _cells(codes, sizes, kept)
    in_cell = cells.merge(population, how="left", on=list(cells.columns))[FREQUENCY]
    cell = cells.groupby(list(cells.columns), dropna=False).ngroup().to_numpy()
    return kept.drop(columns=HASH).assign(**{FREQUENCY: in_cell / np.bincount(cell)[cell]})


def _cells(codes: Sequence[str], sizes: Sequence[str], batch: pd.DataFrame) -> pd.DataFrame:
    powers = {}
    for number, name in enumerate(sizes):
        values = _numbers(batch, name)
        powers[f"@power_{number}"] = np.sign(values) * (np.frexp(values)[1] + 2000)
    return batch[list(codes)].assign(**(powers or {"@power": 0}))


def _count(codes: Sequence[str], sizes: Sequence[str], batch: pd.DataFrame) -> pd.DataFrame:
    cells = _cells(codes, sizes, batch)
    found = cells.groupby(list(cells.columns), dropna=False, observed=True, sort=False).size()
    return plain(found.rename(FREQUENCY).reset_index())


def _add_counts(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    keys = list(first.columns.drop(FREQUENCY))
    return stacked(first, second).groupby(keys, dropna=False, as_index=False).sum()


def _keep(
    codes: Sequence[str], sizes: Sequence[str], each: int, batch: pd.DataFrame
) -> pd.DataFrame:
    cells = _cells(codes, sizes, batch)
    grouped = cells.groupby(list(cells.columns), dropna=False, observed=True, sort=False)
    numbers = random_numbers(batch[HASH].to_numpy(), THINNING_KEY)
    limits = np.full(grouped.ngroups, each)
    return plain(
        batch[smallest(numbers, np.asarray(grouped.ngroup(), np.int64), limits, batch[ID])]
    )
