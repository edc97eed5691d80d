"""Events start reruns through the deployment's trigger, on real Prefect servers."""

import os
import subprocess
import sys
import time

import httpx
import pytest

from pcm.intake import submissions
from tests.servers import Service
from tests.support import eventually, load, market, offer, process, succeed, write

pytestmark = pytest.mark.slow
NO_SWEEP = "--sweep", "0"
UNFINISHED = {"state": {"type": {"any_": ["PENDING", "RUNNING"]}}}


def new_offer(folder, price):
    return write(folder.parent, {"new.csv": offer(price)}) / "new.csv"


def wait_until_idle(server, folder):
    eventually(lambda: not server.flow_runs(folder, flow_runs=UNFINISHED))
    time.sleep(5)  # for the last run's hook


def causes(server, folder):
    return [e["payload"]["cause"] for e in server.events(folder) if "cause" in e["payload"]]


def test_with_no_sweep_a_submission_reruns_its_own_market(server, tmp_path):
    # As a pattern, the first name would match the second market, and not itself.
    folder, other = (write(tmp_path / name, market()) for name in ("m[1]", "m1"))
    with Service(folder, *NO_SWEEP, env=server.env) as service:
        service.pays(500)
        wait_until_idle(server, folder)
        assert process("submit", other, new_offer(other, 11), env=server.env).returncode == 0
        succeed("submit", folder, new_offer(folder, 12))
        service.pays(600)
        wait_until_idle(server, folder)
        service.drop("b.csv", offer(13))
        service.pays(650)
        wait_until_idle(server, folder)
    accepted = [e for e in server.events(folder) if e["event"] == "pcm.submission.accepted"]
    assert [event["payload"] for event in accepted] == [
        {"submission_id": number, "trade_dates": ["2026-07-14"]} for number in (1, 2)
    ]
    assert causes(server, folder) == ["start"] and len(server.events(other)) == 1
    started = [run for run in server.flow_runs(folder) if not run["auto_scheduled"]]
    assert [run["created_by"]["type"] for run in started] == ["AUTOMATION"] * 3


def test_with_no_sweep_its_own_server_hears_of_a_submission_a_void_and_an_edit(folder):
    with Service(folder, *NO_SWEEP, env=os.environ) as service:
        service.pays(500)
        time.sleep(8)  # so that the first run has ended
        assert process("submit", folder, new_offer(folder, 12)).returncode == 0
        service.pays(600)
        succeed("void", folder, 1, "--why", "sent in error")
        service.pays(500)
        write(folder, {"load.csv": load(40)})
        service.pays(400)


def test_the_sweep_makes_up_for_a_lost_event(server, folder, monkeypatch):
    monkeypatch.setattr(submissions, "emit_accepted", lambda *_: None)
    with Service(folder, "--sweep", "15", env=server.env) as service:
        service.pays(500)
        wait_until_idle(server, folder)
        succeed("submit", folder, new_offer(folder, 12))
        service.pays(600)
    assert eventually(lambda: causes(server, folder)[1:])[0] == "sweep"


def test_a_slot_that_no_run_holds_is_freed(server, folder):
    with Service(folder, "--sweep", "5", env=server.env) as service:
        service.pays(500)
        wait_until_idle(server, folder)
        for deployment in server.find("deployments"):
            if limit := deployment["global_concurrency_limit"]:
                url = f"{server.url}/v2/concurrency_limits/{limit['id']}"
                httpx.patch(url, json={"active_slots": 1}).raise_for_status()
        service.drop("b.csv", offer(12))
        service.pays(600)
    assert "CANCELLED" in {run["state_type"] for run in server.flow_runs(folder)}


@pytest.mark.parametrize("first_load", [50, 999], ids=["completes", "fails"])
def test_a_submission_after_a_runs_last_look_gets_another_run(server, folder, first_load):
    write(folder, {"load.csv": load(first_load)})
    late = write(folder.parent, {"late.csv": load(40)}) / "late.csv"
    script = """
import sys
from pcm.cli.main import main
from pcm.market_flows import FlowPipeline, operate

FlowPipeline._catch_up = lambda _: main(["submit", *sys.argv[1:]])
operate(sys.argv[1], return_state=True)
"""
    subprocess.run([sys.executable, "-c", script, folder, late], env=server.env, check=True)
    assert eventually(lambda: causes(server, folder), 30) == ["end of a run"]
