"""The tasks. Each takes the run through one stage, after the task that it is given."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State

from twophase.errors import InputError
from twophase.runner.advance import Advanced, advance
from twophase.runner.alerts import safe_message
from twophase.runner.contracts import BrokenContract
from twophase.runner.result import RunResult
from twophase.runner.run import Run
from twophase.runner.two_frames import TwoFrames
from twophase.tasks.artifacts import show

RETRY_SECONDS = [1.0, 4.0]


def _may_pass(task: Any, task_run: Any, state: State[Any]) -> bool:
    """A fault of a disk or a network may pass. Bad data will not."""
    return isinstance(state.data, OSError)


_OPTIONS: dict[str, Any] = {
    # The store decides what is skipped, so a run resumes even without Prefect's database.
    "cache_policy": NO_CACHE,
    "persist_result": False,
    "retries": len(RETRY_SECONDS),
    "retry_delay_seconds": RETRY_SECONDS,
    "retry_condition_fn": _may_pass,
}


@contextmanager
def _discreetly() -> Iterator[None]:
    """Prefect stores an error's text, and another library's may quote a unit's values."""
    try:
        yield
    except (InputError, OSError, BrokenContract):
        raise
    except Exception as error:
        traceback.print_exc()
        raise RuntimeError(f"{safe_message(error)}, a fault in twophase; see stderr.") from None


def _stage_task(name: str) -> Task[[Run, str, Advanced | None], Advanced]:
    def run_stage(run: Run, stage: str, after: Advanced | None) -> Advanced:
        with _discreetly():
            advanced = advance(run, stage)
            show(run, advanced)
        return advanced

    run_stage.__name__ = run_stage.__qualname__ = name
    decorate: Callable[..., Task[[Run, str, Advanced | None], Advanced]] = task(
        name=name, task_run_name="{stage}", **_OPTIONS
    )
    return decorate(run_stage)


ingest_frame = _stage_task("ingest_frame")
read_updates = _stage_task("read_updates")
total_frame = _stage_task("total_frame")
read_totals = _stage_task("read_totals")
adopt = _stage_task("adopt")
list_areas = _stage_task("list_areas")
stratify = _stage_task("stratify")
allocate = _stage_task("allocate")
select = _stage_task("select")
read_decisions = _stage_task("read_decisions")
look_up_frame_values = _stage_task("look_up_frame_values")
collect = _stage_task("collect")
follow_up = _stage_task("follow_up")
weight = _stage_task("weight")
estimate_variances = _stage_task("estimate_variances")
estimate_changes = _stage_task("estimate_changes")
model_small_areas = _stage_task("model_small_areas")
publish = _stage_task("publish")


@task(**_OPTIONS)
def combine_frames(both: TwoFrames) -> RunResult:
    with _discreetly():
        return both.publish()
