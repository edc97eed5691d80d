"""Solving with lazy line limits: a limit joins the program only once a solution breaks it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget, relative_gap
from pcm_core.solver.program import Program, Solution
from pcm_core.solver.solve import Highs, Tuning, solve

# Limits added for one hour in one round. The worst few usually cure the rest.
_PER_ROUND = 25
# Once a line has been overloaded, it is watched in every hour in which it is this full.
_NEARLY_FULL = 0.85


class Limits:
    """The line limits that are in the programs so far. Solving adds those that it breaks."""

    def __init__(self, model: MarketModel, watched: np.ndarray | None = None) -> None:
        self.model, self._limit_mw = model, model.day.network.limit_mw[:, None]
        self.watched = (
            np.zeros((len(self._limit_mw), model.day.hours), bool) if watched is None else watched
        )

    def copy(self) -> "Limits":
        """For a solve beside others, whose results must not depend on which ends first."""
        return Limits(self.model, self.watched)

    def near(self, schedule: Schedule, share: float) -> "Limits":
        """With the lines that a schedule fills to more than this share."""
        flows = np.abs(self.model.day.flows_mw(schedule.energy_mw))
        return Limits(self.model, self.watched | (flows > share * self._limit_mw))

    def rows(
        self, marked: np.ndarray | None = None
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Equation (5): -limit <= flow <= limit."""
        lines, hours = np.nonzero(self.watched if marked is None else marked)
        rows, load_flow = self.model.flow_rows(lines, hours)
        return rows, load_flow - self._limit_mw[lines, 0], load_flow + self._limit_mw[lines, 0]

    def loading(self, values: np.ndarray) -> np.ndarray:
        """Each flow as a share of its limit. Above 1 is more than the solver's rounding."""
        return (
            np.abs(self.model.day.flows_mw(self.model.energy_mw(values))) - 1e-5
        ) / self._limit_mw

    def to_add(self, values: np.ndarray) -> np.ndarray:
        loading = self.loading(values)
        overloaded = (loading > 1) & ~self.watched
        rank = np.argsort(np.argsort(-loading * overloaded, axis=0, kind="stable"), axis=0)
        worst = overloaded & (rank < _PER_ROUND)
        return worst.any(axis=1, keepdims=True) & (loading > _NEARLY_FULL) & ~self.watched

    def solve_linear(self, program: Program, budget: Budget | None = None) -> Solution:
        return Relaxation(self, program).solve(budget)

    def solve_integer(
        self,
        program: Program,
        budget: Budget,
        gap: float,
        start: np.ndarray | None = None,
        tuning: Tuning | None = None,
    ) -> Solution:
        best = Solution("stopped")
        bound = -np.inf
        while True:
            limited = program.with_rows(*self.rows())
            found = solve(limited, budget, gap, start, tuning)
            bound = max(bound, found.bound)  # leaving limits out only relaxes the program
            if found.values is None:
                break
            new = self.to_add(found.values)
            if not new.any():
                best = (
                    found
                    if found.objective <= best.objective
                    else replace(best, status=found.status)
                )
                break
            # Redispatch alone often cures an overload, for far less than another search.
            integers = np.flatnonzero(program.integer)
            held = program.fixing(integers, found.values[integers].round())
            self.watched = self.watched | new
            cured = self.solve_linear(held)
            if cured.values is not None and cured.objective < best.objective:
                best, start = replace(cured, status="stopped"), cured.values
            if best.values is not None and (relative_gap(best.objective, bound) or 0) <= gap:
                best = replace(best, status="solved" if bound > -np.inf else "stopped")
                break
        if best.values is None:
            return found if found.status == "infeasible" else Solution("stopped", bound=bound)
        return replace(best, bound=min(bound, best.objective))


class Relaxation:
    """A program's linear relaxation within every line limit, kept loaded between solves."""

    def __init__(self, limits: Limits, program: Program) -> None:
        self.model, self.program, self.limits = limits.model, program, limits
        reduced = program.relaxed().with_rows(*limits.rows()).without_fixed_columns()
        self._feasible = reduced is not None
        if reduced is not None:
            smaller, self._free = reduced
            self._offset = smaller.offset
            self._fixed = np.where(self._free, 0, program.lower)
            self._position = self._free.cumsum() - 1
            self._highs = Highs(smaller)

    def set_limits(self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the limits of columns that were not fixed at the start."""
        low, high = self.program.lower.copy(), self.program.upper.copy()
        low[columns], high[columns] = lower, upper
        self.program = replace(self.program, lower=low, upper=high)
        columns = np.unique(columns)
        self._highs.set_limits(self._position[columns], low[columns], high[columns])

    def solve(self, budget: Budget | None = None) -> Solution:
        model, limits = self.model, self.limits
        if not self._feasible:
            return Solution("infeasible", bound=np.inf)
        values, free = self._fixed.copy(), self._free
        if not free.any():
            if (limits.loading(values) > 1).any():
                return Solution("infeasible", bound=np.inf)
            return Solution("solved", values, self._offset, self._offset)
        while True:
            solution = self._highs.run(budget)
            if solution.values is None:
                return solution
            values[free] = solution.values
            new = limits.to_add(values)
            if not new.any():
                return replace(solution, values=values)
            limits.watched = limits.watched | new
            rows, lower, upper = limits.rows(new)
            shift = rows @ self._fixed[: model.width]
            self._highs.add_rows(rows[:, free[: model.width]], lower - shift, upper - shift)
