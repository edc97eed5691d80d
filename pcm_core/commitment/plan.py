"""The plan: the least total cost of today and the next date's first hours. It is never priced."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.ndimage import binary_dilation

from pcm_core.commitment.baseline import Baseline
from pcm_core.commitment.bcm import LeastCost
from pcm_core.commitment.incumbent import Start
from pcm_core.day import MarketDay
from pcm_core.day.handover import handovers_of
from pcm_core.day.plan import own_last_hours
from pcm_core.model.market import MarketModel
from pcm_core.model.midnight import midnight_ends
from pcm_core.network.limits import NO_LIMITS
from pcm_core.price_rules.dual import Dual
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.solve import PROVING, Tuning, within_nodes
from pcm_schemas.inputs import DayInputs

# A start or a stop may move by this much. A day's last hours are those that bear on its handover.
_NEARBY_H, _EVENING_H = 2, 6
# With every unit free, it is the root's heuristics that find a better commitment.
_AT_THE_ROOT: Tuning = {**PROVING, "mip_max_nodes": 1, "mip_pscost_minreliable": 0}


def _zero_prices(day: MarketDay, limits: np.ndarray = NO_LIMITS) -> Prices:
    return Prices(0 * day.load_mw, 0 * day.reserve.required_mw, limits, np.zeros(len(limits)))


class _Unpriced(Dual):
    def prices(self, model: MarketModel, schedule: Schedule, budget: Budget) -> Prices:
        return _zero_prices(model.day)


@dataclass(frozen=True, eq=False)
class Plan:
    """The solved plan, and the conditions that it puts on the end of today."""

    least: LeastCost
    handovers: pl.DataFrame

    def start_for(self, today: MarketModel) -> Start:
        """Return a start for today's own solve: the plan's commitment and line limits."""
        planned, network, hours = self.least.chosen.schedule, today.day.network, today.day.hours
        todays = np.s_[: len(today.on), :hours]
        commitment = replace(
            today.schedule(np.zeros(today.width)),
            on=planned.on[todays],
            generating=planned.generating[todays],
        )
        limits, both = self.least.limits.watched, self.least.day.network
        # A limit's id holds only among the same lines and contingencies.
        is_alike = (both.elements, both.contingencies) == (network.elements, network.contingencies)
        limits = limits[(both.parts(limits).hour < hours) & is_alike]
        prices = _zero_prices(today.day, limits[network.is_in_force(limits)])
        return Start(commitment, prices, is_kept=False)


def make_plan(inputs: DayInputs, today: MarketDay, model: MarketModel, budget: Budget) -> Plan:
    """Return the plan for a model of both dates. Raises Infeasible, with no cause, or OutOfTime."""
    effort = budget.effort
    if model.day.units.is_open.sum() <= effort.proven_plan_binaries:
        baseline = Baseline(model, _Unpriced(), budget)
    else:
        loosely = replace(budget, gap=effort.plan_proven_gaps * budget.gap)
        baseline = Baseline(model, _Unpriced(), loosely)
        _improve(baseline.least, today.hours, budget)
    least = baseline.proven()
    planned = least.chosen.schedule
    ends = midnight_ends(least.limits, planned, today, least.budget.to_the_end())
    ends["own_hours"] = own_last_hours(inputs, model.day.units, today.units)
    on = planned.on[: len(today.units.ids), : today.hours]
    return Plan(least, handovers_of(inputs.trade_date, today, on, ends))


def _improve(least: LeastCost, midnight: int, budget: Budget) -> None:
    """Solve again where the relaxation disagrees, and then where the handover is decided."""
    model, effort = least.model, budget.effort
    if least.relaxed is not None:
        disagrees = np.abs(least.relaxed[model.on] - least.best.schedule.on) > 1e-4
        nearby = binary_dilation(disagrees, np.ones((1, 2 * _NEARBY_H + 1), bool))
        _solve_again(least, nearby, within_nodes(effort.least_cost_nodes), budget)
    _solve_again(least, np.arange(model.day.hours) >= midnight - _EVENING_H, _AT_THE_ROOT, budget)


def _solve_again(least: LeastCost, is_free: np.ndarray, tuning: Tuning, budget: Budget) -> None:
    """Solve with only the marked unit-hours free, unless the plan is good enough already."""
    if least.gap is not None and least.gap <= budget.effort.plan_good_gaps * budget.gap:
        return
    model, best = least.model, least.best
    program = model.fix_commitment(model.program, best.schedule, ~is_free)
    start = model.warm_start(best.schedule, model.width)
    gap_dollars = budget.gap * abs(best.bid_cost)
    found = least.limits.solve_integer(program, budget, gap_dollars, start, tuning)
    if found.objective < least.cost:
        least.offer(least.price(found.values), "improving the plan")
