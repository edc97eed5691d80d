"""Whatever happens to the files beside the store, what was acknowledged stays."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from pcm import drafts
from pcm.intake import inbox
from pcm.request import Request
from pcm.store.database import Store
from pcm.store.session import Session
from tests.support import HARMS, ROOT, line_with, load, offer, pcm, sql, succeed, value, write

DRAFT = ".0123456789abcdef.pcm.tmp"
# Those with something in them, and what is said when that is damaged.
WORKING_FILES = {
    "market.duckdb.state/identity": "the deployments get new names",
    "market.duckdb.state/input-hashes": "input-hashes was damaged",
    f"{DRAFT}/market.duckdb": "draft of market.duckdb",
}


def send(folder, text, name="new.csv"):
    return pcm("submit", folder, write(folder.parent, {name: text}) / name)


def take(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inbox, "SETTLE_SECONDS", 0)
        return inbox.take_inbox(folder, Request(folder=folder).store, print)


def full(*_):
    raise OSError(28, "No space left on device")


def left_over(folder):
    return [str(path) for path in folder.rglob("*") if path.name.endswith(".tmp")]


@pytest.fixture(scope="module")
def in_use(cleared_once, tmp_path_factory):
    """A submission has its receipt, and a later change was killed."""
    folder = shutil.copytree(cleared_once, tmp_path_factory.mktemp("in-use") / "market")
    write(folder / "inbox", {"b.csv": offer(12)})
    assert [receipt.status for receipt in take(folder)] == ["accepted"]
    succeed("status", folder)
    assert Request(folder=folder).store.identity
    write(folder, {f"{DRAFT}/market.duckdb": (folder / "market.duckdb").read_bytes()})
    return folder


def working_files(folder):
    return [*(folder / "market.duckdb.state").iterdir(), *(folder / DRAFT).iterdir()]


def goes_on(folder, caplog):
    """Returns what was said on the way."""
    backup, copy = folder.with_name("backup.zip"), folder.with_name("copy")
    done = [pcm("backup", folder, backup), pcm("clear", folder)]
    assert value(folder, "SELECT payment FROM current_runs") == 600
    done += [send(folder, load(40)), pcm("status", folder), pcm("restore", backup, copy)]
    assert [each.code for each in done] == [0] * 5, done
    assert sql(folder, "SELECT submission_id, file, status FROM submissions ORDER BY 1") == [
        (1, "b.csv", "accepted"),
        (2, "new.csv", "accepted"),
    ]
    assert sql(copy, "SELECT price FROM submitted_bids") == [(12,)]
    assert take(folder) == [] and left_over(folder.parent) == []
    drafts.recoveries.addHandler(caplog.handler)
    assert len(Request(folder=folder).store.identity) == 8
    return "".join(each.err for each in done) + caplog.text


@pytest.mark.xdist_group("damage")
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.slow
def test_every_working_file_can_be_damaged(in_use, tmp_path, caplog, harm):
    folder = shutil.copytree(in_use, tmp_path / "market")
    paths = working_files(folder)
    assert {str(p.relative_to(folder)) for p in paths if p.stat().st_size} == set(WORKING_FILES)
    for path in paths:
        HARMS[harm](path)
    said = goes_on(folder, caplog)
    assert [text for text in WORKING_FILES.values() if text not in said] == []


@pytest.mark.slow
@pytest.mark.xdist_group("damage")
def test_the_whole_state_folder_can_be_lost(in_use, tmp_path, caplog):
    folder = shutil.copytree(in_use, tmp_path / "market")
    shutil.rmtree(folder / "market.duckdb.state")
    goes_on(folder, caplog)


@pytest.mark.usefixtures("cleared")
def test_a_cached_hash_that_is_torn_but_still_json_is_not_believed(folder):
    succeed("status", folder)
    cache = folder / "market.duckdb.state" / "input-hashes"
    cache.write_text(cache.read_text().replace(value(folder, "SELECT input_hash FROM runs"), "0"))
    assert pcm("status", folder, "--check").code == 0


@pytest.mark.usefixtures("cleared")
def test_nothing_is_acknowledged_that_was_not_published(folder, monkeypatch):
    assert send(folder, offer(12), "first.csv").code == 0
    write(folder / "inbox", {"dropped.csv": offer(14)})
    before = (folder / "market.duckdb").read_bytes()

    with monkeypatch.context() as patch:
        patch.setattr(Store, "_publish", full)
        void = pcm("void", folder, 1, "--why", "x")
        for done in (send(folder, offer(13)), void, pcm("clear", folder)):
            assert (done.code, done.out) == (1, "") and "No space left" in done.err
        with pytest.raises(Exception, match="No space left"):
            take(folder)
    assert [path.name for path in folder.parent.rglob("*.receipt.txt")] == [
        "first.csv.1.receipt.txt"
    ]
    assert (folder / "market.duckdb").read_bytes() == before and left_over(folder) == []
    assert [receipt.submission_id for receipt in take(folder)] == [2]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.usefixtures("cleared")
def test_each_step_of_taking_a_file_is_on_the_disk_before_the_next(folder, monkeypatch):
    write(folder / "inbox", {"b.csv": offer(12)})
    steps = []

    def noting(call, describe):
        def noted(*values, **options):
            call(*values, **options)
            steps.append(describe(*values))

        return noted

    def synced(descriptor):
        return f"sync {Path(f'/proc/self/fd/{descriptor}').resolve().name}"

    def renamed(_, new):
        return f"rename {Path(new).name.rpartition('.')[2]}"

    monkeypatch.setattr(os, "fsync", noting(os.fsync, synced))
    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, noting(getattr(os, name), renamed))
    take(folder)
    steps = [re.sub(r"\S+[.]claimed", "claimed", step) for step in steps]
    assert steps[steps.index("rename claimed") :] == [
        *("rename claimed", "sync .taken"),
        *("sync claimed", "rename claimed", "sync .taken", "sync inbox"),
        "sync market",  # the store is read, to see whether it has this claim
        *("sync market.duckdb", "rename duckdb", "sync market"),
        *("sync b.csv.1.receipt.txt", "rename txt", "sync inbox"),
        *("rename accepted", "sync .taken"),
    ]


@pytest.mark.usefixtures("cleared")
def test_the_store_is_never_written_in_place(folder):
    (folder / "market.duckdb").chmod(0o640)
    with (folder / "market.duckdb").open("rb") as old:
        before = old.read()
        assert send(folder, offer(12)).code == 0
        for words in (["clear"], ["void", 1, "--why", "x"], ["finalize", "--force"]):
            succeed(words[0], folder, *words[1:])
        assert os.pread(old.fileno(), len(before) + 1, 0) == before
    assert (folder / "market.duckdb").stat().st_mode & 0o777 == 0o640


@pytest.mark.slow
@pytest.mark.parametrize("harm", [*HARMS.values(), Path.unlink], ids=[*HARMS, "deleted"])
@pytest.mark.usefixtures("cleared")
def test_a_store_that_is_itself_lost_is_not_started_afresh(folder, tmp_path, harm):
    assert send(folder, offer(12)).code == 0
    succeed("backup", folder, backup := tmp_path / "backup.zip")
    good, database = backup.read_bytes(), folder / "market.duckdb"
    harm(database)
    harmed = database.exists() and database.read_bytes()
    for done in (pcm("clear", folder), pcm("backup", folder, backup), send(folder, offer(13))):
        assert done.code == 2 and "estore a backup" in done.err, done
    assert (database.exists() and database.read_bytes()) == harmed and backup.read_bytes() == good
    database.unlink(missing_ok=True)
    succeed("restore", backup, tmp_path / "copy", "--db", database)
    assert sql(folder, "SELECT price FROM submitted_bids") == [(12,)]


@pytest.mark.usefixtures("cleared")
def test_a_store_that_the_folder_can_make_again_may_be_deleted(folder):
    (folder / "market.duckdb").unlink()
    assert "Solved in" in succeed("clear", folder)


@pytest.mark.usefixtures("cleared")
def test_a_store_that_outlived_its_state_folder_is_still_missed(folder):
    assert send(folder, offer(12)).code == 0
    shutil.rmtree(folder / "market.duckdb.state")
    succeed("status", folder)
    (folder / "market.duckdb").unlink()
    assert "is missing or empty" in send(folder, offer(13)).err


@pytest.mark.usefixtures("cleared")
def test_a_number_that_is_given_out_again_replaces_no_file_and_no_receipt(folder):
    earlier = (folder / "market.duckdb").read_bytes()
    for price in (12, 13):
        write(folder, {"market.duckdb": earlier, "inbox/a.csv": offer(price)})
        assert [receipt.submission_id for receipt in take(folder)] == [1]
    files = sorted(folder.glob("inbox/.taken/*.a.csv.1.accepted"))
    assert [path.read_text() for path in files] == [offer(12), offer(13)]
    assert len({path.read_text() for path in (folder / "inbox").glob("*.receipt.txt")}) == 2


def test_a_backup_reads_every_block(folder, tmp_path):
    succeed("clear", folder)
    with Request(folder=folder).store.change() as session:
        session.run("CREATE TABLE noise AS SELECT hash(range) AS n FROM range(200000)")
    block = value(folder, "SELECT max(block_id) FROM pragma_storage_info('noise')")
    with (folder / "market.duckdb").open("r+b") as file:
        file.seek(3 * 4096 + block * 256 * 1024 + 100)
        file.write(b"torn")
    succeed("status", folder)
    done = pcm("backup", folder, tmp_path / "backup.zip")
    assert done.code == 2 and "is damaged" in done.err


def from_the_future(database):
    with Store(database).change() as session:
        session.run("UPDATE store_format SET version = 99")


@pytest.mark.usefixtures("cleared")
def test_a_restore_that_fails_names_the_users_own_files(folder, tmp_path, monkeypatch):
    succeed("backup", folder, good := tmp_path / "good.zip")
    database, bad, copy = folder / "market.duckdb", tmp_path / "bad.zip", tmp_path / "copy"
    whole, harms = database.read_bytes(), dict.fromkeys(HARMS.values(), "holds a damaged store.")
    for harm, cause in (harms | {from_the_future: "has format version 99"}).items():
        database.write_bytes(whole)
        harm(database)
        with zipfile.ZipFile(good) as old, zipfile.ZipFile(bad, "w") as new:
            for name in set(old.namelist()) - {"store/market.duckdb"}:
                new.writestr(name, old.read(name))
            new.write(database, "store/market.duckdb")
        done = pcm("restore", bad, copy)
        assert done.code == 2 and done.err.startswith(f"{bad}: {cause}"), done
    monkeypatch.setattr(Store, "_publish", full)
    said = pcm("restore", good, copy).err
    assert line_with(said, f" {copy}/market.duckdb:", "No space")
    monkeypatch.setattr(zipfile.ZipFile, "extractall", full)
    done = pcm("restore", good, copy)
    assert done.code == 1 and line_with(done.err, f" {copy}:", "No space")
    assert not copy.exists() and left_over(tmp_path) == []


@contextmanager
def another_process(code, *arguments):
    """It runs the code, and then waits."""
    script = f"import sys\n{code}\nprint(flush=True)\nsys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, *arguments], cwd=ROOT, **pipes) as other:
        assert other.stdout.readline()
        yield other


def writing_client(database, statement):
    code = f"import duckdb\nclient = duckdb.connect(sys.argv[1])\nclient.execute({statement!r})"
    return another_process(code, database)


@pytest.mark.parametrize("statement", ["SELECT 1", "UPDATE market_bids SET price = 1"])
@pytest.mark.usefixtures("cleared")
@pytest.mark.slow
def test_a_client_that_holds_the_store_for_writing_stops_nothing(folder, statement):
    folder = folder.rename(folder.with_name("a corrupt replay"))  # words of DuckDB's errors
    succeed("status", folder)
    with writing_client(folder / "market.duckdb", statement):
        done = pcm("clear", folder, "--force")
        assert done.code == 0 and "opened" in done.err and "read-only" in done.err
        assert send(folder, load(40)).code == 0
    succeed("clear", folder)
    assert sql(folder, "SELECT payment FROM runs ORDER BY run_id") == [(500,), (500,), (400,)]


@pytest.mark.usefixtures("cleared")
def test_a_void_tells_of_a_writing_client_too(folder):
    assert send(folder, offer(12)).code == 0
    with writing_client(folder / "market.duckdb", "CREATE TABLE mine (n INT)"):
        done = pcm("void", folder, 1, "--why", "x")
    assert done.code == 0 and "open it read-only" in done.err


@pytest.mark.usefixtures("cleared")
def test_a_reader_who_cannot_write_still_reads(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    with writing_client(folder / "market.duckdb", "CREATE TABLE mine (n INT)") as client:
        monkeypatch.setattr(os, "mkdir", refuse)
        done = pcm("sql", "FROM runs", folder)
        assert done.code == 2 and "held open for writing" in done.err
        client.kill()
    assert (folder / "market.duckdb.wal").exists()
    assert "500.00" in succeed("sql", "FROM runs", folder)


def test_someone_elses_open_database_is_left_alone(tmp_path):
    with writing_client(tmp_path / "m.duckdb", "CREATE TABLE mine (n INT); CHECKPOINT"):
        done = pcm("sql", "SELECT 1", "--db", tmp_path / "m.duckdb")
        assert done.code == 2 and "pcm did not make" in done.err
        assert os.listdir(tmp_path) == ["m.duckdb"]


@pytest.mark.usefixtures("cleared")
def test_an_error_names_the_file_and_not_its_draft(folder):
    assert pcm("report", folder, "--out", folder).err == f"{folder}: Is a directory.\n"
    os.truncate(folder / "market.duckdb", 20_000)
    write(folder, {"market.duckdb.wal": ""})
    said = pcm("status", folder).err
    assert "is damaged" in said and ".pcm.tmp" not in said


@pytest.mark.usefixtures("cleared")
def test_a_change_does_not_undo_one_that_it_did_not_see(folder, monkeypatch):
    """As when the lock's file is deleted while it is held."""
    succeed("status", folder)
    run = Session.run

    def meanwhile(session, statement, *values):
        if statement == "CHECKPOINT":
            monkeypatch.undo()
            shutil.rmtree(folder / "market.duckdb.state")
            assert send(folder, offer(13), "second.csv").code == 0
        run(session, statement, *values)

    monkeypatch.setattr(Session, "run", meanwhile)
    assert send(folder, offer(12), "first.csv").code == 1
    assert sql(folder, "SELECT file FROM submissions") == [("second.csv",)]


