"""Tiny markets, and every feasible result of each, worked out with no code of the product's."""

import random
from dataclasses import dataclass
from functools import cache
from itertools import product

from tests.support import bids, csv, daily, joined, load, market


@dataclass(frozen=True)
class Tiny:
    files: dict
    results: frozenset  # of (payment, bid cost)

    @property
    def least_cost(self):
        return min(cost for _, cost in self.results)

    def least_payment(self, cap=None):
        most = float("inf") if cap is None else (1 + cap) * self.least_cost
        return min(paid for paid, cost in self.results if cost <= most + 1e-9)


def _units(draw, count, buses, largest_mw):
    prices = draw.sample(range(1, 40), count)
    return [
        {
            "bus": draw.randrange(buses),
            "top": (top := draw.randint(2, largest_mw)),
            "low": draw.randint(0, top - 1),
            "price": price,
            "reserve": draw.randint(0, 9),
            "start": draw.randint(1, 25),
            "min_up": draw.randint(1, 2),
        }
        for price in prices
    ]


def _files(units, offers, hourly_mw, settings, **tables):
    rows = [
        (n, u["bus"], u["top"], u["low"], u["min_up"], u.get("fast")) for n, u in enumerate(units)
    ]
    return market(
        [0] * len(hourly_mw),
        settings,
        buses=csv("bus", *zip(range(len(hourly_mw[0])))),
        units=csv("unit,bus,p_max_mw,p_min_mw,min_up_h,fast_start", *rows),
        bids=bids(*(offer.format(n=n, **u) for n, u in enumerate(units) for offer in offers)),
        load=joined(*(load(*mw, bus=bus) for bus, mw in enumerate(zip(*hourly_mw)))),
        **tables,
    )


def _commitments(units):
    """Two hours of statuses, and what each unit's start costs."""
    for first, second in product(product((0, 1), repeat=len(units)), repeat=2):
        if not any(a > b and u["min_up"] > 1 for u, a, b in zip(units, first, second)):
            yield (first, second), [u["start"] * (a or b) for u, a, b in zip(units, first, second)]


def _sets_price(unit, mw, spare_mw):
    return mw and not (mw == unit["low"] and unit["top"] > spare_mw)


def _with_a_saving(draw_market):
    """Draws until the least payment costs more than the least cost, so that there is work to do."""

    @cache
    def draw_until(seed, *rules):
        draw = random.Random(seed)
        while True:
            tiny = draw_market(draw, *rules)
            if tiny.results and tiny.least_payment() < tiny.least_payment(cap=0):
                return tiny

    return draw_until


@_with_a_saving
def congested(draw):
    """Two buses and reserve, under `candidate` and hourly uplift, in every whole-MW dispatch."""
    units, limit, make_whole = _units(draw, 4, 2, 5), draw.randint(1, 3), draw.random() < 0.7
    loads = [[draw.randint(1, 3) for _ in range(2)] for _ in range(2)]
    dispatches = cache(lambda on, hour: _dispatches(units, on, loads[hour], limit, make_whole))
    results = set()
    for (first, second), starts in _commitments(units):
        for both in product(dispatches(first, 0), dispatches(second, 1)):
            results.add(tuple(sum(starts) + sum(figure) for figure in zip(*both)))
    offers = ["{n},energy,,{top},{price}", "{n},reserve,,1,{reserve}", "{n},startup,,,{start}"]
    files = _files(
        units,
        offers,
        loads,
        f"make_whole = {str(make_whole).lower()}",
        lines=f"line,from_bus,to_bus,reactance,limit_mw\nl,0,1,1,{limit}\n",
        reserve=daily("hour,mw", "1,1", "2,1"),
    )
    return Tiny(files, frozenset(results))


