"""`twophase check` and `twophase schema`."""

import typer

from twophase.cli.output import Format, FormatOption, print_json, print_table, say
from twophase.cli.run import DEFAULT_SURVEY, OutOption, PeriodOption, SurveyArgument
from twophase.errors import collect_notices, counted

_FIELDS = ("place", "cause", "remedy", "offenders")


def check(
    survey: SurveyArgument = DEFAULT_SURVEY,
    out: OutOption = None,
    period: PeriodOption = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Try a run, and report every problem in a survey file and its inputs. Nothing is stored."""
    import pandas as pd

    from twophase.runner.engine.problems import find_problems

    with collect_notices() as notices:
        problems = find_problems(survey, period, out)
    for text in notices:
        say(f"Notice: {text}")
    rows = [{name: getattr(problem, name) for name in _FIELDS} for problem in problems]
    if output_format is Format.JSON:
        print_json(rows)
    elif output_format is Format.CSV:
        table = pd.DataFrame(rows, columns=list(_FIELDS))
        print_table(table.assign(offenders=table["offenders"].map("; ".join)), output_format)
    else:
        for problem in problems:
            print(problem.explain(), end="\n\n")
    say(f"Found {counted(len(problems), 'problem')}.")
    if problems:
        raise typer.Exit(2)


def schema() -> None:
    """Print the survey file's JSON Schema, for editors."""
    from twophase.config.schema import json_schema

    print(json_schema(), end="")
