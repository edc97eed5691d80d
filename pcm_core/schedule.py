"""A schedule, its prices, and what they cost before rounding to cents."""

from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from schemas.limits import TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Schedule:
    """By unit and hour. `generating` differs from `on` only for a condenser at 0 MW."""

    on: np.ndarray
    generating: np.ndarray
    energy_mw: np.ndarray
    reserve_mw: np.ndarray


@dataclass(frozen=True, eq=False)
class Prices:
    lmp: np.ndarray  # bus, hour
    shadow_price: np.ndarray  # line, hour
    reserve_price: np.ndarray  # hour


@dataclass(frozen=True, eq=False)
class Outcome:
    """A lawful schedule, priced by a rule."""

    schedule: Schedule
    prices: Prices
    payment: float


def starts(day: MarketDay, on: np.ndarray) -> np.ndarray:
    return on & ~np.column_stack([day.units.initial_hours > 0, on[:, :-1]])


def startup_costs(day: MarketDay, on: np.ndarray) -> np.ndarray:
    """Equation (9): each start costs the tier for the hours the unit has been off."""
    costs = np.zeros(on.shape)
    for unit, hour in zip(*np.nonzero(starts(day, on))):
        earlier = np.flatnonzero(on[unit, :hour])
        off = (
            hour - earlier[-1] - 1
            if len(earlier)
            else hour + max(-day.units.initial_hours[unit], 0)
        )
        costs[unit, hour] = day.units.startup_cost(unit, off)
    return costs


def commitment_costs(day: MarketDay, on: np.ndarray) -> np.ndarray:
    return startup_costs(day, on) + day.units.no_load_cost[:, None] * on


def bid_costs(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """The as-bid cost of energy, reserve, start-ups and no-load, by unit and hour."""
    return (
        day.units.energy_cost(schedule.energy_mw)
        + day.units.reserve_offer_price * schedule.reserve_mw
        + commitment_costs(day, schedule.on)
    )


def may_be_made_whole(day: MarketDay) -> np.ndarray:
    return ~day.units.price_taker & day.make_whole


def payments(day: MarketDay, schedule: Schedule, prices: Prices) -> np.ndarray:
    """Equation (20), with no-load and make-whole, by unit and hour."""
    energy = prices.lmp[day.units.bus] * schedule.energy_mw
    shortfall = np.maximum(day.units.energy_cost(schedule.energy_mw) - energy, 0)
    return (
        energy
        + prices.reserve_price * schedule.reserve_mw
        + commitment_costs(day, schedule.on)
        + shortfall * may_be_made_whole(day)
    )


def priced(day: MarketDay, schedule: Schedule, prices: Prices) -> Outcome:
    return Outcome(schedule, prices, float(payments(day, schedule, prices).sum()))


def binding_directions(day: MarketDay, flows_mw: np.ndarray) -> np.ndarray:
    """By line and hour: 1 at the forward limit, -1 at the reverse limit, else 0."""
    at_limit = np.abs(flows_mw) >= day.network.limit_mw[:, None] - TOLERANCE_MW
    return (np.sign(flows_mw) * at_limit).astype(int)
