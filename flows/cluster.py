"""A Dask cluster, through prefect-dask, for work that is a pure function of many small items.

Items go through the cluster's client, since a Prefect task for each would cost more than its work.
"""

import logging
import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from twophase.errors import InputError
from twophase.files.storage import redacted
from twophase.flows.server import HOST
from twophase.spreading import has_workers, spreading

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 15
AHEAD = 4  # items for each of the cluster's threads
WORKERS, DASK = "TWOPHASE_WORKERS", "TWOPHASE_DASK"
PATIENCE_SECONDS = 60
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,  # it would cost a share of each core
    "distributed.worker.memory.pause": False,  # a paused worker never resumes, and nothing says so
}
log = logging.getLogger("twophase")


@dataclass(frozen=True)
class Cluster:
    client: Any  # Dask's

    def spread(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Result]:
        """`function(shared, item)` for each item, in their order. A lost worker's are done again.

        `shared` travels once to each worker, whose threads must not change it.
        """
        from dask.delayed import delayed

        # As part of the graph it stays with the scheduler; scattered data dies with its workers.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            held = self.client.compute(delayed(shared, traverse=False, pure=False))
        started = (self.client.submit(function, held, item, pure=False) for item in items)
        ahead: deque[Any] = deque()
        try:
            for _ in items:
                # Only a few are under way at once, so that results never pile up on the workers.
                wanted = AHEAD * max(sum(self.client.nthreads().values()), 1)
                ahead.extend(islice(started, max(wanted - len(ahead), 0)))
                yield self._result(ahead.popleft())
        finally:
            for future in ahead:
                future.release()

    def _result(self, future: Any) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            while not _is_done_soon(future):
                if not self.client.nthreads():
                    log.warning("Notice: the Dask cluster has no workers; waiting for one.")
            return future.result()
        except KilledWorker:
            cause = "one piece of work ended several Dask workers, perhaps for lack of memory."
            raise InputError(cause, remedy="Use fewer workers, or give each more memory.") from None
        except CancelledError:
            cause = "the Dask cluster dropped the work, or was lost."
            raise InputError(cause, remedy="See that it is running, and run again.") from None


def _is_done_soon(future: Any) -> bool:
    try:
        future.exception(timeout=PATIENCE_SECONDS)  # it returns the work's own error
    except TimeoutError:
        return False
    return True


@contextmanager
def cluster(workers: int | None = None, address: str | None = None) -> Iterator[Cluster]:
    """Join the cluster at `address`, or start `workers` processes here."""
    import dask
    from prefect_dask.task_runners import DaskTaskRunner

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        if address:
            runner = DaskTaskRunner(address=address, client_kwargs={"timeout": CONNECT_SECONDS})
        else:
            log.info("Starting a local Dask cluster, which takes a few seconds.")
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            runner = DaskTaskRunner(cluster_kwargs=_local(workers or 1))
        stack.enter_context(runner)
        if is_open := _has_client():
            log.warning("Notice: a Dask client is open in this process, so its cluster is used.")
        try:
            client = runner.client
        except (OSError, ValueError):
            if not address:
                raise
            raise InputError(
                "the Dask scheduler cannot be reached.",
                place=redacted(address),
                remedy="Give its address as tcp://HOST:PORT, or use --workers for a local cluster.",
            ) from None
        if address or is_open:
            _check_workers(client, address or "the open Dask client")
        yield Cluster(client)


def _has_client() -> bool:
    """prefect-dask takes such a client's cluster, whichever it is asked for."""
    from distributed import get_client

    with suppress(ValueError):
        return get_client() is not None
    return False


@contextmanager
def on_workers(task_runner: object) -> Iterator[None]:
    """For a flow: spread its work over its own Dask task runner, or as the environment asks."""
    with ExitStack() as stack:
        if not has_workers() and (found := _asked_for(task_runner, stack)):
            stack.enter_context(spreading(found.spread))
        yield


def _asked_for(task_runner: object, stack: ExitStack) -> Cluster | None:
    library = sys.modules.get("prefect_dask.task_runners")  # it is loaded if the runner is one
    if library and isinstance(task_runner, library.DaskTaskRunner):
        _check_workers(task_runner.client, task_runner.client.scheduler.address)
        return Cluster(task_runner.client)
    workers, address = os.environ.get(WORKERS), os.environ.get(DASK)
    if workers and address:
        raise InputError(f"{WORKERS} cannot go with {DASK}.", remedy="Start a cluster or join one.")
    if workers and not (workers.isdecimal() and int(workers) > 0):
        raise InputError(f"{WORKERS} must be a whole number, 1 or more.")
    if not (workers or address):
        return None
    return stack.enter_context(cluster(int(workers) if workers else None, address))


@contextmanager
def asking_for(workers: int | None, address: str | None) -> Iterator[None]:
    """For our commands: have the flows of this process and of its children use a cluster."""
    before = {name: os.environ.get(name, "") for name in (WORKERS, DASK)}
    if workers or address:
        os.environ |= {WORKERS: str(workers or ""), DASK: address or ""}
    try:
        yield
    finally:
        if workers or address:
            os.environ |= before


def _local(workers: int) -> dict[str, Any]:
    return {
        "n_workers": workers,
        "threads_per_worker": 1,  # the work is mostly Python, which threads cannot share
        "host": HOST,
        "dashboard_address": f"{HOST}:0",  # by default it listens on every interface
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
    }


def _check_workers(client: Any, address: str) -> None:
    """Another version's stages could give other results under this one's name."""

    def installed() -> str:  # nested, so that a worker without twophase can run it
        from importlib.metadata import PackageNotFoundError, version

        try:
            return version("twophase")
        except PackageNotFoundError:
            return ""

    if not client.nthreads():
        log.info("The Dask cluster has no workers yet; waiting for one.")
        client.wait_for_workers(1)
    if set(client.run(installed).values()) != {installed()}:
        raise InputError(
            f"not every worker has twophase {installed()}.",
            place=redacted(address),
            remedy="Install this version on each of them.",
        )
