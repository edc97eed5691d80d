"""Results that are well formed, with other MW, prices or claims than the rules give."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_core.clearing import settle_day, solve_day
from pcm_core.day.costs import priced
from pcm_core.resources.storage.arrays import Storage
from pcm_core.search.choose import Choice
from pcm_schemas.notes import Note, notes_table
from tests.pcm_core.audit.markets import (
    SPINNING,
    claiming,
    linked,
    needing,
    offering,
    storing,
    unaudited,
)
from tests.pcm_core.checks import assert_findings
from tests.pcm_core.test_real_market import (
    RING,
    TWO,
    overfull,
    short_of_regulation,
    two_buses,
)
from tests.support import bids, clear, daily, inputs_of, line_with, market, papers_options


def forged(files, changes, **options):
    """A result with other MW or prices, and with all its money worked out from those."""
    inputs = inputs_of(files)
    solved = solve_day(inputs, papers_options(**options))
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
TIED = market(
    [90], bids=bids("cheap,energy,,60,10", "costly,energy,,30,10", "costly,energy,,90,10")
)
RESERVES = offering("cheap,reserve,,8,1", "costly,reserve,,20,4", reserve=SPINNING)
ROOMY = two_buses(
    [90], lines=RING.replace("40,45", "25,25"), bids=bids(TWO[0], "costly,energy,,100,30")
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
    assert_findings(found.splitlines(), ("cheap", "costly", "hour 1", "tie", "10.00"))


def test_a_refund_of_the_charging_that_a_storage_unit_keeps(monkeypatch):
    monkeypatch.setattr(Storage, "kept_share", lambda *_: np.zeros(1))
    inputs, result = forged(overfull(50, 76), {}, mechanism="bcm")
    # Of the 315 that is due, hour 1 has 600 parts in 690.
    line_with(audit(inputs, result)[0], "hour 1", "make_whole is 600.00", "273.91")


def test_a_shortfall_against_a_requirement_of_nothing():
    # A ten-millionth of a MW is published as 0, but is a requirement.
    twice = clear(short_of_regulation("1,0.0000001,reserve"), mechanism="bcm")
    found = audit(inputs_of(short_of_regulation()), twice)
    line_with(found[0], "requirement reserve, hour 1", "shortage")


@pytest.mark.parametrize(
    ("files", "changes", "finding"),
    [
        (MERIT, {"energy_mw": [[50], [20]]}, "so these are not duals"),
        (market([60]), {"lmp": [[20]]}, "pay 600.00 less"),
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
    offers = "costly,startup,,,5", "costly,reserve,,20,1", "costly,non_spinning,,20,1"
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
    assert_findings(found, ("a, hour 1", "cut_off_buses"))


def test_a_storage_unit_that_needs_more_than_the_hour():
    inputs, result = inputs_of(files := storing("50,20,20,1,0,0")), clear(files, mechanism="bcm")
    storage_rows = result.storage_schedules
    busy = storage_rows.with_columns(
        storage_rows["charge_mw"] + 4, storage_rows["discharge_mw"] + 4
    )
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
        ({}, {"status": "feasible"}, "from proven"),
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


def test_an_unproven_baseline_needs_a_note_with_its_gap():
    inputs, result = inputs_of(market()), clear(market())
    unproven = claiming(result.baseline, status="feasible", gap=0.02)

    def audited_with(kind, gap):
        notes = notes_table(inputs.trade_date, [Note(kind, "", figures={"gap": gap})])
        return audit(inputs, replace(result, baseline=unproven, notes=notes), baseline_too=False)

    assert audited_with("baseline_unproven", 0.02) == []
    assert_findings(audited_with("baseline_unproven", 0.01), ("baseline", "proven"))
    assert_findings(audited_with("plan_unproven", 0.02), ("baseline", "proven"))


def test_a_capped_run_that_saves_by_a_negative_price():
    # Gas at its minimum curtails wind, and both then pay 50 for each MW.
    files = market(
        [110],
        units="unit,bus,p_max_mw,p_min_mw\nwind,1,100,\ncoal,1,100,\ngas,1,60,20\n",
        bids=bids("wind,energy,,100,-50", "coal,energy,,100,20", "gas,energy,,60,21"),
    )
    inputs, uncapped = unaudited(files, mechanism="pcm")
    assert audit(inputs, uncapped) == []
    assert_findings(
        audit(inputs, claiming(uncapped, max_cost_rise=0.2)), ("negative prices", "5,500.00")
    )


def test_what_is_unserved_widens_no_cap_or_gap():
    units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,10,10\n"
    never_served = daily("bus,mw,price", "1,14000,5")
    files = offering("steam,energy,,10,35", mw=[65], units=units, demand_bids=never_served)
    inputs, result = inputs_of(files), clear(files, pricing="dual")
    swollen = {"max_cost_rise": 0.01, "bound": 70_000.0, "status": "feasible"}
    swollen["gap"] = 1 - 70_000 / float(result.summary.consumer_cost)
    assert_findings(
        audit(inputs, claiming(result, **swollen)), ("gap", "bound"), ("max_cost_rise", "150.00")
    )
