"""Which events are emitted, and where they go. A small HTTP server stands in for Prefect."""

import json
import socket
import subprocess
import sys
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from pcm import events
from pcm.events import Api, api_file
from pcm.request import Request
from pcm.service import pending_work
from pcm.service.presence import Presence
from tests.flows.service.test_controls import accept, drop, submit
from tests.servers import free_port
from tests.support import DAY, load, offer, pcm, succeed, write

pytestmark = pytest.mark.usefixtures("cleared")


@pytest.fixture
def store(folder):
    return Request(folder=folder).store


@pytest.fixture
def listener():
    """Its `heard` has the Authorization header and the events of each request."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.heard.append((self.headers["Authorization"], body))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.heard, server.url = [], f"http://127.0.0.1:{server.server_port}/api"
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_only_an_accepted_file_emits_and_it_tells_nothing_of_its_offer(
    folder, store, take, listener, monkeypatch
):
    monkeypatch.setenv("PREFECT_API_URL", listener.url)
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    assert submit(folder, offer("x")).code == 2
    accept(folder, offer(12))
    drop(folder, "b.csv", offer(13))
    take()
    sent = [event for _, body in listener.heard for event in body]
    assert [(event["event"], event["payload"]) for event in sent] == [
        ("pcm.submission.accepted", {"submission_id": number, "trade_dates": [str(DAY)]})
        for number in (2, 3)
    ]
    assert sent[0].keys() == {"id", "occurred", "event", "resource", "payload"}
    assert sent[0]["resource"] == events.market_resource(store)


def test_a_services_password_is_private_and_used_only_while_it_runs(folder, store, listener):
    with closing(Presence(store)) as presence:
        presence.mark(Api(listener.url, "Basic secret"))
        assert api_file(store).stat().st_mode & 0o777 == 0o600
        accept(folder, offer(12))
        left_by_a_kill = api_file(store).read_bytes()
    assert not api_file(store).exists()
    api_file(store).write_bytes(left_by_a_kill)
    accept(folder, offer(13))
    with closing(Presence(store)):  # a new service, whose server has yet to start
        accept(folder, offer(14))
    assert [password for password, _ in listener.heard] == ["Basic secret"]


@pytest.mark.parametrize(("suffix", "password"), [("", "Basic YTpi"), ("/another", None)])
def test_the_environments_password_goes_only_to_its_own_server(
    folder, store, listener, monkeypatch, suffix, password
):
    monkeypatch.setenv("PREFECT_API_URL", listener.url + suffix)
    monkeypatch.setenv("PREFECT_API_AUTH_STRING", "a:b")
    with closing(Presence(store)) as presence:
        presence.mark(Api(listener.url))
        accept(folder, offer(12))
    assert [sent for sent, _ in listener.heard] == [password]


def test_a_server_that_is_down_or_silent_holds_up_no_submission(folder, monkeypatch):
    monkeypatch.setattr(events, "_MOST_WAIT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for port in (free_port(), silent.getsockname()[1], "nonsense"):
            monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{port}/api")
            began = time.monotonic()
            accept(folder, offer(12))
            assert time.monotonic() - began < 10


def test_submit_does_not_load_prefect(folder, listener, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", listener.url)
    code = """import sys
from pcm.cli.main import main
sys.exit(main(sys.argv[1:]) or "prefect" in sys.modules)"""
    sent = write(folder.parent, {"a.csv": offer(12)}) / "a.csv"
    subprocess.run([sys.executable, "-c", code, "submit", folder, sent], check=True)
    assert len(listener.heard) == 1


@pytest.fixture
def look(store, monkeypatch):
    """Has the service look at the store some seconds later, and returns its events' causes."""
    clock, causes = [1.0], []
    monkeypatch.setattr(pending_work, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(pending_work, "emit_rerun_needed", lambda *sent: causes.append(sent[-1]))

    def after(seconds=1):
        clock[0] += seconds
        causes.clear()
        after.pending.look()
        return causes

    after.pending = pending_work.PendingWork(store, sweep_seconds=60)
    assert after() == []
    return after


def test_a_submission_gets_a_second_event_only_from_the_sweep(folder, look):
    assert look(100) == []
    accept(folder, offer(12))
    assert look() == [] and look(30) == []
    assert look(31) == ["sweep"]
    assert look() == []


def test_the_sweep_can_be_turned_off(folder, store, look):
    look.pending = pending_work.PendingWork(store, sweep_seconds=0)
    accept(folder, offer(12))
    assert look() == [] and look(10_000) == []
    with pytest.raises(SystemExit):
        pcm("serve", folder, "--sweep", "-1")


def test_any_other_change_gets_one_event_once_nobody_is_clearing(folder, store, look):
    succeed("status", write(folder, {"load.csv": load(40)}))
    with store.lock("clear"):
        assert look() == []
    assert look() == ["change"]
    assert look() == []


def test_a_day_that_a_run_leaves_uncleared_gets_a_new_event(folder, store, look):
    accept(folder, offer(12))
    with store.lock("clear"):
        assert look() == []
    assert look() == ["change"]
