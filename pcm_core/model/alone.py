"""One unit's scheduling subproblem for the day, without the market's constraints."""

from dataclasses import replace

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import is_fractional
from pcm_core.solver.solve import PLAIN_BRANCHING, Highs, solve


class UnitAlone:
    """One unit's subproblem, kept loaded to be solved at many costs."""

    def __init__(self, model: MarketModel, unit: int) -> None:
        self._program = model.unit_program(unit)
        self._relaxation = Highs(self._program.relaxed())

    def cheapest(self, cost: np.ndarray) -> np.ndarray | None:
        """Return the unit's least-cost solution at these costs, or None if it has none.

        The LP relaxation is tried first, since its solution is nearly always integral.
        """
        self._relaxation.set_cost(cost)
        values = self._relaxation.run().values
        if values is not None and is_fractional(values[self._program.integer]).any():
            return solve(replace(self._program, cost=cost), tuning=PLAIN_BRANCHING).values
        return values