def _dispatches(units, on, loads, limit, make_whole):
    """An hour's payment and bid cost under each dispatch."""
    found = set()
    ranges = [range(u["low"], u["top"] + 1) if is_on else [0] for u, is_on in zip(units, on)]
    spare = sum(u["top"] for u, is_on in zip(units, on) if is_on) - sum(loads)
    for mw in product(*ranges):
        flow = sum(p for u, p in zip(units, mw) if u["bus"] == 0) - loads[0]
        if sum(mw) != sum(loads) or abs(flow) > limit:
            continue
        least = [min(u["price"] for u in units)] * 2
        for u, p in zip(units, mw):
            if _sets_price(u, p, spare):
                least[u["bus"]] = max(least[u["bus"]], u["price"])
        lmp = [
            least[0] if flow == limit else max(least),
            least[1] if flow == -limit else max(least),
        ]
        paid = sum(max(lmp[u["bus"]], u["price"] * make_whole) * p for u, p in zip(units, mw))
        cost = sum(u["price"] * p for u, p in zip(units, mw))
        carriers = [u for u, is_on, p in zip(units, on, mw) if is_on and p < u["top"]]
        found |= {(paid + u["reserve"], cost + u["reserve"]) for u in carriers}
    return found


@_with_a_saving
def one_bus(draw, pricing, uplift):
    """With no reserve and no ties, every rule dispatches a commitment in merit order."""
    units = _units(draw, 5, 1, 12)
    for unit in units[::2] * (pricing == "fast_start"):  # each MW's share of a start is whole
        unit |= {"fast": True, "start": unit["top"] * unit["min_up"] * draw.randint(1, 4)}
    # Half a MW puts one unit inside its block, so that the dual is unique.
    loads = [draw.randint(4, sum(u["top"] for u in units) * 2 // 3) + 0.5 for _ in range(2)]
    results = set()
    for statuses, starts in _commitments(units):
        hours = [_in_merit_order(units, *own, pricing) for own in zip(statuses, loads)]
        if None in hours:
            continue
        if pricing == "fast_start":
            runs = [_in_pricing_run(units, statuses, t) for t in (0, 1)]
            lmps = [_in_merit_order(*own, "dual")[1] for own in zip(runs, statuses, loads)]
            hours = [(mw, lmp) for (mw, _), lmp in zip(hours, lmps)]
        paid = cost = 0
        for n, unit in enumerate(units):
            offered = [unit["price"] * mw[n] for mw, _ in hours]
            earned = [lmp * mw[n] for mw, lmp in hours]
            cost += sum(offered) + starts[n]
            if uplift == "daily":
                paid += max(sum(earned), sum(offered) + starts[n])
            else:
                paid += sum(map(max, earned, offered)) + starts[n]
        results.add((paid, cost))
    offers = ["{n},energy,,{top},{price}", "{n},startup,,,{start}"]
    files = _files(units, offers, [[mw] for mw in loads], f'uplift = "{uplift}"')
    return Tiny(files, frozenset(results))


def _in_pricing_run(units, statuses, hour):
    """With one block, the least average cost is at capacity."""
    changed = []
    for unit, was_on in zip(units, statuses[0]):
        is_starting = hour == 0 or not was_on or unit["min_up"] > 1
        share = unit["start"] / unit["min_up"] / unit["top"] * is_starting
        changed.append(
            unit | {"low": 0, "price": unit["price"] + share} if "fast" in unit else unit
        )
    return changed


def _in_merit_order(units, on, load_mw, pricing):
    mw = [u["low"] * is_on for u, is_on in zip(units, on)]
    spare = sum(u["top"] * is_on for u, is_on in zip(units, on)) - load_mw
    if sum(mw) > load_mw or spare < 0:
        return None
    for n in sorted(range(len(units)), key=lambda n: units[n]["price"]):
        mw[n] += min(load_mw - sum(mw), units[n]["top"] * on[n] - mw[n])
    if pricing != "candidate":
        return mw, max(u["price"] for u, p in zip(units, mw) if p > u["low"])
    return mw, max(u["price"] for u, p in zip(units, mw) if _sets_price(u, p, spare))
