"""Other schedules that bcm might have published, since they cost the same to within its gap."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcm_core.day import build_day
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import round_nearby
from pcm_core.price_rules import PRICE_RULES
from pcm_core.solver.budget import Budget
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Summary
from pcm_schemas.settings import Pricing

_GAP, _TRIES = 0.001, 8


def as_cheap(
    inputs: DayInputs, bcm: Summary, rules: Sequence[Pricing]
) -> Iterator[dict[str, float]]:
    """Each one's consumer cost, by price rule. They are found by jittering commitment costs."""
    model = MarketModel(build_day(inputs))
    limits, draw = Limits(model), np.random.default_rng(0)
    gap_dollars = _GAP * abs(float(bcm.bid_cost))
    for _ in range(_TRIES):
        cost = model.program.cost.copy()
        cost[model.on] *= 1 + draw.normal(0, 0.01, (len(model.on), 1))
        program, budget = replace(model.program, cost=cost), Budget(5)
        if (relaxed := limits.solve_linear(program, budget).values) is None:
            continue
        values = round_nearby(limits, program, relaxed, budget, gap_dollars / 4).values
        if values is None:
            continue
        paid: dict[str, float] = {}
        for rule in rules:
            found = (
                PRICE_RULES[rule]
                .for_day(model.day)
                .at_least_cost(limits, model.schedule(values), Budget())
            )
            if found and found.total_cost <= float(bcm.total_cost) + gap_dollars:
                paid[rule] = found.consumer_cost
        if paid:
            yield paid
