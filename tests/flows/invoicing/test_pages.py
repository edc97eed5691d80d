"""Invoices' pages: where they go, that they never change, and that no kill or race spoils them."""

import multiprocessing
import os
import re
import shutil
import signal
import subprocess
from datetime import timedelta
from pkgutil import resolve_name

import pytest

from pcm.invoicing import issuing
from pcm.request import Request
from pcm.store.database import Store
from tests.flows.invoicing.books import (
    D1,
    D2,
    D4,
    LOAD,
    last_issue,
    page_of,
    pages_in,
    text_of,
    town,
)
from tests.reports import needs_browser, page_in_a_browser
from tests.support import PCM, csv, pcm, sql, succeed, value, write

PAGES = "market.duckdb.invoices"
NAMES = "../../x", ".", "a/b", "A/B", "a b", "<script>alert(1)</script>", "電" * 200, "W" * 200


@pytest.mark.slow
def test_a_page_comes_back_the_same_after_a_restore_and_an_upgrade(week, tmp_path, monkeypatch):
    succeed("invoice", week, "--to", D1)
    succeed("invoice", week, "--to", D4)
    assert len(issued := pages_in(week / PAGES)) == 5
    assert not any(path.stat().st_mode & 0o077 for path in [week / PAGES, *week.glob("*s/**/*")])
    assert PAGES not in pcm("check", week).err
    succeed("backup", week, tmp_path / "m.zip")
    succeed("restore", tmp_path / "m.zip", other := tmp_path / "renamed")
    monkeypatch.setattr(issuing, "page_of", lambda _: "a later release's page")
    assert "Wrote 5 pages" in succeed("invoice", other, "--to", D4)
    assert pages_in(other / PAGES) == issued

    succeed("invoice", other, "--to", D4, "--out", out := tmp_path / "to" / "send")
    assert pages_in(out) == {file: issued[file] for file in issued if re.search("0[345]-", file)}


@pytest.mark.slow
def test_a_page_that_differs_from_the_record_is_kept_aside(week):
    succeed("invoice", week, "--to", D1)
    issued, path = pages_in(week / PAGES), next(week.glob(f"{PAGES}/*/*"))
    path.write_text("what a lost store had issued")
    assert "not the page on record" in pcm("invoice", week, "--to", D1).err
    (aside,) = path.parent.glob("earlier-*")
    assert aside.read_text() == "what a lost store had issued"
    assert issued.items() < pages_in(week / PAGES).items()


@pytest.mark.parametrize("out", ["units.csv", "units.csv/x", "inbox/Town", "x" * 300])
def test_a_bad_out_issues_nothing(week, out):
    done = pcm("invoice", week, "--to", D2, "--out", week / out)
    assert done.code == 2 and out in done.err and sql(week, "FROM invoices") == []


@pytest.mark.slow
def test_pages_that_could_not_be_written_come_with_the_next_try(week, tmp_path):
    in_the_way = write(tmp_path / "out", {issuing.file_of(1, "Town").partition("/")[0]: ""})
    done = pcm("invoice", week, "--to", D1, "--out", in_the_way)
    assert done.code == 1 and "are issued" in done.err
    succeed("invoice", week, "--to", D1, "--out", tmp_path / "other")
    assert len(pages_in(tmp_path / "other")) == value(week, "SELECT count(*) FROM invoices") == 2


@pytest.mark.slow
def test_another_pcm_that_issues_first_leaves_nothing_to_issue(week, monkeypatch):
    change = Store.change

    def after_the_other(store):
        monkeypatch.setattr(Store, "change", change)
        succeed("invoice", week, "--to", D1)
        return change(store)

    monkeypatch.setattr(Store, "change", after_the_other)
    assert issuing.invoice(Request(folder=week, last=D1)).invoices == []
    assert value(week, "SELECT count(*) FROM invoices") == 2


def awkward_market(tmp_path, days, mw=5):
    rows = [(day, 1, 1, mw, name) for day in days for name in NAMES]
    folder = write(tmp_path / "m", town(dict.fromkeys(days), load=csv(LOAD, *rows)))
    for words in (["clear"], ["finalize"], ["invoice", "--to", days[-1]]):
        succeed(words[0], folder, *words[1:])
    return folder


@pytest.mark.slow
def test_names_stay_text_and_each_has_a_folder_of_its_own(tmp_path):
    folder = awkward_market(tmp_path, [D1])
    files = pages_in(folder / PAGES)
    assert len({file.lower().partition("/")[0] for file in files}) == len(NAMES) + 1
    assert len(list(tmp_path.rglob("*.html"))) == len(files) == len(NAMES) + 1
    for name in NAMES:
        page = page_of(folder, name)
        assert text_of(page, "participant") == name and "<script" not in page


@pytest.mark.slow
@needs_browser
def test_a_month_fits_a_narrow_screen_and_asks_for_nothing_else(tmp_path):
    folder = awkward_market(tmp_path, [D1 + timedelta(n) for n in range(31)])
    probe = """const cells = [...document.querySelectorAll("td, dd, #owed")];
        document.body.dataset.found = [
            document.documentElement.scrollWidth <= innerWidth,
            cells.every(cell => cell.scrollWidth <= cell.clientWidth),
            document.querySelectorAll("#days .date").length,
            performance.getEntriesByType("resource").length]"""
    for name, width in ((NAMES[-1], 360), (NAMES[-3], 1280)):
        # The page allows no script, not even this test's.
        page = page_of(folder, name).replace("default-src 'none'; ", "")
        assert 'data-found="true,true,31,0"' in page_in_a_browser(tmp_path, page, probe, width)


@pytest.mark.slow
def test_several_at_once_issue_once(week):
    running = [subprocess.Popen([*PCM, "invoice", week, "--to", str(D2)]) for _ in range(3)]
    assert [each.wait() for each in running] == [0] * 3
    assert value(week, "SELECT count(*) FROM invoices") == len(pages_in(week / PAGES)) == 3


def invoice_and_die(folder, owner, name, count):
    """Is killed as it makes that call for the `count`th time."""
    call, calls = getattr(resolve_name(owner), name), []

    def fatal(*values, **named):
        calls.append(values)
        if len(calls) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return call(*values, **named)

    setattr(resolve_name(owner), name, fatal)
    pcm("invoice", folder, "--to", D2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "count", "issued"),
    [
        ("pcm.store.session:Session", "append", 2, 0),
        ("pcm.store.session:Session", "append", 3, 0),
        ("pcm.store.database", "put_in_place", 1, 0),
        ("pcm.store.database:Store", "close_folders", 1, 3),
        ("pcm.drafts", "put_in_place", 2, 3),
    ],
)
def test_a_kill_leaves_all_of_the_invoices_or_none(week, owner, name, count, issued):
    context = multiprocessing.get_context("spawn")
    child = context.Process(target=invoice_and_die, args=(week, owner, name, count))
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    for table in ("invoices", "invoice_lines", "invoice_pages"):
        assert value(week, f"SELECT count(DISTINCT invoice_id) FROM {table}") == issued
    succeed("invoice", week, "--to", D2)
    assert last_issue(week) == {"Ann Ltd": 2300, "Bo Inc": 300, "Town": -2600}
    assert len(written := pages_in(week / PAGES)) == 3 and not list(week.rglob(".*.tmp"))
    shutil.rmtree(week / PAGES)
    succeed("invoice", week, "--to", D2)
    assert pages_in(week / PAGES) == written
