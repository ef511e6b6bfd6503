"""What rehearsal.html shows of one survey's playings, or of several side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from twophase.rehearsal.findings import Findings, side_by_side
from twophase.report import numbers
from twophase.report.charts import RIGHT
from twophase.report.drawing import BLUE, INK, ORANGE, PALE_BLUE, drawing, height_of
from twophase.report.page import render
from twophase.report.rehearsal_tables import label_of, messages_of, tables_of

COLOURS = (BLUE, ORANGE, "#4f7f58", "#7d68a8", "#a08a1e", "#5b6775")
MOST_CHART_ROWS, MOST_ROWS = 40, 1_000
COVERAGE_MARGIN, VARIANCE_MARGIN = 0.02, 0.05
BIAS_MARGIN = 0.1  # of the true standard error
GAP = 26  # between panels


def page_of(found: Sequence[Findings], population: str) -> str:
    colours = {one.name: COLOURS[at % len(COLOURS)] for at, one in enumerate(found)}
    estimates, targets = (_labelled(found, name, colours) for name in ("estimates", "targets"))
    confidence = found[0].survey.confidence
    return render(
        "rehearsal.html",
        found=found,
        population=population,
        colours=colours,
        verdicts=[_verdict(one) for one in found],
        tables=tables_of(found),
        messages=messages_of(found),
        honesty_chart=_honesty(estimates, confidence),
        errors_chart=_errors(found, estimates),
        targets_chart=_targets(targets) if len(targets) else None,
        charted=len(estimates),
        confidence=numbers.exact_percent(confidence),
        most_rows=MOST_ROWS,
    )


def _verdict(one: Findings) -> dict[str, object]:
    rows = one.estimates
    least = one.survey.confidence - COVERAGE_MARGIN
    # By the error at the limit itself, since a share of none has no error of its own.
    short = rows["coverage"] < least - 2 * np.sqrt(least * (1 - least) / one.replicates)
    bias = rows["bias"].abs()
    is_biased = bias - 2 * rows["bias_error"] > BIAS_MARGIN * rows["empirical_se"]
    return {
        "bias": rows["relative_bias"].abs().max(),
        "biased": int((is_biased & (rows["empirical_se"] > 0)).sum()),
        "coverage": rows["coverage"].min(),
        "short": int(short.sum()),
        "least": least,
        "met": one.targets["met"].mean() if len(one.targets) else None,
        "all": one.draws.iloc[-1],
    }


def _labelled(found: Sequence[Findings], name: str, colours: dict[str, str]) -> pd.DataFrame:
    rows = side_by_side(found, name).head(MOST_CHART_ROWS)
    labels = [label_of(row) for row in rows.to_dict("records")]
    # Surveys are told apart by colour, under one label.
    shown = [
        "" if len(found) > 1 and at and label == labels[at - 1] else label
        for at, label in enumerate(labels)
    ]
    return rows.assign(label=shown, colour=[colours[survey] for survey in rows["survey"]])


def _honesty(rows: pd.DataFrame, confidence: float) -> Markup:
    in_ses = rows[["bias", "bias_error"]].div(rows["empirical_se"].replace(0, np.nan), axis="index")
    panels = [
        ("Bias, as a share of the true SE", in_ses, "bias", 0.0, BIAS_MARGIN),
        ("Variance's bias", rows, "variance_relative_bias", 0.0, VARIANCE_MARGIN),
        ("Coverage", rows, "coverage", confidence, COVERAGE_MARGIN),
    ]
    with drawing("honesty", height_of(len(rows))) as chart:
        left = chart.row_labels(rows["label"].tolist())
        width = (RIGHT + 14 - left + GAP) / len(panels)
        for at, (title, table, name, ideal, margin) in enumerate(panels):
            axes = chart.panel(len(rows), left + at * width, left + (at + 1) * width - GAP, title)
            axes.axvspan(ideal - margin, ideal + margin, color=PALE_BLUE, zorder=0)
            axes.axvline(ideal, color=INK, linewidth=0.8)
            _points(axes, table, name, rows["colour"].tolist())
            _percent_axis(axes, 3)
        low, high = axes.get_xlim()
        axes.set_xlim(low, min(high, 1 + 0.03 * (1 - low)))  # no coverage passes 100%
        return chart.svg("Each estimate's bias, its variance's bias and its coverage")


def _errors(found: Sequence[Findings], rows: pd.DataFrame) -> Markup:
    relative = {
        (one.name, label_of(row)): errors[np.isfinite(errors)] / abs(row["truth"] or np.nan)
        for one in found
        for row, errors in zip(one.estimates.to_dict("records"), one.errors.T, strict=True)
    }
    with drawing("errors", height_of(len(rows))) as chart:
        left = chart.row_labels(rows["label"].tolist())
        axes = chart.panel(len(rows), left, RIGHT, "Error, as a share of the truth")
        axes.axvline(0, color=INK, linewidth=0.8)
        for at, row in enumerate(rows.to_dict("records")):
            if len(errors := relative[row["survey"], label_of(row)]):
                low, lower, middle, upper, high = np.percentile(errors, [2.5, 25, 50, 75, 97.5])
                axes.hlines(at, low, high, color=row["colour"], linewidth=1.3)
                axes.hlines(at, lower, upper, color=row["colour"], linewidth=8)
                axes.plot(middle, at, "|", color="white", markersize=8)
        _percent_axis(axes, 7)
        return chart.svg("How far each estimate fell from the truth")


def _targets(rows: pd.DataFrame) -> Markup:
    colours = rows["colour"].tolist()
    with drawing("targets", height_of(len(rows))) as chart:
        left = chart.row_labels(rows["label"].tolist())
        middle = (left + RIGHT) / 2
        axes = chart.panel(len(rows), left, middle - GAP / 2, "Mean CV, and the CV wanted")
        axes.plot(rows["target_cv"], np.arange(len(rows)), "|", color=INK, markersize=13)
        _points(axes, rows, "mean_cv", colours)
        axes.set_xlim(left=0)
        _percent_axis(axes, 4)
        axes = chart.panel(len(rows), middle + GAP / 2, RIGHT, "Replicates that met it")
        _points(axes, rows, "met", colours)
        axes.set_xlim(-0.03, 1.03)
        _percent_axis(axes, 5)
        return chart.svg("Each target's CV, and how often it was met")


def _points(axes: Axes, rows: pd.DataFrame, name: str, colours: list[str]) -> None:
    values, margins = rows[name].to_numpy(), 2 * rows[f"{name}_error"].to_numpy()
    at = np.arange(len(rows))
    axes.hlines(at, values - margins, values + margins, colors=colours, linewidth=1.6)
    axes.scatter(values, at, s=32, c=colours, edgecolors="white", linewidths=0.7, zorder=3)


def _percent_axis(axes: Axes, ticks: int) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(ticks + 1, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: numbers.exact_percent(round(at, 12)))
    )
