"""The built wheel, an install from git, and the work pool's deployments."""

import os
import shutil
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from tests.support import ROOT, eventually, market, offer, process, succeed, value, write

pytestmark = pytest.mark.slow
PIP = [sys.executable, "-m", "pip", "-q"]
USES_PCM = """
import sys
from pathlib import Path

import flows, schemas
import pcm, pcm_core, pcm_schemas
from pcm.cli.main import main
from pcm.intake.examples import EXAMPLES, copy_example

assert flows.OWNER == schemas.OWNER == "the user"
for path in (pcm.__file__, pcm_core.__file__, pcm_schemas.__file__, EXAMPLES):
    assert Path(path).is_relative_to(sys.argv[1]), path
copy_example("example-2", Path("m"))
assert pcm.clear(pcm.read_market("m")).summary.payment == 2060
sys.exit(main(["clear", "m"]) or main(["report", "m"]))
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    out = tmp_path_factory.mktemp("wheel")
    subprocess.run([*PIP, "wheel", "--no-deps", "-w", out, ROOT], check=True)
    return next(out.glob("*.whl"))


@pytest.fixture
def git_url(tmp_path):
    """A new repository with the tracked files, as they are now."""
    listed = subprocess.run(["git", "ls-files", "-z"], cwd=ROOT, capture_output=True, text=True)
    if listed.returncode:
        pytest.skip("this is not a clone")
    repository = tmp_path / "repository"
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, repository / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in ("init -q", "add -A", "commit -q --no-gpg-sign -m all"):
        subprocess.run([*git, *command.split()], cwd=repository, check=True)
    return f"git+{repository.as_uri()}"


def test_the_wheel_installs_only_names_that_begin_with_pcm(wheel):
    names = {name.partition("/")[0] for name in zipfile.ZipFile(wheel).namelist()}
    assert "pcm" in names and [name for name in names if not name.startswith("pcm")] == []


@pytest.mark.parametrize("source", ["wheel", "git_url"])
def test_pcm_clears_a_day_beside_a_users_own_flows_and_schemas(request, source, tmp_path):
    site = tmp_path / "site"
    install = [*PIP, "install", "--no-deps", "--target", site, request.getfixturevalue(source)]
    subprocess.run(install, check=True)
    own = {f"{name}/__init__.py": 'OWNER = "the user"' for name in ("flows", "schemas")}
    project, env = write(tmp_path / "project", own), {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", USES_PCM, site], cwd=project, env=env, check=True)
    assert value(project / "m", "SELECT payment FROM runs") == 2060


def test_prefect_yaml_runs_on_a_work_pool(server, folder, tmp_path):
    def prefect(command):
        words = [sys.executable, "-m", "prefect", *command.split()]
        subprocess.run(words, cwd=tmp_path, env=server.env, check=True, timeout=300)

    text = (ROOT / "deploy" / "prefect.yaml").read_text()
    write(tmp_path, {"prefect.yaml": text.replace("/var/lib/pcm/market", str(folder))})
    prefect("work-pool create pcm --type process")
    prefect("--no-prompt deploy --all")
    deployments = {found["name"]: found for found in server.find("deployments")}
    assert {found["global_concurrency_limit"]["limit"] for found in deployments.values()} == {1}
    for name in ("rerun", "sweep"):
        assert deployments[name]["concurrency_options"]["collision_strategy"] == "CANCEL_NEW"

    # With no schedule, only the trigger can start a run.
    prefect("deployment schedule clear -y pcm-market/sweep")
    prefect("deployment schedule clear -y pcm-market/daily")
    succeed("clear", folder)
    sent = write(tmp_path, {"a.csv": offer(11)}) / "a.csv"
    for own in (write(tmp_path / "other", market()), folder):
        assert process("submit", own, sent, env=server.env).returncode == 0
    (run,) = eventually(lambda: server.flow_runs(folder))
    assert run["deployment_id"] == deployments["rerun"]["id"]
    prefect("worker start --pool pcm --run-once")
    assert value(folder, "SELECT payment FROM current_runs") == 550
    assert len(server.flow_runs(folder)) == 1

    write(folder / "inbox", {"b.csv": offer(12)})
    prefect("deployment run pcm-market/sweep")
    prefect("worker start --pool pcm --run-once")
    assert value(folder, "SELECT payment FROM current_runs") == 600


def test_the_daily_run_deletes_only_its_markets_old_flow_runs(server, folder):
    flow_id = httpx.post(f"{server.url}/flows/", json={"name": "pcm-market"}).json()["id"]
    runs = {"old": (31, folder), "recent": (29, folder), "another's": (31, folder.parent)}
    for name, (days, own) in runs.items():
        state = {
            "type": "SCHEDULED",
            "state_details": {"scheduled_time": str(datetime.now(UTC) - timedelta(days))},
        }
        body = {
            "flow_id": flow_id,
            "name": name,
            "parameters": {"folder": str(own)},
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
