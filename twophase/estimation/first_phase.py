"""Phase one of a sample, from the columns that describe it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from twophase.arrays import Floats, Integers
from twophase.errors import InputError, listing, notify
from twophase.estimation.clustering import check_shared, two_stages
from twophase.estimation.columns import Columns, Names, names_of
from twophase.estimation.groups import Groups
from twophase.estimation.phase import Phase, SingleUnit, heads_of, stratified_phase
from twophase.estimation.unequal import Method, method_of, probabilities, ranks, unequal_phase

# Weights rounded for a file still agree with their counts this closely.
WEIGHT_AGREEMENT = 0.01


def first_phase(
    columns: Columns,
    *,
    strata: Names,
    population_size: str | None,
    weight: str | None,
    probability: str | None,
    method: Method | None,
    order: str | None,
    cluster: str | None,
    cluster_size: str | None,
    household: str | None,
    infinite: bool,
    single_unit: SingleUnit,
) -> tuple[Phase, Integers | None]:
    """The phase, and each row's household."""
    everyone, place = np.ones(len(columns), bool), place_of(strata)
    groups = columns.groups(strata, everyone)
    clusters = _nested(columns, cluster, "cluster", groups.codes)
    outer = groups.codes if clusters is None else clusters
    households = _nested(columns, household, "household", outer)
    units = households if clusters is None else clusters
    if probability is None:
        if method or order:
            raise InputError(
                f"{'method' if method else 'order'} needs each unit's probability.",
                remedy="Name its column, with --probability (probability in Python).",
            )
        phase = _simple(
            columns, groups, units, population_size, weight, infinite, single_unit, place
        )
    else:
        if population_size or weight or infinite:
            raise InputError(
                "probabilities set the weights and the finite population correction.",
                remedy="Leave out the population and the weight, or else the probability.",
            )
        method = method_of(columns, probability, method, order, everyone)
        chances = probabilities(columns, probability, everyone)
        if units is not None:
            check_shared(
                columns, probability, chances, units, "cluster" if cluster else "household"
            )
        phase = unequal_phase(
            "phase_one",
            method,
            groups,
            chances,
            order=ranks(columns, order, everyone, method),
            clusters=units,
            single_unit=single_unit,
            place=place,
        )
    if cluster_size is None:
        return phase, households
    if cluster is None:
        raise InputError("a cluster size needs clusters.", remedy="Name their column too.")
    both = two_stages(phase, columns, cluster, cluster_size, households, single_unit)
    return both if weight is None else replace(both, expansion=phase.expansion), households


def _simple(
    columns: Columns,
    groups: Groups,
    clusters: Integers | None,
    population_size: str | None,
    weight: str | None,
    infinite: bool,
    single_unit: SingleUnit,
    place: str,
) -> Phase:
    everyone = np.ones(len(columns), bool)
    drawn = groups.count(None if clusters is None else heads_of(clusters, everyone))
    if population_size is None and weight is None and not infinite:
        raise InputError(
            "the sample has neither population sizes nor weights.",
            remedy="Name a column with --population-size or --weight, or declare "
            "--population infinite (in Python: population_size, weight, population).",
        )
    population = np.full(len(groups), np.inf)
    expansion = np.ones(len(columns))
    if population_size is not None:
        population = _population(columns, population_size, groups, drawn, clusters is not None)
        expansion = groups.spread(population / drawn)
    if weight is not None:
        expansion = columns.numbers(weight, everyone)
        columns.refuse(weight, expansion < 0, "with a negative weight", "Correct the weights.")
        if not expansion.any():
            raise InputError("every weight is zero.", place=f"column {weight}", remedy="Fix them.")
        if expansion.max() <= 1 and expansion[expansion > 0].min() < 1:
            notify(
                f"No weight in {weight} is above 1, so totals are not the population's. If these "
                "are probabilities, name them with --probability (probability in Python)."
            )
        if population_size is None:
            # One unit with a weight of one is its whole stratum.
            population[(drawn == 1) & (groups.count(expansion != 1) == 0)] = 1
        elif clusters is None:
            _compare(groups, expansion, population, weight, population_size)
    if infinite:
        population = np.full(len(groups), np.inf)
    return stratified_phase(
        "phase_one",
        groups,
        drawn,
        population,
        expansion,
        clusters=clusters,
        single_unit=single_unit,
        place=place,
    )


def place_of(names: Names) -> str:
    return f"column {', '.join(names_of(names))}" if names_of(names) else ""


def _nested(columns: Columns, name: str | None, unit: str, outer: Integers) -> Integers | None:
    """Labels may restart in each of the `outer` groups."""
    if name is None:
        return None
    codes = pd.factorize(columns.get(name))[0]
    columns.refuse(name, codes < 0, f"with no {unit}", f"Give each a {unit}.")
    return np.asarray(pd.factorize(codes * (outer.max() + 1) + outer)[0], np.int64)


def _population(
    columns: Columns, name: str, strata: Groups, drawn: Integers, in_clusters: bool
) -> Floats:
    values = columns.numbers(name, strata.codes >= 0)
    population = np.zeros(len(strata))
    population[strata.codes] = values
    faults = {
        "differs from row to row": strata.count(values != strata.spread(population)) > 0,
        "is less than the number sampled": population < drawn,
    }
    for fault, where in faults.items():
        if where.any():
            units = "clusters" if in_clusters else "units"
            raise InputError(
                f"in stratum {listing(strata.named(where))} the population size {fault}.",
                place=f"column {name}",
                remedy=f"It must count the {units} in the stratum's population, and be the same "
                "on each of the stratum's rows. It is not a sampling fraction or a weight.",
            )
    if (fractional := np.abs(population - np.round(population)) > 1e-6 * population).any():
        notify(
            f"The population size in {name} is not a whole number in stratum "
            f"{listing(strata.named(fractional))}. Check that it is a count, and not a weight."
        )
    return population


def _compare(strata: Groups, weights: Floats, population: Floats, weight: str, size: str) -> None:
    apart = np.abs(strata.sum(weights) / population - 1) > WEIGHT_AGREEMENT
    if apart.any():
        notify(
            f"In stratum {listing(strata.named(apart))} the weights in {weight} do not add up to "
            f"{size}. Estimates use the weights; {size} sets only the finite population correction."
        )
