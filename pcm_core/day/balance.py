"""A schedule's MW by bus and line, and its shortages."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.schedule import Schedule
from pcm_schemas.settings import SHORTAGES


def taken_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Return what loads and buyers take, by bus and hour."""
    return day.load_mw - schedule.shed_mw + day.by_bus(schedule.served_mw, day.buyers.bus)


def flows_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Return the flows, by line and hour."""
    return day.network.flows_mw(injection_mw(day, schedule))


def injection_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Return the net injections into the AC network, by bus and hour."""
    leaves, arrives = (day.by_bus(schedule.dc_mw, end) for end in day.network.dc_ends.T)
    sold = day.by_bus(schedule.sold_mw, day.hourly_bus)
    return sold - taken_mw(day, schedule) - schedule.surplus_mw + arrives - leaves


def shortages_mw(day: MarketDay, schedule: Schedule) -> dict[str, np.ndarray]:
    """Return each kind's shortage, by hour and by bus, requirement, or line and interface."""
    overload = np.zeros((len(day.network.elements), day.hours))
    if "overload" in day.shortage_price:
        overload = day.network.binding(flows_mw(day, schedule))[1]
    short = np.zeros(day.reserve.required_mw.shape)
    if "reserve" in day.shortage_price:
        short = day.reserve.shortfall_mw(schedule.reserve_mw)
    return dict(zip(SHORTAGES, (schedule.shed_mw, schedule.surplus_mw, short, overload)))


def shortage_by_kind_mw(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Return the total shortage, by kind and hour."""
    return np.array([mw.sum(axis=0) for mw in shortages_mw(day, schedule).values()])
