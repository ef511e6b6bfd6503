"""`twophase init`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from twophase.cli.output import say
from twophase.cli.reading import Reading, with_reading_flags
from twophase.errors import InputError

SCHEMA = "survey.schema.json"


@with_reading_flags
def init(
    frame: Annotated[str, typer.Argument(help="A table with a row for each unit.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The survey file to write; - prints it.")
    ] = Path("survey.yaml"),
    id_column: Annotated[
        str | None, typer.Option("--id", metavar="COL", help="The column of ids.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Write a commented survey file that fits a frame's columns."""
    from twophase.config.schema import json_schema
    from twophase.files.source import Source
    from twophase.files.storage import is_url
    from twophase.runner.readers.first_survey import Guess, survey_text

    if os.path.lexists(out):
        remedy = "Name another with --out, or print it with --out -."
        raise InputError("that file exists, and is left alone.", place=str(out), remedy=remedy)
    guess = Guess.of(Source(frame, **reading), id_column)
    if not is_url(frame) and not Path(frame).is_absolute():
        frame = Path(os.path.relpath(Path(frame).absolute(), out.parent.resolve())).as_posix()
    elif frame.startswith("sqlite"):
        frame = Source(frame).beside(Path.cwd()).path
    text = survey_text(guess, {"path": frame, **reading})
    if str(out) == "-":
        print(text, end="")
        return
    out.parent.mkdir(parents=True, exist_ok=True)
    if not os.path.lexists(out.with_name(SCHEMA)):
        out.with_name(SCHEMA).write_text(json_schema(), encoding="utf-8")
    with out.open("x", encoding="utf-8") as file:
        file.write(f"# yaml-language-server: $schema={SCHEMA}\n{text}")
    say(f"Wrote {out}, and {SCHEMA} for your editor. Read it, then: twophase run {out}")
