"""For each rule in docs/rules.md, the result of a market without it is rejected."""

import pytest

from pcm_core.audit import audit
from tests.pcm_core.audit.markets import (
    SPINNING,
    UNITS,
    linked,
    needing,
    offering,
    storing,
    unaudited,
    with_third,
)
from tests.pcm_core.test_real_market import RING, TWO, two_buses
from tests.support import bids, clear, daily, inputs_of, market


def regulating(*offers, **tables):
    return offering(*offers, reserve=needing("1,10,regulation_down,"), **tables)


def standing_by(**columns):
    needs = {"reserve": needing("1,10,non_spinning,")}
    return with_third("u,non_spinning,,20,1", p_min_mw=5, tables=needs, **columns)


def forced_off(**columns):
    """Its ramp does not let it stop, but it has no offer in hour 1. Hour 3 needs it."""
    state = {"p_min_mw": 5, "initial_hours": 9, "initial_mw": 50, "ramp_down_mw": 20}
    return with_third("u,energy,1,0", mw=(50, 50, 170), **state, **columns)


def forced_on(*offers, **columns):
    """It has not met its minimum down time, but has a self-schedule in hour 1."""
    state = {"p_min_mw": 5, "initial_hours": -1, "min_down_h": 3}
    return with_third("u,self_schedule,1,5", *offers, mw=(50, 50, 50), **state, **columns)


