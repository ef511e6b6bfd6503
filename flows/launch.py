"""Starting the flow from a command, on the user's Prefect server or on a local one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from twophase.data_contracts.checking import great_expectations
from twophase.errors import InputError
from twophase.files.storage import redacted
from twophase.flows.server import local_server, served_url, use_our_settings
from twophase.runner.engine.result import RunResult
from twophase.runner.engine.run import log

_started: ContextVar[str | None] = ContextVar("started", default=None)


def launch(survey: Path, out: Path, period: str) -> RunResult:
    use_our_settings()
    with _server() as url:
        from prefect.settings import PREFECT_API_URL, temporary_settings

        from twophase.flows.survey import run_survey

        with temporary_settings({PREFECT_API_URL: url}):
            check_reachable(url)
            result: RunResult = run_survey(str(survey), str(out), period)
            return result


@contextmanager
def one_server() -> Iterator[None]:
    """For a command that launches many runs."""
    use_our_settings()
    with _server() as url:
        token = _started.set(url)
        try:
            yield
        finally:
            _started.reset(token)


@contextmanager
def _server() -> Iterator[str]:
    if url := _started.get():
        yield url
        return
    if url := os.environ.get("PREFECT_API_URL") or served_url():
        log.info("Using the Prefect server at %s", redacted(url))
        yield url
        return
    log.info("Starting a local Prefect server, which takes a few seconds.")
    with local_server() as server:
        import twophase.flows.survey  # noqa: F401  (loaded while the server starts)

        great_expectations()
        yield server.wait()


def check_reachable(url: str) -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise InputError(
                "the Prefect server cannot be reached.",
                place=redacted(url),
                remedy="Start it, or unset PREFECT_API_URL to use a local one. Nothing was changed.",
            )
