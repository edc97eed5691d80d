"""The importers of offers, storage, buyers and security, on small sources of our own."""

import gzip
import json
import random

import pytest

from flows.intake.readers.folder import read_market
from tests.flows.intake.test_importers import MATPOWER, notes_of, run
from tests.support import SHARED, clear, column, damaged, needs_shared, pcm, succeed, write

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
        "store": {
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
    load = "date,hour,mw\n" + "".join(f"2026-07-14,{hour},36\n" for hour in range(1, 25))
    flags = "--load", write(tmp_path, {"load.csv": load}) / "load.csv"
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
    assert "Dropped fields: Affected generators." in notes_of(done)
    result = clear(tmp_path / "out", **BCM)
    assert column(result.schedules, "energy_mw") == {"coal": [30 + 4 + 6, 50], "sun": [0, 14]}
    assert column(result.prices, "lmp", "bus") == {"a": [10, 10], "b": [10, 45]}
    assert result.summary.total_cost == 2 * 50 + 90 * 10 + 14 * 45 + 6 * 3 + 4 * 20
    assert result.reserve_prices["requirement_mw"].to_list() == [5, 5]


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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["folder", "network.nc"])
@pytest.mark.filterwarnings("ignore")
def test_pypsa_costs_what_pypsa_finds(tmp_path, name):
    pypsa = pytest.importorskip("pypsa")
    pypsa.options.general.allow_network_requests = False
    n = pypsa.Network(snapshots=range(3))
    n.add("Bus", ["a", "b", "c", "d"], v_nom=380, x=[8, 9, 9, 10], y=[50, 50, 51, 52])
    kind = "Al/St 240/40 4-bundle 380.0"
    n.add("Line", ["1", "2"], bus0=["a", "b"], bus1=["b", "c"], type=kind, length=90, s_nom=70)
    n.add("Transformer", "1", bus0="a", bus1="c", x=0.02, s_nom=100, s_max_pu=[1, 0.4, 1])
    n.add("Link", "k", bus0="c", bus1="d", p_nom=12, p_min_pu=-1)
    n.add("Generator", "wind", bus="a", p_nom=200, p_max_pu=[1, 0.9, 0.1], marginal_cost=1)
    n.add("Generator", "oil", bus="d", p_nom=50, marginal_cost=[70, 80, 90])
    commits = {"committable": True, "p_min_pu": 0.3, "start_up_cost": 99, "up_time_before": 0}
    n.add("Generator", "gas", bus="c", p_nom=150, marginal_cost=40, stand_by_cost=5, **commits)
    n.add("StorageUnit", "gas", bus="c", p_nom=10, max_hours=2, efficiency_store=0.9)
    n.add("Load", "town", bus="c", p_set=[60, 120, 90])
    n.add("Load", "isle", bus="d", p_set=20)
    (n.export_to_netcdf if name.endswith("nc") else n.export_to_csv_folder)(tmp_path / name)
    assert "transformer 1" in succeed("import", "pypsa", tmp_path / name, tmp_path / "out")
    n.optimize(solver_name="highs", log_to_console=False, threads=1)
    cost = clear(tmp_path / "out", **BCM, gap=0).summary.total_cost
    assert float(cost) == pytest.approx(n.objective, abs=0.01)
    assert read_market(tmp_path / "out").tables["buses"]["latitude"].to_list() == [50, 50, 51, 52]
    write(tmp_path, {"bad.nc": "not netCDF"})
    assert pcm("import", "pypsa", tmp_path / "bad.nc", tmp_path / "bad").code == 2


@needs_shared
@pytest.mark.parametrize(
    ("number", "lmps"), [(1, [50, 50]), (2, [50, 60]), (3, [50, 70, 100]), (4, [50, 70, 90])]
)
def test_the_lmps_that_unitcommitment_jl_publishes(tmp_path, number, lmps):
    source = SHARED / "raw" / "UnitCommitment.jl" / f"lmp_simple_test_{number}.json"
    succeed("import", "unitcommitment-jl", source, tmp_path)
    assert clear(tmp_path, **BCM).prices["lmp"].to_list() == lmps
