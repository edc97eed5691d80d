"""The child processes that Prefect needs, and the settings that they run under."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from pcm.drafts import make_folder
from pcm.events import is_loopback
from pcm.intake.readers.cells import Notify
from pcm.service import history
from pcm.service.password import (
    OF_CLIENT,
    OF_SERVER,
    given_password,
    own_password,
    password_refusals,
)
from pcm.store.database import Store
from pcm_schemas.errors import BadInput, Fault, PcmError

LOOPBACK = "127.0.0.1"
_START_SECONDS, _STOP_SECONDS, _LOG_BYTES = 180, 10, 20_000_000
_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false",
    "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW": "ignore",
}

# Any other setting could point our own server at the user's database, broker or files.
_INHERITED = ("PREFECT_LOGGING_", "PREFECT_DEBUG_MODE", *_DEFAULTS)


class Child:
    """A Python module run in a process group of its own, with its output in a log file."""

    def __init__(self, log: Path, *arguments: str) -> None:
        self.log, self._arguments = log, arguments
        self.start()

    def start(self) -> None:
        # -P keeps a user's own pcm.py, in the working folder, from hiding ours.
        python = [sys.executable, "-P", "-m"]
        make_folder(self.log.parent, 0o700)
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(
                [*python, "pcm.service.watchdog", *python, *self._arguments],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self.log.parent,
                start_new_session=True,
            )

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def trim_log(self) -> None:
        with suppress(OSError):
            if self.log.stat().st_size > _LOG_BYTES:
                self.log.with_suffix(".log.1").write_bytes(self.log.read_bytes())
                os.truncate(self.log, 0)

    def stop(self, gently: bool = True) -> None:
        if self.running and gently:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(self._process.pid, signal.SIGTERM)
                self._process.wait(_STOP_SECONDS)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()


class Server(Child):
    """Our own Prefect server. It never starts on a damaged history."""

    def __init__(self, home: Path, host: str, port: int, password_source: str) -> None:
        self.home, self.password_source = home, password_source
        super().__init__(home / "server.log", "pcm.service.server", host, str(port))

    def start(self) -> None:
        history.make_fit(self.home)
        super().start()


def _free_port(host: str, port: int) -> int:
    try:
        with socket.create_server((host, port)) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        raise BadInput(Fault("--port", f"cannot listen on {host}:{port}: {error}.")) from None


def _bypass_proxy(host: str) -> None:
    """Add a host to NO_PROXY, since Prefect's client follows HTTP_PROXY even to this machine."""
    given = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    hosts = given if given == "*" else ",".join(filter(None, [given, host]))
    os.environ.update(no_proxy=hosts, NO_PROXY=hosts)


def api_answers() -> bool:
    """Whether the Prefect API answers. Raises BadInput if it refuses our password."""
    from prefect import get_client

    try:
        with password_refusals(), get_client(sync_client=True) as client:
            return client.api_healthcheck() is None and client.hello().is_success
    except BadInput:
        raise
    except Exception:  # whatever went wrong, the server is of no use yet
        return False


def require_api() -> None:
    """Raise PcmError unless the Prefect API answers."""
    if not api_answers():
        advice = "Start that server, unset the variable, or use pcm clear."
        raise PcmError(f"No Prefect server answers at PREFECT_API_URL. {advice}")


@contextmanager
def prefect_api(
    store: Store, name: str, notify: Notify, host: str = LOOPBACK, port: int = 0, ui: bool = False
) -> Iterator[Server | None]:
    """Run a Prefect server and yield it, or yield None if PREFECT_API_URL names one.

    Enter this before importing Prefect. Our own server keeps its files under `name` in the state
    folder, away from the user's profile.
    """
    for variable, value in _DEFAULTS.items():
        os.environ.setdefault(variable, value)
    if address := os.environ.get("PREFECT_API_URL"):
        given_password(OF_CLIENT)  # which refuses one that no server could check
        if is_loopback(hostname := urlsplit(address).hostname or ""):
            _bypass_proxy(hostname)
        try:
            yield None
        finally:
            _flush()
        return
    if not is_loopback(host) and not given_password():
        raise BadInput(
            Fault("--host", f"listening beyond loopback needs {OF_SERVER}=user:password.")
        )
    password, password_source = own_password(store)
    for variable in list(os.environ):
        if variable.upper().startswith("PREFECT_") and not variable.startswith(_INHERITED):
            del os.environ[variable]
    with store.lock(name, notify):
        port, home = _free_port(host, port), store.state / name
        store.operators.folder(home)
        reachable = LOOPBACK if host == "0.0.0.0" else host
        _bypass_proxy(reachable)
        os.environ.update(
            PREFECT_UI_ENABLED=str(ui),
            PREFECT_SERVER_REGISTER_BLOCKS_ON_START=str(ui),  # only its pages offer blocks
            PREFECT_HOME=str(home),
            PREFECT_API_URL=f"http://{reachable}:{port}/api",
            PREFECT_SERVER_UI_API_URL="/api",
            PREFECT_SERVER_UI_STATIC_DIRECTORY=str(home / "ui"),
            PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED="events,flow_runs",
            PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD=f"P{history.HISTORY_DAYS}D",
            **{OF_SERVER: password, OF_CLIENT: password},
        )
        notify("Starting Prefect.")
        server = Server(home, host, port, password_source)
        try:
            _wait_for(server, reachable, port)
        except BaseException:
            server.stop(gently=False)  # it would first finish starting
            raise
        try:
            yield server
        finally:
            if server.running:
                _flush()
            server.stop()


def _wait_for(server: Child, host: str, port: int) -> None:
    import prefect.flows  # noqa: F401  (a slow import, which can overlap the server's start)

    deadline = time.monotonic() + _START_SECONDS
    while server.running and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((host, port), timeout=1):
            if api_answers():
                return
        time.sleep(0.2)
    raise PcmError(f"The Prefect server did not start. See {server.log}.")


def _flush() -> None:
    """Send the logs and events still queued, while there is a server to take them."""
    with suppress(BadInput):
        if "prefect" in sys.modules and api_answers():
            from prefect.events.worker import EventsWorker
            from prefect.logging.handlers import APILogWorker

            for worker in (APILogWorker, EventsWorker):
                worker.drain_all(timeout=20)
