"""A schedule, its prices, and what they cost before rounding to cents."""

from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.settings import SHORTAGES


@dataclass(frozen=True, eq=False)
class Schedule:
    """Hours are each array's last axis. `generating` differs from `on` for a condenser at 0 MW."""

    on: np.ndarray
    generating: np.ndarray
    energy_mw: np.ndarray
    reserve_mw: np.ndarray  # product, resource
    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    served_mw: np.ndarray  # buyer
    shed_mw: np.ndarray  # bus
    surplus_mw: np.ndarray  # bus
    dc_mw: np.ndarray

    @property
    def sold_mw(self) -> np.ndarray:
        """By resource: units, then storage."""
        return np.vstack([self.energy_mw, self.discharge_mw - self.charge_mw])

    def has_less_on_dc_lines(self, other: "Schedule") -> bool:
        return bool(np.abs(self.dc_mw).sum() < np.abs(other.dc_mw).sum() - TOLERANCE_MW)

    def commits_as(self, other: "Schedule") -> bool:
        return bool((self.on == other.on).all() and (self.generating == other.generating).all())


@dataclass(frozen=True, eq=False)
class Prices:
    lmp: np.ndarray  # bus, hour
    requirement_price: np.ndarray  # requirement, hour
    limits: np.ndarray  # those that bind
    shadow_price: np.ndarray  # of each, never negative
    pricing_run: Schedule | None = None  # the dispatch that they are duals of, if not the real one

    def rounded(self) -> "Prices":
        """Money is worked out from prices as published, so that anyone can redo it."""
        lmp, requirement_price = rounded(self.lmp), rounded(self.requirement_price)
        return Prices(lmp, requirement_price, self.limits, rounded(self.shadow_price))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A lawful schedule and its prices, exactly as they would be published."""

    schedule: Schedule
    prices: Prices
    payment: float
    bid_cost: float
    unserved_value: float
    shortage_cost: float
    shortage_mw: np.ndarray  # kind, hour

    @property
    def total_cost(self) -> float:
        return self.bid_cost + self.unserved_value + self.shortage_cost

    @property
    def consumer_cost(self) -> float:
        return self.payment + self.unserved_value + self.shortage_cost


def rounded(values: np.ndarray) -> np.ndarray:
    """MW or prices as they are published: to six decimals, and never -0."""
    return values.round(6) + 0.0


def taken_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """What loads and buyers take, by bus."""
    return day.load_mw - schedule.shed_mw + day.by_bus(schedule.served_mw, day.buyers.bus)


def flows_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    return day.network.flows_mw(injection_mw(day, schedule))


def injection_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    leaves, arrives = (day.by_bus(schedule.dc_mw, end) for end in day.network.dc_ends.T)
    sold = day.by_bus(schedule.sold_mw, day.resource_bus)
    return sold - taken_mw(day, schedule) - schedule.surplus_mw + arrives - leaves


def shortages_mw(day: MarketDay, schedule: Schedule) -> dict[str, np.ndarray]:
    """For each kind: by bus, requirement or element, and hour."""
    overload = np.zeros((len(day.network.elements), day.hours))
    if "overload" in day.shortage_price:
        overload = day.network.binding(flows_mw(day, schedule))[1]
    short = np.zeros(day.reserve.required_mw.shape)
    if "reserve" in day.shortage_price:
        short = day.reserve.shortfall_mw(schedule.reserve_mw)
    return dict(zip(SHORTAGES, (schedule.shed_mw, schedule.surplus_mw, short, overload)))


def starts(day: MarketDay, on: np.ndarray) -> np.ndarray:
    return on & ~np.column_stack([day.units.initial_hours > 0, on[:, :-1]])


def startup_costs(day: MarketDay, on: np.ndarray) -> np.ndarray:
    costs = np.zeros(on.shape)
    for unit in np.flatnonzero(starts(day, on).any(axis=1)).tolist():
        costs[unit] = day.units.startup_costs(unit, on[unit])
    return costs


def commitment_costs(day: MarketDay, on: np.ndarray) -> np.ndarray:
    return startup_costs(day, on) + day.units.no_load_cost * on


def bid_costs(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """The as-bid cost of energy, reserve, start-ups and no-load, by resource and hour."""
    units = day.units.energy_cost(schedule.energy_mw) + commitment_costs(day, schedule.on)
    reserve = (day.reserve.offer_price * schedule.reserve_mw).sum(axis=0)
    return np.vstack([units, day.storage.energy_cost(schedule.discharge_mw)]) + reserve


def revenues(day: MarketDay, schedule: Schedule, prices: Prices) -> np.ndarray:
    """For energy and reserve, by resource and hour."""
    reserve = day.reserve.price_of_awards(prices.requirement_price) * schedule.reserve_mw
    return prices.lmp[day.resource_bus] * schedule.sold_mw + reserve.sum(axis=0)


def may_be_made_whole(day: MarketDay) -> np.ndarray:
    """Under hourly uplift, by unit and hour."""
    return ~day.units.price_taker & day.make_whole


def stores_made_whole(day: MarketDay) -> np.ndarray:
    """But for those that asked to end the day fuller. A handover is not their asking."""
    own_mwh = np.fmin(day.storage.own_final_mwh, day.storage.lowered_final_mwh)
    return (own_mwh <= day.storage.initial_mwh) & day.make_whole


def hours_made_whole_daily(day: MarketDay) -> np.ndarray:
    """By resource and hour: those whose costs and earnings are netted for make-whole."""
    stores = np.broadcast_to(stores_made_whole(day)[:, None], day.storage.capacity_mw.shape)
    return np.vstack([~day.units.is_own & day.daily_uplift, stores])


def costs_made_whole_daily(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """By resource and hour: the bid cost of those hours, without a unit's own starts."""
    costs, on = bid_costs(day, schedule), schedule.on
    if day.units.has_own_hours.any():
        costs[: len(on)] -= startup_costs(day, on) * day.units.is_own_start(np.s_[:], on)
    return costs * hours_made_whole_daily(day)


