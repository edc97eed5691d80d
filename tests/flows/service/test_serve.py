"""`pcm serve` as real processes, against real Prefect servers."""

import os
import random
import shutil
import signal
import sqlite3
import time
from contextlib import closing, suppress
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import httpx
import psutil
import pytest

from pcm.request import Request
from pcm.service import history
from tests.servers import Server, Service, alive, answers, free_port
from tests.support import (
    DATA,
    HARMS,
    bids,
    eventually,
    load,
    market,
    offer,
    pcm,
    sql,
    succeed,
    value,
    write,
)


@pytest.mark.slow
def test_it_catches_up_reruns_on_a_dropped_file_and_stops_with_its_children(folder, capfd):
    proxied = {**os.environ, "HTTP_PROXY": f"http://127.0.0.1:{free_port()}"}
    proxied["PREFECT_SERVER_API_AUTH_STRING"] = ""
    with Service(
        folder, env={k: v for k, v in proxied.items() if k.lower() != "no_proxy"}
    ) as service:
        service.pays(500)
        own = f"http://127.0.0.1:{service.port}"
        path = folder / "market.duckdb.state" / "prefect-password"
        made = tuple(path.read_text().strip().split(":"))
        for headers, auth, code in (
            ({"Origin": own}, made, 200),
            ({}, None, 401),
            ({}, ("pcm", ""), 401),
            ({"Origin": "https://example.com"}, made, 403),
            ({"Origin": "null"}, made, 403),
            ({"Host": "example.com", "Origin": "http://example.com"}, None, 401),
        ):
            answer = httpx.post(f"{own}/api/flow_runs/filter", headers=headers, auth=auth)
            assert answer.status_code == code
        said = capfd.readouterr().out
        assert f"password is in {path}" in said and made[1] not in said
        assert "<html" in httpx.get(f"http://127.0.0.1:{service.port}/", follow_redirects=True).text
        listening = [
            c
            for p in service.family()
            if alive(p)
            for c in p.net_connections()
            if c.status == "LISTEN"
        ]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        done = pcm("serve", folder)
        assert done.code == 2 and "already being served" in done.err
        service.drop("b.csv", offer(12))
        service.pays(600)
        assert "accepted" in (folder / "inbox" / "b.csv.1.receipt.txt").read_text()
        family = service.family()
        service.process.send_signal(signal.SIGTERM)
        assert service.process.wait(60) == 0
        eventually(lambda: not any(map(alive, family)), 10)
    assert pcm("status", folder, "--check").code == 0


def test_two_stores_at_one_path_have_their_own_deployments(folder):
    from pcm.service.runner import deployment_name

    request = Request(folder=folder)
    first = deployment_name(request, "daily")
    assert deployment_name(request, "daily") == first
    shutil.rmtree(request.store.state)
    assert deployment_name(request, "daily") != first


@pytest.mark.slow
def test_the_schedule_fires_in_the_markets_time_zone(server, tmp_path):
    due = datetime.now(ZoneInfo("Asia/Kolkata")) + timedelta(seconds=85)
    day = due.date() + timedelta(1)
    settings = f'timezone = "Asia/Kolkata"\nhours = 1\ndaily_run = "{due:%H:%M}"'
    files = market(
        settings=settings, bids=bids("cheap,energy,,60,10", day=day), load=load(50, day=day)
    )
    with Service(write(tmp_path / "cron", files), env=server.env) as service:
        service.pays(500)
        name = f"cron {day}: daily run"
        eventually(lambda: name in {run["name"] for run in server.flow_runs(service.folder)})
    assert value(service.folder, "SELECT created_at FROM runs") > due.replace(second=0)
    runs = server.flow_runs(service.folder)
    assert [run["auto_scheduled"] for run in runs if run["start_time"]] == [True]


@pytest.mark.slow
def test_a_failed_rerun_shows_in_prefect_and_sql_and_keeps_the_last_revision(server, folder):
    with Service(folder, env=server.env) as service:
        service.pays(500)
        service.drop("l.csv", load(999))
        assert eventually(lambda: service.published("SELECT kind FROM failures")) == "infeasible"
        failed = {"state": {"type": {"any_": ["FAILED"]}}}
        eventually(
            lambda: [
                r
                for r in server.flow_runs(folder, flow_runs=failed)
                if "839 MW" in r["state"]["message"]
            ]
        )
        service.pays(500)
        service.drop("l.csv", load(10))
        service.pays(100)
    assert value(folder, "SELECT count(*) FROM failures") == 1


