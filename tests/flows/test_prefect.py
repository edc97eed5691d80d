"""`pcm run` and `pcm compare` against a real Prefect server."""

import subprocess
import sys

import httpx
import psutil
import pytest

from tests.servers import free_port
from tests.support import (
    PCM,
    bids,
    days_of,
    eventually,
    load,
    market,
    process,
    random_market,
    sql,
    value,
    write,
)

pytestmark = pytest.mark.xdist_group("prefect")


def flow_run(server, folder):
    (run,) = [r for r in server.find("flow_runs") if r["parameters"].get("folder") == str(folder)]
    return run, {"id": {"any_": [run["id"]]}}


def events(server, folder):
    found = httpx.post(
        f"{server.url}/events/filter", json={"filter": {"event": {"prefix": ["pcm."]}}}
    )
    return [
        e["event"]
        for e in found.json()["events"]
        if str(folder) in e["resource"]["prefect.resource.id"]
    ]


def test_a_run_has_a_task_for_each_step_an_artifact_an_event_and_a_report(server, folder):
    done = process("run", folder, env=server.env)
    assert done.returncode == 0, done.stderr
    run, this = flow_run(server, folder)
    assert run["state_type"] == "COMPLETED"
    steps = {"ingest", "assemble inputs", "solve", "settle", "audit", "publish", "report"}
    eventually(
        lambda: (
            {t["name"].rsplit("-", 1)[0] for t in server.find("task_runs", flow_runs=this)} == steps
        )
    )
    assert "$500.00" in server.find("artifacts", flow_runs=this)[0]["data"]
    assert eventually(lambda: events(server, folder)) == ["pcm.day.published"]
    assert (folder / "market.duckdb.reports" / "2026-07-14-run-1.html").exists()


def test_an_infeasible_day_fails_in_prefect_and_is_not_retried(server, folder):
    done = process("run", write(folder, {"load.csv": load(999)}), env=server.env)
    assert (done.returncode, "Traceback" in done.stderr) == (3, False)
    run, this = flow_run(server, folder)
    assert run["state_type"] == "FAILED"
    tasks = eventually(
        lambda: [t for t in server.find("task_runs", flow_runs=this) if t["state_type"] == "FAILED"]
    )
    assert [task["run_count"] for task in tasks] == [1]
    assert eventually(lambda: events(server, folder)) == ["pcm.day.failed"]


@pytest.mark.slow
def test_demo_needs_no_server_and_ignores_a_users_own_packages(tmp_path):
    for name in ("flows", "schemas"):
        write(tmp_path / name, {"__init__.py": "raise SystemExit('the wrong package')"})
    done = process("demo", "--mechanism", "bcm", "--gap", "0.05", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("2026-07-14-run-1.html\n")
    assert value(tmp_path / "demo", "SELECT count(*) FROM current_prices") == 24 * 24
    assert not [p for p in psutil.process_iter(["cwd"]) if str(tmp_path) in (p.info["cwd"] or "")]


RESULTS = """SELECT trade_date, mechanism, pricing, payment, bid_cost FROM comparison_results
    WHERE comparison_id = (SELECT max(comparison_id) FROM comparisons) ORDER BY ALL"""


@pytest.mark.slow
def test_a_study_carries_each_mechanisms_own_state_and_resumes(server, tmp_path):
    # bcm starts the cheap unit, which leaves the price as it is. pcm does not.
    offers = bids("cheap,energy,,60,10", "cheap,startup,,,100", "dear,energy,,100,30")
    files, span = days_of(market([70], bids=offers), 2)
    assert process("compare", write(tmp_path, files), *span, env=server.env).returncode == 0
    assert [row[3] for row in sql(tmp_path, RESULTS)] == [2200, 2200, 2100, 2100] + [2100] * 4
    assert [row[4] for row in sql(tmp_path, RESULTS)] == [
        1000,
        1000,
        2100,
        2100,
        900,
        900,
        2100,
        2100,
    ]
    again = process("compare", tmp_path, *span, "--independent-days", env=server.env)
    assert (again.returncode, again.stderr.count("already solved")) == (0, 4)
    assert [row[3] for row in sql(tmp_path, RESULTS)] == [2200, 2200, 2100, 2100] * 2
    assert sql(tmp_path, "FROM current_runs") == []


@pytest.mark.slow
def test_a_week_on_dask_matches_the_local_run_and_survives_a_lost_worker(server, tmp_path):
    distributed = pytest.importorskip("distributed")
    files, span = days_of(random_market(5, hours=4), 7)
    local, remote = write(tmp_path / "local", files), write(tmp_path / "dask", files)
    assert process("compare", local, *span, env=server.env).returncode == 0

    address, dask = f"tcp://127.0.0.1:{free_port()}", [sys.executable, "-m", "dask"]
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", address.split(":")[2], *quiet]]
    commands += [[*dask, "worker", address, "--no-nanny", "--nthreads", "1", *quiet]] * 2
    cluster = [subprocess.Popen(command, env=server.env, cwd=tmp_path) for command in commands]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            command = [*PCM, "compare", remote, *span, "--dask", address]
            with subprocess.Popen(
                command, env=server.env, stderr=subprocess.PIPE, text=True
            ) as study:
                solved = (line for line in study.stderr if line.endswith("solved.\n"))
                assert all(next(solved) for _ in range(6))
                eventually(lambda: all(client.processing().values()))
                cluster[1].kill()
                assert len(list(solved)) == 28 - 6
        assert study.returncode == 0
    finally:
        for member in cluster:
            member.kill()
            member.wait()
    assert len(sql(remote, RESULTS)) == 28
    assert sql(remote, RESULTS) == sql(local, RESULTS)


@pytest.mark.slow
def test_a_local_study_survives_a_lost_worker(server, tmp_path):
    files, span = days_of(random_market(5, hours=4), 4)
    command = [*PCM, "compare", write(tmp_path, files), *span]
    with subprocess.Popen(command, env=server.env, stderr=subprocess.PIPE, text=True) as study:
        solved = (line for line in study.stderr if line.endswith("solved.\n"))
        assert next(solved)
        children = psutil.Process(study.pid).children()
        next(p for p in children if "spawn_main" in " ".join(p.cmdline())).kill()
        assert len(list(solved)) == 15
    assert (study.returncode, len(sql(tmp_path, RESULTS))) == (0, 16)


@pytest.mark.slow
def test_a_study_is_not_sent_along_with_its_jobs(server, folder):
    """It is large, and changes while Prefect pickles it."""
    script = """
import sys, threading
from flows.analysis.study import Study
from flows.request import Request
from flows.study_flow import run_study

study = Study(Request(folder=sys.argv[1]), False, print)
study.cannot_be_pickled = threading.Lock()
run_study(study, None)
assert not study.errors, study.errors
"""
    subprocess.run([sys.executable, "-c", script, folder], env=server.env, check=True)
    assert len(sql(folder, RESULTS)) == 4
