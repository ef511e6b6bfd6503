"""`twophase skewed-means`: small areas' means of a skewed variable."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from twophase.cli.model_output import (
    Confidence,
    FitOption,
    in_files,
    print_model,
    regressor_kinds,
    write_beside,
)
from twophase.cli.output import Format, FormatOption, Several, option
from twophase.cli.reading import Reading, with_reading_flags
from twophase.errors import InputError

if TYPE_CHECKING:
    from twophase.files.reading import Kind


@with_reading_flags
def skewed_means(
    population: Annotated[str, typer.Argument(help="A table with a row for every unit.")],
    variable: Annotated[str, option("It is empty for units not sampled.", "Y")],
    area: Annotated[str, option("The units' areas.")],
    size: Annotated[Several, option("A positive covariate, whose log is taken.")] = None,
    covariate: Annotated[Several, option("A covariate taken as it is.")] = None,
    categorical: Annotated[Several, option("A covariate whose numbers are codes.")] = None,
    sample: Annotated[str | None, option("The sampled units' ids and values.", "FILE")] = None,
    id: Annotated[str | None, option("The column that identifies units.")] = None,
    estimator: Annotated[
        Literal["ebp", "direct", "synthetic", "linear-eblup", "linear-direct"],
        typer.Option(help="The first three use the log scale."),
    ] = "ebp",
    mse: Annotated[
        Literal["robust", "model", "residuals"],
        typer.Option(help="Errors under a wider model, the estimator's own, or from residuals."),
    ] = "robust",
    overall: Annotated[float | None, option("The mean that the areas add up to.", "MEAN")] = None,
    confidence: Confidence = 0.95,
    weights: Annotated[
        str | None, option("Write a direct estimator's weights here.", "FILE")
    ] = None,
    fit: FitOption = None,
    output_format: FormatOption = Format.TABLE,
    *,
    reading: Reading,
) -> None:
    """Estimate small areas' means of a skewed variable."""
    from twophase.files.reading import read_table
    from twophase.files.source import Source
    from twophase.models.skewed.skewed_means import skewed_means

    if weights and "direct" not in estimator:
        raise InputError("only a direct estimator has weights.", remedy="Add --estimator direct.")
    source = Source(population, **reading)
    ids: dict[str, Kind] = {id: "id"} if id else {}
    values: dict[str, Kind] = {variable: "number"}
    kinds = regressor_kinds(covariate, categorical)
    kinds |= dict.fromkeys(size or [], "number")
    kinds[area] = "code"
    table = read_table(source, kinds | ids | ({} if sample else values))
    drawn = read_table(Source(sample, **reading), ids | values) if sample else None
    with in_files(source.label, dict.fromkeys(["the sample", f"column {variable}"], sample)):
        result = skewed_means(
            table,
            variable,
            area=area,
            size=size,
            covariates=covariate,
            categorical=categorical,
            sample=drawn,
            id=id,
            estimator=estimator,
            mse=mse,
            overall=overall,
            confidence=confidence,
        )
    if weights and result.weights is not None:
        named = result.weights.rename_axis("row" if id is None else "id" if id == "weight" else id)
        write_beside(named.reset_index(), weights, [population, sample])
    print_model(result.estimates, result.fit, fit, output_format, [population, sample, weights])
