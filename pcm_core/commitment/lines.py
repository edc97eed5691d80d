"""Solving with lazy line limits: a limit joins the program only once a solution breaks it."""

from dataclasses import replace

import numpy as np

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


def solve_linear(
    model: MarketModel,
    program: Program,
    watched: np.ndarray,
    budget: Budget | None = None,
    tuning: Tuning | None = None,
) -> tuple[Solution, np.ndarray]:
    """Solve the linear relaxation within every line limit. Also returns the lines now watched."""
    reduced = program.relaxed().with_rows(*model.line_limits(watched)).without_fixed_columns()
    if reduced is None:
        return Solution("infeasible", bound=np.inf), watched
    smaller, free = reduced
    values = np.where(free, 0, program.lower)
    if not free.any():
        if (model.loading(values) > 1).any():
            return Solution("infeasible", bound=np.inf), watched | (model.loading(values) > 1)
        return Solution("solved", values, smaller.offset, smaller.offset), watched
    fixed = values[: model.width].copy()
    highs = Highs(smaller, tuning)
    while True:
        solution = highs.run(budget)
        if solution.values is None:
            return solution, watched
        values[free] = solution.values
        new = _to_watch(model.loading(values), watched)
        if not new.any():
            return replace(solution, values=values), watched
        watched = watched | new
        rows, lower, upper = model.line_limits(new)
        highs.add_rows(rows[:, free[: model.width]], lower - rows @ fixed, upper - rows @ fixed)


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
            best = found if found.objective <= best.objective else replace(best, status=found.status)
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
