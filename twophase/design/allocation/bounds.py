"""The least and the largest sample that each stratum may have."""

from collections.abc import Sequence

import numpy as np

from twophase.arrays import Flags, Floats, Integers
from twophase.design.allocation.programme import TIE
from twophase.errors import InputError, counted, listing, notify

PerStratum = float | Floats | Integers


def bounds(
    population: Integers | Floats,
    *,
    min_n: PerStratum = 2,
    max_n: PerStratum | None = None,
    max_weight: PerStratum | None = None,
    response: PerStratum = 1.0,
    overrides: Floats | None = None,
    names: Sequence[str] | None = None,
) -> tuple[Integers, Integers]:
    """Bounds on the units drawn. In `max_n`, `max_weight` and `overrides`, NaN means none.

    Enough are drawn to expect `min_n` respondents, none of whom stands for more than `max_weight`
    units; or the whole stratum, when it has too few. An override fixes a size, and beats every
    rule but the population. An empty stratum gets (0, 0).
    """
    count = len(population)
    units, least, most, heaviest, rate, fixed = (
        np.broadcast_to(np.asarray(np.nan if given is None else given, np.float64), count)
        for given in (population, min_n, max_n, max_weight, response, overrides)
    )

    def strata(chosen: Flags) -> str:
        at = np.flatnonzero(chosen)
        named = listing(at + 1 if names is None else [names[index] for index in at.tolist()])
        return f"{counted(len(at), 'stratum', 'strata')} ({named})"

    def refuse(bad: Flags, cause: str, remedy: str = "") -> None:
        if bad.any():
            raise InputError(cause, place=strata(bad), remedy=remedy)

    refuse(~_whole(units, 0), "the population must be a whole number, 0 or more.")
    used, free = units > 0, np.isnan(fixed)
    refuse(used & ~_whole(least, 1), "min_n must be a whole number, 1 or more.")
    refuse(used & ~np.isnan(most) & ~_whole(most, 1), "max_n must be a whole number, 1 or more.")
    refuse(used & (heaviest < 1), "max_weight must be 1 or more.")
    refuse(
        used & ~((rate > 0) & (rate <= 1)),
        "the response rate must be above 0 and at most 1.",
        "Write 70% as 0.7.",
    )
    refuse(
        used & ~free & ~_whole(fixed, 1),
        "an override must be a whole number, 1 or more.",
        "Leave it empty to let the size be chosen. A stratum with no sample cannot be estimated.",
    )
    refuse(fixed > units, "the override is larger than the population.", "Lower it.")

    rate = np.where(used, rate, 1)
    for_weight = units / np.where(used, heaviest, 1) / rate * (1 - TIE)
    lower = np.fmin(np.ceil(np.fmax(least / rate * (1 - TIE), for_weight)), units)
    upper = np.where(used, np.fmin(most, units), 0)
    refuse(
        used & free & (lower > upper),
        "max_n is less than min_n and max_weight need, at the expected response.",
        "Relax one of them, or override the size.",
    )
    if (heavy := free & (for_weight > units)).any():
        notify(f"In {strata(heavy)}, nonresponse takes weights past max_weight even in a census.")
    if (broken := used & ((fixed < lower) | (fixed > upper))).any():
        notify(f"In {strata(broken)}, the override goes against min_n, max_n or max_weight.")
    lower, upper = (np.where(free, np.maximum(bound, 0), fixed) for bound in (lower, upper))
    return lower.astype(np.int64), upper.astype(np.int64)


def _whole(values: Floats, least: int) -> Flags:
    return np.asarray((values >= least) & (values < 2**53) & (values == np.floor(values)))
