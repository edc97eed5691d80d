"""Buyers in the market's program. They have only limits, and no rows of their own."""

import numpy as np

from pcm_core.resources.buyer.arrays import Buyers
from pcm_core.resources.columns import Columns, Summand, bounded_columns
from pcm_core.schedule import Schedule
from pcm_core.solver.model import Model
from pcm_core.solver.program import values_at


class BuyerColumns(Columns):
    """A buyer takes all that it bids for, less its `unserved` blocks, at their bid value."""

    def __init__(self, model: Model, buyers: Buyers) -> None:
        self.ids, self._buyers = buyers.ids, buyers
        self.unserved = bounded_columns(model, buyers.block_size_mw, buyers.block_price)

    def injections(self) -> list[Summand]:
        return [(self._buyers.bus, self.unserved, 1.0)]

    def quantities(self) -> dict[str, np.ndarray]:
        return {"bid not served": self.unserved}

    def read(self, values: np.ndarray, within_limits: np.ndarray) -> dict[str, np.ndarray]:
        unserved_mw = values_at(within_limits, self.unserved).sum(axis=2)
        return {"served_mw": np.maximum(self._buyers.capacity_mw - unserved_mw, 0)}

    def write(self, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
        buyers = self._buyers
        return [(self.unserved, buyers.block_size_mw - buyers.fill_blocks(schedule.served_mw))]
