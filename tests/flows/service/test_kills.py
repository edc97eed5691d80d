"""Hundreds of kills, power cuts and a full disk, with nothing lost or doubled.

PCM_KILLS and PCM_KILL_SEED make the first two tests longer, or different.
"""

import multiprocessing
import os
import random
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from collections import Counter
from contextlib import contextmanager, suppress

import pytest

from pcm.cli.main import main
from pcm.cli.terminal import say
from pcm.intake import inbox
from pcm.pipeline import Pipeline
from pcm.request import Request
from pcm.store.database import Store
from pcm.store.public_file import PublicFile
from pcm.store.session import Session
from tests.flows.service.days import public
from tests.flows.service.test_serve import assert_whole
from tests.servers import Service
from tests.support import eventually, market, offer, pcm, sql, succeed, value, write

pytestmark = pytest.mark.slow

KILLS, SEED = int(os.environ.get("PCM_KILLS", 300)), int(os.environ.get("PCM_KILL_SEED", 0))
KINDS = ("submit", "serve", "void", "clear", "backup", "compare", "restore")
STARTING, WORKING, CHECKPOINT, PUBLICATION, RELEASE = range(5)


def act(words, output, stage, seconds):
    """A command that shows which stage it is in, and how long each last took."""

    def staged(call, its_stage, applies=lambda *_: True):
        def wrapped(*values):
            if not applies(*values):
                return call(*values)
            began, stage.value = time.monotonic(), its_stage
            call(*values)
            stage.value, seconds[its_stage] = WORKING, time.monotonic() - began

        return wrapped

    Session.run = staged(Session.run, CHECKPOINT, lambda _, sql, *__: sql == "CHECKPOINT")
    Store._publish = staged(Store._publish, PUBLICATION)
    PublicFile.write = staged(PublicFile.write, RELEASE)
    sys.stdout = sys.stderr = output.open("w")
    stage.value = WORKING
    if words[0] == "serve":  # its own duties. test_serve.py kills it whole, Prefect and all.
        inbox.SETTLE_SECONDS, request = 0, Request(folder=words[1])
        inbox.take_inbox(request.folder, request.store, say)
        days = Pipeline(request).clear_pending(lambda: None)
        sys.exit(any(day.error for day in days))
    sys.exit(main(words))


def receipts(*folders):
    paths = [path for folder in folders for path in folder.glob("*.receipt.txt")]
    assert all(path.read_text().endswith(".\n") for path in paths)
    return {re.fullmatch(r"(.*)\.(\d+)\.receipt.txt", path.name).groups() for path in paths}


def recorded(folder):
    return set(sql(folder, "SELECT file, submission_id::TEXT FROM submissions"))


