"""`fast_start`, the rule of PJM and SPP: `dual`'s dispatch, at the duals of a pricing run.

In that run a fast-start unit that is on has no minimum output, and its offer covers its start-up
and no-load costs too. So it can set the price at any output.
"""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.base import PriceRule
from pcm_core.price_rules.dual import Dual
from pcm_core.price_rules.dual.prices import least_payment_at_any_duals
from pcm_core.price_rules.dual.tied_dispatches import has_one_dispatch
from pcm_core.price_rules.fast_start.merit_order import FastStartMeritOrder
from pcm_core.price_rules.fast_start.offers import pricing_day
from pcm_core.price_rules.fast_start.prices import (
    fast_start_prices,
    has_fast_unit_on,
    pricing_commitment,
    pricing_model,
)
from pcm_core.price_rules.fast_start.quick_pricer import FastStartQuickPricer
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_schemas.inputs import DayInputs
from pcm_schemas.notes import Note


class FastStart(Dual):
    pricing_run_is = (
        "a fast-start unit that is on has no minimum output, and its offer covers its no-load and "
        "start-up too"
    )
    quick_pricer = FastStartQuickPricer
    merit_order = FastStartMeritOrder
    # A pricing run doubles the time of an estimate. Short time limits do better with as many
    # rounds as ever, so each is half the size.
    round_share = 0.5

    def prices(self, model: MarketModel, schedule: Schedule, budget: Budget) -> Prices | None:
        return fast_start_prices(model, schedule, budget)

    def for_day(self, day: MarketDay) -> PriceRule:
        """Return `dual` on a day with no fast-start unit, for its search and its proofs too."""
        return self if day.units.is_fast.any() else Dual()

    def notes(self, inputs: DayInputs) -> list[Note]:
        if inputs.tables["units"]["fast_start"].any():
            return []
        said = (
            "no unit is fast_start, so these are dual prices. Mark units in the fast_start column "
            "of units.csv."
        )
        return [Note("no_fast_start_unit", said)]

    def pricing_run_commitment(self, day: MarketDay, real: Schedule) -> Schedule | None:
        return pricing_commitment(day, real) if has_fast_unit_on(day, real) else None

    def pricing_run_day(self, day: MarketDay, on: np.ndarray) -> MarketDay:
        return pricing_day(day, on)

    def most_unpaid_loss(self, day: MarketDay, baseline: Schedule) -> float:
        """Return `dual`'s bound, or inf.

        A pricing run's duals need not cover what storage really does, nor a real award.
        """
        has_reserve_cost = day.reserve.offer_price[day.reserve.wanted].any()
        is_reserve_netted = len(day.units_made_whole_daily) > 0
        if day.storage.capacity_mw.any() or (has_reserve_cost and not is_reserve_netted):
            return np.inf
        return super().most_unpaid_loss(day, baseline)

    def least_payment(self, limits: Limits, outcome: Outcome, budget: Budget) -> float:
        """Return a lower bound on the payment of an outcome's commitment, or -inf.

        It is -inf if dispatches tie: at a pricing run's duals, they can differ in every amount.
        """
        model, real, pricing_run = limits.model, outcome.schedule, outcome.prices.pricing_run
        if not pricing_run:
            return super().least_payment(limits, outcome, budget)
        if not has_one_dispatch(limits, real, budget):
            return -np.inf
        for_pricing, paid = pricing_model(model, real.on), (model.day, real)
        return least_payment_at_any_duals(for_pricing, pricing_run, paid, real.energy_mw, budget)
