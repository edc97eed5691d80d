"""The audit's own small linear programs, solved through SciPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

# Variable numbers, and their coefficients. The first axis runs over the rows being added.
Term = tuple[np.ndarray, ArrayLike]


class Lp:
    def __init__(self) -> None:
        self._bounds = np.zeros((0, 2))
        self._limits = np.zeros(0)
        self._entries: list[list[np.ndarray]] = [[np.zeros(0, int)] * 3]

    def variables(
        self, shape: int | tuple[int, ...], low: ArrayLike, high: ArrayLike
    ) -> np.ndarray:
        bounds = np.column_stack([np.broadcast_to(limit, shape).ravel() for limit in (low, high)])
        self._bounds = np.vstack([self._bounds, bounds])
        return np.arange(len(self._bounds) - len(bounds), len(self._bounds)).reshape(shape)

    def at_most(self, terms: Sequence[Term], limit: np.ndarray) -> None:
        """One row for each finite limit."""
        kept = np.isfinite(limit)
        rows = len(self._limits) + np.cumsum(kept) - 1
        for term in terms:
            columns, values = np.broadcast_arrays(*term)
            shape = (-1, *[1] * (columns.ndim - 1))
            chosen = kept.reshape(shape) & (values != 0)
            row = np.broadcast_to(rows.reshape(shape), columns.shape)
            self._entries.append([row[chosen], columns[chosen], values[chosen]])
        self._limits = np.append(self._limits, limit[kept])

    def at_least(self, terms: Sequence[Term], limit: np.ndarray) -> None:
        self.at_most([(columns, np.negative(values)) for columns, values in terms], -limit)

    def cap(self, objective: Sequence[Term], limit: float) -> None:
        """Keep an objective that has been minimised at its minimum."""
        terms = [(c[None], v[None]) for c, v in (np.broadcast_arrays(*t) for t in objective)]
        self.at_most(terms, np.array([limit]))

    def minimum(self, objective: Sequence[Term]) -> float | None:
        """The least value, or None if the solver finds none."""
        cost = np.zeros(len(self._bounds))
        for term in objective:
            np.add.at(cost, *np.broadcast_arrays(*term))
        if not len(cost):
            return 0.0
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self._limits), len(cost)))
        for presolve in (True, False):  # presolve can call a barely feasible program infeasible
            found = linprog(
                cost, matrix, self._limits, bounds=self._bounds, options={"presolve": presolve}
            )
            if found.status == 0:
                return float(found.fun)
        return None
