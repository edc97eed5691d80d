"""The cost of a pricing run, by a model of the tests' own.

It draws no convex curve. A fast-start unit is instead partly on, with its minimum, blocks, no-load
and share of a start all scaled by that part, which comes to the same.
"""

import random
from collections import defaultdict
from math import inf

from tests.real_market import PRODUCTS, UP, Milp, balance, real_tables, resource


def fast_tables(seed, hours=3, **size):
    """Some units are fast, and their ramps, start-up limits, tiers and blocks all matter."""
    draw, tables = random.Random(seed), real_tables(seed, hours=hours, ramps=True, **size)
    for unit in tables["units"]:
        edge_mw = draw.choice([None, None, unit["p_min_mw"] + 12])
        unit |= {"fast_start": draw.random() < 0.6, "startup_mw": edge_mw, "shutdown_mw": edge_mw}
        unit["min_up_h"] = draw.randint(1, 3)
    return tables


def pricing_run_cost(tables, on, extra=None):
    """`on` is by unit. `extra` is (bus, hour, MW) of more load, which may not be shed."""
    m, t, hours = Milp(), defaultdict(list, tables), len(next(iter(on.values())))
    injected, awards = defaultdict(list), []
    for row in (*t["units"], *t["storage"]):
        bids = [bid for bid in t["bids"] if bid["unit"] == row["unit"]]
        if row["unit"] in on:
            _unit(m, row, bids, on[row["unit"]], injected, awards)
        else:
            resource(m, row, bids, hours, injected, awards)
    if extra:
        bus, hour, mw = extra
        injected[bus, hour].append((m.new(mw, mw), -1))
    balance(m, t, hours, injected, awards)
    found = m.least()
    return found.fun if found.success else inf


def _unit(m, unit, bids, on, injected, awards):
    was_on, started, before, output = unit["initial_hours"] > 0, None, None, []
    p_min, ramp = unit["p_min_mw"], unit["ramp_up_mw"] or inf
    for hour, is_on in enumerate(on, 1):
        own = [bid for bid in bids if bid.get("hour", hour) == hour]
        term = defaultdict(lambda: {"mw": 0, "price": 0}, {bid["product"]: bid for bid in own})
        is_first, is_last = is_on and not was_on, is_on and hour < len(on) and not on[hour]
        if is_first:
            started = hour, term["startup"]["price"]
        is_fast = is_on and unit["fast_start"] and not term["self_schedule"]["mw"]
        fixed = term["no_load"]["price"]
        if started and hour - started[0] < unit["min_up_h"]:
            fixed += started[1] / unit["min_up_h"]
        part = m.new(0, 1, fixed) if is_fast else m.new(is_on, is_on)
        energy, top = [], 0
        for block in (bid for bid in own if bid["product"] == "energy"):
            energy.append((m.new(cost=block["price"]), 1))
            m.keep(-inf, [energy[-1], (part, top - block["mw"])], 0)
            top = block["mw"]
        min_output_mw = max(p_min, term["minimum"]["mw"], term["self_schedule"]["mw"])
        m.keep(0, [*energy, (part, -min_output_mw)], inf)

        offered = {kind: term[kind]["mw"] * (is_on or kind == "non_spinning") for kind in PRODUCTS}
        held = {kind: m.new(0, offered[kind], term[kind]["price"]) for kind in PRODUCTS}
        awards += [(column, kind, unit["bus"], hour) for kind, column in held.items()]
        up = [(held[kind], 1) for kind in UP]
        m.keep(-inf, [*energy, *up], top)
        m.keep(
            0 if is_fast else min_output_mw * is_on, [*energy, (held["regulation_down"], -1)], inf
        )
        if not is_fast and (is_first or is_last):
            m.keep(-inf, [*energy, *up], unit["startup_mw"] or inf)

        # In hour 1, a unit that was off ramps from nothing, and one that was on has no limit.
        if hour == 1 and not was_on:
            before = []
        if before is not None and not is_fast:
            rise, step = [*energy, *((c, -1) for c, _ in before)], p_min * (is_on - was_on)
            m.keep(-inf, [*rise, *up * is_on], ramp + step)
            m.keep(step - ramp, rise, inf)
        before, was_on = None if is_fast else energy, is_on
        output += energy
        injected[unit["bus"], hour] += energy
    m.keep(0, output, term["daily_energy"]["mw"] or inf)
