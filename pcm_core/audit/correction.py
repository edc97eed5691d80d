"""Checks that a correction keeps its day's commitment, and claims no more than it has shown."""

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


def _has_no_choice(case: Case) -> np.ndarray:
    """Mark the hours in which a unit's offers or its minimum time decide that it is on, or off."""
    pays = case.unit("p_min_mw", 0) + case.minimum + case.no_load + case.starts.price.max(axis=2)
    is_costless = ~pays.any(axis=1, keepdims=True)
    by_offer = np.where(case.on, case.price_taker | is_costless, case.capacity == 0)
    minimum_h = np.where(case.on, case.unit("min_up_h", 1), case.unit("min_down_h", 1))
    is_held = hours_in_state(case) < minimum_h
    # Above its shut-down limit, a unit cannot stop at midnight.
    is_held[:, :1] |= case.unit("initial_mw", 0) > case.unit("shutdown_mw")
    return np.asarray(by_offer | (is_held & (case.on == case.was_on)))
