"""The least payment found so far, always priced by the rule itself."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from pcm_core.commitment.market import MarketModel
from pcm_core.pricing.candidate import price_and_redispatch
from pcm_core.pricing.dual import dispatch_and_price
from pcm_core.schedule import Outcome, Schedule
from pcm_core.solver.budget import Budget, relative_gap
from schemas.errors import PcmError
from schemas.settings import Pricing

T = TypeVar("T")
R = TypeVar("R")

# Fixed, not the machine's core count, so that every machine takes the same path.
SIDE_BY_SIDE = 2


class Incumbent:
    def __init__(
        self,
        model: MarketModel,
        budget: Budget,
        pricing: Pricing,
        schedule: Schedule,
        watched: np.ndarray,
    ) -> None:
        self.model, self.day, self.budget, self.watched = model, model.day, budget, watched
        self.pricing: Pricing = pricing
        self.bound: float | None = None
        outcome = self.price(schedule)
        if outcome is None:
            raise PcmError("The solver could not dispatch its own commitment.")
        self.best = outcome

    def price(self, schedule: Schedule) -> Outcome | None:
        """None only under `dual`, for a commitment that has no lawful dispatch."""
        rule = dispatch_and_price if self.pricing == "dual" else price_and_redispatch
        return rule(self.model, schedule, self.watched)

    def side_by_side(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Independent solves on threads, which HiGHS lets run at once. Results keep their order."""
        with self.budget.threads(SIDE_BY_SIDE) as pool:
            return list(pool.map(work, items))

    def offer(self, outcome: Outcome | None, stage: str) -> bool:
        """Keep an outcome if it pays less. Returns whether it did."""
        better = outcome is not None and outcome.payment < self.best.payment - 0.005
        if outcome and better:
            self.best = outcome
            flows = np.abs(self.day.flows_mw(outcome.schedule.energy_mw))
            self.watched = self.watched | (flows > 0.95 * self.day.network.limit_mw[:, None])
        self.report(stage)
        return better

    def report(self, stage: str) -> None:
        self.budget.report(stage, self.best.payment, self.bound)

    def raise_bound(self, bound: float | None) -> None:
        if bound is not None and np.isfinite(bound):
            self.bound = bound if self.bound is None else max(self.bound, bound)

    @property
    def proven(self) -> bool:
        gap = relative_gap(self.best.payment, self.bound)
        return gap is not None and gap <= self.budget.gap

    def done(self) -> bool:
        return self.proven or self.budget.spent()

    def while_gaining(self, *steps: Callable[["Incumbent"], None]) -> None:
        """Repeat the steps until a whole round gains less than the gap asked for."""
        while True:
            before = self.best.payment
            for step in steps:
                if self.done():
                    return
                step(self)
            if before - self.best.payment <= max(self.budget.gap, 1e-5) * abs(before):
                return
