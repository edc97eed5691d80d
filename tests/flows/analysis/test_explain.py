"""Every reason comes from a constraint that binds, and the arithmetic adds up to the price."""

import re

import pytest

from pcm.analysis.explain import explain_price
from tests.pcm_core.test_fast_start import with_peaker
from tests.pcm_core.test_real_market import TWO, two_buses
from tests.pricing_run import fast_tables
from tests.real_market import files_of, real_market
from tests.support import (
    bids,
    clear,
    daily,
    example,
    inputs_of,
    line_with,
    market,
    pcm,
    succeed,
    write,
)


def explained(tmp_path, files, bus="1", hour=1, pricing="dual"):
    succeed("clear", write(tmp_path, files), "--mechanism", "bcm", "--pricing", pricing)
    return succeed("explain", tmp_path, "--bus", bus, "--hour", hour)


def test_explain_a_congested_price(tmp_path):
    succeed("clear", folder := example("example-2", tmp_path))
    out = succeed("explain", folder, "--bus", 1, "--hour", 1)
    assert line_with(out, "20.00 $/MWh", "25.00 at reference bus 2", "-5.00 for congestion")
    assert re.search(r"line 1-2 is at its limit +30.000 +5.000 +1.000 +-5.000", out)
    assert re.search(r"unit-11 +energy +1.000 +20.000", out)
    out = succeed("explain", folder, "--unit", "unit-11")
    assert line_with(out, "gets $1,810.00", "bid cost of $1,810.00")
    done = pcm("explain", folder, "--unit", "unit11")
    assert done.code == 2 and "Did you mean unit-11?" in done.err


@pytest.mark.parametrize(
    ("pricing", "why"),
    [("candidate", "pivotal"), ("dual", "at its minimum output")],
)
def test_explain_why_a_unit_sets_no_price(tmp_path, pricing, why):
    succeed("clear", folder := example("example-1", tmp_path), "--pricing", pricing)
    setters, others = succeed("explain", folder, "--bus", 1, "--hour", 1).split("set no price")
    assert "unit-1" in setters and "unit-1" not in others
    assert others.count(why) == 2


def test_a_price_that_a_ramp_sets_from_later_hours(tmp_path):
    units = "unit,bus,p_max_mw,ramp_up_mw,initial_hours,initial_mw\na,1,300,20,9,100\nb,1,100,,,\n"
    files = market([100, 150, 150], units=units, bids=bids("a,energy,,300,10", "b,energy,,100,50"))
    sums = "10.00 from hour 1 - 40.00 from hour 2 - 40.00 from hour 3 = -70.00"
    assert sums in explained(tmp_path, files)
    assert line_with(explained(tmp_path, files, hour=2), "ramp up into hour 2", "80.00")


def test_a_cheap_unit_held_back_by_anothers_minimum(tmp_path):
    units = "unit,bus,p_min_mw,p_max_mw,min_up_h,initial_hours\na,1,0,100,1,\nb,1,20,100,4,1\n"
    files = market([80], units=units, bids=bids("a,energy,,100,10", "b,energy,,100,40"))
    out = explained(tmp_path, files, pricing="candidate")
    assert line_with(out, "back down", "b is at its minimum output").startswith("a ")
    assert "ramp" not in out


def test_a_contingency(tmp_path):
    files = two_buses(contingencies="contingency,line\nb,b\n")
    out = explained(tmp_path, files, bus="2")
    assert re.search(r"line a is at its emergency rating if b is lost +45.000 .* 20.000\n", out)


def test_a_storage_unit_a_buyer_and_shed_load(tmp_path):
    storage = "unit,bus,capacity_mwh,discharge_mw,charge_efficiency\nS,1,50,20,0.8\n"
    files = market([20, 68], storage=storage, bids=bids(*TWO, "S,energy,,20,2"))
    out = explained(tmp_path / "a", files, hour=2)
    assert "12.50 from hour 1 + 2.00 from hour 2 = 14.50" in out
    out = succeed("explain", tmp_path / "a", "--unit", "S")
    assert line_with(out, " charges 10.0 MWh", "discharges 8.0")
    files = market([50], demand_bids=daily("bus,mw,price,participant", "1,30,22,mill"))
    assert re.search("mill +bid not served +1.000 +22.000", explained(tmp_path / "b", files))
    files = market([161], "load_shed_price = 900")
    assert re.search("load shed +1.000 +900.000", explained(tmp_path / "c", files))


@pytest.mark.parametrize("pricing", ["candidate", "dual", "fast_start"])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_sum_is_the_price_on_random_markets(pricing, seed):
    files = (
        files_of(fast_tables(seed)) if pricing == "fast_start" else real_market(seed, ramps=True)
    )
    result, inputs = clear(files, mechanism="bcm", pricing=pricing), inputs_of(files)
    for bus, hour, lmp in result.prices["bus", "hour", "lmp"].gather_every(2).rows():
        *_, arithmetic, _ = explain_price(inputs, result, bus, hour)
        assert arithmetic.table["adds"].sum() == pytest.approx(lmp, abs=0.005)


def test_a_price_from_the_pricing_run(tmp_path):
    out = explained(tmp_path, with_peaker([110], "no_load,,,200"), pricing="fast_start")
    assert "is 60.00 $/MWh" in out and "from the pricing run" in out
    assert re.search(r"ct +True +20.000 +10.000 +50.000 +60.000", out)
    assert "Audit passed" in succeed("audit", tmp_path)


def test_load_that_only_the_real_dispatch_sheds(tmp_path):
    """In the real dispatch, `ct` can produce only 20 MW in its first hour."""
    settings = "load_shed_price = 5000"
    files = with_peaker([150], energy=("60,50",), settings=settings, startup_mw=20)
    out = explained(tmp_path, files, pricing="fast_start")
    assert "is 50.00 $/MWh" in out and re.search(r"shed +1 +30.000 +0.000", out)