def slow_market(tmp_path):
    """A day that takes seconds to solve, and a submission that changes it."""
    files = {path.name: path.read_text() for path in (DATA / "rts24").iterdir()}
    return write(tmp_path / "slow", files), lambda price: bids(f"B22-U50-1,energy,,50,{price}")


CURRENT_OFFER = """SELECT price FROM current_runs JOIN input_bids USING (input_hash)
    WHERE unit = 'B22-U50-1' AND product = 'energy'"""


@pytest.mark.slow
def test_a_burst_ends_on_its_last_submission_after_few_solves(server, tmp_path):
    folder, hydro = slow_market(tmp_path)
    with Service(folder, "--time-limit", "8", env=server.env) as service:
        eventually(lambda: service.published("SELECT 1 FROM runs"))
        for price in range(1, 11):
            service.drop(f"{price}.csv", hydro(price))
        solving = {"name": {"like_": "solve"}, "state": {"type": {"any_": ["RUNNING"]}}}
        eventually(lambda: service.published("SELECT count(*) FROM submissions") == 10)
        eventually(lambda: server.flow_runs(folder, task_runs=solving))
        for price in range(11, 51):
            service.drop(f"{price}.csv", hydro(price))
            time.sleep(0.3)
        eventually(lambda: service.published(CURRENT_OFFER) == 50)
    assert value(folder, "SELECT count_if(status = 'accepted') FROM submissions") == 50
    assert 2 <= value(folder, "SELECT count(*) FROM runs WHERE revision > 1") <= 5
    assert len([run for run in server.flow_runs(folder) if run["run_count"]]) <= 4


def assert_whole(folder):
    """No partial run: every run has all its rows, and its money sums to zero."""
    query = """SELECT (SELECT count(*) FROM prices p WHERE p.run_id = r.run_id),
        (SELECT count(*) FROM schedules s WHERE s.run_id = r.run_id),
        (SELECT sum(amount) FROM settlements s WHERE s.run_id = r.run_id) FROM runs r"""
    assert set(sql(folder, query)) == {(1, 2, 0)}
    assert value(folder, "SELECT count(DISTINCT run_id) = (SELECT count(*) FROM runs) FROM prices")
    assert value(folder, "SELECT count(*) FROM current_runs") == 1


@pytest.mark.slow
def test_thirty_kills_lose_nothing(server, folder):
    draw, store = random.Random(30), Request(folder=folder).store
    succeed("clear", folder)
    # Each round waits for one stage to begin, and kills everything a random moment into it.
    stages = {
        "ingest": (lambda: list(folder.glob("inbox/.taken/*.claimed")), 0.2),
        "solve": (lambda: store.is_locked("clear"), 1.0),
        "publish": (lambda: store.is_locked("clear") and list(folder.glob(".*.tmp")), 0.3),
    }
    for price, stage in enumerate(list(stages) * 10, 101):
        reached, seconds = stages[stage]
        with Service(folder, env=server.env) as service:
            service.drop(f"{price}.csv", offer(price / 10))
            deadline = time.monotonic() + 60
            while (
                not reached() and service.published("SELECT payment FROM current_runs") != 5 * price
            ):
                assert time.monotonic() < deadline
                time.sleep(0.005)
            time.sleep(draw.uniform(0, seconds))
            for member in service.family():
                with suppress(psutil.NoSuchProcess):
                    os.kill(member.pid, signal.SIGKILL)
            assert service.process.wait() == -signal.SIGKILL
        assert_whole(folder)
        succeed("status", folder)
    with Service(folder, env=server.env) as service:
        service.pays(650)
    kept = sql(folder, "SELECT file, status FROM submissions ORDER BY submission_id")
    assert kept == [(f"{price}.csv", "accepted") for price in range(101, 131)]
    assert len(list((folder / "inbox").glob("*.receipt.txt"))) == 30
    assert_whole(folder)
    assert succeed("audit", folder)


