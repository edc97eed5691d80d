"""Lost opportunity cost: what units could gain by leaving their schedule at the given prices."""

from dataclasses import replace

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.schedule import Outcome
from pcm_core.solver.solve import solve
from pcm_schemas.errors import PcmError


def lost_opportunity_cost(model: MarketModel, outcome: Outcome) -> float:
    """Return what units and storage would gain by choosing their own output and awards.

    The commitment and the prices stay as they are.
    """
    own = model.quantities_of(*model.sellers) | model.column_mask(model.awards)
    now = model.values_of(outcome.schedule)
    loss = np.where(own, model.program.cost - model.revenue(outcome.prices), 0)
    program = model.resources_alone.relaxed().with_fixed(np.flatnonzero(~own), now[~own])
    best = solve(replace(program.eased_for(now), cost=loss))
    if best.values is None:
        raise PcmError("The solver could not work out the lost opportunity cost.")
    return max(float(loss @ now) - best.objective, 0.0)
