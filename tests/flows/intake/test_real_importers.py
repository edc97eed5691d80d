"""The importers of offers, storage, buyers and security, on small sources of our own."""

import gzip
import json
import random

import pytest

from pcm.intake.readers.folder import read_market
from tests.flows.intake.forms import zipped
from tests.flows.intake.test_importers import (
    MATPOWER,
    PGLIB,
    RTS,
    SOURCES,
    dropped_fields,
    notes_of,
    run,
)
from tests.support import (
    SHARED,
    clear,
    column,
    csv,
    damaged,
    line_with,
    load,
    needs_shared,
    pcm,
    succeed,
    write,
)

BCM = {"mechanism": "bcm", "pricing": "dual"}
TITLES = (
    "Day,Trading Interval,Masked Lead Participant ID,Masked Asset ID,"
    "Maximum Daily Energy Available,Economic Maximum,Economic Minimum,Hot Startup Price,"
    "No Load Price,Segment 1 Price,Segment 1 MW,Segment 2 Price,Segment 2 MW,Unit Status"
)


def offer_report(day="07/14/2026", hours=range(1, 25)):
    rows = []
    for hour in hours:
        status = "UNAVAILABLE" if hour == 24 else "ECONOMIC"
        rows.append(
            f"D,{day},{hour:0>2},7,11,0,100,{30 if hour == 5 else 10},90,4,20,40,35,40,{status}"
        )
        rows.append(f"D,{day},{hour:0>2},8,22,900,60,25,90,4,-5,70,,,MUST_RUN")
        rows.append(f"D,{day},{hour:0>2},8,33,0,60,25,90,4,5,70,,,UNAVAILABLE")
    return "\n".join(
        ["C,Offers", f"H,{TITLES}", "H,Date,String", *rows, f'T,"{len(rows)} lines"\n']
    )


UNIT = {
    "Bus": "a",
    "Production cost curve (MW)": [10, 100],
    "Production cost curve ($)": [150, 1050],
}
LINE = {"Source bus": "a", "Target bus": "b", "Susceptance (S)": 10, "Normal flow limit (MW)": 40}
INSTANCE = {
    "Parameters": {"Version": "0.4", "Time horizon (h)": 2},
    "Buses": {"a": {"Load (MW)": 0}, "b": {"Load (MW)": [30, 70]}},
    "Generators": {
        "coal": {
            **UNIT,
            "Initial status (h)": 5,
            "Initial power (MW)": 20,
            "Reserve eligibility": ["r"],
        },
        "sun": {"Bus": "b", "Type": "Profiled", "Maximum power (MW)": [0, 50], "Cost ($/MW)": 45},
    },
    "Transmission lines": {name: {**LINE, "Emergency flow limit (MW)": 50} for name in "xy"},
    "Contingencies": {"c": {"Affected lines": ["x"], "Affected generators": ["coal"]}},
    "Price-sensitive loads": {"mill": {"Bus": "b", "Revenue ($/MW)": 20, "Demand (MW)": 4}},
    "Storage units": {
        "battery": {
            "Bus": "b",
            "Maximum level (MWh)": 6,
            "Charge cost ($/MW)": 1,
            "Discharge cost ($/MW)": 2,
            "Maximum charge rate (MW)": 9,
            "Maximum discharge rate (MW)": 9,
        }
    },
    "Reserves": {"r": {"Type": "spinning", "Amount (MW)": 5}},
}


def imported(tmp_path, format_, content, *flags):
    return run(tmp_path, format_, *flags, files={"case": content})


def test_an_offer_report_with_its_load(tmp_path):
    text = "date,hour,mw\n" + "".join(f"2026-07-14,{hour},36\n" for hour in range(1, 25))
    flags = "--load", write(tmp_path, {"load.csv": text}) / "load.csv"
    done = imported(tmp_path, "isone", gzip.compress(offer_report().encode()), *flags)
    assert "in every hour: 33." in notes_of(done) and "STILL NEEDED" not in done.out
    bids = read_market(tmp_path / "out").tables["bids"]
    assert set(bids.filter(unit="11", hour=5)["product", "mw", "price"].rows()) == {
        ("energy", 40, 20),
        ("energy", 100, 35),
        ("minimum", 30, None),
        ("startup", None, 90),
        ("no_load", None, 4),
    }
    assert bids.filter(unit="11", hour=24).is_empty()
    own = bids.filter(unit="22")["product", "mw"].rows()
    assert set(own) == {("energy", 60), ("self_schedule", 25), ("daily_energy", 900)}
    assert clear(tmp_path / "out", **BCM).summary.bid_cost == 24 * 36 * -5


