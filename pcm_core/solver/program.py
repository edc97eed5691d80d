"""A mixed-integer program as sparse arrays, so that one model can serve many solves."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# Stands in an array of column numbers where the model has no such variable.
NO_COLUMN = -1
# The most by which MW that were rounded to six decimals can miss a row.
_ROUNDING = 1e-4
# Two amounts of money closer than this are the same.
HALF_CENT = 0.005


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost @ x + offset, with x and matrix @ x each within their bounds."""

    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    offset: float = 0.0

    def relaxed(self) -> "Program":
        """Return the LP relaxation."""
        return replace(self, integer=np.zeros_like(self.integer))

    def with_fixed(self, columns: np.ndarray, values: ArrayLike) -> "Program":
        """Return the program with columns fixed. A value out of bounds makes it infeasible."""
        return self.narrowed(columns, values, values)

    def with_integers_at(self, values: np.ndarray) -> "Program":
        """Return the program with its integers fixed at a solution's rounded values."""
        integers = np.flatnonzero(self.integer)
        return self.with_fixed(integers, values[integers].round())

    def leans_on_fractions(self, values: np.ndarray) -> bool:
        """Return whether rounding a solution's integers moves a row beyond solver tolerance."""
        fractions = np.where(self.integer, values - values.round(), 0)
        return bool(np.abs(self.matrix @ fractions).max(initial=0) > 1e-7)

    def sum_of(self, columns: np.ndarray) -> np.ndarray:
        """Return the objective that adds up these columns."""
        return np.bincount(columns, minlength=len(self.cost)).astype(float)

    def rows_with(self, columns: np.ndarray) -> np.ndarray:
        """Mark the rows that contain any of these columns."""
        return np.diff(self.matrix[:, columns].indptr) > 0

    def columns_in(self, rows: np.ndarray | slice) -> np.ndarray:
        """Mark the columns that appear in any of these rows."""
        return np.bincount(self.matrix[rows].indices, minlength=len(self.cost)) > 0

    def narrowed(self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> "Program":
        """Return the program with these columns' bounds tightened. None is loosened."""
        real = columns != NO_COLUMN
        at = columns[real]
        low, high = self.lower.copy(), self.upper.copy()
        low[at] = np.maximum(low[at], np.broadcast_to(lower, columns.shape)[real])
        high[at] = np.minimum(high[at], np.broadcast_to(upper, columns.shape)[real])
        return replace(self, lower=low, upper=high)

    def with_rows(self, rows: sparse.csr_array, lower: ArrayLike, upper: ArrayLike) -> "Program":
        """Return the program with more rows, which may leave out the last columns."""
        count = rows.shape[0]
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, widened(rows, len(self.cost))], format="csr"),
            row_lower=np.concatenate([self.row_lower, np.broadcast_to(lower, count)]),
            row_upper=np.concatenate([self.row_upper, np.broadcast_to(upper, count)]),
        )

    def eased_for(self, values: np.ndarray) -> "Program":
        """Return the program, widening rows that a solution violates only through rounding."""
        activity = self.matrix @ values
        lower, upper = np.minimum(self.row_lower, activity), np.maximum(self.row_upper, activity)
        slight = (activity > self.row_lower - _ROUNDING) & (activity < self.row_upper + _ROUNDING)
        return replace(
            self,
            row_lower=np.where(slight, lower, self.row_lower),
            row_upper=np.where(slight, upper, self.row_upper),
        )

    def only_rows(self, kept: np.ndarray | slice) -> "Program":
        """Return the program without its other rows."""
        return replace(
            self,
            matrix=self.matrix[kept],
            row_lower=self.row_lower[kept],
            row_upper=self.row_upper[kept],
        )

    def only_columns(self, kept: np.ndarray | slice) -> "Program":
        """Return the program without its other columns, as if they were 0."""
        arrays = {name: getattr(self, name)[kept] for name in ("cost", "lower", "upper", "integer")}
        return replace(self, matrix=self.matrix[:, kept], **arrays)

    def with_forced_columns_fixed(self) -> "Program":
        """Return the program with the columns of each forcing row fixed.

        A row is forcing if its least possible activity equals its upper bound.
        """
        entries = self.matrix.tocoo()
        least_at = np.where(entries.data > 0, self.lower[entries.col], self.upper[entries.col])
        least_sum = np.bincount(entries.row, entries.data * least_at, len(self.row_upper))
        is_forced = (least_sum == self.row_upper)[entries.row] & (np.abs(entries.data) > 1e-9)
        return self.with_fixed(entries.col[is_forced], least_at[is_forced])

    def without_fixed_columns(self) -> tuple["Program", np.ndarray] | None:
        """Return the program over only its free columns, and their mask.

        Returns None if the fixed columns alone make it infeasible.
        """
        if (self.lower > self.upper + 1e-9).any():
            return None
        free = self.lower < self.upper
        fixed = np.where(free, 0, self.lower)
        shift = self.matrix @ fixed
        lower, upper = self.row_lower - shift, self.row_upper - shift
        matrix = self.matrix[:, free]
        kept = np.diff(matrix.indptr) > 0
        if (lower[~kept] > _ROUNDING).any() or (upper[~kept] < -_ROUNDING).any():
            return None
        smaller = Program(
            matrix[kept],
            lower[kept],
            upper[kept],
            self.cost[free],
            self.lower[free],
            self.upper[free],
            self.integer[free],
            self.offset + float(self.cost @ fixed),
        )
        return smaller, free


