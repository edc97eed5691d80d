"""With a cap, pcm saves nothing by making prices negative, and its search knows that."""

import random
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from pcm_core.clearing import clear_caps
from pcm_core.solver.effort import Effort
from tests.pcm_core.search.test_annealing import merit_order_of, searching
from tests.support import bids, clear, column, csv, inputs_of, market, papers_options, seeds

SEARCHED = Effort(search_binaries=0, stalled_rounds=3)
STEPS = {
    "every commitment": Effort(),
    "annealing": replace(SEARCHED, trials=0),
    "the splice": replace(SEARCHED, sweeps=0),
}


def windy(hourly_mw, gas_price=21):
    """Each hour of gas at its minimum of 20 MW can push coal, or the peaker, off the margin."""
    rows = "wind,1,100,,", "coal,1,100,,", "peak,1,100,,true", "gas,1,20,20,"
    offers = "wind,energy,,100,-50", "coal,energy,,100,20", "peak,energy,,100,30"
    return market(
        hourly_mw,
        'uplift = "daily"',
        units="\n".join(["unit,bus,p_max_mw,p_min_mw,fast_start", *rows]),
        bids=bids(*offers, f"gas,energy,,20,{gas_price}"),
    )


def lmps(result):
    return column(result.prices, "lmp", "bus")["1"]


@pytest.mark.parametrize("pricing", ["dual", "fast_start"])
@pytest.mark.parametrize("step", STEPS)
def test_the_cap_goes_to_the_hour_whose_price_stays_positive(pricing, step):
    """Gas would save $6,000 in hour 1 for $900, and saves $1,700 in hour 2 for $300."""
    files = windy([110, 210], gas_price=40)
    result = clear(files, effort=STEPS[step], pricing=pricing, max_cost_rise=0.2)
    assert (lmps(result.baseline), lmps(result)) == ([20, 30], [20, 20])
    assert result.summary.payment == 320 * 20 + 400


def test_with_no_cap_it_may():
    assert lmps(clear(windy([110]), pricing="dual")) == [-50]


def test_nor_does_a_frontier_take_it_from_another_cap():
    results = clear_caps(inputs_of(windy([110])), papers_options(pricing="dual"), [0.01, 5])
    assert [lmps(result) for result in results] == [[20], [20]]


def test_the_baselines_own_negative_prices_stand():
    result = clear(windy([60, 210], gas_price=40), pricing="dual", max_cost_rise=0.2)
    assert lmps(result) == [-50, 20] and result.summary.status == "optimal"


@pytest.mark.parametrize("pricing", ["dual", "fast_start"])
def test_the_merit_order_bars_the_move(pricing):
    search, evaluators = searching(windy([110, 210], gas_price=40), 0.2, pricing)
    merit = merit_order_of(search, evaluators)
    now, gas = merit.estimate(search.best.schedule.on), search.day.units.ids.index("gas")
    assert merit.with_unit(now, gas, np.array([True, False])) is None
    assert merit.with_unit(now, gas, np.array([False, True]))
    on_cost = merit.costs_of_being_on(now, np.array([gas]), 1, np.ones(2))[0][0]
    assert on_cost[0] > 1e5 and on_cost[1] < 0
    assert merit.shares_of_a_fall(now, np.array([gas]), 0.01)[0, 0] == 0


@seeds(4, 100)
def test_the_least_payment_is_that_of_brute_force(seed):
    """Two block-loaded units, beside three whose offers rise from below zero."""
    draw = random.Random(seed)
    prices = [draw.randint(-60, -1), draw.randint(1, 25), draw.randint(26, 70)]
    blocks = [(draw.randint(10, 30), draw.randint(26, 45)) for _ in range(2)]
    loads = [draw.choice([55, 100, 200]) + draw.randint(5, 25) + 0.5 for _ in range(3)]

    def hour(load_mw, on):
        running = [block for block, is_on in zip(blocks, on) if is_on]
        rest = load_mw - sum(mw for mw, _ in running)
        lmp = prices[int(rest // 100)]
        cost = sum(price * min(max(rest - 100 * n, 0), 100) for n, price in enumerate(prices))
        losses = [mw * (price - lmp) * is_on for (mw, price), is_on in zip(blocks, on)]
        cost += sum(mw * price for mw, price in running)
        return np.array([cost, lmp * load_mw, max(-lmp, 0) * load_mw, *losses])

    days = [
        sum(map(hour, loads, on)) for on in product(product((0, 1), repeat=2), repeat=len(loads))
    ]
    files = market(
        loads,
        'uplift = "daily"',
        units=csv(
            "unit,bus,p_max_mw,p_min_mw",
            *((f"u{n}", 1, 100, 0) for n in range(3)),
            *((f"b{n}", 1, mw, mw) for n, (mw, _) in enumerate(blocks)),
        ),
        bids=bids(
            *(f"u{n},energy,,100,{price}" for n, price in enumerate(prices)),
            *(f"b{n},energy,,{mw},{price}" for n, (mw, price) in enumerate(blocks)),
        ),
    )
    least_cost, _, below_zero, *_ = min(days, key=lambda day: day[0])
    allowed = [d for d in days if d[0] <= least_cost + abs(least_cost) and d[2] <= below_zero]
    run = clear(files, pricing="dual", max_cost_rise=1, gap=0).summary
    assert float(run.payment) == pytest.approx(min(d[1] + d[3:].clip(0).sum() for d in allowed))
