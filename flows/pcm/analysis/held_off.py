"""The offers, outages and limits that kept a unit from running, in words."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.resources.storage.arrays import Storage
from pcm_core.resources.unit.arrays import Units
from pcm_schemas.checks.faults import counted, figure, named_hours
from pcm_schemas.fleet import sizes
from pcm_schemas.following import by_hour
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.standing import SOLD


def marked_hours(marks: np.ndarray) -> str:
    """Return the marked hours as text, as in "hours 1-13, 15"."""
    return named_hours((np.flatnonzero(marks) + 1).tolist())


def offer_and_outages(inputs: DayInputs, unit: str) -> Iterator[str]:
    """Yield sentences on an offer that stood, lapsed or is missing, and on any outage."""
    offers = inputs.tables["bids"].filter(unit=unit, product="energy")
    record = inputs.standing_offers.filter(unit=unit)
    for offered_for, because in record["offered_for", "lapsed_because"].rows():
        if because is None:
            yield f"It filed no offer for this date, so its offer for {offered_for} stood."
        else:
            # An offer from before a sale was another participant's.
            which = "its last offer" if because == SOLD else f"its offer for {offered_for}"
            yield f"It filed no offer for this date, and {which} lapsed, because {because}."
    top = by_hour(offers, ["unit"], inputs.hours).group_by("hour").agg(pl.max("mw"))
    if not top.height:
        yield "It has no energy offer for this date, so it is out of service."
    elif missing := set(range(1, inputs.hours + 1)) - set(top["hour"]):
        yield f"It has no energy offer in {named_hours(missing)}, so it cannot run then."
    if withdrawn := top.filter(mw=0)["hour"].to_list():
        yield f"It is withdrawn in {named_hours(withdrawn)}, by an energy offer of 0 MW."
    yield from _outages(inputs, unit)


def _outages(inputs: DayInputs, unit: str) -> Iterator[str]:
    rows = by_hour(inputs.tables["outages"].filter(unit=unit), ["unit"], inputs.hours)
    p_min_mw = sizes(inputs.tables).filter(unit=unit)["p_min_mw"].item()
    levels = rows.sort("hour").group_by(pl.col("derated_mw").fill_null(0), maintain_order=True)
    for mw, hours in levels.agg("hour").rows():
        does = f"derates it to {figure(mw)} MW" if mw else "takes it out of service"
        said = f"The operator's outage {does} in {named_hours(hours)}"
        if 0 < mw < p_min_mw - TOLERANCE_MW:
            said += f". That is below its p_min_mw of {figure(p_min_mw)}, which takes it out"
        yield f"{said}."


def own_limits(
    day: MarketDay, resource: int, on: np.ndarray, output_mw: np.ndarray
) -> Iterator[str]:
    """Yield a sentence for each of its own limits that bears on its hours with no output."""
    count = len(day.units.ids)
    kind, at = (day.units, resource) if resource < count else (day.storage, resource - count)
    if not kind.capacity_mw[at].any():
        return
    if resource < count:
        yield from _down_times(day.units, at, on)
        yield from _start_limits(day.units, at, on, output_mw <= TOLERANCE_MW)
    elif output_mw.sum() <= TOLERANCE_MW:
        yield _stored_energy(day.storage, at)
    most_mwh, given_mwh = kind.daily_mwh[at], output_mw.sum()
    said = f"Its daily_energy limits it to {figure(most_mwh)} MWh"
    if given_mwh > max(most_mwh - TOLERANCE_MW, TOLERANCE_MW):
        yield f"{said}, all of which it gave."
    elif most_mwh < kind.capacity_mw[at].sum():
        yield f"{said}."


def _down_times(units: Units, at: int, on: np.ndarray) -> Iterator[str]:
    """Yield the down time that it owes the day before, or still owes once available again."""
    hour, is_offered = np.arange(units.hours), units.capacity_mw[at] > 0
    off_h, down_h = -units.initial_hours[at], int(units.min_down_h[at])
    is_owed = (hour < down_h - off_h) & (off_h > 0) & ~units.may_be_on[at] & is_offered
    if is_owed.any():
        yield (
            f"It began the day {counted(int(off_h), 'hour')} into its minimum down time of "
            f"{counted(down_h, 'hour')}, which keeps it off in {marked_hours(is_owed)}."
        )
    for stop in np.flatnonzero(_was_on(units, at, on) & ~on).tolist():
        is_down = (hour >= stop) & (hour < stop + units.down_h[at, stop])
        is_owed = is_down & is_offered & (np.cumsum(is_down & ~is_offered) > 0)
        if is_owed.any():
            yield (
                f"It stops in hour {stop + 1}, so its minimum down time of "
                f"{counted(down_h, 'hour')} still keeps it off in {marked_hours(is_owed)}."
            )


def _was_on(units: Units, at: int, on: np.ndarray) -> np.ndarray:
    return np.append(units.initial_hours[at] > 0, on[:-1])


def _start_limits(units: Units, at: int, on: np.ndarray, is_idle: np.ndarray) -> Iterator[str]:
    is_offered = units.capacity_mw[at] > 0
    needs_start = is_idle & is_offered & ~_was_on(units, at, on)
    min_mw, p_min_mw = units.min_output_mw[at], units.p_min_mw[at]
    # An outage can override these. A stop after an hour is limited across the next hour's start.
    limits_stop = np.append(~units.is_free_of["ramp_down"][at, 1:], False)
    is_limited = {
        "start": needs_start & ~units.is_free_of["ramp_up"][at],
        "stop after running": is_idle & is_offered & limits_stop,
    }
    for name, mw, cannot in (
        ("startup_mw", units.startup_mw[at], "start"),
        ("p_min_mw plus ramp_up_mw", p_min_mw + units.ramp_up_mw[at], "start"),
        ("shutdown_mw", units.shutdown_mw[at], "stop after running"),
    ):
        is_barred = is_limited[cannot] & (mw < min_mw - TOLERANCE_MW)
        if is_barred.any():
            yield (
                f"Its {name} of {figure(mw)} is below its minimum output, so it cannot {cannot} "
                f"in {marked_hours(is_barred)}."
            )
    up_h = units.up_h[at]
    is_short = np.array([not is_offered[t : t + up_h[t]].all() for t in range(units.hours)])
    if (is_barred := needs_start & is_short).any():
        yield (
            f"It cannot start in {marked_hours(is_barred)}, since it is not available for the "
            f"whole of its minimum up time of {counted(int(units.min_up_h[at]), 'hour')}."
        )


def _stored_energy(storage: Storage, at: int) -> str:
    share = storage.charge_efficiency[at] * storage.discharge_efficiency[at]
    return (
        f"It starts with {figure(storage.initial_mwh[at])} MWh, must end with at least "
        f"{figure(storage.final_mwh[at])}, and gives back {figure(100 * share)}% of what it takes."
    )
