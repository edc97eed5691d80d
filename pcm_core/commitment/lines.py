"""Solving with lazy line limits: a limit joins the program only once a solution breaks it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pcm_core.commitment.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget, relative_gap
from pcm_core.solver.program import Program, Solution
from pcm_core.solver.solve import Highs, Tuning, solve

# Limits added for one hour in one round. The worst few usually cure the rest.
_PER_ROUND = 25
# Once a line has been overloaded, it is watched in every hour in which it is this full.
_NEARLY_FULL = 0.85


def _to_watch(loading: np.ndarray, watched: np.ndarray) -> np.ndarray:
    overloaded = (loading > 1) & ~watched
    rank = np.argsort(np.argsort(-loading * overloaded, axis=0, kind="stable"), axis=0)
    worst = overloaded & (rank < _PER_ROUND)
    return worst.any(axis=1, keepdims=True) & (loading > _NEARLY_FULL) & ~watched


class Relaxation:
    """A program's linear relaxation within every line limit, kept loaded between solves."""

    def __init__(self, model: MarketModel, program: Program, watched: np.ndarray) -> None:
        self.model, self.program, self.watched = model, program, watched
        reduced = program.relaxed().with_rows(*model.line_limits(watched)).without_fixed_columns()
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
        model = self.model
        if not self._feasible:
            return Solution("infeasible", bound=np.inf)
        values, free = self._fixed.copy(), self._free
        if not free.any():
            if (model.loading(values) > 1).any():
                return Solution("infeasible", bound=np.inf)
            return Solution("solved", values, self._offset, self._offset)
        while True:
            solution = self._highs.run(budget)
            if solution.values is None:
                return solution
            values[free] = solution.values
            new = _to_watch(model.loading(values), self.watched)
            if not new.any():
                return replace(solution, values=values)
            self.watched = self.watched | new
            rows, lower, upper = model.line_limits(new)
            shift = rows @ self._fixed[: model.width]
            self._highs.add_rows(rows[:, free[: model.width]], lower - shift, upper - shift)


def solve_linear(
    model: MarketModel, program: Program, watched: np.ndarray, budget: Budget | None = None
) -> tuple[Solution, np.ndarray]:
    """Solve the linear relaxation within every line limit. Also returns the lines now watched."""
    relaxation = Relaxation(model, program, watched)
    return relaxation.solve(budget), relaxation.watched


def solve_integer(
    model: MarketModel,
    program: Program,
    watched: np.ndarray,
    budget: Budget,
    gap: float,
    start: np.ndarray | None = None,
    tuning: Tuning | None = None,
) -> tuple[Solution, np.ndarray]:
    """Solve the integer program within every line limit. Also returns the lines now watched."""
    best = Solution("stopped")
    bound = -np.inf
    while True:
        limited = program.with_rows(*model.line_limits(watched))
        found = solve(limited, budget, gap, start, tuning)
        bound = max(bound, found.bound)  # leaving limits out only relaxes the program
        if found.values is None:
            break
        new = _to_watch(model.loading(found.values), watched)
        if not new.any():
            best = (
                found if found.objective <= best.objective else replace(best, status=found.status)
            )
            break
        # Redispatch alone often cures an overload, for far less than another search.
        integers = np.flatnonzero(program.integer)
        held = program.fixing(integers, found.values[integers].round())
        cured, watched = solve_linear(model, held, watched | new)
        if cured.values is not None and cured.objective < best.objective:
            best, start = replace(cured, status="stopped"), cured.values
        if best.values is not None and (relative_gap(best.objective, bound) or 0) <= gap:
            best = replace(best, status="solved" if bound > -np.inf else "stopped")
            break
    if best.values is None:
        return found if found.status == "infeasible" else Solution("stopped", bound=bound), watched
    return replace(best, bound=min(bound, best.objective)), watched


def dispatch(
    model: MarketModel, commitment: Schedule, watched: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    """The solution with the least bid cost for a commitment, or None if it has no lawful one."""
    solution, watched = solve_linear(model, model.committing(model.program, commitment), watched)
    return solution.values, watched
