"""The lossless DC network (3) in each hour, and its limits.

A limit bounds one side of a weighted sum of line flows in one hour: a line's rating, its emergency
rating under one contingency, or an interface's. Each has an integer id, so a set of limits is an
array. An element is what has limits: the lines, and then the interfaces.
"""

from copy import copy
from math import prod
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from pcm_core.network.topology import NOISE, Topology
from pcm_schemas.following import by_hour
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW

NO_LIMITS = np.zeros(0, np.int64)
_REVERSE, _FORWARD, _EMERGENCY = range(3)
_SIGN = np.array([-1, 1])  # of each of the first two


class LimitParts(NamedTuple):
    """What a limit's id stands for. Each array has one entry for each limit."""

    hour: np.ndarray
    element: np.ndarray
    contingency: np.ndarray  # -1 for none
    sign: np.ndarray  # 1 from from_bus to to_bus, else -1


def _numbers(ids: pl.Series, names: list[str]) -> np.ndarray:
    return ids.cast(pl.Enum(names)).to_physical().to_numpy().astype(int)


def _rating_mw(limits: pl.Series) -> np.ndarray:
    """Return ratings shaped to broadcast over hours, with infinity for a blank."""
    return limits.fill_null(np.inf).to_numpy()[:, None]


class Network:
    """The network in every hour of one day. Buses, lines and the rest are in id order."""

    def __init__(self, inputs: DayInputs, may_cut_off_empty_buses: bool = True) -> None:
        tables = inputs.tables
        self.buses: list[str] = tables["buses"]["bus"].to_list()
        self.lines: list[str] = tables["lines"]["line"].to_list()
        self.dc_lines: list[str] = tables["dc_lines"]["dc_line"].to_list()
        self.interfaces: list[str] = tables["interfaces"]["interface"].unique().sort().to_list()
        self.elements = self.lines + self.interfaces
        self.dc_ends = self._ends(tables["dc_lines"])

        derated_mw = np.full((len(self.lines) + len(self.dc_lines), inputs.hours), np.inf)
        out = by_hour(tables["outages"].drop_nulls("line"), ["line"], inputs.hours)
        at = _numbers(out["line"], self.lines + self.dc_lines), out["hour"].to_numpy() - 1
        derated_mw[at] = out["derated_mw"].fill_null(0).to_numpy()
        # Hours with the same state have the same limits.
        self.state = [hour.tobytes() for hour in derated_mw.T]
        lines_mw, dc_lines_mw = np.split(derated_mw, [len(self.lines)])
        self.dc_limit_mw = np.minimum(dc_lines_mw, _rating_mw(tables["dc_lines"]["limit_mw"]))
        self._set_limits(tables["lines"], tables["interfaces"], lines_mw)
        is_used = self._is_used(inputs) | (not may_cut_off_empty_buses)
        self._set_topologies(inputs, lines_mw > 0, is_used)
        self._hour_shape = max(len(self.elements), 1), len(self.contingencies) + 1, 2
        self._factors: dict[tuple[Topology, int, int], np.ndarray] = {}

    def _ends(self, lines: pl.DataFrame) -> np.ndarray:
        return np.column_stack([self.index(lines["from_bus"]), self.index(lines["to_bus"])])

    def _is_used(self, inputs: DayInputs) -> np.ndarray:
        """Mark the buses with load in some hour, a resource, a buyer or a DC line."""
        load = inputs.tables["load"].filter(pl.col("mw") != 0)
        moved = (later[1] for name in ("units", "storage") if (later := inputs.later_rows(name)))
        sited = load, inputs.resources, inputs.tables["demand_bids"], *moved
        used = np.append(self.index(pl.concat(rows["bus"] for rows in sited)), self.dc_ends)
        return np.isin(np.arange(len(self.buses)), used)

    def _set_limits(self, lines: pl.DataFrame, faces: pl.DataFrame, derated_mw: np.ndarray) -> None:
        self.rating_mw = np.minimum(derated_mw, _rating_mw(lines["limit_mw"]))
        emergency = lines["emergency_mw"].fill_null(lines["limit_mw"])
        emergency_mw = np.minimum(derated_mw, _rating_mw(emergency))
        # By _REVERSE, _FORWARD and _EMERGENCY; then element and hour.
        self._limit_mw = np.full((3, len(self.elements), derated_mw.shape[1]), np.inf)
        of_lines, of_faces = np.split(self._limit_mw, [lines.height], axis=1)
        of_lines[:] = np.where(
            derated_mw > 0, [self.rating_mw, self.rating_mw, emergency_mw], np.inf
        )
        sides = (
            faces.group_by("interface")
            .agg(pl.max("reverse_limit_mw", "limit_mw"))
            .sort("interface")
        )
        of_faces[_REVERSE] = _rating_mw(sides["reverse_limit_mw"])
        of_faces[_FORWARD] = _rating_mw(sides["limit_mw"])

        members = _numbers(faces["interface"], self.interfaces), _numbers(faces["line"], self.lines)
        weights = sparse.csr_array(
            (faces["weight"].to_numpy(), members), (sides.height, lines.height)
        )
        self._elements = sparse.vstack([sparse.eye_array(lines.height), weights], format="csr")

    def _set_topologies(
        self, inputs: DayInputs, in_service: np.ndarray, is_used: np.ndarray
    ) -> None:
        """Build each hour's topology. Hours with the same lines in service share one."""
        lines, listed = inputs.tables["lines"], inputs.tables["contingencies"]
        lost = {name: {n} for n, name in enumerate(self.lines) if inputs.settings.n_minus_1}
        for name, line in zip(listed["contingency"], _numbers(listed["line"], self.lines).tolist()):
            lost.setdefault(name, set()).add(line)
        self.contingencies = sorted(lost)
        cases = [sorted(lost[name]) for name in self.contingencies]
        physics = (
            self._ends(lines),
            lines["reactance"].to_numpy(),
            lines["phase_shift_deg"].to_numpy(),
        )
        built: dict[bytes, Topology] = {}
        for live in in_service.T:
            if live.tobytes() not in built:
                built[live.tobytes()] = Topology(is_used, self.lines, *physics, live, cases)
        self.topologies = [built[live.tobytes()] for live in in_service.T]

    def index(self, buses: pl.Series) -> np.ndarray:
        """Return the numbers of these buses."""
        return _numbers(buses, self.buses)

    @property
    def islands(self) -> np.ndarray:
        """Return island numbers by bus and hour. No two hours share a number."""
        counts = [0, *(topology.island.max() + 1 for topology in self.topologies)]
        return np.column_stack([t.island + n for t, n in zip(self.topologies, np.cumsum(counts))])

    @property
    def is_limited(self) -> np.ndarray:
        """Mark the elements and hours that have any limit."""
        limit_mw = self._limit_mw if self.contingencies else self._limit_mw[:_EMERGENCY]
        return np.asarray(np.isfinite(limit_mw).any(axis=0))

    @property
    def has_limits(self) -> bool:
        return bool(self.is_limited.any())

    @property
    def is_one_price(self) -> bool:
        """Return whether all buses always share an LMP: there is one island, and no limit."""
        return not self.has_limits and not any(t.island.any() for t in self.topologies)

    def hour_alone(self, hour: int) -> "Network":
        """Return the network of a day that has only this hour."""
        alone = copy(self)
        alone.topologies, alone.state = [self.topologies[hour]], [self.state[hour]]
        for name in ("dc_limit_mw", "rating_mw", "_limit_mw"):
            setattr(alone, name, getattr(self, name)[..., [hour]])
        return alone

    def _hours_by_topology(self) -> dict[Topology, list[int]]:
        return {
            t: [h for h, own in enumerate(self.topologies) if own is t] for t in self.topologies
        }

    def flows_mw(self, injection_mw: np.ndarray) -> np.ndarray:
        """Return flows by line and hour, from net injections by bus and hour."""
        flows = np.zeros(self.rating_mw.shape)
        for topology, hours in self._hours_by_topology().items():
            flows[:, hours] = topology.flows_mw(injection_mw[:, hours]) + topology.loop_flow_mw
        return flows

    def limit(self, parts: LimitParts) -> np.ndarray:
        """Return the limits' ids: their flat index by hour, element, contingency and side."""
        side = np.where(parts.sign > 0, _FORWARD, _REVERSE)
        place = parts.hour, parts.element, parts.contingency + 1, side
        return np.asarray(np.ravel_multi_index(place, (len(self.state), *self._hour_shape)))

    def in_hour(self, limits: np.ndarray, hour: np.ndarray | int) -> np.ndarray:
        """Return the ids of the same limits in another hour, where they may not be in force."""
        per_hour = prod(self._hour_shape)
        return hour * per_hour + limits % per_hour

    def parts(self, limits: np.ndarray) -> LimitParts:
        """Return each limit's hour, element, contingency and direction."""
        shape = len(self.state), *self._hour_shape
        hour, element, case, side = map(np.asarray, np.unravel_index(limits, shape))
        return LimitParts(hour, element, case - 1, np.where(side == _FORWARD, 1, -1))

    def limit_mw(self, limits: np.ndarray) -> np.ndarray:
        """Return each limit's rating."""
        hour, element, contingency, sign = self.parts(limits)
        side = np.where(sign > 0, _FORWARD, _REVERSE)
        return self._limit_mw[np.where(contingency < 0, side, _EMERGENCY), element, hour]

    def is_in_force(self, limits: np.ndarray) -> np.ndarray:
        """Mark the limits that exist in their hour. An outage can remove one."""
        hours, _, cases, _ = self.parts(limits)
        listed = [c < 0 or c in self.topologies[t].outages.columns for t, c in zip(hours, cases)]
        return np.isfinite(self.limit_mw(limits)) & np.array(listed, bool)

    def _weights(
        self, topology: Topology, element: int, contingency: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if contingency < 0:
            own = slice(*self._elements.indptr[element : element + 2])
            return self._elements.indices[own], self._elements.data[own]
        outages = topology.outages
        columns = outages.columns.get(contingency, slice(0))
        lines = np.append(element, outages.lost[columns])
        return lines, np.append(1, outages.spread[element, columns])

    def linear(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits' shift factors (PTDF) by bus, and their flows from phase shifts.

        flow toward the limit = shift factors @ injections + flow from phase shifts
        """
        found = np.zeros((len(limits), len(self.buses) + 1))
        parts = self.parts(limits)
        for row, (hour, element, contingency) in enumerate(zip(*(p.tolist() for p in parts[:3]))):
            topology = self.topologies[hour]
            key = topology, element, contingency
            if key not in self._factors:
                lines, weights = self._weights(topology, element, contingency)
                factors = weights @ topology.shift_factors(lines)
                factors[np.abs(factors) < NOISE] = 0
                self._factors[key] = np.append(factors, weights @ topology.loop_flow_mw[lines])
            found[row] = self._factors[key]
        found *= parts.sign[:, None]
        return found[:, :-1], found[:, -1]

    def every_limit(self, hour: int, most: int) -> np.ndarray | None:
        """Return all of one hour's limits, or None if there could be more than `most`."""
        side, element = np.nonzero(np.isfinite(self._limit_mw[:_EMERGENCY, :, hour]))
        watched = np.flatnonzero(np.isfinite(self._limit_mw[_EMERGENCY, :, hour]))
        if len(element) + 2 * len(watched) * len(self.contingencies) > most:
            return None
        found = [self.limit(LimitParts(np.array(hour), element, np.array(-1), _SIGN[side]))]
        if len(cases := self.topologies[hour].outages.contingencies):
            line, case = np.nonzero(self._matters(hour, watched))
            found += [
                self.limit(LimitParts(np.array(hour), watched[line], cases[case], np.array(s)))
                for s in (-1, 1)
            ]
        return np.sort(np.concatenate(found))

    def _matters(self, hour: int, lines: np.ndarray) -> np.ndarray:
        """Mark, by line and contingency, the emergency limits that are not redundant.

        Contingencies that leave a line's flow unchanged all give the same limit. One is kept if the
        emergency rating is below the normal one.
        """
        matters = self.topologies[hour].outages.affects(lines)
        limit_mw = self._limit_mw[:, lines, hour]
        tighter = np.flatnonzero(limit_mw[_EMERGENCY] < limit_mw[_FORWARD])
        matters[tighter, matters[tighter].argmin(axis=1)] = True
        return matters

    def reached(
        self, flows_mw: np.ndarray, share: float = 1.0, only_worst: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits loaded to at least this share, in order, and each one's excess MW.

        With `only_worst`, each line has at most one contingency in an hour.
        """
        flow_mw, limit_mw = self._elements @ flows_mw, self._limit_mw[:_EMERGENCY]
        toward_mw = np.array([-flow_mw, flow_mw])
        side, element, hour = at = np.nonzero(toward_mw >= share * limit_mw - TOLERANCE_MW)
        parts = LimitParts(hour, element, np.array(-1), _SIGN[side])
        found = [(self.limit(parts), toward_mw[at] - limit_mw[at])]
        for topology, hours in self._hours_by_topology().items():
            if self.contingencies and len(topology.outages.lost):
                added_mw = topology.outages.most_added_mw(flows_mw[:, hours])
                found += [
                    self._reached_after_loss(t, flows_mw[:, t], added_mw, share, only_worst)
                    for t in hours
                ]
        limits, excess_mw = map(np.concatenate, zip(*found))
        order = np.argsort(limits)
        return limits[order], excess_mw[order]

    def _reached_after_loss(
        self,
        hour: int,
        flow_mw: np.ndarray,
        most_added_mw: np.ndarray,
        share: float,
        only_worst: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `reached` does, for one hour's contingency limits.

        Two cheap screens first rule out most lines: a bound on what any contingency adds, and then
        the largest flow after any of them.
        """
        outages = self.topologies[hour].outages
        rating_mw = self._limit_mw[_EMERGENCY, : len(self.lines), hour]
        full_mw = share * rating_mw - TOLERANCE_MW
        lines = np.flatnonzero(np.abs(flow_mw) + most_added_mw >= full_mw)
        after_mw = flow_mw[lines, None] + outages.added_mw(lines, flow_mw)
        size_mw = np.abs(after_mw)
        near = size_mw.max(axis=1) >= full_mw[lines]
        lines, after_mw = lines[near], after_mw[near]

        size_mw = np.where(self._matters(hour, lines), size_mw[near], -np.inf)
        is_full = size_mw >= full_mw[lines, None]
        if only_worst:
            is_full &= np.arange(size_mw.shape[1]) == size_mw.argmax(axis=1)[:, None]
        line, case = at = np.nonzero(is_full)
        parts = LimitParts(
            np.array(hour), lines[line], outages.contingencies[case], np.sign(after_mw[at])
        )
        return self.limit(parts), size_mw[at] - rating_mw[lines[line]]

    def binding(self, flows_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits that may have a shadow price, and each element's overload by hour."""
        limits, excess = self.reached(flows_mw)
        hour, element, *_ = self.parts(limits)
        overload = np.zeros(self._limit_mw.shape[1:])
        np.maximum.at(overload, (element, hour), excess)
        overload[overload <= TOLERANCE_MW] = 0
        return limits[excess >= overload[element, hour] - TOLERANCE_MW], overload

    def describe(self, limit: int, stands: str, size: str = "") -> str:
        """Return words such as "line A is at its limit", where `stands` is "is at"."""
        _, element, contingency, _ = map(int, self.parts(np.array(limit)))
        name = f"{'line' if element < len(self.lines) else 'interface'} {self.elements[element]}"
        if contingency < 0:
            return f"{name} {stands} its limit{size}"
        lost = self.contingencies[contingency]
        return f"{name} {stands} its emergency rating{size} if {lost} is lost"
