"""How the least-cost dispatches of one commitment can differ, which a proof must allow for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcm_core.model.lazy_limits import Limits
from pcm_core.schedule import Outcome, Schedule
from pcm_core.solver.budget import Budget


def has_one_dispatch(limits: Limits, commitment: Schedule, budget: Budget) -> bool:
    """Return whether the least-cost dispatches have no width, in a direction drawn at random."""
    model = limits.model
    program = model.fix_commitment(model.program, commitment)
    is_paid = model.quantities_of(*model.sellers) | model.column_mask(model.awards)
    direction = np.random.default_rng(0).normal(size=model.width) * is_paid
    one, other = (
        limits.copy().solve_in_order(program, [program.cost, own], budget)
        for own in (direction, -direction)
    )
    return (
        one is not None and other is not None and np.allclose(one[is_paid], other[is_paid], 0, 1e-6)
    )


def least_made_whole_mw(limits: Limits, outcome: Outcome, budget: Budget) -> np.ndarray:
    """Return a lower bound on each unit's MW in those dispatches, tight where it is made whole."""
    day, schedule = limits.model.day, outcome.schedule
    least_mw: np.ndarray = day.units.min_output_mw * schedule.generating
    revenue = outcome.prices.lmp[day.units.bus] * schedule.energy_mw
    is_losing = day.units.energy_cost(schedule.energy_mw) > revenue + 1e-6
    is_doubtful = day.made_whole_hourly & is_losing & (schedule.energy_mw > least_mw)
    if 0 < is_doubtful.sum() <= budget.effort.doubtful_unit_hours:
        least_mw[is_doubtful] = list(_least_outputs_mw(limits, outcome, is_doubtful, budget))
    return least_mw


def _least_outputs_mw(
    limits: Limits, outcome: Outcome, asked: np.ndarray, budget: Budget
) -> Iterator[float]:
    """For each unit-hour asked, the least in any dispatch of the commitment that costs no more."""
    model = limits.model
    program = model.fix_commitment(model.program, outcome.schedule)
    as_cheap = model.with_cost_at_most(program, outcome.total_cost + 1e-4)
    for unit, hour in np.argwhere(asked).tolist():
        energy = model.energy[[unit * model.day.hours + hour]].toarray()[0]
        found = limits.copy().solve_linear(replace(as_cheap, cost=energy), budget)
        yield model.day.units.min_output_mw[unit, hour] if found.values is None else found.objective
