"""The day that a plan is made for: today, and then the first hours of the next date."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pcm_core.day import MarketDay, build_day
from pcm_core.day.handover import last_interval_h
from pcm_core.resources.offers import BidRows
from pcm_core.resources.unit.arrays import Units
from pcm_schemas.following import by_hour, unit_days
from pcm_schemas.inputs import DayInputs
from pcm_schemas.rows import DAILY

# The keys within which an hour's rows replace blank-hour rows. Other tables have no blank hours.
_SERIES = {"bids": ["unit", "product"], "demand_bids": ["participant", "bus"], "outages": ["line"]}
_BIDDERS = {"bids": ["unit"], "demand_bids": ["participant", "bus"]}
# As initial_hours: off, but not yet for a whole hour.
_JUST_STOPPED = -0.5


@dataclass(frozen=True, eq=False)
class _BothDates(DayInputs):
    """The inputs of a plan, in which the next date's hours are numbered on from today's."""

    hours: int = 0


def plan_day(inputs: DayInputs, next_date: DayInputs, today: MarketDay) -> MarketDay:
    """Return today and the next date's first `look_ahead_hours` hours, as one long day."""
    ahead = min(inputs.settings.look_ahead_hours, next_date.hours)
    later_hours = range(inputs.hours, inputs.hours + ahead)
    later = {name: _with_stand_ins(name, inputs, next_date) for name in DAILY}
    tables = dict(inputs.tables)
    for name in DAILY:
        shifted = _hourly(name, later[name], ahead).with_columns(pl.col("hour") + inputs.hours)
        tables[name] = pl.concat([_hourly(name, inputs.tables[name], inputs.hours), shifted])
    # A daily_energy holds for one date, so it is set apart.
    tables["bids"] = tables["bids"].filter(pl.col("product") != "daily_energy")
    both = _BothDates(inputs.trade_date, inputs.settings, tables, hours=later_hours.stop)

    plan = build_day(both)
    later_mwh = BidRows(later["bids"], inputs.resources.select("unit"), 1).daily_mwh()
    units = _under_todays_rules(plan.units, today.units)
    return replace(
        plan,
        units=_reset_at_midnight(units, inputs, both, later["bids"], next_date.hours),
        storage=replace(plan.storage, daily_mwh=today.storage.daily_mwh),
        next_date=(later_hours, later_mwh),
    )


def own_last_hours(inputs: DayInputs, plan: Units, today: Units) -> np.ndarray:
    """Return how many of today's last hours are each unit's own, given the next date's offers.

    It is NaN unless the next date's self-schedules add to them. Without this, load would pay for a
    start that only a self-schedule after midnight needs.
    """
    assert inputs.next_date
    midnight, filed = today.hours, set(inputs.next_date.tables["bids"]["unit"])
    takes = plan.price_taker[:, midnight:].any(axis=1) & ~plan.is_reset[:, midnight]
    takes &= np.array([unit in filed for unit in plan.ids], bool)  # a stand-in is not its choice
    own_h = last_interval_h(plan.is_own[:, :midnight])
    return np.where(takes & (own_h > last_interval_h(today.is_own)), own_h, np.nan)


def _hourly(name: str, rows: pl.DataFrame, hours: int) -> pl.DataFrame:
    return by_hour(rows, _SERIES.get(name, []), hours)


def repeated_offers(inputs: DayInputs, next_date: DayInputs) -> int:
    """Return how many units and buyers have no row for the next date, and so repeat today's."""
    return sum(_repeated(name, inputs, next_date).n_unique(_BIDDERS[name]) for name in _BIDDERS)


def _repeated(name: str, inputs: DayInputs, next_date: DayInputs) -> pl.DataFrame:
    return inputs.tables[name].join(next_date.tables[name], on=_BIDDERS[name], how="anti")


def _with_stand_ins(name: str, inputs: DayInputs, next_date: DayInputs) -> pl.DataFrame:
    """Return the next date's table, with today's rows for each bidder that has none there.

    If the next date is longer, today's last hour repeats.
    """
    rows = next_date.tables[name]
    if name not in _BIDDERS:
        return rows
    repeated = _repeated(name, inputs, next_date)
    last = repeated.filter(hour=inputs.hours)
    beyond = range(inputs.hours + 1, next_date.hours + 1)
    return pl.concat(
        [rows, repeated, *(last.with_columns(hour=pl.lit(h, pl.Int64)) for h in beyond)]
    )


def _under_todays_rules(units: Units, today: Units) -> Units:
    """Return the plan's units, with their initial state and must-run hours from today alone."""
    # Whether minimum times let such a unit be on tomorrow is for the plan to find.
    has_minimum_times = (units.min_up_h > 1) | (units.min_down_h > 1)
    always_on = units.always_on & (units.price_taker | ~has_minimum_times[:, None])
    always_on[:, : today.hours] = today.always_on
    is_taken_out = (today.initial_hours > 0) & ~today.capacity_mw.any(axis=1)
    later = [(0, 0), (0, units.hours - today.hours)]
    return replace(
        units,
        always_on=always_on,
        is_reset=np.pad(today.is_reset, later),
        reset_up_h=np.pad(today.reset_up_h, later, constant_values=np.inf),
        reset_down_h=np.pad(today.reset_down_h, later, constant_values=np.inf),
        initial_hours=np.where(is_taken_out, _JUST_STOPPED, today.initial_hours),
        initial_mw=today.initial_mw,
        daily_mwh=today.daily_mwh,
    )


def _reset_at_midnight(
    units: Units, today: DayInputs, both: DayInputs, later_bids: pl.DataFrame, later_hours: int
) -> Units:
    """Return the units, with no limit across midnight for those that could not keep it.

    They are out of service on the next date, or cannot follow the offers of both dates. The next
    clearing would drop their initial conditions, so they must not make the plan infeasible.
    """
    in_service = set(later_bids.filter(pl.col("mw") > 0, product="energy")["unit"])
    is_reset, midnight = units.is_reset.copy(), today.hours
    for unit, name in enumerate(units.ids):
        if name not in in_service:
            is_reset[unit, midnight] = True
        elif unit_day := both.unit_days.get(name):
            unit_day = replace(
                unit_day,
                unit={**unit_day.unit, "initial_hours": units.initial_hours[unit]},
                must_be_on=units.always_on[unit].tolist(),
                reset=is_reset[unit, 0],
                first_h=today.unit_days[name].first_h if is_reset[unit, 0] else 1,
            )
            is_reset[unit, midnight] = not unit_day.can_be_followed()

    up_h, down_h = units.reset_up_h.copy(), units.reset_down_h.copy()
    reset = today.tables["units"].filter(is_reset[:, midnight])
    for unit_day in unit_days(reset, later_bids, later_hours):
        at = units.ids.index(unit_day.unit["unit"]), midnight
        up_h[at], down_h[at] = (
            replace(unit_day, unit={**unit_day.unit, "initial_hours": held}).as_reset().first_h
            for held in (-1, 1)
        )
    return replace(units, is_reset=is_reset, reset_up_h=up_h, reset_down_h=down_h)