@pytest.mark.usefixtures("cleared")
def test_only_abandoned_drafts_are_cleared_away(folder, tmp_path):
    code = """
from pathlib import Path
from pcm.drafts import draft_of
(writing := draft_of(Path(sys.argv[1]))).__enter__().write_text("half")"""
    theirs = {".notes.tmp": "", ".other.zip.0123abcd.tmp": "PK", ".today.zip.20261224.tmp/a": ""}
    out = write(tmp_path / "out", theirs)
    (out / DRAFT).symlink_to(write(tmp_path / "linked", {"mine.txt": ""}))
    expected = {*(name.partition("/")[0] for name in theirs), DRAFT, "today.zip"}
    with another_process(code, out / "yesterday.zip") as writer:
        assert pcm("backup", folder, out / "today.zip").err == ""
        assert len(set(os.listdir(out)) - expected) == 1
        writer.kill()
    assert "draft of yesterday.zip" in pcm("backup", folder, out / "today.zip").err
    assert set(os.listdir(out)) == expected and os.listdir(out / DRAFT) == ["mine.txt"]


def test_a_draft_that_is_taken_for_abandoned_as_it_is_made_is_made_again(tmp_path, monkeypatch):
    make = os.mkdir

    def make_and_lose(name, mode, dir_fd):
        monkeypatch.undo()
        make(name, mode, dir_fd=dir_fd)
        drafts.clear_abandoned(dir_fd)

    monkeypatch.setattr(os, "mkdir", make_and_lose)
    drafts.write_whole(tmp_path / "file", "whole")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]
