"""`candidate`, the paper's price rule: the lowest prices that cover every candidate's offer.

Any feasible dispatch has such prices, so pcm chooses the dispatch as well as the commitment.
"""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.base import Conditions, PriceRule, units_that_may_lose
from pcm_core.price_rules.candidate.explanation import CandidateExplanation
from pcm_core.price_rules.candidate.prices import candidate_prices
from pcm_core.price_rules.candidate.redispatch import cheapest_at_prices, redispatched
from pcm_core.price_rules.explanation.makeup import Explanation
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Program


class Candidate(PriceRule):
    search = "by_price"

    def prices(self, model: MarketModel, schedule: Schedule, budget: Budget) -> Prices:
        return candidate_prices(model, schedule, budget)

    def explanation(self, model: MarketModel, schedule: Schedule, prices: Prices) -> Explanation:
        return CandidateExplanation(model, schedule, prices)

    def schedules_for_pcm(self, model: MarketModel, baseline: Schedule) -> Program:
        """Return the program with storage and buyers at the baseline's MW: they set no price."""
        others = model.quantities_of(*model.resources) & ~model.quantities_of(model.units)
        return model.fix_columns(model.program, baseline, others)

    def outcome_for_pcm(
        self,
        limits: Limits,
        conditions: Conditions,
        schedule: Schedule,
        prices: Prices | None,
        budget: Budget,
    ) -> Outcome | None:
        """Return the commitment's least-cost outcome that keeps the prices valid."""
        prices = prices or self.prices(limits.model, schedule, budget)
        dispatch = cheapest_at_prices(limits, conditions.uncapped, schedule, prices, budget)
        outcome = None if dispatch is None else self.as_published(limits.model, dispatch, budget)
        if outcome is None or _are_same(outcome.prices, prices):
            return outcome
        return redispatched(self, limits, conditions.uncapped, outcome, budget)

    def outcome_of_commitment(
        self, limits: Limits, conditions: Conditions, commitment: Schedule, budget: Budget
    ) -> Outcome | None:
        """Return the commitment's outcome at the prices of its least-cost dispatch."""
        dispatch = limits.copy().dispatch(conditions.uncapped, commitment, budget)
        if dispatch is None:
            return None
        return self.outcome_for_pcm(limits, conditions, dispatch, None, budget)

    def most_paid_below_zero(self, day: MarketDay, baseline: Outcome) -> float:
        return np.inf

    def most_unpaid_loss(self, day: MarketDay, baseline: Schedule) -> float:
        """Return a bound on bid cost - payment.

        LMPs cover candidates' offers, so only minimum output, fixed costs and storage lose.
        """
        units, storage = day.units, day.storage
        if not storage.is_made_whole(day.uplift).all():
            return np.inf
        on_before = np.column_stack([units.initial_hours > 0, units.must_be_on[:, :-1]])
        fixed_costs = units.no_load_cost + np.where(on_before, 0, units.cold_start_cost)
        most_lost = np.maximum(units.min_output_cost - units.min_output_mw * units.lowest_offer, 0)
        most_lost += (1 - day.uplift.share_paid_as_bid) * fixed_costs
        kept_share = storage.kept_share(baseline.charge_mw, baseline.discharge_mw)
        most_kept_cost = kept_share @ baseline.charge_mw.sum(axis=1) * day.price_cap
        return float(most_lost[units_that_may_lose(day)].sum() + most_kept_cost)


def _are_same(one: Prices, other: Prices) -> bool:
    return (
        np.array_equal(one.lmp, other.lmp)
        and np.array_equal(one.requirement_price, other.requirement_price)
        and np.array_equal(one.limits[one.shadow_price > 0], other.limits[other.shadow_price > 0])
    )
