"""The statistics that `twophase estimate` was asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twophase.errors import InputError
from twophase.estimation.sample import Sample
from twophase.estimation.statistics.regression import Model


@dataclass(frozen=True)
class Requests:
    totals: list[str]
    means: list[str]
    ratios: list[tuple[str, str]]
    proportions: list[str]
    quantiles: list[tuple[str, float]]
    differences: list[str]
    regressions: list[tuple[str, list[str]]]
    crosstabs: list[tuple[str, str]]

    @classmethod
    def of(cls, header: Sequence[str], *flags: list[str] | None) -> "Requests":
        """From each flag's texts, in the order of the fields."""
        totals, means, ratios, proportions, quantiles, differences, regressions, crosstabs = (
            texts or [] for texts in flags
        )
        return cls(
            totals,
            means,
            [_pair("--ratio", text, header, "Y/X") for text in ratios],
            proportions,
            [_quantile(text) for text in quantiles],
            differences,
            [_formula(text, header) for text in regressions],
            [_pair("--crosstab", text, header, "A/B") for text in crosstabs],
        )

    @property
    def numbers(self) -> list[str]:
        firsts = [name for name, _ in (*self.quantiles, *self.regressions)]
        in_ratios = [name for pair in self.ratios for name in pair]
        return [*self.totals, *self.means, *in_ratios, *self.differences, *firsts]

    @property
    def codes(self) -> list[str]:
        return [*self.proportions, *(name for pair in self.crosstabs for name in pair)]

    @property
    def regressors(self) -> list[str]:
        return [name for _, names in self.regressions for name in names]

    def estimates(
        self,
        sample: Sample,
        by: list[str] | None,
        reference: str | None,
        model: Model,
        categorical: list[str],
        design_effect: bool,
        level: dict[str, Any],
    ) -> pd.DataFrame | None:
        """`level` holds the arguments that every statistic takes."""
        tables = [
            *(sample.total(y, by=by, design_effect=design_effect, **level) for y in self.totals),
            *(sample.mean(y, by=by, design_effect=design_effect, **level) for y in self.means),
            *(
                sample.ratio(y, x, by=by, design_effect=design_effect, **level)
                for y, x in self.ratios
            ),
            *(
                sample.proportion(name, by=by, design_effect=design_effect, **level)
                for name in self.proportions
            ),
            *(sample.quantile(y, p, by=by, **level) for y, p in self.quantiles),
            *(sample.difference(y, by=by, reference=reference, **level) for y in self.differences),
            *(
                sample.regression(
                    y,
                    covariates,
                    model=model,
                    categorical=[name for name in categorical if name in covariates],
                    by=by,
                    **level,
                )
                for y, covariates in self.regressions
            ),
            *(sample.crosstab(rows, columns, **level) for rows, columns in self.crosstabs),
        ]
        return pd.concat(tables, ignore_index=True) if tables else None

    def covariance(self, sample: Sample, by: list[str] | None, drop_missing: bool) -> pd.DataFrame:
        """A row for each estimate, and a column for each, numbered as the rows are."""
        matrix = sample.covariance(
            total=self.totals, mean=self.means, ratio=self.ratios, by=by, drop_missing=drop_missing
        )
        names = [f"cov_{number + 1}" for number in range(len(matrix))]
        return matrix.set_axis(names, axis="columns").reset_index()


def _pair(flag: str, text: str, header: Sequence[str], form: str) -> tuple[str, str]:
    """A column's own name may hold a slash, so the header settles where to cut."""
    cuts = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == "/"]
    known = [cut for cut in cuts if set(cut) <= set(header)]
    if len(known or cuts) != 1 or not all((known or cuts)[0]):
        raise InputError(
            f'{flag} "{text}" does not name two columns.', remedy=f"Write it as {form}."
        )
    return (known or cuts)[0]


def _quantile(text: str) -> tuple[str, float]:
    name, _, share = text.rpartition("@")
    try:
        if name:
            return name, float(share)
    except ValueError:
        pass
    raise InputError(
        f'--quantile "{text}" does not name a column and a share.',
        remedy="Write it as Y@P, such as pay@0.5 for the median.",
    )


def _formula(text: str, header: Sequence[str]) -> tuple[str, list[str]]:
    y, _, right = (part.strip() for part in text.partition("~"))
    covariates: list[str] = []
    pieces = right.split("+")
    while pieces:
        # A column's own name may hold a plus.
        ends = range(len(pieces), 1, -1)
        end = next((end for end in ends if "+".join(pieces[:end]).strip() in header), 1)
        covariates.append("+".join(pieces[:end]).strip())
        del pieces[:end]
    if not y or not all(covariates):
        raise InputError(
            f'--regression "{text}" does not name an outcome and its regressors.',
            remedy='Write it as "Y ~ A + B", in quotes.',
        )
    return y, covariates
