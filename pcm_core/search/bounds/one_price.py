"""A bound on the `candidate` payment of a market with one price in each hour.

It is a Lagrangian decomposition. With a multiplier m on each unit-hour's status u:

    payment >= sum over hours of min(the hour's payment + m u)
             + sum over units of min(its start-ups - m u)

Any multipliers give a bound, and subgradient steps find good ones.
"""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.balance import taken_mw
from pcm_core.schedule import Outcome
from pcm_core.search.bounds.hour_cases import HourCases
from pcm_core.search.on_off_intervals import OnOffIntervals
from pcm_core.solver.budget import Budget

# A proof looks at every case of every hour, where a step looks at only a few.
_STEPS_BETWEEN_PROOFS = 40
# The first step aims at this share of the payment. Each is shorter, and follows those before it.
_FIRST_STEP, _SHRINKING, _MOMENTUM = 0.02, 0.96, 0.7


def one_price_bound(day: MarketDay, baseline: Outcome, budget: Budget) -> float | None:
    """Return the bound on consumer cost, or None with a line limit, an island or a shortage."""
    if not day.network.is_one_price or baseline.shortage_mw.any():
        return None
    units, schedule = day.units, baseline.schedule
    output_mw, paid_mw = schedule.energy_mw.sum(axis=0), taken_mw(day, schedule).sum(axis=0)
    hours = [HourCases(day, t, output_mw[t], paid_mw[t]) for t in range(day.hours)]
    start_cost = day.uplift.share_paid_as_bid * units.hot_start_cost
    size_mw = units.capacity_mw.max(axis=1, keepdims=True)  # a large unit's steps are longer
    intervals = OnOffIntervals(units)

    multipliers, direction, bound = np.zeros(start_cost.shape), np.zeros(start_cost.shape), -np.inf
    for step in range(budget.effort.subgradient_steps + 1):
        least_starts, units_want = intervals.cheapest(-multipliers, start_cost)
        if step % _STEPS_BETWEEN_PROOFS == 0:
            least_hours = sum(hour.prove(multipliers[:, t]) for t, hour in enumerate(hours))
            bound = max(bound, float(least_starts.sum()) + least_hours)
        if not start_cost.any() or budget.spent():
            break
        hours_want = np.column_stack(
            [hour.likely_on(multipliers[:, t]) for t, hour in enumerate(hours)]
        )
        subgradient = hours_want - units_want
        direction = _MOMENTUM * direction + (1 - _MOMENTUM) * subgradient
        if (size_mw * direction**2).sum() < 1e-9:
            break
        length = max((size_mw * direction**2).sum(), (size_mw * subgradient**2).sum())
        dollars = _FIRST_STEP * _SHRINKING**step * abs(baseline.payment)
        multipliers += dollars * size_mw * direction / length
    return bound + baseline.unserved_value
