"""With approval, a run is released only once the operator has approved that very run."""

import json
import shutil
from contextlib import contextmanager

import pytest

from pcm.request import Request
from pcm.store.database import Store
from tests.flows.service.days import FAR, on_days, public
from tests.flows.service.test_controls import accept, drop, problems
from tests.flows.service.test_events import listener  # noqa: F401
from tests.flows.service.test_operating import NEXT, clear_pending
from tests.servers import Service, free_port
from tests.support import (
    DAY,
    bids,
    close_the_gate,
    eventually,
    line_with,
    offer,
    pcm,
    process,
    sql,
    succeed,
    write,
)

ON = "approval = true\n"


@pytest.fixture(scope="module")
def waits_once(tmp_path_factory):
    done = pcm("clear", folder := write(tmp_path_factory.mktemp("w"), on_days(DAY, settings=ON)))
    assert done.code == 0 and line_with(done.err, DAY, "pcm approve", "--run 1")
    return folder


@pytest.fixture
def waits(waits_once, tmp_path):
    """A day past its gate, whose first run has a price of 10 and waits for approval."""
    return shutil.copytree(waits_once, tmp_path / "m")


@pytest.fixture(scope="module")
def revised_once(waits_once, tmp_path_factory):
    succeed("approve", folder := shutil.copytree(waits_once, tmp_path_factory.mktemp("r") / "m"))
    accept(folder, bids("cheap,energy,,60,12", "cheap,startup,,,100"))
    clear_pending(folder)
    return folder


@pytest.fixture
def revised(revised_once, tmp_path):
    """Its first run is released, and its second, at a price of 12, waits."""
    return shutil.copytree(revised_once, tmp_path / "m")


def approved(folder):
    return [run for (run,) in sql(folder, "SELECT run_id FROM approvals ORDER BY approved_at")]


def test_each_run_waits_while_the_one_before_stands(revised):
    assert public(revised) == [(10,)] and approved(revised) == [1]
    before = (revised / "market.duckdb").read_bytes()
    for words in (["--run", 1], ["--run", 9], ["--run", 2, "--date", NEXT], ["--date", NEXT]):
        done = pcm("approve", revised, *words)
        assert done.code == 2 and line_with(done.err, words[0])
    assert (revised / "market.duckdb").read_bytes() == before
    assert line_with(succeed("approve", revised, "--run", 2), DAY, "run 2", "and released")
    assert "No run waits" in succeed("approve", revised)
    assert public(revised) == [(12,)] and approved(revised) == [1, 2]


def test_status_shows_what_would_change(revised):
    done = pcm("status", revised, "--check", "--format", "json")
    (run,) = json.loads(done.out)["awaiting_approval"]
    assert (done.code, run["run_id"], run["released_payment"], run["payment"]) == (1, 2, 600, 700)
    lmp = {"hour": 1, "bus": "1", "before": 10, "after": 12, "change": 2}
    assert run["changes"]["largest_lmp_move"] == lmp
    moves = [(own["participant"], own["change"]) for own in run["changes"]["largest_amount_moves"]]
    assert moves == [("Ann Ltd", 100), ("load", -100)]
    text = succeed("status", revised)
    assert line_with(text, "$700.00", "$600.00", "+$100.00") and line_with(text, "$10.00", "$12.00")
    assert line_with(text, "Ann Ltd +$100.00") and line_with(text, "pcm approve", "--run 2")


@pytest.mark.slow
def test_the_check_fails_only_once_nothing_else_holds_a_run(tmp_path, monkeypatch):
    succeed("clear", folder := write(tmp_path, on_days(FAR, settings=ON)))
    text = succeed("status", folder, "--check")
    assert line_with(text, FAR, "waits for approval") and line_with(text, "first run", "$600.00")
    close_the_gate(monkeypatch)
    assert problems(folder) == ["approval"]
    succeed("approve", folder)
    assert problems(folder) == []


@pytest.mark.slow
@pytest.mark.parametrize("was_replaced", [False, True])
def test_a_run_that_is_current_again_waits_unless_it_is_still_public(revised, was_replaced):
    if was_replaced:
        succeed("approve", revised)
    succeed("void", revised, 1, "--why", "sent in error")
    assert ("pcm approve" in pcm("clear", revised).err) == was_replaced
    assert public(revised) == [(12 if was_replaced else 10,)]
    succeed("approve", revised, "--run", 1)
    assert public(revised) == [(10,)]
    assert approved(revised) == ([1, 2, 1] if was_replaced else [1])


@pytest.mark.slow
def test_an_approval_does_not_carry_to_a_rerun(waits):
    accept(waits, offer(12))
    assert line_with(succeed("approve", waits), "not released", "inputs have changed")
    clear_pending(waits)
    assert public(waits) == [] and approved(waits) == [1]


@pytest.mark.slow
def test_a_run_published_while_approve_waits_for_the_lock_is_not_approved(waits, monkeypatch):
    accept(waits, offer(12))
    change = Store.change

    @contextmanager
    def after_a_rerun(store):
        monkeypatch.setattr(Store, "change", change)
        clear_pending(waits)
        with change(store) as session:
            yield session

    monkeypatch.setattr(Store, "change", after_a_rerun)
    assert pcm("approve", waits).code == 2
    assert public(waits) == [] and approved(waits) == []


