"""`twophase allocate`: sample sizes for a table of strata."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twophase.cli.output import Format, FormatOption, print_json, print_table, records, say
from twophase.cli.reading import Reading, fraction, with_reading_flags
from twophase.errors import InputError, collect_notices, located, notify

if TYPE_CHECKING:
    from twophase.design.allocation.table import AllocatedSample
    from twophase.files.reading import Kind

EITHER = "NUMBER|COLUMN"
MOMENTS = ("_mean", "_sd", "_correlation")


@with_reading_flags
def allocate(
    strata: Annotated[
        str, typer.Argument(help="A row per stratum, with its population, x_mean and x_sd.")
    ],
    target: Annotated[
        list[str] | None,
        typer.Option(help="Such as 'total: x, by: region, cv: 0.01'. May be repeated."),
    ] = None,
    targets_file: Annotated[Path | None, typer.Option(help="A YAML list of targets.")] = None,
    n: Annotated[int | None, typer.Option("--n", help="Fix the sample size.")] = None,
    budget: Annotated[float | None, typer.Option(help="Fix the largest cost.")] = None,
    population_size: Annotated[
        str, typer.Option(metavar="COLUMN", help="The number of units in each stratum.")
    ] = "population",
    cost: Annotated[str, typer.Option(metavar=EITHER, help="The cost of a unit drawn.")] = "1",
    min_n: Annotated[
        str, typer.Option(metavar=EITHER, help="The fewest respondents expected in a stratum.")
    ] = "2",
    max_n: Annotated[
        str | None, typer.Option(metavar=EITHER, help="The most units drawn from a stratum.")
    ] = None,
    max_weight: Annotated[
        str | None, typer.Option(metavar=EITHER, help="The largest weight of a respondent.")
    ] = None,
    expected_response: Annotated[
        str, typer.Option(metavar=EITHER, help="The expected response rate.")
    ] = "1",
    overrides: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Sizes to keep; empty where free.")
    ] = None,
    output_format: FormatOption = Format.TABLE,
    *,
    reading: Reading,
) -> None:
    """Find the cheapest sample sizes that meet every target."""
    from twophase.design.allocation import table as allocation_table
    from twophase.design.allocation.targets import Moments, read_targets
    from twophase.files.reading import read_header, read_table
    from twophase.files.source import Source

    written = _from_file(targets_file) if targets_file else []
    for text in target or []:
        braced = text if text.lstrip().startswith("{") else f"{{{text}}}"
        written.append(_parse(braced, f"--target {text}"))
    if not written:
        raise InputError(
            "there is no target.", remedy="Add --target 'total: x, cv: 0.01', or --targets-file."
        )
    written = [_with_fractions(each) for each in written]
    asked = read_targets(written)
    given = {
        "cost": cost,
        "min_n": min_n,
        "max_n": max_n,
        "max_weight": max_weight,
        "expected_response": expected_response,
    }
    settings = {name: _number_or_column(text) for name, text in given.items() if text is not None}

    source = Source(strata, **reading)
    header = read_header(source)
    named = [name for name in (*settings.values(), overrides) if isinstance(name, str)]
    numbers = [population_size, *named, *Moments(header, asked).needed()]
    kinds: dict[str, Kind] = {
        name: "infer" if name.endswith(MOMENTS) else "code" for name in header
    }
    kinds |= {name: "code" for each in asked for name in each.by}
    kinds |= dict.fromkeys(numbers, "number")
    with _each_notice_once():
        table = read_table(source, kinds)
    with _each_notice_once(), located(source.label):
        result = allocation_table.allocate(
            table,
            written,
            n=n,
            budget=budget,
            population_size=population_size,
            overrides=overrides,
            **settings,
        )
    result.strata[population_size] = result.strata[population_size].astype("int64")
    _print(result, output_format)


def _print(result: "AllocatedSample", output_format: Format) -> None:
    if output_format is Format.JSON:
        bound = None if math.isnan(result.lower_bound) else result.lower_bound
        print_json(
            {
                "n": result.n,
                "cost": result.cost,
                "lower_bound": bound,
                "strata": records(result.strata),
                "targets": records(result.targets),
            }
        )
    elif output_format is Format.CSV:
        print_table(result.strata, output_format)
        say(repr(result))
    else:
        moments = [c for c in result.strata.columns if c.endswith(MOMENTS)]
        print_table(result.strata.drop(columns=moments), output_format)
        print()
        targets = result.targets.sort_values("share", ascending=False, kind="stable")
        print_table(targets.round({"share": 4}).dropna(axis="columns", how="all"), output_format)
        print(f"\n{result!r}")


@contextmanager
def _each_notice_once() -> Iterator[None]:
    notices: list[str] = []
    try:
        with collect_notices() as notices:
            yield
    finally:
        for notice in notices:
            notify(notice)


def _with_fractions(target: Any) -> Any:
    """A target with each CV such as 8% as a number. `read_targets` refuses what is wrong."""

    def read(cv: Any) -> Any:
        if isinstance(cv, dict):
            return {domain: read(each) for domain, each in cv.items()}
        with suppress(ValueError):
            return fraction(cv) if "%" in cv else cv
        return cv

    has_cv = isinstance(target, dict) and "cv" in target
    return target | {"cv": read(target["cv"])} if has_cv else target


def _number_or_column(text: str) -> Any:
    try:
        number = fraction(text)
    except ValueError:
        return text
    return number if math.isfinite(number) else text


def _from_file(path: Path) -> list[Any]:
    try:
        listed = _parse(path.read_text(encoding="utf-8-sig"), str(path))
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(
            "it cannot be read as UTF-8 text.", place=str(path), remedy="Check the path."
        ) from error
    if not isinstance(listed, list):
        raise InputError(
            "it is not a list of targets.",
            place=str(path),
            remedy="Write a line for each, such as: - {total: x, by: region, cv: 0.01}",
        )
    return listed


def _parse(text: str, place: str) -> Any:
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        # The base loader keeps a code such as 0110 as text.
        return YAML(typ="base", pure=True).load(text)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark and "\n" in text else ""
        raise InputError(
            f"it is not valid YAML: {getattr(error, 'problem', 'a character is not allowed')}.",
            place=place + line,
            remedy="Write a target as {total: x, by: region, cv: 0.01}.",
        ) from error
