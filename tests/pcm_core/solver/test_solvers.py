"""Other solvers, and HiGHS in a process that also uses it."""

import time
from pathlib import Path

import highspy
import numpy as np
import pulp
import pytest

from pcm_core.solver.budget import Budget
from pcm_core.solver.others import solve_with_pulp, solver_name
from pcm_core.solver.program import Extension
from pcm_core.solver.solve import solve, within_nodes
from pcm_schemas.errors import BadInput, PcmError
from tests.support import clear, market, random_market

FOUND = set(pulp.listSolvers(onlyAvailable=True))
CBC = next(iter(FOUND & {"PULP_CBC_CMD", "COIN_CMD"}), "CBC")
OTHERS = pytest.mark.parametrize(
    "solver",
    [
        pytest.param(name, marks=pytest.mark.skipif(name not in FOUND, reason="not installed"))
        for name in (CBC, "GLPK_CMD")
    ],
)


@pytest.fixture
def answers(monkeypatch):
    """What the other solver said. Where that is None, HiGHS quietly takes over."""
    said = []

    def recorded(*arguments):
        said.append(answer := solve_with_pulp(*arguments))
        return answer

    monkeypatch.setattr("pcm_core.solver.solve.solve_with_pulp", recorded)
    return said


@OTHERS
@pytest.mark.parametrize("mechanism", ["pcm", "bcm"])
def test_another_solver_agrees_with_highs(solver, mechanism, answers):
    files = random_market(1, units=3, buses=2, hours=2)
    options = {"mechanism": mechanism, "method": "exact", "gap": 0}
    figure = "payment" if mechanism == "pcm" else "bid_cost"
    ours, theirs = (clear(files, solver=s, **options).summary for s in ("highs", solver))
    assert any(answer and answer.values is not None for answer in answers)
    assert theirs.solver == solver and theirs.bound <= float(getattr(ours, figure)) + 0.05
    assert abs(getattr(ours, figure) - getattr(theirs, figure)) < 0.05


def market_split():
    """Cornuéjols and Dawande's family: solutions come at once, and a proof takes hours."""
    weights, hard = np.random.default_rng(0).integers(0, 100, (6, 50)), Extension()
    rows = hard.rows(6, weights.sum(axis=1) // 2, weights.sum(axis=1) // 2)
    hard.put(rows[:, None], hard.columns(50, upper=1, integer=True), weights)
    for sign in (1, -1):
        hard.put(rows, hard.columns(6, cost=1), sign)
    return hard.program()


@OTHERS
def test_a_time_out_is_recorded_and_proves_nothing(solver):
    budget = Budget(1.9, solver=solver)
    found = solve(market_split(), budget)
    assert (found.status, found.bound, budget.cut_short.is_set()) == ("stopped", -np.inf, True)


@pytest.mark.skipif(CBC not in FOUND, reason="not installed")
def test_a_node_limit_reaches_cbc(answers):
    budget = Budget(600, solver=CBC, started=time.monotonic())
    found = solve(market_split(), budget, tuning=within_nodes(10))
    assert (found.status, budget.cut_short.is_set()) == ("stopped", False)
    assert answers and None not in answers


def test_highs_can_be_used_with_other_threads_before_and_after():
    def own_solve():
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 2)
        highs.addVar(0, 1)
        return highs.run()

    assert own_solve() == highspy.HighsStatus.kOk
    assert clear(market()).summary.payment == 500
    assert own_solve() == highspy.HighsStatus.kOk


def test_a_start_that_leaves_binaries_open_gets_no_time_of_its_own(monkeypatch):
    """Each run of HiGHS is given what is left, and no start that it would have to complete."""
    runs, hard = [], market_split()
    start = np.where(np.arange(len(hard.cost)) < 30, 1, np.nan)

    def run(highs, *_, run=highspy.Highs.run):
        runs.append((highs.getOptionValue("time_limit")[1], budget.remaining))
        return run(highs)

    def set_solution(highs, count, *rest, set_solution=highspy.Highs.setSolution):
        assert count == len(hard.cost)
        return set_solution(highs, count, *rest)

    monkeypatch.setattr(highspy.Highs, "run", run)
    monkeypatch.setattr(highspy.Highs, "setSolution", set_solution)
    found = solve(hard, budget := Budget(0.7), start=start)
    assert found.status == "stopped" and found.values is not None
    assert runs and all(limit == pytest.approx(left, abs=0.3) for limit, left in runs)


def test_a_solver_that_cannot_be_stopped_is_refused(monkeypatch):
    monkeypatch.setattr(pulp, "listSolvers", lambda **_: ["PYGLPK", "HiGHS"])
    with pytest.raises(BadInput, match="PYGLPK cannot be stopped"):
        clear(market(), solver="pyglpk")
    with pytest.raises(BadInput, match=r": HiGHS\. .*pulp\[cbc\]"):
        solver_name.__wrapped__("cbc")


def test_another_solvers_files_are_closed_to_other_accounts(monkeypatch):
    """They hold every offer. Its program is imitated, so that none need be installed."""
    modes = []

    def run(solver, problem, **_):
        (path,) = solver.create_tmp_files(problem.name, "mps")
        modes.append(Path(path).parent.stat().st_mode & 0o777)
        raise pulp.PulpSolverError("It went no further.")

    monkeypatch.setattr(pulp.COIN_CMD, "actualSolve", run)
    with pytest.raises(PcmError, match="went no further"):
        solve(market_split(), Budget(5, solver="COIN_CMD"))
    assert modes == [0o700]
