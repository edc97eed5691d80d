"""The exact model for each hour alone, which gives price patterns and a bound for the day."""

from dataclasses import dataclass

import numpy as np

from pcm_core.mechanisms.exact import directions_that_can_bind, exact_program
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.master.patterns import Direction, Pattern, pattern_of
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.pricing.candidate import candidate_prices
from pcm_core.schedule import binding_directions
from pcm_core.solver.budget import Budget
from pcm_core.solver.solve import within_nodes

# With more priced lines than this, one hour's MILP no longer closes its gap.
_MOST_DIRECTIONS = 12


@dataclass(frozen=True, eq=False)
class HourAlone:
    pattern: Pattern | None
    bound: float  # -inf if some line that can bind was left unpriced


def hour_alone(
    search: Incumbent, budget: Budget, hour: int, in_play: list[Direction], try_all: bool = True
) -> HourAlone:
    """Prices every line that can bind if they are few and `try_all`, else those in play."""
    if budget.spent():
        return HourAlone(None, -np.inf)
    model = MarketModel(search.day.hour_alone(hour))
    directions = directions_that_can_bind(model, 0)
    whole = try_all and len(directions) <= _MOST_DIRECTIONS
    priced = directions if whole else in_play[: _MOST_DIRECTIONS // 3]
    program = exact_program(model, model.program, [priced])
    limits = Limits(model, np.reshape(search.limits.watched.any(axis=1), (-1, 1)))
    limit = within_nodes(2000 if whole else 100)
    found = limits.solve_integer(program, budget, budget.gap, tuning=limit)
    search.report(f"hour {hour + 1} alone")
    bound = found.bound if whole and found.status != "infeasible" else -np.inf
    if found.values is None:
        return HourAlone(None, bound)
    prices = candidate_prices(model.day, model.schedule(found.values))
    return HourAlone(pattern_of(model.day, prices, 0), bound)


def hours_alone(search: Incumbent) -> list[HourAlone]:
    """The lines in play are the incumbent's binding ones, those of the nearest hours first."""
    # These solves lower no payment by themselves, so they may not take all the time.
    day, budget = search.day, search.budget.share(0.6)
    binding = binding_directions(day, day.flows_mw(search.best.schedule.energy_mw))

    def solve_hour(hour: int) -> HourAlone:
        nearest = np.argsort(np.abs(np.arange(day.hours) - hour), kind="stable")
        found = [(int(n), int(binding[n, t])) for t in nearest for n in binding[:, t].nonzero()[0]]
        return hour_alone(search, budget, hour, list(dict.fromkeys(found)))

    return search.side_by_side(solve_hour, range(day.hours))
