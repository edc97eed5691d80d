"""Shortcuts on a program, against solving it as it stands."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pcm_core.solver.budget import Budget
from pcm_core.solver.parametric import Parametric
from pcm_core.solver.program import Extension
from tests.support import seeds


def sparse_program(draw, columns=8, rows=10):
    """Many of its rows have one or two columns."""
    lp = Extension()
    own = lp.columns(columns, draw.normal(size=columns), upper=draw.integers(1, 4, columns))
    entries = draw.integers(-2, 4, (rows, columns)) * (draw.random((rows, columns)) < 0.25)
    lp.put(lp.rows(rows, -4, draw.integers(0, 7, rows))[:, None], own, entries)
    return lp.program()


def least(program):
    matrix = program.matrix.toarray()
    rows = np.vstack([matrix, -matrix]), np.append(program.row_upper, -program.row_lower)
    return linprog(program.cost, *rows, bounds=np.column_stack([program.lower, program.upper])).fun


@seeds(10, 200)
def test_a_parametric_program_gives_what_a_fresh_solve_does(seed):
    draw = np.random.default_rng(seed)
    program, is_given = sparse_program(draw), np.arange(8) < 3
    parametric = Parametric(program, is_given)
    for given in draw.integers(0, 2, (8, 3)):
        values, due = (
            parametric.solve(given, Budget()),
            least(program.with_fixed(np.arange(3), given)),
        )
        assert (None if values is None else pytest.approx(program.cost @ values)) == due


def test_a_given_value_must_be_within_its_limits():
    lp = Extension()
    lp.put(lp.rows(1, lower=1), lp.columns(3, cost=1, lower=[1, 0, 0], upper=2), 1)
    parametric = Parametric(lp.program(), np.array([True, False, False]))
    solved = [parametric.solve(np.array([given]), Budget()) is not None for given in range(4)]
    assert solved == [False, True, True, False]


def test_fixing_forced_columns_changes_no_optimum():
    draw, forced = np.random.default_rng(0), 0
    for program in (sparse_program(draw) for _ in range(60)):
        fixed = program.with_forced_columns_fixed()
        forced += (fixed.lower == fixed.upper).sum()
        assert least(fixed) == pytest.approx(least(program))
    assert forced > 20


def test_a_coefficient_that_is_only_noise_forces_nothing():
    lp = Extension()
    lp.put(lp.rows(1, upper=0), lp.columns(2, upper=5), [1, 1e-17])
    assert lp.program().with_forced_columns_fixed().upper.tolist() == [0, 5]