@pytest.mark.slow
def test_an_early_approval_waits_for_the_gate_and_the_inbox(tmp_path, monkeypatch):
    succeed("clear", folder := write(tmp_path / "m", on_days(DAY, FAR, settings=ON)))
    assert line_with(succeed("approve", folder, "--date", FAR), FAR, "gate is open")
    unread = drop(folder, "a.csv", offer(12, FAR))
    close_the_gate(monkeypatch)
    pcm("status", folder)
    assert public(folder) == []
    unread.unlink()
    pcm("status", folder)
    assert public(folder, "SELECT trade_date FROM days") == [(FAR,)]


@pytest.mark.slow
def test_open_bidding_still_waits_for_approval(tmp_path):
    succeed("clear", folder := write(tmp_path, on_days(FAR, settings=ON + "open_bidding = true")))
    assert public(folder) == []
    succeed("approve", folder)
    assert public(folder) == [(10,)]


@pytest.mark.slow
def test_an_unapproved_day_stays_open_and_force_does_not_release_it(revised):
    done = pcm("finalize", revised)
    assert done.code == 2 and line_with(done.err, DAY, "stays open", "pcm approve")
    succeed("finalize", revised, "--force")
    assert public(revised, "SELECT revision, is_final FROM days") == [(1, False)]
    succeed("approve", revised)
    assert public(revised, "SELECT revision, is_final FROM days") == [(2, True)]


@pytest.mark.slow
def test_turning_it_off_releases_and_turning_it_on_takes_nothing_back(waits):
    for settings in ("", ON):
        write(waits, on_days(DAY, settings=settings))
        succeed("status", waits, "--check")
        assert ("market.toml" in succeed("approve", waits)) == (not settings)
        assert public(waits) == [(10,)] and approved(waits) == []
    assert sql(waits, "SELECT count(*) FROM runs") == [(1,)]


def test_approve_makes_no_store(folder):
    assert pcm("approve", folder).code == 2 and not Request(folder=folder).store.exists


@pytest.fixture
def calls(listener, monkeypatch):  # noqa: F811
    """Returns the payloads of the calls for approval so far."""
    monkeypatch.setenv("PREFECT_API_URL", listener.url)
    name = "pcm.day.awaiting_approval"
    return lambda: [e["payload"] for _, body in listener.heard for e in body if e["event"] == name]


def test_the_event_is_emitted_once_a_server_takes_it(waits, calls, monkeypatch):
    with monkeypatch.context() as down:
        down.setenv("PREFECT_API_URL", f"http://127.0.0.1:{free_port()}/api")
        succeed("status", waits)
    succeed("status", waits)
    succeed("clear", waits)
    first = {"trade_date": str(DAY), "run_id": 1, "revision": 1, "is_correction": False}
    assert calls() == [first | {"released_revision": None}]


@pytest.mark.slow
def test_the_event_waits_until_only_approval_does(tmp_path, calls, monkeypatch):
    succeed("clear", folder := write(tmp_path / "m", on_days(FAR, settings=ON)))
    accept(folder, offer(12, FAR))
    succeed("status", folder)
    close_the_gate(monkeypatch)
    succeed("status", folder)
    assert calls() == []
    clear_pending(folder)
    assert [call["run_id"] for call in calls()] == [2]


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["", ON])
def test_only_approval_holds_a_correction(waits, calls, request, settings):
    succeed("approve", waits)
    succeed("finalize", waits)
    write(waits, on_days(DAY, settings=settings))
    request.getfixturevalue("before_the_gate")
    drop(waits, "unread.csv", offer(11, FAR))
    fix = write(waits.parent, {"fix.csv": offer(12)}) / "fix.csv"
    succeed("correct", waits, fix, "--date", DAY, "--why", "mistyped")
    assert [call["is_correction"] for call in calls()] == [True] * bool(settings)
    if settings:
        assert public(waits, "SELECT revision, is_final FROM days") == [(1, True)]
        assert "approval" in problems(waits) and "mistyped" in succeed("status", waits)
        succeed("approve", waits)
    assert public(waits, "SELECT revision, is_final FROM days") == [(2, True)]


@pytest.mark.slow
def test_a_flow_and_the_service_call_once_for_each_run(server, tmp_path):
    folder = write(tmp_path / "m", on_days(DAY, settings=ON))

    def called():
        own = [e for e in server.events(folder) if e["event"] == "pcm.day.awaiting_approval"]
        return [event["payload"]["run_id"] for event in own]

    assert process("run", folder, env=server.env).returncode == 0
    assert eventually(called) == [1]
    accept(folder, offer(12))
    succeed("clear", folder)  # which knows of no server
    with Service(folder, env=server.env) as service:
        eventually(lambda: called() == [1, 2])
        assert public(folder) == []
        succeed("approve", folder)
        service.drop("b.csv", offer(13))
        eventually(lambda: 3 in called())
        assert public(folder) == [(12,)]
        write(folder, on_days(DAY))
        eventually(lambda: public(folder) == [(13,)])
    assert called() == [1, 2, 3]
