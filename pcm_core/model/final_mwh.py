"""How far stores' `final_mwh` must give way: for any lawful schedule, or for less shed load."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pcm_core.model.limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule, rounded
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension, values_at
from schemas.limits import TOLERANCE_MW

# Figures are published to six decimals.
_STEP_MWH = 1e-6
_NOISE_MWH = 2e-7


class GivingWay:
    """The market's program, with a column for the MWh by which each store may end short.

    Each method gives a `final_mwh` for every store, and raises OutOfTime at the deadline.
    """

    def __init__(self, model: MarketModel) -> None:
        self.model, self.limits = model, Limits(model)
        self._own_mwh, last = model.day.storage.final_mwh, model.stored[:, -1]
        lower = model.program.lower.copy()
        lower[last] = 0
        program = Extension(replace(model.program, lower=lower))
        self._short, self._in_all = program.columns(len(last)), program.columns(1)
        # stored in the last hour + short >= final_mwh
        program.put(program.rows(len(last), lower=self._own_mwh), [last, self._short], 1)
        # the sum of short <= in_all
        total = program.rows(1, upper=0)
        program.put(total, self._short, 1)
        program.put(total, self._in_all, -1)
        self._program = program.program()
        self._fewest_mwh = np.bincount(self._in_all).astype(float)

    def _short_mwh(self, values: np.ndarray) -> np.ndarray:
        """Rounded up to a whole step, so that what is left of `final_mwh` can be kept."""
        short_mwh = (self._own_mwh - values[self.model.stored[:, -1]]).clip(0)
        return np.ceil(short_mwh / _STEP_MWH - 0.01) * _STEP_MWH

    def _lowered_by(self, short_mwh: np.ndarray) -> np.ndarray:
        return np.where(short_mwh > 0, rounded(self._own_mwh - short_mwh).clip(0), self._own_mwh)

    def for_any_schedule(self, budget: Budget) -> np.ndarray | None:
        """By the fewest MWh. None if the day has no lawful schedule even so."""
        program = replace(self._program, cost=self._fewest_mwh)
        found = self.limits.solve_integer(program, budget.share(0.5), TOLERANCE_MW / 10)
        if found.values is None and found.status != "infeasible":  # any will do now
            found = self.limits.solve_integer(program, budget.to_the_end(), self._own_mwh.sum())
        if found.values is None:
            budget.to_the_end().raise_if_spent()
            return None
        return self._lowered_by(self._short_mwh(found.values))

    def for_least_shed(
        self, commitment: Schedule, lowest_mwh: np.ndarray, budget: Budget
    ) -> np.ndarray | None:
        """The fewest MWh at which its least-cost dispatch sheds as little as at `lowest_mwh`."""
        program = self.model.fix_commitment(self._program, commitment)
        room_mwh = self._own_mwh - lowest_mwh
        dispatch = partial(self._dispatch, Relaxation(self.limits.copy(), program), budget)
        if (loosest := dispatch(room_mwh)) is None:
            return None
        least_shed_mwh = self._shed_mwh(loosest)

        def is_enough(short_mwh: np.ndarray, in_all_mwh: float = np.inf) -> bool:
            values = dispatch(short_mwh, in_all_mwh)
            return values is not None and self._shed_mwh(values) <= least_shed_mwh + _NOISE_MWH

        # No dispatch at all sheds so little with fewer MWh than these.
        limited = Extension(program.narrowed(self._short, 0, room_mwh))
        limited.put(limited.rows(1, upper=least_shed_mwh), self.model.shed.ravel(), 1)
        objectives = self._fewest_mwh, program.cost
        fewest = self.limits.solve_in_order(limited.program(), objectives, budget)
        if fewest is not None and is_enough(self._short_mwh(fewest)):
            return self._lowered_by(self._short_mwh(fewest))

        # That dispatch counts on something dearer than shed load, so the least-cost one takes more.
        # Find how many MWh in all, and then hand back what each store need not give.
        in_all_mwh = _least(partial(is_enough, room_mwh), self._short_mwh(loosest).sum())
        values = dispatch(room_mwh, in_all_mwh)
        short_mwh = self._short_mwh(loosest if values is None else values)
        for is_this in np.eye(len(short_mwh), dtype=bool)[short_mwh > 0]:

            def is_enough_for_this(mwh: float, is_this: np.ndarray = is_this) -> bool:
                return is_enough(np.where(is_this, mwh, short_mwh))

            short_mwh[is_this] = _least(is_enough_for_this, short_mwh[is_this].item())
        return self._lowered_by(short_mwh)

    def _dispatch(
        self,
        relaxation: Relaxation,
        budget: Budget,
        short_mwh: np.ndarray,
        in_all_mwh: float = np.inf,
    ) -> np.ndarray | None:
        """At least cost, with stores short by no more than this."""
        columns = np.append(self._short, self._in_all)
        relaxation.set_limits(columns, 0, np.append(short_mwh, in_all_mwh))
        if (values := relaxation.solve(budget).values) is None:
            budget.raise_if_spent()
        return values

    def _shed_mwh(self, values: np.ndarray) -> float:
        return float(values_at(values, self.model.shed).sum())


def _least(is_enough: Callable[[float], bool], enough_mwh: float) -> float:
    """By bisection, in whole steps."""
    if is_enough(0):
        return 0
    steps = range(round(enough_mwh / _STEP_MWH))
    return _STEP_MWH * bisect_left(steps, True, key=lambda step: is_enough(step * _STEP_MWH))
