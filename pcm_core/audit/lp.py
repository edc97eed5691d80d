"""The audit's own small linear programs, handed straight to HiGHS."""

from collections.abc import Sequence

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# Variable numbers, and their coefficients. The first axes run over the rows being added.
Term = tuple[np.ndarray, ArrayLike]
# The audit shares nothing with the model, and so has this size of its own.
_MANY_ROWS = 2000


class Lp:
    """A linear program that is built from arrays of variables and rows."""

    def __init__(self) -> None:
        self._bounds, self._low, self._high = np.zeros((0, 2)), np.zeros(0), np.zeros(0)
        self._published, self._needed = np.zeros(0), np.zeros(0, bool)
        self._sums: list[list[np.ndarray]] = [[np.zeros(0, int)] * 3]
        self._entries: list[list[np.ndarray]] = [[np.zeros(0, int)] * 3]

    def variables(
        self,
        shape: int | tuple[int, ...],
        low: ArrayLike,
        high: ArrayLike,
        published: ArrayLike = np.nan,
    ) -> np.ndarray:
        """Add an array of variables, and return their numbers.

        `published` has their values in the result under audit, which shows which rows are slack.
        """
        self._published = np.append(self._published, np.broadcast_to(published, shape))
        bounds = np.column_stack([np.broadcast_to(limit, shape).ravel() for limit in (low, high)])
        self._bounds = np.vstack([self._bounds, bounds])
        return np.arange(len(self._bounds) - len(bounds), len(self._bounds)).reshape(shape)

    def sums(self, terms: Sequence[Term], published: np.ndarray) -> np.ndarray:
        """Return variables that stand for sums of others. They are substituted out to solve."""
        own = self.variables(len(published), 0, 0, published)
        for columns, values in terms:
            self._sums.append(
                [a.ravel() for a in np.broadcast_arrays(own[:, None], columns, values)]
            )
        return own

    def between(self, terms: Sequence[Term], low: np.ndarray, high: np.ndarray) -> None:
        """Add low <= sum of terms <= high, wherever either bound is finite."""
        kept = np.isfinite(low) | np.isfinite(high)
        rows = len(self._low) + np.cumsum(kept).reshape(kept.shape) - 1
        for term in terms:
            columns, values = np.broadcast_arrays(*term)
            shape = (*kept.shape, *[1] * (columns.ndim - kept.ndim))
            chosen = kept.reshape(shape) & (values != 0)
            row, columns, values = np.broadcast_arrays(rows.reshape(shape), columns, values)
            self._entries.append([row[chosen], columns[chosen], values[chosen]])
        self._low, self._high = np.append(self._low, low[kept]), np.append(self._high, high[kept])

    def at_most(self, terms: Sequence[Term], limit: np.ndarray) -> None:
        self.between(terms, np.full(limit.shape, -np.inf), limit)

    def at_least(self, terms: Sequence[Term], limit: np.ndarray) -> None:
        self.between(terms, limit, np.full(limit.shape, np.inf))

    def equal(self, terms: Sequence[Term], value: np.ndarray) -> None:
        self.between(terms, value, value)

    def cap(self, objective: Sequence[Term], limit: float) -> None:
        """Add objective <= limit, to hold an objective at its minimum while another is solved."""
        terms = [(c[None], v[None]) for c, v in (np.broadcast_arrays(*t) for t in objective)]
        self.at_most(terms, np.array([limit]))

    def add_rows(self, matrix: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> None:
        """Add low <= matrix @ variables <= high."""
        kept = np.isfinite(low) | np.isfinite(high)
        entries = matrix[kept].tocoo()
        self._entries.append([len(self._low) + entries.row, entries.col, entries.data])
        self._low, self._high = np.append(self._low, low[kept]), np.append(self._high, high[kept])

    def arrays(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrix, its rows' lower and upper bounds, and each variable's bounds."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries))
        matrix = sparse.csr_array((values, (rows, columns)), (len(self._low), len(self._bounds)))
        return matrix, self._low, self._high, self._bounds

    def minimum(self, objective: Sequence[Term]) -> float | None:
        """Return the objective's least value, or None if the solver finds none."""
        cost = np.zeros(len(self._bounds))
        for term in objective:
            np.add.at(cost, *np.broadcast_arrays(*term))
        if not len(cost):
            return 0.0
        matrix, low, high, bounds = self.arrays()
        # Rows that are slack at the published values are lazy constraints.
        # A row with an unpublished variable comes to NaN, and so is not left out.
        used = matrix @ self._published
        is_slack = (used > low + 0.1) & (used < high - 0.1)
        kept = ~is_slack if len(low) >= _MANY_ROWS else np.ones(len(low), bool)
        kept[: len(self._needed)] |= self._needed
        self._needed = kept
        substitution = self._substitution()
        matrix, cost = sparse.csr_array(matrix @ substitution), cost @ substitution
        while True:
            values = _solution(cost, matrix[kept], low[kept], high[kept], bounds)
            broken = ~kept  # with no solution, all that are left out join
            if values is not None:
                used = matrix @ values
                broken &= (used < low - 1e-7) | (used > high + 1e-7)
            if not broken.any():
                return None if values is None else float(cost @ values)
            kept |= broken

    def _substitution(self) -> sparse.sparray:
        """Return the matrix that replaces each variable from `sums` by its sum."""
        stand_ins, columns, weights = (np.concatenate(part) for part in zip(*self._sums))
        is_stand_in = np.isin(np.arange(len(self._bounds)), stand_ins)
        others = sparse.diags_array(np.where(is_stand_in, 0.0, 1.0))
        return others + sparse.csr_array((weights, (stand_ins, columns)), others.shape)


def _solution(
    cost: np.ndarray,
    matrix: sparse.csr_array,
    low: np.ndarray,
    high: np.ndarray,
    bounds: np.ndarray,
) -> np.ndarray | None:
    # Most variables are fixed, and are taken out to save time. So is one that can be 0, if raising
    # it would help no row and not the cost.
    helps = (matrix > 0).T @ np.isfinite(low) | (matrix < 0).T @ np.isfinite(high) | (cost < 0)
    bounds = np.where((~helps & (bounds[:, 0] == 0))[:, None], 0, bounds)
    free = bounds[:, 0] < bounds[:, 1]
    fixed = np.where(free, 0, bounds[:, 0])
    matrix, shift = matrix[:, free], matrix @ fixed
    kept = np.diff(matrix.indptr) > 0
    if (shift[~kept] < low[~kept] - 2e-3).any() or (shift[~kept] > high[~kept] + 2e-3).any():
        return None
    if not free.any():
        return fixed
    program = cost[free], matrix[kept], (low - shift)[kept], (high - shift)[kept], bounds[free]
    # Presolve can call a barely feasible program infeasible, and either way can stall on one.
    for presolve, seconds in (("on", 10.0), ("off", 30.0), ("on", np.inf), ("off", np.inf)):
        highs = _loaded(*program)
        highs.setOptionValue("presolve", presolve)
        highs.setOptionValue("time_limit", seconds)
        # HiGHS keeps the thread count of a thread's first solve, which may be the user's own.
        highs.resetGlobalScheduler(True)
        highs.run()
        highs.resetGlobalScheduler(True)
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            fixed[free] = highs.getSolution().col_value
            return fixed
    return None


def _loaded(
    cost: np.ndarray,
    matrix: sparse.csr_array,
    low: np.ndarray,
    high: np.ndarray,
    bounds: np.ndarray,
) -> highspy.Highs:
    if not np.isfinite(cost).all():  # HiGHS would take it, and could call anything optimal
        raise ValueError("The audit met a price that is not a number.")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.passModel(
        *matrix.shape[::-1],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        *bounds.T.copy(),
        low,
        high,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        np.zeros(len(cost), np.int32),  # none is an integer
    )
    return highs
