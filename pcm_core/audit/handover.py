"""Checks that the day ends as its handover says."""

import numpy as np

from pcm_core.audit.case import NEAR_MW, Case, Findings, Incomplete, where
from pcm_core.audit.physics import hours_in_state, stored_mwh


def check_handover(case: Case) -> Findings:
    """Check the last hour against the handover, or that a note says why there is none.

    A storage unit's least MWh become its `final_mwh`, and are checked as that.
    """
    rows, run = case.result.handovers, case.result.summary
    if not case.result.is_correction:  # which has one wherever it must end as the day did
        yield from _check_origin(case)
    if not rows.height:
        return

    is_on, owed_h, final_mwh = map(case.handed_over, ("is_on", "hours_owed", "stored_mwh"))
    is_given = ~np.isnan([is_on, owed_h, final_mwh])
    is_due = [~case.is_storage, ~case.is_storage, case.is_storage]
    is_own_date = rows["trade_date"] == run.trade_date
    least_mw, most_mw, most_mwh = map(case.handed_over, ("least_mw", "most_mw", "most_mwh"))
    is_stray = ~np.isnan([least_mw, most_mw, most_mwh]) & ~np.array(is_due)
    is_stray |= ~np.isnan(case.handed_over("own_hours")) & case.is_storage
    is_misfit = (is_given != is_due) | is_stray
    if rows.height != len(case.units) or is_misfit.any() or not is_own_date.all():
        raise Incomplete(
            "handovers does not have exactly one whole row for each unit and storage unit"
        )

    on = case.on[:, -1:]
    interval_h = np.where(on == case.was_on[:, -1:], hours_in_state(case)[:, -1:] + 1, 1)
    minimum_h = np.where(on, case.unit("min_up_h", 1), case.unit("min_down_h", 1))
    is_last = np.arange(case.hours) == case.hours - 1
    for broken, rule in (
        (~case.is_storage & (on != is_on), "is not on or off as its handover says"),
        ((minimum_h - interval_h).clip(0) > owed_h, "owes more hours than its handover says"),
        (case.energy < least_mw - NEAR_MW, "produces less than its handover's least_mw"),
        (case.energy > most_mw + NEAR_MW, "produces more than its handover's most_mw"),
        (stored_mwh(case) > most_mwh + NEAR_MW, "ends above its handover's most_mwh"),
        (
            (final_mwh < 0) | (final_mwh > case.unit("capacity_mwh")),
            "its handover is not within its capacity",
        ),
    ):
        yield from where(broken & is_last, "unit", case.units, rule)


def _check_origin(case: Case) -> Findings:
    result, looks_ahead = case.result, case.settings.look_ahead_hours
    if not result.handovers.height:
        if looks_ahead and "no_look_ahead" not in result.notes["kind"]:
            yield "the run has no handover, and does not say why"
    elif not looks_ahead:
        yield "handovers has rows, but the market has no look-ahead"
    elif not result.summary.next_date_hash:
        yield "the run does not name the data that its handover came from"
