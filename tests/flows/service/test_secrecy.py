"""No account but the operator's, and a sender's own, can read an offer."""

import errno
import os
import shutil
import struct
import threading
import time

import pytest

from pcm.intake import inbox
from pcm.request import Request
from tests.accounts import (
    ANALYSTS,
    OPERATOR,
    RIVAL,
    SELLER,
    account,
    can_read,
    files_with,
    hand_over,
    needs_root,
)
from tests.flows.intake.test_importers import MATPOWER
from tests.flows.store.test_upgrade import run_release
from tests.servers import Service
from tests.support import (
    DAY,
    bids,
    days_of,
    eventually,
    line_with,
    market,
    offer,
    pcm,
    process,
    sql,
    succeed,
    write,
)

SECRET = 177.13  # the costly unit's price, which is never marginal
FAR = "2099-01-02"


def secret_offer(day=DAY, mw=100):
    return bids(f"costly,energy,,{mw},{SECRET}", day=day)


def falling_offer(day=FAR):
    """Its refusal quotes the price."""
    return bids(f"costly,energy,,50,{SECRET}", "costly,energy,,100,1", day=day)


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.fixture
def open_market(place, cleared_once, monkeypatch):
    """A cleared market in a place that every account can reach, with an inbox open to all."""
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    folder = shutil.copytree(cleared_once, place / "market")
    (box := folder / "inbox" / "Bo Inc").mkdir(parents=True)
    folder.chmod(0o755)
    box.chmod(0o777)
    return folder


def take(folder):
    return inbox.take_inbox(folder, Request(folder=folder).store, print)


def send_as_seller(folder, files):
    with account(SELLER):
        write(folder / "inbox" / "Bo Inc", files)


@needs_root
def test_nothing_that_pcm_writes_shows_an_offer_to_another_account(open_market, place, monkeypatch):
    folder = open_market
    monkeypatch.chdir(place)
    send_as_seller(folder, {"good.csv": secret_offer(FAR), "bad.csv": falling_offer()})
    write(folder / "inbox", {"own.csv": secret_offer()})
    assert files_with(SECRET, place, RIVAL) == ["bad.csv", "good.csv", "own.csv"]
    assert sorted(receipt.status for receipt in take(folder)) == ["accepted", "accepted", "refused"]
    for words in ("clear", "report", "export", "export --format xlsx", "export --public"):
        succeed(*words.split(), folder)
    with account(RIVAL):  # as an earlier release named a file, and so its receipt's owner
        for receipt in folder.glob("inbox/*/bad*.receipt.txt"):
            receipt.with_name(receipt.name.replace("receipt.txt", "refused")).touch()
    succeed("status", folder)
    succeed("backup", folder, "backup.zip")
    succeed("restore", "backup.zip", "copy")
    assert files_with(SECRET, place, RIVAL) == []
    (receipt,) = files_with(SECRET, place, SELLER)
    assert receipt.startswith("bad.csv.") and receipt.endswith(".receipt.txt")
    assert {"backup.zip", "market.duckdb"} < set(files_with(SECRET, place))
    written = [*(folder / "market.duckdb.reports").iterdir(), *place.glob("run-2*/*")]
    assert not any(can_read(path, RIVAL) for path in [*written, place / "run-2.xlsx"])
    succeed("export", folder, "--out", "named")
    shown = "named/prices.csv", "public/prices.csv", "copy/market-public.duckdb"
    assert all(can_read(place / name, RIVAL) for name in shown)


