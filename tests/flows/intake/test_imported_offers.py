"""Imported offers: withdrawals, the price cap that admits them, and Prescient's RTS-GMLC."""

import json

import pytest

from pcm.intake.readers.folder import read_market
from tests.flows.intake.test_importers import MATPOWER, PGLIB, RTS, THERMAL, notes_of, run
from tests.flows.intake.test_real_importers import BCM, INSTANCE, TITLES, imported
from tests.support import clear, csv, line_with

HOURS = range(1, 25)
FIRST_DAY_ONLY = [9] * 24 + [0] * 24


def rows_on(tmp_path, day, table="bids"):
    """By owner, on the import's first day (0) or a later one. The folder draws no notice."""
    market = read_market(tmp_path / "out", (said := []).append)
    assert [notice for notice in said if "but no load" not in notice] == []
    rows = market.tables[table].filter(trade_date=sorted(market.dates_of("bids"))[day])
    owner, *columns = ("unit", "product") if table == "bids" else ("participant",)
    return rows.select(owner, *columns, "hour", "mw").rows_by_key(owner)


WITHDRAWN = [("energy", None, 0)]


def test_an_asset_that_is_unavailable_or_absent_all_day_is_withdrawn(tmp_path):
    states = {
        14: {11: "MUST_RUN", 22: "MUST_RUN"},
        15: {11: "UNAVAILABLE", 33: "MUST_RUN"},
        17: {11: "UNAVAILABLE"},
    }
    rows = [
        (f"07/{day}/2026", hour, 7, unit, "0,50,0,90,4,20,50,,", status)
        for day, units in states.items()
        for unit, status in units.items()
        for hour in HOURS
    ]
    assert "no offers for: 2026-07-16" in notes_of(imported(tmp_path, "isone", csv(TITLES, *rows)))
    offered = [("energy", None, 50)]
    assert [rows_on(tmp_path, day) for day in range(3)] == [
        {"11": offered, "22": offered, "33": WITHDRAWN},
        {"11": WITHDRAWN, "22": WITHDRAWN, "33": offered},
        {"11": WITHDRAWN, "22": WITHDRAWN, "33": WITHDRAWN},
    ]


def test_units_storage_and_buyers_with_0_mw_all_day_are_withdrawn(tmp_path):
    curve = {
        "Production cost curve (MW)": [0, FIRST_DAY_ONLY],
        "Production cost curve ($)": [5, 50],
    }
    rates = {f"Maximum {way} rate (MW)": FIRST_DAY_ONLY for way in ("charge", "discharge")}
    case = {
        "Parameters": {"Version": "0.4", "Time horizon (h)": 48},
        "Buses": {"b": {"Load (MW)": 5}},
        "Generators": {
            "coal": {"Bus": "b", **curve, "Startup costs ($)": [7]},
            "sun": {"Bus": "b", "Type": "Profiled", "Maximum power (MW)": FIRST_DAY_ONLY},
        },
        "Storage units": {"battery": INSTANCE["Storage units"]["battery"] | rates},
        "Price-sensitive loads": {
            "mill": {"Bus": "b", "Revenue ($/MW)": 2500, "Demand (MW)": FIRST_DAY_ONLY}
        },
    }
    notes = notes_of(imported(tmp_path, "unitcommitment-jl", json.dumps(case), "--hours", 48))
    assert line_with(notes, "price_cap", "20,000,", ": mill.")
    assert rows_on(tmp_path, 0)["battery"] == [("energy", None, 9)]
    assert read_market(tmp_path / "out").tables["storage"]["charge_mw"].item() == 9
    assert rows_on(tmp_path, 1) == dict.fromkeys(("coal", "sun", "battery"), WITHDRAWN)
    assert rows_on(tmp_path, 1, "demand_bids") == {"mill": [(None, 0)]}


def pglib_with(**terms):
    return json.dumps(json.loads(PGLIB) | {"thermal_generators": {"coal": THERMAL | terms}})


def test_a_unit_of_0_mw_is_withdrawn_with_its_start_up_cost(tmp_path):
    curve = [{"mw": 0, "cost": 9}]
    case = pglib_with(power_output_minimum=0, power_output_maximum=0, piecewise_production=curve)
    assert "price_cap" not in notes_of(imported(tmp_path, "pglib-uc", case))
    assert rows_on(tmp_path, 0)["coal"] == WITHDRAWN


def costing(at_10_mw, at_50_mw):
    points = [{"mw": 10, "cost": at_10_mw}, {"mw": 50, "cost": at_50_mw}]
    return pglib_with(piecewise_production=points)


