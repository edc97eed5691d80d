"""Releases, the public file, and one history from day to day."""

import json
import os
import random
import shutil
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

import duckdb
import pytest

from flows.request import Request
from tests.flows.service.test_controls import accept, drop, problems, submit
from tests.flows.service.test_operating import NEXT, clear_pending, current
from tests.reports import report_of
from tests.support import (
    DAY,
    HARMS,
    bids,
    close_the_gate,
    csv,
    daily,
    joined,
    load,
    market,
    offer,
    pcm,
    seeds,
    sql,
    succeed,
    value,
    write,
)

FAR = date(2099, 1, 2)
QUICK = 'mechanism = "bcm"\n'
UNITS = "unit,bus,p_max_mw,p_min_mw,participant\ncheap,1,60,20,Ann Ltd\ndear,1,100,,Bo Inc\n"
OFFERS = "cheap,energy,,60,10", "cheap,startup,,,100", "dear,energy,,100,30"


def public(folder, query="SELECT lmp FROM prices ORDER BY trade_date"):
    with duckdb.connect() as client:
        client.execute(f"ATTACH '{folder / 'market-public.duckdb'}' AS p (READ_ONLY); USE p")
        return client.execute(query).fetchall()


def on_days(*days, settings="", bid_days=None):
    """Cheap runs if the load is 20 MW or more, and pays to start."""
    return market(
        settings=QUICK + settings,
        papers=False,
        units=UNITS,
        bids=joined(*(bids(*OFFERS, day=day) for day in bid_days or days)),
        load=joined(*(load(50, day=day) for day in days)),
    )


@pytest.fixture(scope="module")
def two_days_once(tmp_path_factory):
    succeed("clear", folder := write(tmp_path_factory.mktemp("two"), on_days(DAY, NEXT)))
    return folder


@pytest.fixture
def two_days(two_days_once, tmp_path):
    return shutil.copytree(two_days_once, tmp_path / "m")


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
    from flows.intake import inbox

    folder = write(tmp_path / "m", on_days(FAR))
    assert "not public yet, since its gate is open until 2099-01-01" in pcm("clear", folder).err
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
    from flows import pipeline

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
    assert done.err.startswith(f"{FAR} stays open: it is not released")
    assert pcm("finalize", folder).code == 2
    succeed("finalize", folder, "--force")
    assert "has no open day" in pcm("finalize", folder).err
    assert len(public(folder)) == 2
    close_the_gate(monkeypatch)
    succeed("status", folder)
    assert len(public(folder)) == 3


def test_a_day_that_loses_its_bids_has_no_run_and_the_next_starts_without_it(tmp_path):
    folder = write(tmp_path / "m", on_days(DAY, NEXT, bid_days=[NEXT]))
    accept(folder, bids(*OFFERS))
    succeed("clear", folder)
    assert current(folder) == [(1, 600), (1, 500)]
    assert "no current run" in pcm("void", folder, 1, "--why", "x").err
    assert current(folder) == [(1, 500)] and len(public(folder)) == 1
    assert problems(folder) == ["overdue", "history"]
    done = pcm("audit", folder)
    assert done.code == 1 and f"from run 1, of {DAY}, which is no longer current" in done.out
    clear_pending(folder)
    assert current(folder) == [(2, 600)] and problems(folder) == []


@pytest.mark.slow
def test_a_day_whose_rows_come_back_gets_its_own_run_back(two_days):
    (two_days / "load.csv").rename(two_days.parent / "aside")
    assert "no current run" in pcm("status", two_days).err
    assert current(two_days) == public(two_days) == []
    assert succeed("status", two_days).count("withdrawn") == 2
    write(two_days, on_days(DAY, NEXT) | {"units.csv": UNITS.replace("Ann Ltd", "Cy Co")})
    assert [day.solved for day in clear_pending(two_days)] == [False, False]
    assert current(two_days) == [(1, 600), (1, 500)] and len(public(two_days)) == 2


def test_a_final_day_that_no_longer_follows_is_named(tmp_path):
    folder = write(tmp_path / "m", on_days(DAY, NEXT))
    succeed("clear", folder, "--date", NEXT)
    done = pcm("finalize", folder)
    assert done.code == 2 and f"{DAY} has no run yet" in done.err
    assert f"Warning: {NEXT}: {DAY} has no run" in pcm("finalize", folder, "--date", NEXT).err
    succeed("clear", folder, "--date", DAY)
    said = f"{NEXT} does not follow from run 2, of {DAY}. It has another starting state for cheap"
    for done in (pcm("status", folder, "--check"), pcm("audit", folder)):
        assert done.code == 1 and said in done.out
    succeed("status", folder, "--check", "--to", DAY)


