"""Checks that a run is set against today's practice: the least-cost commitment, as it is paid."""

import numpy as np

from pcm_core.audit.case import NEAR_MW, Case, Findings
from pcm_schemas.results import RESULT_TABLES, Result
from pcm_schemas.settings import Settings, is_todays_practice, practice_pricing


def practice_settings(settings: Settings) -> Settings:
    """Return the settings of today's practice: these, with daily make-whole."""
    return settings.model_copy(update={"uplift": "daily", "make_whole": True})


def check_practice(case: Case) -> Findings:
    """Check that today's practice belongs to this run. Its own audit is separate."""
    result, run, practice = case.result, case.result.summary, case.result.practice
    least_cost, is_pcm = result.baseline or result, run.mechanism == "pcm"
    is_todays = is_todays_practice(run.pricing, case.settings.uplift)
    if practice is None and is_pcm and not is_todays:
        yield "today's practice is missing"
        return
    due = (practice or least_cost).summary.consumer_cost if is_pcm else None
    if run.practice_consumer_cost != due:
        yield f"practice_consumer_cost is {run.practice_consumer_cost}, but should be {due}"
    if practice is None:
        return
    if is_todays:
        yield "the run has a separate practice, but its own rules are today's"
    today = practice.summary
    if (today.mechanism, today.pricing) != ("bcm", practice_pricing(run.pricing)):
        yield f"today's practice is not bcm with {practice_pricing(run.pricing)} prices"
    if _commitment(case, practice) != _commitment(case, least_cost):
        yield "today's practice does not have the least-cost schedule's commitment"
    if _ends(practice) != _ends(least_cost):
        yield "today's practice does not have the least-cost schedule's handover and final_mwh"


def differs_only_in_settlement(practice: Result, other: Result) -> bool:
    """Return whether the two have the same MW and prices, which then need only one audit."""
    one, two = (
        each.summary.model_dump(exclude={"uplift", "payment", "netted_payment", "congestion_rent"})
        for each in (practice, other)
    )
    tables = (name for name in RESULT_TABLES if name != "settlements")
    return one == two and all(getattr(practice, n).equals(getattr(other, n)) for n in tables)


def _commitment(case: Case, result: Result) -> set[tuple[str, int, bool]]:
    """Return each unit and hour that is on, and whether it idles as a condenser."""
    may_idle = {(case.units[n], t + 1) for n, t in np.argwhere(case.may_idle).tolist()}
    return {
        (unit, hour, (unit, hour) in may_idle and (mw or 0) <= NEAR_MW)
        for unit, hour, is_on, mw in result.schedules["unit", "hour", "is_on", "energy_mw"].rows()
        if is_on
    }


def _ends(result: Result) -> set[tuple]:
    return {*result.handovers.rows(), *result.storage_schedules["unit", "lowered_final_mwh"].rows()}
