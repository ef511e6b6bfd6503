"""Drawing the links to review, as a phase two."""

import numpy as np
import pandas as pd

from twophase.design import selection
from twophase.errors import InputError, counted
from twophase.estimation.columns import Columns, Names, names_of
from twophase.estimation.groups import texts
from twophase.estimation.methods.base import whole
from twophase.models import results
from twophase.models.linked.design import PROBABILITY, STRATUM, linked_rows


def clerical_sample(
    table: pd.DataFrame, variable: str, *, id: str, n: int, strata: Names = None, seed: int = 0
) -> pd.DataFrame:
    """The ids of `n` links for clerks to review, with their strata and probabilities.

    The strata are `strata` crossed with the linked `variable`, and share `n` equally as far as their
    sizes allow, since each one's share of correct links is needed. A larger `n` keeps every link
    that a smaller one drew. Keep every row and column: `LinkedRecords` weights the review by them.
    """
    n = whole("n", n, 1)
    results.check_whole("seed", seed, 0)
    columns = Columns(results.columns_of(table, id, "record").table, id)  # text is a code
    linked = linked_rows(columns, variable)
    groups = columns.groups(list(dict.fromkeys([*names_of(strata), variable])), linked)
    counts = groups.count()
    if not (least := int(np.minimum(counts, 2).sum())) <= n <= counts.sum():
        raise InputError(
            f"with {counted(len(counts), 'stratum', 'strata')} of links, n must lie between "
            f"{least:,} and {counts.sum():,}.",
            remedy="Each stratum needs two links reviewed. Change n, or name fewer strata.",
        )
    # Deal one to each stratum in turn, until there are n.
    owner = np.repeat(np.arange(len(counts)), np.minimum(counts, n))
    turn = np.arange(len(owner)) - np.searchsorted(owner, owner)
    sizes = np.bincount(owner[np.argsort(turn, kind="stable")[:n]], minlength=len(counts))

    ids, codes = columns.get(id)[linked], groups.codes[linked]
    key = selection.draw_key(seed, "main", "clerical", 0, "")
    numbers = selection.random_numbers(selection.hash_texts(ids.astype(str)), key)
    chosen = selection.smallest(numbers, codes, sizes, ids.astype(str))
    drawn = {
        f"{id}_id" if id in (STRATUM, PROBABILITY) else id: ids[chosen].array,
        STRATUM: texts([groups.labels[code] for code in codes[chosen].tolist()]),
        PROBABILITY: (sizes / counts)[codes[chosen]],
    }
    return pd.DataFrame(drawn)
