"""A rerun keeps what it can of the current run, and takes no claim from it."""

import random
from dataclasses import replace

import pytest

from pcm_core.clearing import solve_day
from pcm_core.rerun import Current
from pcm_core.solver.effort import Effort
from pcm_schemas.errors import Infeasible
from tests.brute_force import one_bus
from tests.real_market import real_market
from tests.support import (
    bids,
    clear,
    column,
    csv,
    daily,
    inputs_of,
    joined,
    market,
    papers_options,
    random_market,
    seeds,
)

RULES = pytest.mark.parametrize("pricing", ["candidate", "dual"])
MECHANISMS = pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
# No proof, and a search so short that going on with it would find more.
HASTY = Effort(
    small_buses=0,
    search_binaries=-1,
    trials=4,
    sweeps=0,
    stalled_rounds=1,
    stalled_window_passes=0,
)


def rerun(before, result, files, **options):
    return clear(files, current=Current(7, inputs_of(before), result), **options)


@MECHANISMS
@RULES
def test_a_withdrawal_can_lower_the_least_cost(pricing, mechanism):
    # While it is on offer, stiff can ramp down only to 65 MW, which leaves no room for cheap.
    units = "unit,bus,p_max_mw,p_min_mw,ramp_down_mw,initial_hours,initial_mw\n"
    units += "stiff,1,80,20,15,5,80\ncheap,1,90,40,,,\nspare,1,90,,,,\n"

    def offering(stiff):
        offers = bids(f"stiff,energy,,{stiff}", "cheap,energy,,90,8", "spare,energy,,90,45")
        return market([80], units=units, bids=offers)

    options = {"mechanism": mechanism, "pricing": pricing}
    first = clear(offering("80,45"), **options)
    run = rerun(offering("80,45"), first, offering("0"), **options).summary
    assert first.summary.bid_cost == 3600
    assert (run.bid_cost, run.bound, run.status) == (640, 640, "optimal")
    assert run.baseline_consumer_cost == (640 if mechanism == "pcm" else None)


def test_an_unproven_commitment_is_proven_or_replaced():
    """Kept within the gap of the best, it would be nearly two gaps above the bound."""
    units = "unit,bus,p_max_mw,min_up_h\nkept,1,50,9\nbetter,1,100,1\nbest,1,50,9\n"

    def offering(start):
        offers = "kept,energy,,50,10", "better,energy,,100,10", "best,energy,,50,10"
        starts = "kept,startup,,,500", f"better,startup,,,{start[0]}", f"best,startup,,,{start[1]}"
        return market([50], units=units, bids=bids(*offers, *starts))

    options = {"mechanism": "bcm", "gap": 0.1}
    first = clear(offering((2000, 2000)), **options)
    for starts, cost in (((420, 410), 1000), ((420, 350), 850)):
        run = rerun(offering((2000, 2000)), first, offering(starts), **options).summary
        assert (run.bid_cost, run.status) == (cost, "optimal")


def test_a_kept_result_never_costs_consumers_more_than_the_baseline():
    def offering(price):
        units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,10,10\n"
        offers = bids("cheap,energy,,60,10", "costly,energy,,100,30", f"steam,energy,,10,{price}")
        return market([65], units=units, bids=offers)

    first = clear(offering(35), pricing="dual", gap=0.05)
    # With steam on it now pays 1,960, which is within the gap of the baseline's 1,950.
    current = Current(1, inputs_of(offering(35)), first)
    solved = solve_day(
        inputs_of(offering(141)), papers_options(pricing="dual", gap=0.05), current=current
    )
    assert (first.summary.payment, solved.choice.outcome.payment) == (900, 1950)


def with_idle_unit(files, *offers):
    header = files["units.csv"].partition("\n")[0].split(",")
    bus = files["buses.csv"].splitlines()[1].split(",")[0]
    cells = {"unit": "idle", "bus": bus, "p_max_mw": "40", "p_min_mw": "10"}
    row = ",".join(cells.get(name, "") for name in header)
    names = files["bids.csv"].partition("\n")[0].split(",")
    rows = [
        dict(zip(bids().split()[0].split(","), r.split(","))) for r in bids(*offers).split()[1:]
    ]
    own = csv(",".join(names), *([r[name] for name in names] for r in rows))
    return files | {
        "units.csv": f"{files['units.csv']}{row}\n",
        "bids.csv": joined(files["bids.csv"], own),
    }


