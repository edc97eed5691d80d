"""A commitment's pricing run, and its duals."""

from copy import copy
from dataclasses import replace

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.balance import flows_mw
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.model.ties import share_ties
from pcm_core.price_rules.dual.prices import dual_prices
from pcm_core.price_rules.fast_start.offers import pricing_day
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import NO_COLUMN

# The pricing run starts out with the limits that the real dispatch fills to this share.
_LIKELY_TO_BIND = 0.95


def _with_all_off(day: MarketDay) -> MarketDay:
    return pricing_day(day, np.zeros(day.units.capacity_mw.shape, bool))


def pricing_model(real: MarketModel, on: np.ndarray) -> MarketModel:
    """Return the model of a commitment's pricing run. Only its costs depend on the commitment."""
    model = copy(real.of_variant(_with_all_off))
    model.day, cost = pricing_day(real.day, on), model.program.cost.copy()
    is_block = model.blocks != NO_COLUMN
    cost[model.blocks[is_block]] = model.day.units.block_price[is_block]
    model.program = replace(model.program, cost=cost)
    return model


def has_fast_unit_on(day: MarketDay, commitment: Schedule) -> bool:
    """Return whether a pricing run is needed. With no such unit, it would be the real dispatch."""
    return bool((day.units.is_fast & commitment.on).any())


def pricing_commitment(day: MarketDay, commitment: Schedule) -> Schedule:
    """Return the commitment in the pricing run, where a fast-start condenser never idles."""
    generating = commitment.generating | (commitment.on & day.units.is_fast)
    return replace(commitment, generating=generating)


def fast_start_prices(model: MarketModel, schedule: Schedule, budget: Budget) -> Prices | None:
    """Return the `dual` prices of a schedule's pricing run, or None if that has no dispatch.

    They list the limits with a shadow price, and those that the real dispatch reaches.
    """
    if not has_fast_unit_on(model.day, schedule):
        return dual_prices(model, schedule, budget)
    for_pricing, day = pricing_model(model, schedule.on), model.day
    limits = Limits(for_pricing).with_those_near(schedule, _LIKELY_TO_BIND)
    dispatch = limits.dispatch(for_pricing.program, pricing_commitment(day, schedule), budget)
    if dispatch is None:
        return None
    pricing_run = share_ties(for_pricing, dispatch, budget)
    if (prices := dual_prices(for_pricing, pricing_run, budget)) is None:
        return None

    is_priced = prices.shadow_price > 0
    priced = prices.limits[is_priced]
    listed = np.union1d(priced, day.network.binding(flows_mw(day, schedule))[0])
    shadow_price = np.zeros(len(listed))
    shadow_price[listed.searchsorted(priced)] = prices.shadow_price[is_priced]
    return Prices(prices.lmp, prices.requirement_price, listed, shadow_price, pricing_run)