ZONES = "bus,zone\n1,west\n2,east\n"
BEHIND = {
    "reserve": needing("1,10,reserve,"),
    "bids": bids(*TWO, "costly,reserve,,20,1"),
    "buses": ZONES,
}
# A market, another whose rule its result breaks, and the finding.
BROKEN_BY_INPUTS = {
    "phase shift": (
        two_buses(),
        two_buses(lines="line,from_bus,to_bus,reactance,phase_shift_deg\na,1,2,1,1\nb,1,2,1,\n"),
        "not the DC flow",
    ),
    "contingency": (two_buses(), two_buses(settings="n_minus_1 = true"), "if b is lost"),
    "interface": (
        two_buses(),
        two_buses(interfaces="interface,line,limit_mw\ni,a,50\ni,b,50\n"),
        "i, hour 1: the flow exceeds",
    ),
    "outage": (
        two_buses(),
        two_buses(outages=daily("line", "a")),
        "line a, hour 1: the published flow",
    ),
    "derating": (
        two_buses(),
        two_buses(outages=daily("line,derated_mw", "a,20")),
        "exceeds its limit",
    ),
    "DC line": (linked(20), linked(10), "DC line d, hour 1: the flow exceeds"),
    "LMPs across a DC line": (linked(20), linked(30), "LMPs differ across it"),
    "island": (
        two_buses(),
        two_buses(outages=daily("line", "a", "b")),
        "energy does not equal load",
    ),
    "minimum": (offering(), offering("cheap,minimum,,55"), "minimum output"),
    "self-schedule": (offering(), offering("costly,self_schedule,,5"), "minimum output"),
    "daily energy": (offering(), offering("cheap,daily_energy,,40"), "daily energy"),
    "no offer": (
        offering(mw=(50, 50)),
        offering("cheap,energy,2,0", mw=(50, 50)),
        "no energy offer",
    ),
    "a unit that costs nothing is on": (offering("costly,startup,,,5"), offering(), "must be on"),
    "initial hours": (
        offering(units=UNITS.format(",", "10,")),
        offering(
            units="unit,bus,p_max_mw,p_min_mw,min_up_h,initial_hours\ncheap,1,60,,,\ncostly,1,100,10,3,1\n"
        ),
        "minimum up time",
    ),
    "a stop after dropped initial conditions": (
        forced_off(),
        forced_off(min_down_h=3),
        "minimum down time",
    ),
    "a start after dropped initial conditions": (
        forced_on("u,energy,3,0"),
        forced_on("u,energy,3,0", min_up_h=3),
        "hour 2: stops before",
    ),
    "non-spinning reserve within startup_mw": (
        standing_by(startup_mw=10),
        standing_by(startup_mw=9),
        "than it could start and give",
    ),
    "non-spinning reserve after the minimum down time": (
        *(standing_by(initial_hours=-1, min_down_h=hours) for hours in (2, 3)),
        "than it could start and give",
    ),
    "non-spinning reserve on stopping": (
        *(standing_by(initial_hours=9, min_down_h=hours) for hours in (1, 2)),
        "than it could start and give",
    ),
    "start-up tier": (
        offering("cheap,startup,,,5,1"),
        offering("cheap,startup,,,5,1", "cheap,startup,,,9,8"),
        "startup is 5.00, but should be 9.00",
    ),
    "condenser": (
        offering("costly,reserve,,20,1", reserve=SPINNING, units=UNITS.format(",", "40,yes")),
        offering("costly,reserve,,20,1", reserve=SPINNING, units=UNITS.format(",", "40,")),
        "minimum output",
    ),
    "reserve offer": (
        offering("costly,reserve,,20,1", reserve=SPINNING),
        offering("costly,reserve,,5,1", reserve=SPINNING),
        "exceeds its offer",
    ),
    "zone": (
        two_buses(**BEHIND),
        two_buses(**BEHIND | {"reserve": needing("1,10,reserve,west")}),
        "reserve in west, hour 1: reserve does not meet",
    ),
    "nesting": (
        offering("costly,regulation_up,,20,1", reserve=needing("1,10,regulation_up,")),
        offering(
            "costly,regulation_up,,20,1", reserve=needing("1,10,regulation_up,", "1,4,reserve,")
        ),
        "requirement reserve, hour 1: reserve does not meet",
    ),
    "needless award": (
        offering("costly,reserve,,20,1", reserve=SPINNING),
        offering("costly,reserve,,20,1", reserve=daily("hour,mw", "1,4")),
        "no requirement needs",
    ),
    "price with MW to spare": (
        offering("costly,reserve,,20,1", reserve=SPINNING),
        offering("costly,reserve,,20,1", reserve=daily("hour,mw", "1,4")),
        "has a price, and MW to spare",
    ),
    "regulation down": (
        regulating("cheap,regulation_down,,20,1"),
        regulating("cheap,regulation_down,,20,1", "cheap,minimum,,45"),
        "minimum output",
    ),
    "efficiency": (storing("50,20,20,1,0,0"), storing("50,20,20,0.9,0,0"), "stored_mwh is not"),
    "final_mwh": (storing("50,20,20,1,0,0"), storing("50,20,20,1,0,5"), "ends below final_mwh"),
    "capacity_mwh": (storing("50,20,20,1,0,0"), storing("10,20,20,1,0,0"), "holds too much"),
    "charge_mw": (storing("50,20,20,1,0,0"), storing("50,20,10,1,0,0"), "charges outside"),
    "a storage unit with no offer": (
        storing("50,20,20,1,0,0"),
        storing("50,20,20,1,0,0", "s,energy,2,20,0"),
        "is off but has energy",
    ),
    "a storage unit's energy for reserve": (
        storing("50,20,0,1,10,10", "s,energy,,20,99", "s,reserve,,20,1", mw=[50], reserve=SPINNING),
        storing("50,20,0,1,5,5", "s,energy,,20,99", "s,reserve,,20,1", mw=[50], reserve=SPINNING),
        "holds too little",
    ),
    "a storage unit's power for regulation": (
        *(
            storing(
                cells,
                "s,energy,,20,99",
                "s,regulation_down,,20,1",
                mw=[50],
                reserve=needing("1,10,regulation_down,"),
            )
            for cells in ("50,20,20,1,0,0", "50,20,5,1,0,0")
        ),
        "no room to regulate down",
    ),
    "a buyer's bid": (
        *(offering(demand_bids=daily("bus,mw,price", f"1,{mw},22")) for mw in (8, 5)),
        "served outside its bid",
    ),
    "shed": (market([161], "load_shed_price = 900"), market([161]), "more shed than is allowed"),
    "surplus": (
        *(offering("cheap,self_schedule,,55", settings=s) for s in ("surplus_price = 9", "")),
        "more surplus than is allowed",
    ),
    "reserve shortage": (
        *(offering(reserve=SPINNING, settings=s) for s in ("reserve_shortage_price = 9", "")),
        "does not meet the requirement",
    ),
    "overload": (
        *(
            two_buses(settings=s, lines=RING.replace("40,45", "20,20"))
            for s in ("overload_price = 1", "")
        ),
        "exceeds its limit",
    ),
    "shed load as a candidate": (
        *(market([161], f"load_shed_price = {price}") for price in (900, 950)),
        "outside lowest offer or shed price",
    ),
    "price cap": (
        *(market([161], f"load_shed_price = 900\nprice_cap = {cap}") for cap in (900, 800)),
        "to price cap",
    ),
    "an accepted reserve offer": (
        *(offering(f"costly,reserve,,20,{price}", reserve=SPINNING) for price in (1, 2)),
        "below an accepted offer",
    ),
    "the least reserve price": (
        *(offering(f"costly,reserve,,20,{price}", reserve=SPINNING) for price in (2, 1)),
        "reserve prices pay less",
    ),
    "a candidate's offer": (
        market([70]),
        market([70], bids=bids(TWO[0], "costly,energy,,100,31")),
        "its offer is above its LMP",
    ),
    "hourly make-whole": (
        *(
            offering(mw=[70], units=UNITS.format(",", "20,"), settings=f"make_whole = {on}")
            for on in ("false", "true")
        ),
        "make_whole is 0.00, but should be 400.00",
    ),
    "no make-whole for a price taker": (
        offering(mw=[70], units=UNITS.format(",", "20,")),
        offering("costly,self_schedule,,20", mw=[70], units=UNITS.format(",", "20,")),
        "make_whole is 400.00, but should be 0.00",
    ),
    "daily uplift": (
        *(offering("cheap,startup,,,5", settings=f'uplift = "{u}"') for u in ("hourly", "daily")),
        "make_whole is 0.00, but should be 5.00",
    ),
    "a storage unit's make-whole": (
        *(storing("50,20,0,1,15,0", f"s,energy,,20,{price}", mw=[70]) for price in (5, 40)),
        "hour 1: make_whole is 0.00, but should be 450.00",
    ),
    "a buyer's make-whole": (
        *(offering(demand_bids=daily("bus,mw,price", f"1,5,{price}")) for price in (22, 4)),
        "bid_make_whole is 0.00, but should be 30.00",
    ),
}


