"""Each importer on a small source of our own, with answers worked out by hand."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcm.intake.readers.folder import read_market
from tests.support import clear, column, csv, damaged, line_with, pcm, sql, succeed, write

MATPOWER = """function mpc = small
mpc.version = '2';
mpc.bus = [
  1 3   0 0 0 0 1;
  2 1  95 0 5 0 2;  % 5 MW of shunt conductance
  3 4  70 0 0 0 2;
];
mpc.gen = [
  1 0 0 0 0 1 100 1 200 10;
  2 0 0 0 0 1 100 1 ...
     80 20;
  2 0 0 0 0 1 100 0 500 0;
];
mpc.branch = [
  1 2 0 0.1 0 40 0 0 0 0 1;
  1 2 0 0.1 0 0  0 0 2 0 1;
  1 2 0 0.1 0 1  0 0 0 0 0;
];
mpc.gencost = [
  2 0 0 3 0.1 10 7 0 0 0;
  1 0 0 3 0 0 30 900 60 2100;
  2 0 0 2 1 0 0 0 0 0;
];
"""
THERMAL = {
    "must_run": 0,
    "power_output_minimum": 10,
    "power_output_maximum": 50,
    "ramp_up_limit": 40,
    "ramp_down_limit": 40,
    "ramp_startup_limit": 50,
    "ramp_shutdown_limit": 50,
    "time_up_minimum": 1,
    "time_down_minimum": 1,
    "power_output_t0": 0,
    "unit_on_t0": 0,
    "time_up_t0": 0,
    "time_down_t0": 6,
    "startup": [{"lag": 1, "cost": 5}, {"lag": 4, "cost": 80}],
    "piecewise_production": [
        {"mw": 10, "cost": 300},
        {"mw": 30, "cost": 700},
        {"mw": 50, "cost": 1300},
    ],
}
PGLIB = json.dumps(
    {
        "time_periods": 2,
        "demand": [45, 28],
        "reserves": [5, 5],
        "thermal_generators": {"coal": THERMAL},
        "renewable_generators": {
            "wind": {"power_output_minimum": [0, 2], "power_output_maximum": [5, 30]}
        },
    }
)
GEN = (
    "GEN UID,Bus ID,Unit Type,Category,Fuel,PMax MW,PMin MW,Min Up Time Hr,Min Down Time Hr,"
    "Ramp Rate MW/Min,Start Time Hot Hr,Start Time Warm Hr,Start Time Cold Hr,Start Heat Hot MBTU,"
    "Start Heat Warm MBTU,Start Heat Cold MBTU,Non Fuel Start Cost $,Fuel Price $/MMBTU,VOM,"
    "Output_pct_0,Output_pct_1,Output_pct_2,HR_avg_0,HR_incr_1,HR_incr_2\n"
    "coal,1,STEAM,Coal,Coal,100,40,2.2,4,2,1,3,9,10,20,30,5,2,1,0.4,1,NA,12000,9000,NA\n"
    "dam,2,HYDRO,Hydro,Hydro,50,0\nbattery,2,STORAGE,Storage,Storage,50,0\n"
)
POINTED = [("dam", "PMax MW"), ("dam", "PMin MW"), ("7", "MW Load")]
RTS = {
    "gen.csv": GEN,
    "bus.csv": "Bus ID,Bus Type,MW Load,Area\n1,PV,10,7\n2,Ref,30,7\n",
    "branch.csv": "UID,From Bus,To Bus,X,Cont Rating,Tr Ratio\nA1,1,2,0.1,175,1.5\n",
    "reserves.csv": "Reserve Product,Timeframe (sec),Requirement (MW),Eligible Regions,"
    'Eligible Device SubCategories\nSpin_Up_R1,600,4,7,"(Coal)"\nReg_Up,300,3,"(7,8)",Coal\n'
    "Flex_Up,1200,9,7,Coal\n",
    "timeseries_pointers.csv": csv(
        "Simulation,Object,Parameter,Data File", *[("DAY_AHEAD", *p, "SERIES.csv") for p in POINTED]
    ),
    "series.csv": csv(
        "Year,Month,Day,Period,dam,7",
        *[(2020, 1, d, h, 20, 80) for d in (1, 2, 3) for h in range(1, 25)],
    ),
}
SOURCES = {"matpower": {"case": MATPOWER}, "pglib-uc": {"case": PGLIB}, "rts-gmlc": RTS}


def run(tmp_path, format_, *flags, files=None):
    source = write(tmp_path / "source", files or SOURCES[format_])
    return pcm(
        "import",
        format_,
        source if format_ == "rts-gmlc" else source / "case",
        tmp_path / "out",
        *flags,
    )


def notes_of(done):
    assert done.code == 0, done.err
    return done.out


def dropped_fields(notes):
    return line_with(notes, "Dropped fields").rpartition(": ")[2].removesuffix(".").split(", ")


def test_matpower(tmp_path):
    notes = notes_of(run(tmp_path, "matpower", "--blocks", 19))
    assert line_with(notes, "isolated", ": 3.")
    assert line_with(notes, "out of service", "G3") and line_with(notes, "out of service", "L3")
    assert line_with(notes, "polynomial", 19, "G1")
    result = clear(tmp_path / "out", mechanism="bcm", pricing="dual")
    # The tap doubles L2's reactance, so L1 fills at 60 MW in all.
    assert result.line_flows["flow_mw", "limit_mw"].rows() == [(40, 40), (20, None)]
    assert column(result.schedules, "bid_cost") == {
        "G1": [0.1 * 60**2 + 600 + 7],
        "G2": [900 + 400],
    }


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(0.5, mpc);",
        "x = 1; mpc.bus(2, 3) = 5;",
        "if true, mpc.gen(1, 8) = 0; end",
        "for n = 1:2\nend",
        "mpc.gen = [1 0 0 0 0 1 100 1 200 10];",
        "[mpc.bus, x] = deal(1, 2);",
        "mpc.baseMVA = 2 * 50;",
        "modify_case",
        "name = 'a % b'; mpc.branch(:, 6) = 0;",
        "x = evalc('mpc.bus = 0');",
    ],
)
def test_matlab_code_that_could_change_the_case_is_refused(tmp_path, code):
    done = run(tmp_path, "matpower", files={"case": MATPOWER + code})
    assert (done.code, "case row 24: is MATLAB code" in done.err) == (2, True)


def test_a_matrix_that_is_part_of_an_expression_is_refused(tmp_path):
    done = run(tmp_path, "matpower", files={"case": MATPOWER.replace("];", "] * 2;", 1)})
    assert (done.code, "case row 3: is MATLAB code" in done.err) == (2, True)


def test_dropped_fields_are_listed_and_unused_columns_may_hold_anything(tmp_path):
    more = (
        "mpc.areas = [1 1];\nmpc.bus_name = {'a;'; 'b'};\nmpc.softlims.x = 1; kv = mpc.bus(1, 1);"
    )
    text = MATPOWER.replace("1 0 0 0 0 1 100", "1 NaN 0 Inf -Inf 1 NaN") + more
    out = notes_of(run(tmp_path, "matpower", files={"case": text}))
    assert dropped_fields(out) == ["mpc.areas", "mpc.bus_name", "mpc.softlims"]


@pytest.mark.parametrize("most", ["Inf", "9999", "1e10", "450"])
def test_a_stand_in_pmax_keeps_the_cost_curve_close(tmp_path, most):
    text = MATPOWER.replace("200 10", f"{most} 10")
    assert text != MATPOWER and run(tmp_path, "matpower", files={"case": text}).code == 0
    cost = column(clear(tmp_path / "out", mechanism="bcm").schedules, "bid_cost")["G1"]
    assert cost == [pytest.approx(967, rel=0.001)]


def test_a_load_shape_gives_hours_and_frees_the_units(tmp_path):
    shape = write(tmp_path, {"shape.csv": "hour,factor\n1,0.2\n2,1\n"}) / "shape.csv"
    assert run(tmp_path, "matpower", "--load-shape", shape).code == 0
    assert column(clear(tmp_path / "out", mechanism="bcm").schedules, "energy_mw")["G2"] == [0, 40]


def test_pglib_uc(tmp_path):
    assert run(tmp_path, "pglib-uc").code == 0
    result = clear(tmp_path / "out", mechanism="bcm")
    assert column(result.schedules, "energy_mw") == {"coal": [40, 10], "wind": [5, 18]}
    assert result.summary.bid_cost == 80 + 1000 + 300


@pytest.mark.slow
def test_rts_gmlc_for_three_days_clears_with_no_editing(tmp_path):
    notes = notes_of(run(tmp_path, "rts-gmlc", "--from", "2020-01-01", "--to", "2020-01-03"))
    assert "battery" in notes and "products: Flex_Up" in notes and "whole hours: coal" in notes
    tables = read_market(tmp_path / "out").tables
    needs = set(tables["reserve"]["product", "zone", "mw"].rows())
    assert needs == {("reserve", "7", 4), ("regulation_up", None, 3)}
    assert tables["lines"]["reactance"].item() == 0.15
    assert set(tables["load"]["bus", "mw"].rows()) == {("1", 20), ("2", 60)}
    assert set(tables["bids"].drop_nulls("hours_off")["hours_off", "price"].rows()) == {
        (4, 45),
        (9, 65),
    }
    succeed("clear", tmp_path / "out")
    assert (
        sql(tmp_path / "out", "SELECT bid_cost FROM current_runs")
        == [(24 * (40 * 25 + 20 * 19),)] * 3
    )


@pytest.mark.parametrize(
    ("format_", "flags", "files", "message"),
    [
        ("matpower", [], {"case": MATPOWER.replace("95", "9x5")}, "case row 5, bus"),
        ("matpower", [], {"case": MATPOWER + "mpc.bus(:, 3) = 0;"}, "MATLAB code"),
        ("matpower", [], {"case": MATPOWER.replace("3 4  70", "3 1  70")}, "bus 3"),
        ("matpower", ["--hours", "2"], None, "is not for matpower"),
        (
            "pglib-uc",
            [],
            {"case": PGLIB.replace("must_run", "x")},
            "thermal_generators.coal.must_run",
        ),
        ("rts-gmlc", ["--date", "2021-01-01"], None, "has no hour 1 of 2021-01-01"),
    ],
)
def test_a_refused_import_writes_nothing(tmp_path, format_, flags, files, message):
    done = run(tmp_path, format_, *flags, files=files)
    assert (done.code, message in done.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_an_import_never_overwrites(tmp_path):
    write(tmp_path / "out", {"bids.csv": "mine"})
    assert run(tmp_path, "matpower").code == 2
    assert (tmp_path / "out" / "bids.csv").read_text() == "mine"


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(sorted(SOURCES)), st.randoms(use_true_random=True))
def test_damaged_sources_give_only_clear_errors(format_, draw):
    files = SOURCES[format_]
    name = draw.choice(sorted(files))
    with TemporaryDirectory() as folder:
        assert run(
            Path(folder), format_, files={**files, name: damaged(files[name], draw)}
        ).code in (0, 2)


def test_rts_gmlc_marks_units_that_start_within_an_hour_and_may_run_for_one(tmp_path):
    rest = "10,20,30,5,2,1,0.4,1,NA,12000,9000,NA"
    hours = {"quick": (1, 1), "slow to start": (1, 2), "long to run": (2.2, 1)}
    more = [
        f"{n},1,CT,Oil CT,Oil,20,8,{up},1,2,0,0,{cold},{rest}" for n, (up, cold) in hours.items()
    ]
    files = RTS | {"gen.csv": GEN + "\n".join(more)}
    notes_of(run(tmp_path, "rts-gmlc", "--date", "2020-01-01", files=files))
    units = read_market(tmp_path / "out").tables["units"]
    assert units.filter("fast_start")["unit"].to_list() == ["quick"]
