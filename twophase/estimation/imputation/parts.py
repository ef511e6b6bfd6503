"""Parts of a total: checking each unit's sum, and the steps that keep it after imputation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twophase.arrays import Flags, Floats
from twophase.errors import InputError, listing
from twophase.estimation.chain import Chain
from twophase.estimation.columns import Columns
from twophase.estimation.steps.imputation import Complete, inner
from twophase.estimation.steps.proration import Prorate
from twophase.estimation.steps.step import Step, Values

# A sum may be off by this share of its terms, which is more than floating point loses.
TOLERANCE = 1e-9


def with_parts(chain: Chain, total: str, parts: Sequence[str]) -> Chain:
    names = (total, *parts)
    _check_names(chain, names)
    completions = [link.step for link in chain.links if isinstance(link.step, Complete)]
    # Completion overwrites the measured values, so it is taken off and put back after proration.
    since = next(
        (at for at, link in enumerate(chain.links) if isinstance(link.step, Complete)),
        len(chain.links),
    )
    others = [link.step for link in chain.links[since:] if not isinstance(link.step, Complete)]
    if completions:
        chain.imputed_phase()
    chain = replace(chain, links=chain.links[:since], sums=(*chain.sums, names))
    chain = chain.then("imputation", others)
    steps = [*_for_items(chain, names), *_for_predictions(completions, names), *completions]
    return chain.then("imputation", steps)


def _check_names(chain: Chain, names: Sequence[str]) -> None:
    if len(names) < 3 or len(set(names)) < len(names):
        raise InputError(
            "a total needs two or more parts, each named once.", remedy="Correct the list of parts."
        )
    if used := [name for name in names[1:] if any(name in members for members in chain.sums)]:
        raise InputError(
            f"{listing(used)} is in another sum already.",
            remedy="Declare a total's parts before the parts of those parts, and each part once.",
        )


def _for_items(chain: Chain, names: Sequence[str]) -> list[Step]:
    rows, variables = chain.measured, chain.state.variables
    remedy = "Impute the total and its parts, or adjust for nonresponse, before calling parts."
    members: list[Values] = [
        name if name in variables else chain.columns.numbers(name, rows, remedy) for name in names
    ]
    values = np.array([chain.state.values(member) for member in members]) * rows
    imputed = np.array([rows & (name in variables and variables[name].imputed) for name in names])
    # An imputed total yields to its parts once any was reported, unless another sum has fixed it.
    fixed = any(names[0] in earlier for earlier in chain.sums[:-1])
    yields = imputed[0] & ~imputed[1:].all(axis=0) & (not fixed)
    free = np.vstack([yields, imputed[1:] & ~yields])
    check_sums(chain.columns, names, values, free)
    return [Prorate(members, free)] if free.any() else []


def check_sums(columns: Columns, names: Sequence[str], values: Floats, free: Flags) -> None:
    """`values` has a row for the total and for each part; those that are `free` may yet change."""
    settled = values[1:] * ~free[1:]
    left, slack = values[0] - settled.sum(axis=0), TOLERANCE * np.abs(values).sum(axis=0)
    columns.refuse(
        names[0],
        ~free.any(axis=0) & (np.abs(left) > slack),
        f"where it is not the sum of {listing(names[1:])}",
        "Correct the values, or empty the doubtful ones and impute them.",
    )
    if (settled >= 0).all():
        columns.refuse(
            names[0],
            ~free[0] & (left < -slack),
            "where the parts that were reported already exceed it",
            "Correct the values, or empty the doubtful ones and impute them.",
        )


def _for_predictions(completions: Sequence[Complete], names: Sequence[str]) -> list[Step]:
    steps = [step for step in completions if step.name in names]
    if not steps:
        return []
    if len(steps) < len(names) or len({step.damping is None for step in steps}) > 1:
        raise InputError(
            f"the estimates of {listing(names)} cannot add up unless all are mass imputed, and "
            "all or none naively.",
            remedy="Mass impute the others too. One that phase one observes is its own substitute.",
        )
    rows = steps[0].rows
    free = np.array([rows & (at > 0) for at in range(len(names))])
    return [Prorate([inner(name, "predicted") for name in names], free)]
