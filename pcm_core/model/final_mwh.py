"""How far stores' `final_mwh` must give way: for any lawful schedule, or for less shed load."""

from dataclasses import replace

import numpy as np

from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension, Program, values_at
from schemas.limits import TOLERANCE_MW


class GivingWay:
    """The market's program, with a column for the MWh by which each store may end short.

    Each method gives a `final_mwh` for every store.
    """

    def __init__(self, model: MarketModel) -> None:
        self.model, self.limits = model, Limits(model)
        self._final_mwh, last = model.day.storage.final_mwh, model.stored[:, -1]
        lower = model.program.lower.copy()
        lower[last] = 0
        # stored in the last hour + short >= final_mwh
        program = Extension(replace(model.program, lower=lower))
        self._short = program.columns(len(last), upper=self._final_mwh)
        program.put(program.rows(len(last), lower=self._final_mwh), [last, self._short], 1)
        self._program = program.program()
        self._short_mwh = np.bincount(self._short).astype(float)

    def _lowered(self, values: np.ndarray) -> np.ndarray:
        """To six decimals, as it is published, and never rounded up past what can be kept."""
        short_mwh = np.ceil(values[self._short] * 1e6 - 0.01) / 1e6
        return np.where(
            short_mwh > 0, (self._final_mwh - short_mwh).round(6), self._final_mwh
        ).clip(0)

    def for_any_schedule(self, budget: Budget) -> np.ndarray | None:
        """By the fewest MWh. None if the day has no lawful schedule even so. Raises OutOfTime."""
        program = replace(self._program, cost=self._short_mwh)
        found = self.limits.solve_integer(program, budget.share(0.5), TOLERANCE_MW / 10)
        if found.values is None and found.status != "infeasible":
            found = self.limits.solve_integer(program, budget.to_the_end(), self._final_mwh.sum())
        if found.values is None:
            budget.to_the_end().raise_if_spent()
            return None
        return self._lowered(found.values)

    def for_least_shed(self, commitment: Schedule, budget: Budget) -> np.ndarray | None:
        """By the fewest MWh at which a commitment's dispatch sheds as little as with no such floor.

        The fewest MWh that could do so may count on something dearer than shed load, which no
        least-cost dispatch would use. So later rounds allow no more of anything with a cost than
        the last round's dispatch takes, or the one with no floor. Raises OutOfTime.
        """
        program = self.model.fix_commitment(self._program, commitment)
        if (loose := self._least_cost(program, budget)) is None:
            return None
        little_shed = self._with_shed_at_most(program, self._shed_mwh(loose))
        allowed, final_mwh = little_shed, None
        for _ in range(budget.effort.giving_way_rounds):
            fewest = self.limits.solve_in_order(allowed, [self._short_mwh, program.cost], budget)
            if fewest is None:
                break
            final_mwh = self._lowered(fewest)
            floored = program.narrowed(self._short, 0, self._final_mwh - final_mwh)
            tight = self._least_cost(floored, budget)
            if tight is None or self._shed_mwh(tight) <= self._shed_mwh(loose) + TOLERANCE_MW:
                break
            costly = self._costly_columns()
            allowed = little_shed.narrowed(costly, 0, np.maximum(tight, loose)[costly])
        return final_mwh

    def _least_cost(self, program: Program, budget: Budget) -> np.ndarray | None:
        return self.limits.solve_in_order(program, [program.cost], budget)

    def _shed_mwh(self, values: np.ndarray) -> float:
        return float(values_at(values, self.model.shed).sum())

    def _with_shed_at_most(self, program: Program, mwh: float) -> Program:
        limited = Extension(program)
        limited.put(limited.rows(1, upper=mwh), self.model.shed.ravel(), 1)
        return limited.program()

    def _costly_columns(self) -> np.ndarray:
        """Stores' own discharge is left free, and so is the shed load that it replaces."""
        model = self.model
        is_free = model.column_mask(model.discharge, model.shed)
        return np.flatnonzero(model.is_quantity & (model.program.cost > 0) & ~is_free)
