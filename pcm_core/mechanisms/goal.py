"""What pcm minimises, and on which conditions. Every step asks it what an outcome is worth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pcm_core.model.market import MarketModel
from pcm_core.schedule import Outcome
from pcm_core.solver.program import NO_COLUMN, Extension, Program

# Published costs are in whole cents, and must stay within the cap too.
_ROUNDING = 0.02
_SAME_MW = 1e-4


@dataclass(frozen=True, eq=False)
class Goal:
    """The least consumer cost, within the cap, with no more shortage than the baseline."""

    model: MarketModel
    lawful: Program  # the schedules that the price rule lets pcm choose from
    baseline: Outcome
    max_cost_rise: float | None = None

    @property
    def most_cost(self) -> float:
        if self.max_cost_rise is None:
            return np.inf
        base = self.baseline.total_cost
        return base + max(self.max_cost_rise * abs(base) - _ROUNDING, 1e-4)

    def allows_shortage(self, shortage_mw: np.ndarray) -> np.ndarray:
        """By hour."""
        return np.asarray((shortage_mw <= self.baseline.shortage_mw + _SAME_MW).all(axis=0))

    def cost(self, outcome: Outcome | None) -> float:
        """Infinite for an outcome that breaks a condition."""
        if outcome is None or outcome.total_cost > self.most_cost:
            return np.inf
        return outcome.consumer_cost if self.allows_shortage(outcome.shortage_mw).all() else np.inf

    @cached_property
    def uncapped(self) -> Program:
        """In each hour, the sum of each kind of shortage <= the baseline's."""
        program, most_mw = self.lawful, self.baseline.shortage_mw
        for columns, most in zip(self.model.shortages.values(), most_mw):
            if (columns != NO_COLUMN).any():
                most = np.where(most > 0, most + _SAME_MW / 2, 0)
                sums = Extension(program.narrowed(columns, 0, most))
                sums.put(
                    sums.rows(int((most > 0).sum()), upper=most[most > 0]), columns[:, most > 0], 1
                )
                program = sums.program()
        return program

    def capped(self, program: Program, margin: float = 0.0) -> Program:
        """Total cost <= the cap, less a share of the rise that it allows."""
        if self.max_cost_rise is None:
            return program
        most = self.most_cost - margin * (self.most_cost - self.baseline.total_cost)
        scale = np.abs(self.model.program.cost).max(initial=1) ** -0.5  # near the other rows' size
        return program.with_rows(
            sparse.csr_array(scale * self.model.program.cost[None]), -np.inf, scale * most
        )

    @cached_property
    def program(self) -> Program:
        return self.capped(self.uncapped)
