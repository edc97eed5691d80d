"""Solving a program. Linear programs always go to HiGHS, integer ones to the chosen solver."""

from collections.abc import Mapping
from dataclasses import replace

import highspy
import numpy as np
from scipy import sparse

from pcm_core.solver.budget import Budget
from pcm_core.solver.others import solve_with_pulp
from pcm_core.solver.program import HALF_CENT, Program, Solution

Tuning = Mapping[str, bool | int | float | str]

# On a small program HiGHS's heuristics and restarts cost more than the branching they save.
PLAIN_BRANCHING: Tuning = {
    "mip_pscost_minreliable": 0,
    "mip_find_analytic_centre": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}
# A solve that starts from a good solution has only a bound to raise.
PROVING: Tuning = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_find_analytic_centre": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 10,
}
# The closest to a whole number that HiGHS can be asked to keep a binary.
_STRICTLY_WHOLE: Tuning = {"mip_feasibility_tolerance": 1e-10}
_START_NODES = 500  # HiGHS's own limit for completing a start
_Status = highspy.HighsModelStatus


def within_nodes(nodes: int) -> Tuning:
    """Return options with a node limit, which unlike a time limit gives repeatable results."""
    return {**PLAIN_BRANCHING, "mip_max_nodes": nodes}


def pinned(dual: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of columns or rows, fixing each with a nonzero dual at its active one."""
    at_upper = (dual < -1e-7) & np.isfinite(upper)
    at_lower = (dual > 1e-7) & np.isfinite(lower)
    return np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)


class Highs:
    """A program loaded into HiGHS. Linear solves after a change start from the last basis."""

    def __init__(self, program: Program, tuning: Tuning | None = None) -> None:
        self._is_mip = bool(program.integer.any())
        self._highs = highspy.Highs()
        # The cores go to independent solves, which keeps each one repeatable.
        defaults: Tuning = {"output_flag": False, "threads": 1}
        for name, value in {**defaults, **(tuning or {})}.items():
            self._highs.setOptionValue(name, value)
        matrix = program.matrix
        self._highs.passModel(
            *matrix.shape[::-1],
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            program.offset,
            program.cost,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            program.integer.astype(np.int32),
        )

    def set_cost(self, cost: np.ndarray) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def set_limits(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Change the bounds of these columns."""
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_row_limits(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Change the bounds of these rows."""
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper)

    def add_rows(self, rows: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._highs.addRows(rows.shape[0], lower, upper, rows.nnz, starts, columns, rows.data)

    def add_squares(self, weights: np.ndarray) -> None:
        """Add weight x column² / 2 to the objective, for every column."""
        index = np.arange(len(weights) + 1, dtype=np.int32)
        self._highs.passHessian(len(weights), len(weights), 1, index, index[:-1], weights)

    def start_from(self, values: np.ndarray) -> None:
        """Offer a solution. HiGHS completes it where values are NaN."""
        known = np.flatnonzero(~np.isnan(values)).astype(np.int32)
        self._highs.setSolution(len(known), known, values[known])

    def row_duals(self) -> np.ndarray:
        """Return the last solution's duals, by row."""
        return np.array(self._highs.getSolution().row_dual)

    def reduced_costs(self) -> np.ndarray:
        """Return the last solution's reduced costs, by column."""
        return np.array(self._highs.getSolution().col_dual)

    def pin_optimum(self) -> None:
        """Restrict the linear program just solved to its optimal solutions."""
        lp = self._highs.getLp()
        columns = pinned(self.reduced_costs(), np.array(lp.col_lower_), np.array(lp.col_upper_))
        rows = pinned(self.row_duals(), np.array(lp.row_lower_), np.array(lp.row_upper_))
        self.set_limits(np.arange(lp.num_col_), *columns)
        self.set_row_limits(np.arange(lp.num_row_), *rows)

    def run(self, budget: Budget | None = None) -> Solution:
        """Solve within the budget's remaining time, and return the solution."""
        highs = self._highs
        if budget and budget.spent():
            return Solution("stopped")
        seconds = max(budget.remaining, 0.001) if budget else np.inf
        # A linear program's limit counts all of its runs, and an integer program's only this one.
        highs.setOptionValue("time_limit", seconds + (0 if self._is_mip else highs.getRunTime()))
        if budget and self._is_mip:
            abandoned = budget.abandoned
            highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(abandoned.is_set()))
        # HiGHS keeps the thread count of a thread's first solve, which may be the user's own.
        highs.resetGlobalScheduler(True)
        highs.run()
        highs.resetGlobalScheduler(True)
        status, info = highs.getModelStatus(), highs.getInfo()
        if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
            return Solution("infeasible", bound=np.inf)
        if budget and status == _Status.kTimeLimit:
            budget.cut_short.set()
        solved = status == _Status.kOptimal
        trusted = solved or status in (_Status.kTimeLimit, _Status.kSolutionLimit)
        bound = info.mip_dual_bound if self._is_mip and trusted else -np.inf
        is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        if not solved and not (self._is_mip and is_feasible):
            return Solution("stopped", bound=bound)
        objective = info.objective_function_value
        return Solution(
            "solved" if solved else "stopped",
            np.array(highs.getSolution().col_value),
            objective,
            bound if self._is_mip else objective,
        )


def solve(
    program: Program,
    budget: Budget | None = None,
    gap_dollars: float = 0.0,
    start: np.ndarray | None = None,
    tuning: Tuning | None = None,
) -> Solution:
    """Return a solution within `gap_dollars` of optimal. With no budget there is no time limit.

    A solver counts a binary within a millionth of 0 as 0, which lets a large unit give a little
    energy without starting. If a solution relies on that, it is solved again with a tighter
    integrality tolerance.
    """
    budget, tuning = budget or Budget(), tuning or {}
    found = _solve_free_columns(program, budget, gap_dollars, start, tuning)
    if found.values is None or not program.leans_on_fractions(found.values):
        return found
    rounded = _solve_free_columns(program.with_integers_at(found.values), budget.to_the_end())
    if rounded.objective <= found.objective + HALF_CENT + gap_dollars / 10:
        return replace(found, values=rounded.values, objective=rounded.objective)
    highs = replace(budget, solver="HiGHS")
    strict = _solve_free_columns(program, highs, gap_dollars, start, {**tuning, **_STRICTLY_WHOLE})
    if rounded.objective < strict.objective:
        return Solution("stopped", rounded.values, rounded.objective, found.bound)
    return strict


def _solve_with_highs(
    program: Program, budget: Budget, start: np.ndarray | None, tuning: Tuning
) -> Solution:
    """Solve with HiGHS, completing a partial start first.

    If HiGHS completed it, the time limit would then start afresh.
    """
    if start is not None and np.isnan(start[program.integer]).any():
        given = np.flatnonzero(program.integer & ~np.isnan(start))
        values = np.clip(start[given].round(), program.lower[given], program.upper[given])
        completing = Highs(program, {"mip_max_nodes": _START_NODES, **tuning})
        completing.set_limits(given, values, values)
        completed = completing.run(budget)
        if budget.spent():
            return Solution("stopped", completed.values, completed.objective)
        start = completed.values
    highs = Highs(program, tuning)
    if start is not None:
        highs.start_from(start)
    return highs.run(budget)


def _solve_free_columns(
    program: Program,
    budget: Budget,
    gap_dollars: float = 0.0,
    start: np.ndarray | None = None,
    tuning: Tuning | None = None,
) -> Solution:
    if program.integer.any():  # the part of presolving that always pays
        program = program.with_forced_columns_fixed()
    reduced = program.without_fixed_columns()
    if reduced is None:
        return Solution("infeasible", bound=np.inf)
    smaller, free = reduced
    if not free.any():
        return Solution("solved", program.lower.copy(), smaller.offset, smaller.offset)
    if budget.spent():
        return Solution("stopped")
    is_mip = smaller.integer.any()
    start = start[free] if is_mip and start is not None else None
    tuning = {"mip_rel_gap": 0.0, "mip_abs_gap": max(gap_dollars, 1e-6), **(tuning or {})}
    solution = None
    if is_mip and budget.solver != "HiGHS":
        solution = solve_with_pulp(smaller, budget, start, tuning)
    if solution is None:  # also when another solver gave up, which proves nothing
        solution = _solve_with_highs(smaller, budget, start, tuning)
    if solution.values is None:
        return solution
    values = program.lower.copy()
    values[free] = solution.values
    return replace(solution, values=values)


def least_squares(program: Program, weights: np.ndarray, budget: Budget) -> np.ndarray | None:
    """Return the values that minimise cost + sum of weight x column² / 2, or None on failure."""
    scale = 1 / weights.min()
    highs = Highs(
        replace(program, cost=scale * program.cost),
        {"qp_iteration_limit": 200 + 20 * len(weights), "qp_regularization_value": 0.0},
    )
    highs.add_squares(scale * weights)
    return highs.run(budget).values
