"""Methods that prove their result, given time: one MILP, or trying every commitment."""

from pcm_core.day import MarketDay
from pcm_core.day.balance import taken_mw
from pcm_core.search.exact.commitments import try_every_commitment
from pcm_core.search.exact.program import ExactModel, limits_that_can_bind
from pcm_core.search.state import Search
from pcm_core.solver.program import Solution
from pcm_core.solver.solve import PLAIN_BRANCHING, Tuning

__all__ = [
    "ExactModel",
    "inexact_because",
    "limits_that_can_bind",
    "solve_exactly",
    "try_every_commitment",
]


def inexact_because(day: MarketDay) -> list[str]:
    """Return the features that make the model pay less than the rules, and so only a bound."""
    causes = {
        "daily uplift": len(day.units_made_whole_daily) > 0,
        "storage": day.storage.capacity_mw.any(),
        "more than one kind of reserve": not day.reserve.is_simple,
    }
    return [name for name, present in causes.items() if present]


def solve_exactly(search: Search, tuning: Tuning = PLAIN_BRANCHING) -> str | None:
    """Offer the exact model's solution and bound. Return why it does not apply, or None."""
    model, day, baseline = search.model, search.day, search.goal.baseline
    if baseline.shortage_mw.any():
        return "A shortage makes the payment a price times a quantity"
    can_bind = []
    for hour in range(day.hours):
        if (own := limits_that_can_bind(day, hour, search.effort.exact_limits)) is None:
            return "The network has too many limits to price them all"
        can_bind.append(own)
    paid_mw, output_mw = taken_mw(day, baseline.schedule), baseline.schedule.energy_mw.sum(axis=0)
    exact = ExactModel(model, search.goal.program, paid_mw, output_mw, can_bind)

    def solve(gap_dollars: float) -> Solution:
        search.report("exact model")
        start = search.best.schedule
        found = exact.solve(search.limits.copy(), search.budget, gap_dollars, tuning, start)
        search.add_bound("the exact model", found.bound)
        if found.values is not None:
            search.offer(search.price(model.schedule(found.values)), "exact model")
        return found

    search.solve_until_proven(solve)
    return None
