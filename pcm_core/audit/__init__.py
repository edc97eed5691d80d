"""Rechecks a result from its inputs alone. It shares no code with the model that made it."""

from itertools import chain, islice
from typing import assert_never

from pcm_core.audit.case import Case, Findings, Incomplete
from pcm_core.audit.claims import check_baseline, check_status
from pcm_core.audit.correction import check_correction, with_kept_overrides
from pcm_core.audit.dispatch import (
    check_dc_lines,
    check_final_mwh_relaxation,
    check_least_cost,
    check_ties,
)
from pcm_core.audit.duals import check_dual_prices
from pcm_core.audit.handover import check_handover
from pcm_core.audit.money import check_money
from pcm_core.audit.network import Grid
from pcm_core.audit.own_hours import check_own_hours
from pcm_core.audit.physics import check_schedule
from pcm_core.audit.practice import check_practice, differs_only_in_settlement, practice_settings
from pcm_core.audit.prices import check_candidate_prices, check_price_structure
from pcm_core.audit.pricing_run import check_fast_start_prices
from pcm_core.audit.reserve import Requirements
from pcm_core.audit.response import Response, check_lost_opportunity
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result
from pcm_schemas.settings import Settings

_MOST_FINDINGS = 50


def audit(inputs: DayInputs, result: Result, baseline_too: bool = True) -> list[str]:
    """Return each way in which a result breaks the rules. An empty list is a pass.

    With `baseline_too`, its baseline and today's practice are audited as well.
    """
    settings, baseline, practice = inputs.settings, result.baseline, result.practice
    findings = _audit_one(inputs, settings, result)
    if baseline and baseline_too:
        findings += [f"in the baseline, {finding}" for finding in audit(inputs, baseline)]
    if practice and baseline_too:
        # `make_whole` has a say in which duals are published.
        is_proven = not findings and settings.make_whole
        is_proven = is_proven and differs_only_in_settlement(practice, baseline or result)
        found = _audit_one(inputs, practice_settings(settings), practice, is_proven)
        findings += [f"in today's practice, {finding}" for finding in found]
    return findings


def _audit_one(
    inputs: DayInputs, settings: Settings, result: Result, money_only: bool = False
) -> list[str]:
    try:
        return list(islice(_findings(Case(inputs, settings, result), money_only), _MOST_FINDINGS))
    except Incomplete as gap:
        return [str(gap)]


def _findings(case: Case, money_only: bool) -> Findings:
    grid, needs = Grid(case), Requirements(case)
    if not money_only:
        if found := list(islice(_check_feasible(case, grid, needs), _MOST_FINDINGS)):
            yield from found
            return  # the other checks assume a feasible schedule
        yield from _check_best(case, grid, needs)
        yield from check_own_hours(case)
    yield from check_money(case, grid, needs)
    yield from check_status(case)
    if case.result.is_correction:
        yield from check_correction(case)
    else:
        yield from chain(check_baseline(case), check_practice(case))


def _check_feasible(case: Case, grid: Grid, needs: Requirements) -> Findings:
    own_limits = check_schedule(with_kept_overrides(case))
    yield from chain(check_handover(case), own_limits, needs.check(), grid.check())
    if not case.has_pricing_run:
        yield from check_price_structure(case, grid)
        if case.result.pricing_dispatch.height:
            yield "pricing_dispatch has rows, but this rule has no pricing run"


def _check_best(case: Case, grid: Grid, needs: Requirements) -> Findings:
    """Check that, of all feasible MW and valid prices for the commitment, the rules pick these."""
    response, run = Response(case, needs), case.result.summary
    if run.pricing == "dual":
        yield from check_dual_prices(case, grid, needs, response)
    elif run.pricing == "fast_start":
        yield from check_fast_start_prices(case, grid)
    elif run.pricing == "candidate":
        yield from check_candidate_prices(case, grid, needs)
    else:
        assert_never(run.pricing)
    yield from check_ties(case, response)
    if run.pricing != "dual":  # dual prices have proven it already
        yield from check_least_cost(case, grid, needs, response)
    yield from check_dc_lines(case, grid)
    if run.mechanism == "bcm" and not run.hit_time_limit:
        yield from check_final_mwh_relaxation(case, grid, needs, response)
    yield from check_lost_opportunity(case, response)
