"""Every unit is paid its bid cost or more, unless it runs at a loss and is not made whole."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.pricing.rules import PriceRule
from pcm_core.schedule import Schedule, may_be_made_whole, stores_made_whole


def bound_from_cost(
    day: MarketDay, rule: PriceRule, baseline: Schedule, least_cost: float | None
) -> float | None:
    """consumer cost >= a bound on total cost - the most that could be lost and not made whole"""
    if least_cost is None:
        return None
    if rule.has_pricing_run and _may_lose_to_a_pricing_run(day):
        return None
    lost = _lost_at_any_price(day) if rule.fixes_dispatch else _lost_at_floors(day, baseline)
    return least_cost - lost


def _may_lose(day: MarketDay) -> np.ndarray:
    """By unit and hour."""
    # An own start can fall in any hour.
    is_whole = ~day.units.has_own_hours[:, None] if day.daily_uplift else may_be_made_whole(day)
    return ~is_whole & (day.units.capacity_mw > 0)


def _lost_at_floors(day: MarketDay, baseline: Schedule) -> float:
    """Where an LMP covers each candidate's offer, only floors, fixed costs and stores can lose."""
    units = day.units
    if not stores_made_whole(day).all():
        return np.inf
    most_lost = np.maximum(units.floor_cost - units.floor_mw * units.lowest_offer, 0)
    if day.daily_uplift:
        on_before = np.column_stack([units.initial_hours > 0, units.must_be_on[:, :-1]])
        most_lost += units.no_load_cost + np.where(on_before, 0, units.cold_start_cost)
    kept_share = day.storage.kept_share(baseline.charge_mw, baseline.discharge_mw)
    most_kept_cost = kept_share @ baseline.charge_mw.sum(axis=1) * day.price_cap
    return float(most_lost[_may_lose(day)].sum() + most_kept_cost)


def _lost_at_any_price(day: MarketDay) -> float:
    """Storage can stay idle, and so loses nothing, unless it has to end fuller or emptier."""
    stores = day.storage
    must_move = (
        stores.initial_mwh.clip(stores.final_mwh, stores.most_final_mwh) != stores.initial_mwh
    )
    return np.inf if _may_lose(day).any() or must_move.any() else 0.0


def _may_lose_to_a_pricing_run(day: MarketDay) -> bool:
    """Its prices need not cover what a store really does, nor the offer of a real award."""
    has_reserve_cost = day.reserve.offer_price[day.reserve.wanted].any()
    return bool(day.storage.capacity_mw.any() or (has_reserve_cost and not day.daily_uplift))