@pytest.mark.slow
def test_an_outage_of_the_prefect_server_loses_nothing(folder, tmp_path):
    server = Server(write(tmp_path / "prefect", {}))
    try:
        with Service(folder, env=server.env) as service:
            service.pays(500)
            server.stop()
            service.drop("b.csv", offer(12))
            eventually(lambda: service.published("SELECT status FROM submissions") == "accepted")
            time.sleep(40)
            server.start()
            service.pays(600)
    finally:
        server.stop()
    assert_whole(folder)


@pytest.mark.slow
def test_its_own_server_is_restarted_if_it_dies(folder):
    with Service(folder) as service:
        service.pays(500)
        for member in service.family():
            if (
                "pcm.service.server" in member.cmdline()
                and "pcm.service.watchdog" not in member.cmdline()
            ):
                member.kill()
        eventually(lambda: not answers(f"http://127.0.0.1:{service.port}/api"))
        service.drop("b.csv", offer(12))
        service.pays(600)


@pytest.mark.slow
def test_it_recovers_by_itself_once_the_disk_takes_writes_again(server, folder):
    with Service(folder, env=server.env) as service:
        service.pays(500)
        eventually(lambda: not Request(folder=folder).store.is_locked("clear"))
        obstacle = folder / "market.duckdb.wal"
        obstacle.mkdir()  # so every publication fails
        service.drop("b.csv", offer(12))
        time.sleep(15)
        assert not list((folder / "inbox").glob("*.receipt.txt"))
        obstacle.rmdir()
        service.pays(600)
    assert_whole(folder)


@pytest.mark.slow
@pytest.mark.parametrize("harm", HARMS)
def test_it_recovers_from_damage_to_its_state_folder(folder, capfd, harm):
    """Once while it runs and once while it is stopped, with Prefect's own files."""

    def damage():
        for path in (folder / "market.duckdb.state").rglob("*"):
            with suppress(FileNotFoundError, IsADirectoryError):
                HARMS[harm](path)

    with Service(folder) as service:
        service.pays(500)
        eventually(lambda: not Request(folder=folder).store.is_locked("clear"))
        damage()
        service.drop("a.csv", offer(12))
        service.pays(600)
        service.process.terminate()
        assert service.process.wait(60) == 0
    damage()
    capfd.readouterr()
    with Service(folder) as service:
        service.drop("b.csv", offer(13))
        service.pays(650)
    assert "Prefect's history was damaged" in capfd.readouterr().out
    assert sql(folder, "SELECT file FROM submissions ORDER BY 1") == [("a.csv",), ("b.csv",)]


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_it_goes_on_when_its_files_are_deleted_or_put_back(request, folder, shared):
    database = folder / "market.duckdb"

    def idle():
        eventually(lambda: not Request(folder=folder).store.is_locked("clear"))

    with Service(folder, env=request.getfixturevalue("server").env if shared else None) as service:
        service.pays(500)
        idle()
        earlier = shutil.copy(database, folder.parent / "earlier")
        database.unlink()
        service.pays(500)
        write(folder, {"load.csv": load(40)})
        service.pays(400)
        idle()
        os.replace(earlier, database)
        service.pays(400)
        idle()
        os.rename(folder / "market.duckdb.state", folder.parent / "state")
        shutil.rmtree(folder.parent / "state")
        service.drop("a.csv", offer(12))
        service.pays(480)
        assert "Service: running" in succeed("status", folder)
        assert (folder / "market.duckdb.state" / "serving").exists()


@pytest.mark.parametrize("harm", [None, "unfinished", "garbled", *HARMS])
def test_prefects_history_is_given_up_only_if_it_is_of_no_use(tmp_path, harm):
    with closing(sqlite3.connect(path := tmp_path / "prefect.db")) as database, database:
        database.execute("CREATE TABLE flow_run (name)")
        names = [] if harm == "unfinished" else [[str(n)] for n in range(50_000)]
        database.executemany("INSERT INTO flow_run VALUES (?)", names)
    if harm in HARMS:
        HARMS[harm](path)
    elif harm == "garbled":
        path.write_bytes(path.read_bytes().replace(b"CREATE TABLE", b"CREATE \xff\xffBLE"))
    history.make_fit(tmp_path)
    assert path.exists() == (harm is None)
    assert (tmp_path / "damaged" / "prefect.db").exists() == (harm not in (None, "unfinished"))
