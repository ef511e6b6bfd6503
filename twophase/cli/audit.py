"""`twophase diff`, `verify` and `explain`: accounting for a published figure."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from twophase.cli.output import Format, FormatOption, print_json, print_table, records
from twophase.cli.run import DEFAULT_SURVEY, OutOption, PeriodOption, SurveyArgument
from twophase.errors import InputError, counted


def _vintage(text: str) -> object:
    return typer.Argument(help=text, show_default=False)


def diff(
    survey: SurveyArgument = DEFAULT_SURVEY,
    old: Annotated[int | None, _vintage("A vintage; by default the one before NEW.")] = None,
    new: Annotated[int | None, _vintage("A vintage; by default the latest.")] = None,
    out: OutOption = None,
    period: PeriodOption = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Say how two vintages differ, and which input or setting caused it."""
    from twophase.audit.differences import causes, revisions
    from twophase.runner.engine.history import Vintage
    from twophase.runner.engine.run import Run
    from twophase.runner.frames.two_frames import TwoFrames

    stored = (TwoFrames.of(survey, out, period) or Run.of(survey, out, period)).period
    after = Vintage.of(stored, new)
    before = Vintage.of(stored, max(after.number - 1, 1) if old is None else old)
    table, why = revisions(before, after), causes(before, after)
    if output_format is Format.JSON:
        print_json(
            {"old": before.number, "new": after.number, "causes": why, "estimates": records(table)}
        )
    elif output_format is Format.CSV:
        print_table(table, output_format)
    else:
        print(
            f"From vintage {before.number} to {after.number}, {counted(len(table), 'estimate')} changed."
        )
        print("".join(f"  {cause}\n" for cause in why), end="")
        if len(table):
            print_table(table, output_format)


def verify(
    survey: Annotated[
        Path, typer.Argument(help="The survey file, or a period's folder.")
    ] = DEFAULT_SURVEY,
    out: OutOption = None,
    period: PeriodOption = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Check every stored file, and recompute each vintage from the store alone."""
    import pandas as pd

    from twophase.audit.verification import Finding, recomputed, stored_files
    from twophase.config.survey_file import load
    from twophase.runner.engine.run import out_folder
    from twophase.runner.frames.two_frames import TwoFrames
    from twophase.store.period import Period

    folder, owner = survey.absolute(), None
    if not survey.is_dir() and (both := TwoFrames.of(survey, out, period)):
        folder, owner = both.period.folder, both.survey.survey
    elif not survey.is_dir():
        file = load(survey, period)
        folder, owner = out_folder(file, out) / file.survey.period, file.survey.survey
    if not any((folder / name).exists() for name in ("ledger", "vintages", "progress.json")):
        raise InputError(
            "nothing is stored there.", place=str(folder), remedy="Check --out and --period."
        )
    Period.check_owner(folder.parent, owner)
    findings = stored_files(folder)
    try:
        findings += recomputed(Period(folder.parent, owner, folder.name))
    except InputError as error:
        findings.append(Finding("ledger", "damaged", error.cause))
    print_table(pd.DataFrame(map(asdict, findings)), output_format)
    if any(finding.verdict == "damaged" for finding in findings):
        remedy = (
            "A run computes the latest vintage's checkpoints again, and removes the damaged "
            "stratification or allocation of an issued draw, which the ledger holds too. twophase "
            "release writes a release's files again. Restore anything else from a backup."
        )
        raise InputError("the store is damaged.", place=str(folder), remedy=remedy)


def explain(
    names: Annotated[
        list[str],
        typer.Argument(
            metavar="[SURVEY] ID",
            help="The unit's id, after the survey file if that is not survey.yaml.",
        ),
    ],
    vintage: Annotated[int | None, typer.Option(metavar="N", help="By default the latest.")] = None,
    out: OutOption = None,
    period: PeriodOption = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Tell one unit's story: strata, probabilities, response and each factor of its weight."""
    from twophase.audit import explanation
    from twophase.runner.engine.run import Run

    if len(names) > 2:
        raise InputError("explain takes one id.", remedy="Write: twophase explain SURVEY ID")
    survey, unit = names if len(names) == 2 else (str(DEFAULT_SURVEY), names[0])
    print_table(explanation.explain(Run.of(survey, out, period), unit, vintage), output_format)
