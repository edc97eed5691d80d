"""The best outcome so far and what is proven about it. Every claim that a run makes starts here.

Only priced outcomes are offered, and each bound is proven on today's inputs for one goal. An
earlier run comes in as a `Start`, which has no place for a cost, a bound or a status.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcm_core.model.lazy_limits import Limits
from pcm_core.price_rules.base import PriceRule
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT, Solution, meets
from pcm_schemas.limits import TOLERANCE_MW

# A limit that the best outcome fills to this share is watched from then on.
_LIKELY_TO_BIND = 0.95


@dataclass(frozen=True, eq=False)
class Start:
    """What an earlier run published, or a plan has. It may not be feasible now."""

    schedule: Schedule
    prices: Prices
    is_kept: bool = True  # until another is better by more than the gap


class Incumbent(ABC):
    """The best outcome for one objective, and the lower bounds that are proven for it."""

    def __init__(self, rule: PriceRule, limits: Limits, budget: Budget) -> None:
        self.rule, self.limits, self.budget = rule, limits, budget
        self.model, self.day, self.effort = limits.model, limits.model.day, budget.effort
        self._best: Outcome | None = None
        self._kept: list[Outcome] = []
        self._bounds: dict[str, float] = {}
        self._least_seen = np.inf

    @abstractmethod
    def cost_of(self, outcome: Outcome) -> float:
        """Return what is minimised. It is infinite for an outcome that breaks a condition."""

    @abstractmethod
    def gap_base(self, outcome: Outcome) -> float:
        """Return the dollars that a gap is a share of."""

    # Outcomes

    @property
    def has_outcome(self) -> bool:
        return self._best is not None

    @property
    def best(self) -> Outcome:
        assert self._best is not None
        return self._best

    @property
    def cost(self) -> float:
        """The objective of the best outcome, or infinity before there is one."""
        return np.inf if self._best is None else self.cost_of(self._best)

    def offer(self, outcome: Outcome | None, stage: str) -> None:
        """Take an outcome as the best if it gains half a cent, and report the stage."""
        if outcome and self.cost_of(outcome) < self.cost - HALF_CENT:
            self._best = outcome
            self.limits = self.limits.with_those_near(outcome.schedule, _LIKELY_TO_BIND)
        self.witness(outcome)
        self.report(stage)

    def keep(self, outcome: Outcome | None) -> None:
        """Offer an outcome that stays chosen until another is better by more than the gap."""
        if outcome and self.cost_of(outcome) < np.inf:
            self._kept.append(outcome)
        self.offer(outcome, "the earlier run")

    @property
    def chosen(self) -> Outcome:
        """The outcome to publish: a kept one if it is within the gap of the best, else the best."""
        for kept in self._kept:
            if meets(self.cost_of(kept), self.cost + self._allowed_gap(kept)):
                return kept
        return self.best

    @property
    def stands_by_earlier_run(self) -> bool:
        """Whether the chosen outcome is one that `keep` was given."""
        return self.chosen in self._kept

    # Proofs

    def add_bound(self, source: str, bound: float | None) -> None:
        """Record a proven lower bound. One that is None or not finite is ignored."""
        if bound is not None and np.isfinite(bound):
            self._bounds[source] = max(bound, self._bounds.get(source, bound))

    def drop_bound(self, source: str) -> None:
        self._bounds.pop(source, None)

    def witness(self, outcome: Outcome | None) -> None:
        """Check every bound against this outcome too, without offering it."""
        if outcome:
            self._least_seen = min(self._least_seen, self.cost_of(outcome))

    @property
    def disproved(self) -> dict[str, float]:
        """The bounds that are above a feasible outcome, by their source. Each is a bug."""
        # A sliver within the rules' tolerance may go unpaid where a model counts it, and a
        # solver's bound is good to about a millionth.
        unpaid = TOLERANCE_MW * self.day.highest_price
        return {
            source: bound
            for source, bound in self._bounds.items()
            if bound > self._least_seen + HALF_CENT + 1e-6 * abs(bound) + unpaid
        }

    @property
    def bound(self) -> float | None:
        """The highest lower bound that no outcome disproves, or None."""
        standing = [b for source, b in self._bounds.items() if source not in self.disproved]
        return min(max(standing), self._least_seen) if standing else None

    def _allowed_gap(self, outcome: Outcome) -> float:
        return self.budget.gap * max(abs(self.gap_base(outcome)), 1)

    @property
    def gap_dollars(self) -> float:
        """The gap asked for, in dollars."""
        return self._allowed_gap(self.best)

    @property
    def proven(self) -> bool:
        """Whether the chosen outcome is within the gap asked for."""
        if not self.has_outcome or (bound := self.bound) is None:
            return False
        return meets(self.cost_of(self.chosen), bound + self._allowed_gap(self.chosen))

    def solve_until_proven(self, solve: Callable[[float], Solution]) -> None:
        """Call `solve` until the chosen outcome is proven, or no narrower gap can help.

        `solve` takes a gap in dollars, offers what it finds, and adds its bound. A solver proves
        its own best solution. Where the chosen one costs a little more, it takes another solve with
        a narrower gap to prove that one or to beat it.
        """
        asked = np.inf
        while not self.proven:
            ahead = self.cost_of(self.chosen) - self.cost
            # Short of the whole gap, so that rounding to cents cannot carry the result past it.
            gap_dollars = max(0.99 * self._allowed_gap(self.chosen) - ahead, 0)
            if gap_dollars >= asked:
                return
            found, asked = solve(gap_dollars), gap_dollars
            if found.status != "solved" or not meets(self.cost, found.objective):
                return

    @abstractmethod
    def report(self, stage: str) -> None:
        """Tell the user how far the work has got."""
