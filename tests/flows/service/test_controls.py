"""The operator's controls, and the guards around the inbox and the store."""

import errno
import json
import os
import shutil
import time
from datetime import date, timedelta
from types import SimpleNamespace

import pytest

from pcm.intake import dropbox, inbox, submissions
from pcm.report.page import prune_reports
from pcm.request import Request
from pcm.service import status
from pcm.store.database import Store
from tests.support import bids, line_with, load, market, offer, pcm, sql, succeed, value, write


def submit(folder, text, *flags):
    return pcm("submit", folder, write(folder.parent, {"new.csv": text}) / "new.csv", *flags)


def accept(folder, text):
    done = submit(folder, text)
    assert done.code == 0, done.err


def drop(folder, name, text):
    write(folder / "inbox", {name: text})
    time.sleep(0.02)  # past the file system's tick
    return folder / "inbox" / name


def payment(folder):
    succeed("clear", folder)
    return value(folder, "SELECT payment FROM current_runs")


def test_a_day_that_is_past_its_gate_takes_only_what_the_operator_calls_late(folder):
    write(folder, market(settings='gate_close = "10:00"', bids=offer(10, "2020-01-02")))
    done = submit(folder, offer(12, "2020-01-02"))
    assert done.code == 2 and line_with(done.err, "row 2, trade_date", "gate_close", "2020-01-02")
    assert submit(folder, offer(12, "2020-01-02"), "--late", "phoned in").code == 0
    assert sql(folder, "SELECT status, late_reason FROM submissions ORDER BY submission_id") == [
        ("refused", None),
        ("accepted", "phoned in"),
    ]


@pytest.mark.parametrize(("ahead", "code"), [(3, 0), (9, 2)])
def test_bid_window_days(folder, ahead, code):
    write(folder, market(settings="bid_window_days = 7"))
    assert submit(folder, offer(12, date.today() + timedelta(ahead)), "--late", "x").code == code


def test_order_of_arrival_holds_across_the_inbox_and_submit(folder, take):
    drop(folder, "first.csv", offer(11))
    accept(folder, offer(12))
    assert [receipt.status for receipt in take()] == ["accepted"]
    assert payment(folder) == 600


def test_a_move_and_a_chmod_are_arrivals(folder, take):
    prepared = write(folder.parent, {"z.csv": offer(13)}) / "z.csv"
    first = drop(folder, "b.csv", offer(11))
    drop(folder, "a.csv", offer(12))
    prepared.rename(folder / "inbox" / "z.csv")
    time.sleep(0.02)
    first.chmod(0o600)
    assert [receipt.file for receipt in take()] == ["a.csv", "z.csv", "b.csv"]


def own_load(who, mw):
    return f"trade_date,hour,bus,mw,participant\n2026-07-14,1,1,{mw},{who}\n"


@pytest.mark.usefixtures("before_the_gate")
def test_a_participant_files_load_only_where_the_operator_names_it(folder):
    for who, cause in (("Ann Ltd", "does not name Ann Ltd at bus 1"), ("Cy", "no participant")):
        done = submit(folder, own_load(who, -40), "--participant", who)
        assert done.code == 2 and cause in done.err
    accept(folder, own_load("Town", 0))
    assert submit(folder, own_load("Town", 5), "--participant", "Town").code == 0
    assert payment(folder) == 550


@pytest.mark.slow
def test_check_names_a_clash_and_void_is_the_way_out(folder):
    accept(folder, bids("costly,energy,,100,5"))
    write(folder, market(units="unit,bus,p_max_mw\ncheap,1,60\n", bids=offer(10)))
    done = pcm("check", folder)
    assert done.code == 2 and "(submission 1) row 2, unit" in done.err
    assert "pcm void FOLDER 1" in done.err
    done = pcm("clear", folder)
    assert done.code == 2 and "pcm void" in done.err
    succeed("void", folder, 1, "--why", "unit retired")
    assert succeed("check", folder) and payment(folder) == 500
    assert sql(folder, "SELECT status, void_reason, content IS NOT NULL FROM submissions") == [
        ("void", "unit retired", True)
    ]
    assert [pcm("void", folder, n, "--why", "x").code for n in (1, 2)] == [2, 2]


def test_void_brings_back_the_offer_before_but_leaves_final_days(folder):
    for price in (11, 12):
        accept(folder, offer(price))
    succeed("void", folder, 2, "--why", "sent in error")
    assert payment(folder) == 550
    succeed("finalize", folder)
    done = pcm("void", folder, 1, "--why", "x")
    assert done.code == 2 and "final" in done.err


@pytest.mark.usefixtures("before_the_gate")
def test_a_backup_holds_the_store_and_what_waits(folder, take, tmp_path):
    accept(folder, load(40))
    drop(folder, "z.csv", offer(11))
    drop(folder, "Ann Ltd/a.csv", offer(12))
    (folder / "inbox" / "link.csv").symlink_to(write(tmp_path, {"secret": "hidden"}) / "secret")
    succeed("backup", folder, backup := tmp_path / "backup.zip")
    succeed("restore", backup, copy := tmp_path / "copy")
    assert sql(copy, "SELECT status FROM submissions") == [("accepted",)]
    taken = inbox.take_inbox(copy, Request(folder=copy).store, print)
    assert [receipt.file for receipt in taken] == ["z.csv", "a.csv"]
    assert payment(copy) == 480
    done = pcm("restore", backup, copy)
    assert done.code == 2 and "is in use" in done.err
    backup.write_bytes(backup.read_bytes()[:-50])
    assert pcm("restore", backup, tmp_path / "other").code == 2
    assert pcm("backup", folder, folder / "units.csv").code == 2


