"""What each stage shows in Prefect's UI: counts, and never an estimate or a unit's value."""

import re

import pandas as pd
from prefect.artifacts import create_markdown_artifact

from twophase.runner.engine.advance import Advanced
from twophase.runner.engine.run import Run
from twophase.runner.orders.closing import count_statuses

MOST_ROWS = 200


def show(run: Run, advanced: Advanced) -> None:
    if advanced.state != "computed" and not advanced.waiting_for:
        return
    stage, checkpoint = run.stages[advanced.stage], run.done[advanced.stage]
    sections = {}
    if stage.draws:
        sections["Allocation"] = checkpoint.table("strata", ["stratum", "population", "n"])
    if stage.kind == "collection":
        counts = count_statuses(run, stage).items()
        sections["Response"] = pd.DataFrame(counts, columns=["status", "units"])
    if stage.kind == "variance":
        letters = checkpoint.table("estimates", ["statistic", "quality"]).value_counts()
        sections["Estimates"] = letters.sort_index().rename("estimates").reset_index()
    sections["Validation"] = pd.DataFrame({"rule": checkpoint.manifest.rules, "result": "holds"})
    key = f"{run.survey.survey}-{run.survey.period}-{stage.name}"
    create_markdown_artifact(
        "\n\n".join(f"## {title}\n\n{markdown(table)}" for title, table in sections.items()),
        key=re.sub("[^a-z0-9]+", "-", key.lower()).strip("-"),
        description=f"{stage.name}: {', '.join(sections).lower()}",
    )


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), *table.head(MOST_ROWS).to_numpy(object).tolist()]
    lines = [f"| {' | '.join(map(_cell, row))} |" for row in rows]
    lines.insert(1, "|" + " --- |" * len(table.columns))
    more = len(table) - MOST_ROWS
    return "\n".join(lines) + (f"\n\nand {more:,} more rows" if more > 0 else "")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:,.6g}"
    # As an entity no mark can start a link, an image, a tag or a new cell.
    return re.sub(r"[^\w ,+/-]|_", lambda mark: f"&#{ord(mark[0])};", str(value))
