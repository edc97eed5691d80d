"""One market day, frozen, as arrays by unit or bus and hour, each in id order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcm_core.network.limits import Network
from pcm_core.resources.buyer.arrays import Buyers, build_buyers
from pcm_core.resources.reserve import Reserve, build_reserve
from pcm_core.resources.seller import Seller
from pcm_core.resources.storage.arrays import Storage, build_storage
from pcm_core.resources.unit.arrays import Units, build_units
from pcm_core.uplift import UPLIFT_RULES, HourlyUplift, UpliftRule
from pcm_schemas.inputs import DayInputs
from pcm_schemas.settings import SHORTAGES


@dataclass(frozen=True, eq=False)
class MarketDay:
    """All that clearing needs of one day's inputs."""

    network: Network
    units: Units
    storage: Storage
    buyers: Buyers
    reserve: Reserve
    load_mw: np.ndarray  # fixed, by bus and hour
    price_cap: float
    uplift: UpliftRule
    shortage_price: dict[str, float]  # of the kinds that are allowed
    # Only in a plan: the next date's hours, and each resource's daily_energy in them.
    next_date: tuple[range, np.ndarray] | None = None

    @property
    def hours(self) -> int:
        return self.units.hours

    @property
    def unit_hours(self) -> int:
        """Return generating units x hours, which is the measure of a day's size."""
        return self.units.min_output_mw.size

    @cached_property
    def highest_price(self) -> float:
        """Return the largest offer, reserve shortage price or overload price, in absolute value.

        It bounds the worth of MW that lie within the rules' tolerance.
        """
        offers = self.units.block_price, self.reserve.offer_price
        shortages = [self.shortage_price.get(kind, 0) for kind in ("reserve", "overload")]
        return max(*(np.abs(own).max(initial=0) for own in offers), *shortages)

    @property
    def sellers(self) -> tuple[Seller, ...]:
        """Return the kinds that offer energy and reserve, in the order of arrays by resource."""
        return self.units, self.storage

    @cached_property
    def resource_ids(self) -> list[str]:
        return [id_ for kind in self.sellers for id_ in kind.ids]

    @cached_property
    def resource_bus(self) -> np.ndarray:
        return np.concatenate([kind.bus for kind in self.sellers])

    @cached_property
    def hourly_bus(self) -> np.ndarray:
        """Return each resource's bus by hour. It changes only in a plan."""
        return np.vstack([kind.hourly("bus") for kind in self.sellers])

    @cached_property
    def made_whole_daily(self) -> np.ndarray:
        """Mark the resources and hours whose profit or loss is netted for daily make-whole."""
        return np.vstack([kind.netted_hours(self.uplift) for kind in self.sellers])

    @cached_property
    def units_made_whole_daily(self) -> np.ndarray:
        """Return the numbers of the generating units with any hour in `made_whole_daily`."""
        return np.flatnonzero(self.units.netted_hours(self.uplift).any(axis=1))

    @cached_property
    def made_whole_hourly(self) -> np.ndarray:
        """Mark the units and hours in which a loss on energy is made whole by itself."""
        return self.uplift.hourly_hours(self.units.price_taker)

    @cached_property
    def made_whole_in_pricing(self) -> np.ndarray:
        """Return `made_whole_hourly` under hourly uplift, by which price rules break ties."""
        return HourlyUplift(self.uplift.make_whole).hourly_hours(self.units.price_taker)

    @cached_property
    def demand_mw(self) -> np.ndarray:
        """Return fixed load plus all that buyers bid for, by bus and hour."""
        return self.load_mw + self.by_bus(self.buyers.capacity_mw, self.buyers.bus)

    def by_bus(self, mw: np.ndarray, bus: np.ndarray) -> np.ndarray:
        """Return `mw` summed by bus and hour, where `bus` has the bus of each row or each cell."""
        total = np.zeros(self.load_mw.shape)
        np.add.at(total, bus if bus.ndim == 1 else (bus, np.arange(self.hours)), mw)
        return total

    def daily_limits(self, resource: int) -> list[tuple[range, float]]:
        """Return each date's hours, and the most MWh that a resource may give in them."""
        most_mwh = np.concatenate([kind.daily_mwh for kind in self.sellers])[resource]
        if self.next_date is None:
            return [(range(self.hours), most_mwh)]
        later_hours, later_mwh = self.next_date
        return [(range(later_hours.start), most_mwh), (later_hours, later_mwh[resource])]

    def with_final_mwh(self, final_mwh: np.ndarray) -> "MarketDay":
        """Return the day with these as the least MWh that storage units end with."""
        return replace(self, storage=replace(self.storage, final_mwh=final_mwh))

    def hour_alone(self, hour: int, load_mw: np.ndarray) -> "MarketDay":
        """Return a one-hour day with only the generating units, this load and no shortage."""
        return replace(
            self,
            network=self.network.hour_alone(hour),
            units=self.units.hour_alone(hour),
            storage=self.storage.with_nobody(),
            buyers=self.buyers.with_nobody(),
            reserve=self.reserve.hour_alone(hour, len(self.units.ids)),
            load_mw=load_mw[:, [hour]],
            shortage_price={},
            uplift=self.uplift.for_one_hour(),
        )


def build_day(inputs: DayInputs) -> MarketDay:
    """Return a day's tables and settings as arrays."""
    tables, settings, network = inputs.tables, inputs.settings, Network(inputs)
    load, rows = np.zeros((len(network.buses), inputs.hours)), tables["load"]
    np.add.at(
        load, (network.index(rows["bus"]), rows["hour"].to_numpy() - 1), rows["mw"].to_numpy()
    )
    units, storage = build_units(inputs, network), build_storage(inputs, network)
    in_service = np.vstack([units.capacity_mw, storage.capacity_mw]) > 0
    prices = {kind: getattr(settings, name) for kind, name in SHORTAGES.items()}
    return MarketDay(
        network,
        units,
        storage,
        build_buyers(inputs, network),
        build_reserve(inputs, load.sum(axis=0), in_service),
        load,
        settings.price_cap,
        UPLIFT_RULES[settings.uplift](settings.make_whole),
        {kind: price for kind, price in prices.items() if price is not None},
    )
