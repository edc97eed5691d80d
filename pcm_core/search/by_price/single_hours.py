"""The exact model for each hour by itself, which gives price patterns and a bound for the day.

Dropping all that ties hours together is a relaxation, so day's payment >= sum of hours' bounds.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pcm_core.day.balance import taken_mw
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.candidate.prices import candidate_prices
from pcm_core.search.exact import ExactModel, limits_that_can_bind
from pcm_core.search.master.patterns import Pattern, pattern_of
from pcm_core.search.state import Search
from pcm_core.solver.budget import Budget
from pcm_core.solver.solve import within_nodes
from pcm_schemas.errors import OutOfTime


@dataclass(frozen=True, eq=False)
class SingleHour:
    pattern: Pattern | None = None
    bound: float = -np.inf  # unless every limit that can bind was priced


def solve_single_hours(search: Search) -> list[SingleHour]:
    """Return each hour's best pattern and bound. It has no bound if many limits can bind."""
    day, effort, binding = search.day, search.effort, search.best.prices.limits
    budget = search.budget.share(0.6)  # these solves lower no payment by themselves

    def solve_hour(hour: int) -> SingleHour:
        can_bind = limits_that_can_bind(day, hour, effort.exact_limits)
        if can_bind is not None and len(can_bind) <= effort.hour_limits:
            return _solve_hour(search, budget, hour, can_bind, effort.hour_bound_nodes)
        hours_away = np.abs(day.network.parts(binding).hour - hour)
        nearest_first = binding[np.argsort(hours_away, kind="stable")]
        return SingleHour(propose_pattern(search, budget, hour, nearest_first))

    return budget.side_by_side(solve_hour, range(day.hours))


def propose_pattern(
    search: Search, budget: Budget, hour: int, limits: np.ndarray
) -> Pattern | None:
    """Return an hour's best pattern with only the first few of these limits priced, or None."""
    first_few = _in_hour(search, limits, hour)[: search.effort.pattern_limits]
    return _solve_hour(search, budget, hour, first_few, search.effort.hour_pattern_nodes).pattern


def _in_hour(search: Search, limits: np.ndarray, hour: int) -> np.ndarray:
    """The same limits in that hour, in order and once each, if they are in force there."""
    network = search.day.network
    own = np.array(list(dict.fromkeys(network.in_hour(limits, hour))), np.int64)
    return own[network.is_in_force(own)]


def _solve_hour(
    search: Search, budget: Budget, hour: int, limits: np.ndarray, nodes: int
) -> SingleHour:
    """Its bound holds only if the limits are all that can bind."""
    day, baseline = search.day, search.goal.baseline
    storage = np.s_[len(day.units.ids) :]
    storage_offers_reserve = day.reserve.wanted[:, storage, hour].any()
    if storage_offers_reserve or baseline.shortage_mw[:, hour].any() or budget.spent():
        return SingleHour()
    paid_mw = taken_mw(day, baseline.schedule)
    from_storage_mw = day.by_bus(baseline.schedule.sold_mw[storage], day.storage.bus)
    model = MarketModel(day.hour_alone(hour, paid_mw - from_storage_mw), search.effort.many_buses)

    # In that model this hour is the first.
    priced = day.network.in_hour(limits, 0)
    watched = day.network.in_hour(np.sort(_in_hour(search, search.limits.watched, hour)), 0)
    output_mw = baseline.schedule.energy_mw[:, [hour]].sum(axis=0)
    exact = ExactModel(model, model.program, paid_mw[:, [hour]], output_mw, [priced])
    gap_dollars = search.gap_dollars / day.hours
    found = exact.solve(Limits(model, watched), budget, gap_dollars, within_nodes(nodes))
    search.report(f"hour {hour + 1} alone")
    if found.status == "infeasible":  # only by rounding, since the baseline is feasible
        return SingleHour()

    bound = found.bound + day.buyers.unserved_values(baseline.schedule)[:, hour].sum()
    if found.values is not None:
        with suppress(OutOfTime):
            prices = candidate_prices(model, model.schedule(found.values), budget.to_the_end())
            return SingleHour(pattern_of(model.day, prices, 0), bound)
    return SingleHour(None, bound)
