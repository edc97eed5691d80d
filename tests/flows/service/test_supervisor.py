"""The service's own duties when files are lost under it, with no Prefect running."""

import os
import shutil
from contextlib import closing

import pytest

from pcm.intake import inbox
from pcm.request import Request
from pcm.service import pending_work, supervisor
from pcm.service.presence import Presence, should_be_served
from pcm.service.processes import Child
from tests.flows.service.days import FAR, on_days, public
from tests.support import DAY, bids, close_the_gate, offer, sql, succeed, write


@pytest.fixture
def said():
    return []


@pytest.fixture
def service(folder, cleared, said, monkeypatch):
    """Its runner is a process that only waits."""

    def start_runner(self):
        return Child(self.store.state / "runner.log", "timeit", "import time; time.sleep(60)")

    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    monkeypatch.setattr(supervisor, "_SAVING_SECONDS", 0)
    monkeypatch.setattr(supervisor.Supervisor, "_start_runner", start_runner)
    monkeypatch.setattr(pending_work, "emit_rerun_needed", lambda *_: None)
    running = supervisor.Supervisor(Request(folder=folder), None, said.append, 0)
    running.tick()
    yield running
    running.runner.stop()


@pytest.mark.slow
def test_a_file_is_not_judged_by_the_units_of_a_store_that_was_put_back(service, folder, said):
    earlier = shutil.copy(folder / "market.duckdb", folder.parent / "earlier")
    write(folder, {"units.csv": (folder / "units.csv").read_text() + "new,1,60,Cy Co\n"})
    service.tick()
    write(folder / "inbox", {"a.csv": bids("new,energy,,60,5")})
    os.replace(earlier, folder / "market.duckdb")
    service.tick()
    assert sql(folder, "SELECT file, status FROM submissions") == [("a.csv", "accepted")]
    assert "was deleted or replaced" in said[0]


def test_files_wait_while_the_store_is_missing(service, folder, said):
    write(folder / "inbox", {"a.csv": offer(12)})
    service.tick()
    os.rename(folder / "market.duckdb", folder.parent / "aside")
    write(folder / "inbox", {"b.csv": offer(13)})
    service.tick()
    assert list(folder.glob("inbox/.taken/*.b.csv.claimed")) and "is missing or empty" in said[-1]
    os.rename(folder.parent / "aside", folder / "market.duckdb")
    service.tick()
    assert sql(folder, "SELECT file FROM submissions ORDER BY 1") == [("a.csv",), ("b.csv",)]


def test_it_releases_at_the_gate_and_makes_the_public_file_again(
    service, folder, said, monkeypatch
):
    monkeypatch.setattr(supervisor, "_RELEASE_SECONDS", 0)
    succeed("clear", write(folder, on_days(FAR)))
    service.tick()
    assert public(folder) == []
    close_the_gate(monkeypatch)
    service.tick()
    assert public(folder) == [(10,)] and said[-1] == f"{FAR} is released."
    (folder / "market-public.duckdb").unlink()
    service.tick()
    assert public(folder) == [(10,)]


def test_a_server_that_has_lost_its_folder_is_stopped(service, monkeypatch):
    """It makes a new database there with no tables, which is not damaged."""
    home = service.store.state / "prefect-serve"
    service.server = Child(home / "server.log", "timeit", "import time; time.sleep(60)")
    service.server.home = home
    monkeypatch.setattr(supervisor.history, "is_damaged", lambda _: False)
    try:
        service._stop_what_has_lost_its_files()
        assert service.server.running
        shutil.rmtree(home)
        service._stop_what_has_lost_its_files()
        assert not service.server.running and service.runner.running
    finally:
        service.server.stop()


def test_the_runner_is_restarted_if_the_stores_identity_is_lost(service):
    first = service.runner
    (service.store.state / "identity").unlink()
    service.tick()
    assert service.runner.running and not first.running


@pytest.mark.parametrize("lost", ["serve.lock", "serving"])
@pytest.mark.usefixtures("cleared")
def test_a_service_stays_known_when_one_of_its_signs_is_deleted(folder, lost):
    store = Request(folder=folder).store
    with closing(Presence(store)) as presence:
        presence.mark()
        (store.state / lost).unlink()
        presence.keep()
        assert "Service: running" in succeed("status", folder) and should_be_served(store)


def test_a_rerun_that_a_faulty_folder_spoilt_is_asked_for_again(service, folder, monkeypatch):
    """The submission's own event started a run, which failed on the folder."""
    asked, units = [], (folder / "units.csv").read_text()
    monkeypatch.setattr(pending_work, "emit_rerun_needed", lambda _, days, __: asked.append(days))
    succeed("submit", folder, write(folder.parent, {"a.csv": offer(12)}) / "a.csv")
    write(folder, {"units.csv": units + "junk,,,\n"})
    service.tick()
    assert asked == []
    write(folder, {"units.csv": units})
    service.tick()
    service.tick()
    assert asked == [[DAY]]
