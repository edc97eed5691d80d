"""An outage cuts a unit's offer, and overrides only the limits that the unit then cannot keep."""

import random
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_core.clearing import settle_day, solve_day
from pcm_core.day import build_day
from pcm_core.search.on_off_intervals import OnOffIntervals
from pcm_schemas.following import Override
from pcm_schemas.settings import Options
from tests.pcm_core.checks import noted
from tests.support import bids, clear, column, csv, daily, inputs_of, line_with, market, seeds
from tests.unit_by_rule import breaks, cut, feasible, random_unit

PRACTICE = {"mechanism": "bcm", "pricing": "dual"}


def with_outage(outages, *offers, hours=4, price=10, settings="", **columns):
    """`u` offers 100 MW at `price`, beside `gas` at $50. Outages are `hour,derated_mw`."""
    row = {"unit": "u", "bus": 1, "p_max_mw": 100, "p_min_mw": 20, **columns}
    return market(
        [150] * hours,
        settings,
        papers=False,
        units=csv(",".join(row), row.values(), ["gas", 1, 200, *[None] * (len(row) - 3)]),
        bids=bids(f"u,energy,,100,{price}", "gas,energy,,200,50", *offers),
        outages=outages and daily("unit,hour,derated_mw", *(f"u,{own}" for own in outages)),
    )


RUNNING = {"initial_hours": 9, "initial_mw": 100}
# A market, the unit's MW, and the first hour of each limit that is overridden.
WORKED = {
    "an hour's row replaces the blank hour's": (
        with_outage([",60", "2,90", "3,"]),
        [60, 90, 0, 60],
        {},
    ),
    "below p_min_mw it is out": (with_outage(["1,19", "2,20"]), [0, 20, 100, 100], {}),
    "self-schedule and minimum are cut": (
        with_outage([",30"], "u,self_schedule,1,90", "u,minimum,,80", price=60, must_run=True),
        [30] * 4,
        {},
    ),
    "it ramps down ahead": (
        with_outage(["4,"], ramp_down_mw=30, **RUNNING),
        [100, 80, 50, 0],
        {},
    ),
    "it stays off ahead": (with_outage(["3,"], min_up_h=3), [0, 0, 0, 100], {}),
    "it stays off after": (
        with_outage(["2,"], "u,self_schedule,1,20", min_down_h=2),
        [100, 0, 0, 100],
        {},
    ),
    "its real state holds until it drops": (
        with_outage(["2,", "3,"], price=60, ramp_down_mw=10, **RUNNING),
        [90, 0, 0, 0],
        {"ramp_down": 2},
    ),
    "out from hour 1": (
        with_outage(["1,"], ramp_up_mw=30, shutdown_mw=20, min_up_h=12, min_down_h=2, **RUNNING),
        [0, 0, 50, 80],
        {"min_up": 1, "ramp_down": 1},
    ),
    "it owes up time until the outage": (
        with_outage(["3,"], price=60, min_up_h=9, initial_hours=1),
        [20, 20, 0, 0],
        {"min_up": 3},
    ),
    "must_run on both sides keeps its ramps": (
        with_outage(["2,"], must_run=True, min_down_h=4, ramp_up_mw=30, **RUNNING),
        [100, 0, 50, 80],
        {"min_down": 3},
    ),
    "it stays off for as long as it can": (
        with_outage(["2,"], "u,self_schedule,1,20", "u,self_schedule,4,20", min_down_h=4),
        [100, 0, 0, 100],
        {"min_down": 4},
    ),
    "a self-schedule with a slow ramp": (
        with_outage(["2,30"], "u,self_schedule,,100", ramp_up_mw=5, ramp_down_mw=5, **RUNNING),
        [100, 30, 100, 100],
        {"ramp_down": 2, "ramp_up": 3},
    ),
}


@pytest.mark.parametrize("name", WORKED)
def test_worked_examples(name):
    files, mw, overridden = WORKED[name]
    result = clear(files, **PRACTICE)
    assert column(result.schedules, "energy_mw")["u"] == mw
    assert noted(result, "outage_overrode") == ([("u", overridden)] if overridden else [])
    assert not noted(result, "initial_state_dropped")


