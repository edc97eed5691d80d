"""Rechecks a result from its inputs alone. It shares no code with the model that made it."""

from itertools import chain, islice

from pcm_core.audit.case import Case, Incomplete
from pcm_core.audit.duals import check_dual_prices, check_lost_opportunity
from pcm_core.audit.money import check_money
from pcm_core.audit.physics import check_schedule
from pcm_core.audit.prices import check_candidate_prices, check_price_structure
from schemas.inputs import DayInputs
from schemas.results import Result

_MOST_FINDINGS = 50


def audit(inputs: DayInputs, result: Result) -> list[str]:
    """The ways in which a result breaks the market rules. An empty list is a pass."""
    try:
        case = Case(inputs, result)
    except Incomplete as gap:
        return [str(gap)]
    findings = list(
        islice(chain(check_schedule(case), check_price_structure(case)), _MOST_FINDINGS)
    )
    if findings:  # the other checks take a lawful schedule for granted
        return findings
    check_rule = check_dual_prices if result.summary.pricing == "dual" else check_candidate_prices
    rest = chain(check_rule(case), check_lost_opportunity(case), check_money(case))
    return list(islice(rest, _MOST_FINDINGS))
