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
        self._published = np.append(self._published, np.broadcast_to(published, shape))
        bounds = np.column_stack([np.broadcast_to(limit, shape).ravel() for limit in (low, high)])
        self._bounds = np.vstack([self._bounds, bounds])
        return np.arange(len(self._bounds) - len(bounds), len(self._bounds)).reshape(shape)

    def sums(self, terms: Sequence[Term], published: np.ndarray) -> np.ndarray:
        """Stand-ins for sums of variables. The solver sees the sums themselves."""
        own = self.variables(len(published), 0, 0, published)
        for columns, values in terms:
            self._sums.append(
                [a.ravel() for a in np.broadcast_arrays(own[:, None], columns, values)]
            )
        return own

    def between(self, terms: Sequence[Term], low: np.ndarray, high: np.ndarray) -> None:
        """One row for each pair of limits that are not both infinite."""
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
        """Keep an objective that has been minimised at its minimum."""
        terms = [(c[None], v[None]) for c, v in (np.broadcast_arrays(*t) for t in objective)]
        self.at_most(terms, np.array([limit]))

    def add_rows(self, matrix: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> None:
        kept = np.isfinite(low) | np.isfinite(high)
        entries = matrix[kept].tocoo()
        self._entries.append([len(self._low) + entries.row, entries.col, entries.data])
        self._low, self._high = np.append(self._low, low[kept]), np.append(self._high, high[kept])

    def arrays(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """The rows, their lower and upper limits, and each variable's pair of limits."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries))
        matrix = sparse.csr_array((values, (rows, columns)), (len(self._low), len(self._bounds)))
        return matrix, self._low, self._high, self._bounds

    def minimum(self, objective: Sequence[Term]) -> float | None:
        """The least value, or None if the solver finds none."""
        cost = np.zeros(len(self._bounds))
        for term in objective:
            np.add.at(cost, *np.broadcast_arrays(*term))
        if not len(cost):
            return 0.0
        matrix, low, high, bounds = self.arrays()
        # Rows that the published values leave well alone are added only if a solution breaks them.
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
        """Puts each sum in the place of its stand-in."""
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
        # A thread's pool has the size that its first solve asked for, ours or the user's own.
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
