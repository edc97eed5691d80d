"""For each rule in docs/rules.md, a result that breaks it and nothing before it is rejected."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_core.clearing import settle_day, solve_day
from pcm_core.mechanisms.choose import Choice
from pcm_core.schedule import priced
from schemas.settings import Options
from tests.pcm_core.test_real_market import RING, TWO, daily, two_buses
from tests.support import bids, clear, inputs_of, market

UNITS = "unit,bus,p_max_mw,p_min_mw,condenser\ncheap,1,60,{}\ndear,1,100,{}\n"
STORE = "unit,bus,capacity_mwh,discharge_mw,charge_mw,charge_efficiency,initial_mwh,final_mwh\n"
LINK = "dc_line,from_bus,to_bus,limit_mw\nd,1,2,{}\n"
SPINNING = daily("hour,mw", "1,10")


def offering(*offers, mw=(50,), settings="", **tables):
    return market(mw, settings, bids=bids(*TWO, *offers), **tables)


def storing(cells, *offers, mw=(20, 75), **tables):
    offers = offers or ["s,energy,,20,0"]
    return offering(*offers, mw=mw, storage=f"{STORE}s,1,{cells}\n", **tables)


def needing(*rows):
    return daily("hour,mw,product,zone", *rows)


def linked(limit_mw=20):
    return two_buses(lines="", dc_lines=LINK.format(limit_mw))


def regulating(*offers, **tables):
    return offering(*offers, reserve=needing("1,10,regulation_down,"), **tables)


ZONES = "bus,zone\n1,west\n2,east\n"
BEHIND = {
    "reserve": needing("1,10,reserve,"),
    "bids": bids(*TWO, "dear,reserve,,20,1"),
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
    "minimum": (offering(), offering("cheap,minimum,,55"), "less than its floor"),
    "self-schedule": (offering(), offering("dear,self_schedule,,5"), "less than its floor"),
    "daily energy": (offering(), offering("cheap,daily_energy,,40"), "daily energy"),
    "no offer": (
        offering(mw=(50, 50)),
        offering("cheap,energy,2,0", mw=(50, 50)),
        "no energy offer",
    ),
    "a unit that costs nothing is on": (offering("dear,startup,,,5"), offering(), "must be on"),
    "initial hours": (
        offering(units=UNITS.format(",", "10,")),
        offering(
            units="unit,bus,p_max_mw,p_min_mw,min_up_h,initial_hours\ncheap,1,60,,,\ndear,1,100,10,3,1\n"
        ),
        "minimum up time",
    ),
    "start-up tier": (
        offering("cheap,startup,,,5,1"),
        offering("cheap,startup,,,5,1", "cheap,startup,,,9,8"),
        "startup is 5.00, but should be 9.00",
    ),
    "condenser": (
        offering("dear,reserve,,20,1", reserve=SPINNING, units=UNITS.format(",", "40,yes")),
        offering("dear,reserve,,20,1", reserve=SPINNING, units=UNITS.format(",", "40,")),
        "less than its floor",
    ),
    "reserve offer": (
        offering("dear,reserve,,20,1", reserve=SPINNING),
        offering("dear,reserve,,5,1", reserve=SPINNING),
        "exceeds its offer",
    ),
    "zone": (
        two_buses(**BEHIND),
        two_buses(**BEHIND | {"reserve": needing("1,10,reserve,west")}),
        "reserve in west, hour 1: reserve does not meet",
    ),
    "nesting": (
        offering("dear,regulation_up,,20,1", reserve=needing("1,10,regulation_up,")),
        offering(
            "dear,regulation_up,,20,1", reserve=needing("1,10,regulation_up,", "1,4,reserve,")
        ),
        "requirement reserve, hour 1: reserve does not meet",
    ),
    "needless award": (
        offering("dear,reserve,,20,1", reserve=SPINNING),
        offering("dear,reserve,,20,1", reserve=daily("hour,mw", "1,4")),
        "no requirement needs",
    ),
    "price with MW to spare": (
        offering("dear,reserve,,20,1", reserve=SPINNING),
        offering("dear,reserve,,20,1", reserve=daily("hour,mw", "1,4")),
        "has a price, and MW to spare",
    ),
    "regulation down": (
        regulating("cheap,regulation_down,,20,1"),
        regulating("cheap,regulation_down,,20,1", "cheap,minimum,,45"),
        "less than its floor",
    ),
    "efficiency": (storing("50,20,20,1,0,0"), storing("50,20,20,0.9,0,0"), "stored_mwh is not"),
    "final_mwh": (storing("50,20,20,1,0,0"), storing("50,20,20,1,0,5"), "ends below final_mwh"),
    "capacity_mwh": (storing("50,20,20,1,0,0"), storing("10,20,20,1,0,0"), "holds too much"),
    "charge_mw": (storing("50,20,20,1,0,0"), storing("50,20,10,1,0,0"), "charges outside"),
    "a store with no offer": (
        storing("50,20,20,1,0,0"),
        storing("50,20,20,1,0,0", "s,energy,2,20,0"),
        "is off but has energy",
    ),
    "a store's energy for reserve": (
        storing("50,20,0,1,10,10", "s,energy,,20,99", "s,reserve,,20,1", mw=[50], reserve=SPINNING),
        storing("50,20,0,1,5,5", "s,energy,,20,99", "s,reserve,,20,1", mw=[50], reserve=SPINNING),
        "holds too little",
    ),
    "a store's power for regulation": (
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
    "shed": (market([161], "load_shed_price = 900"), market([161]), "more shed than is lawful"),
    "surplus": (
        *(offering("cheap,self_schedule,,55", settings=s) for s in ("surplus_price = 9", "")),
        "more surplus than is lawful",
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
        *(offering(f"dear,reserve,,20,{price}", reserve=SPINNING) for price in (1, 2)),
        "below an accepted offer",
    ),
    "the least reserve price": (
        *(offering(f"dear,reserve,,20,{price}", reserve=SPINNING) for price in (2, 1)),
        "other lawful reserve prices pay less",
    ),
    "a candidate's offer": (
        market([70]),
        market([70], bids=bids(TWO[0], "dear,energy,,100,31")),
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
        offering("dear,self_schedule,,20", mw=[70], units=UNITS.format(",", "20,")),
        "make_whole is 400.00, but should be 0.00",
    ),
    "daily uplift": (
        *(offering("cheap,startup,,,5", settings=f'uplift = "{u}"') for u in ("hourly", "daily")),
        "make_whole is 0.00, but should be 5.00",
    ),
    "a store's make-whole": (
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


def forged(files, changes, **options):
    """A result with other MW or prices, and with all its money worked out from those."""
    inputs = inputs_of(files)
    solved = solve_day(inputs, Options(**options))
    outcome = solved.choice.outcome
    schedule, prices = (
        replace(
            part,
            **{
                n: np.array(v, getattr(part, n).dtype)
                for n, v in changes.items()
                if hasattr(part, n)
            },
        )
        for part in (outcome.schedule, outcome.prices)
    )
    choice = Choice(
        priced(solved.model.day, schedule, prices), None, baseline=solved.choice.baseline
    )
    return inputs, settle_day(replace(solved, choice=choice))


def findings(files, changes, **options):
    return "\n".join(audit(*forged(files, changes, **options)))


MERIT = market(
    [70],
    units="unit,bus,p_max_mw\na,1,60\nb,1,100\n",
    bids=bids("a,energy,,60,10", "b,energy,,100,30"),
)
TIED = market([90], bids=bids("cheap,energy,,60,10", "dear,energy,,30,10", "dear,energy,,90,10"))
RESERVES = offering("cheap,reserve,,8,1", "dear,reserve,,20,4", reserve=SPINNING)
ROOMY = two_buses(
    [90], lines=RING.replace("40,45", "25,25"), bids=bids(TWO[0], "dear,energy,,100,30")
)
NOT_LEAST_COST = {
    "energy": (MERIT, {"energy_mw": [[0], [70]]}, "1,200.00"),
    "reserve": (RESERVES, {"reserve_mw": [[[2], [8]]]}, "18.00"),
    "a line": (
        ROOMY,
        {"energy_mw": [[40], [50]], "lmp": [[30], [30]], "limits": [], "shadow_price": []},
        "",
    ),
    "a DC line": (
        linked(),
        {"energy_mw": [[15], [45]], "dc_mw": [[15]], "lmp": [[30], [30]]},
        "100.00",
    ),
}


@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
@pytest.mark.parametrize("what", NOT_LEAST_COST)
def test_a_candidate_dispatch_that_is_not_the_cheapest_at_its_prices(what, mechanism):
    files, changes, gain = NOT_LEAST_COST[what]
    inputs, result = forged(files, changes, mechanism="bcm")
    summary = result.summary.model_copy(update={"mechanism": mechanism})
    assert f"costs up to {gain}" in "\n".join(audit(inputs, replace(result, summary=summary)))


@pytest.mark.parametrize(
    ("files", "changes"),
    [
        (
            storing("50,20,20,1,0,0"),
            {
                "energy_mw": [[20, 60], [0, 15]],
                "charge_mw": [[0, 0]],
                "discharge_mw": [[0, 0]],
                "lmp": [[10, 30]],
            },
        ),
        (
            offering(demand_bids=daily("bus,mw,price", "1,5,22")),
            {"energy_mw": [[50], [0]], "served_mw": [[0]]},
        ),
        (
            offering(settings="load_shed_price = 90"),
            {"energy_mw": [[45], [0]], "shed_mw": [[5]], "lmp": [[90]]},
        ),
    ],
    ids=["storage", "buyer", "shed"],
)
def test_bcm_dispatches_everything_at_least_cost(files, changes):
    assert "costs up to" in findings(files, changes, mechanism="bcm")


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
def test_unshared_ties(pricing):
    options = {"mechanism": "bcm", "pricing": pricing}
    assert findings(TIED, {"energy_mw": [[36], [54]]}, **options) == ""
    found = findings(TIED, {"energy_mw": [[45], [45]]}, **options)
    assert found == "units cheap and dear, hour 1: do not share their tie at 10.00 by their MW"


@pytest.mark.parametrize("version", [1, 2])
def test_no_run_is_held_to_a_check_that_came_after_it(version):
    for files, changes in ((TIED, {"energy_mw": [[45], [45]]}), NOT_LEAST_COST["energy"][:2]):
        inputs, result = forged(files, changes, mechanism="bcm")
        earlier = result.summary.model_copy(update={"rules_version": version})
        assert audit(inputs, result) and not audit(inputs, replace(result, summary=earlier))


@pytest.mark.parametrize(
    ("files", "changes", "finding"),
    [
        (MERIT, {"energy_mw": [[50], [20]]}, "so these are not duals"),
        (market([60]), {"lmp": [[20]]}, "other lawful prices pay 600.00 less"),
        (offering("cheap,self_schedule,,50"), {"lmp": [[4]]}, "other duals stray less"),
        (
            offering(demand_bids=daily("bus,mw,price", "1,30,22")),
            {"lmp": [[20]]},
            "a buyer or a shortage",
        ),
    ],
    ids=["least cost", "least payment", "least stray", "buyer"],
)
def test_the_dual_rule(files, changes, finding):
    assert finding in findings(files, changes, mechanism="bcm", pricing="dual")


@pytest.mark.parametrize("pricing", ["candidate", "dual"])
def test_prices_that_pay_the_same_with_more_rent(pricing):
    # The line is just full, and nothing is generated behind it.
    files = two_buses([40], lines="line,from_bus,to_bus,reactance,limit_mw\na,1,2,1,40\n")
    changes = {"lmp": [[10], [25]], "shadow_price": [15]}
    assert "less congestion rent" in findings(files, changes, mechanism="bcm", pricing=pricing)


def test_a_unit_that_is_off_carries_only_non_spinning_reserve():
    offers = "dear,startup,,,5", "dear,reserve,,20,1", "dear,non_spinning,,20,1"
    inputs = inputs_of(files := offering(*offers, reserve=needing("1,10,non_spinning,")))
    result = clear(files, mechanism="bcm")
    spinning = result.reserve_awards.with_columns(product=np.array(["reserve"]))
    assert "is off but has" in "\n".join(audit(inputs, replace(result, reserve_awards=spinning)))


@pytest.mark.parametrize("buses", [["nobody"], [], ["1", "2"]])
def test_the_buses_that_a_skipped_contingency_cuts_off(buses):
    files = two_buses([30], "n_minus_1 = true", lines="line,from_bus,to_bus,reactance\na,1,2,1\n")
    result = clear(files, mechanism="bcm")
    listed = result.skipped_contingencies.with_columns(
        cut_off_buses=pl.lit(buses, pl.List(pl.String))
    )
    found = audit(inputs_of(files), replace(result, skipped_contingencies=listed))
    assert found == ["a, hour 1: cut_off_buses are not those that it cuts off"]


def test_a_store_that_needs_more_than_the_hour():
    inputs, result = inputs_of(files := storing("50,20,20,1,0,0")), clear(files, mechanism="bcm")
    stores = result.storage_schedules
    busy = stores.with_columns(stores["charge_mw"] + 4, stores["discharge_mw"] + 4)
    assert "more than the hour" in "\n".join(audit(inputs, replace(result, storage_schedules=busy)))


@pytest.mark.parametrize(
    ("files", "changes", "pricing", "finding"),
    [
        (
            market([61], "load_shed_price = 40"),
            {"energy_mw": [[60], [0]], "shed_mw": [[1]], "lmp": [[10]]},
            "dual",
            "more shed than its baseline",
        ),
        (
            offering(mw=[58], demand_bids=daily("bus,mw,price", "1,5,31")),
            {"energy_mw": [[60], [0]], "served_mw": [[2]], "lmp": [[10]]},
            "candidate",
            "served_mw is not the baseline's",
        ),
    ],
)
def test_pcm_may_not_save_by_serving_less(files, changes, pricing, finding):
    assert finding in findings(files, changes, pricing=pricing)


@pytest.mark.parametrize(
    ("own", "of_baseline", "finding"),
    [
        ({"status": "feasible"}, {}, "the status is not optimal"),
        ({"baseline_bid_cost": 1}, {}, "baseline's figures"),
        ({}, {"status": "feasible"}, "does not say how far its baseline is"),
        ({}, {"gap_target": 0.5}, "not solved to the run's gap"),
        ({}, {"bound": 501.0}, "less than its baseline's bound"),
    ],
)
def test_a_false_claim_about_the_baseline(own, of_baseline, finding):
    result = clear(market())
    baseline = replace(
        result.baseline, summary=result.baseline.summary.model_copy(update=of_baseline)
    )
    result = replace(result, summary=result.summary.model_copy(update=own), baseline=baseline)
    assert finding in "\n".join(audit(inputs_of(market()), result))


def test_a_cap_and_a_gap_are_judged_by_the_rules_of_their_time():
    units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ndear,1,100,\nsteam,1,10,10\n"
    never_served = daily("bus,mw,price", "1,14000,5")
    files = offering("steam,energy,,10,35", mw=[65], units=units, demand_bids=never_served)
    inputs, result = inputs_of(files), clear(files, pricing="dual")
    swollen = {"max_cost_rise": 0.01, "bound": 70_000.0, "status": "feasible"}
    swollen["gap"] = 1 - 70_000 / float(result.summary.consumer_cost)

    def found(version):
        summary = result.summary.model_copy(update=swollen | {"rules_version": version})
        return audit(inputs, replace(result, summary=summary))

    assert found(2) == []
    assert found(3) == [
        "the gap does not follow from the bound",
        "total cost is 150.00 above the baseline's, which is more than max_cost_rise",
    ]
