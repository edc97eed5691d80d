"""`dual`, today's price rule: the duals of the least-cost dispatch of a fixed commitment.

The commitment then decides the dispatch and the prices, so it is all that pcm can choose.
"""

from typing import ClassVar

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.costs import paid_at_negative_prices, total_cost
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.base import Conditions, PriceRule, units_that_may_lose
from pcm_core.price_rules.dual.explanation import DualExplanation
from pcm_core.price_rules.dual.merit_order import MeritOrder
from pcm_core.price_rules.dual.prices import dual_prices, least_payment_at_any_duals
from pcm_core.price_rules.dual.quick_dispatch import QuickPricer
from pcm_core.price_rules.dual.tied_dispatches import least_made_whole_mw
from pcm_core.price_rules.explanation.makeup import Explanation
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT, meets


class Dual(PriceRule):
    search = "by_commitment"

    # Its two estimates of a commitment's payment, which take milliseconds and microseconds.
    quick_pricer: ClassVar[type[QuickPricer]] = QuickPricer
    merit_order: ClassVar[type[MeritOrder]] = MeritOrder
    # How many of those a round of the search makes, as a share of the usual number.
    round_share: ClassVar[float] = 1

    def prices(self, model: MarketModel, schedule: Schedule, budget: Budget) -> Prices | None:
        return dual_prices(model, schedule, budget)

    def explanation(self, model: MarketModel, schedule: Schedule, prices: Prices) -> Explanation:
        return DualExplanation(model, schedule, prices)

    def outcome_for_pcm(
        self,
        limits: Limits,
        conditions: Conditions,
        schedule: Schedule,
        prices: Prices | None,
        budget: Budget,
    ) -> Outcome | None:
        return self.outcome_of_commitment(limits, conditions, schedule, budget)

    def outcome_of_commitment(
        self, limits: Limits, conditions: Conditions, commitment: Schedule, budget: Budget
    ) -> Outcome | None:
        """Return the outcome of the commitment's least-cost dispatch.

        If a shortage can move between hours at no cost, it stays within the baseline's.
        """
        model, outcome = limits.model, self.at_least_cost(limits, commitment, budget)
        if outcome and not conditions.allows_shortage(outcome.shortage_mw).all():
            moved = limits.dispatch(conditions.uncapped, commitment, budget)
            if moved and meets(total_cost(model.day, moved), outcome.total_cost):
                return self.as_published(model, moved, budget) or outcome
        return outcome

    def most_paid_below_zero(self, day: MarketDay, baseline: Outcome) -> float:
        return paid_at_negative_prices(day, baseline) + HALF_CENT

    def most_unpaid_loss(self, day: MarketDay, baseline: Schedule) -> float:
        """Return 0 if every loss is made whole, and else inf, since a dual has no lower limit.

        Storage can idle, and so loses nothing unless it must move.
        """
        storage = day.storage
        ends_mwh = storage.initial_mwh.clip(storage.final_mwh, storage.most_final_mwh)
        must_move = (ends_mwh != storage.initial_mwh).any()
        return np.inf if units_that_may_lose(day).any() or must_move else 0.0

    def least_payment(self, limits: Limits, outcome: Outcome, budget: Budget) -> float:
        """Return a lower bound on the payment of an outcome's commitment, or -inf.

        It holds for all of its least-cost dispatches, at all the duals that could be chosen.
        Those differ only in hourly make-whole, which grows with a losing unit's MW.
        """
        model, schedule = limits.model, outcome.schedule
        least_mw = least_made_whole_mw(limits, outcome, budget)
        return least_payment_at_any_duals(model, schedule, (model.day, schedule), least_mw, budget)
