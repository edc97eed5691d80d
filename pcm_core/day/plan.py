"""The day that a plan is made for: today, and then the first hours of the next date."""

from dataclasses import replace
from math import inf

import numpy as np

from pcm_core.day import MarketDay, build_day
from pcm_core.day.both_dates import BothDates, both_dates
from pcm_core.day.handover import last_interval_h
from pcm_core.resources.offers import BidRows
from pcm_core.resources.unit.arrays import FREE_START, Units, marked
from pcm_schemas.following import UnitDay
from pcm_schemas.inputs import DayInputs

# As initial_hours: off, but not yet for a whole hour.
_JUST_STOPPED = -0.5


def plan_day(inputs: DayInputs, next_date: DayInputs, today: MarketDay) -> MarketDay:
    """Return today and the next date's first `look_ahead_hours` hours, as one long day.

    Today's units and storage units keep their numbers.
    """
    both = both_dates(inputs, next_date)
    plan = build_day(both)
    later_mwh = BidRows(both.later.offers, both.resources.select("unit"), 1).daily_mwh()
    daily_mwh = _overlaid(plan.storage.daily_mwh, today.storage.daily_mwh)
    return replace(
        plan,
        units=_across_midnight(_under_todays_rules(plan.units, today.units), both),
        storage=replace(plan.storage, daily_mwh=daily_mwh),
        next_date=(range(inputs.hours, both.hours), later_mwh),
    )


def own_last_hours(inputs: DayInputs, plan: Units, today: Units) -> np.ndarray:
    """Return how many of today's last hours are each unit's own, given the next date's offers.

    It is NaN unless the next date's self-schedules add to them. Without this, load would pay for a
    start that only a self-schedule after midnight needs. A standing offer counts, since the next
    date will clear on it. A stand-in is not the unit's choice.
    """
    assert inputs.next_date
    midnight, offering = today.hours, set(inputs.next_date.tables["bids"]["unit"])
    takes = plan.price_taker[:, midnight:].any(axis=1) & ~plan.is_reset[:, midnight]
    takes = takes[: len(today.ids)] & np.array([unit in offering for unit in today.ids], bool)
    own_h = last_interval_h(plan.is_own[: len(today.ids), :midnight])
    return np.where(takes & (own_h > last_interval_h(today.is_own)), own_h, np.nan)


def _overlaid(planned: np.ndarray, todays: np.ndarray) -> np.ndarray:
    """Return a plan's array, with today's values for today's resources and hours."""
    found = planned.copy()
    found[tuple(map(slice, todays.shape))] = todays
    return found


def _under_todays_rules(units: Units, today: Units) -> Units:
    """Return the plan's units, with their initial state and must-run hours from today alone."""
    # Whether minimum times let such a unit be on tomorrow is for the plan to find.
    has_minimum_times = (units.hourly("min_up_h") > 1) | (units.hourly("min_down_h") > 1)
    always_on = units.always_on & (
        units.price_taker | ~has_minimum_times.any(axis=1, keepdims=True)
    )
    is_taken_out = (today.initial_hours > 0) & ~today.capacity_mw.any(axis=1)
    initial_hours = np.where(is_taken_out, _JUST_STOPPED, today.initial_hours)
    unlimited = np.full(always_on.shape, np.inf)
    return replace(
        units,
        always_on=_overlaid(always_on, today.always_on),
        is_reset=_overlaid(np.zeros_like(always_on), today.is_reset),
        reset_up_h=_overlaid(unlimited, today.reset_up_h),
        reset_down_h=_overlaid(unlimited, today.reset_down_h),
        overridden=_overlaid(np.zeros_like(units.overridden), today.overridden),
        initial_hours=_overlaid(units.initial_hours, initial_hours),
        initial_mw=_overlaid(units.initial_mw, today.initial_mw),
        daily_mwh=_overlaid(units.daily_mwh, today.daily_mwh),
    )


def _across_midnight(units: Units, both: BothDates) -> Units:
    """Return the units, without the limits that the next clearing would not hold them to.

    Those would make the plan infeasible. None binds across midnight for a unit that is out of
    service on the next date, or cannot follow the offers of both, or is new and already on.
    """
    midnight, later = both.today.hours, both.later
    offers = later.offers.filter(product="energy")
    in_service = set(offers.filter(offers["mw"] > 0)["unit"])
    rows = later.tables["units"]
    begins_on = {*rows.filter(rows["initial_hours"] > 0)["unit"]} - {*both.today.resources["unit"]}
    is_reset, overridden = units.is_reset.copy(), units.overridden.copy()
    up_h, down_h = units.reset_up_h.copy(), units.reset_down_h.copy()
    tiers = [[*own] for own in units.startup_tiers]
    for unit, name in enumerate(units.ids):
        if name not in in_service or name in begins_on:
            is_reset[unit, midnight] = True
        elif name in both.offered_days:
            if unit_day := _unbroken(units, unit, both):
                overridden[unit] = marked(unit_day.overrides, both.hours)
            is_reset[unit, midnight] = not unit_day
        if is_reset[unit, midnight] and name in in_service and name in later.offered_days:
            if_off, if_on = (_afresh(later, name, held) for held in (-1, 1))
            up_h[unit, midnight], down_h[unit, midnight] = if_off.first_h, if_on.first_h
            either = marked(if_off.overrides | if_on.overrides, later.hours)
            overridden[unit, midnight:] = either[: both.hours - midnight]
        if name in begins_on:
            up_h[unit, midnight], tiers[unit][midnight] = 1, FREE_START
    return replace(
        units,
        is_reset=is_reset,
        overridden=overridden,
        reset_up_h=up_h,
        reset_down_h=down_h,
        startup_tiers=tiers,
    )


def _unbroken(units: Units, unit: int, both: BothDates) -> UnitDay | None:
    """Return a unit's day over both dates, or None if its own offers break a limit at midnight."""
    name, midnight = units.ids[unit], both.today.hours
    most_mw, offered = both.outage_mw.get(name, [inf] * both.hours), both.offered_days[name]
    todays_mw = most_mw[:midnight] + [inf] * (both.hours - midnight)
    own = replace(
        offered,
        unit={**offered.unit, "initial_hours": units.initial_hours[unit]},
        must_be_on=(units.always_on[unit] | offered.must_be_on).tolist(),
    ).cut_to(todays_mw)
    if today := both.today.unit_days.get(name):
        own = replace(own, reset=today.reset, first_h=today.first_h, overrides=today.overrides)
    if (cut := own.cut_to(most_mw)).can_be_followed():
        return cut
    return own.under_outage(most_mw) if own.can_be_followed() else None


def _afresh(inputs: DayInputs, name: str, initial_hours: int) -> UnitDay:
    """Return a unit's day if its initial conditions are dropped."""
    offered = inputs.offered_days[name]
    reset = replace(offered, unit={**offered.unit, "initial_hours": initial_hours}).as_reset()
    return reset.under_outage(inputs.outage_mw[name]) if name in inputs.outage_mw else reset
