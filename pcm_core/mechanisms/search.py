"""Payment cost minimisation by `search` and by `exact`: which steps run, and in what order."""

from dataclasses import replace
from itertools import product

import numpy as np

from pcm_core.commitment.lines import solve_integer, solve_linear
from pcm_core.day import MarketDay
from pcm_core.mechanisms.exact import directions_that_can_bind, exact_program
from pcm_core.mechanisms.flips import flip_units
from pcm_core.mechanisms.hourly import hours_alone
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.menus import Menus
from pcm_core.mechanisms.narrowing import Narrowing
from pcm_core.schedule import may_be_made_whole
from pcm_core.solver.solve import PLAIN_BRANCHING, Tuning, within_nodes
from schemas.settings import Pricing

# In unit-hours. Up to the first, the exact model can finish; past the second, no master MILP can.
SMALL, LARGE = 200, 6000
_SMALL_BUSES = 30
# Commitments are tried one by one if they leave at most this many binaries open.
_FEW_BINARIES, _MOST_BINARIES = 6, 16


def bound_from_bid_cost(day: MarketDay, pricing: Pricing, least_bid_cost: float) -> float | None:
    """Every unit is paid its bid cost or more, unless it runs at a loss and is not made whole."""
    exposed = ~may_be_made_whole(day) & (day.capacity_mw > 0)
    if pricing == "dual":  # a dual can be any price, so such a loss has no limit
        return None if exposed.any() else least_bid_cost
    # A candidate's LMP covers its offer, so only a unit at its floor can lose.
    most_lost = np.maximum(day.floor_cost - day.floor_mw * day.lowest_offer, 0)
    return least_bid_cost - float(most_lost[exposed].sum())


def search(incumbent: Incumbent) -> None:
    day = incumbent.day
    large = day.floor_mw.size > LARGE
    if incumbent.pricing == "dual":
        if not try_every_commitment(incumbent, _FEW_BINARIES):
            _search_commitments(incumbent, large)
    elif large:
        incumbent.while_gaining(Narrowing(incumbent))
    else:
        hours = hours_alone(incumbent)
        incumbent.raise_bound(sum(hour.bound for hour in hours))
        menus = Menus(incumbent, [hour.pattern for hour in hours])
        incumbent.while_gaining(menus.whole_day, menus.until_windows_rest)
        small = day.floor_mw.size <= SMALL and len(day.network.buses) <= _SMALL_BUSES
        if small and not incumbent.done():
            solve_exactly(incumbent, within_nodes(20_000))


def _search_commitments(incumbent: Incumbent, large: bool) -> None:
    def flips(search: Incumbent) -> None:
        search.while_gaining(flip_units)

    if large:
        incumbent.while_gaining(flip_units, Narrowing(incumbent))
    else:
        menus = Menus(incumbent)
        incumbent.while_gaining(menus.whole_day, flips, menus.until_windows_rest, flips)


def exact(incumbent: Incumbent) -> str | None:
    """Returns a note if the method could not be exact."""
    if incumbent.pricing == "candidate":
        solve_exactly(incumbent, PLAIN_BRANCHING)
        return None
    if try_every_commitment(incumbent, _MOST_BINARIES):
        return None
    search(incumbent)
    return "Too many commitments to try them all under dual pricing, so the search ran instead."


def solve_exactly(incumbent: Incumbent, tuning: Tuning) -> None:
    model, budget = incumbent.model, incumbent.budget
    incumbent.report("exact model")
    directions = [directions_that_can_bind(model, t) for t in range(model.day.hours)]
    program = exact_program(model, model.program, directions)
    start = model.warm_start(incumbent.best.schedule, len(program.cost))
    # Short of the gap asked for, so that rounding to cents cannot carry the result past it.
    gap = 0.9 * budget.gap
    found, watched = solve_integer(model, program, incumbent.watched, budget, gap, start, tuning)
    if found.values is not None:
        # A binary a millionth from 0 still lets a sliver of a dear block through.
        integers = np.flatnonzero(program.integer)
        whole = program.fixing(integers, found.values[integers].round())
        for values in (solve_linear(model, whole, watched)[0].values, found.values):
            if values is not None:
                incumbent.offer(incumbent.price(model.schedule(values)), "exact model")
    incumbent.raise_bound(found.bound)


def try_every_commitment(incumbent: Incumbent, most_binaries: int) -> bool:
    """Returns False at once if there are too many. Having tried all, the best is its own bound."""
    day, schedule = incumbent.day, incumbent.best.schedule
    must_be_on, may_be_on = day.commitment_limits
    open_, may_idle = may_be_on & ~must_be_on, day.may_idle & may_be_on
    if open_.sum() + may_idle.sum() > most_binaries:
        return False
    for choices in product((True, False), repeat=int(open_.sum() + may_idle.sum())):
        if incumbent.budget.spent():
            return True
        on, idle = must_be_on.copy(), np.zeros(open_.shape, bool)
        on[open_], idle[may_idle] = np.split(np.array(choices, bool), [open_.sum()])
        enough = (day.capacity_mw * on).sum(axis=0) >= day.total_load_mw + day.requirement_mw - 1e-6
        if enough.all() and not (idle & ~on).any():
            commitment = replace(schedule, on=on, generating=on & ~idle)
            incumbent.offer(incumbent.price(commitment), "trying every commitment")
    incumbent.raise_bound(incumbent.best.payment)
    return True