@needs_root
@pytest.mark.slow
def test_a_served_day_a_study_and_a_backup_show_no_offer(place, capfd):
    files, dates = days_of(market(), 2)
    folder = write(place / "market", files)
    (box := folder / "inbox" / "Bo Inc").mkdir(parents=True)
    box.chmod(0o777)
    (place / "runner_storage").touch()  # as if another account had made Prefect's own folder
    with Service(folder, env=os.environ | {"TMPDIR": str(place)}) as service:
        service.pays(500)
        send_as_seller(folder, {"good.csv": secret_offer(FAR), "bad.csv": falling_offer()})
        service.drop("own.csv", secret_offer())
        eventually(lambda: service.published("SELECT max(revision) FROM released_runs") == 2)
        eventually(lambda: len(list(folder.glob("*.reports/*"))) == 2)
        assert process("compare", folder, *dates).returncode == 0
        succeed("backup", folder, place / "backup.zip")
        assert files_with(SECRET, place, RIVAL) == []
    assert {"backup.zip", "market.duckdb"} < set(files_with(SECRET, place))
    own = [path for path in folder.glob("market*.duckdb*/**/*") if path.is_file()]
    assert own and not any(can_read(path, RIVAL) for path in own)
    assert can_read(folder / "market-public.duckdb", RIVAL)
    assert line_with(capfd.readouterr().out, "Warning", "every account", "bids.csv")


def test_an_imported_or_copied_market_is_private(tmp_path):
    from pcm.intake.examples import copy_example

    succeed("import", "matpower", write(tmp_path, {"c.m": MATPOWER}) / "c.m", tmp_path / "one")
    copy_example("example-2", tmp_path / "two")
    assert [mode(tmp_path / name / "bids.csv") for name in ("one", "two")] == [0o600] * 2


@needs_root
@pytest.mark.parametrize("has_acls", [True, False])
def test_an_operator_that_is_not_root_keeps_a_receipt_for_its_sender(
    open_market, place, monkeypatch, has_acls
):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    folder = open_market
    write(folder / "inbox", {"first.csv": falling_offer()})
    take(folder)  # as root, which loads what other accounts could not
    hand_over(folder, OPERATOR)
    send_as_seller(folder, {"bad.csv": falling_offer()})
    if not has_acls:
        monkeypatch.setattr(os, "setxattr", unsupported)
    with account(OPERATOR):
        take(folder)
    succeed("status", folder)
    assert files_with(SECRET, place, RIVAL) == []
    with account(SELLER):
        said = (folder / "inbox" / "Bo Inc" / "bad.csv.2.receipt.txt").read_text()
    assert ": refused." in said and (str(SECRET) if has_acls else "ask the operator") in said


@needs_root
def test_a_store_keeps_its_owner_and_group_and_readers_can_hold_no_lock(open_market, place):
    database, sent = open_market / "market.duckdb", write(place, {"b.csv": offer(12)}) / "b.csv"
    hand_over(open_market, OPERATOR)
    os.chown(database, OPERATOR, ANALYSTS)
    database.chmod(0o640)
    succeed("submit", open_market, sent)
    succeed("status", open_market)
    with account(OPERATOR, ANALYSTS):
        assert pcm("void", open_market, 1, "--why", "x").err == ""
    about = database.stat()
    assert (about.st_uid, about.st_gid, mode(database)) == (OPERATOR, ANALYSTS, 0o640)
    locks = list(open_market.glob("*.state/*.lock"))
    assert locks and not any(can_read(lock, RIVAL, ANALYSTS) for lock in locks)
    with account(RIVAL, ANALYSTS):
        assert "500.00" in succeed("sql", "FROM runs", open_market)
    with account(RIVAL):
        assert "market-public.duckdb" in pcm("sql", "FROM runs", open_market).err
        public = open_market / "market-public.duckdb"
        assert "10.0000" in succeed("sql", "SELECT lmp FROM prices", "--db", public)

    # The group's rights must not pass to the operator's own group.
    with account(OPERATOR):
        assert "could not keep its group" in pcm("submit", open_market, sent).err
    assert mode(database) == 0o600


@needs_root
def test_a_group_that_may_write_shares_the_work_until_that_is_taken_away(open_market, place):
    database, sent = open_market / "market.duckdb", write(place, {"b.csv": offer(12)}) / "b.csv"
    send_as_seller(open_market, {"good.csv": secret_offer(FAR)})
    take(open_market)
    succeed("report", open_market)
    kept = [*open_market.glob("inbox/.taken/*/*"), *open_market.glob("*.reports/*")]
    hand_over(open_market, OPERATOR)
    for path, its_mode in ((open_market, 0o775), (database, 0o660)):
        os.chown(path, OPERATOR, ANALYSTS)
        path.chmod(its_mode)
    succeed("status", open_market)
    for uid in (SELLER, OPERATOR):
        with account(uid, ANALYSTS):
            succeed("submit", open_market, sent)
    assert (database.stat().st_gid, mode(database)) == (ANALYSTS, 0o660)
    assert not can_read(open_market / "market.duckdb.state" / "store.lock", RIVAL)
    assert [can_read(path, RIVAL, ANALYSTS) for path in kept] == [True, True]
    database.chmod(0o600)
    succeed("status", open_market)
    assert not any(can_read(path, RIVAL, ANALYSTS) for path in kept)


