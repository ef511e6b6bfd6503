"""`twophase linked` and `twophase clerical-sample`: analysis that allows for wrong links."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from twophase.cli.model_output import (
    Confidence,
    FitOption,
    in_files,
    print_model,
    regressor_kinds,
)
from twophase.cli.output import Format, FormatOption, Several, option, print_table
from twophase.cli.reading import Reading, with_reading_flags
from twophase.errors import InputError, collect_notices, counted, located, notify

if TYPE_CHECKING:
    import pandas as pd

    from twophase.files.reading import Kind
    from twophase.files.source import Source

Records = Annotated[str, typer.Argument(help="A row for each record of the first file.")]
Variable = Annotated[str, option("The linked value; empty for a record with no link.", "Y")]


@with_reading_flags
def linked(
    records: Records,
    variable: Variable,
    correct: Annotated[str, option("1 for a correct link, 0 for a wrong one, else empty.")],
    by: Annotated[Several, option("Tabulate the value's shares by this; repeat to cross.")] = None,
    covariate: Annotated[Several, option("Fit a logistic regression on this.")] = None,
    categorical: Annotated[Several, option("A covariate whose numbers are codes.")] = None,
    cell: Annotated[Several, option("Form cells from these covariates alone.")] = None,
    review: Annotated[str | None, option("The verdicts, in a table of their own.", "FILE")] = None,
    id: Annotated[str | None, option("The column that identifies records.")] = None,
    strata: Annotated[
        Several, option("Of a review without probabilities; repeat to cross.")
    ] = None,
    link_class: Annotated[Several, option("Explains which records were linked.")] = None,
    replicates: Annotated[int, typer.Option(help="Of the bootstrap.", metavar="N")] = 1000,
    seed: Annotated[int, typer.Option(help="Of the bootstrap.", metavar="N")] = 0,
    confidence: Confidence = 0.95,
    fit: FitOption = None,
    output_format: FormatOption = Format.TABLE,
    *,
    reading: Reading,
) -> None:
    """Analyse linked records, corrected by a clerical review."""
    from twophase.files.reading import read_table
    from twophase.files.source import Source
    from twophase.models.linked.design import PROBABILITY, STRATUM
    from twophase.models.linked.records import LinkedRecords

    regresses = bool(covariate or categorical)
    if by if regresses else cell:
        raise InputError(
            "--by is for a table, and --covariate and --cell are for a regression.",
            remedy="Ask for one at a time.",
        )
    source = Source(records, **reading)
    kinds: dict[str, Kind] = dict.fromkeys(
        [*(by or []), *(strata or []), *(link_class or [])], "code"
    )
    kinds |= regressor_kinds(covariate, categorical)
    kinds |= {variable: "flag" if regresses else "code"}
    ids: dict[str, Kind] = {id: "id"} if id else {}
    verdict: dict[str, Kind] = {correct: "flag"}
    kinds |= ids | ({} if review else verdict)
    drawn: dict[str, Kind] = {STRATUM: "text", PROBABILITY: "number"}
    merged: dict[str, Kind] = {STRATUM: "text", PROBABILITY: "infer"}
    # The draw's columns may be in either table, or in neither.
    optional = set(drawn) - {variable, correct, id}
    table = read_table(source, merged | kinds, optional=optional)
    if not regresses:
        table = _with_gaps(table, variable, source)
    verdicts = (
        read_table(Source(review), drawn | ids | verdict, optional=optional) if review else None
    )
    with in_files(source.label, dict.fromkeys(["the review", f"column {correct}"], review)):
        analysis = LinkedRecords(
            table,
            variable,
            correct=correct,
            review=verdicts,
            id=id,
            strata=strata,
            link_classes=link_class,
            replicates=replicates,
            seed=seed,
            confidence=confidence,
        )
        result = (
            analysis.regression(covariate, categorical=categorical, cells=cell or None)
            if regresses
            else analysis.proportion(by=by)
        )
    print_model(result.estimates, result.fit, fit, output_format, [records, review])


@with_reading_flags
def clerical_sample(
    records: Records,
    variable: Variable,
    id: Annotated[str, option("The column that identifies records.")],
    n: Annotated[int, option("How many links to review.", "N")],
    strata: Annotated[Several, option("Crossed with the linked value; may be repeated.")] = None,
    seed: Annotated[int, typer.Option(help="Of the draw.", metavar="N")] = 0,
    output_format: FormatOption = Format.CSV,
    *,
    reading: Reading,
) -> None:
    """Draw the links that clerks are to review."""
    from twophase.files.reading import read_table
    from twophase.files.source import Source
    from twophase.models.linked.clerical import clerical_sample

    source = Source(records, **reading)
    kinds: dict[str, Kind] = dict.fromkeys([*(strata or []), variable], "code")
    table = _with_gaps(read_table(source, kinds | {id: "id"}), variable, source)
    with located(source.label):
        drawn = clerical_sample(table, variable, id=id, n=n, strata=strata, seed=seed)
    print_table(drawn, output_format)


def _with_gaps(table: "pd.DataFrame", variable: str, source: "Source") -> "pd.DataFrame":
    """Among flags or numbers, NA and its kin mean no link, as they do in a regression."""
    from twophase.files.cells.numbers import DOUBTFUL, MISSING

    spelt = [code for code in table[variable].dropna().unique() if code.lower() in MISSING]
    # Among counts, "none" or a dash may well be a zero.
    plain = [code for code in spelt if code.lower() not in DOUBTFUL]
    readings: dict[Kind, list[str]] = {"flag": spelt, "number": plain}
    for kind, codes in readings.items():
        if codes and _reads_as(source, variable, kind):
            gaps = table[variable].isin(codes)
            notify(
                f"{source.label}, column {variable}: NA or the like, in "
                f"{counted(int(gaps.sum()), 'row')}, was read as no link."
            )
            return table.assign(**{variable: table[variable].mask(gaps)})
    return table


def _reads_as(source: "Source", variable: str, kind: "Kind") -> bool:
    from twophase.files.reading import read_table

    with suppress(InputError), collect_notices():
        read_table(source, {variable: kind})
        return True
    return False
