"""Of equally good dispatches, a correction takes the one that is nearest to the earlier run's.

Otherwise the solver's choice among ties would move MW, and so money, that the files did not touch.
"""

from collections.abc import Sequence

import numpy as np

from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension, Program


class Nearest(Limits):
    """Limits whose every dispatch has a last objective: the fewest MW of change from `earlier`."""

    def __init__(self, model: MarketModel, earlier: Schedule) -> None:
        super().__init__(model)
        others = model.column_mask(model.awards, model.shed, model.surplus)
        self._columns = np.flatnonzero(others | model.quantities_of(*model.resources))
        self._earlier_mw = model.values_of(earlier)[self._columns]

    def solve_in_order(
        self, program: Program, objectives: Sequence[np.ndarray], budget: Budget
    ) -> np.ndarray | None:
        # change >= MW - earlier MW, and change >= earlier MW - MW
        is_free = (program.lower < program.upper)[self._columns]
        columns, earlier_mw = self._columns[is_free], self._earlier_mw[is_free]
        lp = Extension(program)
        change = lp.columns(len(columns))
        for sign in (1, -1):
            lp.put(lp.rows(len(columns), lower=sign * earlier_mw), [change, columns], [[1], [sign]])
        wider = lp.program()
        objectives = [
            *(np.pad(cost, (0, len(change))) for cost in objectives),
            wider.sum_of(change),
        ]
        values = super().solve_in_order(wider, objectives, budget)
        return None if values is None else values[: len(program.cost)]
