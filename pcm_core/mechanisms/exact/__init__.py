"""Methods that prove their result, given time: one MILP, or trying every commitment."""

from dataclasses import replace
from itertools import product

import numpy as np

from pcm_core.mechanisms.exact.program import directions_that_can_bind, exact_program
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.solver.solve import PLAIN_BRANCHING, Tuning

__all__ = ["directions_that_can_bind", "exact_program", "solve_exactly", "try_every_commitment"]


def solve_exactly(incumbent: Incumbent, tuning: Tuning = PLAIN_BRANCHING) -> None:
    model, budget, limits = incumbent.model, incumbent.budget, incumbent.limits.copy()
    incumbent.report("exact model")
    directions = [directions_that_can_bind(model, t) for t in range(model.day.hours)]
    program = exact_program(model, model.program, directions)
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


def try_every_commitment(incumbent: Incumbent, most_binaries: int) -> bool:
    """Returns False at once if there are too many. Having tried all, the best is its own bound."""
    day, schedule = incumbent.day, incumbent.best.schedule
    must_be_on, may_be_on = day.units.commitment_limits
    open_, may_idle = may_be_on & ~must_be_on, day.units.may_idle & may_be_on
    if open_.sum() + may_idle.sum() > most_binaries:
        return False
    for choices in product((True, False), repeat=int(open_.sum() + may_idle.sum())):
        if incumbent.budget.spent():
            return True
        on, idle = must_be_on.copy(), np.zeros(open_.shape, bool)
        on[open_], idle[may_idle] = np.split(np.array(choices, bool), [open_.sum()])
        enough = (day.units.capacity_mw * on).sum(
            axis=0
        ) >= day.total_load_mw + day.requirement_mw - 1e-6
        if enough.all() and not (idle & ~on).any():
            commitment = replace(schedule, on=on, generating=on & ~idle)
            incumbent.offer(incumbent.price(commitment), "trying every commitment")
    incumbent.raise_bound(incumbent.cost)
    return True