def test_blocks_are_cut_at_their_own_prices_and_the_bids_stay_as_offered():
    files = with_outage(["1,50", "2,40"], "u,energy,,40,5", "u,energy,,70,8", hours=2)
    result = clear(files, **PRACTICE)
    assert result.summary.bid_cost == (40 * 5 + 10 * 8 + 100 * 50) + (40 * 5 + 110 * 50)
    assert inputs_of(files).tables["bids"].filter(unit="u")["mw"].to_list() == [40, 70, 100]


def test_own_hours_end_at_the_outage():
    files = with_outage(["3,"], "u,self_schedule,2,20", price=60, min_up_h=4)
    result = clear(files, **PRACTICE)
    assert column(result.schedules, "is_own")["u"] == [False, True, False, False]
    assert not result.settlements.filter(charge="make_whole").height


def test_only_its_own_offers_drop_its_initial_state():
    files = with_outage(["3,"], "u,energy,1,30,10", must_run=True, ramp_down_mw=10, **RUNNING)
    result = clear(files, **PRACTICE)
    assert noted(result, "initial_state_dropped") and not noted(result, "outage_overrode")
    assert column(result.schedules, "energy_mw")["u"] == [30, 30, 0, 100]


@pytest.mark.parametrize(("outages", "lowered"), [(["S,1,"], [10]), (["S,,"], []), (["S,,2"], [])])
def test_final_mwh_gives_way_to_an_outage(outages, lowered):
    files = market(
        (50, 50),
        papers=False,
        storage="unit,bus,capacity_mwh,discharge_mw,final_mwh\nS,1,20,10,20\n",
        bids=bids("cheap,energy,,60,10", "costly,energy,,100,30", "S,energy,,10,1"),
        outages=daily("unit,hour,derated_mw", *outages),
    )
    notes = noted(clear(files, **PRACTICE), "final_mwh_relaxed")
    assert [figures["to_mwh"] for _, figures in notes] == lowered


@pytest.mark.parametrize(
    ("name", "forged", "finding"),
    [
        ("it ramps down ahead", (3, "ramp_down"), "hour 4: exceeds its ramp down"),
        ("it stays off ahead", (2, "min_up"), "hour 3: stops before its minimum up time"),
        ("it stays off after", (2, "min_down"), "hour 3: starts before its minimum down time"),
        ("its real state holds until it drops", (0, "ramp_down"), "hour 1: exceeds its ramp down"),
        ("must_run on both sides keeps its ramps", (2, "ramp_up"), "hour 3: exceeds its ramp up"),
    ],
)
def test_the_audit_refuses_a_limit_that_gave_way_needlessly(name, forged, finding):
    inputs = inputs_of(WORKED[name][0])
    loose, own = replace(inputs), inputs.unit_days["u"]
    loose.unit_days["u"] = replace(own, overrides=own.overrides | {Override(*forged)})
    line_with(audit(inputs, settle_day(solve_day(loose, Options(**PRACTICE)))), finding)


def test_the_audit_cuts_the_offers_itself():
    inputs = inputs_of(with_outage(["2,60", "3,19"]))
    vars(inputs)["offers"] = inputs.tables["bids"]
    findings = "\n".join(audit(inputs, settle_day(solve_day(inputs, Options(**PRACTICE)))))
    line_with(findings, "hour 2", "exceeds its capacity")
    line_with(findings, "hour 3", "on with no energy offer")


