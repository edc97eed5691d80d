"""Today's practice: the least-cost schedule, at marginal prices and with daily uplift."""

from copy import copy
from dataclasses import dataclass, replace

from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules import PRICE_RULES
from pcm_core.schedule import Outcome
from pcm_core.solver.budget import Budget
from pcm_core.uplift import DailyUplift
from pcm_schemas.errors import PcmError
from pcm_schemas.settings import Pricing, is_todays_practice, practice_pricing


@dataclass(frozen=True, eq=False)
class Practice:
    model: MarketModel
    outcome: Outcome


def todays_practice(
    limits: Limits, pricing: Pricing, least_cost: Outcome, budget: Budget
) -> Practice | None:
    """Return a bcm outcome as it is priced and settled today, or None if its rules are those."""
    day = limits.model.day
    if is_todays_practice(pricing, day.uplift.name):
        return None
    model = copy(limits.model)  # uplift changes no row of it
    model.day = replace(day, uplift=DailyUplift())
    rule = PRICE_RULES[practice_pricing(pricing)].for_day(day)
    # A result needs this figure, however late it is.
    budget = replace(budget, seconds=float("inf"))
    outcome = rule.as_published(model, least_cost.schedule, budget)
    outcome = outcome or rule.at_least_cost(
        Limits(model, limits.watched), least_cost.schedule, budget
    )
    if outcome is None:
        raise PcmError("The solver could not price today's practice.")
    return Practice(model, outcome)
