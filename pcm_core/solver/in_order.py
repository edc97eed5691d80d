"""Minimising several objectives, each among the minimisers of those before it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcm_core.solver.program import Program
from pcm_core.solver.solve import Highs

# While rows are left out, this stands in for an infinite limit.
_FAR = 1e8
_ROWS_PER_ROUND = 400


def solve_in_order(
    program: Program, objectives: Sequence[np.ndarray], lazy: np.ndarray | None = None
) -> np.ndarray | None:
    """Rows marked `lazy` join only once a solution breaks them.

    Each stage pins the columns and rows whose duals show that they must stay where they are,
    so no later stage can trade away any part of an earlier one.
    """
    values = None
    active = np.ones(len(program.row_lower), bool) if lazy is None else ~lazy
    for cost in objectives:
        if values is not None and not cost.any():
            continue
        if not (found := _minimum(replace(program, cost=cost), active)):
            return values
        values, column_dual, row_dual = found
        lower, upper = _pinned(column_dual, program.lower, program.upper)
        row_lower, row_upper = _pinned(row_dual, program.row_lower, program.row_upper)
        program = replace(
            program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper
        )
    return values


def _pinned(dual: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    at_upper, at_lower = (dual < -1e-7) & np.isfinite(upper), (dual > 1e-7) & np.isfinite(lower)
    return np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)


def _minimum(program: Program, active: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The values, and the duals of columns and of rows. Rows that prove needed become active."""
    while not active.all():
        part = program.only_rows(active)
        part = replace(part, lower=part.lower.clip(min=-_FAR), upper=part.upper.clip(max=_FAR))
        used = np.bincount(part.matrix.indices, minlength=len(part.cost)) > 0
        highs = Highs(part.only_columns(used))
        if (found := highs.run().values) is None:
            break
        values = np.clip(-np.sign(part.cost) * _FAR, part.lower, part.upper)
        column_dual, row_dual = part.cost.copy(), np.zeros(len(active))
        values[used], column_dual[used] = found, highs.reduced_costs()
        row_dual[active], activity = highs.row_duals(), program.matrix @ values
        excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
        if not len(broken := np.flatnonzero((excess > 1e-7) & ~active)):
            if np.abs(values).max() < _FAR:
                return values, column_dual, row_dual
            break
        # Neighbouring buses break alike, so take the worst and a spread of the rest.
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        active[broken[:: 1 + len(broken) // _ROWS_PER_ROUND]] = True
    active[:] = True
    highs = Highs(program)
    found = highs.run().values
    return None if found is None else (found, highs.reduced_costs(), highs.row_duals())
