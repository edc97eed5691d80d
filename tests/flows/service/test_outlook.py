"""What pcm status says of the next day to clear, before its gate."""

import json
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import pytest

from pcm.intake.ingest import ingest
from pcm.request import Request
from pcm.service.outlook import outlook
from tests.flows.service.days import FAR, OFFERS, on_days
from tests.flows.service.test_controls import accept
from tests.support import DAY, PCM, bids, csv, joined, line_with, load, pcm, succeed, write

LATER = FAR + timedelta(1)
FLEET = """unit,bus,p_max_mw,participant,to_date
cheap,1,60,Ann Ltd,
costly,1,100,Bo Inc,
spare,1,10,Ann Ltd,
withdrawn,1,10,Cy,
out,1,10,Di,
retired,1,10,Ed,2098-12-31
"""


def status(folder, *words):
    done = pcm("status", folder, "--format", "json", "--check", *words)
    assert done.code < 2, done.err
    found = json.loads(done.out)
    assert done.code == bool(found["problems"])
    return found["outlook"], [problem["kind"] for problem in found["problems"]]


def loads(*rows):
    return csv("trade_date,participant,bus,mw,hour", *((*row, 1) for row in rows))


def test_a_silent_seller_is_named_and_fails_the_check_until_it_offers(tmp_path):
    files = {
        "units.csv": FLEET,
        "bids.csv": bids("cheap,energy,,60,10", "withdrawn,energy,,0", day=FAR),
        "load.csv": load(90, day=FAR),
        "outages.csv": csv("trade_date,unit", (FAR, "out")),
    }
    folder = write(tmp_path / "m", on_days(FAR) | files)
    (day,), problems = status(folder)
    assert problems == ["capacity"] and day["missing_offers"] == [
        {"participant": "Ann Ltd", "units": ["spare"], "sent_some": True},
        {"participant": "Bo Inc", "units": ["costly"], "sent_some": False},
    ]
    text = succeed("status", folder)
    assert line_with(text, "Ann Ltd", "spare") and line_with(text, "No offer", "Bo Inc")
    assert line_with(text, "60.00", "90.00", "-30.00") and line_with(text, FAR, "30 MW", "hour 1")
    accept(folder, bids("costly,energy,,100,30", "spare,energy,,0", day=FAR))
    text = succeed("status", folder, "--check")
    assert line_with(text, "Nobody is missing", "70 MW") and "offered MW" not in text
    assert line_with(succeed("status", folder, "--date", FAR), "160.00", "90.00", "70.00")


def test_a_buyer_is_one_that_lately_had_load_or_a_bid(tmp_path):
    old = FAR - timedelta(30)
    files = {
        "buses.csv": "bus\n1\n2\n",
        "lines.csv": "line,from_bus,to_bus,reactance\nl,1,2,0.1\n",
        "load.csv": loads(
            (old, "Gone", 1, 5),
            *((FAR, name, 1, 5) for name in ("Town", "City", "Mill")),
            (FAR, "City", 2, 5),
            (LATER, "City", 1, 5),
        ),
        "demand_bids.csv": csv(
            "trade_date,participant,bus,mw,price",
            *((FAR, name, 1, 5, 9) for name in ("Smelter", "Pump")),
            *((LATER, name, 1, 5, 9) for name in ("Mill", "Pump")),
        ),
    }
    (day,), _ = status(write(tmp_path, on_days(LATER) | files), "--date", LATER)
    assert [tuple(own.values()) for own in day["missing_load"]] == [
        ("City", ["2"], True),
        *((name, ["1"], False) for name in ("Mill", "Smelter", "Town")),
    ]


@pytest.mark.slow
def test_offers_that_stand_count_and_are_named(tmp_path):
    files = on_days(FAR, LATER, bid_days=[FAR])
    (day,), problems = status(write(tmp_path, files), "--date", LATER)
    assert problems == ["capacity"] and len(day["missing_offers"]) == 2
    write(tmp_path, {"market.toml": files["market.toml"] + "standing_offers = true"})
    text = succeed("status", tmp_path, "--date", LATER, "--check")
    assert line_with(text, "stand", "Ann Ltd", "Bo Inc", FAR) and "No offer" not in text


def test_which_day_is_next(tmp_path):
    first = date(2030, 1, 10)
    days = [first + timedelta(n) for n in range(3)]
    store = Request(folder=write(tmp_path, on_days(*days))).store
    ingest(tmp_path, store)

    def shown(day, hour, cleared=(), is_served=False):
        states = {date(2030, 1, own): "cleared" for own in cleared}
        found = outlook(session, datetime(2030, 1, day, hour, tzinfo=UTC), states, is_served)
        return [own["date"].day for own in found]

    with store.read() as session:
        assert shown(1, 9) == shown(9, 9) == [10]
        assert shown(9, 11, cleared=[10]) == [11]
        assert shown(9, 11) == shown(9, 9, cleared=[10]) == [10, 11]
        assert shown(12, 9) == [13]
        assert shown(14, 9) == shown(25, 9, is_served=True) == []
        assert shown(14, 9, is_served=True) == [15]


@pytest.mark.slow
def test_bids_without_load_and_a_closed_gate_do_not_fail_the_check(tmp_path):
    (day,), problems = status(write(tmp_path / "a", on_days(DAY, bid_days=[FAR])))
    assert (day["date"], day["has_load"], problems) == (str(FAR), False, [])
    tomorrow = datetime.now(UTC).date() + timedelta(1)
    files = on_days(tomorrow, bid_days=[DAY], settings='gate_close = "00:00"')
    (day,), problems = status(write(tmp_path / "b", files), "--date", tomorrow)
    assert (day["short_hours"], day["is_gate_open"], problems) == ([1], False, [])


@pytest.mark.usefixtures("cleared")
def test_a_study_of_past_days_has_no_outlook(folder):
    assert status(folder) == ([], []) and pcm("status", folder, "--date", FAR).code == 2


@pytest.mark.slow
def test_storage_starts_from_the_day_before_and_scipy_is_not_loaded(tmp_path):
    header = "unit,bus,capacity_mwh,discharge_mw,initial_mwh,final_mwh"
    files = {
        "storage.csv": csv(header, ("cell", 1, 30, 20, 8, 0)),
        "bids.csv": joined(*(bids(*OFFERS, "cell,energy,,20,0", day=d) for d in (FAR, LATER))),
        "load.csv": joined(load(50, day=FAR), load(170, day=LATER)),
    }
    folder = write(tmp_path, on_days(FAR) | files)

    def storage_mw(day):
        return status(folder, "--date", day)[0][0]["hours"][0]["storage_mw"]

    assert (storage_mw(FAR), storage_mw(LATER)) == (8, 20)
    succeed("clear", folder, "--date", FAR)
    assert storage_mw(LATER) == 0
    command = [sys.executable, "-X", "importtime", *PCM[1:], "status", folder, "--check"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and line_with(done.stdout, LATER, "10 MW")
    assert "scipy" not in done.stderr
