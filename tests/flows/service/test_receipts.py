"""What a sender and the operator are told of each submission."""

import json
import random
import re
import time
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import pytest

from pcm.causes import rerun_cause
from pcm.intake.changes import changes
from pcm.intake.received import Received
from pcm.intake.submissions import Submission, submit
from pcm.request import Request
from tests.pcm_core.test_real_market import TWO, two_buses
from tests.support import (
    DAY,
    bids,
    daily,
    days_of,
    joined,
    line_with,
    load,
    market,
    offer,
    pcm,
    read,
    seeds,
    succeed,
    write,
)

DAY_LONG = [50] * 24


def send(folder, text, *flags):
    done = pcm("submit", folder, write(folder.parent, {"new.csv": text}) / "new.csv", *flags)
    return done.code, [line.strip() for line in (done.out or done.err).splitlines()]


def says(lines, *parts):
    return line_with("\n".join(lines), *parts)


def warnings(lines):
    return [line.partition(", ")[2] for line in lines if line.startswith("Warning: on")]


def test_a_receipt_says_what_each_unit_drops(folder):
    more = "cheap,reserve,,5,1", "cheap,startup,,,9", "costly,reserve,3,5,1", "costly,reserve,4,5,1"
    write(folder, market(DAY_LONG, bids=bids(*TWO, *more)))
    sent = (
        "cheap,energy,14,60,11",
        "costly,energy,,100,30",
        "costly,energy,7,0",
        "costly,reserve,4,5,2",
    )
    code, lines = send(folder, bids(*sent))
    assert code == 0 and says(lines, "replaces", "unit cheap", "unit costly")
    cheap, costly = warnings(lines)
    assert line_with(cheap, "unit cheap", "energy in 23 hours (1-13, 15-24)", "reserve, startup")
    assert line_with(costly, "unit costly", "energy in 1 hour (7)", "reserve in 1 hour (3)")
    assert lines[2] in (folder.parent / "new.csv.1.receipt.txt").read_text()
    # The same again drops nothing, since it replaces the last submission and not the folder.
    _, again = send(folder, bids(*sent))
    assert says(again, "not change", "unit cheap", "unit costly") and not warnings(again)


def test_a_receipt_for_buyers_outages_and_load(folder):
    bid = "bus,mw,price,participant,hour"
    files = two_buses([30, 30], demand_bids=daily(bid, "2,5,50,mill,"), outages=daily("line", "a"))
    write(folder, files)
    (warning,) = warnings(send(folder, daily(bid, "2,5,50,mill,2"))[1])
    assert line_with(warning, "mill", "bus 2", "drops", "1 hour (1)")
    _, lines = send(folder, daily("line,hour", "a,1", "b,2"))
    (warning,) = warnings(lines)
    assert line_with(warning, "line a", "drops", "1 hour (2)") and says(lines, "adds", "line b")
    _, lines = send(folder, joined(load(35, 30, bus="2"), load(1, 2)))
    assert says(lines, "changes 1 row", "(bus 2; hour 1)", "30 MWh to 35 MWh")
    assert says(lines, "adds 2 rows", "(bus 1; hours 1-2)", " 3 MWh")


@seeds(3, 40)
def test_dropped_hours_against_a_count_by_hand(seed):
    draw = random.Random(seed)
    day, hours = draw.choice([(DAY, 24), (date(2026, 3, 8), 23), (date(2026, 11, 1), 25)])

    def random_offer():
        rows = {hour: draw.choice([0, 60]) for hour in draw.sample(range(1, hours + 1), 6)}
        rows |= draw.choice([{}, {"": 0}, {"": 60}, {"": 60}])
        held = {hour for hour in range(1, hours + 1) if rows.get(hour, rows.get(""))}
        text = bids(*(f"cheap,energy,{hour},{mw},10" for hour, mw in rows.items()), day=day)
        zone = 'timezone = "America/Chicago"'
        return held, read(market([], zone, bids=text, load=load(*[5] * hours, day=day)))

    (before, old), (after, new) = random_offer(), random_offer()
    said = " ".join(changes("bids", new.tables["bids"], old, new))
    spans = re.findall(r"(\d+)(?:-(\d+))?", said.partition(" (")[2].partition(".")[0])
    assert {h for a, b in spans for h in range(int(a), int(b or a) + 1)} == before - after


def test_a_file_that_a_later_one_has_replaced_changes_nothing(folder, take):
    write(folder / "inbox", {"first.csv": bids("cheap,energy,,0")})
    time.sleep(0.02)
    send(folder, offer(12))
    (receipt,) = take()
    assert len(receipt.changes) == 1 and says(receipt.changes, "not change", "unit cheap")
    assert says(receipt.notices, "arrived later", "replaced")


