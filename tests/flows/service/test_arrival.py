"""A file arrives at its last change of any kind, and is then out of its sender's reach."""

import errno
import hashlib
import json
import os
import shutil
import zipfile
from datetime import UTC, date, datetime, timedelta

import pytest

from pcm.intake import claims, inbox
from pcm.request import Request
from pcm.service.supervisor import claiming
from pcm_schemas import limits
from tests.accounts import OPERATOR, SELLER, account, hand_over, needs_root
from tests.flows.service.test_controls import drop, payment, submit
from tests.support import (
    DAY,
    close_the_gate,
    eventually,
    line_with,
    market,
    offer,
    pcm,
    sql,
    succeed,
    value,
    write,
)


def fates(receipts):
    return [(receipt.file, receipt.status) for receipt in receipts]


def test_a_newer_offer_wins_although_it_was_copied_with_its_old_time(folder, take):
    drop(folder, "a.csv", offer(11))
    os.utime(drop(folder, "b.csv", offer(12)), (1e9, 1e9))
    first, second = take()
    assert (first.file, second.file, second.notices) == ("a.csv", "b.csv", [])
    assert payment(folder) == 600


def test_no_change_after_the_gate_is_on_time(folder, take, monkeypatch):
    names = "early", "touched", "moded", "edited", "kept"
    files = {name: drop(folder, f"Ann Ltd/{name}.csv", offer(11)) for name in names}
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 3.9)
    assert take() == []  # seen, but not yet still
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    close_the_gate(monkeypatch)
    times = files["edited"].stat().st_atime_ns, files["edited"].stat().st_mtime_ns
    files["edited"].write_text(offer(13))
    os.utime(files["edited"], ns=times)
    os.utime(files["touched"], (0, 0))
    files["moded"].chmod(0o600)
    files["kept"].rename(files["kept"].with_name("renamed.csv"))
    drop(folder, f"Ann Ltd/.{1:020}.forged.csv.taking", offer(15))
    assert [name for name, status in fates(take()) if status == "accepted"] == ["early.csv"]
    assert value(folder, "SELECT count(*) FROM submissions") == 6


def test_a_file_that_is_held_open_until_after_the_gate_is_late(folder, take, monkeypatch):
    with drop(folder, "Ann Ltd/a.csv", offer(11)).open("a"):
        close_the_gate(monkeypatch)
        assert take() == []
    assert fates(take()) == [("a.csv", "refused")]


@pytest.mark.slow
@needs_root
@pytest.mark.parametrize("mode", [0o700, 0o755, 0o1777])
def test_a_sender_gains_nothing_by_shutting_pcm_out(place, cleared_once, take, monkeypatch, mode):
    folder = shutil.copytree(cleared_once, place / "market")
    store = Request(folder=folder).store
    drop(folder, "first.csv", offer(11))
    inbox.take_inbox(folder, store, print)  # as root, which loads what other accounts could not
    box = drop(folder, "Ann Ltd/a.csv", offer(12)).parent
    hand_over(folder, OPERATOR)
    hand_over(box, SELLER)
    box.chmod(mode)
    close_the_gate(monkeypatch)
    with account(OPERATOR):
        assert inbox.take_inbox(folder, store, print) == []
        assert "inbox/Ann Ltd" in pcm("status", folder).out
    box.chmod(0o777)
    assert fates(inbox.take_inbox(folder, store, print)) == [("a.csv", "refused")]


@needs_root
def test_an_operator_that_cannot_see_an_inbox_closes_no_day(place, cleared_once):
    folder = shutil.copytree(cleared_once, place / "market")
    box = drop(folder, "Ann Ltd/a.csv", offer(12)).parent
    assert pcm("finalize", folder).code == 2  # as root, which loads what other accounts could not
    hand_over(folder, OPERATOR)
    box.chmod(0o070)
    with account(OPERATOR):
        done = pcm("finalize", folder)
    assert done.code == 2 and "cannot read inbox/Ann Ltd" in done.err


def test_the_service_claims_a_file_while_it_judges_another(folder, take):
    request = Request(folder=folder)
    with claiming(request), request.store.lock("inbox"), request.store.lock("store"):
        sent = drop(folder, "a.csv", offer(12))
        eventually(lambda: not sent.exists())
    assert fates(take()) == [("a.csv", "accepted")]


