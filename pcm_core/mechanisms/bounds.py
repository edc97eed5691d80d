"""Every unit is paid its bid cost or more, unless it runs at a loss and is not made whole."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.schedule import may_be_made_whole


def lost_at_floors(day: MarketDay) -> float:
    """Where an LMP covers each candidate's offer, only a unit at its floor can lose."""
    most_lost = np.maximum(day.units.floor_cost - day.units.floor_mw * day.units.lowest_offer, 0)
    return float(most_lost[~may_be_made_whole(day)].sum())


def lost_at_any_price(day: MarketDay) -> float:
    return np.inf if (~may_be_made_whole(day) & (day.units.capacity_mw > 0)).any() else 0.0
