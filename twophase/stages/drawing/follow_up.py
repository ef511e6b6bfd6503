"""Follow-up: a subsample of a phase's nonrespondents, planned from the returns so far."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from twophase.arrays import Flags, Floats, Integers
from twophase.config.base import Settings
from twophase.config.phases import Draw
from twophase.design.planning import with_response_as_sampling
from twophase.errors import InputError, collect_notices, counted, listing, notify
from twophase.estimation.groups import Groups
from twophase.stages.drawing.aims import Planning
from twophase.stages.drawing.selection import Randomness, drawn_from
from twophase.stages.drawing.sizes import Outlooks, least_sizes, sized
from twophase.stages.drawing.strata import Pool, cut, described, groups_of
from twophase.stages.stage import ID, Inputs, Tables, texts
from twophase.stages.units import Drawn, Outcome, Units, assemble
from twophase.stages.weights import merging
from twophase.stages.weights.cells import merged_strata
from twophase.stages.weights.weighted_sample import Weighting, weighted_sample


class FollowUp(Settings):
    phase: str
    draw: Draw
    randomness: Randomness
    weighting: Weighting


def follow_up(settings: FollowUp, inputs: Inputs) -> Tables:
    units = assemble(inputs.tables)
    outcome, draw = units.phases[settings.phase], settings.draw
    silent = outcome.asked & ~outcome.respondent
    weights = _weights(settings, units, inputs)
    pool = Pool(units.columns, outcome.draw.strata.among(outcome.asked), silent, weights)
    fine = _groups(draw, outcome, pool)
    groups, group_of = _affordable(fine, pool, weights, settings)
    population = groups.count(silent)
    used = population > 0
    # A merged group is of the kind, and in the size class, of its last stratum.
    last = np.zeros(len(groups), np.int64)
    last[group_of] = np.arange(len(group_of))
    strata = fine.table.iloc[last[used]][["group", "size_class", "upper", "above", "take_all"]]
    strata = strata.reset_index(drop=True).assign(population=population[used])
    strata.insert(0, "stratum", texts(groups.named(used)))
    strata["take_all"] = np.bincount(group_of, ~fine.take_all, len(groups))[used] == 0
    occupied = groups.among(silent).occupied()
    strata = described(strata, occupied, pool, draw)

    name = f"{settings.phase}_follow_up"
    planned = bool(draw.targets) and silent.any()
    strata["n"], targets = sized(
        name,
        still_overridden(draw, [*outcome.draw.strata.labels, *fine.strata.labels], strata),
        strata,
        _outlooks(settings, units, inputs, fine, groups, strata, used) if planned else None,
        groups.sum(np.abs(weights) * silent)[used],
    )
    listed = pd.DataFrame({ID: units.table[ID].array[silent], "stratum": occupied.codes[silent]})
    return {
        "strata": strata,
        "targets": targets,
        "units": drawn_from(listed, strata, settings.randomness),
    }


def still_overridden(draw: Draw, known: Sequence[str], strata: pd.DataFrame) -> Draw:
    """Nobody can know beforehand which groups will have nonrespondents, or be merged."""
    gone = (set(known) - set(strata["stratum"])) & set(draw.overrides)
    if gone:
        notify(f"The follow-up has no group {listing(sorted(gone))}, whose override is not used.")
    kept = {label: size for label, size in draw.overrides.items() if label not in gone}
    return draw.model_copy(update={"overrides": kept})


def _weights(settings: FollowUp, units: Units, inputs: Inputs) -> Floats:
    """Each unit's weight as it was selected for the phase."""
    weights = units.phases[settings.phase].draw.expansion
    if settings.phase == "phase_one":
        return weights
    before = replace(units, phases={"phase_one": units.phases["phase_one"]})
    with collect_notices():  # the weighting stage gives them
        return np.asarray(
            weights * weighted_sample(settings.weighting, before, inputs.tables).weights
        )


def _groups(draw: Draw, outcome: Outcome, pool: Pool) -> Drawn:
    """The follow-up's own strata, or else the phase's, for respondents and nonrespondents alike."""
    original = outcome.draw
    if not draw.design_columns or not pool.rows.any():
        return replace(original, table=original.table.assign(above=np.nan), strata=pool.groups)
    groups = pool.groups.occupied()
    if draw.strata:
        # Zeros that were assumed say nothing of how nonrespondents vary.
        assumed = original.unsampled("zero") & outcome.asked
        groups = groups_of(pool.columns, draw.strata, outcome.asked & ~assumed)
        codes = np.where(assumed, len(groups), groups.codes)
        groups = Groups(codes, [*groups.labels, "not sampled"]).occupied()
    strata, table = cut(replace(pool, groups=groups), draw)
    sampled = original.strata.spread(~original.take_all) > 0
    return replace(original, table=table.assign(take_all=strata.count(sampled) == 0), strata=strata)


def _affordable(
    fine: Drawn, pool: Pool, weights: Floats, settings: FollowUp
) -> tuple[Groups, Integers]:
    """Groups of certain units are paid for first, and are never merged."""
    draw, joined = settings.draw, np.arange(len(fine.strata))
    table, counts = described(fine.table, fine.strata, pool, draw), fine.strata.count(pool.rows)
    certain, dearest = table["above"].notna().to_numpy(), table["cost"][counts > 0].max()
    least = least_sizes(draw, table.assign(population=counts))
    n = draw.n
    if draw.budget is not None and least @ table["cost"].to_numpy() > draw.budget:
        n = int(draw.budget / dearest)
    if isinstance(n, int):
        joined = merging.for_follow_up(
            counts * ~certain,
            fine.strata.sum(weights * pool.rows),
            fine.take_all,
            fine.table["size_class"].to_numpy(),
            n - int(counts[certain].sum()),
            int(np.ceil(draw.min_n / table["response"].min())),
        )
    groups, group_of, new = merging.merged(fine.strata, joined)
    if new and isinstance(n, int):
        notify(
            f"A follow-up of {counted(n, 'unit')} cannot cover every group of {settings.phase}, so "
            f"some were merged: {listing(new)}."
        )
    return groups, group_of


def _outlooks(
    settings: FollowUp,
    units: Units,
    inputs: Inputs,
    fine: Drawn,
    groups: Groups,
    strata: pd.DataFrame,
    used: Flags,
) -> Outlooks:
    """Nonrespondents are taken to vary as their group's respondents do."""
    outcome = units.phases[settings.phase]
    if outcome.respondent.sum() < 2:
        raise InputError(
            "there are too few returns to plan a follow-up's targets from.",
            remedy="Give the follow-up an n and no targets.",
        )
    # For planning alone, any respondents may stand for a group that has none.
    size_class = np.zeros(len(groups), np.int64)
    size_class[used] = strata["size_class"]
    assumed = groups.count(outcome.draw.unsampled("zero")) > 0
    table = pd.DataFrame({"size_class": size_class, "take_all": assumed})
    with collect_notices():
        cells, cell_of = merged_strata(
            replace(fine, table=table, strata=groups), outcome.asked, outcome.respondent, ""
        )
        sample = weighted_sample(settings.weighting, units, inputs.tables, {settings.phase: cells})
    group = fine.table["group"].to_numpy()
    coarse = Groups(np.append(group, -1)[fine.strata.codes], [""] * (group.max() + 1))
    planning = Planning(with_response_as_sampling(sample._chain), coarse)
    planning = replace(planning, zero=outcome.draw.unsampled("zero"))
    answered = cells.among(outcome.respondent)
    return lambda target: planning.aim(target).outlook(
        answered, strata["population"].to_numpy(), cell_of_group=cell_of[used]
    )
