"""Turning a linear relaxation's solution into a lawful schedule, without one hard MILP."""

import numpy as np
from numpy.typing import ArrayLike

from pcm_core.model.lazy_limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Program, Solution, values_at
from pcm_core.solver.solve import Tuning, within_nodes

# A rough rounding commits what is on by more than this. A low one is the likeliest to be lawful,
# so it comes first, and a high one to be within a cap.
_THRESHOLDS = (0.001, 0.25, 0.5, 0.75)


def is_fractional(values: np.ndarray) -> np.ndarray:
    return np.abs(values - values.round()) > 1e-5


def undecided(model: MarketModel, values: np.ndarray) -> np.ndarray:
    """By unit and hour, where a relaxed solution leaves the commitment open.

    It is judged in MW, since a hundred-thousandth of a large unit can be what meets the load.
    """
    status = values[np.stack([model.on, model.generating])]
    fraction = np.abs(status - status.round()).max(axis=0)
    return fraction * np.maximum(model.day.units.capacity_mw, 1) > 1e-6


def neighbourhood(
    model: MarketModel, program: Program, values: np.ndarray, free: ArrayLike
) -> Program:
    """The program with a relaxed solution's commitment fixed wherever `free` is false.

    Load may be shed or spilled only in hours in which that solution does so.
    """
    for columns in (model.shed, model.surplus):
        unused = values_at(values, columns).sum(axis=0) < 1e-6
        program = program.with_fixed(columns[:, unused], 0)
    return model.fix_commitment(program, model.schedule(values), np.logical_not(free))


def near_the_margin(relaxation: Relaxation, free_share: float) -> Program:
    """The program with decided units' MW fixed as relaxed, but for the share cheapest to move."""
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
    """One for each threshold that makes a difference. They may be unlawful."""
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
    """Branch on the units that a relaxed solution leaves open, with all others as it has them."""
    open_units = undecided(limits.model, relaxed).any(axis=1, keepdims=True)
    near = neighbourhood(limits.model, program, relaxed, open_units)
    tuning = tuning or within_nodes(budget.effort.rounding_nodes)
    return limits.solve_integer(near, budget, gap_dollars, None, tuning)


def branch_greedily(relaxation: Relaxation, columns: np.ndarray, budget: Budget) -> Solution:
    """Try the most fractional binary both ways and keep the cheaper, until none is fractional."""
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
    """Set the fullest quarter of the fractional commitments to 1, until none is fractional.

    Rounding up keeps capacity, so it seldom leads to a dead end, unless there is a cap on cost.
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
    """At a dead end only the first is fixed: on, or failing that off."""
    for chosen, side in ((columns, 1), (columns[:1], 1), (columns[:1], 0)):
        relaxation.set_limits(chosen, side, side)
        solution = relaxation.solve(budget)
        if solution.status != "infeasible":
            break
        relaxation.set_limits(chosen, 0, 1)
    return solution
