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
from twophase.errors import InputError, counted
from twophase.estimation.groups import Groups, ratio_or, texts
from twophase.models.linked.design import Design

MOST_FAILED = 0.05  # the share of replicates that may have no estimate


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
        # Each reviewed kind has a twin with the other verdict, which only replicates hold.
        twins = example[reviewed[example]]
        verdicts = np.append(correct[example], ~correct[twins])
        example, counts = np.append(example, twins), np.append(counts, np.zeros(len(twins)))

        def by_kind(groups: Groups) -> Groups:
            return Groups(groups.codes[example], groups.labels)

        review = cls(
            example,
            counts,
            weights[example],
            reviewed[example],
            verdicts,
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

    def review_weights(self, counts: Floats) -> Floats:
        """The links that each kind's reviewed records stand for."""
        # A stratum grows with its count in a replicate, from the size that the design gave it.
        sizes = self.strata.sum(self.design_weights * self.counts)
        scale = self.strata.spread(ratio_or(sizes, self.strata.sum(self.counts)))
        weights = _raised(counts * self.design_weights, counts * scale, self.strata)
        return _raised(weights, counts, self.cells)

    def weights(self, counts: Floats) -> Floats:
        weights = self.review_weights(counts) * self.correct
        return weights if self.classes is None else _raised(weights, counts, self.classes)

    def errors(
        self, statistic: Callable[[Floats], Floats], replicates: int, seed: int, confidence: float
    ) -> tuple[Floats, Floats]:
        """Standard errors and limits. A replicate weighs the whole file anew, as the Bayesian
        bootstrap does, and estimates every rate and share again.

        Each cell also gets half a correct link and half a wrong one (Jeffreys's prior). Without
        them, a few verdicts that happen to agree would pass for a rate with no error.
        """
        weights = self.review_weights(self.counts)
        shares = (weights / self.cells.spread(self.cells.sum(weights), 1.0))[self.counts > 0]
        shapes = self.counts + np.append(shares, shares[self.reviewed[self.counts > 0]]) / 2
        random = np.random.default_rng(seed)
        found = np.array([statistic(self.weights(random.gamma(shapes))) for _ in range(replicates)])
        summary = np.full((3, found.shape[1]), np.nan)
        if (kept := np.isnan(found).mean(axis=0) <= MOST_FAILED).any():
            tails = [(1 - confidence) / 2, (1 + confidence) / 2]
            summary[0, kept] = np.nanstd(found[:, kept], axis=0, ddof=1)
            summary[1:, kept] = np.nanquantile(found[:, kept], tails, axis=0, method="weibull")
        estimate = statistic(self.weights(self.counts))
        return summary[0], np.array(
            [np.minimum(summary[1], estimate), np.maximum(summary[2], estimate)]
        )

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
