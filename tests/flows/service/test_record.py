"""One history from day to day."""

import json
import random
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from pcm.request import Request
from tests.flows.service.days import FAR, OFFERS, QUICK, UNITS, on_days, public
from tests.flows.service.test_controls import accept, problems
from tests.flows.service.test_operating import NEXT, clear_pending, current
from tests.reports import report_of
from tests.support import (
    DAY,
    bids,
    csv,
    daily,
    joined,
    line_with,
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


def test_a_day_that_loses_its_bids_has_no_run_and_the_next_starts_without_it(tmp_path):
    folder = write(tmp_path / "m", on_days(DAY, NEXT, bid_days=[NEXT]))
    accept(folder, bids(*OFFERS))
    succeed("clear", folder)
    assert current(folder) == [(1, 600), (1, 500)]
    assert "no current run" in pcm("void", folder, 1, "--why", "x").err
    assert current(folder) == [(1, 500)] and len(public(folder)) == 1
    assert problems(folder) == ["overdue", "history"]
    done = pcm("audit", folder)
    assert done.code == 1 and line_with(done.out, "run 1", DAY, "no longer current")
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
    parts = NEXT, "not follow", "run 2", DAY, "cheap"
    for done in (pcm("status", folder, "--check"), pcm("audit", folder)):
        assert done.code == 1 and line_with(done.out, *parts)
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
    "void_rows", [(), ("costly,energy,,100,31",), ("cheap,energy,,60,11",), OFFERS]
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
    units = (
        "unit,bus,p_max_mw,p_min_mw,initial_hours\ncheap,1,60,20,\ncostly,1,100,,\nnew,1,9,,{}\n"
    )
    succeed("clear", write(two_days, {"units.csv": units.format(-1)}), "--date", NEXT)
    assert clear_pending(write(two_days, {"units.csv": units.format(5)})) == []


@pytest.mark.slow
def test_a_day_whose_rows_come_back_keeps_its_handover(tmp_path):
    offers = "cheap,energy,,60,10", "costly,energy,,100,30", "S,energy,,20,1"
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
    said = "mechanism bcm, not pcm"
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
