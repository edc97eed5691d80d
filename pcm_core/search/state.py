"""The state of one search for the least payment, which all of pcm's methods and steps share."""

from collections.abc import Callable
from contextlib import suppress
from itertools import cycle

import numpy as np

from pcm_core.commitment.incumbent import Incumbent
from pcm_core.model.lazy_limits import Limits
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.search.goal import Goal
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import meets
from pcm_schemas.errors import OutOfTime
from pcm_schemas.notes import Note
from pcm_schemas.shares import percent


class Search(Incumbent):
    """pcm's incumbent, which starts at the baseline. Pricing gives None if infeasible or late."""

    def __init__(
        self, goal: Goal, limits: Limits, budget: Budget, first: Outcome | None = None
    ) -> None:
        super().__init__(goal.rule, limits, budget)
        self.goal = goal
        self.notes: list[Note] = []
        self.cheapest = goal.baseline  # in total cost, whether or not the goal allows it
        # The outcomes that are not beaten in both costs, which may suit another cap.
        self.efficient: list[Outcome] = []
        # By their source. They hold whatever the cap, so a frontier's searches share them.
        self.uncapped_bounds: dict[str, float | None] = {}
        self.offer(first or goal.baseline, "the baseline")

    def cost_of(self, outcome: Outcome) -> float:
        return self.goal.cost(outcome)

    def gap_base(self, outcome: Outcome) -> float:
        return outcome.payment

    def offer(self, outcome: Outcome | None, stage: str) -> None:
        super().offer(outcome, stage)
        if outcome and outcome.total_cost < self.cheapest.total_cost:
            self.cheapest = outcome
        if outcome and self.goal.allows_under_some_cap(outcome):
            self.efficient = _efficient([*self.efficient, outcome])

    def report(self, stage: str) -> None:
        cap, baseline = self.goal.max_cost_rise, self.goal.baseline.consumer_cost
        doing = "lowering the payment" + ("" if cap is None else f" with a cap of {percent(cap)}")
        self.budget.report(
            doing, stage, best=min(self.cost, baseline), practice=self.goal.practice_cost
        )

    def offer_finds_of(self, other: "Search", stage: str) -> None:
        """Offer another search's Pareto-efficient outcomes. One over its cap may suit this one."""
        for outcome in other.efficient:
            self.offer(outcome, stage)

    def keep(self, outcome: Outcome | None) -> None:
        """As `Incumbent.keep`, but never for an outcome that pays more than the baseline."""
        if outcome and meets(outcome.consumer_cost, self.goal.baseline.consumer_cost):
            super().keep(outcome)

    # Pricing

    def price(self, schedule: Schedule, prices: Prices | None = None) -> Outcome | None:
        """Return what would be published for a schedule, at these prices if the rule allows."""
        limits, budget = self.limits.copy(), self.budget.to_the_end()
        with suppress(OutOfTime):
            return self.rule.outcome_for_pcm(limits, self.goal, schedule, prices, budget)
        return None

    def price_commitment(self, commitment: Schedule) -> Outcome | None:
        """Return what would be published for a commitment that comes with no MW."""
        limits, budget = self.limits.copy(), self.budget.to_the_end()
        with suppress(OutOfTime):
            return self.rule.outcome_of_commitment(limits, self.goal, commitment, budget)
        return None

    # Steps

    def done(self) -> bool:
        """Return whether the gap is proven or time is up."""
        return self.proven or self.budget.spent()

    def gains(self, step: Callable[[], None]) -> bool:
        """Take a step, and return whether it gained more than the gap asked for."""
        before = self.cost
        if not self.done():
            step()
        return before - self.cost > max(self.gap_dollars, 1e-5 * abs(self.best.payment))

    def while_gaining(self, *steps: Callable[[], None]) -> None:
        """Take the steps in turn, until all but the last one that gained have since failed to."""
        failures, enough = 0, len(steps)
        for step in cycle(steps):
            if self.gains(step):
                failures, enough = 0, len(steps) - 1
            elif (failures := failures + 1) >= enough:
                return


def _efficient(outcomes: list[Outcome]) -> list[Outcome]:
    kept, least = [], np.inf
    for outcome in sorted(outcomes, key=lambda o: (o.total_cost, o.consumer_cost)):
        if outcome.consumer_cost < least:
            kept.append(outcome)
            least = outcome.consumer_cost
    return kept
