"""Every unit is paid its bid cost or more, unless it runs at a loss and is not made whole."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.schedule import may_be_made_whole, whole_by_the_day


def _exposed(day: MarketDay) -> np.ndarray:
    """By unit and hour."""
    by_day = whole_by_the_day(day, True)[: len(day.units.ids), None]
    return ~(by_day if day.daily_uplift else may_be_made_whole(day)) & (day.units.capacity_mw > 0)


def lost_at_floors(day: MarketDay) -> float:
    """Where an LMP covers each candidate's offer, only a floor or a fixed cost can lose."""
    units = day.units
    if not whole_by_the_day(day, day.daily_uplift)[len(units.ids) :].all():
        return np.inf
    most_lost = np.maximum(units.floor_cost - units.floor_mw * units.lowest_offer, 0)
    if day.daily_uplift:
        may_start = ~np.column_stack([units.initial_hours > 0, units.commitment_limits[0][:, :-1]])
        coldest = np.array([[tiers[-1][1] for tiers in own] for own in units.startup_tiers])
        most_lost += units.no_load_cost + coldest * may_start
    return float(most_lost[_exposed(day)].sum())


def lost_at_any_price(day: MarketDay) -> float:
    """Storage can stay idle, and so loses nothing, unless it has to end the day fuller."""
    exposed = _exposed(day).any() or (day.storage.final_mwh > day.storage.initial_mwh).any()
    return np.inf if exposed else 0.0
