"""Hundreds of kills and a full disk, with nothing lost or doubled."""

import multiprocessing
import random
import re
import resource
import time
import zipfile

import pytest

from flows.cli.main import main
from flows.intake import inbox
from flows.pipeline import Pipeline
from flows.request import Request
from tests.flows.service.test_serve import Service, assert_whole, offer
from tests.support import eventually, sql, succeed, value, write

pytestmark = pytest.mark.slow


def act(started, words):
    started.set()
    if words[0] == "serve":  # its own duties. test_serve.py kills it whole, Prefect and all.
        inbox.SETTLE_SECONDS, request = 0, Request(folder=words[1])
        inbox.take_inbox(request.folder, request.store, print)
        Pipeline(request).clear_pending(lambda: None)
    else:
        main(words)


def receipts(*folders):
    paths = [path for folder in folders for path in folder.glob("*.receipt.txt")]
    return {re.fullmatch(r"(.*)\.(\d+)\.receipt.txt", path.name).groups() for path in paths}


def recorded(folder):
    return set(sql(folder, "SELECT file, submission_id::TEXT FROM submissions"))


def test_three_hundred_kills(folder, tmp_path):
    context, draw = multiprocessing.get_context("forkserver"), random.Random(300)
    context.set_forkserver_preload([__name__, "flows.cli.clearing", "flows.cli.operating"])
    sent, backup, took = write(tmp_path / "sent", {}), tmp_path / "backup.zip", {}
    succeed("clear", folder)
    kills = number = dropped = 0
    while kills < 300:
        number += 1
        kind, name = ("submit", "serve", "void", "clear", "backup")[number % 5], f"{number}.csv"
        if kind in ("submit", "serve"):
            write(sent if kind == "submit" else folder / "inbox", {name: offer(10 + number / 100)})
            dropped += kind == "serve"
        latest = value(folder, "SELECT max(submission_id) FROM submissions") or 1
        more = {"submit": [sent / name], "void": [latest, "--why", "x"], "backup": [backup]}
        words = [kind, str(folder), *map(str, more.get(kind, []))]
        before, started = receipts(sent, folder / "inbox"), context.Event()
        (child := context.Process(target=act, args=(started, words))).start()
        assert started.wait(60)
        began = time.monotonic()
        child.join(draw.uniform(0, 1.1 * took[kind]) if kind in took else None)
        if child.is_alive():
            child.kill()
            child.join()
            kills += 1
        else:
            took[kind] = max(time.monotonic() - began, took.get(kind, 0) / 2)
            if kind == "backup":
                succeed("restore", backup, copy := tmp_path / f"copy-{number}")
                assert before <= recorded(copy)
        assert_whole(folder)
        assert not backup.exists() or zipfile.ZipFile(backup).testzip() is None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inbox, "SETTLE_SECONDS", 0)
        inbox.take_inbox(folder, Request(folder=folder).store, print)
    succeed("clear", folder)
    assert receipts(sent, folder / "inbox") <= recorded(folder)
    assert len(receipts(folder / "inbox")) == dropped
    assert value(folder, "SELECT count(*) = count(DISTINCT file) FROM submissions")
    standing = sql(folder, "SELECT file FROM submissions WHERE status = 'accepted'")
    assert value(folder, "SELECT count(*) FROM submitted_bids") == len(standing)
    last = max((int(name[:-4]) for (name,) in standing), default=0)
    assert value(folder, "SELECT payment FROM current_runs") == 500 + last / 2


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
