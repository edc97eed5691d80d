"""The audit's own small linear programs, solved through SciPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import milp

# Variable numbers, and their coefficients. The first axes run over the rows being added.
Term = tuple[np.ndarray, ArrayLike]


class Lp:
    def __init__(self) -> None:
        self._bounds, self._low, self._high = np.zeros((0, 2)), np.zeros(0), np.zeros(0)
        self._entries: list[list[np.ndarray]] = [[np.zeros(0, int)] * 3]

    def variables(
        self, shape: int | tuple[int, ...], low: ArrayLike, high: ArrayLike
    ) -> np.ndarray:
        bounds = np.column_stack([np.broadcast_to(limit, shape).ravel() for limit in (low, high)])
        self._bounds = np.vstack([self._bounds, bounds])
        return np.arange(len(self._bounds) - len(bounds), len(self._bounds)).reshape(shape)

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
        # Most variables are fixed, and SciPy is slow to hand them over.
        fixed = np.where(free := bounds[:, 0] < bounds[:, 1], 0, bounds[:, 0])
        matrix, shift = matrix[:, free], matrix @ fixed
        kept = np.diff(matrix.indptr) > 0
        if (shift[~kept] < low[~kept] - 2e-3).any() or (shift[~kept] > high[~kept] + 2e-3).any():
            return None
        if not free.any():
            return float(cost @ fixed)
        limits = (matrix[kept], (low - shift)[kept], (high - shift)[kept]) if kept.any() else None
        for presolve in (True, False):  # presolve can call a barely feasible program infeasible
            found = milp(
                cost[free],
                bounds=bounds[free].T,
                constraints=limits,
                options={"presolve": presolve},
            )
            if found.status == 0:
                return float(found.fun + cost @ fixed)
        return None
