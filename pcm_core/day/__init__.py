"""One market day, frozen, as arrays by unit or bus and hour, each in id order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcm_core.day.network import Network
from pcm_core.day.offers import BidRows, Blocks
from pcm_core.day.reserve import Reserve, build_reserve
from pcm_core.day.storage import Storage, build_storage
from pcm_core.day.units import Units, build_units
from pcm_schemas.inputs import DayInputs
from pcm_schemas.settings import SHORTAGES


@dataclass(frozen=True, eq=False)
class MarketDay:
    network: Network
    units: Units
    storage: Storage
    buyers: Blocks  # whose ids are their participants
    reserve: Reserve
    load_mw: np.ndarray  # fixed, by bus and hour
    price_cap: float
    make_whole: bool
    daily_uplift: bool
    shortage_price: dict[str, float]  # of the kinds that are lawful
    # Only in a plan: the next date's hours, and each resource's daily_energy in them.
    next_date: tuple[range, np.ndarray] | None = None

    @property
    def hours(self) -> int:
        return self.units.hours

    @property
    def unit_hours(self) -> int:
        return self.units.floor_mw.size

    @cached_property
    def dearest_price(self) -> float:
        """In size, of all that the rules let go unpaid within their tolerance."""
        offers = self.units.block_price, self.reserve.offer_price
        shortages = [self.shortage_price.get(kind, 0) for kind in ("reserve", "overload")]
        return max(*(np.abs(own).max(initial=0) for own in offers), *shortages)

    @cached_property
    def resource_bus(self) -> np.ndarray:
        """Resources are the units, then storage."""
        return np.append(self.units.bus, self.storage.bus)

    @cached_property
    def demand_mw(self) -> np.ndarray:
        """Fixed load, and all that buyers bid for."""
        return self.load_mw + self.by_bus(self.buyers.capacity_mw, self.buyers.bus)

    def by_bus(self, mw: np.ndarray, bus: np.ndarray) -> np.ndarray:
        total = np.zeros(self.load_mw.shape)
        np.add.at(total, bus, mw)
        return total

    def daily_limits(self, resource: int) -> list[tuple[range, float]]:
        """Each date's hours, and the most MWh that a resource gives in them."""
        most_mwh = np.append(self.units.daily_mwh, self.storage.daily_mwh)[resource]
        if self.next_date is None:
            return [(range(self.hours), most_mwh)]
        later_hours, later_mwh = self.next_date
        return [(range(later_hours.start), most_mwh), (later_hours, later_mwh[resource])]

    def with_final_mwh(self, final_mwh: np.ndarray) -> "MarketDay":
        return replace(self, storage=replace(self.storage, final_mwh=final_mwh))

    def hour_alone(self, hour: int, load_mw: np.ndarray) -> "MarketDay":
        """Only the units, against a given load, with no shortage."""
        return replace(
            self,
            network=self.network.hour_alone(hour),
            units=self.units.hour_alone(hour),
            storage=self.storage.with_nobody(),
            buyers=self.buyers.with_nobody(),
            reserve=self.reserve.hour_alone(hour, len(self.units.ids)),
            load_mw=load_mw[:, [hour]],
            shortage_price={},
            make_whole=self.make_whole and not self.daily_uplift,  # other hours may cover a loss
        )


def build_day(inputs: DayInputs) -> MarketDay:
    tables, settings, network = inputs.tables, inputs.settings, Network(inputs)
    load, rows = np.zeros((len(network.buses), inputs.hours)), tables["load"]
    np.add.at(
        load, (network.index(rows["bus"]), rows["hour"].to_numpy() - 1), rows["mw"].to_numpy()
    )
    units, storage = build_units(inputs, network), build_storage(inputs, network)
    who = tables["demand_bids"]["participant", "bus"].unique(maintain_order=True)
    blocks = BidRows(tables["demand_bids"], who, inputs.hours).blocks(None)
    in_service = np.vstack([units.capacity_mw, storage.capacity_mw]) > 0
    prices = {kind: getattr(settings, name) for kind, name in SHORTAGES.items()}
    return MarketDay(
        network,
        units,
        storage,
        Blocks(who["participant"].to_list(), network.index(who["bus"]), **blocks),
        build_reserve(inputs, load.sum(axis=0), in_service),
        load,
        settings.price_cap,
        settings.make_whole,
        settings.uplift == "daily",
        {kind: price for kind, price in prices.items() if price is not None},
    )
