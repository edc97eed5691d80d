"""The exact model for each hour alone, which gives price patterns and a bound for the day."""

from dataclasses import dataclass

import numpy as np

from pcm_core.mechanisms.exact import exact_program, limits_that_can_bind, settled_mw
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.master.patterns import Pattern, pattern_of
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.pricing.candidate import candidate_prices
from pcm_core.solver.budget import Budget
from pcm_core.solver.solve import within_nodes

# With more priced lines than this, one hour's MILP no longer closes its gap.
_MOST_PRICED = 12


@dataclass(frozen=True, eq=False)
class HourAlone:
    pattern: Pattern | None
    bound: float  # -inf if some line that can bind was left unpriced


def hour_alone(
    search: Incumbent, budget: Budget, hour: int, in_play: list[int], try_all: bool = True
) -> HourAlone:
    """Prices every limit that can bind if they are few and `try_all`, else those in play."""
    day, baseline, per_hour = search.day, search.goal.baseline, search.day.network.per_hour
    stores = day.reserve.wanted[:, len(day.units.ids) :, hour].any()
    if stores or baseline.shortage_mw[:, hour].any() or budget.spent():
        return HourAlone(None, -np.inf)
    paid_mw, output_mw = settled_mw(day, baseline.schedule)
    stored_mw = day.by_bus(baseline.schedule.sold_mw[len(day.units.ids) :], day.storage.bus)
    model = MarketModel(day.hour_alone(hour, paid_mw - stored_mw))
    network = model.day.network
    can_bind = limits_that_can_bind(model.day, 0)
    whole = try_all and can_bind is not None and len(can_bind) <= _MOST_PRICED
    priced = np.array(in_play, int)[network.is_in_force(np.array(in_play, int))][
        : _MOST_PRICED // 3
    ]
    priced = can_bind if whole and can_bind is not None else priced
    program = exact_program(model, model.program, paid_mw[:, [hour]], output_mw[[hour]], [priced])
    watched = np.unique(search.limits.watched % per_hour)
    limits = Limits(model, watched[network.is_in_force(watched)])
    limit = within_nodes(2000 if whole else 100)
    found = limits.solve_integer(program, budget, budget.gap, tuning=limit)
    search.report(f"hour {hour + 1} alone")
    bound = found.bound if whole and found.status != "infeasible" else -np.inf
    bound += float(
        search.model.unmet_cost
        @ (search.model.values_of(baseline.schedule) * (search.model.hour_of == hour))
    )
    if found.values is None:
        return HourAlone(None, bound)
    prices = candidate_prices(model.day, model.schedule(found.values))
    return HourAlone(pattern_of(model.day, prices, 0), bound)


def hours_alone(search: Incumbent) -> list[HourAlone]:
    """The lines in play are the incumbent's binding ones, those of the nearest hours first."""
    # These solves lower no payment by themselves, so they may not take all the time.
    day, budget = search.day, search.budget.share(0.6)
    hours, binding = np.divmod(search.best.prices.limits, day.network.per_hour)

    def solve_hour(hour: int) -> HourAlone:
        nearest = binding[np.argsort(np.abs(hours - hour), kind="stable")]
        return hour_alone(search, budget, hour, list(dict.fromkeys(nearest.tolist())))

    return search.side_by_side(solve_hour, range(day.hours))
