"""Bid cost minimisation: the relaxation, then its neighbourhood, then the whole MILP if need be."""

from dataclasses import dataclass, replace

import numpy as np

from pcm_core.model.diagnosis import explain_infeasibility
from pcm_core.model.limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import is_fractional, keeping, round_up, undecided
from pcm_core.solver.budget import Budget, relative_gap
from pcm_core.solver.program import Solution
from pcm_core.solver.solve import PROVING, within_nodes
from schemas.errors import Infeasible, OutOfTime, PcmError

_STAGE = "least cost"
# Units that can run for this few hours are the ones that fill gaps.
_QUICK_HOURS = 4
_FEW_UNIT_HOURS = 60
# From here the relaxation alone can take longer than a short time limit.
_MANY_UNIT_HOURS = 15_000


@dataclass(frozen=True, eq=False)
class LeastCost:
    values: np.ndarray
    cost: float
    bound: float
    limits: Limits
    proven: bool  # to be within the gap asked for
    is_exact: bool = False  # so that no other dispatch of its commitment costs less


def _tightened(model: MarketModel, budget: Budget) -> Budget:
    """Shortage costs swell the total, and with it the gap. A tiny market can be solved outright."""
    is_tiny = model.day.shortage_price and model.on.size <= _FEW_UNIT_HOURS
    return replace(budget, gap=0.0) if is_tiny else budget


def first_schedule(limits: Limits, budget: Budget, known: Solution | None = None) -> LeastCost:
    """A lawful schedule near the least total cost, found quickly. Often it is within the gap."""
    must_be_on, may_be_on = limits.model.day.units.commitment_limits
    budget = _tightened(limits.model, budget)
    if known or budget.threads == 1 or (may_be_on & ~must_be_on).sum() < _MANY_UNIT_HOURS:
        return _from_relaxation(limits, budget, known)
    with budget.pool() as pool:
        rough = pool.submit(_by_merit, limits.copy(), budget)
        try:
            return _from_relaxation(limits, budget, known)
        except OutOfTime:
            if found := rough.result():
                return found
            raise


def _by_merit(limits: Limits, budget: Budget) -> LeastCost | None:
    """In case time runs out: only units near the margin, by average cost, may change state."""
    model, day, units = limits.model, limits.model.day, limits.model.day.units
    must_be_on, may_be_on = units.commitment_limits
    average = (units.energy_cost(units.capacity_mw) + units.no_load_cost) / units.capacity_mw.clip(
        1e-9
    )
    order = np.argsort(np.where(must_be_on, -np.inf, average), axis=0, kind="stable")
    cheaper_mw = np.zeros(order.shape)
    np.put_along_axis(
        cheaper_mw, order, np.take_along_axis(units.reachable_mw, order, 0).cumsum(0), 0
    )
    share = cheaper_mw / (day.demand_mw.sum(axis=0) + day.reserve.required_mw[0]).clip(1)
    on = (units.initial_hours > 0) & may_be_on.all(axis=1) & (np.median(share, axis=1) < 1)
    off = (units.initial_hours < 0) & ~must_be_on.any(axis=1) & (share.min(axis=1) > 1.03)
    kept = np.zeros(model.width)
    kept[model.on[on]] = kept[model.generating[on]] = 1
    program = model.committing(model.program, model.schedule(kept), (on | off)[:, None])
    relaxation = Relaxation(limits, program)
    if (relaxed := relaxation.solve(budget).values) is None:
        return None
    running = model.on[(relaxed[model.on] > 1e-5) & (program.lower < program.upper)[model.on]]
    idle = model.on[~(relaxed[model.on] > 1e-5).any(axis=1) & ~off]
    relaxation.set_limits(running, 1, 1)
    relaxation.set_limits(idle[program.upper[idle] > 0], 0, 0)
    found = round_up(relaxation, budget)
    if found.values is None:
        return None
    budget.report("a first schedule", found.objective)
    return LeastCost(found.values, found.objective, -np.inf, limits, False)


def _from_relaxation(limits: Limits, budget: Budget, known: Solution | None) -> LeastCost:
    model = limits.model
    budget.report("linear relaxation")
    relaxed = limits.solve_linear(model.program, budget)
    if relaxed.values is None:
        raise _failure(model, relaxed, budget)
    if (
        known
        and known.values is not None
        and (relative_gap(known.objective, relaxed.objective) or 0) <= budget.gap
    ):
        return LeastCost(known.values, known.objective, relaxed.objective, limits, True)
    open_ = undecided(model, relaxed.values)
    if not is_fractional(relaxed.values[model.program.integer]).any():
        return LeastCost(relaxed.values, relaxed.objective, relaxed.objective, limits, True, True)
    units = open_.any(axis=1, keepdims=True)
    quick = (model.day.units.min_up_h[:, None] <= _QUICK_HOURS) & open_.any(axis=0)
    best = None
    for free in (units, units | quick):
        budget.report(_STAGE, best and best.cost, relaxed.objective)
        near = keeping(model, model.program, relaxed.values, free)
        start = best and best.values
        found = limits.solve_integer(near, budget, budget.gap / 4, start, within_nodes(200))
        if found.values is not None and (best is None or found.objective < best.cost):
            proven = (relative_gap(found.objective, relaxed.objective) or 0) <= budget.gap + 1e-9
            best = LeastCost(found.values, found.objective, relaxed.objective, limits, proven)
            if proven:
                break
    if best:
        return best
    found = limits.solve_integer(model.program, budget, max(budget.gap, 0.01))
    if found.values is None:
        raise _failure(model, found, budget)
    bound = max(found.bound, relaxed.objective)
    proven = (relative_gap(found.objective, bound) or 0) <= budget.gap + 1e-9
    return LeastCost(found.values, found.objective, bound, limits, proven)


def close_gap(model: MarketModel, first: LeastCost, budget: Budget) -> LeastCost:
    """Solve the whole MILP from a first schedule, until the gap is met or time is up."""
    if first.proven:
        return first
    budget.report("closing the gap", first.cost, first.bound)
    limits, budget = first.limits.copy(), _tightened(model, budget)
    found = limits.solve_integer(model.program, budget, budget.gap, first.values, PROVING)
    if found.status == "infeasible":  # only by rounding error, since `first` is lawful
        return first
    bound, proven = max(first.bound, found.bound), found.status == "solved"
    if found.values is None or found.objective >= first.cost:
        return replace(first, bound=min(bound, first.cost), proven=proven)
    return LeastCost(found.values, found.objective, bound, limits, proven)


def _failure(model: MarketModel, solution: Solution, budget: Budget) -> PcmError:
    if solution.status == "infeasible":
        budget.report("explaining why no schedule exists")
        return Infeasible(explain_infeasibility(model, budget))
    if budget.spent() or budget.cut_short.is_set():
        return OutOfTime("No lawful schedule was found in time. Raise --time-limit.")
    return PcmError("The solver stopped without a schedule or a proof that there is none.")
