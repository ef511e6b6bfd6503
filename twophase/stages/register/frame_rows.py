"""Looking units up on the frame."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from twophase.arrays import Hashes
from twophase.design.batches import stacked
from twophase.design.selection import hash_texts
from twophase.stages.stage import HASH, ID, Inputs, in_id_order


def plain(batch: pd.DataFrame) -> pd.DataFrame:
    """Batches hold codes as categoricals, whose categories differ from one to the next."""
    coded = [name for name, dtype in batch.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    return batch.astype(dict.fromkeys(coded, "str")) if coded else batch


def rows_of(inputs: Inputs, ids: "pd.Series[str]", columns: Sequence[str]) -> pd.DataFrame:
    summary = partial(_with_hashes, hash_texts(ids))
    found = inputs.whole_frame().summarise([ID, HASH, *columns], summary, stacked)
    if len(found) > len(ids):  # two ids with one hash
        found = found[found[ID].isin(ids)]
    return in_id_order(found.drop(columns=HASH))


def _with_hashes(hashes: Hashes, batch: pd.DataFrame) -> pd.DataFrame:
    return plain(batch[batch[HASH].isin(hashes)])
