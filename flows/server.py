"""A local Prefect server in a child process, which ends when its parent does.

Nothing here imports Prefect, so the server can start while the parent does.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from twophase.errors import InputError

HOST = "127.0.0.1"
START_SECONDS = 300
RECORDING_SECONDS = 1.2  # for the server to write the task runs that it was sent
LEASES_ON_DISK = "prefect.server.concurrency.lease_storage.filesystem"
NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


def prefect_home() -> Path:
    """Where the local server keeps its history of runs. No result depends on it."""
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("PREFECT_HOME") or Path.home() / ".twophase" / "prefect")
        home.mkdir(parents=True, exist_ok=True)
        if os.access(home, os.W_OK):
            return home
    return Path(tempfile.mkdtemp(prefix="twophase-prefect-"))


def use_our_settings() -> None:
    """For our commands alone, before Prefect is imported."""
    os.environ |= NO_TELEMETRY | {"PREFECT_HOME": str(prefect_home())}
    # We print refusals ourselves; Prefect would add a traceback.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    for name in ("NO_PROXY", "no_proxy"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), HOST]))


class LocalServer:
    def __init__(self, port: int = 0, *, with_ui: bool = False) -> None:
        self.home = prefect_home()
        if port and is_listening(port):
            raise InputError(
                f"port {port} is in use.", remedy="Choose another with --prefect-port."
            )
        self.port = port or free_port()
        self.url = f"http://{HOST}:{self.port}/api"
        self.log = self.home / "server.log"
        settings = {
            "PREFECT_HOME": str(self.home),
            "PREFECT_API_URL": self.url,
            "PREFECT_LOGGING_LEVEL": "WARNING",
            "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
            # In memory, a lease would die with the server, and its run's slot be taken for good.
            "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": LEASES_ON_DISK,
            "PREFECT_SERVER_UI_ENABLED": str(with_ui),
            "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": f"http://{HOST}:{self.port}",
        }
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(self.port)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env={**os.environ, **NO_TELEMETRY, **settings},
                start_new_session=True,  # so that on Ctrl-C it is still there to record the end
            )

    def wait(self) -> str:
        """The API's address, once it answers."""
        deadline = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            if is_listening(self.port):
                return self.url
            time.sleep(0.05)
        raise InputError(
            "the local Prefect server did not start.",
            place=str(self.log),
            remedy=f"If its database is damaged, delete {self.home / 'prefect.db'}: it holds only "
            "the history of runs.",
        )

    def stop(self) -> None:
        assert self.process.stdin is not None
        self.process.stdin.close()
        try:
            self.process.wait(timeout=20)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


@contextmanager
def local_server(port: int = 0, *, with_ui: bool = False) -> Iterator[LocalServer]:
    server = LocalServer(port, with_ui=with_ui)
    try:
        yield server
    finally:
        try:
            if "prefect" in sys.modules and is_listening(server.port):
                _deliver_records()
        finally:
            server.stop()


def _deliver_records() -> None:
    """Task states travel as events, which a server that stopped at once would never get."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=10, at_exit=False)
    time.sleep(RECORDING_SECONDS)


@contextmanager
def announced(url: str) -> Iterator[None]:
    """Let `twophase run` find this server. The lock dies with the process, and so the offer does."""
    lock, address = FileLock(prefect_home() / "serving.lock"), prefect_home() / "serving.url"
    with suppress(Timeout):  # another `serve` has made the offer
        lock.acquire(timeout=1)
        address.touch(mode=0o600)
        address.write_text(url, encoding="utf-8")
    try:
        yield
    finally:
        lock.release()


def served_url() -> str | None:
    """The server of a running `twophase serve`, if there is one."""
    try:
        with FileLock(prefect_home() / "serving.lock", timeout=0):
            return None
    except Timeout:
        with suppress(FileNotFoundError):
            return (prefect_home() / "serving.url").read_text(encoding="utf-8")
    return None


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _serve(port: int) -> None:
    import uvicorn

    # Two servers must not both set up one new database.
    starting = FileLock(prefect_home() / "starting.lock", thread_local=False)
    starting.acquire()
    from prefect.server.api.server import create_app

    config = uvicorn.Config(
        create_app(), host=HOST, port=port, log_level="warning", timeout_graceful_shutdown=3
    )
    server = uvicorn.Server(config)

    def release_once_started() -> None:
        while not server.started:
            time.sleep(0.1)
        starting.release()

    def end_with_parent() -> None:
        os.read(0, 1)  # the pipe closes when the parent ends, even by SIGKILL
        server.should_exit = True

    for watch in (release_once_started, end_with_parent):
        threading.Thread(target=watch, daemon=True).start()
    server.run()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
