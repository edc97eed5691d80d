"""The hours in which a unit runs by its own choice, and so is not made whole.

They follow from its offers, and never from the market's schedule.
"""

from dataclasses import replace
from functools import cache
from math import ceil, inf

from pcm_schemas.following import UnitDay
from pcm_schemas.limits import HOURS, TOLERANCE_MW

Runs = tuple[range, ...]


def own_hours(unit_day: UnitDay, owed_h: int) -> tuple[list[int], int]:
    """Return the unit's own hours, from 0, and how many of the next day's first hours follow.

    They are those in which it is on if it keeps its self-schedules, starts as late as it can, and
    stops as soon as it can. With a minimum up time of 3, a self-schedule in hour 5 makes hours 5 to
    7 its own.

    `owed_h` is what the day before left. Any other minimum up time or ramp that holds it on at
    midnight is due to the market.
    """
    hours = len(unit_day.capacity_mw)
    owed_h = owed_h if unit_day.was_on and not unit_day.reset else 0
    if not owed_h and not any(unit_day.must_be_on):
        return [], 0
    unit_day = replace(unit_day, unit={**unit_day.unit, "initial_mw": None})
    for kept_h in range(min(owed_h, hours), -1, -1):  # as far as today's offers allow
        must_be_on = [t < kept_h or takes for t, takes in enumerate(unit_day.must_be_on)]
        if any(must_be_on) and (runs := _latest_runs(replace(unit_day, must_be_on=must_be_on))):
            return [t for run in runs for t in run], _owed_h(unit_day, runs[-1], owed_h)
    return [t for t, takes in enumerate(unit_day.must_be_on) if takes], 0


def _latest_runs(unit_day: UnitDay) -> Runs | None:
    """Return the latest on intervals that cover every must-run hour, or None if none do."""
    hours, must_be_on = len(unit_day.capacity_mw), unit_day.must_be_on

    @cache
    def on_from(first: int, continues: bool = False) -> Runs | None:
        earliest = 1 if continues and not unit_day.reset else unit_day.earliest_end(True, first)
        for end in range(int(min(earliest, hours)), hours + 1):
            if unit_day.least_mw(first, end, continues):
                rest = off_from(end, end)
                if rest is not None:
                    return range(first, end), *rest
        return None

    def off_from(first: int, began: float) -> Runs | None:
        due = next((t for t in range(first, hours) if must_be_on[t]), None)
        if due is None:
            return ()
        earliest = unit_day.earliest_end(False, began)
        starts = (t for t in range(due, first - 1, -1) if t >= earliest)
        return next(filter(None, map(on_from, starts)), None)

    if unit_day.reset or unit_day.was_on:
        return off_from(0, 0) or on_from(0, continues=True)
    return off_from(0, unit_day.unit["initial_hours"] or -inf)


def _owed_h(unit_day: UnitDay, run: range, owed_before_h: int) -> int:
    """Return the hours past midnight for which its minimum up time or ramps keep it on."""
    if run.stop < len(unit_day.capacity_mw):
        return 0
    continues = run.start == 0 and (unit_day.was_on or unit_day.reset)
    least_h = unit_day.min_up_h
    if continues:
        least_h = max(owed_before_h, unit_day.first_times_h[0] if unit_day.reset else 0)
    last_mw = unit_day.least_mw(run.start, run.stop, continues)[-1]
    return max(least_h - len(run), _hours_to_stop(unit_day, last_mw))


def _hours_to_stop(unit_day: UnitDay, from_mw: float) -> int:
    p_min_mw, ramp_mw = unit_day.unit["p_min_mw"], unit_day.limit("ramp_down_mw")
    last_mw = unit_day.most_before_stop_mw
    if from_mw <= last_mw + TOLERANCE_MW:
        return 0
    if not ramp_mw or (last_mw < p_min_mw and not unit_day.unit["condenser"]):
        return HOURS  # it can never stop
    return max(ceil((from_mw - last_mw - TOLERANCE_MW) / ramp_mw), 1)