def test_dates_that_cannot_be_cleared_are_named(folder):
    sent = joined(offer(11), *(offer(11, f"2025-07-{n}") for n in (14, 15, 20)))
    assert any(
        "no load for 2025-07-14 to 2025-07-15, 2025-07-20." in s for s in send(folder, sent)[1]
    )
    assert any("no bids for 2027-01-01." in s for s in send(folder, load(5, day="2027-01-01"))[1])
    only_buyers = "trade_date,bus,mw,price\n2025-07-20,1,5,50\n"
    assert says(send(folder, only_buyers)[1], "no load", "2025-07-20", "demand bids")
    assert not any("no load" in line for line in send(folder, offer(12))[1])


def test_a_receipt_gives_the_time_that_the_gate_judged(folder):
    write(folder, market([50], 'timezone = "Asia/Tokyo"\nhours = 1\ngate_close = "10:00"'))
    succeed("status", folder)
    arrived = datetime(2026, 7, 13, 9, 59, 58, tzinfo=ZoneInfo("Asia/Tokyo")).astimezone(UTC)
    file = Submission("a.csv", Received.of(offer(12).encode()), arrived_by=arrived)
    ((_, receipt),) = submit(Request(folder=folder).store, [file])
    assert receipt.status == "accepted"
    assert line_with(receipt, "arrived", "2026-07-13 09:59:58 JST")
    assert "2026-07-13 09:59:58 JST" in succeed("submissions", folder)


def places(lines):
    return [found[1] for line in lines if (found := re.match(r"new.csv (row \d+, \w+)", line))]


def test_a_refusal_lists_every_fault_at_once(folder):
    units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,50,20\n"
    write(folder, market(settings='gate_close = "10:00"', units=units))
    rows = "chaep,energy,,60,10", "costly,enrgy,,9,9", "costly,energy,,999,9", "steam,energy,,5,9"
    code, lines = send(folder, bids(*rows, day="2020-01-02"))
    assert (code, places(lines)) == (
        2,
        ["row 2, trade_date", "row 2, unit", "row 3, product", "row 4, mw", "row 5, mw"],
    )


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        (bids("cheap,energy,,5,9", "cheap,energy,,6o,9"), ["row 3, mw"]),
        (bids("cheap,energy,,60,5", "cheap,energy,x,30,50"), ["row 3, hour"]),
        (bids("cheap,energy,98,60,5", "cheap,energy,99,60,5"), ["row 2, hour", "row 3, hour"]),
        (daily("hour,mw,product", "1,5,foo", "1,5,bar"), ["row 2, product", "row 3, product"]),
        (daily("bus,mw,price,hour", "1,5,10,x", "1,9,20,y"), ["row 2, hour", "row 3, hour"]),
    ],
)
def test_a_faulty_row_draws_no_false_fault_on_others(folder, text, faults):
    write(folder, market(units="unit,bus,p_max_mw,p_min_mw\ncheap,1,60,20\ncostly,1,100,\n"))
    _, lines = send(folder, text)
    assert places(lines) == faults and len(lines) == len(faults) + 2
    table = "bids" if "unit" in text else "reserve" if "product" in text else "demand_bids"
    assert len(pcm("check", write(folder, {f"{table}.csv": text})).err.splitlines()) == len(faults)


@pytest.mark.parametrize(
    ("header", "cells", "faults"),
    [
        ("hour,mw,prise", "1,60,9", ["row 1, prise", "row 2, unit"]),
        ("hour,mw,price,colour", "1,60,9,red", ["row 1, colour", "row 2, unit"]),
        ("hour,mw,dollars", "1,60,9", ["row 1, dollars"]),
    ],
)
def test_rows_are_checked_under_a_faulty_header_if_it_is_clear(folder, header, cells, faults):
    code, lines = send(folder, daily(f"unit,product,{header}", f"chaep,energy,{cells}"))
    assert (code, places(lines)) == (2, faults)
    assert ("No rows were checked" in str(lines)) == (len(faults) == 1)


@pytest.mark.parametrize(
    ("rows", "mwh"),
    [
        (["cheap,energy,,20,10"], 60),
        (["cheap,energy,,60,10", "cheap,energy,2,1,10"], 121),
        (["cheap,energy,,60,10", "cheap,daily_energy,,0"], 0),
    ],
)
def test_a_receipt_says_when_a_unit_offers_less_energy(folder, rows, mwh):
    _, lines = send(write(folder, market([50] * 3)), bids(*rows))
    assert says(lines, DAY, "unit cheap", f" {mwh} MWh", "down from 180")
    assert "down from" not in str(send(folder, offer(11)))