def random_outages(seed, count, hours, settings="", more=()):
    """Units that could follow their offers, beside `gas`. Returns the files, units and prices."""
    draw, units, offers, outages, prices = random.Random(seed), [], [], [], []
    while len(units) < count:
        row, top, own, out = unit = random_unit(draw, name := f"u{len(units)}", hours)
        if not (any(cut(*unit)[0]) and next(feasible(row, top, own), None)):
            continue
        units.append(unit)
        prices.append((price := draw.randrange(20, 80), no_load := draw.randrange(200)))
        offers += [f"{name},energy,{t},{mw},{price}" for t, mw in enumerate(top, 1)]
        offers += [f"{name},self_schedule,{t},{mw}" for t, mw in enumerate(own, 1) if mw]
        offers.append(f"{name},no_load,,,{no_load * (not more or draw.random() < 0.6)}")
        offers += [f"{name},{extra}" for extra in more if draw.random() < 0.5]
        outages += [f"{name},{t + 1},{mw or ''}" for t, mw in out.items()]
    rows = [row.values() for row, *_ in units]
    files = market(
        [50 * count + draw.randrange(10) for _ in range(hours)],
        settings,
        papers=False,
        units=csv(",".join(row), *rows, ["gas", 1, 999, *[None] * (len(row) - 3)]),
        bids=bids(*offers, "gas,energy,,999,50", "gas,reserve,,99,9"),
        outages=daily("unit,hour,derated_mw", *outages),
    )
    return files, units, prices


@seeds(2, 150)
def test_overrides_and_least_cost_agree_with_trying_every_schedule(seed):
    files, units, prices = random_outages(seed, count=6, hours=4)
    inputs, result = inputs_of(files), clear(files, gap=0, **PRACTICE)
    least = 50 * inputs.tables["load"]["mw"].sum()
    found = result.schedules.with_columns(mw=pl.when("is_on").then(pl.col("energy_mw").round(4)))
    assert not inputs.reset_units
    for (row, *offered), (price, no_load) in zip(units, prices):
        top, own = cut(row, *offered)
        unit_day = inputs.unit_days.get(row["unit"])
        overrides = unit_day.overrides if unit_day else set()
        for each in overrides:
            assert not next(feasible(row, top, own, overrides - {each}), None)
        assert not breaks(row, column(found, "mw")[row["unit"]], overrides)
        least += min(
            sum((price - 50) * mw + no_load for mw in schedule if mw is not None)
            for schedule in feasible(row, top, own, overrides)
        )
    assert float(result.summary.bid_cost) == pytest.approx(least)


@seeds(0, 180)
def test_every_rule_clears_and_proves_no_false_bound(seed):
    pricing = ("dual", "fast_start", "candidate")[seed % 3]
    settings = f'uplift = "{("daily", "hourly")[seed % 2]}"\nreserve_fraction = 0.1'
    more = "startup,,,40,1", "startup,,,90,3", "reserve,,10,1", "non_spinning,,10,1"
    files = random_outages(seed, count=2, hours=4, settings=settings, more=more)[0]
    files["reserve.csv"] = daily("hour,mw,product", "3,5,non_spinning")
    found, best = (clear(files, pricing=pricing, method=m).summary for m in ("search", "exact"))
    assert found.bound is None or found.bound <= float(best.consumer_cost) + 0.02
    assert best.bound is None or best.bound <= float(found.consumer_cost) + 0.02


@seeds(0, 12)
def test_the_surrogate_method_keeps_the_same_limits(seed):
    files = random_outages(seed, count=2, hours=4, settings='uplift = "hourly"')[0]
    found, best = (clear(files, method=m).summary for m in ("surrogate", "exact"))
    assert found.bound is None or found.bound <= float(best.consumer_cost) + 0.02


@seeds(1, 10)
def test_the_searches_on_and_off_intervals_leave_out_no_feasible_commitment(seed):
    files, units, _ = random_outages(seed, count=30, hours=4)
    inputs = inputs_of(files)
    found = build_day(inputs).units
    assert found.overridden.any()
    intervals = OnOffIntervals(found)
    for row, *offered in units:
        unit_day, at = inputs.unit_days.get(row["unit"]), found.ids.index(row["unit"])
        schedules = feasible(row, *cut(row, *offered), unit_day.overrides if unit_day else ())
        for on in {tuple(mw is not None for mw in each) for each in schedules}:
            cost = np.tile(np.where(on, -1.0, 1.0), (len(found.ids), 1))
            assert tuple(intervals.cheapest(cost, 0 * cost)[1][at]) == on
