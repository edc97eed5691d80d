"""The special rules that applied to one unit's day, in words."""

import polars as pl

from pcm.analysis.trade_off import dollars
from pcm_core.notes import override_warning
from pcm_core.uplift import UPLIFT_RULES
from pcm_schemas.checks.faults import counted, figure, hour_spans, named_hours
from pcm_schemas.following import by_hour
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result, is_under_current_rules


def _own_hours(inputs: DayInputs, result: Result, unit: str) -> list[str]:
    """Return the hours that make-whole leaves out because they are the unit's own."""
    own = result.schedules.filter("is_own", unit=unit)
    uplift = UPLIFT_RULES[inputs.settings.uplift](inputs.settings.make_whole)
    if not uplift.left_out(own["is_own"].to_numpy()).any():
        return []
    carried = " or those of the day before" * (unit in inputs.carried["unit"])
    if result.handovers.filter(pl.col("own_hours") > 0, unit=unit).height:
        carried += " or those of the next day"
    said = (
        f"Its own hours are {hour_spans(own['hour'])}: it takes the price in them, or must be on "
        f"to keep its self-schedules{carried}. Make-whole covers its other hours, but not the "
        "start-up of an on interval that includes an own hour."
    )
    if owed_h := own["own_hours_owed"][0]:
        said += f" The next day's first {counted(min(owed_h, 24), 'hour')} will be its own too."
    return [said]


def _pool(inputs: DayInputs, result: Result, unit: str) -> list[str]:
    """Return the cost of stored energy that a storage unit carries into and out of the day."""
    names = "carried_mwh", "carried_cost"
    ends = result.storage_schedules.filter(unit=unit)
    if not ends.height:
        return []
    before, after = inputs.carried_by("storage").filter(unit=unit)[names].row(0), ends[names].row(0)
    if not before[0] and not after[0]:
        return []
    start, end = (f"{figure(mwh)} MWh that cost {dollars(cost)}" for mwh, cost in (before, after))
    return [
        f"It carries {start} into the day, and {end} out of it. Make-whole counts that cost on "
        "the day when it discharges that energy."
    ]


def _dropped_initial_conditions(inputs: DayInputs, result: Result, unit: str) -> list[str]:
    if unit not in inputs.reset_units:
        return []
    said = "It could not follow its offers from its initial conditions, so those were dropped."
    unit_day, is_on = inputs.unit_days[unit], result.schedules.filter(unit=unit, hour=1)["is_on"][0]
    if is_on != unit_day.was_on and unit_day.first_h > 1:
        change, state = ("start", "on") if is_on else ("stop", "off")
        said += f" Its {change} in hour 1 still keeps it {state} for {unit_day.first_h} hours."
    return [said]


def _overridden_limits(inputs: DayInputs, result: Result, unit: str) -> list[str]:
    unit_day = inputs.unit_days.get(unit)
    return [str(override_warning(unit_day))] if unit_day and unit_day.overrides else []


def _no_offline_reserve(inputs: DayInputs, result: Result, unit: str) -> list[str]:
    """Return the hours in which minimum down time ruled out its non-spinning reserve offer."""
    offers = inputs.tables["bids"].filter(unit=unit, product="non_spinning")
    if not (unit_day := inputs.unit_days.get(unit)) or not offers.height:
        return []
    offered = set(by_hour(offers, ["unit"], inputs.hours).filter(pl.col("mw") > 0)["hour"])
    off_h, must_stay_off = max(-(unit_day.unit["initial_hours"] or -unit_day.min_down_h), 0), []
    for hour, is_on in result.schedules.filter(unit=unit).sort("hour")["hour", "is_on"].rows():
        off_h = 0 if is_on else off_h + 1
        if 0 < off_h < unit_day.min_down_h and hour in offered:
            must_stay_off.append(hour)
    if not must_stay_off:
        return []
    return [
        f"In {named_hours(must_stay_off)}, its minimum down time keeps it off, so it can carry no "
        "non-spinning reserve."
    ]


def rules_that_applied(inputs: DayInputs, result: Result, unit: str) -> list[str]:
    """Return a paragraph for each special rule that applied to a unit.

    There are none for a run under earlier rules, which these paragraphs may not describe.
    """
    if not is_under_current_rules(result.summary.rules_version):
        return []
    rules = _own_hours, _pool, _dropped_initial_conditions, _overridden_limits, _no_offline_reserve
    return [said for rule in rules for said in rule(inputs, result, unit)]
