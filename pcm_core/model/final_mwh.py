"""How far storage units' `final_mwh` must be relaxed, for feasibility or to shed less load."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcm_core.model.lazy_limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule, rounded
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension, values_at
from pcm_schemas.limits import TOLERANCE_MW

# Figures are published to six decimals.
_STEP_MWH = 1e-6
_NOISE_MWH = 2e-7


class FinalMwhRelaxation:
    """The market's program, with a slack column for each storage unit's `final_mwh`.

    None is relaxed below `least_mwh`. Its methods raise OutOfTime at the deadline.
    """

    def __init__(self, model: MarketModel, least_mwh: np.ndarray | float = 0) -> None:
        self.model, self.limits = model, Limits(model)
        self._own_mwh, last = model.day.storage.final_mwh, model.storage.stored[:, -1]
        lower = model.program.lower.copy()
        lower[last] = least_mwh
        program = Extension(replace(model.program, lower=lower))
        self.short, self.in_all = program.columns(len(last)), program.columns(1)
        # stored in the last hour + short >= final_mwh
        program.put(program.rows(len(last), lower=self._own_mwh), [last, self.short], 1)
        # the sum of short <= in_all
        total = program.rows(1, upper=0)
        program.put(total, self.short, 1)
        program.put(total, self.in_all, -1)
        self._program = program.program()
        self._fewest_mwh = self._program.sum_of(self.in_all)

    def _short_mwh(self, values: np.ndarray) -> np.ndarray:
        """Return how far each unit ends short, rounded up so that the new figure is feasible."""
        short_mwh = (self._own_mwh - values[self.model.storage.stored[:, -1]]).clip(0)
        return np.ceil(short_mwh / _STEP_MWH - 0.01) * _STEP_MWH

    def _lowered_by(self, short_mwh: np.ndarray) -> np.ndarray:
        return np.where(short_mwh > 0, rounded(self._own_mwh - short_mwh).clip(0), self._own_mwh)

    def for_any_schedule(self, budget: Budget) -> np.ndarray | None:
        """Return each `final_mwh`, relaxed by the fewest MWh that make the day feasible.

        Returns None if no relaxation does.
        """
        program = replace(self._program, cost=self._fewest_mwh)
        found = self.limits.solve_integer(program, budget.share(0.5), TOLERANCE_MW / 10)
        if found.values is None and found.status != "infeasible":  # any will do now
            found = self.limits.solve_integer(program, budget.to_the_end(), self._own_mwh.sum())
        if found.values is None:
            budget.to_the_end().raise_if_spent()
            return None
        return self._lowered_by(self._short_mwh(found.values))

    def for_least_shed(self, commitment: Schedule, budget: Budget) -> np.ndarray | None:
        """Return each `final_mwh`, relaxed by the fewest MWh that minimise shed load.

        The commitment's least-cost dispatch then sheds as little as it would with no `final_mwh` at
        all. Returns None if the commitment has no feasible dispatch.
        """
        program = self.model.fix_commitment(self._program, commitment)
        # Its own copy of the limits, since it keeps those that it has loaded.
        trials = _Trials(self, Relaxation(self.limits.copy(), program), budget)
        if (loosest := trials.dispatch(self._own_mwh)) is None:
            return None
        trials.least_shed_mwh = trials.shed_mwh(loosest)

        # No dispatch at all sheds so little with fewer MWh than these.
        limited = Extension(program)
        limited.put(limited.rows(1, upper=trials.least_shed_mwh), self.model.shed.ravel(), 1)
        objectives = self._fewest_mwh, program.cost
        fewest = self.limits.solve_in_order(limited.program(), objectives, budget)
        if fewest is not None and trials.is_enough(self._short_mwh(fewest)):
            return self._lowered_by(self._short_mwh(fewest))

        # That dispatch uses something more expensive than shedding, so the least-cost one needs
        # a larger relaxation.
        in_all_mwh = self._short_mwh(loosest).sum()
        in_all_mwh -= _most(
            lambda mwh: trials.is_enough(self._own_mwh, in_all_mwh - mwh), in_all_mwh
        )
        values = trials.dispatch(self._own_mwh, in_all_mwh)
        return self._lowered_by(
            trials.trimmed(self._short_mwh(loosest if values is None else values))
        )


class _Trials:
    """One commitment's least-cost dispatches, under different relaxations of `final_mwh`."""

    def __init__(
        self, final_mwh: FinalMwhRelaxation, relaxation: Relaxation, budget: Budget
    ) -> None:
        self._columns = np.append(final_mwh.short, final_mwh.in_all)
        self._relaxation, self._budget = relaxation, budget
        self.least_shed_mwh = np.inf

    def dispatch(self, short_mwh: np.ndarray, in_all_mwh: float = np.inf) -> np.ndarray | None:
        """Return the dispatch when units may end this far short, each and in all, or None."""
        self._relaxation.set_limits(self._columns, 0, np.append(short_mwh, in_all_mwh).clip(0))
        if (values := self._relaxation.solve(self._budget).values) is None:
            self._budget.raise_if_spent()
        return values

    def shed_mwh(self, values: np.ndarray | None) -> float:
        return np.inf if values is None else values_at(values, self._relaxation.model.shed).sum()

    def is_enough(self, short_mwh: np.ndarray, in_all_mwh: float = np.inf) -> bool:
        """Return whether this relaxation brings shed load down to the least that is known."""
        shed_mwh = self.shed_mwh(self.dispatch(short_mwh, in_all_mwh))
        return shed_mwh <= self.least_shed_mwh + _NOISE_MWH

    def trimmed(self, short_mwh: np.ndarray) -> np.ndarray:
        """Return `short_mwh`, with each unit's reduced in turn while that sheds no more."""
        while True:
            before_mwh = short_mwh.sum()
            for unit in np.flatnonzero(short_mwh).tolist():
                short_mwh = self._handed_back(short_mwh, unit)
            if before_mwh - short_mwh.sum() < TOLERANCE_MW:
                return short_mwh

    def _handed_back(self, short_mwh: np.ndarray, unit: int) -> np.ndarray:
        is_this = np.arange(len(short_mwh)) == unit
        # Behind a limit, fewer MWh can even shed less.
        self.least_shed_mwh = min(self.least_shed_mwh, self.shed_mwh(self.dispatch(short_mwh)))
        most = _most(lambda mwh: self.is_enough(short_mwh - mwh * is_this), short_mwh[unit])
        return rounded(short_mwh - most * is_this)


def _most(will_do: Callable[[float], bool], limit_mwh: float) -> float:
    """Return the most MWh up to the limit that `will_do`, by bisection. It must accept 0."""
    if will_do(limit_mwh):
        return limit_mwh
    steps = range(1, round(limit_mwh / _STEP_MWH))
    return _STEP_MWH * bisect_left(steps, True, key=lambda step: not will_do(step * _STEP_MWH))
