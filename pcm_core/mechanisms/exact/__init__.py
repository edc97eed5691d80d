"""Methods that prove their result, given time: one MILP, or trying every commitment."""

from dataclasses import replace
from itertools import product

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.mechanisms.exact.program import exact_program, limits_that_can_bind, settled_mw
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.solver.solve import PLAIN_BRANCHING, Tuning

__all__ = [
    "exact_program",
    "inexact_because",
    "limits_that_can_bind",
    "settled_mw",
    "solve_exactly",
    "try_every_commitment",
]


def inexact_because(day: MarketDay) -> list[str]:
    """What leaves the model paying less than the rules would, so that it only gives a bound."""
    causes = {
        "daily uplift": day.daily_uplift,
        "storage": day.storage.capacity_mw.any(),
        "nested reserve": not day.reserve.is_simple,
    }
    return [name for name, present in causes.items() if present]


def solve_exactly(incumbent: Incumbent, tuning: Tuning = PLAIN_BRANCHING) -> str | None:
    """Returns why the model does not apply, if it does not."""
    model, budget, limits, goal = (
        incumbent.model,
        incumbent.budget,
        incumbent.limits.copy(),
        incumbent.goal,
    )
    if goal.baseline.shortage_mw.any():
        return "A shortage makes the payment a price times a quantity"
    can_bind = [limits_that_can_bind(model.day, t) for t in range(model.day.hours)]
    if len(priced := [hour for hour in can_bind if hour is not None]) < len(can_bind):
        return "The network has too many limits to price them all"
    incumbent.report("exact model")
    program = exact_program(
        model, goal.program, *settled_mw(model.day, goal.baseline.schedule), priced
    )
    start = model.warm_start(incumbent.best.schedule, len(program.cost))
    # Short of the gap asked for, so that rounding to cents cannot carry the result past it.
    gap = 0.9 * budget.gap
    found = limits.solve_integer(program, budget, gap, start, tuning)
    if found.values is not None:
        # A binary a millionth from 0 still lets a sliver of a dear block through.
        integers = np.flatnonzero(program.integer)
        whole = program.fixing(integers, found.values[integers].round())
        for values in (limits.solve_linear(whole).values, found.values):
            if values is not None:
                incumbent.offer(incumbent.price(model.schedule(values)), "exact model")
    incumbent.raise_bound(found.bound)
    return None


def try_every_commitment(incumbent: Incumbent, most_binaries: int) -> bool:
    """Returns False at once if there are too many. Having tried all, the best is its own bound."""
    day, schedule = incumbent.day, incumbent.best.schedule
    must_be_on, may_be_on = day.units.commitment_limits
    open_, may_idle = may_be_on & ~must_be_on, day.units.may_idle & may_be_on
    if open_.sum() + may_idle.sum() > most_binaries:
        return False
    least_mw = day.load_mw.sum(axis=0) - day.storage.capacity_mw.sum(axis=0) - 0.002
    least_mw -= incumbent.goal.baseline.schedule.shed_mw.sum(axis=0)
    for choices in product((True, False), repeat=int(open_.sum() + may_idle.sum())):
        if incumbent.budget.spent():
            return True
        on, idle = must_be_on.copy(), np.zeros(open_.shape, bool)
        on[open_], idle[may_idle] = np.split(np.array(choices, bool), [open_.sum()])
        if not (idle & ~on).any() and ((day.units.capacity_mw * on).sum(axis=0) >= least_mw).all():
            commitment = replace(schedule, on=on, generating=on & ~idle)
            incumbent.offer(incumbent.price(commitment), "trying every commitment")
    incumbent.raise_bound(incumbent.cost)
    return True
