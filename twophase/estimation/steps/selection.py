"""A phase of selection, as a step."""

from dataclasses import dataclass, replace

import numpy as np

from twophase.arrays import Flags, Integers
from twophase.errors import InputError, listing
from twophase.estimation.derivative import Derivative
from twophase.estimation.groups import Groups
from twophase.estimation.selection.phase import (
    Phase,
    SingleUnit,
    Source,
    heads_of,
    stratified_phase,
)
from twophase.estimation.steps.step import State


@dataclass(frozen=True)
class Select:
    phase: Phase

    def forward(self, state: State) -> State:
        weights = self.phase.expansion * (state.weights if state.by_phase else 1.0)
        return replace(state, by_phase=(*state.by_phase, weights))

    def backward(self, before: State, after: State, derivative: Derivative) -> Derivative:
        return derivative.before_selection(after.phase, self.phase.expansion)


def subsample_phase(
    source: Source,
    strata: Groups,
    selected: Flags,
    kept: Flags,
    *,
    households: Integers | None = None,
    single_unit: SingleUnit = "refuse",
    place: str = "",
) -> Phase:
    """Simple random sampling within `strata`. The `kept` rows are in none, and pass for certain."""
    heads = heads_of(households, strata.codes >= 0)
    population, drawn = strata.count(heads), strata.count(selected & heads)
    check_represented(strata, drawn, place)
    members = strata.among(selected)
    if kept.any():
        members = Groups(np.where(kept, len(strata), members.codes), [*strata.labels, "(kept)"])
        population, drawn = np.append(population, kept.sum()), np.append(drawn, kept.sum())
    phase = stratified_phase(
        source,
        members,
        drawn,
        population.astype(np.float64),
        members.spread(population / drawn),
        clusters=households,
        single_unit=single_unit,
        place=place,
    )
    return replace(phase, pool=strata)


def check_represented(strata: Groups, drawn: Integers, place: str) -> None:
    if (drawn == 0).any():
        raise InputError(
            f"no unit was selected in stratum {listing(strata.named(drawn == 0))}, so nothing "
            "stands for its units.",
            place=place,
            remedy="Join it to a similar stratum, by giving both one code.",
        )
