"""What a run says of its cap, its gap and its bound, on markets worked out by hand."""

from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

from pcm_core.clearing import solve_day
from pcm_core.day.costs import priced
from pcm_core.model.lazy_limits import Limits
from pcm_core.price_rules import PRICE_RULES
from pcm_core.search import by_price, choose
from pcm_core.search.choose import disproof
from pcm_core.search.goal import Goal
from pcm_core.search.state import Search
from pcm_core.solver.budget import Budget
from pcm_core.solver.effort import Effort
from tests.support import bids, clear, column, csv, daily, inputs_of, load, market, papers_options

RULES = pytest.mark.parametrize("pricing", ["candidate", "dual"])
UNITS = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,10,10\n"
# Each adds $70,000 of cost that no schedule can avoid.
UNMET = {
    "a bid that is never served": (
        "",
        {"demand_bids": daily("bus,mw,price", "1,14000,5")},
    ),
    "a shortage": (
        "reserve_shortage_price = 700",
        {"reserve": daily("hour,mw", "1,100")},
    ),
}


def steam_market(steam_price, settings="", **tables):
    """The least cost is $750. Running steam lets cheap set the price, at 10 and not 30."""
    offers = bids("cheap,energy,,60,10", "costly,energy,,100,30", f"steam,energy,,10,{steam_price}")
    return market([65], f'uplift = "daily"\n{settings}', units=UNITS, bids=offers, **tables)


@pytest.mark.parametrize("unmet", UNMET)
@pytest.mark.parametrize(("cap", "bid_cost"), [(0.01, 750), (0.199, 750), (0.2, 900)])
def test_the_cap_is_a_share_of_bid_cost_alone(unmet, cap, bid_cost):
    settings, tables = UNMET[unmet]
    run = clear(steam_market(35, settings, **tables), pricing="dual", max_cost_rise=cap).summary
    assert (run.baseline_bid_cost, run.baseline_total_cost) == (750, 70_750)
    assert run.bid_cost == bid_cost


@pytest.mark.parametrize("unmet", UNMET)
def test_a_gap_is_a_share_of_bid_cost_or_of_payment(unmet):
    # The relaxation costs 1,000: it takes half of big, and half of its start.
    settings, tables = UNMET[unmet]
    units = "unit,bus,p_max_mw\nbig,1,100\ncostly,1,100\n"
    offers = bids("big,energy,,100,10", "big,startup,,,1000", "costly,energy,,100,25")
    files = market([50], settings, units=units, bids=offers, **tables)
    for mechanism in ("bcm", "pcm"):
        run = clear(files, mechanism=mechanism, pricing="dual", gap=0.01).summary
        assert (run.bid_cost, run.payment, run.status) == (1250, 1250, "optimal")
        assert run.gap == pytest.approx((71_250 - run.bound) / 1250)


@RULES
@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
@pytest.mark.parametrize(("size_mw", "sliver_mw"), [(80_000, 0.7), (80_000, 0.01), (10**7, 0.02)])
def test_a_sliver_of_a_very_large_unit_needs_its_start(pricing, mechanism, size_mw, sliver_mw):
    units = f"unit,bus,p_max_mw\ntown,1,5000\nimport,1,{size_mw}\n"
    offers = bids("town,energy,,5000,2", f"import,energy,,{size_mw},100", "import,startup,,,300")
    files = market([4000, 5000 + sliver_mw], units=units, bids=offers)
    result = clear(files, mechanism=mechanism, pricing=pricing, gap=0)
    assert result.summary.bid_cost == round(Decimal(18_300 + 100 * sliver_mw), 2)
    assert column(result.schedules, "energy_mw")["import"] == [0, sliver_mw]


@RULES
@pytest.mark.parametrize(("twins", "sliver_mw"), [(1, 0.0009), (1, 0.001), (12, 0.01)])
def test_slivers_within_the_tolerance_set_no_price_and_pass_the_audit(pricing, twins, sliver_mw):
    units = csv("unit,bus,p_max_mw", ("base", 1, 60), *((n, 1, 20) for n in range(twins)))
    offers = bids("base,energy,,60,10", *(f"{n},energy,,20,300" for n in range(twins)))
    result = clear(market([60 + sliver_mw], units=units, bids=offers), pricing=pricing)
    assert result.prices["lmp"].item() == 10


@RULES
@pytest.mark.parametrize("mw", [29.998, 44.998, 89.998, 60.001])
def test_a_flow_or_an_output_at_the_very_tolerance_passes_the_audit(pricing, mw):
    limit_mw = round(mw / 2 + 0.001, 4)
    files = market(
        buses="bus\n1\n2\n",
        lines=f"line,from_bus,to_bus,reactance,limit_mw\na,1,2,0.1,\nb,2,1,0.1,{limit_mw}\n",
        units="unit,bus,p_max_mw\nwind,1,200\ngas,2,200\n",
        bids=bids(
            f"wind,energy,,{mw},0", "wind,energy,,200,11", "gas,energy,,60,10", "gas,energy,,200,20"
        ),
        load=load(round(2 * mw, 3), bus="2"),
    )
    result = clear(files, mechanism="bcm", pricing=pricing)
    assert result.schedules["energy_mw"].sum() == pytest.approx(2 * mw)


def test_a_sliver_goes_to_a_small_unit_if_that_costs_less_than_a_start():
    units = "unit,bus,p_max_mw\ntown,1,5000\nimport,1,900000\npeak,1,5\n"
    offers = "town,energy,,5000,2", "import,energy,,900000,3", "import,startup,,,300"
    files = market([5000.05] * 3, units=units, bids=bids(*offers, "peak,energy,,5,800"))
    run = clear(files, mechanism="bcm", gap=0).summary
    assert (run.bid_cost, run.status) == (30_000 + 3 * 40, "optimal")


