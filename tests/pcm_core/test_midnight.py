"""What a day hands to the next, and what a unit owes once its initial conditions are dropped."""

import random

import numpy as np
import pytest

from pcm_core.day import build_day
from pcm_core.day.plan import plan_day
from tests.pcm_core.checks import noted
from tests.support import (
    bids,
    clear,
    column,
    csv,
    daily,
    inputs_of,
    joined,
    line_with,
    market,
    seeds,
    succeed,
    write,
)
from tests.two_days import NEXT, in_turn, two_days

BCM = {"mechanism": "bcm", "pricing": "dual"}
OFFERS = "base,energy,,200,10", "wind,energy,,100,0"
CALM = "base,energy,,200,10", "wind,energy,,0"


def units(**base):
    header = ",".join(["unit,bus,p_max_mw", *base])
    return csv(header, ("base", 1, 200, *base.values()), ("wind", 1, 100, *[None] * len(base)))


def becalmed(**changes):
    """Alone, today would leave `base` at 20 MW, and tomorrow needs 120 from it."""
    given = {"today_mw": [120] * 24, "next_mw": [120] * 24, "next_offers": CALM}
    given["units"] = units(ramp_up_mw=20, ramp_down_mw=30, initial_hours=9)
    return two_days(OFFERS, **given | changes)


def limits_mw(result, unit="base"):
    return result.handovers.filter(unit=unit)["least_mw", "most_mw"].row(0)


@pytest.mark.parametrize("pricing", ["dual", "candidate"])
def test_a_unit_ramps_up_before_midnight(pricing):
    today, tomorrow = in_turn(becalmed(), pricing=pricing, max_cost_rise=0.01)
    assert limits_mw(today) == (100, 150) and limits_mw(today, "wind") == (None, None)
    assert column(today.schedules, "energy_mw")["base"][-5:] == [20, 40, 60, 80, 100]
    assert tomorrow.summary.bid_cost == 24 * 1200


def test_it_leaves_room_for_the_reserve_that_it_will_carry():
    reserve = f"trade_date,hour,mw\n{NEXT},1,15\n"
    today, _ = in_turn(becalmed(next_offers=[*CALM, "base,reserve,,50,1"], reserve=reserve), **BCM)
    assert limits_mw(today) == (115, 150)


def test_a_unit_that_the_plan_stops_ends_the_day_low_enough():
    """Tomorrow's load is below its minimum."""
    offers = "base,energy,,200,10", "wind,energy,,100,30"
    files = two_days(offers, [120] * 24, [5] * 24, units=units(p_min_mw=20, shutdown_mw=40))
    today, tomorrow = in_turn(files, **BCM)
    assert limits_mw(today) == (None, 40)
    assert column(today.schedules, "energy_mw")["base"][-2:] == [120, 40]
    assert not any(column(tomorrow.schedules, "is_on")["base"])


def test_a_storage_unit_holds_enough_to_the_last_decimal():
    offers = "base,energy,,200,10", "S,energy,,20,1"
    storage = "unit,bus,capacity_mwh,discharge_mw,discharge_efficiency\nS,1,50,20,0.9\n"
    files = two_days(offers, [100] * 24, [210] + [100] * 23, units=units(), storage=storage)
    today, _ = in_turn(files, **BCM)
    assert today.handovers.filter(unit="S")["stored_mwh", "most_mwh"].row(0) == (11.111112, None)


def test_rounded_mw_do_not_leave_a_storage_unit_short_of_its_final_mwh():
    storage = "unit,bus,capacity_mwh,discharge_mw,final_mwh\nS,1,9,5,1\n"
    files = market([50] * 3, storage=storage, bids=bids("cheap,energy,,60,10", "S,energy,,5,1"))
    thirds_mw = np.full((1, 3), 0.333333)
    stored_mwh = build_day(inputs_of(files)).storage.stored_mwh(thirds_mw, 0 * thirds_mw)
    assert stored_mwh.tolist() == [[0.333333, 0.666666, 1]]


def test_a_storage_unit_leaves_the_room_that_the_next_day_cannot_do_without():
    """Today it is paid to fill. Tomorrow it alone can take what `base` must produce."""
    later = "base,energy,,200,10", "base,self_schedule,1,60", "wind,energy,,0", "S,energy,,20,9"
    offers = "base,energy,,200,10", "wind,energy,,100,-5", "S,energy,,20,9"
    storage = "unit,bus,capacity_mwh,discharge_mw\nS,1,50,20\n"
    files = two_days(offers, [40] * 24, [45] * 24, later, units=units(), storage=storage)
    today, tomorrow = in_turn(files, **BCM)
    assert today.handovers.filter(unit="S")["stored_mwh", "most_mwh"].row(0) == (35, 35)
    assert tomorrow.storage_schedules["charge_mw"][0] == 15


def test_the_note_says_how_many_offers_the_plan_repeated():
    assert not noted(clear(becalmed(), **BCM), "offers_repeated")
    result = clear(becalmed(next_offers=CALM[:1]), **BCM)
    assert noted(result, "offers_repeated") == [(None, {"offers": 1})]


