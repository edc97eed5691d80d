"""The least payment found so far, always priced by the rule itself."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import cycle
from typing import TypeVar

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.mechanisms.goal import Goal
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget, relative_gap
from pcm_core.solver.program import Program

T = TypeVar("T")
R = TypeVar("R")

# Steps that share one starting point. It is not the thread count, which must change no result.
SIDE_BY_SIDE = 4


@dataclass(frozen=True)
class PriceRule:
    """How a rule prices a schedule, and which steps and bounds suit it."""

    prices: Callable[[MarketModel, Schedule], Prices]  # of a dispatch that costs least
    # Both give None for a commitment with no lawful dispatch. The second takes an earlier run's.
    price: Callable[[Limits, Program, Schedule], Outcome | None]
    price_again: Callable[[Limits, Program, Schedule, Prices], Outcome | None]
    lawful: Callable[[MarketModel, Program, Schedule], Program]  # for pcm, given the baseline
    search: Callable[["Incumbent"], None]
    # Briefly, after some units' offers changed, given the earlier run's schedule.
    revise: Callable[["Incumbent", np.ndarray, Schedule], None]
    exact: Callable[["Incumbent"], str | None]  # returns a note if it could not be exact
    most_lost: Callable[[MarketDay], float]  # by units that are not made whole


class Incumbent:
    def __init__(self, limits: Limits, budget: Budget, rule: PriceRule, goal: Goal) -> None:
        self.model, self.day, self.budget = limits.model, limits.model.day, budget
        self.limits, self.rule, self.goal = limits, rule, goal
        self.best = goal.baseline
        self.bound: float | None = None
        # What was priced and is not beaten in both costs, for the sake of other caps.
        self.efficient: list[Outcome] = []

    @property
    def cost(self) -> float:
        return self.goal.cost(self.best)

    def price(self, schedule: Schedule) -> Outcome | None:
        return self.rule.price(self.limits.copy(), self.goal.uncapped, schedule)

    def side_by_side(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Independent solves on threads, which HiGHS lets run at once. Results keep their order."""
        with self.budget.pool() as pool:
            return list(pool.map(work, items))

    def offer(self, outcome: Outcome | None, stage: str) -> bool:
        """Keep an outcome if it pays less. Returns whether it did."""
        better = self.goal.cost(outcome) < self.cost - 0.005
        if outcome and self.goal.allows_shortage(outcome.shortage_mw).all():
            by_cost = sorted(
                [*self.efficient, outcome], key=lambda o: (o.total_cost, o.consumer_cost)
            )
            least = np.minimum.accumulate([np.inf, *(o.consumer_cost for o in by_cost)])
            self.efficient = [o for o, before in zip(by_cost, least) if o.consumer_cost < before]
        if outcome and better:
            self.best = outcome
            self.limits = self.limits.near(outcome.schedule, 0.95)
        self.report(stage)
        return better

    def report(self, stage: str) -> None:
        self.budget.report(stage, self.cost, self.bound)

    def raise_bound(self, bound: float | None) -> None:
        if bound is not None and np.isfinite(bound):
            self.bound = bound if self.bound is None else max(self.bound, bound)

    @property
    def proven(self) -> bool:
        gap = relative_gap(self.cost, self.bound)
        return gap is not None and gap <= self.budget.gap

    def done(self) -> bool:
        return self.proven or self.budget.spent()

    def gains(self, step: Callable[["Incumbent"], None]) -> bool:
        """Take a step. Returns whether it gained more than the gap asked for."""
        before = self.cost
        if not self.done():
            step(self)
        return before - self.cost > max(self.budget.gap, 1e-5) * abs(before)

    def while_gaining(self, *steps: Callable[["Incumbent"], None]) -> None:
        """Take the steps in turn, until all but the last one that gained have since failed to."""
        chances = len(steps)
        for step in cycle(steps):
            chances = max(len(steps) - 1, 1) if self.gains(step) else chances - 1
            if not chances:
                return
