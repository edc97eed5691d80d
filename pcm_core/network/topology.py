"""One topology's islands, shift factors (PTDF) and line outage distribution factors (LODF)."""

from functools import cached_property
from threading import Lock

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pcm_schemas.checks.reactances import cancelling_lines
from pcm_schemas.errors import BadInput, Fault

# Below this a factor is the arithmetic's noise.
NOISE = 1e-10
_BASE_MVA = 100


def islands_of(ends: np.ndarray, buses: int) -> np.ndarray:
    """Return each bus's island, given the two end buses of each line."""
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(buses, buses))
    return np.asarray(connected_components(graph, directed=False)[1])


class Topology:
    """The DC power flow for one set of lines in service.

    Angles count from each island's first bus in id order, whatever the reference bus. LMPs and
    flows do not depend on that choice, and this way the solver's ties do not either. `is_used`
    marks the buses that a contingency may not cut off.
    """

    def __init__(
        self,
        is_used: np.ndarray,
        lines: list[str],
        ends: np.ndarray,
        reactance: np.ndarray,
        shift_deg: np.ndarray,
        live: np.ndarray,
        contingencies: list[list[int]],
    ) -> None:
        self.live, self._lines, self._ends, self._reactance = live, lines, ends, reactance
        self._is_used, buses = is_used, len(is_used)
        self._refuse_cancelling(live)
        self.island = islands_of(ends[live], buses)
        self._free = np.setdiff1d(np.arange(buses), np.unique(self.island, return_index=True)[1])
        entries = np.outer(live, [1.0, -1.0]).ravel(), (np.arange(ends.size) // 2, ends.ravel())
        self._incidence = sparse.csr_array(entries, shape=(len(ends), buses))
        reduced = self._incidence[:, self._free]
        self._flow_per_angle = sparse.csr_array(sparse.diags_array(1 / reactance) @ reduced)
        self._solver = splu((reduced.T @ self._flow_per_angle).tocsc()) if live.any() else None
        self._lock, self._factors = Lock(), dict[int, np.ndarray]()
        push = (-_BASE_MVA * np.radians(shift_deg) / reactance * live)[:, None]
        # What phase shifts send round loops, with nothing injected.
        self.loop_flow_mw = push - self.flows_mw(self._incidence.T @ push)
        self._lost = [[line for line in lost if live[line]] for lost in contingencies]

    def _refuse_cancelling(self, live: np.ndarray) -> None:
        if len(found := cancelling_lines(self._ends[live], self._reactance[live])):
            lines = np.array(self._lines)
            names, out = ", ".join(lines[live][found][:12]), ", ".join(lines[~live][:12])
            cause = f"without line {out}, the reactances of lines {names} cancel."
            raise BadInput(Fault("lines.csv", cause, field="reactance"))

    def pieces_without(self, lost: list[int]) -> np.ndarray:
        """Return each bus's island once these lines are lost."""
        live = self.live.copy()
        live[lost] = False
        piece = islands_of(self._ends[live], len(self.island))
        opens_a_loop = len(lost) > piece.max() - self.island.max()
        if opens_a_loop and not self.is_split_into(piece):
            self._refuse_cancelling(live)
        return piece

    def is_split_into(self, piece: np.ndarray) -> bool:
        """Return whether `piece` separates used buses that now share an island."""
        return len(np.unique(piece[self._is_used])) > len(np.unique(self.island[self._is_used]))

    def flows_mw(self, injection_mw: np.ndarray) -> np.ndarray:
        """Return flows by line, for each column of injections by bus, without phase shifts."""
        if self._solver is None:
            return np.zeros((len(self.live), injection_mw.shape[1]))
        with self._lock:
            return self._flow_per_angle @ self._solver.solve(injection_mw[self._free])

    def shift_factors(self, lines: np.ndarray) -> np.ndarray:
        """Return the shift factors (PTDF): each given line's flow for 1 MW at each bus."""
        factors = np.zeros((len(lines), len(self.island)))
        with self._lock:
            if self._solver is not None and len(lines):
                if new := [line for line in lines.tolist() if line not in self._factors]:
                    found = self._solver.solve(self._flow_per_angle[new].toarray().T)
                    self._factors.update(zip(new, found.T))
                factors[:, self._free] = [self._factors[line] for line in lines.tolist()]
        return factors

    @cached_property
    def outages(self) -> "OutageFactors":
        """Return the line outage distribution factors of this topology's contingencies."""
        return OutageFactors(self)


def _cut_off(island: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """Return the buses outside the largest piece of each island."""
    size = np.bincount(piece)[piece]
    order = np.lexsort((-size, island))
    largest = piece[order[np.unique(island[order], return_index=True)[1]]]
    return np.flatnonzero(piece != largest[island])


def _spread(stays: np.ndarray, own: np.ndarray, empty_pieces: int) -> np.ndarray:
    """Return the LODF, which solve stays @ spread = own.

    Each empty piece that is cut off takes a rank from `stays`. All solutions give the same flows.
    The pseudo-inverse prices such a bus as if its MW were shared among the ends of the lost lines.
    """
    if not empty_pieces:
        return own / stays if len(stays) == 1 else np.linalg.solve(stays, own)
    left, sizes, right = np.linalg.svd(stays)
    kept = slice(len(sizes) - empty_pieces)
    return np.asarray(right[kept].T / sizes[kept] @ left[:, kept].T @ own)


class OutageFactors:
    """Line outage distribution factors (LODF): the share of a lost flow that each line takes.

    `spread` has a row for each line, and a column for each lost line of each contingency in force.
    """

    def __init__(self, topology: Topology) -> None:
        self.skipped: dict[int, np.ndarray] = {}  # by contingency: the buses that it cuts off
        self.columns: dict[int, slice] = {}
        spreads, lost_lines = [np.zeros((0, len(topology.live)))], list[int]()
        listed = [(number, lost) for number, lost in enumerate(topology._lost) if lost]
        for first in range(0, len(listed), 500):
            batch = listed[first : first + 500]
            every = [line for _, lost in batch for line in lost]
            # By lost line: each line's flow when 1 MW is sent from its one end to the other.
            sent = iter(topology.flows_mw(topology._incidence[every].T.toarray()).T.copy())
            for number, lost in batch:
                own = np.array([next(sent) for _ in lost])
                stays = np.eye(len(lost)) - own[:, lost]
                least = abs(stays[0, 0]) if len(lost) == 1 else np.linalg.svd(stays)[1].min()
                empty_pieces = 0
                if least < 1e-3:
                    piece = topology.pieces_without(lost)
                    if topology.is_split_into(piece):
                        self.skipped[number] = _cut_off(topology.island, piece)
                        continue
                    empty_pieces = piece.max() - topology.island.max()
                spread = _spread(stays, own, empty_pieces)
                spread[:, lost] = -np.eye(len(lost))
                self.columns[number] = slice(len(lost_lines), len(lost_lines) + len(lost))
                spreads.append(np.where(np.abs(spread) < NOISE, 0, spread))
                lost_lines += lost
        self.spread, self.lost = np.vstack(spreads).T.copy(), np.array(lost_lines, int)
        self.contingencies = np.array(list(self.columns), int)
        self._starts = np.array([columns.start for columns in self.columns.values()], int)
        self._size = np.abs(self.spread).astype(np.float32)

    def _by_contingency(self, by_column: np.ndarray) -> np.ndarray:
        if len(self._starts) == len(self.lost):
            return by_column
        return np.add.reduceat(by_column, self._starts, axis=1)

    def most_added_mw(self, flows_mw: np.ndarray) -> np.ndarray:
        """Return, by line, an upper bound on what any contingency adds in any of these hours."""
        lost_mw = np.abs(flows_mw[self.lost]).max(axis=1).astype(np.float32)
        return self._by_contingency(self._size * lost_mw).max(axis=1) * 1.0001

    def added_mw(self, lines: np.ndarray, flows_mw: np.ndarray) -> np.ndarray:
        """Return the change in one hour's flow, by given line and contingency."""
        return self._by_contingency(self.spread[lines] * flows_mw[self.lost])

    def affects(self, lines: np.ndarray) -> np.ndarray:
        """Mark, by given line and contingency, where the contingency can change the flow."""
        return self._by_contingency(self._size[lines]) > 0
