"""`twophase dashboard`."""

import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from twophase.cli.output import say
from twophase.cli.run import OutOption
from twophase.errors import InputError

PORT = 4300


def dashboard(
    surveys: Annotated[list[Path], typer.Argument(metavar="SURVEY...", help="The survey files.")],
    out: OutOption = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free port.")
    ] = PORT,
    host: Annotated[str, typer.Option(metavar="H", help="Where to listen.")] = "127.0.0.1",
    export: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write static files there, and end.")
    ] = None,
) -> None:
    """Show whether each survey will publish on time and on quality."""
    from twophase.config.frames import file_and_frame
    from twophase.dashboard import serving as pages

    if out is not None and len(surveys) > 1:
        remedy = "Leave it out, or give one survey."
        raise InputError("--out names the folder of a single survey.", remedy=remedy)
    for survey in surveys:
        if not file_and_frame(survey)[0].is_file():
            raise InputError("there is no such file.", place=str(survey), remedy="Check the path.")
    served = [pages.Served(survey, out) for survey in surveys]
    if export is not None:
        print(pages.export(served, export))
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), pages.serving(served, host=host, port=port) as address:
        print(address, flush=True)
        say("The dashboard is at that address. Stop it with Ctrl-C.")
        while True:
            time.sleep(60)
