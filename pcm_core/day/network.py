"""The lossless DC network (3), kept sparse. Shift factors are computed only for lines in play."""

from threading import Lock

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.linalg import splu

from schemas.errors import BadInput, Fault


class Network:
    """Buses and lines in id order.

    Angles and shift factors are measured from the first bus in that order, whatever the market's
    reference bus. LMPs and flows do not depend on the choice, and this way nor do solver ties.
    """

    def __init__(self, buses: pl.DataFrame, lines: pl.DataFrame) -> None:
        self.buses: list[str] = buses["bus"].to_list()
        self.lines: list[str] = lines["line"].to_list()
        self.limit_mw = lines["limit_mw"].fill_null(np.inf).to_numpy()
        self._shift_factors: dict[int, np.ndarray] = {}
        self._lock = Lock()
        if not self.lines:
            return
        count = len(self.lines)
        ends = np.concatenate([self.index(lines["from_bus"]), self.index(lines["to_bus"])])
        incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)),
            shape=(count, len(self.buses)),
        )[:, 1:]
        self._flow_per_angle = sparse.diags_array(1 / lines["reactance"].to_numpy()) @ incidence
        try:
            self._susceptance = splu((incidence.T @ self._flow_per_angle).tocsc())
        except RuntimeError:
            cause = "negative reactances cancel the positive ones, so flows are undefined."
            raise BadInput(Fault("lines.csv", cause, field="reactance")) from None

    def index(self, buses: pl.Series) -> np.ndarray:
        return buses.cast(pl.Enum(self.buses)).to_physical().to_numpy().astype(int)

    def flows_mw(self, injection_mw: np.ndarray) -> np.ndarray:
        """Flows by line and hour, from net injections by bus and hour."""
        if not self.lines:
            return np.zeros((0, injection_mw.shape[1]))
        with self._lock:
            return self._flow_per_angle @ self._susceptance.solve(injection_mw[1:])

    def shift_factors(self, lines: np.ndarray) -> np.ndarray:
        """For each given line and each bus, the flow caused by injecting 1 MW there."""
        factors = np.zeros((len(lines), len(self.buses)))
        with self._lock:
            for row, line in enumerate(map(int, lines)):
                if line not in self._shift_factors:
                    found = self._susceptance.solve(self._flow_per_angle[[line]].toarray()[0])
                    self._shift_factors[line] = np.where(np.abs(found) < 1e-11, 0, found)
                factors[row, 1:] = self._shift_factors[line]
        return factors