def test_an_offer_report_that_a_spreadsheet_saved_again(tmp_path):
    saved = offer_report().lower().replace(",7,11,", ",7.0,11.0,").replace(",", ";")
    for name, text in (("a", offer_report()), ("b", saved)):
        assert imported(tmp_path / name, "isone", text).code == 0
    for table in ("units.csv", "bids.csv"):
        assert len({(tmp_path / name / "out" / table).read_text() for name in "ab"}) == 1


def test_offer_reports_of_the_days_on_which_the_clock_changes(tmp_path):
    reports = {
        "a.csv": offer_report("03/08/2026", [1, 2, *range(4, 25)]),
        "b.csv": offer_report("11/01/2026", [1, 2, "02X", *range(3, 25)]),
    }
    out = succeed("import", "isone", write(tmp_path / "in", reports), tmp_path / "out")
    assert "STILL NEEDED: load" in out
    bids = read_market(tmp_path / "out").tables["bids"].filter(product="minimum")
    assert bids["hour"].to_list() == [4, 6]


def plain_report(day, hours=range(1, 25), daily_mwh=0):
    """As in 2014. The must-run unit's minimum is its row's number."""
    rows = [
        f"{day},{hour},8,22,{daily_mwh},60,{n},90,4,5,70,,,MUST_RUN"
        for n, hour in enumerate(hours, 1)
    ]
    return "\n".join([TITLES, *rows, ""])


def test_plain_reports_with_a_second_hour_2_and_too_little_daily_energy(tmp_path):
    files = {
        "offers/20141101Offers.csv.gz": gzip.compress(
            plain_report("2014-11-01", daily_mwh=301).encode()
        ),
        "offers/20141102Offers.zip": zipped(
            {"a.csv": plain_report("2014-11-02", [1, 2, *range(2, 25)], 301)}
        ),
        "load.csv": load(*[30] * 25, bus="system", day="2014-11-02"),
        "prices.csv": "date,price\n",
    }
    notes = succeed("import", "isone", write(tmp_path / "in", files), tmp_path / "out")
    assert "must-run energy: 22 on 2014-11-02." in notes and "prices.csv" in notes
    tables = read_market(tmp_path / "out").tables
    assert tables["bids"].filter(product="daily_energy")["mw"].to_list() == [301, 325]
    own = tables["bids"].filter(product="self_schedule")
    assert own.height == 49 and own["hour"].equals(own["mw"]) and tables["load"].height == 25


def test_only_the_reports_that_the_dates_need_are_read(tmp_path):
    early = plain_report("2014-08-31").replace(",Unit Status", "").replace(",MUST_RUN", "")
    files = {"20140901.csv": plain_report("2014-09-01"), "20140902.csv": b"\0", "august.csv": early}
    source = write(tmp_path / "in", files)
    assert "no offers for" not in succeed(
        "import", "isone", source, tmp_path / "a", "--date", "2014-09-01"
    )
    done = pcm("import", "isone", source, tmp_path / "b", "--to", "2014-09-01")
    assert done.code == 2 and "august.csv row 2, Unit Status" in done.err
    assert "before September 2014" in done.err


def test_reports_lie_in_the_folder_itself_or_else_deeper(tmp_path):
    report = plain_report("2014-09-01")
    deeper = {"09/1.csv": report, "more.zip": zipped({"2.csv": plain_report("2014-09-02")})}
    deeper["manuals.zip"] = zipped({"a.pdf": b"\0"})
    for name, own, days, said in (
        ("a", {}, 2, "offer reports: manuals.zip"),
        ("b", {"1.csv": report}, 1, "beside the reports: 09/1.csv, manuals.zip, more.zip"),
    ):
        out = tmp_path / f"from-{name}"
        assert said in succeed("import", "isone", write(tmp_path / name, deeper | own), out)
        assert read_market(out).tables["bids"]["trade_date"].n_unique() == days


def test_a_reports_other_columns_are_listed_if_they_hold_anything(tmp_path):
    text = (
        plain_report("2014-09-01")
        .replace("Status", "Status,Claim 10,Tide")
        .replace("RUN", "RUN,0.0,4")
    )
    assert "No Load Price, Tide." in notes_of(imported(tmp_path, "isone", text))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",20,40,35,", ",20,40,15,", "case row 4, Segment 2 Price: is below"),
        (",100,10,", ",1x0,10,", "case row 4, Economic Maximum"),
        ("MUST_RUN", "MAYBE", "case row 5, Unit Status"),
        ('T,"72 lines"', "", "may be cut off"),
        ("72 lines", "73 lines", "counts 73 rows"),
        (",02,7,", ",01,7,", "case row 7, Trading Interval"),
    ],
)
def test_a_faulty_offer_report(tmp_path, old, new, message):
    done = imported(tmp_path, "isone", offer_report().replace(old, new))
    assert (done.code, message in done.err) == (2, True), done.err