IDLE = "idle,energy,,40,700", "idle,startup,,,9000"
COSTLIER = {
    "price": ("idle,energy,,40,701", IDLE[1]),
    "start and no-load": (IDLE[0], "idle,startup,,,9500", "idle,no_load,,,5"),
    "new blocks": ("idle,energy,,20,700", "idle,energy,,30,900", IDLE[1]),
    "withdrawn": ("idle,energy,,0",),
}


@MECHANISMS
@RULES
@seeds(1, 2)
def test_an_idle_unit_that_gets_costlier_moves_no_price(pricing, mechanism, seed):
    base = [random_market(8, units=8, buses=2, hours=4), real_market(2, 'uplift = "daily"')][seed]
    options = {"mechanism": mechanism, "pricing": pricing, "effort": HASTY}
    first = clear(before := with_idle_unit(base, *IDLE), **options)
    for offers in COSTLIER.values():
        again = rerun(before, first, with_idle_unit(base, *offers), **options)
        assert again.prices.equals(first.prices) and again.schedules.equals(first.schedules)
        assert again.summary.started_from_run_id == 7


@pytest.mark.slow
def test_the_search_runs_again_if_an_outage_overrides_other_limits():
    """A higher self-schedule is no cheaper, but past 15 MW it frees `slow` of its ramp."""
    units = "unit,bus,p_max_mw,p_min_mw,ramp_up_mw,initial_hours,must_run\n"
    units += "slow,1,50,5,5,9,true\ngas,1,200,,,,\n"

    def offering(own_mw):
        offers = "slow,energy,,50,5", f"slow,self_schedule,2,{own_mw}", "gas,energy,,200,30"
        return market(
            [60, 60],
            units=units,
            bids=bids(*offers, "gas,startup,,,100"),
            outages=daily("unit,hour,derated_mw", "slow,1,10"),
        )

    options = {"pricing": "dual", "effort": HASTY}
    first = clear(offering(10), **options)
    assert first.summary.status == "feasible"
    same, freed = (rerun(offering(10), first, offering(mw), **options) for mw in (15, 20))
    assert "search_not_run" in same.notes["kind"]
    assert column(freed.schedules, "energy_mw")["slow"] == [10, 50]
    assert "search_not_run" not in freed.notes["kind"]


@RULES
@pytest.mark.slow
def test_the_search_is_left_out_only_when_nothing_has_become_worth_trying(pricing):
    base, options = (
        random_market(8, units=8, buses=2, hours=4),
        {"pricing": pricing, "effort": HASTY},
    )
    first = clear(before := with_idle_unit(base, *IDLE), **options)

    def is_searched(files, result=first):
        return "search_not_run" not in rerun(before, result, files, **options).notes["kind"]

    assert not is_searched(with_idle_unit(base, *COSTLIER["price"]))
    for offers in (("idle,energy,,40,699", IDLE[1]), (IDLE[0], "idle,startup,,,8999")):
        assert is_searched(with_idle_unit(base, *offers))
    assert is_searched(before | {"market.toml": before["market.toml"] + "price_cap = 1999"})
    assert is_searched(
        before | {"bids.csv": before["bids.csv"].replace(",no_load,,,", ",no_load,,,1")}
    )
    hurried = first.summary.model_copy(update={"hit_time_limit": True, "time_limit": 1})
    assert is_searched(before, replace(first, summary=hurried))


@RULES
@pytest.mark.parametrize("large_unit_hours", [0, 6000])
def test_a_rerun_searches_on_only_if_one_step_gains(pricing, large_unit_hours):
    effort = Effort(small_unit_hours=0, search_binaries=-1, large_unit_hours=large_unit_hours)
    tiny, options = one_bus(1, pricing, "daily"), {"pricing": pricing, "effort": effort}
    before = with_idle_unit(tiny.files, *IDLE)
    cheaper = with_idle_unit(tiny.files, "idle,energy,,40,699", IDLE[1])
    first = clear(before, **options)
    assert first.summary.payment == tiny.least_payment()
    steady = rerun(before, first, cheaper, **options)
    assert "search_ended_early" in steady.notes["kind"] and steady.prices.equals(first.prices)

    unimproved = replace(first.baseline, summary=first.summary, baseline=first.baseline)
    improved = rerun(before, unimproved, cheaper, **options).summary
    assert (improved.payment, improved.note) == (tiny.least_payment(), None)


