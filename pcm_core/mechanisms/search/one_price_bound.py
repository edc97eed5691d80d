"""A bound on the `candidate` payment of a market with one price in each hour.

Hours are tied only by a toll on each unit for being on. The hour pays it, and the unit gets it back
against its start-ups. Any tolls give a bound, and subgradient steps find good ones.
docs/formulation.md has the argument.
"""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.units import Units
from pcm_core.mechanisms.search.hour_cases import HourCases
from pcm_core.schedule import Outcome, taken_mw
from pcm_core.solver.budget import Budget

# A proof looks at every case of every hour, where a step looks at only a few.
_STEPS_BETWEEN_PROOFS = 40
# The first step aims at this share of the payment. Each is shorter, and follows those before it.
_FIRST_STEP, _SHRINKING, _MOMENTUM = 0.02, 0.96, 0.7
# Too low a cost would only weaken the bound, and too high a one would blur the sums.
_BARRED = 1e8
_OFF, _ON = 0, 1


def one_price_bound(day: MarketDay, baseline: Outcome, budget: Budget) -> float | None:
    """None where the method does not apply."""
    if not day.network.is_one_price or baseline.shortage_mw.any():
        return None
    units, schedule = day.units, baseline.schedule
    output_mw, paid_mw = schedule.energy_mw.sum(axis=0), taken_mw(day, schedule).sum(axis=0)
    hours = [HourCases(day, t, output_mw[t], paid_mw[t]) for t in range(day.hours)]
    start_cost = np.zeros(schedule.on.shape) if day.daily_uplift else units.hot_start_cost
    size_mw = units.capacity_mw.max(axis=1, keepdims=True)  # a large unit's toll moves further

    tolls, direction, bound = np.zeros(start_cost.shape), np.zeros(start_cost.shape), -np.inf
    for step in range(budget.effort.toll_steps + 1):
        least_starts, units_want = _least_starts(units, start_cost, tolls)
        if step % _STEPS_BETWEEN_PROOFS == 0:
            least_hours = sum(hour.prove(tolls[:, t]) for t, hour in enumerate(hours))
            bound = max(bound, least_starts + least_hours)
        if not start_cost.any() or budget.spent():
            break
        hours_want = np.column_stack([hour.likely_on(tolls[:, t]) for t, hour in enumerate(hours)])
        subgradient = hours_want - units_want
        direction = _MOMENTUM * direction + (1 - _MOMENTUM) * subgradient
        if (size_mw * direction**2).sum() < 1e-9:
            break
        length = max((size_mw * direction**2).sum(), (size_mw * subgradient**2).sum())
        dollars = _FIRST_STEP * _SHRINKING**step * abs(baseline.payment)
        tolls += dollars * size_mw * direction / length
    return bound + baseline.unserved_value


def _least_starts(
    units: Units, start_cost: np.ndarray, tolls: np.ndarray
) -> tuple[float, np.ndarray]:
    """The least start-up costs less tolls of all units, and when they are then on.

    By dynamic programming over spells on and off. A spell that begins and ends within the day keeps
    to the unit's minimum time. Arrays run over the spell's state, units and hours.
    """
    count, hours = tolls.shape
    must_be_on, may_be_on = units.must_be_on, units.may_be_on
    hourly = np.stack([np.where(must_be_on, _BARRED, 0), np.where(may_be_on, -tolls, _BARRED)])
    so_far = np.pad(hourly.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
    shortest_h = np.stack([units.min_down_h, units.min_up_h])[:, :, None]

    # The least cost up to a spell that begins in each hour, with its start-up.
    to_begin = np.zeros((2, count, hours))
    to_begin[_ON, :, 0] = np.where(units.initial_hours > 0, 0, start_cost[:, 0])
    # For a spell that ends before each hour, the best hour for it to have begun.
    began = np.zeros((2, count, hours + 1), int)
    for end in range(1, hours + 1):
        by_first_hour = to_begin[:, :, :end] + so_far[:, :, [end]] - so_far[:, :, :end]
        if end < hours:
            first = np.arange(end)
            by_first_hour[(first > 0) & (end - first < shortest_h)] = np.inf
        began[:, :, end], least = by_first_hour.argmin(axis=2), by_first_hour.min(axis=2)
        if end < hours:
            to_begin[_OFF, :, end] = least[_ON]
            to_begin[_ON, :, end] = least[_OFF] + start_cost[:, end]

    # Walk back from midnight, spell by spell.
    unit, state, on = np.arange(count), least.argmin(axis=0), np.zeros(tolls.shape, bool)
    first = began[state, unit, hours]
    for t in reversed(range(hours)):
        is_earlier_spell = t < first
        state = np.where(is_earlier_spell, 1 - state, state)
        first = np.where(is_earlier_spell, began[state, unit, t + 1], first)
        on[:, t] = state == _ON
    return float(least.min(axis=0).sum()), on
