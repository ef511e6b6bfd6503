"""`twophase linked` and `twophase clerical-sample`: analysis that allows for wrong links."""

from typing import TYPE_CHECKING, Annotated

import typer

from twophase.cli.model_output import (
    Confidence,
    FitOption,
    print_model,
    regressor_kinds,
)
from twophase.cli.output import Format, FormatOption, Several, option, print_table
from twophase.cli.reading import Reading, with_reading_flags
from twophase.errors import InputError, located

if TYPE_CHECKING:
    from twophase.files.reading import Kind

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
    strata: Annotated[Several, option("The review's strata; repeat to cross.")] = None,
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
    table = read_table(source, kinds | ids | ({} if review else verdict))
    verdicts = read_table(Source(review), ids | verdict) if review else None
    with located(source.label):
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
    table = read_table(source, kinds | {id: "id"})
    with located(source.label):
        drawn = clerical_sample(table, variable, id=id, n=n, strata=strata, seed=seed)
    print_table(drawn, output_format)
