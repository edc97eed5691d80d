"""One unit's own problem for the day, free of the market around it."""

from dataclasses import replace

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import is_fractional
from pcm_core.solver.solve import PLAIN_BRANCHING, Highs, solve


class UnitAlone:
    def __init__(self, model: MarketModel, unit: int) -> None:
        self._program = model.unit_program(unit)
        self._relaxation = Highs(self._program.relaxed())

    def cheapest(self, cost: np.ndarray) -> np.ndarray | None:
        """The unit's best lawful day at these costs. Its relaxation is nearly always whole."""
        self._relaxation.set_cost(cost)
        values = self._relaxation.run().values
        if values is not None and is_fractional(values[self._program.integer]).any():
            return solve(replace(self._program, cost=cost), tuning=PLAIN_BRANCHING).values
        return values
