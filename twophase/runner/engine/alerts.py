"""Telling a webhook of a failure or a missed target. A message holds no unit's id or values."""

import os

from twophase.config.survey import Survey
from twophase.errors import InputError
from twophase.runner.engine.run import Run, log

TIMEOUT_SECONDS = 10


def alert(survey: Survey, event: str, text: str) -> None:
    """An alert that cannot be sent is logged, and never stops a run."""
    if survey.alerts is None:
        return
    import httpx

    url = survey.alerts.webhook or os.environ.get(str(survey.alerts.webhook_variable), "")
    body = {"event": event, "survey": survey.survey, "period": survey.period}
    try:
        text = f"{survey.survey} {survey.period}: {text}"
        httpx.post(url, json=body | {"text": text}, timeout=TIMEOUT_SECONDS).raise_for_status()
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        # Its text would quote the address.
        log.warning("Notice: the webhook was not reached (%s).", type(error).__name__)


def safe_message(error: BaseException) -> str:
    """Another library's message may quote a unit's values."""
    return str(error) if isinstance(error, InputError | OSError) else type(error).__name__


def alert_to_missed_targets(run: Run) -> None:
    targets = run.done["output"].table("targets")
    missed = targets[~targets["met"] & targets["target_cv"].notna()]
    lines = [
        f"{row['statistic']} of {row['variable']}"
        + (f" in {row['domain']}" if isinstance(row["domain"], str) else "")
        + f": CV {row['cv']:.2%}, wanted {row['target_cv']:.2%}"
        for row in missed.head(10).to_dict("records")
    ]
    if lines:
        alert(run.survey, "target_missed", f"{len(missed)} missed. {'; '.join(lines)}.")
