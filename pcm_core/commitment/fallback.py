"""A rough schedule for a very large market, in case time runs out before the relaxation ends."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.lazy_limits import Limits, Relaxation
from pcm_core.model.rounding import round_up
from pcm_core.solver.budget import Budget

# A unit stays off if cheaper ones cover this share of demand and reserve in every hour.
_AMPLE = 1.03


def by_merit(limits: Limits, budget: Budget) -> np.ndarray | None:
    """Return a rough solution, or None. Only units near the margin, by average cost, switch."""
    model, units = limits.model, limits.model.day.units
    must_be_on, may_be_on = units.must_be_on, units.may_be_on
    covered = _share_covered(model.day)
    stays_on = (units.initial_hours > 0) & may_be_on.all(axis=1) & (np.median(covered, axis=1) < 1)
    stays_off = (units.initial_hours < 0) & ~must_be_on.any(axis=1) & (covered.min(axis=1) > _AMPLE)
    values = np.zeros(model.width)
    values[model.on[stays_on]] = values[model.generating[stays_on]] = 1
    is_fixed = (stays_on | stays_off)[:, None]
    program = model.fix_commitment(model.program, model.schedule(values), is_fixed)

    relaxation = Relaxation(limits, program)
    if (relaxed := relaxation.solve(budget).values) is None:
        return None
    # Whatever runs at all is on, and a unit that never does is off.
    runs, is_free = relaxed[model.on] > 1e-5, (program.lower < program.upper)[model.on]
    relaxation.set_limits(model.on[is_free & runs], 1, 1)
    relaxation.set_limits(model.on[is_free & ~runs.any(axis=1, keepdims=True)], 0, 0)
    return round_up(relaxation, budget).values


def _share_covered(day: MarketDay) -> np.ndarray:
    """By unit and hour: the share of demand and reserve that it and all cheaper units cover."""
    units = day.units
    full_cost = units.energy_cost(units.capacity_mw) + units.no_load_cost
    average = np.where(units.must_be_on, -np.inf, full_cost / units.capacity_mw.clip(1e-9))
    order = np.argsort(average, axis=0, kind="stable")
    covered_mw = np.zeros(order.shape)
    np.put_along_axis(
        covered_mw, order, np.take_along_axis(units.reachable_mw, order, 0).cumsum(0), 0
    )
    return covered_mw / (day.demand_mw.sum(axis=0) + day.reserve.online_mw).clip(1)
