import resource
import signal
import subprocess

import duckdb
import pytest

from pcm.store import database, runs
from pcm.upgrade import formats
from pcm_schemas.errors import StoreError
from pcm_schemas.migrations import migrations
from tests.support import PCM, bids, load, pcm, process, sql, succeed, value, write


@pytest.mark.slow
def test_processes_at_once_corrupt_nothing(folder, tmp_path):
    files = {f"{n}.csv": bids(f"cheap,energy,,60,{n}") for n in range(11, 15)}
    write(tmp_path, files)
    commands = [["clear", folder], ["clear", folder, "--mechanism", "bcm"]]
    commands += [["submit", folder, tmp_path / name] for name in files]
    running = [subprocess.Popen([*PCM, *command]) for command in commands]
    assert [each.wait() for each in running] == [0] * 6
    assert sql(folder, "SELECT submission_id FROM submissions ORDER BY 1") == [
        (1,),
        (2,),
        (3,),
        (4,),
    ]
    assert sql(folder, "SELECT count(*), count_if(is_current) FROM runs") == [(2, 1)]
    assert succeed("audit", folder, "--run", 1) and succeed("audit", folder, "--run", 2)


def test_a_run_is_one_transaction(folder, monkeypatch):
    def fail(*_):
        raise StoreError("The disk went away.")

    monkeypatch.setattr(runs, "make_current", fail)
    assert pcm("clear", folder).code == 1
    assert "went away" in value(folder, "SELECT message FROM failures")
    assert sql(folder, "FROM runs") == sql(folder, "FROM prices") == []


@pytest.mark.parametrize("most_bytes", [1, 3000, 20_000, 300_000])
@pytest.mark.slow
def test_a_failed_disk_write_loses_nothing(folder, tmp_path, most_bytes):
    def full_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    succeed("clear", folder)
    succeed("submit", folder, write(tmp_path, {"b.csv": bids("cheap,energy,,60,12")}) / "b.csv")
    done = process("clear", folder, preexec_fn=full_disk)
    assert (done.returncode, "Could not write" in done.stderr) == (1, True)
    assert "Traceback" not in done.stderr
    assert sql(folder, "SELECT revision, payment FROM current_runs") == [(1, 500)]
    succeed("clear", folder)
    assert sql(folder, "SELECT revision, payment FROM current_runs") == [(2, 600)]


def with_script(monkeypatch, script):
    monkeypatch.setattr(formats, "migrations", lambda: (*migrations(), script))


@pytest.mark.usefixtures("cleared")
def test_an_older_file_is_migrated_and_a_newer_one_refused(folder, monkeypatch):
    with_script(monkeypatch, "ALTER TABLE failures ADD COLUMN extra TEXT")
    assert "500.00" in succeed(
        "sql", "FROM runs LEFT JOIN (SELECT extra FROM failures) ON true", folder
    )
    assert value(folder, "FROM store_format") == len(migrations()) + 1
    monkeypatch.undo()
    for command in ("clear", "audit"):
        done = pcm(command, folder)
        assert done.code == 2 and "newer pcm" in done.err


@pytest.mark.usefixtures("cleared")
def test_a_migration_that_fails_changes_nothing(folder, monkeypatch):
    with_script(monkeypatch, "DELETE FROM runs; SELECT error('broken')")
    with pytest.raises(duckdb.Error):
        pcm("clear", folder)
    monkeypatch.undo()
    assert "nothing was solved" in succeed("clear", folder)


def test_someone_elses_file_is_left_alone(folder):
    with duckdb.connect(folder / "theirs.duckdb") as client:
        client.execute("CREATE TABLE mine AS SELECT 1")
    for name in ("theirs.duckdb", "units.csv"):
        before = (folder / name).read_bytes()
        assert pcm("clear", folder, "--db", folder / name).code == 2
        assert (folder / name).read_bytes() == before


@pytest.mark.usefixtures("cleared")
def test_reads_that_share_a_session_still_see_each_change(folder):
    store = database.Store(folder / "market.duckdb")

    def look():
        with store.read() as session:
            return session, session.value("SELECT payment FROM current_runs")

    with store.kept_open():
        assert look() == look()
        succeed("clear", write(folder, {"load.csv": load(70)}))
        assert look()[1] == 2100
