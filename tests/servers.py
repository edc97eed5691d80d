"""Real servers on loopback, started by the tests themselves."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest

from pcm.service.processes import Child
from tests.support import PCM, eventually, value, write


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    """A real Prefect server on loopback, which a test can stop and start."""

    def __init__(self, home):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}/api"
        self._own = {
            "PREFECT_HOME": str(home),
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
            "DO_NOT_TRACK": "1",
        }
        self.env = {**os.environ, **self._own, "PREFECT_API_URL": self.url}
        self._command = (
            home / "server.log",
            "prefect",
            "server",
            "start",
            "--no-ui",
            "--port",
            str(port),
        )
        self.start()

    def start(self):
        with pytest.MonkeyPatch.context() as patch:
            for name, setting in self._own.items():
                patch.setenv(name, setting)
            self._child = Child(*self._command)
        eventually(lambda: answers(self.url))

    def stop(self):
        self._child.stop()

    def find(self, kind, **body):
        return (
            httpx.post(f"{self.url}/{kind}/filter", json=body, timeout=30).raise_for_status().json()
        )

    def flow_runs(self, folder, **filters):
        """One market's, since the server also holds the runs of other tests."""
        found = self.find("flow_runs", **filters)
        return [run for run in found if run["parameters"].get("folder") == str(folder)]

    def events(self, folder):
        """pcm's own events about one market, oldest first."""
        wanted = {"event": {"prefix": ["pcm."]}, "order": "ASC"}
        found = httpx.post(f"{self.url}/events/filter", json={"filter": wanted}, timeout=30)
        own = f"pcm.market.{folder}/market.duckdb"
        return [e for e in found.json()["events"] if e["resource"]["prefect.resource.id"] == own]


class Service:
    def __init__(self, folder, *flags, env=None):
        self.folder, self.port = folder, free_port()
        self._command, self._env = [*PCM, "serve", folder, "--port", str(self.port), *flags], env

    def __enter__(self):
        self.process = subprocess.Popen(self._command, env=self._env)
        return self

    def __exit__(self, *_):
        self.kill()

    def family(self):
        parent = psutil.Process(self.process.pid)
        return [parent, *parent.children(recursive=True)]

    def kill(self):
        if self.process.poll() is None:
            family = self.family()
            self.process.kill()
            self.process.wait()
            eventually(lambda: not any(map(alive, family)))

    def drop(self, name, text):
        write(self.folder / "inbox", {name: text})

    def published(self, query):
        return (self.folder / "market.duckdb").exists() and value(self.folder, query)

    def pays(self, payment):
        eventually(lambda: self.published("SELECT payment FROM current_runs") == payment, 180)


def alive(member):
    with suppress(psutil.NoSuchProcess):
        return member.is_running() and member.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def dask_cluster(env, cwd):
    """A scheduler's address, and the processes of its two workers."""
    distributed = pytest.importorskip("distributed")
    address, dask = f"tcp://127.0.0.1:{free_port()}", [sys.executable, "-m", "dask"]
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", address.split(":")[2], *quiet]]
    commands += [[*dask, "worker", address, "--no-nanny", "--nthreads", "1", *quiet]] * 2
    cluster = [subprocess.Popen(command, env=env, cwd=cwd) for command in commands]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, cluster[1:]
    finally:
        for member in cluster:
            member.kill()
            member.wait()


def answers(url):
    """Plain HTTP needs no certificates, which take longer to load than a poll lasts."""
    try:
        return httpx.get(f"{url}/health", verify=False).is_success
    except httpx.TransportError:
        return False