@dataclass(frozen=True, eq=False)
class Solution:
    """A solve's result. `solved` is within the gap, and `stopped` may have no values."""

    status: Literal["solved", "infeasible", "stopped"]
    values: np.ndarray | None = None
    objective: float = np.inf
    bound: float = -np.inf


def widened(rows: sparse.csr_array, columns: int) -> sparse.csr_array:
    """Return the rows, padded with zeros to this many columns."""
    return sparse.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], columns))


def values_at(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a solution's values in these columns, with 0 for NO_COLUMN."""
    return np.where(columns == NO_COLUMN, 0.0, values[columns])


class Extension:
    """Adds whole arrays of columns and rows to a program, or builds one from nothing."""

    def __init__(self, base: Program | None = None) -> None:
        none = np.zeros(0)
        empty = Program(sparse.csr_array((0, 0)), none, none, none, none, none, none.astype(bool))
        self._base = base or empty
        self._columns = [(self._base.cost, self._base.lower, self._base.upper, self._base.integer)]
        self._limits = [(none, none)]
        self._entries = [(none.astype(int), none.astype(int), none)]
        self.width = len(self._base.cost)
        self._height = 0

    def columns(
        self,
        count: int,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        integer: bool = False,
    ) -> np.ndarray:
        """Add `count` columns, and return their numbers."""
        cost, lower, upper = (np.broadcast_to(part, count) for part in (cost, lower, upper))
        self._columns.append((cost, lower, upper, np.full(count, integer)))
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, count: int, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> np.ndarray:
        """Add `count` empty rows, and return their numbers among the new rows."""
        self._limits.append((np.broadcast_to(lower, count), np.broadcast_to(upper, count)))
        self._height += count
        return np.arange(self._height - count, self._height)

    def put(self, rows: ArrayLike, columns: ArrayLike, coefficients: ArrayLike) -> None:
        """Add coefficients to new rows. The three arrays broadcast together."""
        row, column, value = (a.ravel() for a in np.broadcast_arrays(rows, columns, coefficients))
        real = (value != 0) & (column != NO_COLUMN)
        self._entries.append((row[real], column[real], value[real].astype(float)))

    def put_matrix(self, rows: np.ndarray, matrix: sparse.sparray) -> None:
        """Add a matrix's coefficients to these new rows."""
        entries = matrix.tocoo()
        self.put(rows[entries.row], entries.col, entries.data)

    def program(self) -> Program:
        """Return the base program with all that was added."""
        cost, lower, upper, integer = map(np.concatenate, zip(*self._columns))
        row, column, value = map(np.concatenate, zip(*self._entries))
        wide = replace(
            self._base,
            matrix=widened(self._base.matrix, self.width),
            cost=cost,
            lower=lower,
            upper=upper,
            integer=integer,
        )
        rows = sparse.csr_array((value, (row, column)), shape=(self._height, self.width))
        return wide.with_rows(rows, *map(np.concatenate, zip(*self._limits)))


def meets(cost: float, bound: float) -> bool:
    """Return whether a cost is at most a bound, but for half a cent and a solver's rounding."""
    return cost - bound <= 1.2 * HALF_CENT + 1e-7 * abs(cost)