def test_a_receipt_doubts_an_hour_that_is_not_cleared_and_a_name_that_is_nearly_known(folder):
    write(folder, market(demand_bids=daily("bus,mw,price,participant", "1,5,50,Smelter")))
    said = str(send(folder, daily("bus,mw,price,participant,hour", "1,5,50,Smeltr,9")))
    assert line_with(said, "after hour 1", "not cleared", "mean Smelter")


@pytest.mark.usefixtures("before_the_gate")
def test_a_participant_hears_every_fault_and_nothing_of_others(folder):
    rows = "chaep,energy,,60,10", "costly,energy,,999,9", "cheap,energy,,61,x", "daer,energy,,1,1"
    _, lines = send(folder, bids(*rows), "--participant", "Ann Ltd")
    expected = ["row 2, unit", "row 3, unit", "row 4, mw", "row 4, price", "row 5, unit"]
    assert sorted(places(lines)) == expected
    assert re.findall(r"Did you mean (\w+)", str(lines)) == ["cheap"] and "100" not in str(lines)


@pytest.mark.usefixtures("before_the_gate")
def test_a_participant_may_offer_its_own_storage_unit(folder):
    storage = "unit,bus,capacity_mwh,discharge_mw,participant\nbattery,1,50,20,Ann Ltd\n"
    write(folder, market(storage=storage))
    assert send(folder, bids("battery,energy,,20,2"), "--participant", "Ann Ltd")[0] == 0


@pytest.mark.usefixtures("before_the_gate")
def test_a_misspelt_folder_gets_one_suggestion(folder, take):
    write(
        folder / "inbox" / "Anne Ltd", {"b.csv": bids("cheap,energy,,30,9", "cheap,energy,,60,9")}
    )
    (reason,) = take()[0].reasons
    assert line_with(reason, "b.csv", "Anne Ltd", "no participant", "mean Ann Ltd")


@pytest.mark.usefixtures("before_the_gate")
def test_submissions_are_listed(folder):
    assert succeed("submissions", folder) == "No submissions.\n"
    send(folder, offer(12), "--participant", "Ann Ltd")
    send(folder, offer("x", "2026-07-15"))
    succeed("void", folder, 1, "--why", "sent in error")
    first, second = succeed("submissions", folder).splitlines()[2:4]
    assert re.fullmatch(
        r" 1  20\S+ \S+ UTC  Ann Ltd +new.csv  2026-07-14  void +sent in error", first
    )
    assert re.search(r"the operator  new.csv  2026-07-15  refused +1 fault", second)
    found = json.loads(succeed("submissions", folder, "--date", "2026-07-15", "--format", "json"))
    assert [(row["submission_id"], len(row["reasons"])) for row in found] == [(2, 1)]
    assert line_with(succeed("submissions", folder, 1), "void", "sent in error")
    assert pcm("submissions", folder, 9).code == pcm("submissions", folder / "none").code == 2


@pytest.mark.parametrize(
    ("mw", "settings"),
    [(161, "load_shed_price = 900"), (50, "reserve_fraction = 0.1\nreserve_shortage_price = 99")],
)
def test_a_shortage_needs_the_operator_until_its_day_is_final(folder, mw, settings):
    succeed("clear", write(folder, market([mw], settings)))
    done = pcm("status", folder, "--check", "--format", "json")
    assert (done.code, [p["kind"] for p in json.loads(done.out)["problems"]]) == (1, ["shortage"])
    succeed("finalize", folder)
    succeed("status", folder, "--check")


@pytest.mark.slow
def test_the_cause_of_a_rerun(folder):
    def cause(day=DAY):
        with Request(folder=folder).store.read() as session:
            return (rerun_cause(session, day) or [None])[0]

    succeed("status", write(folder, days_of(market(), 2)[0]))
    assert cause() is None
    succeed("clear", folder)
    for sent in (offer(12), offer(13), load(50)):  # the last changes nothing
        send(folder, sent)
    succeed("void", folder, 2, "--why", "x")
    assert cause() == "submission 1 and void submission 2"
    succeed("clear", folder, "--date", DAY)
    succeed(
        "status", write(folder, {"bids.csv": (folder / "bids.csv").read_text().replace("30", "31")})
    )
    assert cause() == "changed inputs"
    assert cause(date(2026, 7, 15)) == "a change to 2026-07-14"
