"""Known totals: from a whole population, or from a long table that lists them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twophase.errors import InputError, listing, located
from twophase.estimation.columns import Columns
from twophase.estimation.groups import JOINER, as_text

# For each variable a number, or a mapping from category to count; by groups, a mapping to those.
Totals: TypeAlias = Mapping[str, Any]
UNITS = "the number of units"
SIZE_ROW = "population_size"


def is_listing(table: pd.DataFrame) -> bool:
    """Whether this is a long table of totals, and not a row per unit of the population."""
    return "variable" in table.columns and "total" in table.columns


def listed_totals(table: pd.DataFrame, by: Sequence[str]) -> tuple[Totals, Any]:
    """The totals in a table of variable, category and total; and the number of units, if given."""
    columns, everyone = Columns(table), np.ones(len(table), bool)
    with located("the totals"):
        values = columns.numbers("total", everyone).tolist()
        variables, groups = (columns.groups(names, everyone) for names in ("variable", by))
        blank = pd.Series("", table.index)
        categories = table.get("category", blank).astype(object).fillna("").to_numpy()
        totals: dict[str, Any] = {}
        for at, category in enumerate(as_text(categories)):
            group = [groups.labels[groups.codes[at]]] if by else []
            path = [variables.labels[variables.codes[at]], *group, *filter(None, [category])]
            level = totals
            for key in path[:-1]:
                level = level.setdefault(key, {}) if isinstance(level, dict) else level
            if not isinstance(level, dict) or path[-1] in level:
                raise InputError(
                    f"{listing([JOINER.join(path)])} has more than one total.",
                    remedy="Give each once. If they are totals of groups, name those in `by`.",
                )
            level[path[-1]] = values[at]
    size = totals.pop(SIZE_ROW, None)
    return totals, size


def by_label(name: str, given: Any) -> dict[str, Any]:
    """A mapping with its keys as text, the way that codes are. A tuple is a crossing of codes."""
    if not is_mapping(given):
        raise InputError(
            f"the totals of {name} are not given by group or category.",
            remedy="Give a mapping from each code to its total, or a long table.",
        )
    labelled = {
        JOINER.join(as_text(np.array(key if isinstance(key, tuple) else [key], object))): value
        for key, value in given.items()
    }
    if len(labelled) < len(given):
        raise InputError(f"a category of {name} has two totals.", remedy="Give each once.")
    return labelled


def is_mapping(given: Any) -> bool:
    return isinstance(given, Mapping | pd.Series)


def as_total(name: str, value: Any) -> float:
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise InputError(f"a total of {name} is not a number.", remedy="Correct it.")
    return float(value)
