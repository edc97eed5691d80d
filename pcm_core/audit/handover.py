"""Checks that the day ends as its handover says. What stores then hold is their `final_mwh`."""

import numpy as np

from pcm_core.audit.case import Case, Findings, Incomplete, where
from pcm_core.audit.physics import hours_in_state


def check_handover(case: Case) -> Findings:
    rows, run = case.result.handovers, case.result.summary
    if not case.settings.look_ahead_hours:
        if rows.height:
            yield "handovers has rows, but the market has no look-ahead"
        return
    if not rows.height:
        if "cleared without look-ahead" not in (run.note or ""):
            yield "the run has no handover, and does not say why"
        return
    if not run.next_date_hash:
        yield "the run does not name the data that its handover came from"

    is_on, owed_h, stored_mwh = map(case.handed_over, ("is_on", "hours_owed", "stored_mwh"))
    is_given = ~np.isnan([is_on, owed_h, stored_mwh])
    is_due = [~case.is_store, ~case.is_store, case.is_store]
    is_own_date = rows["trade_date"] == run.trade_date
    if rows.height != len(case.units) or (is_given != is_due).any() or not is_own_date.all():
        raise Incomplete("handovers does not have exactly one whole row for each unit and store")

    on = case.on[:, -1:]
    spell_h = np.where(on == case.was_on[:, -1:], hours_in_state(case)[:, -1:] + 1, 1)
    minimum_h = np.where(on, case.unit("min_up_h", 1), case.unit("min_down_h", 1))
    is_last = np.arange(case.hours) == case.hours - 1
    for broken, rule in (
        (~case.is_store & (on != is_on), "is not on or off as its handover says"),
        ((minimum_h - spell_h).clip(0) > owed_h, "owes more hours than its handover says"),
        (
            (stored_mwh < 0) | (stored_mwh > case.unit("capacity_mwh")),
            "its handover is not within its capacity",
        ),
    ):
        yield from where(broken & is_last, "unit", case.units, rule)
