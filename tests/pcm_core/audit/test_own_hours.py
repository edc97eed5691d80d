"""The audit's own reading of a unit's own hours, and of the make-whole that leaves them out."""

from dataclasses import replace

import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_schemas.limits import HOURS
from tests.pcm_core.audit.markets import DAILY, claiming, unaudited, with_third
from tests.pcm_core.checks import assert_findings

ON = {"initial_hours": 1}
AT_FULL = ON | {"initial_mw": 50, "ramp_down_mw": 10}
# Its columns, its self-schedules by hour (0 withdraws it), and the hours that it carries in.
# Then its own hours, and those that it owes.
COURSES = {
    "minimum up time": ({"min_up_h": 2}, {2: 10}, 0, "0110", 0),
    "up time past midnight": ({"min_up_h": 3}, {4: 10}, 0, "0001", 2),
    "too short to stop": ({"min_down_h": 2}, {1: 10, 3: 10}, 0, "1110", 0),
    "ramp up": ({"startup_mw": 10, "ramp_up_mw": 15}, {4: 30}, 0, "0111", 0),
    "ramp down": ({"ramp_down_mw": 10}, {3: 45}, 0, "0011", 2),
    "it can never stop": ({"shutdown_mw": 5}, {4: 10}, 0, "0001", HOURS),
    "held on by the market": (AT_FULL | {"min_up_h": 4}, {4: 10}, 0, "0001", 3),
    "a stop in hour 1 begins its minimum down time": (
        ON | {"min_down_h": 3},
        {3: 10},
        0,
        "1110",
        0,
    ),
    "carried through the day": (ON | {"min_down_h": 2}, {}, 6, "1111", 2),
    "carried as far as it offers": (ON | {"min_down_h": 2}, {3: 0}, 4, "1100", 0),
    "initial conditions dropped": (AT_FULL, {2: 0}, 1, "0000", 0),
    "a shorter first minimum time": (
        {"initial_hours": -1, "min_down_h": 3, "min_up_h": 4},
        {1: 10, 3: 0},
        0,
        "1100",
        0,
    ),
}


@pytest.mark.parametrize("name", COURSES)
def test_only_the_right_own_hours_pass(name):
    columns, scheduled, carried_h, own, owed_h = COURSES[name]
    offers = (f"u,{'self_schedule' if mw else 'energy'},{t},{mw}" for t, mw in scheduled.items())
    files = with_third(*offers, mw=[50] * 4, settings=DAILY, p_min_mw=10, **columns)
    inputs, result = unaudited(files, ("u", carried_h, 0, 0))
    rows = result.schedules.filter(unit="u")
    assert rows["is_own", "own_hours_owed"].rows() == [(mark == "1", owed_h) for mark in own]

    is_forged = (pl.col("unit") == "u") & (pl.col("hour") == 2)
    forged = result.schedules.with_columns(
        pl.col("is_own") ^ is_forged, pl.col("own_hours_owed") + is_forged
    )
    assert_findings(
        [f for f in audit(inputs, replace(result, schedules=forged)) if "own" in f],
        ("unit u, hour 2", "is_own"),
        ("unit u", "own_hours_owed", f" {owed_h} "),
    )


def test_mw_within_the_tolerance_of_a_limit_may_count_either_way():
    limits = {"p_min_mw": 10, "startup_mw": 20, "shutdown_mw": 20}
    inputs, result = unaudited(with_third("u,self_schedule,2,20.0005", mw=[50] * 2, **limits))
    for first_own, owed_h in ((1, 1), (2, 0)):
        is_u = pl.col("unit") == "u"
        rows = result.schedules.with_columns(
            is_own=is_u & (pl.col("hour") >= first_own), own_hours_owed=is_u * owed_h
        )
        assert not [f for f in audit(inputs, replace(result, schedules=rows)) if "own" in f]


def needed_first(own_hour, settings):
    """Hour 1 needs it at its minimum output, where it loses $200. A start costs $100."""
    offers = "u,startup,,,100", f"u,self_schedule,{own_hour},20"
    return unaudited(with_third(*offers, mw=(170, 50, 50), settings=settings, p_min_mw=20))


@pytest.mark.parametrize(("own_hour", "due"), [(2, 200), (3, 300)], ids=["one run", "two runs"])
def test_a_self_schedule_does_not_cancel_the_other_hours_make_whole(own_hour, due):
    inputs, result = needed_first(own_hour, DAILY)
    unpaid = result.settlements.filter(pl.col("charge") != "make_whole")
    found = audit(inputs, replace(result, settlements=unpaid))
    assert_findings(
        [f for f in found if "make_whole is" in f], ("u of u, hour 1", "is 0.00", f"{due}.00")
    )


def test_nor_does_it_in_the_netted_payment():
    inputs, result = needed_first(2, "")
    assert_findings(
        audit(inputs, claiming(result, netted_payment=6100)),
        ("netted_payment", "6,100.00", "6,300.00"),
    )