@pytest.mark.parametrize(
    ("format_", "case", "cap"),
    [
        ("pglib-uc", pglib_with(startup=[{"lag": 1, "cost": 500_000}]), 2000),
        ("pglib-uc", pglib_with(startup=[{"lag": 1, "cost": 500_001}]), 20_000),
        ("pglib-uc", costing(100_001, 100_001), 20_000),
        ("pglib-uc", costing(-300_000, 0), 200_000),
        ("pglib-uc", costing(5e7, 25e7), 10_000_000),
        (
            "matpower",
            MATPOWER + "mpc.reserves.zones = [1 0 0]; mpc.reserves.req = [5];"
            "mpc.reserves.cost = [2500]; mpc.reserves.qty = [9];",
            20_000,
        ),
    ],
    ids=["at the limit", "start", "no-load", "below zero", "the highest cap", "reserve"],
)
def test_price_cap_is_raised_to_admit_every_price(tmp_path, format_, case, cap):
    notes = notes_of(imported(tmp_path, format_, case))
    assert read_market(tmp_path / "out").settings.price_cap == cap
    assert (f"Raised price_cap to {cap:,}" in notes) == (cap > 2000)


def prescient(*pointed, **files):
    """Only the columns that Prescient needs, and blank wherever it allows that."""
    gen = (
        "GEN UID,Bus ID,Unit Type,Fuel,PMax MW,PMin MW,Min Up Time Hr,Min Down Time Hr,"
        "Ramp Rate MW/Min,Start Time Hot Hr,Start Time Cold Hr,Start Heat Hot MBTU,"
        "Start Heat Cold MBTU,Non Fuel Start Cost $,Fuel Price $/MMBTU,"
        "Output_pct_0,Output_pct_1,HR_avg_0,HR_incr_1\n"
        "steam,1,STEAM,C,50,10,2,1,1,,,,,70,2,0.2,1,12000,10000\n"
        "ct,2.0,CT,G,40,,1,1,,1,,20,,,5,0.5,1,8000,10000\n"
        "dam,2,ROR,H,10\nsun,2,PV,S\n"
    )
    pointers = [("7", "MW Load"), ("sun", "PMax MW"), *pointed]
    series = [(2020, 1, day, hour, 80, 5 * (day == 1), 30, 3) for day in (1, 2) for hour in HOURS]
    return {
        "gen.csv": gen,
        "bus.csv": RTS["bus.csv"],
        "branch.csv": "UID,From Bus,To Bus,X,Cont Rating,Tr Ratio\nA1,1,2,0.1,,\n",
        "timeseries_pointers.csv": csv(
            "Simulation,Object,Parameter,Data File",
            *[("DAY_AHEAD", *p, "da.csv") for p in pointers],
        ),
        "da.csv": csv("Year,Month,Day,Period,7,sun,steam,Reg_Up", *series),
        **{f"{name}.csv": text for name, text in files.items()},
    }


def test_rts_gmlc_as_prescient_has_it(tmp_path):
    files = prescient(initial_status="steam,ct\n-3,-1\n0,0\n")
    notes_of(run(tmp_path, "rts-gmlc", "--from", "2020-01-01", "--to", "2020-01-02", files=files))
    assert rows_on(tmp_path, 1)["sun"] == WITHDRAWN
    units = read_market(tmp_path / "out").tables["units"]
    assert units.filter("fast_start")["unit"].to_list() == ["ct"]
    # The sun and the dam give 15 MW for nothing, steam 50 MW, and the ct the other 15.
    hour = (10 * 24 + 40 * 20) + 15 * 40
    assert clear(tmp_path / "out", **BCM).summary.bid_cost == 24 * hour + 70 + 20 * 5


def test_prescients_reserves_state_and_series_of_a_thermal_unit(tmp_path):
    files = prescient(
        ("steam", "PMax MW"),
        ("Reg_Up", "Requirement"),
        reserves="Reserve Product,Requirement (MW)\nSpin_Up_R7,4\n",
        initial_status="steam\n5\n25\n",
    )
    notes_of(run(tmp_path, "rts-gmlc", files=files))
    tables = read_market(tmp_path / "out").tables
    needs = set(tables["reserve"]["product", "zone", "mw"].rows())
    assert needs == {("reserve", "7", 4), ("regulation_up", None, 3)}
    assert tables["units"]["initial_hours", "initial_mw"].rows()[:2] == [(5, 25), (1, None)]
    assert set(tables["bids"].filter(unit="steam")["product", "mw", "price"].rows()) == {
        ("energy", 30, 20),
        ("no_load", None, 40),
        ("startup", None, 70),
        ("reserve", 10, 0),
        ("regulation_up", 5, 0),
    }


def test_day_ahead_periods_shorter_than_an_hour_are_refused(tmp_path):
    files = prescient()
    files["da.csv"] += "2020,1,1,25,80,5,30,3\n"
    done = run(tmp_path, "rts-gmlc", files=files)
    assert done.code == 2 and line_with(done.err, "da.csv row 50, Period", "24 periods")