def test_explain_names_the_mw_that_are_handed_over(folder):
    succeed("clear", write(folder, becalmed()), "--mechanism", "bcm", "--pricing", "dual")
    today = "--date", "2026-07-14"
    said = succeed("explain", folder, *today, "--unit", "base")
    line_with(said, "at least 100 MW", "at most 150 MW", "hour 24")
    said = succeed("explain", folder, *today, "--bus", 1, "--hour", 24)
    line_with(said, "held by", "handover")


def tight_days(draw):
    """No unit is flexible, so the next day is feasible only from some states."""
    rows, offers = [], ([], [])
    for n in range(4):
        ramp, low = draw.choice([8, 15, 25]), draw.choice([0, 10, 20])
        times = draw.choice([1, 3, 6]), draw.choice([1, 3, 6])
        rows.append((f"u{n}", 1, 70, low, ramp, ramp, draw.choice([None, low + 10]), *times, 9))
        for own in offers:
            own += [
                f"u{n},energy,,70,{draw.randint(-5, 50)}",
                f"u{n},reserve,,20,{draw.randint(0, 5)}",
            ]
            own += [f"u{n},startup,,,{draw.randint(1, 300)}", f"u{n},non_spinning,,20,0"]
    for own in offers:
        own.append("S,energy,,10,1")
    level = draw.randint(70, 150)
    walk = [level := min(max(level + draw.randint(-14, 14), 50), 200) for _ in range(48)]
    walk[24:] = [mw + 25 for mw in walk[24:]] if draw.random() < 0.5 else walk[24:]
    header = "unit,bus,p_max_mw,p_min_mw,ramp_up_mw,ramp_down_mw,shutdown_mw,min_up_h,min_down_h"
    needs = [f"{hour},10,non_spinning" for hour in range(1, 25)]
    reserve = daily("hour,mw,product", *needs)
    return two_days(
        offers[0],
        walk[:24],
        walk[24:],
        offers[1],
        ahead=24,
        more='reserve_fraction = 0.03\nuplift = "daily"',
        units=csv(f"{header},initial_hours", *rows),
        storage="unit,bus,capacity_mwh,discharge_mw,discharge_efficiency\nS,1,30,10,0.9\n",
        reserve=joined(reserve, reserve.replace("2026-07-14", str(NEXT))),
    )


@seeds(2, 80)
def test_after_a_plan_the_next_days_planned_hours_are_feasible(seed):
    options = {"pricing": "dual", "max_cost_rise": 0.05, "mechanism": ("bcm", "pcm")[seed % 5 == 4]}
    today, tomorrow = in_turn(tight_days(random.Random(seed)), gap=0.05, **options)
    assert today.handovers.height == 5 and not tomorrow.shortages.height
    assert not noted(tomorrow, "initial_state_dropped")


def with_coal(*offers, **coal):
    limits = {"p_min_mw": 40, **coal}
    rows = ("coal", 1, 100, *limits.values()), ("gas", 1, 200, *[None] * len(limits))
    own = "gas,energy,,200,50", *offers
    return market(
        [100] * 10, units=csv(",".join(["unit,bus,p_max_mw", *limits]), *rows), bids=bids(*own)
    )


def hours_on(files):
    result = clear(files, **BCM)
    assert noted(result, "initial_state_dropped") == [(None, {"units": 1})]
    line_with(result.notes.filter(kind="initial_state_dropped")["message"].item(), "unit coal")
    return result.schedules.filter("is_on", unit="coal")["hour"].to_list()


TRIPS = "coal,energy,,100,10", "coal,energy,1,0"
AT_FULL = {"shutdown_mw": 40, "min_down_h": 6, "initial_hours": 9, "initial_mw": 100}


@pytest.mark.parametrize(
    ("more", "first"),
    [((), 7), (("coal,self_schedule,4,40",), 4)],
    ids=["whole", "as offers allow"],
)
def test_a_stop_in_hour_1_begins_a_down_time_despite_dropped_initial_conditions(more, first):
    assert hours_on(with_coal(*TRIPS, *more, **AT_FULL)) == list(range(first, 11))


def test_so_does_one_that_costs_nothing_to_keep_on():
    assert hours_on(with_coal(*TRIPS, **AT_FULL, p_min_mw=0)) == [7, 8, 9, 10]


@pytest.mark.parametrize(("more", "last"), [((), 5), (("coal,energy,4,0",), 3)])
def test_a_start_in_hour_1_begins_an_up_time_despite_dropped_initial_conditions(more, last):
    offers = "coal,energy,,100,90", "coal,self_schedule,1,40", *more
    files = with_coal(*offers, min_up_h=5, min_down_h=4, initial_hours=-1)
    assert hours_on(files) == list(range(1, last + 1))


