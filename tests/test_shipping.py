"""The built wheel, and the work pool's deployments."""

import os
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from tests.support import ROOT, bids, eventually, value, write

pytestmark = pytest.mark.slow


def test_the_wheel_clears_its_own_example_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT]
    subprocess.run(build, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = """import pcm, pcm_core, schemas, flows.intake.examples as e, flows.cli.main as m, sys
for path in (pcm.__file__, pcm_core.__file__, schemas.__file__, m.__file__, e.EXAMPLES):
    assert 'site' in e.Path(path).parts, path
e.copy_example('example-2', e.Path('m'))
sys.exit(m.main(['clear', 'm']) or m.main(['report', 'm']))"""
    env = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, check=True)
    assert value(tmp_path / "m", "SELECT payment FROM runs") == 2060


def test_prefect_yaml_runs_on_a_work_pool(server, folder, tmp_path):
    text = (ROOT / "deploy" / "prefect.yaml").read_text()
    write(tmp_path, {"prefect.yaml": text.replace("/var/lib/pcm/market", str(folder))})
    write(folder / "inbox", {"b.csv": bids("cheap,energy,,60,12")})
    for command in (
        "work-pool create pcm --type process",
        "--no-prompt deploy --all",
        "deployment run pcm-market/sweep",
        "worker start --pool pcm --run-once",
    ):
        words = [sys.executable, "-m", "prefect", *command.split()]
        subprocess.run(words, cwd=tmp_path, env=server.env, check=True, timeout=300)
    assert eventually(lambda: value(folder, "SELECT payment FROM current_runs")) == 600
    limits = {
        found["name"]: (found["global_concurrency_limit"]["limit"], found["concurrency_options"])
        for found in server.find("deployments")
    }
    assert limits["daily"][0] == limits["sweep"][0] == 1
    assert limits["sweep"][1]["collision_strategy"] == "CANCEL_NEW"


def test_the_daily_run_deletes_only_its_markets_old_flow_runs(server, folder):
    flow_id = httpx.post(f"{server.url}/flows/", json={"name": "pcm-market"}).json()["id"]
    runs = {"old": (31, folder), "recent": (29, folder), "another's": (31, folder.parent)}
    for name, (days, market) in runs.items():
        state = {
            "type": "SCHEDULED",
            "state_details": {"scheduled_time": str(datetime.now(UTC) - timedelta(days))},
        }
        body = {
            "flow_id": flow_id,
            "name": name,
            "parameters": {"folder": str(market)},
            "state": state,
        }
        run = httpx.post(f"{server.url}/flow_runs/", json=body).json()
        ended = {"state": {"type": "COMPLETED"}, "force": True}
        httpx.post(f"{server.url}/flow_runs/{run['id']}/set_state", json=ended).raise_for_status()
    code = """import sys, pcm.market_flows as m
m.operate(sys.argv[1], daily=True, return_state=True)"""
    subprocess.run([sys.executable, "-c", code, folder], env=server.env, check=True)
    assert {run["name"] for run in server.find("flow_runs")} & set(runs) == {"recent", "another's"}


def test_the_systemd_unit_makes_private_files():
    assert "\nUMask=0077\n" in (ROOT / "deploy" / "pcm.service").read_text()