class Desk:
    """Gives a market one command after another, kills most, and remembers what they said."""

    def __init__(self, folder, scratch, seed):
        self.folder, self.scratch, self.draw = folder, scratch, random.Random(seed)
        self.sent, self.backup = write(folder.parent / "sent", {}), folder.parent / "backup.zip"
        self.output, self.number, self.dropped = scratch / "output.txt", 0, 0
        self.kills, self.took, self.backed_up = Counter(), {}, set()
        self.submitted, self.voided, self.revisions = set(), set(), set()
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(
            [__name__, "pcm.cli.clearing", "pcm.cli.operating", "pcm.cli.submitting"]
        )
        self.seconds = self.context.RawArray("d", 5)
        (folder / "inbox").mkdir()
        succeed("clear", folder)
        succeed("backup", folder, self.backup)

    def _next_command(self):
        self.number += 1
        kind, name = KINDS[self.number % len(KINDS)], f"{self.number}.csv"
        latest = value(
            self.folder, "SELECT max(submission_id) FROM submissions WHERE status <> 'void'"
        )
        if kind == "void" and latest:
            return [kind, self.folder, latest, "--why", "x"]
        if kind == "restore":
            shutil.rmtree(self.scratch / "copy", ignore_errors=True)
            return [kind, self.backup, self.scratch / "copy"]
        if kind in ("clear", "compare", "backup"):
            return [kind, self.folder, *([self.backup] if kind == "backup" else [])]
        box = self.folder / "inbox" if kind == "serve" else self.sent
        with (box / name).open("w") as file:
            file.write(offer(10 + self.number / 1000))
            file.flush()
            os.fsync(file.fileno())
        self.dropped += kind == "serve"
        return [kind, self.folder] if kind == "serve" else ["submit", self.folder, box / name]

    def step(self):
        words = [str(word) for word in self._next_command()]
        kind, stage = words[0], self.context.RawValue("i", STARTING)
        child = self.context.Process(target=act, args=(words, self.output, stage, self.seconds))
        child.start()
        self._await(child, lambda: stage.value != STARTING)
        aims = [WORKING] * 3 + [CHECKPOINT, PUBLICATION] + [RELEASE] * 3 * (kind == "serve")
        began, aim = time.monotonic(), self.draw.choice(aims)
        if kind not in self.took:
            child.join()
        elif aim == WORKING:
            child.join(self.draw.uniform(0, 1.2 * self.took[kind]))
        else:
            self._await(child, lambda: stage.value == aim)
            time.sleep(self.draw.uniform(0, 0.8 * self.seconds[aim]))
        child.kill()
        child.join()
        assert child.exitcode in (0, -signal.SIGKILL), (words, self.output.read_text())
        if child.exitcode:
            self.kills[stage.value] += 1
        else:
            self.took[kind] = max(time.monotonic() - began, self.took.get(kind, 0) / 2)
        self._hear(kind, self.output.read_text(), finished=child.exitcode == 0)

    def _await(self, child, condition):
        deadline = time.monotonic() + 120
        while not condition() and child.is_alive():
            assert time.monotonic() < deadline
            time.sleep(0.0002)

    def _hear(self, kind, said, finished):
        if kind == "backup" and finished:
            self.backed_up = set(self.submitted)
        if kind == "restore" and (finished or (self.scratch / "copy").exists()):
            assert self.backed_up <= recorded(self.scratch / "copy")
            assert_whole(self.scratch / "copy")
        if kind == "clear" and finished:
            self.assert_the_last_offer_counts()
        self.submitted |= receipts(self.sent, self.folder / "inbox")
        self.submitted |= {(f, n) for n, f in re.findall(r"Submission (\d+), (\S+) ", said)}
        self.voided |= {(int(n),) for n in re.findall(r"Submission (\d+) is void", said)}
        self.revisions |= {(int(n),) for n in re.findall(r"revision (\d+)", said)}

    def assert_nothing_is_lost(self, folder):
        """In the published file alone, before pcm has had a chance to mend anything."""
        assert self.submitted <= recorded(folder)
        void = "SELECT submission_id FROM submissions WHERE status = 'void'"
        assert self.voided <= set(sql(folder, void))
        assert self.revisions <= set(sql(folder, "SELECT revision FROM runs"))
        assert_whole(folder)
        assert zipfile.ZipFile(folder.parent / "backup.zip").testzip() is None
        receipts(folder.parent / "sent", folder / "inbox")
        # The public file is whole, and may be behind the store, but never ahead of it.
        prices = "SELECT run_id, lmp FROM prices"
        (shown,) = public(folder, f"{prices} JOIN days USING (run_id)")
        assert shown in sql(folder, f"{prices} JOIN releases USING (run_id)")
        done = pcm("status", folder)
        assert done.code == 0 and "damaged" not in done.err, done.err
        assert public(folder, prices) == sql(folder, f"{prices} JOIN released_runs USING (run_id)")
        assert not list(folder.glob(".*.tmp"))

    def assert_the_last_offer_counts(self, folder=None):
        folder = folder or self.folder
        standing = sql(folder, "SELECT file FROM submissions WHERE status = 'accepted'")
        assert value(folder, "SELECT count(*) FROM submitted_bids") == len(standing)
        last = max((int(name[:-4]) for (name,) in standing), default=0)
        assert value(folder, "SELECT payment * 20 FROM current_runs") == 10_000 + last

    def assert_nothing_is_doubled(self, folder):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(inbox, "SETTLE_SECONDS", 0)
            inbox.take_inbox(folder, Request(folder=folder).store, print)
        assert receipts(folder / "inbox") <= recorded(folder)
        assert len(receipts(folder / "inbox")) == self.dropped
        assert value(folder, "SELECT count(*) = count(DISTINCT file) FROM submissions")
        assert sql(folder, "FROM failures") == []


