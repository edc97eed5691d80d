import gc
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pytest

from pcm.store.database import Store
from pcm_core import clearing
from pcm_core.search import choose
from pcm_schemas.settings import Settings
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


@pytest.fixture(scope="session", autouse=True)
def new_stores_share_their_migrations(tmp_path_factory):
    """Running the scripts is a fifth of a tiny clearing. Other processes still run them."""
    empty, copy_to = Store(tmp_path_factory.mktemp("empty") / "market.duckdb"), Store._copy_to
    with empty.change():
        pass

    def copy_or_start(store, copy):
        return copy_to(store if store.exists or store.path.exists() else empty, copy)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "_copy_to", copy_or_start)
        yield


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


@pytest.fixture
def place():
    """Unlike `tmp_path`, other accounts can reach it."""
    with TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name).resolve()


@pytest.fixture
def before_the_gate(monkeypatch):
    monkeypatch.setattr(Settings, "gate", lambda *_: datetime(2999, 1, 1, tzinfo=UTC))
