"""Random markets with every feature, and their least total cost by a model of the tests' own."""

import random
from collections import defaultdict
from itertools import product
from math import inf, radians

import numpy as np
from scipy.optimize import milp

from tests.support import DAY, csv

UP = ["regulation_up", "reserve", "non_spinning"]
PRODUCTS = [*UP, "regulation_down"]
PRICES = {"load_shed": 400, "surplus": 150, "reserve_shortage": 120, "overload": 250}


def real_tables(seed, units=4, hours=3, meshed=True, ramps=False):
    """Buses 1 to 3 are a ring, 4 hangs on one line, and 5 is an island behind a DC line."""
    draw, t = random.Random(seed), defaultdict(list)
    pick, some, times = draw.choice, draw.randint, range(1, hours + 1)
    buses = ["1", "2", "3", "4", "5"] if meshed else ["1"]
    t["buses"] = [{"bus": bus, "zone": "west" if bus < "3" else "east"} for bus in buses]
    for n, (a, b) in enumerate(["12", "23", "13", "12", "34"] * meshed):
        limit = pick([None, 25, 40, 60])
        line = {"line": f"L{n}", "from_bus": a, "to_bus": b, "reactance": pick([0.1, 0.2, 0.3])}
        ratings = {"limit_mw": limit, "emergency_mw": limit and pick([None, limit + 15])}
        t["lines"].append({**line, **ratings, "phase_shift_deg": pick([0, 0, 0, 1.5])})
    if meshed:
        t["dc_lines"] = [{"dc_line": "D", "from_bus": "2", "to_bus": "5", "limit_mw": some(5, 30)}]
        face = {"interface": "I", "limit_mw": some(20, 60), "reverse_limit_mw": some(20, 60)}
        t["interfaces"] = [
            {**face, "line": "L1", "weight": 1},
            {**face, "line": "L2", "weight": 0.5},
        ]
        t["contingencies"] = [{"contingency": "both", "line": line} for line in ("L0", "L3")]
        out = {"line": pick(["L0", "L1", "L4", "D"]), "derated_mw": pick([None, 12])}
        t["outages"] = [{**out, "hour": pick(times)}]

    def bid(unit, product, **values):
        t["bids"].append({"unit": unit, "product": product, **values})

    for name in (f"u{n}" for n in range(units)):
        top, low, price = some(40, 110), pick([0, 10, 20]), some(-5, 50)
        unit = {"unit": name, "bus": pick(buses), "p_max_mw": top, "p_min_mw": low}
        unit["initial_hours"] = pick([-9, 9])
        if ramps:
            unit |= dict.fromkeys(["ramp_up_mw", "ramp_down_mw"], pick([None, 25]))
            unit |= {"min_up_h": some(1, 2), "min_down_h": some(1, 2)}
        t["units"].append(unit)
        bid(name, "energy", mw=top - 10, price=price)
        bid(name, "energy", mw=top, price=price + some(0, 15))
        for hour in times:
            bid(name, "startup", hour=hour, price=some(1, 200))
            bid(name, "no_load", hour=hour, price=some(0, 60))
        if draw.random() < 0.4:
            bid(name, pick(["minimum", "self_schedule"]), hour=pick(times), mw=low + some(1, 10))
        if draw.random() < 0.3:
            bid(name, "daily_energy", mw=some(40, 150))
        for kind in draw.sample(PRODUCTS, 3):
            bid(name, kind, mw=some(3, 20), price=some(0, 9))
    storage = {"unit": "s", "bus": pick(buses), "capacity_mwh": some(20, 40), "discharge_mw": 15}
    storage |= {"charge_mw": some(8, 20), "initial_mwh": some(0, 15), "final_mwh": some(0, 10)}
    t["storage"] = [{**storage, "charge_efficiency": 0.9, "discharge_efficiency": pick([0.8, 1])}]
    bid("s", "energy", mw=15, price=some(0, 6))
    for kind in draw.sample(PRODUCTS, 2):
        bid("s", kind, mw=some(2, 8), price=some(0, 5))
    buyer = {"participant": "mill", "bus": pick(buses)}
    t["demand_bids"] = [
        {**buyer, "mw": mw, "price": some(*s)} for mw, s in ((8, (40, 90)), (20, (5, 39)))
    ]
    for hour in times:
        most = 35 * units // len(buses)
        t["load"] += [{"hour": hour, "bus": bus, "mw": some(most // 4, most)} for bus in buses]
    for kind, zone in draw.sample([*product(PRODUCTS, [None, "west"])], some(1, 4)):
        t["reserve"] += [
            {"hour": h, "product": kind, "zone": zone, "mw": some(1, 7)} for h in times
        ]
    return dict(t)


def with_empty_buses(tables):
    """L3 runs through a tap, from which a stub hangs. `both` takes out both its halves."""
    line = next(line for line in tables["lines"] if line["line"] == "L3")
    line["reactance"] /= 2
    tables["lines"] += [
        {**line, "line": "half", "from_bus": "tap", "phase_shift_deg": 0},
        {**line, "line": "stub", "from_bus": "end", "to_bus": "tap"},
    ]
    line["to_bus"] = "tap"
    tables["buses"] += [{"bus": bus, "zone": "west"} for bus in ("tap", "end")]
    tables["contingencies"] += [{"contingency": "both", "line": "half"}]
    return tables


def made_scarce(tables, seed):
    """Load is shed beside storage that must end full, and some remedies cost more than that."""
    draw, storage = random.Random(seed), tables["storage"][0]
    storage["initial_mwh"] = draw.randint(0, storage["capacity_mwh"])
    storage["final_mwh"] = draw.randint(storage["initial_mwh"], storage["capacity_mwh"])
    for row in tables["load"]:
        row["mw"] += draw.randint(0, row["mw"])
    for bid in tables["bids"]:
        if bid["unit"] == "u0" and bid["product"] == draw.choice(["startup", "no_load"]):
            bid["price"] *= 100
        if bid["unit"] == "u1" and bid["product"] == "energy":
            bid["price"] += 380 * (seed % 2)
    return tables


def real_market(seed, settings="", **size):
    return files_of(real_tables(seed, **size), settings)


def files_of(tables, settings=""):
    """With every shortage priced, so that each seed can be cleared."""
    hours = max(row["hour"] for row in tables["load"])
    files = {
        "market.toml": f'timezone = "UTC"\nhours = {hours}\n{settings}\n'
        + "n_minus_1 = true\n" * ("lines" in tables)
        + "".join(f"{kind}_price = {price}\n" for kind, price in PRICES.items())
    }
    for name, rows in tables.items():
        if name in ("bids", "load", "reserve", "demand_bids", "outages"):
            rows = [{"trade_date": DAY, **row} for row in rows]
        columns = list(dict.fromkeys(column for row in rows for column in row))
        files[f"{name}.csv"] = csv(",".join(columns), *([r.get(c) for c in columns] for r in rows))
    return files


class Milp:
    def __init__(self):
        self.columns, self.rows, self.shed = [], [], []

    def new(self, low=0, high=inf, cost=0, integer=False):
        self.columns.append((cost, low, high, integer))
        return len(self.columns) - 1

    def keep(self, low, terms, high):
        self.rows.append((low, terms, high))

    def least(self):
        cost, low, high, integer = np.array(self.columns, float).T
        matrix = np.zeros((len(self.rows), len(cost)))
        for row, (_, terms, _) in zip(matrix, self.rows):
            for column, weight in terms:
                row[column] += weight
        rows = matrix, [row[0] for row in self.rows], [row[2] for row in self.rows]
        exactly = {"mip_rel_gap": 0}
        return milp(
            cost, integrality=integer, bounds=(low, high), constraints=rows, options=exactly
        )


def least_cost_and_shed(tables, hours=3):
    """With bus angles for every contingency, where the product has shift factors."""
    m, t = Milp(), defaultdict(list, tables)
    injected, awards = defaultdict(list), []
    for row in (*t["units"], *t["storage"]):
        resource(
            m, row, [b for b in t["bids"] if b["unit"] == row["unit"]], hours, injected, awards
        )
    balance(m, t, hours, injected, awards)
    found = m.least()
    return (found.fun, found.x[m.shed].sum()) if found.success else (inf, inf)


def balance(m, t, hours, injected, awards):
    """Buyers, shortages, requirements and the network, about what the resources give."""
    zones = {bus["bus"]: bus["zone"] for bus in t["buses"]}
    for hour in range(1, hours + 1):
        demand = {row["bus"]: row["mw"] for row in t["load"] if row["hour"] == hour}
        for bus, mw in demand.items():
            shed, surplus = m.new(0, mw, PRICES["load_shed"]), m.new(cost=PRICES["surplus"])
            injected[bus, hour] += [(shed, 1), (surplus, -1)]
            m.shed.append(shed)
        start = 0
        for block in t["demand_bids"]:
            injected[block["bus"], hour].append((m.new(0, block["mw"] - start, block["price"]), 1))
            demand[block["bus"]] += block["mw"] - start
            start = block["mw"]
        needs = [row for row in t["reserve"] if row["hour"] == hour]
        for need in needs:
            good = UP[: UP.index(need["product"]) + 1] if need["product"] in UP else PRODUCTS[3:]
            mw = sum(n["mw"] for n in needs if n["zone"] == need["zone"] and n["product"] in good)
            counted = [
                (column, 1)
                for column, kind, bus, when in awards
                if when == hour and kind in good and need["zone"] in (None, zones[bus])
            ]
            m.keep(mw, [*counted, (m.new(cost=PRICES["reserve_shortage"]), 1)], inf)
        _network(m, t, hour, {bus: injected[bus, hour] for bus in zones}, demand)


def resource(m, unit, bids, hours, injected, awards):
    is_storage, output = "capacity_mwh" in unit, []
    was = unit["initial_mwh"] if is_storage else int(unit["initial_hours"] > 0)
    before = m.new(was, was)
    for hour in range(1, hours + 1):
        own = [b for b in bids if b.get("hour", hour) == hour]
        term = defaultdict(lambda: {"mw": 0, "price": 0}, {b["product"]: b for b in own})
        energy, top = [], 0
        for block in (b for b in own if b["product"] == "energy"):
            energy, top = [*energy, (m.new(0, block["mw"] - top, block["price"]), 1)], block["mw"]
        held = {kind: m.new(0, term[kind]["mw"], term[kind]["price"]) for kind in PRODUCTS}
        awards += [(column, kind, unit["bus"], hour) for kind, column in held.items()]
        up, down = [(held[kind], 1) for kind in UP], held["regulation_down"]
        output += energy
        injected[unit["bus"], hour] += energy
        if is_storage:
            gain, loss = unit["charge_efficiency"], 1 / unit["discharge_efficiency"]
            charge, now = m.new(), m.new(unit["final_mwh"] * (hour == hours), unit["capacity_mwh"])
            injected[unit["bus"], hour].append((charge, -1))
            m.keep(0, [(now, 1), (before, -1), (charge, -gain), (energy[0][0], loss)], 0)
            m.keep(0, [(charge, 1 / unit["charge_mw"]), (energy[0][0], 1 / top)], 1)
            m.keep(-inf, [*energy, (charge, -1), *up], top)
            m.keep(-inf, [(charge, 1), (energy[0][0], -1), (down, 1)], unit["charge_mw"])
            m.keep(0, [(now, 1 / loss), *((column, -1) for column, _ in up)], inf)
            m.keep(0, [(now, 1), (down, gain)], unit["capacity_mwh"])
        else:
            min_output_mw = max(
                unit["p_min_mw"], term["minimum"]["mw"], term["self_schedule"]["mw"]
            )
            now = m.new(term["self_schedule"]["mw"] > 0, 1, term["no_load"]["price"], True)
            m.keep(0, [(m.new(cost=term["startup"]["price"]), 1), (now, -1), (before, 1)], inf)
            m.keep(0, [*energy, (down, -1), (now, -min_output_mw)], inf)
            m.keep(-inf, [*energy, *up[:2], (now, -top)], 0)
            m.keep(-inf, [*energy, *up], top)
        before = now
    m.keep(0, output, term["daily_energy"]["mw"] or inf)


def _islands(buses, lines):
    """How many hold one of these buses."""
    groups = [{bus} for bus in buses]
    for line in lines:
        ends = {line["from_bus"], line["to_bus"]}
        joined = ends.union(*(group for group in groups if group & ends))
        groups = [joined, *(group for group in groups if not group & ends)]
    return sum(not group.isdisjoint(buses) for group in groups)


def _network(m, t, hour, injected, demand):
    derated = {o["line"]: o["derated_mw"] or 0 for o in t["outages"] if o["hour"] == hour}
    for link in t["dc_lines"]:
        most = min(link["limit_mw"], derated.get(link["dc_line"], inf))
        injected[link["from_bus"]].append((flow := m.new(-most, most), -1))
        injected[link["to_bus"]].append((flow, 1))
    live = [line for line in t["lines"] if derated.get(line["line"]) != 0]
    over = defaultdict(lambda: m.new(cost=PRICES["overload"]))
    for lost in [None, *({line["line"]} for line in live), {c["line"] for c in t["contingencies"]}]:
        left = [line for line in live if line["line"] not in (lost or ())]
        if _islands(demand, left) > _islands(demand, live):
            continue
        angle, flows = {bus: m.new(-inf) for bus in injected}, {}
        for line in left:
            name, x, shift = line["line"], line["reactance"], radians(line["phase_shift_deg"])
            flows[name] = flow = m.new(-inf)
            ends = [(angle[line["from_bus"]], 1), (angle[line["to_bus"]], -1)]
            m.keep(shift, [*ends, (flow, -x / 100)], shift)
            rating = (lost and line["emergency_mw"]) or line["limit_mw"] or inf
            for sign in (1, -1):
                m.keep(-inf, [(flow, sign), (over[name], -1)], min(rating, derated.get(name, inf)))
        for bus in injected:
            mw = demand.get(bus, 0)
            leaving = [
                (flows[n["line"]], (n["to_bus"] == bus) - (n["from_bus"] == bus)) for n in left
            ]
            m.keep(mw, [*injected[bus], *leaving], mw)
        for sign, side in ((1, "limit_mw"), (-1, "reverse_limit_mw")) * bool(live and not lost):
            terms = [
                (flows[f["line"]], sign * f["weight"])
                for f in t["interfaces"]
                if f["line"] in flows
            ]
            m.keep(-inf, [*terms, (over["I"], -1)], t["interfaces"][0][side])