@MECHANISMS
@RULES
def test_a_rerun_takes_up_a_cheaper_offer(pricing, mechanism):
    base, options = random_market(8, buses=2), {"mechanism": mechanism, "pricing": pricing}
    first = clear(before := with_idle_unit(base, *IDLE), **options)
    again = rerun(before, first, with_idle_unit(base, "idle,energy,,40,-9"), **options)
    before, now = (result.baseline or result for result in (first, again))
    assert any(column(now.schedules, "is_on")["idle"])
    assert now.summary.bid_cost < before.summary.bid_cost


@MECHANISMS
@RULES
def test_a_rerun_keeps_one_of_two_equal_commitments_until_it_is_infeasible(pricing, mechanism):
    def files(mw):
        units = "unit,bus,p_max_mw\na,1,60\nb,1,60\n"
        offers = [f"{unit},{rest}" for unit in "ab" for rest in ("energy,,60,10", "startup,,,5")]
        return market([mw], units=units, bids=bids(*offers))

    options = {"mechanism": mechanism, "pricing": pricing}
    first = clear(files(50), **options)
    swapped = first.schedules.with_columns(unit=first.schedules["unit"].reverse())
    first = replace(first, schedules=swapped)
    kept = rerun(files(50), first, files(55), **options)
    assert column(kept.schedules, "is_on") == column(swapped, "is_on")
    assert rerun(files(50), first, files(65), **options).schedules["is_on"].all()


def fleet(draw):
    """Lumpy units with ramps, minimum times and starting states."""
    units = {}
    for name in (f"u{n}" for n in range(6)):
        top = draw.randint(25, 80)
        low, is_on = draw.randint(top // 3, top - 8), draw.random() < 0.4
        units[name] = {
            "top": top,
            "low": low,
            "ramp": draw.choice([None, 6, 20]),
            "min_up": draw.choice([1, 1, 4]),
            "initial": (draw.choice([1, 9]), draw.randint(low, top)) if is_on else (-9, None),
            "mw": top,
            "price": draw.randint(10, 45),
            "start": draw.randint(50, 500),
        }
    return units


def submit(draw, units, change):
    unit = units[draw.choice(list(units))]
    if change == "withdrawn":
        unit["mw"] = 0
    elif change == "derated":
        unit["mw"] = draw.randint(unit["low"], unit["top"])
    else:
        unit["price"] += draw.randint(1, 30) * (1 if change == "costlier" else -1)
        unit["mw"] = unit["mw"] or unit["top"]


def files_of(units, hourly_mw, uplift):
    header = "unit,bus,p_max_mw,p_min_mw,ramp_up_mw,ramp_down_mw,min_up_h,initial_hours,initial_mw"
    rows = [
        (n, 1, u["top"], u["low"], u["ramp"], u["ramp"], u["min_up"], *u["initial"])
        for n, u in units.items()
    ]
    offers = ["peak,energy,,300,90"]
    for name, u in units.items():
        offers += [f"{name},energy,,{u['mw']},{u['price']}", f"{name},startup,,,{u['start']}"]
    table = csv(header, *rows, ("peak", 1, 300, *[None] * 6))
    return market(hourly_mw, f'uplift = "{uplift}"', units=table, bids=bids(*offers))


@RULES
@seeds(1, 80)
def test_every_claim_holds_through_a_sequence_of_submissions(pricing, seed):
    draw, cap, gap = random.Random(seed), 0.01, [0.001, 0.02][(seed + 1) // 2 % 2]
    units, hourly_mw = fleet(draw), [draw.randint(110, 190) for _ in range(3)]
    options, current = {"pricing": pricing, "max_cost_rise": cap, "gap": gap}, None
    for change in [None, *draw.sample(["cheaper", "costlier", "withdrawn", "derated"], 4)]:
        if change:
            submit(draw, units, change)
        files = files_of(units, hourly_mw, ["daily", "hourly"][seed % 2])
        try:
            fresh = clear(files, **options | {"gap": 0})
        except Infeasible:  # units that cannot ramp down in time
            continue
        result = clear(files, current=current, **options)
        current = Current(1, inputs_of(files), result)

        run, base = result.summary, result.baseline.summary
        least, size = float(fresh.baseline.summary.total_cost), abs(float(base.bid_cost))
        assert base.status == "optimal" and base.bound <= least + 0.01
        assert float(base.total_cost) <= least + gap * size + 0.01
        assert float(run.total_cost) <= least + (gap + cap) * size + 0.02
        for other in (run, base, fresh.summary, fresh.baseline.summary):
            if run.bound is not None and float(other.total_cost - base.total_cost) <= cap * size:
                assert run.bound <= float(other.consumer_cost) + 0.1
