"""When a run is released, and the public file."""

import os
import shutil

import pytest

from pcm.request import Request
from tests.flows.service.days import FAR, on_days, public
from tests.flows.service.test_controls import accept, drop, problems, submit
from tests.flows.service.test_operating import NEXT, clear_pending, current
from tests.support import (
    DAY,
    HARMS,
    bids,
    close_the_gate,
    joined,
    line_with,
    load,
    offer,
    pcm,
    sql,
    succeed,
    write,
)


def test_the_public_file_has_released_prices_and_nothing_of_anyone(two_days, tmp_path):
    query = """SELECT table_name, string_agg(column_name, ' ' ORDER BY column_index)
        FROM duckdb_columns() WHERE NOT internal GROUP BY 1"""
    hourly = "run_id trade_date hour interval_start"
    assert dict(public(two_days, query)) == {
        "days": "trade_date run_id revision mechanism pricing released_at is_final",
        "prices": f"{hourly} bus lmp energy congestion",
        "zonal_prices": f"{hourly} zone lmp",
        "reserve_requirements": f"{hourly} product zone requirement_mw shadow_price",
        "binding_limits": f"{hourly} kind name contingency flow_mw limit_mw shadow_price",
    }
    with (two_days / "market-public.duckdb").open("rb") as old:
        before = old.read()
        accept(two_days, offer(12))
        succeed("status", two_days)
        assert public(two_days) == [(10,), (10,)]
        succeed("clear", two_days)
        succeed("finalize", two_days, "--date", DAY)
        assert os.pread(old.fileno(), len(before) + 1, 0) == before
    assert public(two_days) == [(12,), (10,)]
    assert public(two_days, "SELECT revision, is_final FROM days") == [(2, True), (1, False)]
    succeed("export", two_days, "--public", "--date", DAY, "--out", out := tmp_path / "out")
    assert {path.stem for path in out.iterdir()} == set(dict(public(two_days, query)))
    assert (out / "zonal_prices.csv").read_text().endswith(",12.0\n")
    assert (out / "days.csv").read_text().count("\n") == 2


def test_the_public_file_is_made_again(two_days):
    path, umask = two_days / "market-public.duckdb", os.umask(0o077)
    try:
        for harm in (*HARMS.values(), os.unlink):
            harm(path)
            succeed("status", two_days, "--check")
            assert public(two_days) == [(10,), (10,)] and path.stat().st_mode & 0o777 == 0o644
    finally:
        os.umask(umask)
    assert "only released prices" in pcm("clear", two_days, "--db", path).err
    shutil.copy(two_days / "market.duckdb", path)
    assert problems(two_days) == ["public"] and public(two_days, "FROM store_format")


def test_a_run_waits_for_its_gate_and_for_all_that_was_on_time(tmp_path, monkeypatch):
    from pcm.intake import inbox

    folder = write(tmp_path / "m", on_days(FAR))
    assert line_with(pcm("clear", folder).err, "not public", "gate", "2099-01-01")
    done = pcm("finalize", folder)
    assert done.code == 2 and "its gate is open" in done.err
    assert "a released run" in pcm("export", folder, "--public").err
    drop(folder, "Ann Ltd/a.csv", offer(12, FAR))
    close_the_gate(monkeypatch)
    assert "a.csv arrived before its gate" in pcm("clear", folder).err
    assert pcm("export", "--public", "--db", folder / "market.duckdb").code == 2
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    inbox.take_inbox(folder, Request(folder=folder).store, print)
    succeed("status", folder)
    assert public(folder) == []
    drop(folder, "Ann Ltd/late.csv", offer(13, FAR))
    clear_pending(folder)
    assert public(folder) == [(12,)] and sql(folder, "SELECT run_id FROM releases") == [(2,)]


def test_a_run_is_not_released_if_a_bid_came_while_it_was_solved(folder, monkeypatch):
    from pcm import pipeline

    def settle(solved, settle_day=pipeline.settle_day):
        accept(folder, offer(12))
        return settle_day(solved)

    monkeypatch.setattr(pipeline, "settle_day", settle)
    succeed("clear", folder)
    assert current(folder) == [(1, 500)] and public(folder) == []


def test_open_bidding_lifts_the_wait(tmp_path):
    succeed("clear", folder := write(tmp_path, on_days(FAR, settings="open_bidding = true")))
    assert public(folder) == [(10,)]


def test_days_become_final_in_order_and_once_released(tmp_path, monkeypatch):
    succeed("clear", folder := write(tmp_path / "m", on_days(DAY, NEXT, FAR)))
    for words in (["--date", NEXT], ["--date", NEXT, "--force"], ["--from", DAY]):
        assert pcm("finalize", folder, *words).code == 2
    done = pcm("finalize", folder)
    assert (done.code, done.out) == (0, f"{DAY} is final.\n{NEXT} is final.\n")
    assert line_with(done.err, FAR, "stays open", "not released")
    assert pcm("finalize", folder).code == 2
    succeed("finalize", folder, "--force")
    assert "has no open day" in pcm("finalize", folder).err
    assert len(public(folder)) == 2
    close_the_gate(monkeypatch)
    succeed("status", folder)
    assert len(public(folder)) == 3


@pytest.mark.parametrize("is_submitted", [False, True])
def test_a_run_whose_rerun_fails_is_released_unless_it_lacks_a_submission(
    tmp_path, monkeypatch, is_submitted
):
    succeed("clear", folder := write(tmp_path / "m", on_days(FAR)))
    too_much = load(999, day=FAR)
    accept(folder, too_much) if is_submitted else write(folder, {"load.csv": too_much})
    assert pcm("clear", folder).code == 3
    close_the_gate(monkeypatch)
    assert ("has no public prices" in succeed("status", folder)) == is_submitted
    assert public(folder) == ([] if is_submitted else [(10,)])


@pytest.mark.slow
@pytest.mark.parametrize("lacks", ["nothing", "what it replaced", "another day of its own"])
def test_a_late_file_that_fails_hides_no_offer_that_was_on_time(tmp_path, monkeypatch, lacks):
    succeed("clear", folder := write(tmp_path / "m", on_days(FAR, settings='gate_close = "11:00"')))
    too_little = bids("cheap,energy,,25,10", "costly,energy,,1,30", day=FAR)
    if lacks == "what it replaced":
        accept(folder, offer(12, FAR))
    if lacks == "another day of its own":
        assert submit(folder, joined(offer(12), too_little), "--late", "tripped").code == 0
    close_the_gate(monkeypatch)
    if lacks != "another day of its own":
        assert submit(folder, too_little, "--late", "tripped").code == 0
    assert pcm("clear", folder).code == 3
    succeed("status", folder)
    assert public(folder) == ([(10,)] if lacks == "nothing" else [])
