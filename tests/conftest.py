import gc
import os
import shutil

import psutil
import pytest

from pcm_core import clearing
from pcm_core.mechanisms import choose
from tests.servers import Server
from tests.support import market, succeed, write

# A fault in pcm itself must fail a test, not become a tidy message.
os.environ["PCM_DEBUG"] = "1"
# The tests talk only to servers that they start.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]


def pytest_configure():
    """Each worker keeps to one core. Polars and DuckDB then wake their threads far sooner."""
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        own = cores[int(worker.removeprefix("gw")) % len(cores)]
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, [own])
        clearing.usable_cores = lambda: len(cores)  # a clearing still has its usual threads


def pytest_collection_finish():
    """As in the command, the garbage collector leaves the libraries alone."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def no_bound_is_disproved(monkeypatch):
    """In use that is a warning on the run. Here it is a failure."""
    monkeypatch.setattr(choose, "disproof", lambda *claim: pytest.fail(f"disproved: {claim}"))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Even when idle it takes an eighth of a core, so it does not outlive its module."""
    started = Server(tmp_path_factory.mktemp("prefect"))
    yield started
    started.stop()


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "market", market())


@pytest.fixture(scope="session")
def cleared_once(tmp_path_factory):
    original = write(tmp_path_factory.mktemp("cleared"), market())
    succeed("clear", original)
    return original


@pytest.fixture
def cleared(folder, cleared_once):
    """`folder` as one `pcm clear` leaves it."""
    shutil.copytree(cleared_once, folder, dirs_exist_ok=True)
