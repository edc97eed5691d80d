"""Equation (16): every set of LMPs that the network allows, as part of a linear program."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pcm_core.network.limits import Network
from pcm_core.solver.budget import Budget
from pcm_core.solver.in_order import solve_in_order
from pcm_core.solver.program import Extension, Program
from pcm_schemas.limits import TOLERANCE_MW


class PriceSpace(Extension):
    """Columns for each island's price and each binding limit's shadow price, in some hours.

    `lmp` has a column for each bus and hour. Buses share one in an hour with no binding limit.
    """

    def __init__(
        self,
        network: Network,
        hours: np.ndarray,
        limits: np.ndarray,
        dc_mw: np.ndarray,
        most: float,
    ) -> None:
        super().__init__()
        self.shadow = self.columns(len(limits), upper=most)
        self.lmp = np.zeros((len(network.buses), len(hours)), int)
        self._defined, self._defining = np.zeros((2, 0), int)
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
                self._defined = np.append(self._defined, lmp[moved])
                self._defining = np.append(self._defining, rows)
            self.lmp[:, n] = lmp
        # The LMP cannot be higher at an end to which a DC line could send more.
        room = network.dc_limit_mw[:, hours] - TOLERANCE_MW
        most_rise = np.where(dc_mw[:, hours] < room, 0, np.inf).ravel()
        most_fall = np.where(-dc_mw[:, hours] < room, 0, np.inf).ravel()
        rows = self.rows(len(most_rise), -most_fall, most_rise)
        for end, sign in zip(network.dc_ends.T, (-1, 1)):
            self.put(rows, self.lmp[end].ravel(), sign)

    def summing(self, weights: np.ndarray, width: int) -> np.ndarray:
        """Return the objective that adds up weight x LMP."""
        return np.bincount(self.lmp.ravel(), weights.ravel(), width)

    def of_cells(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Return rows over bus x hours + hour as rows over the LMP columns."""
        cells = self.lmp.size
        return rows @ sparse.csr_array((np.ones(cells), (np.arange(cells), self.lmp.ravel())))

    def least(
        self, program: Program, objectives: Sequence[np.ndarray], budget: Budget
    ) -> np.ndarray | None:
        """Return the lexicographic minimum of the objectives, or None if there is none."""
        defined = self._defined
        if len(defined) < budget.effort.many_lmps:
            return solve_in_order(program, objectives, budget)
        # Put each congested LMP's definition in its place: values = substitution @ the others.
        identity = sparse.eye_array(len(program.cost), format="csr")
        substitution = identity - identity[defined].T @ program.matrix[self._defining]
        others = np.ones(len(program.row_lower), bool)
        others[self._defining] = False
        program = program.only_rows(others).with_rows(
            identity[defined], program.lower[defined], program.upper[defined]
        )
        # That makes its rows dense. Few of them ever bind, so they are lazy.
        lazy = program.rows_with(defined) & (program.row_lower < program.row_upper)
        program = replace(program, matrix=sparse.csr_array(program.matrix @ substitution))
        values = solve_in_order(program, [cost @ substitution for cost in objectives], budget, lazy)
        return None if values is None else substitution @ values