def added_to_pools(
    day: MarketDay, schedule: Schedule, prices: Prices
) -> tuple[np.ndarray, np.ndarray]:
    """By store, in MWh and in $. A market that makes nobody whole carries no cost."""
    lmp = prices.lmp[day.storage.bus]
    mwh, cost = day.storage.added_to_pool(schedule.charge_mw, schedule.discharge_mw, lmp)
    return mwh * day.make_whole, cost * day.make_whole


def pool_costs(day: MarketDay, schedule: Schedule, prices: Prices) -> np.ndarray:
    """By resource: what a store counts of earlier days' charging, less what it keeps of today's."""
    drawn_cost = -added_to_pools(day, schedule, prices)[1] * stores_made_whole(day)
    return np.append(np.zeros(len(day.units.ids)), drawn_cost)


def paid_below_zero(lmp: np.ndarray, energy_mw: np.ndarray) -> np.ndarray:
    """By hour: what generating units pay for their energy where their LMPs are negative."""
    return np.asarray(((-lmp).clip(0) * energy_mw).sum(axis=0))


def payment(day: MarketDay, schedule: Schedule, prices: Prices) -> float:
    """Equation (20), with no-load and make-whole."""
    revenue = revenues(day, schedule, prices)
    loss = costs_made_whole_daily(day, schedule) - revenue * hours_made_whole_daily(day)
    paid = revenue.sum() + (loss.sum(axis=1) + pool_costs(day, schedule, prices)).clip(0).sum()
    if not day.daily_uplift:
        energy = prices.lmp[day.units.bus] * schedule.energy_mw
        lost = np.maximum(day.units.energy_cost(schedule.energy_mw) - energy, 0)
        paid += commitment_costs(day, schedule.on).sum() + lost[may_be_made_whole(day)].sum()
    return float(paid)


def shortage_by_kind_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    return np.array([mw.sum(axis=0) for mw in shortages_mw(day, schedule).values()])


def unserved_values(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """By buyer and hour."""
    buyers = day.buyers
    return buyers.energy_cost(buyers.capacity_mw) - buyers.energy_cost(schedule.served_mw)


def _costs(day: MarketDay, schedule: Schedule) -> tuple[float, float, float]:
    """The bid cost, the unserved value and the shortage cost."""
    bid, unserved = bid_costs(day, schedule).sum(), unserved_values(day, schedule).sum()
    prices = [day.shortage_price.get(kind, 0) for kind in SHORTAGES]
    return (
        float(bid),
        float(unserved),
        float(shortage_by_kind_mw(day, schedule).sum(axis=1) @ prices),
    )


def total_cost(day: MarketDay, schedule: Schedule) -> float:
    return sum(_costs(day, schedule))


def priced(day: MarketDay, schedule: Schedule, prices: Prices) -> Outcome:
    paid = payment(day, schedule, prices)
    return Outcome(
        schedule, prices, paid, *_costs(day, schedule), shortage_by_kind_mw(day, schedule)
    )
