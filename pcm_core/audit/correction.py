"""Checks that a correction keeps its day's commitment, and claims no more than it has shown."""

from copy import copy

import numpy as np

from pcm_core.audit.case import NEAR_MW, Case, Findings, where
from pcm_core.audit.physics import hours_in_state


def check_correction(case: Case) -> Findings:
    """Check the commitment against the one that was cleared, and that there is no cap or proof."""
    result, run = case.result, case.result.summary
    claims = (
        *(result.baseline, result.practice, run.practice_consumer_cost, run.max_cost_rise),
        *(run.baseline_total_cost, run.baseline_bid_cost, run.baseline_consumer_cost, run.bound),
    )
    if any(claim is not None for claim in claims):
        yield "a correction has no baseline, cap or bound"

    assert result.kept_schedules is not None
    count = len(case.schedules["is_on"])
    rows = result.kept_schedules["unit", "hour", "is_on", "energy_mw"]
    kept = case.grids("schedules", ["unit"], case.units[:count], rows=rows)
    on, kept_on = case.on[:count], kept["is_on"] > 0
    for broken, rule in (
        ((on != kept_on) & ~_has_no_choice(case)[:count], "is not on or off as it was cleared"),
        (
            on
            & kept_on
            & case.may_idle[:count]
            & (case.idle[:count] != (kept["energy_mw"] <= NEAR_MW)),
            "does not idle as it was cleared",
        ),
    ):
        yield from where(broken, "unit", case.units, rule)


def with_kept_overrides(case: Case) -> Case:
    """Return the case in which a unit that an outage takes from a kept commitment owes no time."""
    if not case.result.is_correction:
        return case
    freed, is_freed = copy(case), _is_taken_out(case)
    freed.overridden = case.overridden | {
        "min_up": case.overridden["min_up"] | (is_freed & case.was_on & ~case.on),
        "min_down": case.overridden["min_down"] | (is_freed & case.on & ~case.was_on),
    }
    return freed


def _is_taken_out(case: Case) -> np.ndarray:
    """Mark the units that an outage leaves unable to run, in an hour in which they were on."""
    assert case.result.kept_schedules is not None
    number = {unit: n for n, unit in enumerate(case.units)}
    is_out = np.zeros((len(number), 1), bool)
    for unit, hour in case.result.kept_schedules.filter("is_on")["unit", "hour"].rows():
        is_out[number[unit]] |= case.outage_mw[number[unit], hour - 1] == 0
    return is_out


def _has_no_choice(case: Case) -> np.ndarray:
    """Mark the hours in which a unit's offers or its minimum time decide that it is on, or off."""
    pays = case.unit("p_min_mw", 0) + case.minimum + case.no_load + case.starts.price.max(axis=2)
    is_costless = ~pays.any(axis=1, keepdims=True)
    by_offer = np.where(case.on, case.price_taker | is_costless, case.capacity == 0)
    minimum_h = np.where(case.on, case.unit("min_up_h", 1), case.unit("min_down_h", 1))
    held_h = hours_in_state(case)
    is_initial_state = held_h > np.arange(case.hours)
    is_held = (held_h < minimum_h) & (is_initial_state | ~_is_taken_out(case))
    # Above its shut-down limit, a unit cannot stop at midnight.
    is_held[:, :1] |= case.unit("initial_mw", 0) > case.step_limit("shutdown_mw")[:, :1]
    return np.asarray(by_offer | (is_held & (case.on == case.was_on)))
