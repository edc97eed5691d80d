"""The rule of PJM and SPP: the duals of a pricing run, in which fast-start units have no floor."""

from dataclasses import replace

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.model.ties import share_ties
from pcm_core.pricing.dual import dual_prices
from pcm_core.schedule import Prices, Schedule, flows_mw
from pcm_core.solver.budget import Budget

# The pricing run starts out with the limits that the real dispatch fills to this share.
_LIKELY_TO_BIND = 0.95


def has_fast_unit_on(day: MarketDay, commitment: Schedule) -> bool:
    """With none, the pricing run would be the real dispatch over again."""
    return bool((day.units.is_fast & commitment.on).any())


def pricing_commitment(day: MarketDay, commitment: Schedule) -> Schedule:
    """With a floor of 0, a condenser that idles is simply on."""
    generating = commitment.generating | (commitment.on & day.units.is_fast)
    return replace(commitment, generating=generating)


def fast_start_prices(model: MarketModel, schedule: Schedule, budget: Budget) -> Prices | None:
    """Their limits are those with a shadow price, and those that the real dispatch reaches."""
    if not has_fast_unit_on(model.day, schedule):
        return dual_prices(model, schedule, budget)
    pricing_model, day = model.for_pricing(schedule.on), model.day
    limits = Limits(pricing_model).with_those_near(schedule, _LIKELY_TO_BIND)
    dispatch = limits.dispatch(pricing_model.program, pricing_commitment(day, schedule), budget)
    if dispatch is None:
        return None
    pricing_run = share_ties(pricing_model, dispatch, budget)
    if (prices := dual_prices(pricing_model, pricing_run, budget)) is None:
        return None

    is_priced = prices.shadow_price > 0
    priced = prices.limits[is_priced]
    listed = np.union1d(priced, day.network.binding(flows_mw(day, schedule))[0])
    shadow_price = np.zeros(len(listed))
    shadow_price[listed.searchsorted(priced)] = prices.shadow_price[is_priced]
    return Prices(prices.lmp, prices.requirement_price, listed, shadow_price, pricing_run)