@needs_root
def test_an_acl_on_the_store_gives_its_group_nothing(open_market):
    database = open_market / "market.duckdb"
    os.chown(database, 0, ANALYSTS)
    # What `setfacl -m u:SELLER:rw` sets. The mode then shows the mask in the group's place.
    entries = (0x01, 6, 0), (0x02, 6, SELLER), (0x04, 0, 0), (0x10, 6, 0), (0x20, 0, 0)
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    os.setxattr(database, "system.posix_acl_access", acl)
    write(open_market / "inbox", {"own.csv": secret_offer()})
    take(open_market)
    assert can_read(database, SELLER)
    own = [database, *open_market.glob("*.state/*"), *open_market.glob("inbox/.taken/*")]
    assert not any(can_read(path, RIVAL, ANALYSTS) for path in own)


@needs_root
def test_an_earlier_releases_receipt_is_closed_although_its_file_is_gone(open_market):
    box = open_market / "inbox" / "Bo Inc"
    os.chown(box, SELLER, SELLER)
    write(box, {"q.csv.3.receipt.txt": f"Its price of {SECRET} falls."})
    succeed("status", open_market)
    assert files_with(SECRET, box, RIVAL) == []
    assert files_with(SECRET, box, SELLER) == ["q.csv.3.receipt.txt"]


@pytest.mark.slow
@needs_root
def test_the_upgrade_closes_what_a_release_left_open(place):
    folder = write(place / "m", market())
    (folder / "inbox" / "Bo Inc").mkdir(parents=True)
    write(folder / "inbox", {"Bo Inc/bad.csv": falling_offer(), "own.csv": secret_offer()})
    os.chown(folder / "inbox" / "Bo Inc" / "bad.csv", SELLER, SELLER)
    # The last file is recorded, but a kill comes before its receipt.
    then = """
from pathlib import Path
from flows.intake import inbox
from flows.request import Request
inbox.SETTLE_SECONDS, store = 0, Request(folder=Path("m")).store
inbox.take_inbox(Path("m"), store, print)
Path("m/inbox/last.csv").write_text(next(Path("m/inbox").glob("own*.accepted")).read_text())
inbox.write_receipt = lambda *_: sys.exit()
inbox.take_inbox(Path("m"), store, print)"""
    run_release(8, place, [("clear m", 0), ("report m", 0)], f"import sys{then}")
    shutil.rmtree(place / "old")
    assert len(files_with(SECRET, place, RIVAL)) == 5
    said = pcm("status", folder).err
    assert line_with(said, "market.duckdb", "now closed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inbox, "SETTLE_SECONDS", 0)
        assert [(r.submission_id, r.file) for r in take(folder)] == [(3, "last.csv")]
    assert files_with(SECRET, place, RIVAL) == [] and len(files_with(SECRET, place, SELLER)) == 1
    assert not any(can_read(path, RIVAL) for path in folder.glob("market.duckdb.*/*"))
    assert sql(folder, "SELECT count(*), count(content) FROM submissions") == [(3, 3)]


@pytest.mark.slow
@pytest.mark.usefixtures("cleared")
def test_a_command_says_which_lock_it_waits_for(folder, tmp_path):
    store, is_held = Request(folder=folder).store, threading.Event()

    def hold():
        with store.lock("store"):
            is_held.set()
            time.sleep(1.6)

    (holder := threading.Thread(target=hold)).start()
    is_held.wait()
    done = pcm("submit", folder, write(tmp_path, {"b.csv": offer(12)}) / "b.csv")
    holder.join()
    assert done.code == 0 and line_with(done.err, "Waiting", "store.lock", "changes")