def test_a_claim_keeps_its_time_and_bytes_through_a_kill_and_a_restore(
    folder, take, tmp_path, monkeypatch
):
    sent = drop(folder, "Ann Ltd/a.csv", offer(11))
    arrived = datetime.fromtimestamp(sent.stat().st_ctime_ns // 1000 / 1e6, UTC)
    monkeypatch.setattr(inbox, "_open_for_writing", set)  # as with another account's process
    with sent.open("r+") as held, monkeypatch.context() as patch:
        patch.setattr(inbox, "submit", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            take()
        assert os.listdir(sent.parent) == []
        drop(folder, "Ann Ltd/unclaimed.csv", offer(12, DAY + timedelta(1)))
        close_the_gate(monkeypatch)
        held.write(offer(19))
    shutil.rmtree(folder / "market.duckdb.state")
    succeed("backup", folder, tmp_path / "backup.zip")
    succeed("restore", tmp_path / "backup.zip", copy := tmp_path / "copy")
    for own in (folder, copy):
        receipts = inbox.take_inbox(own, Request(folder=own).store, print)
        assert fates(receipts) == [("a.csv", "accepted"), ("unclaimed.csv", "accepted")]
        assert receipts[0].arrived_by == arrived
        assert sql(own, "SELECT price FROM submitted_bids ORDER BY 1") == [(11,), (12,)]
    (kept,) = folder.glob("inbox/.taken/Ann Ltd/*.a.csv.1.accepted")
    assert kept.name.startswith(f"{arrived:%Y%m%dT%H%M%S.%f}")


def test_a_backup_has_no_file_that_is_half_written(folder, take, tmp_path):
    drop(folder, "whole.csv", offer(12))
    with drop(folder, "half.csv", offer(17)[:-2]).open("a"):
        assert "inbox/half.csv" in pcm("backup", folder, tmp_path / "backup.zip").err
    succeed("restore", tmp_path / "backup.zip", copy := tmp_path / "copy")
    receipts = inbox.take_inbox(copy, Request(folder=copy).store, print)
    assert fates(receipts) == [("whole.csv", "accepted")]


def test_a_participants_refused_file_goes_although_no_other_comes(folder, take, monkeypatch):
    for name in ("Ann Ltd/a.csv", "own.csv"):
        drop(folder, name, offer("x"))
    take()
    monkeypatch.setattr(claims, "_REFUSED_KEPT", timedelta())
    succeed("status", folder)
    assert [path.parent.name for path in folder.rglob("*.refused")] == [".taken"]


def test_a_folder_that_is_a_mount_of_its_own(folder, take, monkeypatch):
    def rename(old, new, rename=os.rename, **within):
        if str(new).endswith(".claimed"):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        rename(old, new, **within)

    monkeypatch.setattr(os, "rename", rename)
    drop(folder, "a.csv", offer(12))
    assert fates(take()) == [("a.csv", "accepted")] and take() == []


@needs_root
def test_claims_in_a_folder_that_another_account_made_are_not_believed(folder, take):
    digest = hashlib.sha256(offer(1).encode()).hexdigest()[:32]
    forged = {f"20260101T000000.000000000Z.0.{digest}.a.csv.claimed": offer(1)}
    hand_over(write(folder / "inbox" / ".taken", forged), SELLER)
    assert "inbox/.taken" in pcm("finalize", folder).err + pcm("status", folder).err
    with pytest.raises(PermissionError, match="Another account made"):
        take()


@pytest.mark.parametrize(
    ("settings", "gate"),
    [
        ("", "2026-07-13 10:00"),
        ('daily_run = "13:30"', "2026-07-13 13:30"),
        ('gate_close = "09:00"', "2026-07-13 09:00"),
        ("open_bidding = true", "2026-07-14 00:00"),
        ('open_bidding = true\ngate_close = "09:00"', "2026-07-13 09:00"),
    ],
)
def test_participants_always_have_a_gate(folder, settings, gate):
    write(folder, market(settings=settings))
    done = submit(folder, offer(12), "--participant", "Ann Ltd")
    assert done.code == 2 and line_with(done.err, gate, "late")
    assert submit(folder, offer(12)).code == 2 * ("gate_close" in settings)
    if not settings:
        assert submit(folder, offer(12, date(2099, 1, 2)), "--participant", "Ann Ltd").code == 0
        assert submit(folder, offer(12), "--participant", "Ann Ltd", "--late", "x").code == 0


def test_a_refused_file_leaves_its_hash_size_and_first_lines(folder, take, tmp_path):
    noise = os.urandom(1_500_000).hex()
    one_cell, huge = offer(f"x{noise}"), folder / "inbox" / "Ann Ltd" / "huge.csv"
    before = (folder / "market.duckdb").stat().st_size
    drop(folder, "cell.csv", one_cell)
    os.truncate(drop(folder, "Ann Ltd/huge.csv", offer(12)), 50_000_001)
    digest = hashlib.sha256(huge.read_bytes()).hexdigest()
    done = pcm("submit", folder, shutil.copy(huge, tmp_path), "--participant", "Ann Ltd")
    assert line_with(done.err, "huge.csv", "50,000,001", "limit", "50,000,000")
    assert [status for _, status in fates(take())] == ["refused"] * 2
    assert (folder / "market.duckdb").stat().st_size < before + 1_500_000
    query = "SELECT content, size_bytes, sha256, first_lines FROM submissions ORDER BY file"
    cell, *both = sql(folder, query)
    assert cell[:2] == (None, len(one_cell)) and cell[3] == one_cell[:2000]
    assert both == [(None, limits.PARTICIPANT_FILE_BYTES + 1, digest, offer(12))] * 2
    assert [path.name[-18:] for path in folder.rglob("*.refused")] == ["cell.csv.2.refused"]
    succeed("backup", folder, backup := tmp_path / "backup.zip")
    assert backup.stat().st_size < 500_000
    assert json.loads(zipfile.ZipFile(backup).read("pcm-backup.json"))["arrivals"] == {}
