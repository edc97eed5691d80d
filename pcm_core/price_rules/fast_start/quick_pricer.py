"""A quick estimate of `fast_start` prices: the raw duals of a pricing run that is kept loaded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from pcm_core.model.lazy_limits import Limits
from pcm_core.price_rules.dual.quick_dispatch import QuickDispatch, QuickPricer, QuickPrices
from pcm_core.price_rules.fast_start.offers import FastStartOffers
from pcm_core.price_rules.fast_start.prices import pricing_commitment, pricing_model
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget


class FastStartQuickPricer(QuickPricer):
    def __init__(self, limits: Limits, start: Schedule) -> None:
        super().__init__(limits, start)
        self._day = limits.model.day
        self._offers = FastStartOffers(self._day)
        self._pricing = QuickDispatch(Limits(pricing_model(limits.model, start.on), limits.watched))

    def another(self) -> Self:
        other = super().another()
        other._pricing = self._pricing.another()
        return other

    def solve(self, commitment: Schedule, budget: Budget) -> QuickPrices | None:
        if (real := super().solve(commitment, budget)) is None:
            return None
        self._pricing.set_block_prices(self._offers.block_prices(commitment.on))
        pricing_run = self._pricing.solve(pricing_commitment(self._day, commitment), budget)
        return None if pricing_run is None else replace(real, priced=pricing_run)

    @staticmethod
    def watch_broken(limits: Limits, solved: Sequence[QuickPrices]) -> bool:
        is_any = QuickPricer.watch_broken(limits, solved)
        for own in solved if limits.network.has_limits else ():
            in_pricing_run = Limits(pricing_model(limits.model, own.on), limits.watched)
            is_any |= len(in_pricing_run.add_broken(own.priced.values)) > 0
            limits.watched = in_pricing_run.watched
        return is_any