@pytest.mark.parametrize("method", ["search", "exact"])
def test_ties_are_shared_before_a_payment_is_judged(method):
    # Any MW that twin takes from heavy earn it a profit, which heavy's make-whole must replace.
    units = "unit,bus,p_max_mw,p_min_mw,min_up_h,initial_hours\n"
    units += "twin,1,80,,,\nheavy,1,80,,2,1\nspinner,1,10,5,2,1\n"
    offers = bids(
        *("twin,energy,,80,10", "twin,no_load,,,2", "twin,reserve,,4,0"),
        *("heavy,energy,,80,10", "heavy,no_load,,,2500"),
        *("spinner,energy,,10,40", "spinner,reserve,,4,6"),
    )
    needs = daily("hour,mw", "1,4")
    files = market([65], 'uplift = "daily"', units=units, bids=offers, reserve=needs)
    run = clear(files, method=method, gap=0).summary
    assert run.baseline_consumer_cost == 30 * 40 + (300 + 2500) + 5 * 40
    assert run.payment == (600 + 2500) + 5 * 40 + 4 * 6
    assert run.bound <= run.payment


def test_a_bound_allows_for_the_tolerance_of_the_price_rule():
    # With steam on, costly gives 0.0005 MW, which sets no price.
    units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,\nsteam,1,10,10\n"
    offers = (
        "cheap,energy,,60,10",
        "costly,energy,,100,30",
        "steam,energy,,10,12",
        "steam,startup,,,400",
    )
    run = clear(
        market([70.0005], units=units, bids=bids(*offers)), method="exact", gap=1e-4
    ).summary
    assert (run.payment, run.status) == (Decimal("1240.02"), "optimal")


def test_a_bound_under_dual_covers_every_dispatch_of_least_cost():
    # slow loses $10 a MW in hour 1, and so can earn $10 a MW more in hour 2. Both ways cost the
    # same, but only the loss is made whole.
    units = "unit,bus,p_max_mw,ramp_up_mw,initial_hours\nflex,1,200,,\nslow,1,20,10,5\n"
    offers = bids("flex,energy,1,200,20", "flex,energy,2,200,40", "slow,energy,,20,30")
    run = clear(
        market([100, 100], units=units, bids=offers), pricing="dual", method="exact"
    ).summary
    assert run.bound == pytest.approx(6000, abs=0.01)
    assert (run.payment, run.status) in [(6000, "optimal"), (6100, "feasible")]


def test_a_loss_that_every_least_cost_dispatch_has_counts_toward_the_bound():
    units = (
        "unit,bus,p_max_mw,ramp_down_mw,initial_hours,initial_mw\nflex,1,200,,,\nslow,1,20,5,5,20\n"
    )
    offers = bids("flex,energy,,200,20", "slow,energy,,20,30")
    run = clear(market([100], units=units, bids=offers), pricing="dual", gap=0).summary
    assert (run.payment, run.status) == (100 * 20 + 15 * 10, "optimal")


@pytest.mark.parametrize("limit_mw", [100_000, ""])
def test_a_bound_allows_for_power_that_a_dc_line_sends_round_a_loop(limit_mw):
    # Only thousands of MW round the stiff line a can fill it, and so give bus 1 a price of its own.
    files = market(
        buses="bus\n1\n2\n3\n",
        lines="line,from_bus,to_bus,reactance,limit_mw\na,1,2,0.001,5000\nb,2,3,1,\nc,1,3,1,45\n",
        dc_lines=f"dc_line,from_bus,to_bus,limit_mw\nd,1,2,{limit_mw}\n",
        units="unit,bus,p_max_mw\ncheap,1,100\nfree,3,50\nmid,3,100\ncostly,3,100\n",
        bids=bids(
            *("cheap,energy,,100,10", "free,energy,,50,0", "costly,energy,,100,50"),
            *("mid,energy,,100,20", "mid,startup,,,200"),
        ),
        load=load(150, bus="3"),
    )
    run = clear(files, method="exact").summary
    assert (run.payment, run.status) == (2250, "optimal")


def test_a_shortage_that_can_move_at_no_cost_rules_out_no_commitment():
    offers = bids("cheap,energy,,60,10", "cheap,daily_energy,,90")
    inputs = inputs_of(market([50, 50], "load_shed_price = 900", bids=offers))
    solved = solve_day(inputs, papers_options(mechanism="bcm", pricing="dual"))
    model, baseline = solved.model, solved.choice.outcome
    for shed_mw in ([[10, 0]], [[0, 10]]):
        schedule = replace(baseline.schedule, shed_mw=np.array(shed_mw, float))
        goal = Goal(model, PRICE_RULES["dual"], priced(model.day, schedule, baseline.prices))
        outcome = Search(goal, Limits(model), Budget()).price(schedule)
        assert outcome.schedule.shed_mw.tolist() == shed_mw


def test_a_disproved_bound_is_dropped_with_a_warning(monkeypatch):
    files, options = steam_market(12), {"effort": Effort(small_unit_hours=0), "gap": 0}
    sound = clear(files, **options).summary
    monkeypatch.setattr(by_price, "one_price_bound", lambda *_: 5000.0)
    with pytest.raises(pytest.fail.Exception, match="one price in each hour"):
        clear(files, **options)
    monkeypatch.setattr(choose, "disproof", disproof)
    run = (result := clear(files, **options)).summary
    assert result.notes["kind", "is_warning", "figures"].rows() == [
        ("bound_dropped", True, '{"bound": 5000.0}')
    ]
    assert run.payment == sound.payment and run.bound <= sound.bound
