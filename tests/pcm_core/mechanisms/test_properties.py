"""What must hold on any market, tried on seeded random ones. Every result is also audited."""

import random
from itertools import product

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pcm_core.mechanisms import search
from schemas.errors import Infeasible
from tests.support import bids, clear, csv, joined, load, market, random_market

SEEDS = st.integers(0, 10**6)
RULES = pytest.mark.parametrize("pricing", ["candidate", "dual"])


def quick(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def cleared(files, **options):
    try:
        return clear(files, **options)
    except Infeasible:
        assume(False)


@RULES
@quick(5)
@given(SEEDS)
def test_pcm_never_pays_more_than_bcm_nor_costs_less(pricing, seed):
    files = random_market(seed)
    bcm = cleared(files, mechanism="bcm", pricing=pricing, gap=0).summary
    result = clear(files, pricing=pricing, gap=0)
    cents = result.settlements.height * 0.005
    assert result.summary.payment - bcm.payment <= cents
    assert bcm.bid_cost - result.summary.bid_cost <= 0.01
    assert result.settlements["amount"].sum() == 0


@RULES
@quick(3)
@given(SEEDS)
def test_row_order_and_the_reference_bus_change_nothing(pricing, seed):
    files, draw = random_market(seed, units=4, hours=2), random.Random(seed)
    shuffled = {"market.toml": files["market.toml"] + 'reference_bus = "b2"\n'}
    for name in set(files) - set(shuffled):
        header, *rows = files[name].splitlines()
        shuffled[name] = "\n".join([header, *draw.sample(rows, len(rows))])
    one, other = cleared(files, pricing=pricing), clear(shuffled, pricing=pricing)
    assert one.prices["lmp"].equals(other.prices["lmp"])
    for table in ("schedules", "line_flows", "settlements"):
        assert getattr(one, table).equals(getattr(other, table))


@RULES
@quick(5)
@given(SEEDS)
def test_the_large_market_search_is_lawful_and_no_better_than_the_bound(pricing, seed):
    files = random_market(seed, units=3, buses=1 + seed % 2, hours=2)
    best = cleared(files, pricing=pricing, method="exact", gap=0).summary
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "LARGE", 0)
        patch.setattr(search, "_FEW_BINARIES", -1)
        found = clear(files, pricing=pricing).summary
    assert float(found.payment) >= best.bound - 0.2
    assert (found.bound or -1e9) <= float(best.payment) + 0.2


def tiny_market(seed):
    draw = random.Random(seed)
    units = [
        {
            "bus": draw.randrange(2),
            "top": (top := draw.randint(2, 5)),
            "low": draw.randint(0, top - 1),
            "price": draw.randint(1, 30),
            "reserve": draw.randint(0, 9),
            "start": draw.randint(1, 25),
            "min_up": draw.randint(1, 2),
        }
        for _ in range(3)
    ]
    loads = [[draw.randint(1, 3) for _ in range(2)] for _ in range(2)]
    return units, loads, draw.randint(1, 3), draw.random() < 0.7


def results_of_hour(units, on, loads, limit, make_whole):
    """An hour's payment and bid cost under each whole-MW dispatch."""
    payments, costs = [], []
    ranges = [range(u["low"], u["top"] + 1) if is_on else [0] for u, is_on in zip(units, on)]
    spare = sum(u["top"] for u, is_on in zip(units, on) if is_on) - sum(loads)
    for mw, carrier in product(product(*ranges), range(len(units))):
        flow = sum(p for u, p in zip(units, mw) if u["bus"] == 0) - loads[0]
        has_room = on[carrier] and mw[carrier] < units[carrier]["top"]
        if sum(mw) != sum(loads) or abs(flow) > limit or not has_room:
            continue
        least = [min(u["price"] for u in units)] * 2
        for u, p in zip(units, mw):
            if p and not (p == u["low"] and u["top"] > spare):
                least[u["bus"]] = max(least[u["bus"]], u["price"])
        lmp = [
            least[0] if flow == limit else max(least),
            least[1] if flow == -limit else max(least),
        ]
        paid = [max(lmp[u["bus"]], u["price"] * make_whole) * p for u, p in zip(units, mw)]
        payments.append(sum(paid) + units[carrier]["reserve"])
        costs.append(sum(u["price"] * p for u, p in zip(units, mw)) + units[carrier]["reserve"])
    return set(zip(payments, costs))


def brute_force(units, loads, limit, make_whole):
    totals = []
    for first, second in product(product((0, 1), repeat=len(units)), repeat=2):
        if any(a > b and u["min_up"] > 1 for u, a, b in zip(units, first, second)):
            continue
        starts = sum(u["start"] * (a or b) for u, a, b in zip(units, first, second))
        hours = [
            results_of_hour(units, on, mw, limit, make_whole)
            for on, mw in zip((first, second), loads)
        ]
        totals += [[starts + sum(figure) for figure in zip(*both)] for both in product(*hours)]
    return totals


@quick(8)
@given(SEEDS)
def test_the_optimum_equals_brute_force(seed):
    units, loads, limit, make_whole = tiny = tiny_market(seed)
    offers = ["{n},energy,,{top},{price}", "{n},reserve,,1,{reserve}", "{n},startup,,,{start}"]
    files = market(
        [0, 0],
        f"make_whole = {str(make_whole).lower()}",
        buses="bus\n0\n1\n",
        lines=f"line,from_bus,to_bus,reactance,limit_mw\nl,0,1,1,{limit}\n",
        units=csv(
            "unit,bus,p_max_mw,p_min_mw,min_up_h",
            *[(n, u["bus"], u["top"], u["low"], u["min_up"]) for n, u in enumerate(units)],
        ),
        bids=bids(*(offer.format(n=n, **u) for n, u in enumerate(units) for offer in offers)),
        load=joined(*(load(*mw, bus=bus) for bus, mw in enumerate(zip(*loads)))),
        reserve="trade_date,hour,mw\n2026-07-14,1,1\n2026-07-14,2,1\n",
    )
    if not (totals := brute_force(*tiny)):
        with pytest.raises(Infeasible):
            clear(files)
        return
    (payment, its_cost), bid_cost = min(totals), min(cost for _, cost in totals)
    assert clear(files, mechanism="bcm", gap=0).summary.bid_cost == bid_cost
    for method in ("search", "exact"):
        summary = clear(files, method=method, gap=0).summary
        assert (summary.payment, summary.status) == (payment, "optimal")
    # A cap that just rules out the least payment.
    most = max(its_cost - 0.5, bid_cost)
    capped = clear(files, method="exact", gap=0, max_cost_rise=most / bid_cost - 1).summary
    assert capped.payment == min(paid for paid, cost in totals if cost <= most)
