"""Solving an integer program with any other solver that PuLP finds."""

import time
import warnings
from collections.abc import Mapping
from functools import cache
from inspect import signature
from math import isfinite
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pulp

from pcm_core.solver.budget import Budget
from pcm_core.solver.model import Model, expression_of
from pcm_core.solver.program import Program, Solution
from pcm_schemas.errors import BadInput, Fault, PcmError, did_you_mean

# Those known to tell a proof from a time-out through PuLP.
_REPORT_PROOFS = ("PULP_CBC_CMD", "COIN_CMD")
# PuLP passes these no time limit.
_UNSTOPPABLE = ("PYGLPK", "YAPOSIB", "COPT_DLL", "COPT_CMD")


@cache
def solver_name(name: str) -> str:
    """Return PuLP's name for an installed solver. Raises BadInput if it cannot be used."""
    if name.lower() == "highs":
        return "HiGHS"
    if name.upper() in _UNSTOPPABLE:
        cause = f"{name.upper()} cannot be stopped at --time-limit. Choose another."
        raise BadInput(Fault("--solver", cause))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found: list[str] = [
            n for n in pulp.listSolvers(onlyAvailable=True) if n not in _UNSTOPPABLE
        ]
    aliases = {"cbc": ("pulp_cbc_cmd", "coin_cmd")}.get(name.lower(), ())
    for candidate in found:
        if candidate.lower() in (name.lower(), f"{name.lower()}_cmd", *aliases):
            return candidate
    cause = f"PuLP finds no solver {name!r}. It finds: {', '.join(found)}."
    if aliases:
        cause += ' For CBC, install its program, as pip install "pulp[cbc]" does.'
    raise BadInput(Fault("--solver", cause + did_you_mean(name, found)))


def _as_model(program: Program) -> Model:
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
    # Solvers differ on whether a constant counts towards the gap, so it is a fixed variable.
    constant = model.variable(1, 1)
    objective = [*zip(model.variables, map(float, program.cost))]
    model.problem.setObjective(
        expression_of([*objective, (model.variables[constant], program.offset)])
    )
    return model


def _backend(budget: Budget, seconds: int, warm: bool, tuning: Mapping[str, Any]) -> Any:
    """Return PuLP's solver object, with each of our options that it takes."""
    takes = signature(getattr(pulp, budget.solver).__init__).parameters
    # One that knows no gap in dollars stops at the share asked for. Its proof is not trusted.
    share = tuning["mip_rel_gap"] if "gapAbs" in takes else max(tuning["mip_rel_gap"], budget.gap)
    wanted = {
        "msg": False,
        "timeLimit": seconds,
        "gapRel": share,
        "gapAbs": tuning["mip_abs_gap"],
        "warmStart": warm,
        "maxNodes": tuning.get("mip_max_nodes"),
    }
    if budget.solver == "GLPK_CMD":
        wanted["options"] = ["--mipgap", str(share)]
    options = {name: value for name, value in wanted.items() if name in takes and value is not None}
    return pulp.getSolver(budget.solver, **options)


def _satisfies(program: Program, values: np.ndarray) -> bool:
    rows, slack = program.matrix @ values, 1e-5 + 1e-6 * (abs(program.matrix) @ np.abs(values))
    whole = np.abs(values - values.round())[program.integer] < 1e-4
    return bool(
        whole.all()
        and (rows >= program.row_lower - slack).all()
        and (rows <= program.row_upper + slack).all()
    )


def solve_with_pulp(
    program: Program, budget: Budget, start: np.ndarray | None, tuning: Mapping[str, Any]
) -> Solution | None:
    """Return another solver's solution, or None if it gave up early without one.

    Only CBC is trusted when it reports a proof.
    """
    model, began = _as_model(program), time.monotonic()
    variables, seconds = model.variables[:-1], int(np.clip(budget.remaining, 1, 1e7))
    if start is not None:
        initial = np.clip(start.round(), program.lower, program.upper)
        for column in np.flatnonzero(program.integer & ~np.isnan(start)):
            variables[column].setInitialValue(float(initial[column]))
    with warnings.catch_warnings(), TemporaryDirectory(prefix="pcm-") as private:
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            backend = _backend(budget, seconds, start is not None, tuning)
            backend.tmpDir = private  # the file that PuLP writes holds every offer
            answer = model.problem.solve(backend)
        except pulp.PulpSolverError as error:
            raise PcmError(f"Solver {budget.solver} failed: {error}") from error
    if isinstance(answer, int):  # PuLP 3 calls a timed-out run optimal, except in sol_status
        proven = model.problem.sol_status == pulp.LpSolutionOptimal
    else:
        proven = answer.status.name in ("Optimal", "GapLimit")
    # Solvers stop a little short of their limit, and some then report success or infeasibility.
    if timed_out := time.monotonic() - began > 0.8 * seconds:
        budget.cut_short.set()
    values = np.clip([v.varValue or 0.0 for v in variables], program.lower, program.upper)
    if not _satisfies(program, values):
        return Solution("stopped") if timed_out else None
    value = float(program.cost @ values) + program.offset
    if timed_out or not proven or budget.solver not in _REPORT_PROOFS:
        return Solution("stopped", values, value)
    if tuning["mip_rel_gap"]:  # solvers differ on what that is a share of
        return Solution("solved", values, value)
    return Solution("solved", values, value, value - tuning["mip_abs_gap"])
