"""One search for the least payment: what all of pcm's methods and steps work on."""

from collections.abc import Callable
from contextlib import suppress
from itertools import cycle

import numpy as np

from pcm_core.mechanisms.goal import Goal
from pcm_core.mechanisms.incumbent import Incumbent, Start, meets
from pcm_core.model.limits import Limits
from pcm_core.pricing import rules
from pcm_core.schedule import Outcome, Prices, Schedule, total_cost
from pcm_core.solver.budget import Budget
from pcm_schemas.errors import OutOfTime
from pcm_schemas.shares import percent


class Search(Incumbent):
    """It starts from the baseline. Pricing gives None for what is unlawful, or too late."""

    def __init__(
        self, goal: Goal, limits: Limits, budget: Budget, first: Outcome | None = None
    ) -> None:
        super().__init__(goal.rule, limits, budget)
        self.goal = goal
        self.notes: list[str] = []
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
        """Not only its best: one that exceeds a cap may suit a higher one."""
        for outcome in other.efficient:
            self.offer(outcome, stage)

    def keep(self, outcome: Outcome | None) -> None:
        """The gap never excuses costing consumers more than the baseline."""
        if outcome and meets(outcome.consumer_cost, self.goal.baseline.consumer_cost):
            super().keep(outcome)

    # Pricing

    def price(self, schedule: Schedule, prices: Prices | None = None) -> Outcome | None:
        """A schedule's commitment. If the rule leaves a choice, at its own prices or at these."""
        limits, budget = self.limits.copy(), self.budget.to_the_end()
        with suppress(OutOfTime):
            if self.rule.fixes_dispatch:
                return self._at_least_cost(limits, schedule, budget)
            if prices := prices or self.rule.prices(self.model, schedule, budget):
                program = self.goal.uncapped
                return rules.at_prices(self.rule, limits, program, schedule, prices, budget)
        return None

    def _at_least_cost(
        self, limits: Limits, commitment: Schedule, budget: Budget
    ) -> Outcome | None:
        """If a shortage can move between hours at no cost, it stays within the baseline's."""
        outcome = rules.at_least_cost(self.rule, limits, commitment, budget)
        if outcome and not self.goal.allows_shortage(outcome.shortage_mw).all():
            moved = limits.dispatch(self.goal.uncapped, commitment, budget)
            if moved and meets(total_cost(self.day, moved), outcome.total_cost):
                return rules.as_published(self.rule, self.model, moved, budget) or outcome
        return outcome

    def price_commitment(self, commitment: Schedule) -> Outcome | None:
        """For a commitment that comes with no MW: at the prices of its least-cost dispatch."""
        if self.rule.fixes_dispatch:
            return self.price(commitment)
        limits, budget = self.limits.copy(), self.budget.to_the_end()
        with suppress(OutOfTime):
            if dispatch := limits.dispatch(self.goal.uncapped, commitment, budget):
                return self.price(dispatch)
        return None

    def resume(self, start: Start) -> None:
        """Keep an earlier run's commitment: with its MW if it can be, or else with its prices."""
        rule, limits, budget = self.rule, self.limits.copy(), self.budget.to_the_end()
        with suppress(OutOfTime):
            if rule.fixes_dispatch:
                return self.keep(rules.at_least_cost_again(rule, limits, start.schedule, budget))
            same = rules.if_lawful(limits, self.goal.uncapped, start.schedule, budget)
            if same and (outcome := rules.as_published(rule, self.model, same, budget)):
                self.keep(rules.redispatched(rule, limits, self.goal.uncapped, outcome, budget))
            self.keep(self.price(start.schedule, start.prices))
            self.keep(self.price_commitment(start.schedule))

    # Steps

    def done(self) -> bool:
        return self.proven or self.budget.spent()

    def gains(self, step: Callable[[], None]) -> bool:
        """Take a step. Returns whether it gained more than the gap asked for."""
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
