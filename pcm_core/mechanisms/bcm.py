"""Bid cost minimisation: the relaxation, then its neighbourhood, then the whole MILP if need be."""

from dataclasses import dataclass, replace

import numpy as np

from pcm_core.model.diagnosis import explain_infeasibility
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import is_fractional, keeping, undecided
from pcm_core.solver.budget import Budget, relative_gap
from pcm_core.solver.program import Solution
from pcm_core.solver.solve import PROVING, within_nodes
from schemas.errors import Infeasible, OutOfTime, PcmError

_STAGE = "least cost"
# Units that can run for this few hours are the ones that fill gaps.
_QUICK_HOURS = 4


@dataclass(frozen=True, eq=False)
class LeastCost:
    values: np.ndarray
    cost: float
    bound: float
    limits: Limits
    proven: bool  # to be within the gap asked for
    is_exact: bool = False  # so that no other dispatch of its commitment costs less


def first_schedule(limits: Limits, budget: Budget, known: Solution | None = None) -> LeastCost:
    """A lawful schedule near the least total cost, found quickly. Often it is within the gap."""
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
    limits = first.limits.copy()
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
