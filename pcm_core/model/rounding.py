"""Rounding and diving heuristics, which turn an LP relaxation's solution into a commitment."""

import numpy as np
from numpy.typing import ArrayLike

from pcm_core.model.lazy_limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Program, Solution, values_at
from pcm_core.solver.solve import Tuning, within_nodes

# Rounding commits each unit whose relaxed status is above the threshold. A low one is the likeliest
# to be feasible, so it comes first. A high one is the likeliest to be within a cap.
_THRESHOLDS = (0.001, 0.25, 0.5, 0.75)


def is_fractional(values: np.ndarray) -> np.ndarray:
    """Mark the values that are not integers, beyond a solver's tolerance."""
    return np.abs(values - values.round()) > 1e-5


def undecided(model: MarketModel, values: np.ndarray) -> np.ndarray:
    """Mark the units and hours in which a relaxed solution's commitment is fractional.

    It is judged in MW, since a hundred-thousandth of a large unit can be what meets the load.
    """
    status = values[np.stack([model.on, model.generating])]
    fraction = np.abs(status - status.round()).max(axis=0)
    return fraction * np.maximum(model.day.units.capacity_mw, 1) > 1e-6


def neighbourhood(
    model: MarketModel, program: Program, values: np.ndarray, free: ArrayLike
) -> Program:
    """Return the program with a relaxed solution's commitment fixed wherever `free` is false.

    Shed load and surplus are allowed only in hours in which that solution has them.
    """
    for columns in (model.shed, model.surplus):
        unused = values_at(values, columns).sum(axis=0) < 1e-6
        program = program.with_fixed(columns[:, unused], 0)
    return model.fix_commitment(program, model.schedule(values), np.logical_not(free))


def near_the_margin(relaxation: Relaxation, free_share: float) -> Program:
    """Return the program with most of the decided units' MW fixed at their relaxed values.

    This is reduced-cost fixing. Of the columns at a bound, the `free_share` with the smallest
    reduced costs stay free.
    """
    model, values = relaxation.model, relaxation.latest_values
    decided = np.flatnonzero(~undecided(model, values).any(axis=1))
    cost_to_move = np.abs(relaxation.reduced_costs())
    at_a_limit = np.isin(model.unit_of, decided) & model.is_quantity & (cost_to_move > 1e-7)
    if not at_a_limit.any():
        return relaxation.program
    far = at_a_limit & (cost_to_move > np.quantile(cost_to_move[at_a_limit], free_share))
    within_limits = values.clip(relaxation.program.lower, relaxation.program.upper)
    return relaxation.program.with_fixed(np.flatnonzero(far), within_limits[far])


def rough_commitments(model: MarketModel, relaxed: np.ndarray) -> list[Schedule]:
    """Return the distinct commitments from rounding at each threshold. They may be infeasible."""
    commitments: list[Schedule] = []
    values, status = relaxed.copy(), np.stack([model.on, model.generating])
    for threshold in _THRESHOLDS:
        values[status] = relaxed[status] > threshold
        commitment = model.schedule(values)
        if not any(commitment.commits_as(other) for other in commitments):
            commitments.append(commitment)
    return commitments


def round_nearby(
    limits: Limits,
    program: Program,
    relaxed: np.ndarray,
    budget: Budget,
    gap_dollars: float,
    tuning: Tuning | None = None,
) -> Solution:
    """Return the solution of the MILP over only the units that are fractional in `relaxed`."""
    open_units = undecided(limits.model, relaxed).any(axis=1, keepdims=True)
    near = neighbourhood(limits.model, program, relaxed, open_units)
    tuning = tuning or within_nodes(budget.effort.rounding_nodes)
    return limits.solve_integer(near, budget, gap_dollars, None, tuning)


def branch_greedily(relaxation: Relaxation, columns: np.ndarray, budget: Budget) -> Solution:
    """Return a solution in which `columns` are integral, by diving.

    Each step tries the most fractional binary both ways, and keeps the cheaper.
    """
    solution = relaxation.solve(budget)
    while solution.values is not None:
        values = solution.values[columns]
        if not is_fractional(values).any():
            break
        column = columns[[np.abs(values - 0.5).argmin()]]
        tried = []
        for side in (0, 1):
            relaxation.set_limits(column, side, side)
            tried.append(relaxation.solve(budget))
        side = int(tried[1].objective <= tried[0].objective)
        relaxation.set_limits(column, side, side)
        solution = tried[side]
    return solution


def round_up(relaxation: Relaxation, budget: Budget) -> Solution:
    """Return a solution with an integral commitment, by diving.

    Each step fixes the largest quarter of the fractional commitments at 1. That keeps capacity, so
    it is seldom infeasible, unless there is a cap on cost.
    """
    columns = np.union1d(relaxation.model.on, relaxation.model.generating)
    solution = relaxation.solve(budget)
    while solution.values is not None:
        fractional = columns[is_fractional(solution.values[columns])]
        if not len(fractional):
            break
        fullest_first = fractional[np.argsort(-solution.values[fractional], kind="stable")]
        solution = _switch_on(relaxation, fullest_first[: max(len(fractional) // 4, 1)], budget)
    return solution


def _switch_on(relaxation: Relaxation, columns: np.ndarray, budget: Budget) -> Solution:
    """Fix the columns at 1, and solve. If that is infeasible, fix only the first, at 1 or 0."""
    for chosen, side in ((columns, 1), (columns[:1], 1), (columns[:1], 0)):
        relaxation.set_limits(chosen, side, side)
        solution = relaxation.solve(budget)
        if solution.status != "infeasible":
            break
        relaxation.set_limits(chosen, 0, 1)
    return solution
