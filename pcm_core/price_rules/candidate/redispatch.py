"""The dispatches of a commitment at which given `candidate` prices stay valid."""

from collections.abc import Iterator

import numpy as np

from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.base import PriceRule, is_better_dispatch
from pcm_core.price_rules.candidate.prices import TOLERANCE_PRICE, shed_offer
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import NO_COLUMN, Program


def redispatched(
    rule: PriceRule, limits: Limits, program: Program, outcome: Outcome, budget: Budget
) -> Outcome | None:
    """Return an outcome whose dispatch is the cheapest at its own prices, or None on a failure.

    A cheaper dispatch may allow other prices, and those a cheaper dispatch, until none does.
    """
    model = limits.model
    while dispatch := cheapest_at_prices(limits, program, outcome.schedule, outcome.prices, budget):
        if not is_better_dispatch(model.day, dispatch, outcome.schedule):
            return outcome
        if (cheaper := rule.as_published(model, dispatch, budget)) is None:
            break
        outcome = cheaper
    return None


def cheapest_at_prices(
    limits: Limits, program: Program, schedule: Schedule, prices: Prices, budget: Budget
) -> Schedule | None:
    """Return the least-cost dispatch of a commitment that keeps the prices valid, or None."""
    supporting = _supporting_prices(limits.model, program, schedule, prices)
    if dispatch := limits.dispatch(supporting, schedule, budget):
        return dispatch
    # It may have failed only because the schedule's MW are rounded.
    return limits.dispatch(supporting.eased_for(limits.model.values_of(schedule)), schedule, budget)


def nearest_to_prices(
    limits: Limits, program: Program, commitment: Schedule, prices: Prices, budget: Budget
) -> Schedule | None:
    """Return the least-cost dispatch of those that break the prices by the fewest MW, or None.

    Those are MW of offers above their price, and MW by which what is priced is short of its limit.
    """
    model = limits.model
    broken_mw = 1.0 * model.column_mask(*_offers_above_price(model, prices))
    broken_mw -= model.limit_rows(prices.limits[prices.shadow_price > 0])[0].sum(axis=0)
    from_lmp, to_lmp = prices.lmp[model.day.network.dc_ends.T]
    is_priced = (np.abs(to_lmp - from_lmp) > TOLERANCE_PRICE) & (model.dc != NO_COLUMN)
    broken_mw[model.dc[is_priced]] -= np.sign(to_lmp - from_lmp)[is_priced]
    program = model.fix_commitment(program, commitment)
    values = limits.solve_in_order(program, [broken_mw, program.cost], budget)
    return None if values is None else model.schedule(values)


def _supporting_prices(
    model: MarketModel, program: Program, schedule: Schedule, prices: Prices
) -> Program:
    """The program's dispatches that take no offer above its price, and hold what is priced."""
    now = model.values_of(schedule)
    program = _bar_offers_above_price(model, program, now, prices)

    from_lmp, to_lmp = prices.lmp[model.day.network.dc_ends.T]
    is_priced = np.abs(to_lmp - from_lmp) > TOLERANCE_PRICE
    program = program.with_fixed(model.dc[is_priced], schedule.dc_mw[is_priced])

    # A priced limit stays reached: flow >= limit, or what it is now if that is a sliver less.
    rows, limit_mw = model.limit_rows(prices.limits[prices.shadow_price > 0])
    flow_mw = rows @ now
    program = program.with_rows(
        rows, np.where(flow_mw > limit_mw - 1e-5, limit_mw, flow_mw), np.inf
    )

    # A priced requirement gets no MW to spare: awards <= requirement.
    tight = model.program.only_rows(model.reserve_rows[prices.requirement_price > 0])
    return program.with_rows(tight.matrix, -np.inf, np.maximum(tight.matrix @ now, tight.row_lower))


def _bar_offers_above_price(
    model: MarketModel, program: Program, now: np.ndarray, prices: Prices
) -> Program:
    """MW of an offer above its price <= the sliver that it has now, within the tolerance."""
    for columns in _offers_above_price(model, prices):
        program = program.narrowed(columns, 0, now[columns])
    return program


def _offers_above_price(model: MarketModel, prices: Prices) -> Iterator[np.ndarray]:
    """Yield the columns of each kind of offer, with NO_COLUMN for those that the price covers."""
    day = model.day
    lmp = prices.lmp + TOLERANCE_PRICE
    requirement_price = prices.requirement_price + TOLERANCE_PRICE
    award_price = day.reserve.price_of_awards(requirement_price)
    for columns, is_above_price in (
        (model.blocks, day.units.block_price > lmp[day.units.bus][:, :, None]),
        (model.awards, (day.reserve.offer_price > award_price)[..., None]),
        (model.shed, shed_offer(day) > lmp),
        (model.short, day.shortage_price.get("reserve", 0) > requirement_price),
    ):
        yield np.where(is_above_price, columns, NO_COLUMN)
