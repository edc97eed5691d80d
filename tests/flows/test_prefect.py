"""`pcm run` and `pcm compare` against a real Prefect server."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from pcm.store.database import Store
from tests.doc_pages import words_of
from tests.servers import dask_cluster
from tests.support import (
    PCM,
    bids,
    days_of,
    eventually,
    line_with,
    load,
    market,
    offer,
    process,
    random_market,
    sql,
    succeed,
    value,
    write,
)

pytestmark = pytest.mark.xdist_group("prefect")


def flow_run(server, folder):
    (run,) = server.flow_runs(folder)
    return run, {"id": {"any_": [run["id"]]}}


def events(server, folder):
    return [event["event"] for event in server.events(folder)]


def logs(server, run, last="Finished in state"):
    def found():
        own = server.find("logs", logs={"flow_run_id": {"any_": [run["id"]]}})
        lines = [log["message"] for log in own]
        return lines if any(line.startswith(last) for line in lines) else None

    return eventually(found)


def test_a_run_has_a_task_for_each_step_an_artifact_an_event_and_a_report(server, tmp_path):
    folder = write(tmp_path / "{town} *1*", market())
    done = process("run", folder, env=server.env)
    assert done.returncode == 0, done.stderr
    run, this = flow_run(server, folder)
    assert (run["state_type"], run["name"]) == ("COMPLETED", "{town} *1* 2026-07-14: run by hand")
    steps = "assemble inputs", "solve", "settle", "audit", "publish", "report"
    names = {"ingest {town} *1*: run by hand", *(f"{step} {run['name']}" for step in steps)}
    eventually(lambda: {t["name"] for t in server.find("task_runs", flow_runs=this)} == names)
    lines = logs(server, run)
    assert len(lines) == 9 and "Finished in state Completed()" not in lines
    for found in ("1 bus, 0 lines, 2 units", "50 MWh of load", "The payment is $500.00"):
        assert any(found in line for line in lines), found
    (artifact,) = server.find("artifacts", flow_runs=this)
    assert artifact["data"].startswith(r"### {town} \*1\* 2026-07-14 revision 1")
    assert "$500.00" in artifact["data"] and artifact["data"].endswith(
        "| 1 | 10.00 | 10.00 | 10.00 |"
    )
    assert eventually(lambda: events(server, folder)) == ["pcm.day.published"]
    assert (folder / "market.duckdb.reports" / "2026-07-14-run-1.html").exists()


@pytest.mark.slow
def test_a_rerun_is_named_for_its_submission_and_logs_the_receipt(server, folder, cleared):
    succeed("submit", folder, write(folder.parent, {"new.csv": offer(12)}) / "new.csv")
    with Store(folder / "market.duckdb").change() as session:
        session.run(
            "UPDATE market_load SET mw = 1"
        )  # which the flow must not take for the folder's
    script = "import sys; from pcm.market_flows import operate; operate(sys.argv[1])"
    subprocess.run([sys.executable, "-c", script, folder], env=server.env, check=True)
    run, _ = flow_run(server, folder)
    assert run["name"] == "market 2026-07-14: rerun for submission 1"
    assert line_with("\n".join(logs(server, run)), "replaces", "unit cheap")
    assert value(folder, "SELECT payment FROM current_runs") == 50 * 12


@pytest.mark.slow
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
    done = process("demo", "--gap", "0.01", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Report: demo/market.duckdb.reports/2026-07-14-run-1.html" in done.stdout
    suggested = [words_of(line)[1:] for line in done.stdout.splitlines() if "  # " in line]
    assert ["demo", "--paper"] in suggested and "--unit" in suggested[0]
    for words in suggested:
        if words[0] != "serve":
            quickly = ["--gap", "0.9"] if words[0] in ("demo", "frontier") else []
            assert process(*words, *quickly, cwd=tmp_path).returncode == 0, words
    rules = "SELECT pricing, uplift, max_cost_rise FROM current_runs"
    assert sql(tmp_path / "demo-paper", rules) == [("candidate", "hourly", None)]
    assert sql(tmp_path / "demo", rules) == [("dual", "daily", 0.01)]
    assert value(tmp_path / "demo", "SELECT count(*) FROM current_prices") == 24 * 24
    assert not [p for p in psutil.process_iter(["cwd"]) if str(tmp_path) in (p.info["cwd"] or "")]


RESULTS = """SELECT trade_date, mechanism, pricing, payment, bid_cost FROM comparison_results
    WHERE comparison_id = (SELECT max(comparison_id) FROM comparisons) ORDER BY ALL"""


@pytest.mark.slow
def test_a_study_carries_each_mechanisms_own_state_and_resumes(server, tmp_path):
    # bcm starts the cheap unit, which leaves the price as it is. pcm does not.
    offers = bids("cheap,energy,,60,10", "cheap,startup,,,100", "costly,energy,,100,30")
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

    with (
        dask_cluster(server.env, tmp_path) as (address, workers),
        distributed.Client(address, timeout=60) as client,
    ):
        command = [*PCM, "compare", remote, *span, "--dask", address]
        with subprocess.Popen(command, env=server.env, stderr=subprocess.PIPE, text=True) as study:
            solved = (line for line in study.stderr if line.endswith("solved.\n"))
            assert all(next(solved) for _ in range(6))
            eventually(lambda: all(client.processing().values()))
            workers[0].kill()
            assert len(list(solved)) == 28 - 6
    assert study.returncode == 0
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
@pytest.mark.parametrize("stop", ["Ctrl-C", "kill"])
def test_a_study_that_is_stopped_leaves_no_worker_and_resumes(server, tmp_path, stop):
    files, span = days_of(random_market(5, hours=4), 4)
    command = [*PCM, "compare", write(tmp_path, files), *span]
    with subprocess.Popen(
        command,
        env=server.env,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as study:
        try:
            assert any(line.startswith("[6 of") for line in study.stderr)
            family = psutil.Process(study.pid).children(recursive=True)
            if stop == "kill":
                study.kill()
            else:
                os.killpg(study.pid, signal.SIGINT)
            said = study.communicate(timeout=30)[1]
            assert not psutil.wait_procs(family, timeout=30)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(study.pid, signal.SIGKILL)
    assert stop == "kill" or (study.returncode, "Traceback" in said) == (130, False), said
    again = process(*command[len(PCM) :], env=server.env)
    assert again.returncode == 0 and again.stderr.count("already solved") >= 6


@pytest.mark.slow
def test_a_study_is_not_sent_along_with_its_jobs(server, folder):
    """It is large, and changes while Prefect pickles it."""
    script = """
import sys, threading
from pcm.analysis.study import Study
from pcm.request import Request
from pcm.study_flow import run_study

study = Study(Request(folder=sys.argv[1]), False, print)
study.cannot_be_pickled = threading.Lock()
run_study(study, None)
assert not study.failures, study.failures
"""
    subprocess.run([sys.executable, "-c", script, folder], env=server.env, check=True)
    assert len(sql(folder, RESULTS)) == 4
