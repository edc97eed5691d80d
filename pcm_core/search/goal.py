"""What pcm minimises, and on which conditions. Every step asks it what an outcome is worth."""

from dataclasses import dataclass
from functools import cached_property
from math import floor

import numpy as np

from pcm_core.day.costs import paid_at_negative_prices
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.base import PriceRule
from pcm_core.schedule import Outcome
from pcm_core.solver.program import HALF_CENT, NO_COLUMN, Extension, Program

_SAME_MW = 1e-4


@dataclass(frozen=True, eq=False)
class Goal:
    """Minimise consumer cost, subject to:

    total cost <= the baseline's + max_cost_rise x |the baseline's bid cost|
    each kind of shortage in each hour <= the baseline's
    with a cap, what units pay at negative prices <= what the price rule allows
    """

    model: MarketModel
    rule: PriceRule
    baseline: Outcome
    max_cost_rise: float | None = None
    practice_cost: float | None = None  # today's practice's consumer cost, for progress reports

    @cached_property
    def most_cost(self) -> float:
        """The greatest total cost that is within the cap when all are written in whole cents."""
        if self.max_cost_rise is None:
            return np.inf
        total, bid = round(self.baseline.total_cost, 2), round(self.baseline.bid_cost, 2)
        most_cents = floor(100 * (total + self.max_cost_rise * abs(bid)) + 1e-4)
        # Any cost that rounds to that many cents will do.
        return max(most_cents / 100 + 0.99 * HALF_CENT, self.baseline.total_cost)

    @property
    def room_dollars(self) -> float:
        """What the cap allows, and at least $1, since it is divided by."""
        return max(self.most_cost - self.baseline.total_cost, 1)

    def allows_shortage(self, shortage_mw: np.ndarray) -> np.ndarray:
        """Return, by hour, whether no kind of shortage is above the baseline's."""
        return np.asarray((shortage_mw <= self.baseline.shortage_mw + _SAME_MW).all(axis=0))

    @cached_property
    def most_paid_below_zero(self) -> float:
        """The most that units may pay at negative prices. It may be infinite."""
        if self.max_cost_rise is None:
            return np.inf
        return self.rule.most_paid_below_zero(self.model.day, self.baseline)

    def allows_under_some_cap(self, outcome: Outcome) -> bool:
        """Return whether an outcome meets every condition but the cap on cost."""
        return bool(
            self.allows_shortage(outcome.shortage_mw).all()
            and paid_at_negative_prices(self.model.day, outcome) <= self.most_paid_below_zero
        )

    def cost(self, outcome: Outcome) -> float:
        """Return the consumer cost, or infinity for an outcome that breaks a condition."""
        if outcome.total_cost > self.most_cost or not self.allows_under_some_cap(outcome):
            return np.inf
        return outcome.consumer_cost

    @cached_property
    def uncapped(self) -> Program:
        """The schedules that pcm may choose from, but for the cap."""
        program = self.rule.schedules_for_pcm(self.model, self.baseline.schedule)
        for columns, mw in zip(self.model.shortages.values(), self.baseline.shortage_mw):
            if (columns != NO_COLUMN).any():
                program = _limit_shortage(program, columns, mw)
        return program

    @cached_property
    def program(self) -> Program:
        """The schedules that pcm may choose from."""
        if self.max_cost_rise is None:
            return self.uncapped
        return self.model.with_cost_at_most(self.uncapped, self.most_cost)


def _limit_shortage(program: Program, columns: np.ndarray, baseline_mw: np.ndarray) -> Program:
    """In each hour, the sum of one kind of shortage <= the baseline's."""
    is_short = baseline_mw > 0
    most_mw = np.where(is_short, baseline_mw + _SAME_MW / 2, 0)
    limited = Extension(program.narrowed(columns, 0, most_mw))
    limited.put(limited.rows(int(is_short.sum()), upper=most_mw[is_short]), columns[:, is_short], 1)
    return limited.program()