def owners(folder):
    query = "SELECT participant FROM current_settlements WHERE resource = 'cheap' AND charge = ?"
    return [name for (name,) in sql(folder, f"{query} ORDER BY trade_date", "energy")]


def test_to_the_service_a_day_that_has_begun_keeps_its_standing_data(tmp_path):
    succeed("clear", folder := write(tmp_path / "m", on_days(DAY, NEXT, FAR)))
    changed = on_days(DAY, NEXT, FAR, settings='uplift = "hourly"')
    write(folder, changed | {"units.csv": UNITS.replace("Ann Ltd", "Cy Co") + "new,1,9,,Di\n"})
    status = json.loads(succeed("status", folder, "--format", "json"))
    assert [day["state"] for day in status["days"]] == ["cleared", "cleared", "pending"]
    accept(folder, load(55))
    assert [day.day for day in clear_pending(folder)] == [DAY, FAR]
    assert owners(folder) == ["Ann Ltd", "Ann Ltd", "Cy Co"]
    assert current(folder)[0] == (2, 650)
    accept(folder, bids("new,energy,,9,1"))
    (failed,) = clear_pending(folder)
    assert f"pcm clear FOLDER --date {DAY}" in str(failed.error)
    assert "; other units." in succeed("clear", folder, "--date", DAY)
    assert owners(folder) == ["Cy Co", "Ann Ltd", "Cy Co"]


@pytest.mark.slow
def test_new_load_shares_move_only_the_hours_whose_load_changes(tmp_path):
    def buses(*shares):
        return "bus,zone,load_share\n1,Z,{}\n2,Z,{}\n".format(*shares)

    zonal = daily("hour,zone,mw", "1,Z,50", "2,Z,50")
    lines = "line,from_bus,to_bus,reactance\na,1,2,1\n"
    files = market([0, 0], QUICK, buses=buses(0.8, 0.2), lines=lines, load=zonal)
    succeed("clear", folder := write(tmp_path / "m", files))
    write(folder, {"buses.csv": buses(0.5, 0.5)})
    assert clear_pending(folder) == []
    accept(folder, daily("hour,bus,mw", "2,1,20", "2,2,30"))  # the same 50 MW in all
    clear_pending(folder)
    used = "SELECT mw FROM current_runs JOIN input_load USING (input_hash) ORDER BY hour, bus"
    assert sql(folder, used) == [(40,), (10,), (20,), (30,)]


def retire_cheap(folder):
    files = on_days(DAY, NEXT)
    for name in ("units.csv", "bids.csv"):
        files[name] = "".join(row for row in files[name].splitlines(True) if "cheap" not in row)
    write(folder, files)


@pytest.mark.slow
@pytest.mark.parametrize(
    "void_rows", [(), ("dear,energy,,100,31",), ("cheap,energy,,60,11",), OFFERS]
)
def test_a_unit_that_leaves_the_folder_keeps_its_past_days(two_days, void_rows):
    if void_rows:
        accept(two_days, bids(*void_rows))
        succeed("void", two_days, 1, "--why", "sent in error")
    retire_cheap(two_days)
    assert clear_pending(two_days) == [] and problems(two_days) == []


@pytest.mark.slow
def test_a_unit_that_has_left_keeps_no_offer_that_is_void(two_days):
    accept(two_days, bids("cheap,energy,,60,11"))
    clear_pending(two_days)
    retire_cheap(two_days)
    succeed("void", two_days, 1, "--why", "sent in error")
    clear_pending(two_days)
    assert public(two_days) == [(30,), (10,)]


def test_a_day_follows_from_a_state_that_was_written_into_units_csv(two_days):
    units = "unit,bus,p_max_mw,p_min_mw,participant,initial_hours,initial_mw\n"
    with Request(folder=two_days).store.read() as session:
        query = "SELECT unit, bus, p_max_mw, p_min_mw, participant, initial_hours, initial_mw"
        rows = session.rows(
            f"{query} FROM input_units JOIN runs USING (input_hash) WHERE run_id = 2"
        )
    write(two_days, on_days(NEXT) | {"units.csv": csv(units.strip(), *rows)})
    assert problems(two_days) == [] and current(two_days) == [(1, 500)]


@pytest.mark.slow
def test_a_unit_that_was_new_on_a_day_keeps_its_first_state(two_days):
    units = "unit,bus,p_max_mw,p_min_mw,initial_hours\ncheap,1,60,20,\ndear,1,100,,\nnew,1,9,,{}\n"
    succeed("clear", write(two_days, {"units.csv": units.format(-1)}), "--date", NEXT)
    assert clear_pending(write(two_days, {"units.csv": units.format(5)})) == []


