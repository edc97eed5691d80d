"""The commitment that a correction keeps."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.resources.unit.arrays import Units, marked
from pcm_schemas.following import Override
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Kept:
    """A commitment, and the day in which it is feasible."""

    day: MarketDay
    on: np.ndarray
    generating: np.ndarray
    overrides: dict[str, frozenset[Override]]  # by unit, those that only this commitment needs


def keeping(day: MarketDay, inputs: DayInputs, schedules: pl.DataFrame) -> Kept:
    """Return the commitment of a run's `schedules`, changed only where the market has no choice.

    A unit that now has no offer is off, and one that now takes the price is on. It then keeps its
    minimum times, unless an outage took it out. A condenser that idled still does.
    """
    units, rows = day.units, schedules.sort("unit", "hour")
    was_on, was_mw = (rows[n].to_numpy().reshape(-1, day.hours) for n in ("is_on", "energy_mw"))
    out = inputs.unit_outages.filter(most_mw=0)
    taken_out = set(rows.filter("is_on").join(out, on=["unit", "hour"])["unit"])

    on, overridden = was_on & units.may_be_on | units.must_be_on, units.overridden.copy()
    overrides = {}
    for unit, name in enumerate(units.ids):
        on[unit], broken = _followed(units, unit, on[unit], may_break=name in taken_out)
        if broken and name in taken_out:
            overrides[name] = broken
            overridden[unit] |= marked(broken, day.hours)
    generating = on & ~(units.may_idle & was_on & (was_mw <= TOLERANCE_MW))
    return Kept(
        replace(day, units=replace(units, overridden=overridden)), on, generating, overrides
    )


def _followed(
    units: Units, unit: int, wanted: np.ndarray, may_break: bool
) -> tuple[list[bool], frozenset[Override]]:
    """Return the wanted hours on, with minimum times held where it can, and the broken ones."""
    hours, broken = [], set()
    is_on, held_until = bool(units.initial_hours[unit] > 0), 0
    for t, is_wanted in enumerate(wanted.tolist()):
        if is_wanted != is_on and (t >= held_until or may_break or not units.is_open[unit, t]):
            if t < held_until:
                broken.add(Override(t, "min_up" if is_on else "min_down"))
            is_on = is_wanted
            held_until = t + (units.up_h if is_on else units.down_h)[unit, t]
        hours.append(is_on)
    return hours, frozenset(broken)
