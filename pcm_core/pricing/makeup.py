"""An LMP as a sum of offers: the changes that bring one more MW to its bus.

They must leave every priced constraint as it is. Then, by duality, their cost is the LMP.
"""

from dataclasses import dataclass, field

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.pricing.candidate import is_candidate, shed_offer
from pcm_core.pricing.holds import SAME_PRICE, Holds
from pcm_core.schedule import Prices, Schedule, may_be_made_whole
from pcm_core.solver.program import NO_COLUMN, Extension
from pcm_core.solver.solve import solve
from pcm_schemas.limits import TOLERANCE_MW

# How reluctant the sum is to rest on a tie-break rule, where an offer counts 1.
_LAST_RESORT = 1e4


@dataclass(frozen=True)
class Source:
    hour: int
    name: str
    what: str
    price: float
    injects: dict[int, float] = field(default_factory=dict)  # by bus
    column: int = NO_COLUMN
    relieves: tuple[int, ...] = ()  # priced limits
    reluctance: float = 1.0


def _marginal(day: MarketDay, holds: Holds) -> list[Source]:
    model, buses, stores = holds.model, day.network.buses, day.storage.ids
    kinds = [
        (model.blocks, day.units.ids, "energy"),
        (model.discharge, stores, "discharge"),
        (model.charge, stores, "charge"),
        (model.stored, stores, ""),
        (model.unserved, day.buyers.ids, "bid not served"),
        (model.shed, buses, "load shed"),
        (model.surplus, buses, "surplus"),
        (model.short, day.reserve.names, "reserve shortage"),
        *((own, day.units.ids + stores, p) for own, p in zip(model.awards, day.reserve.products)),
    ]
    injection, found = model.injection.tocsc(), []
    for columns, names, what in kinds:
        at = np.nonzero(np.isin(columns, holds.marginal))
        for owner, hour, column in zip(at[0].tolist(), at[1].tolist(), columns[at].tolist()):
            own = slice(*injection.indptr[column : column + 2])
            injects = dict(zip((injection.indices[own] // day.hours).tolist(), injection.data[own]))
            price = model.program.cost[column]
            found.append(Source(hour, names[owner], what, price, injects, column))
    return found


def _by_rule(
    day: MarketDay, schedule: Schedule, lmp: np.ndarray, t: int, dual: bool
) -> list[Source]:
    """What the price rule itself can hold an LMP to."""
    units, energy = day.units, schedule.energy_mw
    buses, at_bus = day.network.buses, np.arange(len(lmp))
    average = units.energy_cost(energy) / np.maximum(energy, 1e-9)
    average = np.where(may_be_made_whole(day) & (energy > 0), average, np.nan)[:, t]
    lowest, cap = np.full(len(lmp), units.lowest_offer[t]), np.full(len(lmp), day.price_cap)
    kinds = [
        (buses, at_bus, "the hour's lowest offer", lowest, _LAST_RESORT),
        (buses, at_bus, "the price cap", cap, _LAST_RESORT),
        (
            units.ids,
            units.bus,
            "its average offer, below which it is made whole",
            average,
            _LAST_RESORT,
        ),
    ]
    if not dual:
        offers = np.where(is_candidate(day, schedule), units.last_block_price(energy), np.nan)
        shed = np.where(schedule.shed_mw[:, t] > TOLERANCE_MW, shed_offer(day), np.nan)
        kinds.append((units.ids, units.bus, "energy", offers[:, t], 1))
        kinds.append((buses, at_bus, "load shed", shed, 1))
    return [
        Source(t, names[n], what, price[n], {bus[n]: 1}, reluctance=reluctance)
        for names, bus, what, price, reluctance in kinds
        for n in np.flatnonzero(np.abs(price - lmp[bus]) < SAME_PRICE)
    ]


def _of_network(day: MarketDay, prices: Prices, dual: bool) -> list[Source]:
    network, found = day.network, []
    for name, (start, end), limit in zip(network.dc_lines, network.dc_ends, network.dc_limit_mw):
        free = (np.abs(prices.lmp[start] - prices.lmp[end]) < SAME_PRICE) & (limit > 0)
        found += [
            Source(t, name, "", 0, {start: -1, end: 1}) for t in np.flatnonzero(free).tolist()
        ]
    hour, element, *_ = network.parts(prices.limits)
    # Under `dual` an element's limits share one overload. Under `candidate` each has the cap.
    groups: dict[tuple[int, ...], list[int]] = {}
    for n in np.flatnonzero(prices.shadow_price > 0).tolist():
        groups.setdefault((hour[n], element[n], 0 if dual else n), []).append(n)
    most = day.shortage_price.get("overload", np.inf) if dual else day.price_cap
    what = "overload" if dual else "a shadow price at the price cap"
    return found + [
        Source(t, network.elements[e], what, most, relieves=tuple(own))
        for (t, e, _), own in groups.items()
        if abs(prices.shadow_price[own].sum() - most) < SAME_PRICE
    ]


def makeup(
    holds: Holds, schedule: Schedule, prices: Prices, dual: bool, bus: int, hour: int
) -> list[tuple[Source, float]] | None:
    """Each source with its MW. None if the LMP is one of a range, chosen by a tie-break."""
    model, day = holds.model, holds.model.day
    network = day.network
    sources = [
        *_marginal(day, holds),
        *_by_rule(day, schedule, prices.lmp[:, hour], hour, dual),
        *_of_network(day, prices, dual),
    ]
    lp = Extension()
    costs = [source.reluctance * (1 + abs(source.hour - hour) / 100) for source in sources]
    rise, fall = lp.columns(len(sources), costs), lp.columns(len(sources), costs)
    islands, factors = network.islands, network.linear(prices.limits)[0]
    limit_hour = network.parts(prices.limits).hour

    # The changes add up to 1 MW in the bus's island and hour, and to none in any other.
    wanted = np.arange(islands.max() + 1) == islands[bus, hour]
    balance = lp.rows(len(wanted), wanted, wanted)
    # On each priced limit they offset the flow that this MW causes.
    shift = np.where(limit_hour == hour, factors[:, bus], 0)
    leeway = np.where(prices.shadow_price > 0, 0, np.inf)
    flows = lp.rows(len(shift), shift - leeway, shift + leeway)
    for source, up, down in zip(sources, rise, fall):
        own, both, sign = limit_hour == source.hour, [[up], [down]], np.array([[1], [-1]])
        for at, mw in source.injects.items():
            lp.put(balance[islands[at, source.hour]], both, sign * mw)
            lp.put(flows[own], both, sign * mw * factors[own, at])
        lp.put(flows[list(source.relieves)], both, -sign)
    # They leave each priced row of a unit's own, and each priced requirement, as it is.
    held = np.append(
        np.flatnonzero(np.abs(holds.row_price) > SAME_PRICE),
        model.reserve_rows[prices.requirement_price > 0],
    )
    moved = model.selector(np.array([source.column for source in sources], int))
    entries = (model.program.matrix[held] @ moved.T).tocoo()
    rows = lp.rows(len(held), 0, 0)[entries.row]
    lp.put(rows, [rise[entries.col], fall[entries.col]], [entries.data, -entries.data])

    if not sources or (values := solve(lp.program()).values) is None:
        return None
    mw = values[rise] - values[fall]
    if abs(mw @ [source.price for source in sources] - prices.lmp[bus, hour]) > 0.005:
        return None
    return [(source, own) for source, own in zip(sources, mw) if source.what and abs(own) > 1e-7]