def test_unitcommitment_jl(tmp_path):
    done = imported(tmp_path, "unitcommitment-jl", gzip.compress(json.dumps(INSTANCE).encode()))
    assert dropped_fields(notes_of(done)) == ["Affected generators"]
    result = clear(tmp_path / "out", **BCM)
    assert column(result.schedules, "energy_mw") == {"coal": [30 + 4 + 6, 50], "sun": [0, 14]}
    assert column(result.prices, "lmp", "bus") == {"a": [10, 10], "b": [10, 45]}
    assert result.summary.total_cost == 2 * 50 + 90 * 10 + 14 * 45 + 6 * 3 + 4 * 20
    assert result.reserve_prices["requirement_mw"].to_list() == [5, 5]


def variant(tmp_path, **sections):
    """One unit that costs $500 an hour and $10 a MWh, and free wind that could serve the load."""
    curve = {"Production cost curve (MW)": [0, 100], "Production cost curve ($)": [500, 1500]}
    coal = {"Bus": "a", **curve, "Reserve eligibility": ["r"], **sections.pop("coal", {})}
    wind = {"Bus": "a", "Type": "Profiled", "Maximum power (MW)": 90}
    case = {
        "Parameters": INSTANCE["Parameters"],
        "Buses": {"a": {"Load (MW)": [50, 80]}},
        "Generators": {"coal": coal, "wind": wind},
        **sections,
    }
    notes = notes_of(imported(tmp_path, "unitcommitment-jl", json.dumps(case)))
    return clear(tmp_path / "out", **BCM), notes


@pytest.mark.parametrize("limit", [{}, {"Startup limit (MW)": 0}, {"Ramp up limit (MW)": 0}])
def test_must_run_in_some_hours_holds_with_a_minimum_of_0(tmp_path, limit):
    result, _ = variant(tmp_path, coal={"Must run?": [True, False], **limit})
    assert (column(result.schedules, "is_on")["coal"], result.summary.total_cost) == (
        [True, False],
        500,
    )


@pytest.mark.parametrize(
    ("penalty", "cost"), [(-1, 1000), (0, 0), (3, 2 * 40 * 3), ([0, 3], 40 * 3), ([-1, 0], 500)]
)
def test_only_a_negative_penalty_makes_a_reserve_hard(tmp_path, penalty, cost):
    reserve = {"Type": "spinning", "Amount (MW)": 40, "Shortfall penalty ($/MW)": penalty}
    assert variant(tmp_path, Reserves={"r": reserve})[0].summary.total_cost == cost


def test_penalties_of_0_and_hourly_terms_are_kept_or_named(tmp_path):
    free = {**LINE, "Flow limit penalty ($/MW)": 0, "Normal flow limit (MW)": [40, 30]}
    result, notes = variant(
        tmp_path,
        Buses={"a": {"Load (MW)": 0}, "b": {"Load (MW)": [50, 80]}},
        **{"Transmission lines": {"x": free}},
    )
    assert result.line_flows["flow_mw"].to_list() == [50, 80]
    assert "hourly Normal flow limit (MW): x" in notes


def test_fields_that_do_not_apply_are_listed(tmp_path):
    given = INSTANCE["Parameters"] | {"Reserve shortfall penalty ($/MW)": 5}
    _, notes = variant(tmp_path, coal={"Maximum power (MW)": 5}, Parameters=given)
    assert dropped_fields(notes) == ["Maximum power (MW)", "Reserve shortfall penalty ($/MW)"]


def test_every_importer_lists_a_field_that_it_does_not_know(tmp_path):
    pglib = PGLIB.replace('"must_run"', '"warm_up": 3, "must_run"')
    assert dropped_fields(notes_of(imported(tmp_path / "a", "pglib-uc", pglib))) == ["warm_up"]
    branches = RTS["branch.csv"].replace("Ratio", "Ratio,Sag,Spare").replace("1.5", "1.5,2,0")
    done = run(
        tmp_path / "b", "rts-gmlc", files=RTS | {"branch.csv": branches, "tides.csv": "a\n1\n"}
    )
    assert "columns of branch.csv: Sag." in notes_of(done) and "not read: tides.csv" in done.out
    matpower = MATPOWER.replace("0.1 0 40 0 0 0 0 1", "0.1 0.3 40 0 0 0 0 1")
    assert "mpc.branch: BR_B" in notes_of(imported(tmp_path / "c", "matpower", matpower))


def test_an_rts_gmlc_series_with_a_row_for_each_day(tmp_path):
    hours = range(1, 25)
    files = RTS | {
        "timeseries_pointers.csv": RTS["timeseries_pointers.csv"]
        + "DAY_AHEAD,Reg_Up,Requirement,up.csv\n",
        "up.csv": csv(f"Year,Month,Day,{','.join(map(str, hours))}", (2020, 1, 1, *hours)),
    }
    assert run(tmp_path, "rts-gmlc", files=files).code == 0
    needs = read_market(tmp_path / "out").tables["reserve"].filter(product="regulation_up")
    assert needs["mw"].to_list() == list(hours)


