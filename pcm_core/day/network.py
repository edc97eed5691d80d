"""The lossless DC network (3) in each hour, and its limits.

A limit is one side of a weighted sum of line flows in one hour: a line's rating, its emergency
rating under one contingency, or an interface's. It goes by a number, and a set of them is an array.
Lines and then interfaces are the elements, which have limits.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from pcm_core.day.topology import NOISE, Topology
from schemas.following import by_hour
from schemas.inputs import DayInputs
from schemas.limits import TOLERANCE_MW

NO_LIMITS = np.zeros(0, np.int64)


class LimitParts(NamedTuple):
    hour: np.ndarray
    element: np.ndarray
    contingency: np.ndarray  # -1 for none
    sign: np.ndarray  # 1 from from_bus to to_bus, else -1


def _numbers(ids: pl.Series, names: list[str]) -> np.ndarray:
    return ids.cast(pl.Enum(names)).to_physical().to_numpy().astype(int)


class Network:
    """Buses, lines and all the rest in id order."""

    def __init__(self, inputs: DayInputs) -> None:
        tables, hours = inputs.tables, inputs.hours
        lines, links, faces = tables["lines"], tables["dc_lines"], tables["interfaces"]
        self.buses: list[str] = tables["buses"]["bus"].to_list()
        self.lines: list[str] = lines["line"].to_list()
        self.dc_lines: list[str] = links["dc_line"].to_list()
        self.interfaces: list[str] = faces["interface"].unique().sort().to_list()
        self.elements = self.lines + self.interfaces
        ends, self.dc_ends = (
            np.column_stack([self.index(t["from_bus"]), self.index(t["to_bus"])])
            for t in (lines, links)
        )
        derated = np.full((lines.height + links.height, hours), np.inf)
        out = by_hour(tables["outages"], ["line"], hours)
        at = _numbers(out["line"], self.lines + self.dc_lines), out["hour"].to_numpy() - 1
        derated[at] = out["derated_mw"].fill_null(0).to_numpy()

        def rating(mw: pl.Series) -> np.ndarray:
            return mw.fill_null(np.inf).to_numpy()[:, None] * np.ones(hours)

        own, self.dc_limit_mw = np.split(derated, [lines.height])
        self.dc_limit_mw = np.minimum(self.dc_limit_mw, rating(links["limit_mw"]))
        self.rating_mw = np.minimum(own, rating(lines["limit_mw"]))
        emergency = np.minimum(own, rating(lines["emergency_mw"].fill_null(lines["limit_mw"])))
        sides = (
            faces.group_by("interface")
            .agg(pl.max("reverse_limit_mw", "limit_mw"))
            .sort("interface")
        )
        normal = np.where(own > 0, self.rating_mw, np.inf)
        # By reverse, forward and emergency; then element and hour.
        self._limit_mw = np.array(
            [
                np.vstack([normal, rating(sides["reverse_limit_mw"])]),
                np.vstack([normal, rating(sides["limit_mw"])]),
                np.vstack(
                    [np.where(own > 0, emergency, np.inf), np.full((sides.height, hours), np.inf)]
                ),
            ]
        )
        members = _numbers(faces["interface"], self.interfaces), _numbers(faces["line"], self.lines)
        weights = sparse.csr_array(
            (faces["weight"].to_numpy(), members), (sides.height, lines.height)
        )
        self._elements = sparse.vstack([sparse.eye_array(lines.height), weights], format="csr")

        lost = {name: {n} for n, name in enumerate(self.lines) if inputs.settings.n_minus_1}
        listed = tables["contingencies"]
        for name, line in zip(listed["contingency"], _numbers(listed["line"], self.lines).tolist()):
            lost.setdefault(name, set()).add(line)
        self.contingencies = sorted(lost)
        self._per_hour = 2 * max(len(self.elements), 1) * (len(lost) + 1)
        electrical = ends, lines["reactance"].to_numpy(), lines["phase_shift_deg"].to_numpy()
        built: dict[bytes, Topology] = {}
        for live in (own > 0).T:
            if live.tobytes() not in built:
                cases = [sorted(lost[name]) for name in self.contingencies]
                built[live.tobytes()] = Topology(
                    len(self.buses), self.lines, *electrical, live, cases
                )
        self.topologies = [built[live.tobytes()] for live in (own > 0).T]
        # Hours with the same state have the same limits.
        self.state = [hour.tobytes() for hour in derated.T]
        self._factors: dict[tuple[Topology, int], np.ndarray] = {}

    def index(self, buses: pl.Series) -> np.ndarray:
        return _numbers(buses, self.buses)

    @property
    def islands(self) -> np.ndarray:
        """By bus and hour. No two hours share a number."""
        counts = [0, *(topology.island.max() + 1 for topology in self.topologies)]
        return np.column_stack([t.island + n for t, n in zip(self.topologies, np.cumsum(counts))])

    @property
    def is_limited(self) -> np.ndarray:
        """By element and hour."""
        return np.asarray(np.isfinite(self._limit_mw[: 2 + bool(self.contingencies)]).any(axis=0))

    @property
    def has_limits(self) -> bool:
        return bool(self.is_limited.any())

    @property
    def is_one_price(self) -> bool:
        return not self.has_limits and not any(t.island.any() for t in self.topologies)

    def hour_alone(self, hour: int) -> "Network":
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
        """Flows by line and hour, from net injections by bus and hour."""
        flows = np.zeros(self.rating_mw.shape)
        for topology, hours in self._hours_by_topology().items():
            flows[:, hours] = topology.flows_mw(injection_mw[:, hours]) + topology.circling_mw
        return flows

    def limit(self, parts: LimitParts) -> np.ndarray:
        """A limit's number has four digits: its hour, element, contingency and side."""
        case = (
            parts.element.astype(np.int64) * (len(self.contingencies) + 1) + parts.contingency + 1
        )
        return parts.hour * self._per_hour + 2 * case + (parts.sign > 0)

    def in_hour(self, limits: np.ndarray, hour: np.ndarray | int) -> np.ndarray:
        """The same limits in another hour, where they may not be in force."""
        return hour * self._per_hour + limits % self._per_hour

    def parts(self, limits: np.ndarray) -> LimitParts:
        hour, rest = np.divmod(limits, self._per_hour)
        element, contingency = np.divmod(rest // 2, len(self.contingencies) + 1)
        return LimitParts(hour, element, contingency - 1, rest % 2 * 2 - 1)

    def limit_mw(self, limits: np.ndarray) -> np.ndarray:
        hour, element, contingency, sign = self.parts(limits)
        return self._limit_mw[np.where(contingency < 0, sign > 0, 2), element, hour]

    def is_in_force(self, limits: np.ndarray) -> np.ndarray:
        """A limit of one hour may not exist in another, where a line is out of service."""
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
        return np.append(element, outages.lost[columns]), np.append(
            1, outages.spread[element, columns]
        )

    def linear(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each limit's flow, toward the limit, is factors @ injections + the second value."""
        found = np.zeros((len(limits), len(self.buses) + 1))
        parts = self.parts(limits)
        for row, (hour, element, contingency) in enumerate(zip(*(p.tolist() for p in parts[:3]))):
            topology = self.topologies[hour]
            key = topology, element * self._per_hour + contingency
            if key not in self._factors:
                lines, weights = self._weights(topology, element, contingency)
                factors = weights @ topology.shift_factors(lines)
                factors[np.abs(factors) < NOISE] = 0
                self._factors[key] = np.append(factors, weights @ topology.circling_mw[lines])
            found[row] = self._factors[key]
        found *= parts.sign[:, None]
        return found[:, :-1], found[:, -1]

    def every_limit(self, hour: int, most: int) -> np.ndarray | None:
        """None if there are more than `most`."""
        side, element = np.nonzero(np.isfinite(self._limit_mw[:2, :, hour]))
        watched = np.flatnonzero(np.isfinite(self._limit_mw[2, :, hour]))
        if len(element) + 2 * len(watched) * len(self.contingencies) > most:
            return None
        found = [self.limit(LimitParts(np.array(hour), element, np.array(-1), side))]
        if len(cases := self.topologies[hour].outages.contingencies):
            line, case = np.nonzero(self._matters(hour, watched))
            found += [
                self.limit(LimitParts(np.array(hour), watched[line], cases[case], np.array(s)))
                for s in (-1, 1)
            ]
        return np.sort(np.concatenate(found))

    def _matters(self, hour: int, lines: np.ndarray) -> np.ndarray:
        """Contingencies that leave a line's flow as it is all make one limit, or none."""
        matters = self.topologies[hour].outages.affects(lines)
        tighter = np.flatnonzero(self._limit_mw[2, lines, hour] < self._limit_mw[1, lines, hour])
        matters[tighter, matters[tighter].argmin(axis=1)] = True
        return matters

    def reached(
        self, flows_mw: np.ndarray, share: float = 1.0, only_worst: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The limits filled to at least this share, in order, and the MW by which each is passed.

        With `only_worst`, each line has at most one contingency in an hour.
        """
        flow = self._elements @ flows_mw
        excess = np.array([-flow, flow]) - self._limit_mw[:2]
        side, element, hour = np.nonzero(
            np.array([-flow, flow]) >= share * self._limit_mw[:2] - TOLERANCE_MW
        )
        found = [
            (self.limit(LimitParts(hour, element, np.array(-1), side)), excess[side, element, hour])
        ]
        for topology, hours in self._hours_by_topology().items() if self.contingencies else ():
            if not len((outages := topology.outages).lost):
                continue
            most_added = outages.most_added_mw(flows_mw[:, hours])
            for t in hours:
                rating = self._limit_mw[2, : len(self.lines), t]
                lines = np.flatnonzero(
                    np.abs(flows_mw[:, t]) + most_added >= share * rating - TOLERANCE_MW
                )
                after = flows_mw[lines, t, None] + outages.added_mw(lines, flows_mw[:, t])
                size = np.abs(after)
                near = np.flatnonzero(size.max(axis=1) >= share * rating[lines] - TOLERANCE_MW)
                lines, after = lines[near], after[near]
                size = np.where(self._matters(t, lines), size[near], -np.inf)
                full = size >= share * rating[lines, None] - TOLERANCE_MW
                if only_worst:
                    full &= np.arange(size.shape[1]) == size.argmax(axis=1)[:, None]
                line, case = np.nonzero(full)
                parts = LimitParts(
                    np.array(t), lines[line], outages.contingencies[case], after[line, case]
                )
                found.append((self.limit(parts), size[line, case] - rating[lines[line]]))
        limits, excess = map(np.concatenate, zip(*found))
        order = np.argsort(limits)
        return limits[order], excess[order]

    def binding(self, flows_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits that may have a shadow price, and each element's overload by hour."""
        limits, excess = self.reached(flows_mw)
        hour, element, *_ = self.parts(limits)
        overload = np.zeros(self._limit_mw.shape[1:])
        np.maximum.at(overload, (element, hour), excess)
        overload[overload <= TOLERANCE_MW] = 0
        return limits[excess >= overload[element, hour] - TOLERANCE_MW], overload

    def describe(self, limit: int, stands: str, size: str = "") -> str:
        """As in "line A is at its limit", where `stands` is "is at"."""
        _, element, contingency, _ = map(int, self.parts(np.array(limit)))
        name = f"{'line' if element < len(self.lines) else 'interface'} {self.elements[element]}"
        if contingency < 0:
            return f"{name} {stands} its limit{size}"
        lost = self.contingencies[contingency]
        return f"{name} {stands} its emergency rating{size} if {lost} is lost"
