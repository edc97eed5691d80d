"""Known results and an independent referee, where those are at hand beside the checkout."""

import subprocess
import sys

import pytest

from tests.support import SHARED, needs_shared, sql, succeed, value

pytestmark = needs_shared
SMALL = {
    "small-2": (37_749.80, 49_602.80),
    "small-6": (28_210.65, 35_991.35),
    "small-7": (28_345.94, 35_074.70),
    "small-11": (40_070.50, 49_278.62),
    "small-22": (32_132.68, 38_323.67),
    "small-30": (45_195.50, 51_570.62),
}


def refereed(case, tmp_path, figure, *flags):
    database = tmp_path / "market.duckdb"
    succeed("clear", case, "--db", database, *flags)
    command = [sys.executable, SHARED / "tools" / "referee.py", case, database]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout + verdict.stderr
    return float(value(tmp_path, f"SELECT {figure} FROM current_runs"))


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_small_cases(tmp_path, name):
    case, (bid_cost, payment) = SHARED / "cases" / name, SMALL[name]
    for pricing in ("candidate", "dual"):
        found = refereed(case, tmp_path, "bid_cost", "--mechanism", "bcm", "--pricing", pricing)
        assert found == pytest.approx(bid_cost, rel=0.001)
    today = float(value(tmp_path, "SELECT payment FROM current_runs"))
    assert refereed(case, tmp_path, "payment", "--pricing", "dual") <= today
    for method in ("search", "exact"):
        assert refereed(case, tmp_path, "payment", "--method", method) == pytest.approx(
            payment, rel=0.001
        )


@pytest.mark.parametrize(
    ("format_", "source", "bid_cost", "within"),
    [
        ("matpower", "pglib_opf_case5_pjm.m", 17_479.90, 1e-6),
        ("matpower", "pglib_opf_case118_ieee.m", 93_132.68, 1e-6),
        ("pglib-uc", "pglib-uc/rts_gmlc/2020-07-06.json", 2_061_919, 0.001),
    ],
)
def test_imports(tmp_path, format_, source, bid_cost, within):
    succeed("import", format_, SHARED / "raw" / source, tmp_path)
    found = refereed(tmp_path, tmp_path, "bid_cost", "--mechanism", "bcm", "--pricing", "dual")
    assert found == pytest.approx(bid_cost, rel=within)
    if "pjm" in source:
        lmps = [lmp for (lmp,) in sql(tmp_path, "SELECT lmp FROM prices ORDER BY bus")]
        assert lmps == pytest.approx([16.977, 26.384, 30, 39.943, 10], abs=0.001)


WHOLE = {
    "whole-1": 31_396.59,
    "whole-2": 96_229.26,
    "whole-3": 44_317.72,
    "whole-6": 98_418.55,
    "whole-101": 92_429.29,
    "whole-105": 57_399.34,
    "whole-115": 51_053.52,
}
TOTAL_COST = "bid_cost + unserved_value + shortage_cost"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "whole-115")) for n in WHOLE]
)
@pytest.mark.parametrize("pricing", [pytest.param("candidate", marks=pytest.mark.slow), "dual"])
def test_markets_with_everything(tmp_path, name, pricing):
    case, flags = SHARED / "cases" / name, ("--pricing", pricing)
    assert (
        refereed(case, tmp_path, TOTAL_COST, *flags, "--mechanism", "bcm", "--gap", 0)
        == WHOLE[name]
    )
    assert (
        refereed(case, tmp_path, TOTAL_COST, *flags, "--max-cost-rise", 0.01) <= 1.01 * WHOLE[name]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format_", "source", "flags", "cost", "within"),
    [
        ("pypsa", "PyPSA/scigrid-de", [], 6_684_817.32, 1e-9),
        ("rts-gmlc", "RTS-GMLC", ["--date", "2020-07-06", "--n-minus-1"], 2_078_470, 0.02),
        (
            "isone",
            "ISO-NE/hbdayaheadenergyoffer_20250622.csv.gz",
            ["--load", SHARED / "cases" / "isone-2025-06-22" / "load.csv"],
            5_751_227,
            0.001,
        ),
    ],
)
def test_large_imports(tmp_path, format_, source, flags, cost, within):
    succeed("import", format_, SHARED / "raw" / source, tmp_path, *flags)
    found = refereed(tmp_path, tmp_path, TOTAL_COST, "--mechanism", "bcm", "--pricing", "dual")
    assert found == pytest.approx(cost, rel=within)


NEW_ENGLAND = SHARED / "raw" / "ISO-NE" / "2014"
AUTUMN = {
    "09-03": 10_494_997,
    "09-14": 4_792_270,
    "09-25": 5_503_492,
    "10-06": 4_304_521,
    "10-17": 6_869_406,
    "10-28": 8_033_673,
    "11-08": 9_005_189,
    "11-19": 10_645_950,
    "11-30": 7_394_960,
}


@pytest.mark.slow
@pytest.mark.parametrize("day", AUTUMN)
def test_a_day_of_new_englands_autumn(tmp_path, day):
    succeed("import", "isone", NEW_ENGLAND, tmp_path, "--date", f"2014-{day}")
    found = refereed(tmp_path, tmp_path, TOTAL_COST, "--mechanism", "bcm", "--pricing", "dual")
    assert found == pytest.approx(AUTUMN[day], rel=0.001)
