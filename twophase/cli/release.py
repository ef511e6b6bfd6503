"""`twophase release`: the table that goes to the public."""

from typing import Annotated

import typer

from twophase.cli.output import Format, FormatOption, print_json, print_table, records, say
from twophase.cli.run import DEFAULT_SURVEY, OutOption, PeriodOption, SurveyArgument
from twophase.errors import counted


def release(
    label: Annotated[str, typer.Option(help="Its name, such as preliminary or final.")],
    survey: SurveyArgument = DEFAULT_SURVEY,
    vintage: Annotated[int | None, typer.Option(metavar="N", help="By default the latest.")] = None,
    out: OutOption = None,
    period: PeriodOption = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Freeze a table for the public, with quality letters, suppression and response rates."""
    from twophase.config.survey_file import frame_addresses
    from twophase.runner import releases
    from twophase.runner.history import Vintage
    from twophase.runner.run import Run

    run = Run.of(next(iter(frame_addresses(survey).values()), survey), out, period)
    releases.check_one_frame(run)
    Vintage.of(run.period, vintage)  # before the lock, which would open a mistyped period
    with run.writing():
        fact = releases.release(run, label, vintage)
    folder, suppressed = releases.folder_of(run.period, fact), fact.stored.table("suppressed")
    number, rows = fact.details["vintage"], fact.stored.manifest.tables["table"].rows
    if len(suppressed):
        say(
            "Notice: secondary suppression is not done. A suppressed cell may follow from a total "
            "and the other cells, so check the table before it goes out."
        )
    if output_format is Format.JSON:
        found = {"label": label, "vintage": number, "folder": str(folder)}
        print_json(found | {"suppressed": records(suppressed)})
        return
    if output_format is Format.TABLE:
        print(f"Vintage {number} is released in {folder}")
        print(f"Suppressed: {len(suppressed):,} of {counted(rows, 'estimate')}.")
    if len(suppressed) or output_format is Format.CSV:
        print_table(suppressed, output_format)
