"""Suppression patterns on the plainest terms, on which they can be compared with others."""

from itertools import combinations
from unittest import mock

import numpy as np

import twophase as tp
from support import intruder
from twophase.disclosure import demands


def on_plain_terms(units, variable, tables):
    """Each sensitive cell is free by 10%, whatever its rule; sums and insiders do not count."""
    with (
        mock.patch.object(demands, "of_sums", lambda *_: []),
        mock.patch.object(
            demands, "_wanted", lambda system, cover, *_: 0.1 * cover @ system.atoms.values
        ),
    ):
        return tp.suppress(units, variable, tables, lone_contributors=False)


def cheapest(units, found):
    """The least value that any safe pattern hides beside the sensitive cells, by enumeration."""
    cells, values = intruder.members(units, found), units.y.to_numpy()
    primary = (found.suppressed & (found.reason != "secondary")).to_numpy()
    others, costs = np.flatnonzero(~primary), found.value.to_numpy()
    patterns = [list(one) for size in range(len(others) + 1) for one in combinations(others, size)]
    merged = np.unique(cells, axis=1)
    for pattern in sorted(patterns, key=lambda one: costs[one].sum()):
        hidden = primary.copy()
        hidden[pattern] = True
        # A quick test first: no sensitive cell may be a combination of the published ones.
        known = merged[~hidden]
        left = merged[primary] - merged[primary] @ np.linalg.pinv(known) @ known
        if (np.abs(left).max(axis=1) > 1e-9).all() and not intruder.exposed(
            cells, hidden, values, by_rule=False
        ):
            return costs[pattern].sum()