def test_kills(folder, tmp_path):
    desk = Desk(folder, tmp_path, SEED)
    while desk.kills.total() < KILLS:
        desk.step()
        desk.assert_nothing_is_lost(folder)
    desk.assert_nothing_is_doubled(folder)
    succeed("clear", folder)
    desk.assert_the_last_offer_counts()
    succeed("backup", folder, desk.backup)
    assert not list(tmp_path.glob(".*.tmp"))
    aimed = desk.kills[CHECKPOINT], desk.kills[PUBLICATION], desk.kills[RELEASE]
    acknowledged = [len(each) for each in (desk.submitted, desk.voided, desk.revisions)]
    print(
        f"{KILLS} kills. Checkpoint, publication, release: {aimed}. Acknowledged: {acknowledged}."
    )
    assert sum(aimed) >= KILLS / 4 and all(aimed) and all(acknowledged)


@contextmanager
def mounted(image, place):
    place.mkdir(exist_ok=True)
    # The journal is written only when someone asks for that, so a missing sync shows.
    options = "loop,commit=600,noauto_da_alloc"
    if subprocess.run(["mount", "-o", options, image, place]).returncode:
        pytest.skip("a disk image cannot be mounted here")
    try:
        yield place
    finally:
        subprocess.run(["umount", place], check=True)


@pytest.fixture
def disk(tmp_path):
    """A small file system of its own. A copy of its image is what a power cut would leave."""
    if os.geteuid() or not shutil.which("mkfs.ext4"):
        pytest.skip("it needs root and mkfs.ext4")
    subprocess.run(["mkfs.ext4", "-q", "-m", "0", tmp_path / "disk.img", "120M"], check=True)
    with mounted(tmp_path / "disk.img", tmp_path / "disk") as place:
        yield place


def test_power_cuts(disk, tmp_path):
    folder = write(disk / "market", market())
    desk = Desk(folder, tmp_path, SEED)
    os.sync()
    for _ in range(KILLS // 6):
        desk.step()
        shutil.copyfile(tmp_path / "disk.img", tmp_path / "cut.img")
        with mounted(tmp_path / "cut.img", tmp_path / "cut") as after:
            desk.assert_nothing_is_lost(after / "market")
            desk.assert_nothing_is_doubled(after / "market")


def test_a_disk_that_is_really_full(disk, tmp_path):
    folder, sent = write(disk / "market", market()), write(tmp_path, {"b.csv": offer(12)}) / "b.csv"
    succeed("clear", folder)
    succeed("submit", folder, write(tmp_path, {"a.csv": offer(11)}) / "a.csv")
    size, filler = (folder / "market.duckdb").stat().st_size, disk / "filler"
    for free in (0, size // 2, size + 20_000):
        filler.unlink(missing_ok=True)
        with filler.open("wb") as file, suppress(OSError):
            os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(disk).free - free)
        # With room for the copy, a void can fit in its free blocks.
        voids = [["void", 1, "--why", "x"]] if free < size else []
        for words in (["submit", sent], ["clear"], *voids):
            done = pcm(words[0], folder, *words[1:])
            assert (done.code, done.out) == (1, "") and "No space left" in done.err, done
        assert "no room" in pcm("status", folder, "--check").out
        assert "500.00" in succeed("sql", "FROM current_runs", folder)
        succeed("backup", folder, tmp_path / "backup.zip")
        assert recorded(folder) == receipts(tmp_path) == {("a.csv", "1")}
        assert not list(folder.glob(".*.tmp"))
    filler.unlink()
    succeed("submit", folder, sent)
    succeed("clear", folder)
    assert value(folder, "SELECT payment FROM current_runs") == 600


def test_a_full_disk_under_serve(server, folder, tmp_path):
    """A limit on file size fails every larger write, as a full disk does."""

    def limit(most):
        for member in service.family():
            member.rlimit(resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))

    with Service(folder, env=server.env) as service:
        service.pays(500)
        eventually(lambda: not Request(folder=folder).store.is_locked("clear"))
        for price, most in ((11, 0), (12, 3000), (13, 300_000)):
            limit(most)
            service.drop(f"{price}.csv", offer(price))
            time.sleep(8)
            before = receipts(folder / "inbox")
            succeed("backup", folder, tmp_path / "backup.zip")
            succeed("restore", tmp_path / "backup.zip", tmp_path / str(price))
            assert before <= recorded(tmp_path / str(price))
        limit(resource.RLIM_INFINITY)
        service.pays(650)
    assert (
        recorded(folder) == receipts(folder / "inbox") == {(f"1{n}.csv", str(n)) for n in (1, 2, 3)}
    )
    assert_whole(folder)
