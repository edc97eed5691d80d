"""What the market asks of a price rule. It is the only way from a schedule to an outcome.

An outcome leaves here as it will be published: dispatched as its rule says, with ties shared and
prices rounded. So what the search compares, and what its bounds are held against, is what is paid.
A method returns None for an infeasible schedule, and raises OutOfTime at the deadline.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, Protocol

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.costs import priced, total_cost
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.model.ties import share_ties
from pcm_core.price_rules.explanation.makeup import Explanation
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT, Program
from pcm_schemas.inputs import DayInputs
from pcm_schemas.notes import Note


class Conditions(Protocol):
    """What pcm's goal allows, as far as pricing needs to know."""

    @property
    def uncapped(self) -> Program: ...

    def allows_shortage(self, shortage_mw: np.ndarray) -> np.ndarray: ...


class PriceRule(ABC):
    # The folder of pcm_core/search that minimises the payment under this rule.
    search: ClassVar[Literal["by_commitment", "by_price"]]
    # For reports, if it has a pricing run: how that differs from the real dispatch.
    pricing_run_is: ClassVar[str] = ""

    # Pricing

    @abstractmethod
    def prices(self, model: MarketModel, schedule: Schedule, budget: Budget) -> Prices | None:
        """Return the schedule's prices, rounded as they are published."""

    def for_day(self, day: MarketDay) -> "PriceRule":
        """Return this rule, or a simpler one that gives the same prices on this day."""
        return self

    def notes(self, inputs: DayInputs) -> list[Note]:
        """Return what a run should say of using this rule on these inputs."""
        return []

    def pricing_run_commitment(self, day: MarketDay, real: Schedule) -> Schedule | None:
        """Return the commitment of the pricing run, or None if the real dispatch is priced."""
        return None

    def pricing_run_day(self, day: MarketDay, on: np.ndarray) -> MarketDay:
        """Return the day as the pricing run of this commitment has it."""
        return day

    @abstractmethod
    def explanation(self, model: MarketModel, schedule: Schedule, prices: Prices) -> Explanation:
        """Return the reasons for published prices. `schedule` is the dispatch that was priced."""

    # Outcomes

    def as_published(
        self, model: MarketModel, dispatch: Schedule, budget: Budget
    ) -> Outcome | None:
        """Return the outcome of a dispatch that the rule allows, with its ties shared."""
        schedule = share_ties(model, dispatch, budget)
        prices = self.prices(model, schedule, budget)
        return None if prices is None else priced(model.day, schedule, prices)

    def at_least_cost(self, limits: Limits, commitment: Schedule, budget: Budget) -> Outcome | None:
        """Return the outcome of a commitment's least-cost dispatch."""
        dispatch = limits.dispatch(limits.model.program, commitment, budget)
        return None if dispatch is None else self.as_published(limits.model, dispatch, budget)

    def at_least_cost_again(
        self, limits: Limits, earlier: Schedule, budget: Budget
    ) -> Outcome | None:
        """Return the same for an earlier run's commitment. Its MW stay, if no others are better."""
        model = limits.model
        if (cheapest := limits.dispatch(model.program, earlier, budget)) is None:
            return None
        same = if_feasible(limits, model.program, earlier, budget)
        is_as_good = same and not is_better_dispatch(model.day, cheapest, same)
        if same and is_as_good and (outcome := self.as_published(model, same, budget)):
            return outcome
        return self.as_published(model, cheapest, budget)

    # What the rule leaves pcm to choose

    def schedules_for_pcm(self, model: MarketModel, baseline: Schedule) -> Program:
        """Return the program of the schedules that pcm may choose from, before its conditions."""
        return model.program

    @abstractmethod
    def outcome_for_pcm(
        self,
        limits: Limits,
        conditions: Conditions,
        schedule: Schedule,
        prices: Prices | None,
        budget: Budget,
    ) -> Outcome | None:
        """Return what pcm publishes for a schedule. It keeps `prices`, if the rule lets it."""

    @abstractmethod
    def outcome_of_commitment(
        self, limits: Limits, conditions: Conditions, commitment: Schedule, budget: Budget
    ) -> Outcome | None:
        """Return what pcm publishes for a commitment that comes with no MW."""

    @abstractmethod
    def most_paid_below_zero(self, day: MarketDay, baseline: Outcome) -> float:
        """Return the most that units may pay at negative prices when pcm has a cap."""

    @abstractmethod
    def most_unpaid_loss(self, day: MarketDay, baseline: Schedule) -> float:
        """Return a bound on bid cost - payment, over all that pcm may choose. It may be inf."""


def units_that_may_lose(day: MarketDay) -> np.ndarray:
    """Mark the unit-hours in which a loss need not be made whole."""
    # An own start can fall in any hour, so daily netting must cover the whole day.
    is_netted = day.units.netted_hours(day.uplift).all(axis=1, keepdims=True)
    return ~(is_netted | day.made_whole_hourly) & (day.units.capacity_mw > 0)


def if_feasible(
    limits: Limits, program: Program, schedule: Schedule, budget: Budget
) -> Schedule | None:
    """Return the schedule with every MW where it is, or None if the program forbids that."""
    model = limits.model
    fixed = model.fix_columns(program, schedule, model.is_quantity)
    return limits.dispatch(fixed, schedule, budget)


def is_better_dispatch(day: MarketDay, one: Schedule, other: Schedule) -> bool:
    """Return whether a dispatch costs less, or as little with less on DC lines."""
    saving = total_cost(day, other) - total_cost(day, one)
    return saving >= HALF_CENT or (saving > -HALF_CENT and one.has_less_on_dc_lines(other))
