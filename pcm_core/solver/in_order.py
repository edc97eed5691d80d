"""Lexicographic minimisation: each objective among the minimisers of those before it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Program
from pcm_core.solver.solve import Highs, pinned

# While rows are left out, this stands in for an infinite limit.
_FAR = 1e8
_ROWS_PER_ROUND = 400


class _Minimum(NamedTuple):
    values: np.ndarray
    column_duals: np.ndarray
    row_duals: np.ndarray


def solve_in_order(
    program: Program,
    objectives: Sequence[np.ndarray],
    budget: Budget,
    lazy: np.ndarray | None = None,
) -> np.ndarray | None:
    """Return the lexicographic minimum of the objectives, or None if the first has none.

    Each stage fixes the columns and rows with a nonzero dual, so no later stage can worsen an
    earlier one. Rows marked `lazy` join only once a solution violates them. Raises OutOfTime.
    """
    values = None
    active = np.ones(len(program.row_lower), bool) if lazy is None else ~lazy
    for cost in objectives:
        if values is not None and not cost.any():
            continue
        program = replace(program, cost=cost)
        found = _minimum_with_lazy_rows(program, active, budget) or _minimum(program, budget)
        if found is None:
            return values
        values = found.values
        lower, upper = pinned(found.column_duals, program.lower, program.upper)
        row_lower, row_upper = pinned(found.row_duals, program.row_lower, program.row_upper)
        program = replace(
            program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper
        )
    return values


def _minimum(program: Program, budget: Budget) -> _Minimum | None:
    highs = Highs(program)
    if (values := highs.run(budget).values) is None:
        budget.raise_if_spent()
        return None
    return _Minimum(values, highs.reduced_costs(), highs.row_duals())


def _minimum_with_lazy_rows(
    program: Program, active: np.ndarray, budget: Budget
) -> _Minimum | None:
    """Return the minimum, marking in `active` the rows that prove needed.

    Returns None if the program must be solved with all of its rows.
    """
    while not active.all():
        part = program.only_rows(active)
        part = replace(part, lower=part.lower.clip(min=-_FAR), upper=part.upper.clip(max=_FAR))
        used = program.columns_in(active)
        if (found := _minimum(part.only_columns(used), budget)) is None:
            break
        # A column that is in no active row goes to its cheaper limit.
        values = np.clip(-np.sign(part.cost) * _FAR, part.lower, part.upper)
        column_duals, row_duals = part.cost.copy(), np.zeros(len(active))
        values[used], column_duals[used], row_duals[active] = found

        activity = program.matrix @ values
        excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
        broken = np.flatnonzero((excess > 1e-7) & ~active)
        if not len(broken):
            if np.abs(values).max() < _FAR:
                return _Minimum(values, column_duals, row_duals)
            break
        # Neighbouring buses break alike, so take the worst and a spread of the rest.
        worst_first = broken[np.argsort(-excess[broken], kind="stable")]
        active[worst_first[:: 1 + len(broken) // _ROWS_PER_ROUND]] = True
    active[:] = True
    return None
