"""The commitment that a correction keeps."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.resources.unit.arrays import Units
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Result


def kept_commitment(day: MarketDay, cleared: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return `on` and `generating` as the run had them, but where the market had no choice.

    A unit that now has no offer is off, and one that now takes the price is on. It then stays so
    for its minimum time. A condenser that idled still does.
    """
    units, rows = day.units, cleared.schedules.sort("unit", "hour")
    was_on, was_mw = (rows[n].to_numpy().reshape(-1, day.hours) for n in ("is_on", "energy_mw"))
    on = was_on & units.may_be_on | units.must_be_on
    for unit in np.flatnonzero((on != was_on).any(axis=1)).tolist():
        on[unit] = _with_minimum_times(units, unit, on[unit])
    return on, on & ~(units.may_idle & was_on & (was_mw <= TOLERANCE_MW))


def _with_minimum_times(units: Units, unit: int, wanted: np.ndarray) -> list[bool]:
    """Return the wanted hours on, with each start or stop held for its minimum time."""
    hours, is_on, held_until = [], bool(units.initial_hours[unit] > 0), 0
    for t, is_wanted in enumerate(wanted.tolist()):
        if is_wanted != is_on and (t >= held_until or not units.is_open[unit, t]):
            is_on = is_wanted
            held_until = t + (units.up_h if is_on else units.down_h)[unit, t]
        hours.append(is_on)
    return hours
