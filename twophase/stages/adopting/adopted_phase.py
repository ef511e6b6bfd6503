"""An adopted phase one that is no simple random sample, as the variance kernel sees it."""

import numpy as np

from twophase.estimation.chain import Chain
from twophase.estimation.groups import Groups
from twophase.estimation.phase import heads_of, stratified_phase
from twophase.estimation.sample import Sample
from twophase.estimation.steps.selection import Select
from twophase.stages.stage import Tables


def with_adopted_design(sample: Sample, draw: Tables, *, infinite: bool) -> Sample:
    """`sample` has no step yet, and its rows are the draw's."""
    units, table, chain = draw["units"], draw["strata"], sample._chain
    if "sampled_from" not in table:
        return sample
    strata = Groups(units["stratum"].to_numpy(), table["stratum"].tolist())
    clusters = units["adopted_cluster"].to_numpy() if "adopted_cluster" in units else None
    phase = stratified_phase(
        "phase_one",
        strata,
        strata.count(heads_of(clusters, np.ones(len(units), bool))),
        np.full(len(table), np.inf) if infinite else table["sampled_from"].to_numpy(),
        units["design_weight"].to_numpy(),
        clusters=clusters,
        single_unit=chain.single_unit,
    )
    empty = Chain(chain.columns, chain.variance, chain.single_unit, phase.member)
    return sample._with(empty.then("phase_one", [Select(phase)]))
