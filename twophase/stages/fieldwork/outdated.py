"""Decisions that do not say which value they are about, and may have been made for an older one."""

from collections.abc import Mapping

import pandas as pd

from twophase.stages.fieldwork.decisions import EDITS, NUMBER, WAS, decisions_in, refuse_outdated
from twophase.stages.fieldwork.deliveries import as_shown
from twophase.stages.stage import ID, Tables


def check_says_which_value(
    replaced: pd.DataFrame, edits: pd.DataFrame, tables: Mapping[str, Tables]
) -> None:
    """`replaced` has the ids and variables of which one delivery gave another value than the last."""
    if edits.empty:
        return
    unstated = _unstated(edits, decisions_in(tables))
    unclear = unstated.merge(replaced[[ID, "variable"]])
    refuse_outdated(unclear, "about an item for which the files give several values")
    # With no column for it, analysts note the old value in the reason, as in "was 81,000: dollars".
    changed = unstated[unstated["action"] != "accept"]
    quoted = changed["reason"].str.extract(r"(?i)\bwas (-?\d[\d.,]*)\s*(?:[:;()]|, |$)")[0]
    figures = [one.str.replace(r"[.,]0{0,2}$|\D", "", regex=True) for one in (quoted, changed[WAS])]
    other = quoted.notna() & (figures[0] != figures[1])
    refuse_outdated(changed[other], "about a value other than the one now reported, by its reason")


def check_still_current(then: pd.DataFrame, now: pd.DataFrame, given: pd.DataFrame) -> None:
    """`then` and `now` are the edits of two runs. A decision that both made must meet one value."""
    both = _unstated(now, given).merge(
        then, on=[one for one in EDITS if one != WAS], suffixes=("", "_then")
    )
    refuse_outdated(both[both[WAS] != both["was_then"]], "older than the value now reported")


def _unstated(edits: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """The edits of reported values that come from decisions with no `was`."""
    keys = [ID, "action", "value", "reason"]
    given = given[given[WAS].isna()].rename(columns={"decision": "action"})
    found = edits.dropna(subset=WAS).merge(given[[*keys, NUMBER]].drop_duplicates(keys), on=keys)
    differs = found[WAS].ne(found["value"]) & found[WAS].ne(as_shown(found[NUMBER]))
    return found[EDITS][differs]
