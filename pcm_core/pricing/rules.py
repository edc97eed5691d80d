"""The price rules, and the only way from a schedule to an outcome.

An outcome leaves here as it will be published: dispatched as its rule says, with ties shared and
prices rounded. So what the search compares, and what its bounds are held against, is what is paid.
Each function gives None for what is not lawful, and raises OutOfTime at the deadline.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.model.ties import share_ties
from pcm_core.pricing.candidate import candidate_prices
from pcm_core.pricing.dual import dual_prices
from pcm_core.pricing.fast_start import fast_start_prices
from pcm_core.pricing.redispatch import cheapest_at_prices
from pcm_core.schedule import Outcome, Prices, Schedule, priced, total_cost
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT, Program


@dataclass(frozen=True)
class PriceRule:
    prices: Callable[[MarketModel, Schedule, Budget], Prices | None]
    # At least cost, which leaves pcm only the commitment to choose.
    fixes_dispatch: bool
    # Its prices are then the duals of another dispatch than the one that is paid.
    has_pricing_run: bool = False


RULES = {
    "candidate": PriceRule(candidate_prices, fixes_dispatch=False),
    "dual": PriceRule(dual_prices, fixes_dispatch=True),
    "fast_start": PriceRule(fast_start_prices, fixes_dispatch=True, has_pricing_run=True),
}


def rule_for(day: MarketDay, pricing: str) -> PriceRule:
    """With no fast-start unit, `fast_start` is `dual`, in its search and its proofs too."""
    is_dual = pricing == "fast_start" and not day.units.is_fast.any()
    return RULES["dual" if is_dual else pricing]


def as_published(
    rule: PriceRule, model: MarketModel, dispatch: Schedule, budget: Budget
) -> Outcome | None:
    """For a dispatch that the rule allows."""
    schedule = share_ties(model, dispatch, budget)
    prices = rule.prices(model, schedule, budget)
    return None if prices is None else priced(model.day, schedule, prices)


def at_least_cost(
    rule: PriceRule, limits: Limits, commitment: Schedule, budget: Budget
) -> Outcome | None:
    """A commitment's least-cost dispatch."""
    dispatch = limits.dispatch(limits.model.program, commitment, budget)
    return None if dispatch is None else as_published(rule, limits.model, dispatch, budget)


def at_least_cost_again(
    rule: PriceRule, limits: Limits, earlier: Schedule, budget: Budget
) -> Outcome | None:
    """The same for an earlier run's commitment. Its MW stay too, if no others are better."""
    model = limits.model
    if (cheapest := limits.dispatch(model.program, earlier, budget)) is None:
        return None
    same = if_lawful(limits, model.program, earlier, budget)
    is_as_good = same and not _is_better(model.day, cheapest, same)
    if same and is_as_good and (outcome := as_published(rule, model, same, budget)):
        return outcome
    return as_published(rule, model, cheapest, budget)


def if_lawful(
    limits: Limits, program: Program, schedule: Schedule, budget: Budget
) -> Schedule | None:
    """The schedule with every MW where it is, if the program allows that."""
    model = limits.model
    return limits.dispatch(
        model.fix_columns(program, schedule, model.is_quantity), schedule, budget
    )


def at_prices(
    rule: PriceRule,
    limits: Limits,
    program: Program,
    schedule: Schedule,
    prices: Prices,
    budget: Budget,
) -> Outcome | None:
    """The least-cost dispatch of a schedule's commitment that keeps these prices lawful."""
    dispatch = cheapest_at_prices(limits, program, schedule, prices, budget)
    outcome = None if dispatch is None else as_published(rule, limits.model, dispatch, budget)
    if outcome is None or _are_same(outcome.prices, prices):
        return outcome
    return redispatched(rule, limits, program, outcome, budget)


def redispatched(
    rule: PriceRule, limits: Limits, program: Program, outcome: Outcome, budget: Budget
) -> Outcome | None:
    """A cheaper dispatch may allow other prices, and those a cheaper dispatch, until none does."""
    model = limits.model
    while dispatch := cheapest_at_prices(limits, program, outcome.schedule, outcome.prices, budget):
        if not _is_better(model.day, dispatch, outcome.schedule):
            return outcome
        if (cheaper := as_published(rule, model, dispatch, budget)) is None:
            break
        outcome = cheaper
    return None


def _is_better(day: MarketDay, one: Schedule, other: Schedule) -> bool:
    """Whether a dispatch costs less, or as little with less on DC lines."""
    saving = total_cost(day, other) - total_cost(day, one)
    return saving >= HALF_CENT or (saving > -HALF_CENT and one.has_less_on_dc_lines(other))


def _are_same(one: Prices, other: Prices) -> bool:
    return (
        np.array_equal(one.lmp, other.lmp)
        and np.array_equal(one.requirement_price, other.requirement_price)
        and np.array_equal(one.limits[one.shadow_price > 0], other.limits[other.shadow_price > 0])
    )
