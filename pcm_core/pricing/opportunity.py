"""Lost opportunity cost: what units could gain by leaving their schedule at the given prices."""

from dataclasses import replace

from pcm_core.model.market import MarketModel
from pcm_core.schedule import Outcome
from pcm_core.solver.solve import solve
from schemas.errors import PcmError


def lost_opportunity_cost(model: MarketModel, outcome: Outcome) -> float:
    """Every unit re-chooses its output and reserve, with its commitment unchanged."""
    day, schedule, prices = model.day, outcome.schedule, outcome.prices
    lmp = prices.lmp[day.units.bus]
    loss = model.program.cost - model.commitment_cost
    loss -= model.revenue(prices.lmp, prices.reserve_price)
    best = solve(replace(model.committing(model.units_alone, schedule).relaxed(), cost=loss))
    if best.values is None:
        raise PcmError("The solver could not work out the lost opportunity cost.")
    profit = (
        lmp * schedule.energy_mw
        - day.units.energy_cost(schedule.energy_mw)
        + (prices.reserve_price - day.units.reserve_offer_price) * schedule.reserve_mw
    )
    return max(-best.objective - float(profit.sum()), 0.0)
