"""Trying every commitment. That gives a bound under a rule that leaves pcm no other choice."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from pcm_core.day.units import Units
from pcm_core.mechanisms.payment import Search
from pcm_core.pricing.dual import least_payment_at_any_duals
from pcm_core.schedule import Outcome, Schedule, may_be_made_whole
from pcm_schemas.errors import OutOfTime
from pcm_schemas.limits import TOLERANCE_MW

_STAGE = "trying every commitment"


def try_every_commitment(search: Search, most_binaries: int) -> bool:
    """Returns False at once if there are too many."""
    if _binaries(search.day.units).sum() > most_binaries:
        return False
    bound = np.inf
    with suppress(OutOfTime):
        for commitment in _commitments(search):
            search.offer(outcome := search.price_commitment(commitment), _STAGE)
            search.budget.raise_if_spent()  # or this one may have gone unpriced
            if search.rule.fixes_dispatch and outcome and _may_meet_the_goal(search, outcome):
                bound = min(bound, _least_consumer_cost(search, outcome))
        search.add_bound(_STAGE, bound)
        if search.rule.has_pricing_run and bound == -np.inf:
            search.notes.append(
                "Every commitment was tried, but dispatches tie, so that is no proof."
            )
    return True


def _binaries(units: Units) -> np.ndarray:
    """By unit and hour: where a unit may be on or off, and where it may generate or idle."""
    return np.stack([units.is_open, units.may_idle & units.may_be_on])


def _commitments(search: Search) -> Iterator[Schedule]:
    """All that have capacity enough."""
    day, units, baseline = search.day, search.day.units, search.goal.baseline.schedule
    others_mw = day.storage.capacity_mw.sum(axis=0) + baseline.shed_mw.sum(axis=0)
    needed_mw = day.load_mw.sum(axis=0) - others_mw - 2 * TOLERANCE_MW
    binaries = _binaries(units)
    for sides in product((True, False), repeat=int(binaries.sum())):
        chosen = np.zeros(binaries.shape, bool)
        chosen[binaries] = sides
        on, idle = units.must_be_on | chosen[0], chosen[1]
        if not (idle & ~on).any() and ((units.capacity_mw * on).sum(axis=0) >= needed_mw).all():
            yield replace(baseline, on=on, generating=on & ~idle)


def _may_meet_the_goal(search: Search, outcome: Outcome) -> bool:
    """With its own dispatch, or with one that ties and gives less energy at negative prices."""
    goal, model = search.goal, search.model
    if search.cost_of(outcome) < np.inf:
        return True
    if outcome.total_cost > goal.most_cost or not goal.allows_shortage(outcome.shortage_mw).all():
        return False
    below_zero = (-outcome.prices.lmp[search.day.units.bus]).clip(0).ravel() @ model.energy
    program = model.fix_commitment(model.program, outcome.schedule)
    least = search.limits.copy().solve_in_order(program, [program.cost, below_zero], search.budget)
    return least is None or below_zero @ least <= goal.most_paid_below_zero


def _least_consumer_cost(search: Search, outcome: Outcome) -> float:
    """Of all least-cost dispatches of an outcome's commitment, at all duals that could be chosen.

    At their own duals they differ only in hourly make-whole, which grows with a losing unit's MW.
    At a pricing run's they can differ in every amount, so a tie among them leaves no bound.
    """
    if not outcome.prices.pricing_run:
        least_mw = _least_made_whole_mw(search, outcome)
    elif _has_one_dispatch(search, outcome.schedule):
        least_mw = outcome.schedule.energy_mw
    else:
        return -np.inf
    paid = least_payment_at_any_duals(search.model, outcome, least_mw, search.budget)
    return paid + outcome.unserved_value + outcome.shortage_cost


def _has_one_dispatch(search: Search, commitment: Schedule) -> bool:
    """Whether the least-cost dispatches have no width, in a direction that is drawn at random."""
    model = search.model
    program = model.fix_commitment(model.program, commitment)
    is_paid = model.column_mask(model.blocks, model.awards, model.charge, model.discharge)
    direction = np.random.default_rng(0).normal(size=model.width) * is_paid
    one, other = (
        search.limits.copy().solve_in_order(program, [program.cost, own], search.budget)
        for own in (direction, -direction)
    )
    return (
        one is not None and other is not None and np.allclose(one[is_paid], other[is_paid], 0, 1e-6)
    )


def _least_made_whole_mw(search: Search, outcome: Outcome) -> np.ndarray:
    day, schedule = search.day, outcome.schedule
    least_mw: np.ndarray = day.units.floor_mw * schedule.generating
    revenue = outcome.prices.lmp[day.units.bus] * schedule.energy_mw
    is_losing = may_be_made_whole(day) & (
        day.units.energy_cost(schedule.energy_mw) > revenue + 1e-6
    )
    is_doubtful = is_losing & (schedule.energy_mw > least_mw)
    if not day.daily_uplift and 0 < is_doubtful.sum() <= search.effort.doubtful_unit_hours:
        least_mw[is_doubtful] = list(_least_outputs_mw(search, outcome, is_doubtful))
    return least_mw


def _least_outputs_mw(search: Search, outcome: Outcome, asked: np.ndarray) -> Iterator[float]:
    """For each unit-hour asked, the least in any dispatch of the commitment that costs no more."""
    model = search.model
    program = model.fix_commitment(model.program, outcome.schedule)
    as_cheap = model.with_cost_at_most(program, outcome.total_cost + 1e-4)
    for unit, hour in np.argwhere(asked).tolist():
        energy = model.energy[[unit * model.day.hours + hour]].toarray()[0]
        found = search.limits.copy().solve_linear(replace(as_cheap, cost=energy), search.budget)
        yield model.day.units.floor_mw[unit, hour] if found.values is None else found.objective
