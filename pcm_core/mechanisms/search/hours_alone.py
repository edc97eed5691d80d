"""The exact model for each hour alone, which gives price patterns and a bound for the day."""

from dataclasses import dataclass, replace

import numpy as np

from pcm_core.mechanisms.exact import ExactModel, limits_that_can_bind
from pcm_core.mechanisms.master.patterns import Pattern, pattern_of
from pcm_core.mechanisms.payment import Search
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.pricing.candidate import candidate_prices
from pcm_core.schedule import taken_mw, unserved_values
from pcm_core.solver.budget import Budget
from pcm_core.solver.solve import within_nodes


@dataclass(frozen=True, eq=False)
class HourAlone:
    pattern: Pattern | None = None
    bound: float = -np.inf  # unless every limit that can bind was priced


def hours_alone(search: Search) -> list[HourAlone]:
    """Each prices every limit that can bind if they are few, and else the incumbent's."""
    day, effort, binding = search.day, search.effort, search.best.prices.limits
    budget = search.budget.share(0.6)  # these solves lower no payment by themselves

    def solve_hour(hour: int) -> HourAlone:
        can_bind = limits_that_can_bind(day, hour, effort.exact_limits)
        if can_bind is not None and len(can_bind) <= effort.hour_limits:
            return hour_alone(search, budget, hour, can_bind, are_all=True)
        hours_away = np.abs(day.network.parts(binding).hour - hour)
        return hour_alone(search, budget, hour, binding[np.argsort(hours_away, kind="stable")])

    return budget.side_by_side(solve_hour, range(day.hours))


def hour_alone(
    search: Search, budget: Budget, hour: int, limits: np.ndarray, are_all: bool = False
) -> HourAlone:
    """Prices the limits, if they are all that can bind. Else it prices the first few."""
    day, effort, baseline = search.day, search.effort, search.goal.baseline
    stores = np.s_[len(day.units.ids) :]
    stores_offer_reserve = day.reserve.wanted[:, stores, hour].any()
    if stores_offer_reserve or baseline.shortage_mw[:, hour].any() or budget.spent():
        return HourAlone()
    paid_mw = taken_mw(day, baseline.schedule)
    from_stores_mw = day.by_bus(baseline.schedule.sold_mw[stores], day.storage.bus)
    model = MarketModel(day.hour_alone(hour, paid_mw - from_stores_mw), effort.many_buses)

    def in_this_hour(some: np.ndarray) -> np.ndarray:
        own = np.array(list(dict.fromkeys(day.network.in_hour(some, 0))), np.int64)
        return own[model.day.network.is_in_force(own)]

    priced = in_this_hour(limits) if are_all else in_this_hour(limits)[: effort.hour_limits // 3]
    output_mw = baseline.schedule.energy_mw[:, [hour]].sum(axis=0)
    exact = ExactModel(model, model.program, paid_mw[:, [hour]], output_mw, [priced])
    watched = Limits(model, np.sort(in_this_hour(search.limits.watched)))
    nodes = effort.hour_bound_nodes if are_all else effort.hour_pattern_nodes
    found = exact.solve(watched, budget, search.gap_dollars / day.hours, within_nodes(nodes))
    search.report(f"hour {hour + 1} alone")

    result = HourAlone()
    if are_all and found.status != "infeasible":
        unserved_value = unserved_values(day, baseline.schedule)[:, hour].sum()
        result = replace(result, bound=found.bound + unserved_value)
    if found.values is not None:
        prices = candidate_prices(model, model.schedule(found.values), Budget(effort=effort))
        result = replace(result, pattern=pattern_of(model.day, prices, 0))
    return result