@pytest.mark.parametrize("rule", BROKEN_BY_INPUTS)
def test_a_result_that_ignores_a_rule(rule):
    lax, strict, finding = BROKEN_BY_INPUTS[rule]
    assert finding in "\n".join(audit(inputs_of(strict), clear(lax, mechanism="bcm")))


@pytest.mark.parametrize(
    ("files", "is_on"),
    [
        (forced_on("u,energy,3,0", min_up_h=3), [True, True, False]),
        (forced_off(min_down_h=2), [False, False, True]),
        (
            with_third("u,energy,1,0", mw=[50] * 3, initial_hours=1, min_up_h=2, min_down_h=2),
            [False, False, True],
        ),
    ],
    ids=["cut short by its offers", "in full", "with no fixed costs"],
)
def test_the_first_minimum_time_after_dropped_initial_conditions_passes(files, is_on):
    assert clear(files, mechanism="bcm").schedules.filter(unit="u")["is_on"].to_list() == is_on


def test_a_unit_that_cannot_start_loses_no_opportunity_to_stand_by():
    needs = {"reserve": needing("1,10,non_spinning,")}
    offers = "u,non_spinning,,20,1", "costly,non_spinning,,20,7"
    files = with_third(*offers, p_min_mw=5, initial_hours=-1, min_down_h=3, tables=needs)
    assert clear(files, mechanism="bcm", pricing="dual").summary.lost_opportunity_cost == 0


def test_a_fast_start_offer_above_the_cap():
    def capped(cap):
        settings, fast = f"price_cap = {cap}", {"p_min_mw": 20, "fast_start": True}
        return with_third("u,startup,,,5000", mw=[170], settings=settings, **fast)

    (_, lax), (inputs, strict) = (unaudited(capped(c), pricing="fast_start") for c in (200, 100))
    assert [each.prices["lmp"].item() for each in (lax, strict)] == [140, 100]
    assert audit(inputs, strict) == []
    assert "so these are not duals" in audit(inputs, lax)[0]