def problems(folder):
    done = pcm("status", folder, "--format", "json", "--check")
    kinds = [problem["kind"] for problem in json.loads(done.out)["problems"]]
    assert done.code == bool(kinds)
    return kinds


@pytest.mark.parametrize(
    ("harm", "kinds"),
    [
        (lambda folder: None, []),
        (lambda folder: pcm("clear", write(folder, {"load.csv": load(999)})), ["failed"]),
        (lambda folder: accept(folder, load(5)), ["overdue"]),
        (lambda folder: write(folder, {"load.csv": load("x")}), ["folder"]),
        (lambda folder: drop(folder, "b.csv", offer(12)), ["inbox"]),
        (lambda folder: (folder / "market.duckdb.state/serving").touch(), ["service"]),
    ],
)
@pytest.mark.usefixtures("cleared")
def test_status_says_what_needs_the_operator(folder, harm, kinds):
    harm(folder)
    assert problems(folder) == kinds


@pytest.mark.usefixtures("cleared")
def test_work_that_a_service_will_soon_do_needs_nobody(folder, monkeypatch):
    accept(folder, load(5))
    drop(folder, "b.csv", offer(12))
    with Request(folder=folder).store.lock("serve"):
        assert problems(folder) == []
        monkeypatch.setattr(status, "PATIENCE", timedelta())
        assert problems(folder) == ["overdue", "inbox"]


@pytest.mark.usefixtures("cleared")
def test_status_warns_of_a_disk_that_is_nearly_full(folder, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1_000_000))
    assert problems(folder) == ["disk"]


@pytest.mark.slow
@pytest.mark.usefixtures("cleared")
def test_a_file_that_is_put_back_is_the_store(folder):
    earlier = (folder / "market.duckdb").read_bytes()
    accept(folder, offer(12))
    assert payment(folder) == 600
    (folder / "market.duckdb").write_bytes(earlier)
    assert problems(folder) == [] and payment(folder) == 500


def test_a_burst_shares_its_publications(folder, take, monkeypatch):
    monkeypatch.setattr(submissions, "_BATCH_SECONDS", 600)
    for price in (11, 12, 2001):
        drop(folder, f"{price}.csv", offer(price))
    store, editions = Request(folder=folder).store, set()
    receipts = inbox.take_inbox(folder, store, lambda _: editions.add(store.stamp))
    assert [receipt.status for receipt in receipts] == ["accepted", "accepted", "refused"]
    assert len(editions) == 1 and payment(folder) == 600


@pytest.mark.usefixtures("cleared")
def test_a_day_that_is_up_to_date_costs_no_copy(folder):
    succeed("status", folder)
    before = Request(folder=folder).store.stamp
    assert payment(folder) == 500 and Request(folder=folder).store.stamp == before


def test_automatic_reports_are_bounded(tmp_path):
    store = Store(tmp_path / "market.duckdb")
    names = [f"2026-07-{day:02}-run-{day * 2 + n}.html" for day in range(1, 21) for n in (0, 1)]
    for number, name in enumerate([*names, "mine.html"]):
        os.utime(write(store.reports, {name: ""}) / name, (number, number))
    prune_reports(store)
    assert sorted(os.listdir(store.reports)) == [*names[13::2], "mine.html"]


@pytest.mark.usefixtures("before_the_gate")
def test_nothing_in_an_inbox_reaches_outside_it(folder, take, tmp_path):
    outside = write(tmp_path / "outside", {"mine.csv": offer(1)})
    own = drop(folder, "Ann Ltd/b.csv", offer(12)).parent
    for name in (".1.receipt.tmp", "b.csv.1.receipt.txt", "b.csv.1.accepted", "soft.csv"):
        (own / name).symlink_to(outside / "mine.csv")
    (own / "hard.csv").hardlink_to(outside / "mine.csv")
    os.mkfifo(own / "pipe.csv")
    (folder / "inbox" / "Bo Inc").symlink_to(outside)
    assert [receipt.status for receipt in take()] == ["accepted"] + ["refused"] * 4
    assert os.listdir(outside) == ["mine.csv"] and (outside / "mine.csv").read_text() == offer(1)
    assert value(folder, "SELECT count(content) FROM submissions") == 1


@pytest.mark.usefixtures("before_the_gate")
def test_a_receipt_that_cannot_be_written_holds_up_nobody(folder, take, monkeypatch):
    def write_or_fail(box, *what, write=dropbox.Dropbox.write):
        if box.owner == "Ann Ltd":
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        write(box, *what)

    drop(folder, "Ann Ltd/a.csv", offer(12))
    (drop(folder, "b.csv", load(5)).parent / "b.csv.2.receipt.txt").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(dropbox.Dropbox, "write", write_or_fail)
        assert [receipt.file for receipt in take()] == ["b.csv"]
    assert [receipt.submission_id for receipt in take()] == [1]
    assert payment(folder) == 60
