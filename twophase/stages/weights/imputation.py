"""The survey file's imputation, applied to a weighted sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twophase.config.imputation import ImputationStep, Large, Threshold
from twophase.errors import counted, located, notify
from twophase.estimation.columns import Columns
from twophase.estimation.sample import Sample
from twophase.stages.units import Outcome


def with_imputed_nonrespondents(outcome: Outcome, rule: Large | None, columns: Columns) -> Outcome:
    """They count as respondents with no values. One that a follow-up passed over is not among them,
    since those followed up stand for it."""
    if rule is None:
        return outcome
    imputable = outcome.asked.copy()
    if isinstance(rule, Threshold):
        imputable &= columns.numbers_with_gaps(rule.column, imputable) >= rule.at_least
    elif rule == "take_all":
        imputable &= outcome.draw.strata.spread(outcome.draw.take_all) == 1
    chosen = imputable & ~outcome.respondent
    if count := int(np.count_nonzero(chosen)):
        notify(f"Imputation, and not reweighting, stands in for {counted(count, 'nonrespondent')}.")
    return replace(outcome, respondent=outcome.respondent | chosen, imputable=imputable)


def imputed(sample: Sample, steps: Sequence[ImputationStep]) -> Sample:
    for step in steps:
        arguments = step.given.model_dump(exclude={"weights", "nonrespondents"})
        with located(f"{step.kind} of {', '.join(step.given.variables)}"):
            sample = getattr(sample, step.kind)(**arguments)
    return sample
