"""The weight of each correct link, and its bootstrap.

Chipperfield, Bishop and Campbell's EM algorithm has a closed fixed point: analyse the links that
were found correct, weighted up to their cell. So the records reduce to counts of a few kinds, and
neither an estimate nor a replicate costs anything in the size of the file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from twophase.arrays import Flags, Floats, Integers
from twophase.errors import InputError, counted, notify
from twophase.estimation.groups import Groups, ratio_or, texts
from twophase.models.linked.design import Design

MOST_FAILED = 0.05  # the share of replicates that may have no estimate
FEW_REVIEWED = 10


@dataclass(frozen=True)
class Review:
    """An entry for each kind of record. Records of one kind are alike in all that matters."""

    example: Integers  # a row of that kind
    counts: Floats
    design_weights: Floats  # zero unless reviewed
    reviewed: Flags
    correct: Flags
    cells: Groups  # these two hold only linked records
    strata: Groups
    classes: Groups | None  # within which the correct links stand for unlinked records too

    @classmethod
    def of(
        cls,
        design: Design,
        correct: Flags,
        cells: Groups,
        classes: Groups | None,
        apart: bool,
    ) -> "Review":
        """With `apart`, each correct link is a kind of its own, as continuous covariates need."""
        reviewed, (strata, weights) = design.reviewed, design.within(cells)
        keys = [reviewed.astype(np.int64) + correct, cells.codes, strata.codes]
        keys += [] if design.weights is None else [pd.factorize(weights, sort=True)[0]]
        keys += [] if classes is None else [classes.codes]
        keys += [np.where(correct, np.cumsum(correct, dtype=np.int64), 0)] if apart else []

        def crossed(first: Integers, second: Integers) -> Integers:
            return np.asarray(pd.factorize(first * (second.max() + 2) + second + 1, sort=True)[0])

        kinds = reduce(crossed, keys)
        counts = np.bincount(kinds).astype(float)
        example = np.empty(len(counts), np.int64)
        example[kinds] = np.arange(len(kinds))

        def by_kind(groups: Groups) -> Groups:
            return Groups(groups.codes[example], groups.labels)

        review = cls(
            example,
            counts,
            weights[example],
            reviewed[example],
            correct[example],
            by_kind(cells),
            by_kind(strata),
            None if classes is None else by_kind(classes),
        )
        review._check()
        return review

    def _check(self) -> None:
        right = self.counts * self.correct
        if not right.any():
            raise InputError("no link was found correct.", remedy="Mark a correct link with 1.")
        if self.classes is not None and (none := self.classes.sum(right) == 0).any():
            raise InputError(
                f"in {counted(int(none.sum()), 'class', 'classes')} no link was found correct, to "
                "stand for the other records.",
                remedy="Review more links there, or join classes.",
                offenders=self.classes.named(none),
            )
        seen = self.cells.sum(self.counts * self.reviewed)
        partial = seen < self.cells.sum(self.counts)
        if wrong := int((partial & (self.cells.sum(right) == 0)).sum()):
            notify(
                f"In {counted(wrong, 'cell')} every reviewed link was wrong. Such a cell counts as "
                "empty, with no error, so the intervals are too short."
            )
        if few := int((partial & (seen < FEW_REVIEWED)).sum()):
            notify(
                f"In {counted(few, 'cell')} fewer than {FEW_REVIEWED} links were reviewed, so the "
                "intervals may be too short."
            )

    def review_weights(self, counts: Floats) -> Floats:
        """The links that each kind's reviewed records stand for."""
        seen = counts * self.reviewed
        for groups in (self.strata, self.cells):
            # A replicate that draws none of a group's review keeps the one that was made.
            lost = groups.spread(groups.sum(seen) == 0) > 0
            seen = np.where(lost, self.counts * self.reviewed, seen)
        # A stratum grows with its count in a replicate, from the size that the design gave it.
        sizes = self.strata.sum(self.design_weights * self.counts)
        scale = self.strata.spread(ratio_or(sizes, self.strata.sum(self.counts)))
        weights = _raised(seen * self.design_weights, counts * scale, self.strata)
        return _raised(weights, counts, self.cells)

    def weights(self, counts: Floats) -> Floats:
        weights = self.review_weights(counts) * self.correct
        return weights if self.classes is None else _raised(weights, counts, self.classes)

    def errors(self, statistic: Callable[[Floats], Floats], replicates: int, seed: int) -> Floats:
        """A replicate redraws the whole file, and estimates every rate and share again."""
        random, records = np.random.default_rng(seed), int(self.counts.sum())
        draws = (random.multinomial(records, self.counts / records) for _ in range(replicates))
        found = np.array([statistic(self.weights(draw.astype(float))) for draw in draws])
        failed = np.isnan(found).mean(axis=0)
        if failed.any():
            notify(
                f"Up to {failed.max():.1%} of the replicates had no estimate, for want of correct "
                f"links. They are left out; above {MOST_FAILED:.0%}, so is the standard error."
            )
        errors, kept = np.full(found.shape[1], np.nan), failed <= MOST_FAILED
        errors[kept] = np.nanstd(found[:, kept], axis=0, ddof=1)
        return errors

    def summary(self) -> pd.DataFrame:
        links = self.cells.sum(self.counts)
        right = self.cells.sum(self.review_weights(self.counts) * self.correct)
        return pd.DataFrame(
            {
                "cell": texts(list(self.cells.labels)),
                "links": links.astype(np.int64),
                "reviewed": self.cells.sum(self.counts * self.reviewed).astype(np.int64),
                "correct": self.cells.sum(self.counts * self.correct).astype(np.int64),
                "share_correct": right / links,
            }
        )


def _raised(weights: Floats, counts: Floats, groups: Groups) -> Floats:
    """The weights, scaled to each group's count."""
    return weights * groups.spread(ratio_or(groups.sum(counts), groups.sum(weights)))