@pytest.mark.parametrize("format_", SOURCES)
def test_a_zipped_source_gives_the_same_market(tmp_path, format_):
    files = {f"../top/{name}": text for name, text in SOURCES[format_].items()}
    files["LICENSE"] = "Free."
    succeed("import", format_, write(tmp_path, {"a.zip": zipped(files)}) / "a.zip", tmp_path / "m")
    assert run(tmp_path, format_).code == 0
    assert (tmp_path / "m" / "bids.csv").read_text() == (tmp_path / "out" / "bids.csv").read_text()


def test_a_zip_of_several_cases_is_refused_with_their_names(tmp_path):
    source = write(tmp_path, {"a.zip": zipped({"a.m": MATPOWER, "b.m": MATPOWER})}) / "a.zip"
    done = pcm("import", "matpower", source, tmp_path / "m")
    assert done.code == 2 and line_with(done.err, "a.zip", "one file", "a.m, b.m")


def test_the_first_format_of_unitcommitment_jl(tmp_path):
    old = {**INSTANCE, "Parameters": {"Time (h)": 2}, "Reserves": {"Spinning (MW)": [3, 4]}}
    assert imported(tmp_path, "unitcommitment-jl", json.dumps(old), "--n-minus-1").code == 0
    market = read_market(tmp_path / "out")
    assert market.settings.n_minus_1 and market.tables["reserve"]["mw"].to_list() == [3, 4]


@pytest.mark.parametrize(
    ("format_", "content"),
    [("isone", offer_report()), ("unitcommitment-jl", json.dumps(INSTANCE))],
    ids=["isone", "unitcommitment-jl"],
)
def test_damaged_sources_give_only_clear_errors(tmp_path, format_, content):
    for seed in range(40):
        plain = content if seed % 8 else gzip.compress(content.encode())
        done = imported(tmp_path / str(seed), format_, damaged(plain, random.Random(seed)))
        assert done.code in (0, 2)


def test_matpower_keeps_buyers_reserves_dc_lines_shifts_and_ratings(tmp_path):
    text = (
        MATPOWER.replace("100 0 500 0;", "100 1 0 -30;")
        .replace("2 0 0 2 1 0 0 0 0 0;", "1 0 0 3 -30 -1500 -10 -700 0 0;")
        .replace("0.1 0 40 0 0 0 0 1", "0.1 0 40 44 48 0 -2 1")
    )
    text += """mpc.baseMVA = 50;
        mpc.dcline = [1 2 1 0 0 0 0 1 1 -15 15];
        mpc.reserves.zones = [1 1 0; 0 1 0]; mpc.reserves.req = [12; 5];
        mpc.reserves.cost = [1; 3]; mpc.reserves.qty = [20; 20];"""
    assert "mpc.reserves" not in notes_of(imported(tmp_path, "matpower", text))
    tables = read_market(tmp_path / "out").tables
    assert tables["lines"]["reactance", "emergency_mw", "phase_shift_deg"].row(0) == (0.2, 48, -2)
    assert tables["dc_lines"]["limit_mw"].item() == 15
    assert tables["demand_bids"]["mw", "price"].rows() == [(10, 70), (30, 40)]
    awards = clear(tmp_path / "out", **BCM).reserve_awards
    assert awards["unit", "mw"].rows() == [("G1", 7), ("G2", 5)]


@needs_shared
@pytest.mark.parametrize(
    ("number", "lmps"), [(1, [50, 50]), (2, [50, 60]), (3, [50, 70, 100]), (4, [50, 70, 90])]
)
def test_the_lmps_that_unitcommitment_jl_publishes(tmp_path, number, lmps):
    source = SHARED / "raw" / "UnitCommitment.jl" / f"lmp_simple_test_{number}.json"
    succeed("import", "unitcommitment-jl", source, tmp_path)
    assert clear(tmp_path, **BCM).prices["lmp"].to_list() == lmps


def test_an_asset_that_ever_claims_reserve_is_fast_start(tmp_path):
    claims = {("11", 3): "9,0", ("22", 24): ",5"}
    rows = [
        f"07/14/2026,{hour},7,{unit},0,50,10,90,4,20,50,,,ECONOMIC,{claims.get((unit, hour), '0,')}"
        for unit in ("11", "22", "33")
        for hour in range(1, 25)
    ]
    done = imported(tmp_path, "isone", "\n".join([f"{TITLES},Claim 10,Claim 30", *rows]))
    assert "30-minute reserve: 11, 22." in notes_of(done) and "Claim" not in done.out
    units = read_market(tmp_path / "out").tables["units"]
    assert units["unit", "fast_start"].rows() == [("11", True), ("22", True), ("33", False)]
