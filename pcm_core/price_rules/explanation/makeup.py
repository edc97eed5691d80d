"""An LMP as a sum of offers: the changes that bring one more MW to its bus.

They must leave every priced constraint as it is. Then, by duality, their cost is the LMP.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.price_rules.explanation.own_limits import SAME_PRICE, OwnLimits
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.program import NO_COLUMN, Extension
from pcm_core.solver.solve import solve

# How reluctant the sum is to rest on a tie-break rule, where an offer counts 1.
_LAST_RESORT = 1e4


@dataclass(frozen=True)
class Source:
    """One thing that could move to serve another MW, such as a marginal block, and its price."""

    hour: int
    name: str
    what: str
    price: float
    injects: dict[int, float] = field(default_factory=dict)  # by bus
    column: int = NO_COLUMN
    relieves: tuple[int, ...] = ()  # priced limits
    reluctance: float = 1.0


class Explanation(ABC):
    """The reasons for one dispatch's published prices. Each price rule supplies its own part."""

    lead: ClassVar[str]  # the words before a price's sum

    def __init__(self, model: MarketModel, schedule: Schedule, prices: Prices) -> None:
        self.model, self.day, self.schedule, self.prices = model, model.day, schedule, prices
        self.own_limits = OwnLimits(model, schedule)

    @abstractmethod
    def may_set_price(self) -> np.ndarray:
        """Mark the unit-hours whose offer the rule lets be a price."""

    @abstractmethod
    def why_above_lmp(self, unit: int, hour: int, held: str) -> str:
        """Return why a unit runs at an offer above its LMP. `held` is what stops it falling."""

    @abstractmethod
    def offers_that_fix_lmps(self, hour: int) -> list[Source]:
        """Return the offers that the rule itself holds an LMP to."""

    @abstractmethod
    def limits_at_their_top_price(self) -> list[Source]:
        """Return the network's limits whose shadow price the rule lets go no higher."""

    def at_their_lmp(
        self,
        hour: int,
        what: str,
        names: Sequence[str],
        bus: np.ndarray,
        price: np.ndarray,
        reluctance: float = 1.0,
    ) -> list[Source]:
        """Return a source for each of these prices that equals the LMP at its bus."""
        return [
            Source(hour, names[n], what, price[n], {bus[n]: 1}, reluctance=reluctance)
            for n in np.flatnonzero(
                np.abs(price - self.prices.lmp[bus, hour]) < SAME_PRICE
            ).tolist()
        ]

    def _marginal(self) -> list[Source]:
        model, day, buses = self.model, self.day, self.day.network.buses
        kinds = [
            *(
                (own, kind.ids, what)
                for kind in model.resources
                for what, own in kind.quantities().items()
            ),
            (model.shed, buses, "load shed"),
            (model.surplus, buses, "surplus"),
            (model.short, day.reserve.names, "reserve shortage"),
            *((own, day.resource_ids, p) for own, p in zip(model.awards, day.reserve.products)),
        ]
        injection, found = model.injection.tocsc(), []
        for columns, names, what in kinds:
            at = np.nonzero(np.isin(columns, self.own_limits.marginal))
            for owner, hour, column in zip(at[0].tolist(), at[1].tolist(), columns[at].tolist()):
                own = slice(*injection.indptr[column : column + 2])
                at_buses = (injection.indices[own] // day.hours).tolist()
                injects, price = (
                    dict(zip(at_buses, injection.data[own])),
                    model.program.cost[column],
                )
                found.append(Source(hour, names[owner], what, price, injects, column))
        return found

    def _tie_breaks(self, t: int) -> list[Source]:
        """The prices at which every rule's tie-break can come to rest."""
        day, units, energy_mw = self.day, self.day.units, self.schedule.energy_mw
        buses, at_bus = day.network.buses, np.arange(len(day.network.buses))
        average = units.energy_cost(energy_mw) / np.maximum(energy_mw, 1e-9)
        average = np.where(day.made_whole_in_pricing & (energy_mw > 0), average, np.nan)[:, t]
        kinds = [
            ("the hour's lowest offer", buses, at_bus, np.full(len(buses), units.lowest_offer[t])),
            ("the price cap", buses, at_bus, np.full(len(buses), day.price_cap)),
            ("its average offer, below which it is made whole", units.ids, units.bus, average),
        ]
        return [source for kind in kinds for source in self.at_their_lmp(t, *kind, _LAST_RESORT)]

    def _free_dc_lines(self) -> list[Source]:
        network, lmp = self.day.network, self.prices.lmp
        lines = zip(network.dc_lines, network.dc_ends, network.dc_limit_mw)
        return [
            Source(t, name, "", 0, {start: -1, end: 1})
            for name, (start, end), limit_mw in lines
            for t in np.flatnonzero(
                (np.abs(lmp[start] - lmp[end]) < SAME_PRICE) & (limit_mw > 0)
            ).tolist()
        ]

    def makeup(self, bus: int, hour: int) -> list[tuple[Source, float]] | None:
        """Return the sources of an LMP with their MW, or None if a tie-break chose the LMP."""
        model, network, prices = self.model, self.day.network, self.prices
        sources = [
            *self._marginal(),
            *self._tie_breaks(hour),
            *self.offers_that_fix_lmps(hour),
            *self._free_dc_lines(),
            *self.limits_at_their_top_price(),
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
            np.flatnonzero(np.abs(self.own_limits.row_price) > SAME_PRICE),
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
        return [
            (source, own) for source, own in zip(sources, mw) if source.what and abs(own) > 1e-7
        ]