@pytest.mark.slow
def test_a_day_whose_rows_come_back_keeps_its_handover(tmp_path):
    offers = "cheap,energy,,60,10", "dear,energy,,100,30", "S,energy,,20,1"
    days = {DAY: 30, NEXT: 70}
    files = market(
        [0] * 24,
        f"{QUICK}look_ahead_hours = 2",
        papers=False,
        storage="unit,bus,capacity_mwh,discharge_mw\nS,1,20,20\n",
        bids=joined(*(bids(*offers, day=day) for day in days)),
        load=joined(*(load(*[mw] * 24, day=day) for day, mw in days.items())),
    )
    succeed("clear", folder := write(tmp_path / "m", files))
    accept(folder, load(*[62] * 24, day=NEXT))
    clear_pending(folder)
    before = current(folder)
    (folder / "load.csv").unlink()
    succeed("status", folder)
    clear_pending(write(folder, files))
    assert current(folder) == before and before[0][0] == 1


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
    too_little = bids("cheap,energy,,25,10", "dear,energy,,1,30", day=FAR)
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


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "hours"), [("Etc/GMT+12", -12), ("Etc/GMT-14", 14)])
def test_today_is_the_markets_own_day(tmp_path, zone, hours):
    """At any time, one of these zones has another date than UTC."""
    today = (datetime.now(UTC) + timedelta(hours=hours)).date()
    days = today - timedelta(1), today
    folder = write(tmp_path / "m", on_days(*days, settings=f'timezone = "{zone}"\nhours = 1'))
    succeed("clear", folder)
    write(folder, {"bids.csv": bids(*OFFERS, day=FAR)})
    said = succeed("status", folder)
    assert [f"{day} is overdue" in said for day in days] == [False, True]


@pytest.mark.slow
@pytest.mark.usefixtures("cleared")
def test_a_revision_says_when_its_rules_differ(folder):
    said = "in more than its daily data: mechanism bcm, not pcm."
    assert said in succeed("clear", folder, "--mechanism", "bcm") and said in report_of(folder)
    accept(folder, offer(12))
    assert "differ" not in succeed("clear", folder, "--mechanism", "bcm")
    succeed("clear", write(folder, market(settings="price_cap = 99")), "--mechanism", "bcm")
    assert sql(folder, "SELECT changed_rules FROM publications ORDER BY 1 NULLS LAST LIMIT 2") == [
        ("mechanism bcm, not pcm",),
        ("price_cap 99.0, not 2000.0",),
    ]


def follows(folder):
    """From the schedules alone: a unit starts in hour 1 just if the day before left it off."""
    query = "SELECT is_on, is_start FROM current_schedules WHERE unit = 'cheap' ORDER BY trade_date"
    days = [(False, False), *sql(folder, query)]
    return all(starts == (on and not was_on) for (was_on, _), (on, starts) in pairwise(days))


@seeds(1, 60)
def test_any_order_of_work_leaves_one_history_or_says_that_it_does_not(tmp_path, seed):
    draw, days = random.Random(seed), [DAY + timedelta(n) for n in range(4)]
    # Two days have no bids but those that are submitted.
    folder = write(tmp_path / "m", on_days(*days, bid_days=draw.sample(days, 2)))
    succeed("status", folder)
    final = {}
    for _ in range(14):
        day, force = draw.choice(days), draw.choice([[], ["--force"]])
        sent = draw.choice([load(5, day=day), load(50, day=day), bids(*OFFERS, day=day)])
        number = draw.randint(1, value(folder, "SELECT count(*) FROM submissions") or 1)
        words = draw.choice(
            [
                ["clear", "--date", day],
                ["clear"],
                *[["submit", write(tmp_path, {"new.csv": sent}) / "new.csv"]] * 3,
                ["void", number, "--why", "x"],
                ["finalize", "--date", day, *force],
                ["finalize", "--to", day, *force],
            ]
        )
        assert pcm(words[0], folder, *words[1:]).code in (0, 2)
        if not follows(folder):
            assert "history" in problems(folder) and pcm("audit", folder).code == 1
        runs = dict(sql(folder, "SELECT trade_date, run_id FROM current_runs"))
        final = dict(sql(folder, "SELECT trade_date, run_id FROM closed_days")) | final
        assert final.items() <= runs.items()
    clear_pending(folder)
    assert follows(folder) or problems(folder)
    if not final:
        assert follows(folder) and problems(folder) == []
    lmps = sql(folder, "SELECT lmp FROM current_prices ORDER BY trade_date")
    assert public(folder) == lmps