def test_a_plan_that_drops_a_units_state_at_midnight_keeps_its_down_time():
    """It must end today at 100 MW, and has no offer for the next date's first hour."""
    offers = "base,energy,,200,10", "wind,energy,,100,50"
    later = *offers, "base,energy,1,0"
    limits = units(p_min_mw=40, shutdown_mw=40, min_down_h=6, initial_hours=9)
    today = [*offers, "base,self_schedule,24,100"]
    inputs = inputs_of(two_days(today, [100] * 24, [100] * 24, later, units=limits))
    planned = plan_day(inputs, inputs.next_date, build_day(inputs)).units
    assert planned.is_reset[0, 24] and planned.down_h[0, 24] == 6


def standing_by(*more_offers, hourly_mw=(100,) * 5, **ct):
    """40 MW of non-spinning reserve cost $1 from `ct` while it is off, and else $9."""
    limits = {"p_min_mw": 20, **ct}
    rows = ("base", 1, 200, *[None] * len(limits)), ("ct", 1, 50, *limits.values())
    offers = (
        "base,energy,,200,10",
        "base,reserve,,100,9",
        "ct,energy,,50,80",
        "ct,non_spinning,,50,1",
    )
    return market(
        hourly_mw,
        units=csv(",".join(["unit,bus,p_max_mw", *limits]), *rows),
        bids=bids(*offers, *more_offers),
        reserve=daily("hour,mw,product", *(f"{hour},40,non_spinning" for hour in range(1, 6))),
    )


@pytest.mark.parametrize(
    ("offers", "ct", "awards"),
    [
        ((), {"min_down_h": 4, "initial_hours": -1}, {3: 40, 4: 40, 5: 40}),
        ((), {"min_down_h": 3, "initial_hours": 9}, {3: 40, 4: 40, 5: 40}),
        (("ct,self_schedule,2,50",), {"min_down_h": 3}, {1: 40, 5: 40}),
        ((), {"startup_mw": 25}, dict.fromkeys(range(1, 6), 25)),
    ],
)
def test_a_unit_that_is_off_carries_only_what_it_could_start_and_give(offers, ct, awards):
    rows = clear(standing_by(*offers, **ct), **BCM).reserve_awards.filter(unit="ct")
    assert dict(rows["hour", "mw"].rows()) == awards


def test_explain_says_when_a_unit_could_not_stand_by_or_lost_its_initial_conditions(tmp_path):
    for name, files, unit, words in (
        ("a", standing_by(min_down_h=4, initial_hours=-1), "ct", "In hours 1-2, its minimum down"),
        ("b", with_coal(*TRIPS, **AT_FULL), "coal", "off for 6 hours"),
    ):
        succeed("clear", folder := write(tmp_path / name, files), "--mechanism", "bcm")
        assert words in succeed("explain", folder, "--unit", unit)


def own_hours_of(result, unit="g"):
    return result.schedules.filter("is_own", unit=unit)["hour"].to_list()


@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
def test_load_does_not_pay_for_a_start_that_tomorrows_self_schedule_needs(mechanism):
    """From off, g reaches 35 MW. Its minimum up time runs from that start."""
    offers = "base,energy,,200,10", "g,startup,,,500000"
    files = two_days(
        [*offers, "g,energy,,60,45"],
        [80] * 24,
        [80] * 24,
        [*offers, "g,energy,,60,40", "g,self_schedule,1,36"],
        units="unit,bus,p_max_mw,p_min_mw,ramp_up_mw,min_up_h\nbase,1,200,,,\ng,1,60,20,15,4\n",
        more='uplift = "daily"',
    )
    today, tomorrow = in_turn(files, mechanism=mechanism, pricing="dual")
    assert (own_hours_of(today), own_hours_of(tomorrow)) == ([24], [1, 2, 3])
    assert today.summary.payment == tomorrow.summary.payment == 24 * 80 * 10


def test_nor_for_the_hours_between_two_self_schedules_across_midnight():
    offers = "base,energy,,200,10", "g,energy,,60,40"
    files = two_days(
        [*offers, "g,self_schedule,20,20"],
        [80] * 24,
        [80] * 24,
        [*offers, "g,self_schedule,2,20"],
        units="unit,bus,p_max_mw,p_min_mw,min_down_h\nbase,1,200,,\ng,1,60,20,12\n",
        more='uplift = "daily"',
    )
    today, _ = in_turn(files, **BCM)
    assert own_hours_of(today) == [20, 21, 22, 23, 24] and today.summary.payment == 24 * 80 * 10


def test_a_self_schedule_that_the_plan_only_repeats_adds_no_own_hours():
    offers = "base,energy,,200,10", "g,energy,,60,40", "g,self_schedule,1,20"
    files = two_days(
        offers,
        [80] * 24,
        [80] * 24,
        offers[:1],
        units="unit,bus,p_max_mw,p_min_mw,min_down_h\nbase,1,200,,\ng,1,60,20,30\n",
        more='uplift = "daily"',
    )
    today = clear(files, **BCM)
    assert own_hours_of(today) == [1] and all(column(today.schedules, "is_on")["g"])
    assert today.summary.payment == 24 * 80 * 10 + 23 * 20 * 30
