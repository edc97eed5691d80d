"""Rechecks a result from its inputs alone. It shares no code with the model that made it."""

from itertools import chain, islice

from pcm_core.audit.case import Case, Findings, Incomplete
from pcm_core.audit.claims import check_baseline, check_status
from pcm_core.audit.dispatch import check_dc_lines, check_giving_way, check_least_cost, check_ties
from pcm_core.audit.duals import check_dual_prices
from pcm_core.audit.handover import check_handover
from pcm_core.audit.money import check_money
from pcm_core.audit.network import Grid
from pcm_core.audit.physics import check_schedule
from pcm_core.audit.prices import check_candidate_prices, check_price_structure
from pcm_core.audit.pricing_run import check_fast_start_prices
from pcm_core.audit.reserve import Requirements
from pcm_core.audit.response import Response, check_lost_opportunity
from schemas.inputs import DayInputs
from schemas.results import Result

_MOST_FINDINGS = 50


def audit(inputs: DayInputs, result: Result, baseline_too: bool = True) -> list[str]:
    """The ways in which a result, or its baseline, breaks the rules. An empty list is a pass."""
    try:
        findings = list(islice(_findings(inputs, result), _MOST_FINDINGS))
    except Incomplete as gap:
        return [str(gap)]
    if result.baseline and baseline_too:
        findings += [f"in the baseline, {finding}" for finding in audit(inputs, result.baseline)]
    return findings


def _findings(inputs: DayInputs, result: Result) -> Findings:
    case = Case(inputs, result)
    grid, needs = Grid(case), Requirements(case)
    basic = chain(check_handover(case), check_schedule(case), needs.check(), grid.check())
    if not case.has_pricing_run:
        basic = chain(basic, check_price_structure(case, grid))
        if result.pricing_dispatch.height:
            yield "pricing_dispatch has rows, but this rule has no pricing run"
    if found := list(islice(basic, _MOST_FINDINGS)):  # the rest take a lawful schedule for granted
        yield from found
        return
    response = Response(case, needs)
    if case.has_pricing_run:
        yield from check_fast_start_prices(case, grid)
    elif result.summary.pricing == "dual":
        yield from check_dual_prices(case, grid, needs, response)
    else:
        yield from check_candidate_prices(case, grid, needs)
    if result.summary.rules_version >= 3:  # no run is held to a check that came after it
        yield from check_ties(case, response)
        if result.summary.pricing != "dual":  # dual prices have proven it already
            yield from check_least_cost(case, grid, needs, response)
    if result.summary.rules_version >= 4:
        yield from check_dc_lines(case, grid)
        if result.summary.mechanism == "bcm" and not result.summary.hit_time_limit:
            yield from check_giving_way(case, grid, needs, response)
    yield from check_lost_opportunity(case, response)
    yield from check_money(case, grid, needs)
    yield from check_status(inputs, result.summary)
    yield from check_baseline(result)
