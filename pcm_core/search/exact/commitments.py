"""Enumerating every commitment, for a market with only a few choices."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from pcm_core.resources.unit.arrays import Units
from pcm_core.schedule import Outcome, Schedule
from pcm_core.search.state import Search
from pcm_schemas.errors import OutOfTime
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.notes import Note

_STAGE = "trying every commitment"


def try_every_commitment(
    search: Search, most_binaries: int, least_cost_of: Callable[[Outcome], float] | None = None
) -> bool:
    """Price every commitment. Return False at once if there are over 2^`most_binaries`.

    `least_cost_of` bounds the consumer cost of an outcome's commitment from below. The least of
    those is then a bound for the day.
    """
    if _binaries(search.day.units).sum() > most_binaries:
        return False
    bound = np.inf
    with suppress(OutOfTime):
        for commitment in _commitments(search):
            search.offer(outcome := search.price_commitment(commitment), _STAGE)
            search.budget.raise_if_spent()  # or this one may have gone unpriced
            if outcome and least_cost_of:
                bound = min(bound, least_cost_of(outcome))
        search.add_bound(_STAGE, bound)
        if bound == -np.inf:
            said = (
                "Every commitment was tried, but that is no proof. One has no bound, as happens "
                "when its dispatches tie."
            )
            search.notes.append(Note("no_proof", said))
    return True


def _binaries(units: Units) -> np.ndarray:
    """By unit and hour: where a unit may be on or off, and where it may generate or idle."""
    return np.stack([units.is_open, units.may_idle & units.may_be_on])


def _commitments(search: Search) -> Iterator[Schedule]:
    """All that have capacity enough."""
    day, units, baseline = search.day, search.day.units, search.goal.baseline.schedule
    others_mw = sum(kind.capacity_mw.sum(axis=0) for kind in day.sellers if kind is not units)
    others_mw += baseline.shed_mw.sum(axis=0)
    needed_mw = day.load_mw.sum(axis=0) - others_mw - 2 * TOLERANCE_MW
    binaries = _binaries(units)
    for sides in product((True, False), repeat=int(binaries.sum())):
        chosen = np.zeros(binaries.shape, bool)
        chosen[binaries] = sides
        on, idle = units.must_be_on | chosen[0], chosen[1]
        if not (idle & ~on).any() and ((units.capacity_mw * on).sum(axis=0) >= needed_mw).all():
            yield replace(baseline, on=on, generating=on & ~idle)
