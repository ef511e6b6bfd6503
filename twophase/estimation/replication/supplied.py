"""Replicate weights that came with a table."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from twophase.arrays import Flags, Floats
from twophase.errors import InputError, counted, listing
from twophase.estimation.chain import Chain
from twophase.estimation.groups import Groups, ratio_or
from twophase.estimation.replication.schemes import Supplied

# Weights rounded for a file differ from their exact values by less than this share.
ROUNDED = 1e-5
# Units move as one if their factors never differ by more than this. It leaves room for the rounding
# and calibration of published weights, which then give a variance under NEGLIGIBLE times the usual.
TOGETHER, NEGLIGIBLE = 0.1, 0.01
USUAL_SCALES = {
    "jackknife": "(R - 1)/R for R replicates without strata, and (n - 1)/n for a replicate that "
    "deletes one of a stratum's n units",
    "bootstrap": "often 1/R for R replicates, but more for a mean or a shrunken bootstrap",
}


def replicate_columns(prefix: str, header: Sequence[Any], weight: str | None) -> list[str]:
    """The columns named by a prefix, in any letter case, and then a number; never the `weight`."""
    pattern = re.compile(re.escape(prefix.strip()) + r"(\d+)", re.IGNORECASE)
    found: dict[int, str] = {}
    for name in sorted(map(str, header), key=lambda name: name.startswith(prefix)):  # exact wins
        match = pattern.fullmatch(name.strip())
        if match and name.strip().casefold() != str(weight).strip().casefold():
            found[int(match[1])] = name
    if not found:
        raise InputError(
            f'no column is named "{prefix}" and then a number.',
            remedy='Give what the replicate weights\' names start with: "rep_" for rep_1, rep_2.',
        )
    for number, following in pairwise(sorted(found)):
        if following > number + 1:
            raise InputError(
                f'the replicate weights jump from "{found[number]}" to "{found[following]}".',
                remedy="Restore those that are missing, or rename a column that is no replicate.",
            )
    return [found[number] for number in sorted(found)]


def supplied(
    chain: Chain,
    names: list[str],
    method: str,
    scale: float | Sequence[float] | None,
    fay: float | None,
    df: float | None,
) -> Supplied:
    columns, design = chain.columns, chain.phases[0].expansion
    # Some files repeat the full weight as replicate 0.
    is_zeroth = bool(names) and re.search(r"(?<!\d)0+$", str(names[0])) is not None
    if is_zeroth and np.size(np.array(scale)) < len(names):
        repeats = np.allclose(columns.numbers(names[0], design != 0), design, rtol=ROUNDED)
        names = names[1:] if repeats else names
    if df is not None and not (isinstance(df, int | float | np.number) and df >= 1):
        raise InputError("df must be 1 or more.")
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError("replication needs two or more columns of weights, each named once.")
    scales = _scales(method, len(names), scale, fay)
    values = np.empty((len(names), len(design)))
    for number, name in enumerate(names):
        values[number] = columns.numbers(name, design != 0, "A deleted unit's weight is 0.")
        stray = np.nan_to_num(columns.numbers_with_gaps(name, design == 0)) != 0
        columns.refuse(name, stray, "with a weight here but none in the full sample", "Correct it.")
    if not 2 / 3 < np.median(values.sum(axis=1)) / design.sum() < 3 / 2:
        raise InputError(
            f"the weights in {listing(names, most=2)} add up to far more or less than the "
            "sample's own.",
            remedy="If they are factors, multiply them by the weight. Otherwise name the weight "
            "that they replicate.",
        )
    spread = np.linalg.eigvalsh(values @ values.T)
    rank = int((spread > ROUNDED**2 * spread.max()).sum())
    values /= np.where(design == 0, 1, design)
    return Supplied(values, scales, df or max(rank - 1, 1), method == "jackknife")


def usable(given: Supplied, deviations: Floats) -> Floats:
    """Replicates that have an estimate stand for those that lack one, if they are the majority.

    A jackknife's cannot: the replicate that lacks an estimate deleted the unit that matters most.
    """
    lacking = np.isnan(deviations)
    if given.is_jackknife or not lacking.any():
        return deviations
    kept = given.scales @ ~lacking / given.scales.sum()
    return np.where(lacking, 0, deviations) / np.sqrt(np.where(kept > 0.5 + ROUNDED, kept, np.nan))


def unmeasured(
    given: Supplied, chain: Chain, domains: Groups, variance: Floats, linearised: Floats
) -> Flags:
    """The estimates that replicates leave still only because their units always move as one.

    Those lie in one cluster, or in a stratum with no replicates. A total that every replicate was
    calibrated to is still too, but its units move apart; and units of weight one were certain.
    """
    still = variance < NEGLIGIBLE * linearised
    if not still.any():
        return still
    apart, units = np.zeros(len(domains)), domains.count()
    for factors in given.ratios:
        means = domains.spread(ratio_or(domains.sum(factors), units))
        apart += domains.count(np.abs(factors - means) > TOGETHER)
    certain = domains.count(chain.phases[0].expansion != 1) == 0
    unmoved = domains.count((given.ratios != 1).any(axis=0)) == 0
    return np.asarray(still & (apart == 0) & ~(certain & unmoved))


def _scales(
    method: str, count: int, scale: float | Sequence[float] | None, fay: float | None
) -> Floats:
    if (fay is not None and method != "fay") or (fay is not None and scale is not None):
        raise InputError("fay goes only with the method fay, and in place of scale.")
    if scale is None:
        if method in USUAL_SCALES:
            raise InputError(
                f"a {method}'s weights do not show what its squared deviations are multiplied by.",
                remedy="Give the scale (--replicate-scale) that the file's makers state: "
                f"{USUAL_SCALES[method]}.",
            )
        if method == "fay" and not (isinstance(fay, int | float) and 0 <= fay < 1):
            raise InputError(
                "Fay's method needs its coefficient, from 0 to below 1.",
                remedy="Give fay (--fay): 0.5 if the weights are multiplied by 0.5 and 1.5.",
            )
        scale = 1 / (count * (1 - (fay or 0)) ** 2)
    try:
        scales = np.array(np.broadcast_to(np.asarray(scale, np.float64), count))
    except (TypeError, ValueError):
        raise InputError(
            f"the scale does not fit {counted(count, 'replicate')}.",
            remedy="Give one number, or one for each replicate.",
        ) from None
    if not (np.isfinite(scales).all() and (scales >= 0).all() and scales.any()):
        raise InputError("a scale is missing or negative, or all are zero.", remedy="Correct it.")
    return scales
