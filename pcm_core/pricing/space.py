"""Equation (16): every set of LMPs that the network allows, as part of a linear program."""

import numpy as np
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.solver.program import Extension
from schemas.limits import TOLERANCE_MW


class PriceSpace(Extension):
    """Columns for each island's price and each binding limit's shadow price, in some hours.

    `lmp` has a column for each bus and hour. Buses share one in an hour with no binding limit.
    """

    def __init__(
        self, day: MarketDay, hours: np.ndarray, limits: np.ndarray, dc_mw: np.ndarray, most: float
    ) -> None:
        super().__init__()
        network = day.network
        self.shadow = self.columns(len(limits), upper=most)
        self.lmp = np.zeros((len(network.buses), len(hours)), int)
        factors, limit_hour = network.linear(limits)[0], network.parts(limits).hour
        for n, t in enumerate(hours):
            island, own = network.topologies[t].island, limit_hour == t
            lmp = self.columns(island.max() + 1, lower=-np.inf)[island]
            if own.any():
                # lmp = its island's price - sum of shadow price x shift factor
                moved = np.flatnonzero(factors[own].any(axis=0))
                rows = self.rows(len(moved), 0, 0)
                self.put(rows, lmp[moved], -1)
                lmp[moved] = self.columns(len(moved), lower=-np.inf)
                self.put(rows, lmp[moved], 1)
                self.put(rows, self.shadow[own, None], factors[own][:, moved])
            self.lmp[:, n] = lmp
        # The end that a DC line could send more to is not the dearer one.
        room = network.dc_limit_mw[:, hours] - TOLERANCE_MW
        forward, reverse = (
            np.where(sign * dc_mw[:, hours] < room, 0, np.inf).ravel() for sign in (1, -1)
        )
        rows = self.rows(len(forward), -reverse, forward)
        for end, sign in zip(network.dc_ends.T, (-1, 1)):
            self.put(rows, self.lmp[end].ravel(), sign)

    def summing(self, weights: np.ndarray, width: int) -> np.ndarray:
        """The objective that adds up weight x LMP."""
        return np.bincount(self.lmp.ravel(), weights.ravel(), width)

    def of_cells(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Rows over bus x hours + hour, as rows over the LMP columns."""
        cells = self.lmp.size
        return rows @ sparse.csr_array((np.ones(cells), (np.arange(cells), self.lmp.ravel())))
