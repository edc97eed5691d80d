"""A linear program that is solved again and again, with other values in some of its columns."""

from dataclasses import replace

import numpy as np

from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Program
from pcm_core.solver.solve import Highs

_ROUNDING = 1e-7


class Parametric:
    """An LP whose `is_given` columns are parameters, kept loaded between solves.

    The solver sees only the other columns, and a row with just one of them becomes its bounds. That
    removes most of a dispatch's rows, and even a warm solve takes time for each row.
    """

    def __init__(self, program: Program, is_given: np.ndarray) -> None:
        self._program, self._is_given = program, is_given
        self._is_free = ~is_given & (program.lower < program.upper)
        self._smaller = smaller = program.only_columns(self._is_free)
        entries = np.diff(smaller.matrix.indptr)
        self._is_empty, self._is_lone, self._is_kept = entries == 0, entries == 1, entries > 1
        self._lone = smaller.matrix[self._is_lone]
        self._loaded = smaller.only_rows(self._is_kept)
        self._highs = Highs(self._loaded)

    def set_cost(self, columns: np.ndarray, cost: np.ndarray) -> None:
        """Give these columns a new cost, and all others their original one."""
        whole = self._program.cost.copy()
        whole[columns] = cost
        self._highs.set_cost(whole[self._is_free])

    def solve(self, given: np.ndarray, budget: Budget) -> np.ndarray | None:
        """Return the solution with the parameters at `given`, or None if infeasible or too late."""
        program = self._program
        values = np.where(self._is_free, 0, program.lower)
        values[self._is_given] = given
        if ((values < program.lower) | (values > program.upper))[self._is_given].any():
            return None
        shift = program.matrix @ values
        row_lower, row_upper = program.row_lower - shift, program.row_upper - shift
        lower, upper = self._column_limits(row_lower[self._is_lone], row_upper[self._is_lone])
        is_broken = self._is_empty & ((row_lower > _ROUNDING) | (row_upper < -_ROUNDING))
        if is_broken.any() or (lower > upper + _ROUNDING).any():
            return None
        row_limits = row_lower[self._is_kept], row_upper[self._is_kept]
        self._load(lower, np.maximum(lower, upper), *row_limits)
        if (solved := self._highs.run(budget).values) is None:
            return None
        values[self._is_free] = solved
        return values

    def row_duals(self) -> np.ndarray:
        """Return the latest solve's duals, with 0 for a row that has under two free columns."""
        duals = np.zeros(len(self._is_kept))
        duals[self._is_kept] = self._highs.row_duals()
        return duals

    def _column_limits(
        self, row_lower: np.ndarray, row_upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        column, ends = self._lone.indices, np.stack([row_lower, row_upper]) / self._lone.data
        lower, upper = self._smaller.lower.copy(), self._smaller.upper.copy()
        np.maximum.at(lower, column, ends.min(axis=0))
        np.minimum.at(upper, column, ends.max(axis=0))
        return lower, upper

    def _load(
        self, lower: np.ndarray, upper: np.ndarray, row_lower: np.ndarray, row_upper: np.ndarray
    ) -> None:
        """Tell the solver only what has changed."""
        was = self._loaded
        columns = np.flatnonzero((lower != was.lower) | (upper != was.upper))
        rows = np.flatnonzero((row_lower != was.row_lower) | (row_upper != was.row_upper))
        self._highs.set_limits(columns, lower[columns], upper[columns])
        self._highs.set_row_limits(rows, row_lower[rows], row_upper[rows])
        self._loaded = replace(
            was, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper
        )
