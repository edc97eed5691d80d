"""A correction of pcm under `candidate`, where the commitment does not decide the dispatch.

pcm chose that dispatch for its prices. The least-cost one would move prices in hours that the
correction does not touch, and so would a new search, now that no cap holds it back.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from pcm_core.commitment.incumbent import Start
from pcm_core.model.lazy_limits import Limits
from pcm_core.price_rules.base import PriceRule, if_feasible
from pcm_core.price_rules.candidate.redispatch import nearest_to_prices, redispatched
from pcm_core.rerun import Current
from pcm_core.schedule import Outcome
from pcm_core.search.goal import Goal
from pcm_core.solver.budget import Budget
from pcm_schemas.inputs import DayInputs
from pcm_schemas.settings import SHORTAGES


def near_earlier_prices(
    rule: PriceRule,
    limits: Limits,
    least_cost: Outcome,
    earlier: Start,
    inputs: DayInputs,
    current: Current,
    budget: Budget,
) -> Outcome:
    """Return an outcome at the earlier LMPs if they still hold, else the cheapest for consumers.

    The others keep the earlier prices in as many hours as they can, or have the least cost. None
    has more shortage than both the earlier run and the least-cost dispatch.
    """
    most_short_mw = np.zeros(least_cost.shortage_mw.shape)
    for kind, hour, mw in current.result.shortages["kind", "hour", "mw"].rows():
        most_short_mw[list(SHORTAGES).index(kind), hour - 1] += mw
    most_short_mw = np.maximum(most_short_mw, least_cost.shortage_mw)
    # Storage and buyers keep the MW of one of these, as they would a baseline's.
    held = [earlier.schedule] * _bid_as_before(current.inputs, inputs) + [least_cost.schedule]

    found = []
    for schedule in held:
        goal = Goal(
            limits.model, rule, replace(least_cost, schedule=schedule, shortage_mw=most_short_mw)
        )
        program, outcomes = goal.uncapped, []
        if (same := if_feasible(limits, program, earlier.schedule, budget)) and (
            outcome := rule.as_published(limits.model, same, budget)
        ):
            outcomes.append(redispatched(rule, limits, program, outcome, budget))
        if near := nearest_to_prices(limits, program, earlier.schedule, earlier.prices, budget):
            outcomes.append(rule.outcome_for_pcm(limits, goal, near, None, budget))
        for outcome in filter(None, outcomes):
            if np.allclose(outcome.prices.lmp, earlier.prices.lmp, rtol=0, atol=1e-4):
                return outcome
            found.append(outcome)
    return min([*found, least_cost], key=lambda outcome: round(outcome.consumer_cost, 2))


def _bid_as_before(before: DayInputs, now: DayInputs) -> bool:
    """Whether storage units and buyers have the offers and bids that they had."""

    def of_storage(inputs: DayInputs) -> pl.DataFrame:
        return inputs.offers.filter(pl.col("unit").is_in(now.tables["storage"]["unit"].implode()))

    has_same_bids = before.tables["demand_bids"].equals(now.tables["demand_bids"])
    return has_same_bids and of_storage(before).equals(of_storage(now))
