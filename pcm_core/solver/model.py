"""Writing a model in PuLP 3 or 4, and solving one with any solver that PuLP finds."""

import warnings
from collections.abc import Iterable
from functools import cache
from math import inf, isfinite
from typing import Any

import numpy as np
import pulp
from scipy import sparse

from pcm_core.solver.program import NO_COLUMN, Program, Solution
from schemas.errors import BadInput, Fault, PcmError, did_you_mean

# A linear expression, as (column, coefficient) pairs.
Terms = list[tuple[int, float]]

_expression = getattr(pulp.LpAffineExpression, "from_list", pulp.LpAffineExpression)


def scaled(terms: Terms, factor: float) -> Terms:
    return [(column, factor * coefficient) for column, coefficient in terms]


class Model:
    """A PuLP problem whose variables go by number, never by a user's id."""

    def __init__(self) -> None:
        self.problem = pulp.LpProblem("market", pulp.LpMinimize)
        self.variables: list[Any] = []
        self.height = 0
        self._columns: list[tuple[float, float, float, bool]] = []

    def variable(
        self, lower: float = 0.0, upper: float = inf, cost: float = 0.0, integer: bool = False
    ) -> int:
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

    def binary(self, cost: float = 0.0) -> int:
        return self.variable(0, 1, cost, integer=True)

    def expression(self, terms: Iterable[tuple[int, float]]) -> Any:
        merged: dict[int, float] = {}
        for column, coefficient in terms:
            if coefficient and column != NO_COLUMN:
                merged[column] = merged.get(column, 0.0) + float(coefficient)
        # PuLP drops a constraint with no variable, even a false one.
        pairs = merged.items() or [(0, 0.0)]
        return _expression([(self.variables[column], value) for column, value in pairs])

    def _add(self, constraint: Any) -> None:
        self.problem.addConstraint(constraint)
        self.height += 1

    def at_most(self, terms: Terms, limit: float) -> None:
        self._add(self.expression(terms) <= float(limit))

    def at_least(self, terms: Terms, limit: float) -> None:
        self._add(self.expression(terms) >= float(limit))

    def equal(self, terms: Terms, value: float) -> None:
        self._add(self.expression(terms) == float(value))

    def compile(self) -> Program:
        """Hand the problem over once, as arrays that every later solve reuses."""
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


@cache
def solver_name(name: str) -> str:
    """PuLP's spelling of an installed solver's name."""
    if name.lower() == "highs":
        return "HiGHS"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found: list[str] = pulp.listSolvers(onlyAvailable=True)
    aliases = {"cbc": ("pulp_cbc_cmd", "coin_cmd")}.get(name.lower(), ())
    for candidate in found:
        if candidate.lower() in (name.lower(), f"{name.lower()}_cmd", *aliases):
            return candidate
    cause = f"PuLP finds no solver {name!r}. It finds: {', '.join(found)}."
    raise BadInput(Fault("--solver", cause + did_you_mean(name, found)))


def solve_with_pulp(program: Program, solver: str, gap: float, seconds: float) -> Solution:
    model = Model()
    for column in zip(program.lower, program.upper, program.cost, program.integer):
        model.variable(*column)
    matrix = program.matrix
    for row, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper)):
        span = slice(*matrix.indptr[row : row + 2])
        terms = list(zip(matrix.indices[span], matrix.data[span]))
        if lower == upper:
            model.equal(terms, lower)
            continue
        if isfinite(lower):
            model.at_least(terms, lower)
        if isfinite(upper):
            model.at_most(terms, upper)
    # Solvers differ on whether a constant counts towards the gap, so it rides on a variable.
    constant = model.variable(1, 1)
    objective = [*zip(model.variables, map(float, program.cost))]
    model.problem.setObjective(
        _expression([*objective, (model.variables[constant], program.offset)])
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        limits = {"msg": False, "timeLimit": max(1, int(seconds))}
        try:
            backend = pulp.getSolver(solver, gapRel=gap, **limits)
        except TypeError:
            backend = pulp.getSolver(solver, **limits)
        try:
            answer = model.problem.solve(backend)
        except pulp.PulpSolverError as error:
            raise PcmError(f"Solver {solver} failed: {error}") from error
    if isinstance(answer, int):  # PuLP 3 calls a timed-out run optimal, except in sol_status
        infeasible = answer == pulp.LpStatusInfeasible
        proven = model.problem.sol_status == pulp.LpSolutionOptimal
        found = proven or model.problem.sol_status == pulp.LpSolutionIntegerFeasible
    else:
        infeasible = answer.status.name == "Infeasible"
        proven, found = answer.status.name in ("Optimal", "GapLimit"), answer.has_solution
    if not found:
        return Solution("infeasible" if infeasible else "stopped")
    values = np.array([variable.varValue or 0.0 for variable in model.variables[:constant]])
    values = np.clip(values, program.lower, program.upper)
    value = float(program.cost @ values) + program.offset
    if not proven:
        return Solution("stopped", values, value)
    return Solution("solved", values, value, value - gap * abs(value))
