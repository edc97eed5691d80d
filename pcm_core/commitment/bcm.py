"""Bid cost minimisation: the LP relaxation, a MILP near it, then the whole MILP if need be."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pcm_core.commitment.fallback import by_merit
from pcm_core.commitment.incumbent import Incumbent, Start
from pcm_core.model.lazy_limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import is_fractional, near_the_margin, round_nearby, undecided
from pcm_core.price_rules.base import PriceRule
from pcm_core.schedule import Outcome
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Solution
from pcm_core.solver.solve import PROVING, Tuning, within_nodes
from pcm_schemas.errors import Infeasible, OutOfTime, PcmError

_STAGE = "least cost"
# As a gap, this ends a solve at its first solution.
_ANY_DOLLARS = 1e15


class LeastCost(Incumbent):
    """bcm's incumbent: the priced schedule with the least total cost so far, and its bound."""

    def __init__(self, rule: PriceRule, limits: Limits, budget: Budget) -> None:
        super().__init__(rule, limits, budget)
        # Schedules of almost the same cost can pay very differently, so pcm considers them all.
        self.offered: list[Outcome] = []
        self.relaxed: np.ndarray | None = None  # the linear relaxation's solution

    def offer(self, outcome: Outcome | None, stage: str) -> None:
        super().offer(outcome, stage)
        if outcome:
            self.offered.append(outcome)

    def cost_of(self, outcome: Outcome) -> float:
        return outcome.total_cost

    def gap_base(self, outcome: Outcome) -> float:
        return outcome.bid_cost

    def report(self, stage: str) -> None:
        best, gap = (self.cost, self.gap) if self.has_outcome else (None, None)
        self.budget.report("finding the least-cost schedule", stage, best=best, gap=gap)

    @property
    def gap(self) -> float | None:
        """The best schedule's proven gap, as a share of its bid cost. None with no bound."""
        bound, base = self.bound, max(abs(self.gap_base(self.best)), 1)
        return None if bound is None else (self.cost - bound) / base

    def price(self, values: np.ndarray | None) -> Outcome | None:
        """Return the outcome of a solution's commitment. None for no solution, or too late."""
        if values is not None:
            limits, budget = self.limits.copy(), self.budget.to_the_end()
            with suppress(OutOfTime):
                return self.rule.at_least_cost(limits, self.model.schedule(values), budget)
        return None


def first_schedule(
    model: MarketModel, rule: PriceRule, budget: Budget, starts: Sequence[Start] = ()
) -> LeastCost:
    """Return a priced schedule near the least total cost, or raise Infeasible, with no cause.

    Until there is one, nothing else is worth any time, so this may use all that there is.
    """
    limits = Limits(model, starts[-1].prices.limits) if starts else Limits(model)
    least = LeastCost(rule, limits, budget)
    for start in starts:
        if start.is_kept:
            least.keep(rule.at_least_cost_again(limits, start.schedule, budget.to_the_end()))
        else:
            outcome = rule.at_least_cost(limits, start.schedule, budget.to_the_end())
            least.offer(outcome, _STAGE)

    if least.has_outcome:
        _near_relaxation(least, budget)
    elif model.day.units.is_open.sum() < budget.effort.fallback_binaries:
        _near_relaxation(least, budget.to_the_end())
    else:
        with budget.beside(partial(_fallback, LeastCost(rule, Limits(model), budget))) as fallback:
            _near_relaxation(least, budget)
            least.offer(fallback.result(), _STAGE)

    if not least.has_outcome:
        found = least.limits.solve_integer(model.program, budget.to_the_end(), _ANY_DOLLARS)
        _raise_if_infeasible(least, found)
        least.offer(least.price(found.values), _STAGE)
    if not least.has_outcome:
        budget.to_the_end().raise_if_spent()
        raise PcmError("The solver stopped without a schedule or a proof that there is none.")
    return least


def close_gap(least: LeastCost, budget: Budget) -> None:
    """Solve the whole MILP from the best schedule so far, until the gap is met or time is up."""
    model, tuning = least.model, {**PROVING, **_presolving(least.model, budget)}

    def solve(gap_dollars: float) -> Solution:
        least.report("closing the gap")
        start = model.warm_start(least.best.schedule, model.width)
        found = least.limits.solve_integer(model.program, budget, gap_dollars, start, tuning)
        least.add_bound("the unit commitment", found.bound)
        if found.objective < least.cost:
            least.offer(least.price(found.values), "closing the gap")
        return found

    least.solve_until_proven(solve)


def _presolving(model: MarketModel, budget: Budget) -> Tuning:
    is_large = len(model.program.row_lower) >= budget.effort.presolved_rows
    return {} if is_large else {"presolve": "off"}


def _fallback(own: LeastCost) -> Outcome | None:
    own.offer(own.price(by_merit(own.limits, own.budget.to_the_end())), "a first schedule")
    return own.best if own.has_outcome else None


def _near_relaxation(least: LeastCost, budget: Budget) -> None:
    """Offer the LP relaxation's bound, and a schedule that is rounded from its solution."""
    model = least.model
    least.report("linear relaxation")
    relaxation = Relaxation(least.limits, model.program, _presolving(model, budget))
    relaxed = relaxation.solve(budget)
    _raise_if_infeasible(least, relaxed)
    if relaxed.values is None:
        return
    least.relaxed = relaxed.values
    least.add_bound("the linear relaxation", relaxed.objective)
    if least.proven:
        return
    is_open = undecided(model, relaxed.values).any()
    if not is_open and not is_fractional(relaxed.values[model.program.integer]).any():
        if model.day.network.dc_lines:  # which it may use more than it must
            return least.offer(least.price(relaxed.values), _STAGE)
        with suppress(OutOfTime):  # it is its own commitment's dispatch
            dispatch = model.schedule(relaxed.values)
            least.offer(least.rule.as_published(model, dispatch, budget.to_the_end()), _STAGE)
        return
    least.report(_STAGE)
    found = _branch_nearby(relaxation, budget.share(0.8))  # pricing follows
    if found.objective < least.cost:
        least.offer(least.price(found.values), _STAGE)


def _branch_nearby(relaxation: Relaxation, budget: Budget) -> Solution:
    """Round by a small MILP. MW far from the margin move only if there is no other way."""
    model, relaxed, effort = relaxation.model, relaxation.latest_values, budget.effort
    gap_dollars = budget.gap * abs((model.program.cost - model.unmet_cost) @ relaxed) / 4
    tuning = {**within_nodes(effort.least_cost_nodes), **_presolving(model, budget)}
    for program in (near_the_margin(relaxation, effort.marginal_share), model.program):
        found = round_nearby(relaxation.limits, program, relaxed, budget, gap_dollars, tuning)
        if found.values is not None:
            break
    return found


def _raise_if_infeasible(least: LeastCost, solution: Solution) -> None:
    if solution.status == "infeasible" and not least.has_outcome:
        raise Infeasible("No feasible schedule exists.")
