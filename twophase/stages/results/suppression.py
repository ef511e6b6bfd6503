"""Which rows of an entry of `estimates` could tell about a single unit."""

import numpy as np
import pandas as pd

from twophase.arrays import Flags, Floats, Integers
from twophase.config.estimates import Estimate
from twophase.config.release import Release
from twophase.estimation.chain import Chain
from twophase.estimation.comparisons import categories, reference_of
from twophase.estimation.disclosure import contributions, contributors, largest_share
from twophase.estimation.groups import Groups
from twophase.estimation.statistics import measured_values, read

TOO_FEW, DOMINATED = "too few units", "dominance"
_OF_TOTALS = ("total", "robust_total", "mean", "ratio", "function", "difference")


def domains_of(chain: Chain, one: Estimate) -> Groups:
    is_of_totals = one.kind in (*_OF_TOTALS, "proportion")
    return chain.domains(one.by, one.variables if is_of_totals else ())


def sides_of(one: Estimate, rows: pd.DataFrame, domains: Groups) -> Integers:
    """For each row, the two domains of a difference, or its one domain twice."""
    labels = list(domains.labels)
    if one.kind == "difference":
        base = reference_of(domains, one.reference)
        others = np.delete(np.arange(len(labels)), base)
        return np.stack([others, np.full(len(others), base)])
    own = pd.Index(labels).get_indexer(pd.Index(rows["domain"])) if one.by else [0] * len(rows)
    return np.array([own, own], np.int64)


def reasons(
    rules: Release, chain: Chain, one: Estimate, domains: Groups, sides: Integers
) -> list[str]:
    """Why each row is suppressed, or nothing."""
    few, dominated = domains.count(chain.measured) < rules.min_count, np.zeros(len(domains), bool)
    for name in one.variables:
        reported = _reported(chain, name)
        few |= domains.count(reported) < rules.min_count
        if one.kind not in _OF_TOTALS:
            continue
        for parts in _parts(chain, name, reported):
            few |= _scarce(contributors(domains, parts), rules)
            for rule in rules.dominance:
                dominated |= largest_share(domains, parts, rule.units) > rule.share
    few, dominated = (np.asarray(flags[sides].any(axis=0)) for flags in (few, dominated))
    if one.kind in ("proportion", "crosstab"):
        counts = _category_counts(chain, one, domains)
        few[: len(counts)] |= _scarce(counts, rules)
    return list(np.select([few, dominated], [TOO_FEW, DOMINATED], "").tolist())


def _reported(chain: Chain, name: str) -> Flags:
    variable = chain.state.variables.get(name)
    return chain.measured if variable is None else chain.measured & ~variable.imputed


def _parts(chain: Chain, name: str, reported: Flags) -> list[Floats]:
    """The units' parts of each sum that a reader could get at."""
    reading = read(measured_values(chain, name), chain.state)
    whole = contributions(reading.values, reading.weights)
    # The notes give the share that is imputed, and so the sum of what was reported.
    sums = [whole, whole * reported]
    if reading.phase != chain.state.phase:  # mass imputation passes a unit's value on to others
        own = np.nan_to_num(chain.columns.numbers_with_gaps(name, reported)) * reported
        sums.append(contributions(own, chain.state.weights))
    return sums


def _scarce(counts: Integers, rules: Release) -> np.ndarray:
    """A zero that many units share tells on none of them."""
    return np.asarray((counts > 0) & (counts < rules.min_count))


def _category_counts(chain: Chain, one: Estimate, domains: Groups) -> Integers:
    """The units in each category, in the order of the table's rows."""
    if one.kind == "crosstab":
        outer, inner = (categories(chain, name).occupied() for name in one.variables)
    elif (name := one.variables[0]) in chain.state.variables:
        return domains.count(
            chain.measured & (chain.columns.numbers_with_gaps(name, chain.measured) == 1)
        )
    else:
        outer, inner = categories(chain, name), domains
    cells = (outer.codes * len(inner) + inner.codes)[chain.measured]
    return np.bincount(cells, minlength=len(outer) * len(inner))
