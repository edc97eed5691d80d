"""Writing a model in PuLP 3 or 4."""

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import inf, isfinite
from typing import Any

import numpy as np
import pulp
from scipy import sparse

from pcm_core.solver.program import NO_COLUMN, Program

# A linear expression, as (column, coefficient) pairs.
Terms = list[tuple[int, float]]

expression_of = getattr(pulp.LpAffineExpression, "from_list", pulp.LpAffineExpression)


def scaled(terms: Terms, factor: float) -> Terms:
    """Return the expression times a factor."""
    return [(column, factor * coefficient) for column, coefficient in terms]


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause garbage collection: building a model makes millions of objects that all stay in use."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Model:
    """A PuLP problem whose variables go by number, never by a user's id."""

    def __init__(self) -> None:
        self.problem = pulp.LpProblem("market", pulp.LpMinimize)
        self.variables: list[Any] = []
        self.row_names: list[str] = []  # in words, for `explain`
        self._columns: list[tuple[float, float, float, bool]] = []

    def variable(
        self, lower: float = 0.0, upper: float = inf, cost: float = 0.0, integer: bool = False
    ) -> int:
        """Add a variable, and return its column number."""
        column = len(self.variables)
        self.variables.append(
            self.problem.add_variable(
                f"x{column}",
                float(lower) if isfinite(lower) else None,
                float(upper) if isfinite(upper) else None,
                pulp.LpInteger if integer else pulp.LpContinuous,
            )
        )
        self._columns.append((cost, lower, upper, integer))
        return column

    def upper(self, column: int) -> float:
        """Return a column's upper bound."""
        return self._columns[column][2]

    def binary(self, cost: float = 0.0) -> int:
        """Add a binary variable, and return its column number."""
        return self.variable(0, 1, cost, integer=True)

    def expression(self, terms: Iterable[tuple[int, float]]) -> Any:
        """Return the terms as a PuLP expression, without those of NO_COLUMN."""
        merged: dict[int, float] = {}
        for column, coefficient in terms:
            if coefficient and column != NO_COLUMN:
                merged[column] = merged.get(column, 0.0) + float(coefficient)
        # PuLP drops a constraint with no variable, even a false one.
        pairs = merged.items() or [(0, 0.0)]
        return expression_of([(self.variables[column], value) for column, value in pairs])

    @property
    def height(self) -> int:
        """Return the number of rows so far."""
        return len(self.row_names)

    def _add(self, constraint: Any, name: str) -> None:
        self.problem.addConstraint(constraint)
        self.row_names.append(name)

    def at_most(self, terms: Terms, limit: float, name: str = "") -> None:
        self._add(self.expression(terms) <= float(limit), name)

    def at_least(self, terms: Terms, limit: float, name: str = "") -> None:
        self._add(self.expression(terms) >= float(limit), name)

    def equal(self, terms: Terms, value: float, name: str = "") -> None:
        self._add(self.expression(terms) == float(value), name)

    def compile(self) -> Program:
        """Return the problem as arrays, which every later solve reuses."""
        number = {variable.name: column for column, variable in enumerate(self.variables)}
        starts, columns, values, lower, upper = [0], [], [], [], []
        for constraint in self.problem.constraints():
            for variable, coefficient in constraint.items():
                if coefficient:
                    columns.append(number[variable.name])
                    values.append(coefficient)
            starts.append(len(columns))
            low, high = constraint.getLb(), constraint.getUb()
            lower.append(-inf if low is None else low)
            upper.append(inf if high is None else high)
        matrix = sparse.csr_array(
            (np.array(values, float), np.array(columns, int), starts), (len(lower), len(number))
        )
        cost, low, high, integer = np.array(self._columns, float).T.copy()
        return Program(matrix, np.array(lower), np.array(upper), cost, low, high, integer > 0)
