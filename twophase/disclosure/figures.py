"""Figures, and the cells that they rest on."""

from dataclasses import dataclass

import numpy as np

from twophase.arrays import Flags, Sparse
from twophase.disclosure.rules import Rules, Verdict
from twophase.disclosure.tables import Table


@dataclass(frozen=True)
class Figures:
    """The rows of a release. A row that is shown is taken to give away each cell it rests on."""

    tables: list[Table]
    rests: Sparse  # rows by cells
    own_reasons: np.ndarray  # why a row is sensitive whatever its cells, or nothing

    def verdict(self, rules: Rules) -> Verdict:
        return Verdict.joined([rules.of_table(table) for table in self.tables])

    def reasons(self, cells: Verdict) -> np.ndarray:
        """Why each row is sensitive: for its own reason, or for its first sensitive cell's."""
        reasons, links = self.own_reasons.astype(object), self.rests.tocoo()
        found = np.flatnonzero(cells.sensitive[links.col] & (reasons[links.row] == ""))[::-1]
        reasons[links.row[found]] = cells.reasons[links.col[found]]
        return reasons

    def known(self, shown: Flags) -> Flags:
        return np.asarray(self.rests.T @ shown > 0)

    def resting_on(self, cells: Flags) -> Flags:
        return np.asarray(self.rests @ cells > 0)
