"""The report's rows on changes since earlier periods."""

import math

import pandas as pd

from twophase.report import numbers, wording
from twophase.report.estimates import MOST_ROWS, withheld
from twophase.stages.drawing.sizes import TARGET_KEYS
from twophase.stages.stage import Tables


def changes_of(tables: Tables) -> list[tuple[str, list[str], str]]:
    """For each difference: its label, its figures with those of its ratio, and its notes."""
    if "changes" not in tables:
        return []
    table, rows = withheld(tables["changes"]), []
    kinds = (table[table["change"] == one].head(MOST_ROWS) for one in ("difference", "ratio"))
    for step, ratio in zip(*(one.to_dict("records") for one in kinds), strict=True):
        statistic, variable, by, domain = (step[key] for key in TARGET_KEYS)
        label = wording.statistic(statistic, variable) + ("" if pd.isna(by) else f", {by} {domain}")
        label += ", from phase one" * (step.get("weights") == "phase_one")
        figures = numbers.by_standard_error(step["estimate"], step["se"])
        # Growth is the difference over the size of the earlier level, which may be negative.
        percent = math.copysign(100, ratio["before"])
        growth, _, low, high = numbers.by_standard_error(
            percent * (ratio["estimate"] - 1),
            100 * ratio["se"],
            *sorted(percent * (ratio[key] - 1) for key in ("ci_low", "ci_high")),
        )
        figures += (
            [numbers.ABSENT] * 2 if pd.isna(ratio["se"]) else [f"{growth}%", f"{low}% to {high}%"]
        )
        rows.append(
            (label, [step["since"], *figures, numbers.count(step["n_both"])], ratio["notes"])
        )
    return rows
