"""A schedule, its prices, and what they cost before rounding to cents."""

from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from schemas.settings import SHORTAGES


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


@dataclass(frozen=True, eq=False)
class Prices:
    lmp: np.ndarray  # bus, hour
    requirement_price: np.ndarray  # requirement, hour
    limits: np.ndarray  # those that bind
    shadow_price: np.ndarray  # of each, never negative


@dataclass(frozen=True, eq=False)
class Outcome:
    """A lawful schedule, priced by a rule."""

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
    short = day.reserve.shortfall_mw(schedule.reserve_mw) * ("reserve" in day.shortage_price)
    return dict(zip(SHORTAGES, (schedule.shed_mw, schedule.surplus_mw, short, overload)))


def starts(day: MarketDay, on: np.ndarray) -> np.ndarray:
    return on & ~np.column_stack([day.units.initial_hours > 0, on[:, :-1]])


def startup_costs(day: MarketDay, on: np.ndarray) -> np.ndarray:
    """Equation (9): each start costs the tier for the hours the unit has been off."""
    last_on = np.maximum.accumulate(np.where(on, np.arange(day.hours), -1), axis=1)
    costs, initial = np.zeros(on.shape), day.units.initial_hours
    for unit, hour in np.argwhere(starts(day, on)).tolist():
        last = last_on[unit, hour - 1] if hour else -1
        off = hour - last - 1 + (max(-initial[unit], 0) if last < 0 else 0)
        costs[unit, hour] = day.units.startup_cost(unit, hour, off)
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


def whole_by_the_day(day: MarketDay, units_too: bool) -> np.ndarray:
    """By resource. Under daily uplift units are, unless they take the price in any hour."""
    stores = (day.storage.final_mwh <= day.storage.initial_mwh) & (day.make_whole or units_too)
    return np.append(~day.units.price_taker.any(axis=1) & units_too, stores)


def payment(day: MarketDay, schedule: Schedule, prices: Prices, daily_uplift: bool) -> float:
    """Equation (20), with no-load and make-whole."""
    revenue = revenues(day, schedule, prices)
    shortfall = np.maximum((bid_costs(day, schedule) - revenue).sum(axis=1), 0)
    paid = revenue.sum() + shortfall[whole_by_the_day(day, daily_uplift)].sum()
    if not daily_uplift:
        energy = prices.lmp[day.units.bus] * schedule.energy_mw
        lost = np.maximum(day.units.energy_cost(schedule.energy_mw) - energy, 0)
        paid += commitment_costs(day, schedule.on).sum() + lost[may_be_made_whole(day)].sum()
    return float(paid)


def priced(day: MarketDay, schedule: Schedule, prices: Prices) -> Outcome:
    short = np.array([mw.sum(axis=0) for mw in shortages_mw(day, schedule).values()])
    value = day.buyers.energy_cost
    return Outcome(
        schedule,
        prices,
        payment(day, schedule, prices, day.daily_uplift),
        float(bid_costs(day, schedule).sum()),
        float((value(day.buyers.capacity_mw) - value(schedule.served_mw)).sum()),
        float(short.sum(axis=1) @ [day.shortage_price.get(kind, 0) for kind in SHORTAGES]),
        short,
    )
