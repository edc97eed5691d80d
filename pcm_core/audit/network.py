"""Checks of flows and limits. Flows are held to Kirchhoff's laws, whatever solved for them."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pcm_core.audit.case import NEAR_MW, PERHAPS_NEAR_MW, SURELY_NEAR_MW, Case, Findings, where


@dataclass(frozen=True)
class Limit:
    """One side of a limit that is reached or passed, as binding_limits names it."""

    hour: int
    key: tuple[str, str, str | None]
    weights: tuple[tuple[int, float], ...]  # of the lines whose flows it sums
    flow_mw: float
    limit_mw: float
    sign: int

    @property
    def excess_mw(self) -> float:
        """Return the MW by which the flow exceeds the limit. It is negative below it."""
        return self.sign * self.flow_mw - self.limit_mw

    @property
    def element(self) -> tuple[int, bool, str]:
        """Return the hour, whether the limit is an interface's, and its line or interface."""
        return self.hour, self.key[0] == "interface", self.key[1]


class Circuit:
    """One topology: the lines in service in some hours, and the islands that they make."""

    def __init__(self, grid: "Grid", live: np.ndarray) -> None:
        self.live, self._grid = live, grid
        self.incidence = sparse.csr_array(sparse.diags_array(1.0 * live) @ grid.incidence)
        self.branches = sparse.csr_array(sparse.diags_array(1 / grid.reactance) @ self.incidence)
        self.island = self.pieces(live)
        # Unlike the model's, each island's angles count from its last bus.
        last = np.unique(self.island[::-1], return_index=True)[1]
        self._free = np.setdiff1d(np.arange(len(self.island)), len(self.island) - 1 - last)

    def pieces(self, live: np.ndarray) -> np.ndarray:
        """Return each bus's island when only the `live` lines are in service."""
        size, ends = self.incidence.shape[1], self._grid.ends[:, live]
        return np.asarray(
            connected_components(
                sparse.coo_array((np.ones(live.sum()), ends), (size, size)), directed=False
            )[1]
        )

    @cached_property
    def _solver(self) -> sparse.linalg.SuperLU:
        return splu((self.incidence.T @ self.branches).tocsr()[self._free][:, self._free].tocsc())

    def angles(self, injection: np.ndarray) -> np.ndarray:
        """Return the bus angles for each column of injections."""
        angles = np.zeros(injection.shape)
        if len(self._free) and injection.size:
            angles[self._free] = self._solver.solve(injection[self._free])
        return angles

    def loop_error_mw(self, drop: np.ndarray) -> np.ndarray:
        """Return each line's violation of Kirchhoff's voltage law, given its angle `drop`.

        No system is solved: angles are summed along a spanning tree of the least reactances.
        """
        ends, reactance = self._grid.ends, self._grid.reactance
        angle = np.zeros((len(self.island), drop.shape[1]))
        members = [[bus] for bus in range(len(angle))]
        for line in np.argsort(np.abs(reactance)):
            a, b = ends[:, line]
            if self.live[line] and members[a] is not members[b]:
                shift = angle[a] - drop[line] - angle[b]
                if len(members[a]) < len(members[b]):
                    a, b, shift = b, a, -shift
                angle[moved := members[b]] += shift
                members[a] += moved
                for bus in moved:
                    members[bus] = members[a]
        return np.abs((angle[ends[0]] - angle[ends[1]] - drop) / reactance[:, None])


class Grid:
    """The network in every hour, with the result's published flows."""

    def __init__(self, case: Case) -> None:
        self.case, tables = case, case.inputs.tables
        lines, links = tables["lines"], tables["dc_lines"]
        self.lines, self.links = lines["line"].to_list(), links["dc_line"].to_list()
        self.number = {name: n for n, name in enumerate(self.lines + self.links)}
        self.ends, self.dc_ends = (
            np.array([case.at(t["from_bus"]), case.at(t["to_bus"])]) for t in (lines, links)
        )
        self.reactance, shape = lines["reactance"].to_numpy(), (lines.height, len(case.buses))
        entries = (
            np.repeat([1.0, -1.0], lines.height),
            (np.tile(np.arange(lines.height), 2), self.ends.ravel()),
        )
        self.incidence = sparse.csr_array(entries, shape)
        derated = np.full((len(self.number), case.hours), np.inf)
        outages = tables["outages"].drop_nulls("line").sort("hour")
        for name, hour, mw in outages["line", "hour", "derated_mw"].rows():
            derated[self.number[name], hour - 1 if hour else slice(None)] = mw or 0

        def rated(mw: pl.Series, rows: slice) -> np.ndarray:
            return np.minimum(mw.fill_null(np.inf).to_numpy()[:, None], derated[rows])

        own = slice(lines.height)
        self.limit = rated(lines["limit_mw"], own)
        self.dc_limit = rated(links["limit_mw"], slice(lines.height, None))
        self.emergency = rated(lines["emergency_mw"].fill_null(lines["limit_mw"]), own)
        self.line_flows = case.grids("line_flows", ["line"], self.lines)
        self.dc_flows = case.grids("dc_flows", ["dc_line"], self.links)
        self.flow, self.dc = self.line_flows["flow_mw"], self.dc_flows["flow_mw"]
        self._hours: dict[bytes, list[int]] = defaultdict(list)
        for hour, live in enumerate(self.limit.T > 0):
            self._hours[live.tobytes()].append(hour)
        circuits = {key: Circuit(self, np.frombuffer(key, bool)) for key in self._hours}
        self.circuit = [circuits[live.tobytes()] for live in self.limit.T > 0]
        self.skipped: dict[tuple[int, str], np.ndarray] = {}  # the pieces that each would leave
        self._unsound: list[str] = []
        self._real: Grid | None = None

    @property
    def real(self) -> "Grid":
        """Return the grid of the real dispatch: this one, unless it is a pricing run's."""
        return self._real or self

    def redispatched(self, case: Case, dc_mw: np.ndarray) -> "Grid":
        """Return a pricing run's grid: the real flows, plus those that its changes cause."""
        other = copy(self)
        for worked_out in ("reached", "overload", "binding", "surely_binding"):
            vars(other).pop(worked_out, None)
        other.case, other.dc, other.flow, other._real = case, dc_mw, self.flow.copy(), self
        change = other._injection() - self._injection()
        for hours in self._hours.values():
            circuit = self.circuit[hours[0]]
            other.flow[:, hours] += circuit.branches @ circuit.angles(change[:, hours])
        return other

    def flow_of(self, limit: Limit) -> float:
        """Return the flow that a limit bounds, in this grid's dispatch."""
        return float(sum(weight * self.flow[line, limit.hour] for line, weight in limit.weights))

    @cached_property
    def reached(self) -> list[Limit]:
        """Return every line, interface and contingency limit that is reached or exceeded."""
        found = [
            Limit(
                t,
                ("line", self.lines[n], None),
                ((n, 1.0),),
                self.flow[n, t],
                self.limit[n, t],
                int(np.sign(self.flow[n, t])) or 1,
            )
            for n, t in np.argwhere(
                (np.abs(self.flow) >= self.limit - PERHAPS_NEAR_MW) & (self.limit > 0)
            ).tolist()
        ]
        for (name,), rows in self.case.inputs.tables["interfaces"].group_by("interface"):
            weights = tuple(
                (self.number[line], weight) for line, weight in rows["line", "weight"].rows()
            )
            flow = sum(
                (weight * self.flow[line] for line, weight in weights), np.zeros(self.case.hours)
            )
            for sign, column in ((1, "limit_mw"), (-1, "reverse_limit_mw")):
                for most in rows[column].drop_nulls().head(1):
                    hours = np.flatnonzero(sign * flow >= most - PERHAPS_NEAR_MW).tolist()
                    found += [
                        Limit(t, ("interface", name, None), weights, flow[t], most, sign)
                        for t in hours
                    ]
        return found + [
            limit for hours in self._hours.values() for limit in self._after_contingencies(hours)
        ]

    def _after_contingencies(self, hours: list[int]) -> Iterator[Limit]:
        """Yield the emergency ratings that are reached after each contingency.

        An outage is modelled as a transfer between the lost line's ends that cancels its flow,
        which gives the line outage distribution factors (LODF).
        """
        circuit, lost = self.circuit[hours[0]], defaultdict(set)
        pairs = self.case.inputs.tables["contingencies"]["contingency", "line"].rows()
        for name, line in [*pairs, *((n, n) for n in self.lines if self.case.settings.n_minus_1)]:
            if circuit.live[self.number[line]]:
                lost[name].add(self.number[line])
        flow = self.flow[:, hours]
        spare = np.where(
            circuit.live[:, None], self.emergency[:, hours] - PERHAPS_NEAR_MW - np.abs(flow), np.inf
        )
        least_spare, cases = spare.min(axis=1, initial=np.inf), list(lost.items())
        for first in range(0, len(cases), 500):
            batch = [(name, sorted(lines)) for name, lines in cases[first : first + 500]]
            sent = circuit.incidence[[line for _, lines in batch for line in lines]].T.toarray()
            moved = circuit.branches @ circuit.angles(sent)
            if np.abs(circuit.incidence.T @ moved - sent).max() > 1e-6:
                self._unsound.append("flows after a contingency do not add up at every bus")
            columns = iter(moved.T.copy())
            for name, lines in batch:
                own = np.array([next(columns) for _ in lines])
                stays, live = np.eye(len(lines)) - own[:, lines], circuit.live.copy()
                live[lines] = False
                is_weak = abs(np.linalg.det(stays)) < 1e-3
                pieces = circuit.pieces(live) if is_weak else circuit.island
                if is_weak and self._parts_used_buses(circuit, pieces):
                    self.skipped |= {(t + 1, name): pieces for t in hours}
                    continue
                spread = (self._inverse(stays, lines, pieces) @ own).T
                near = np.flatnonzero(
                    (np.abs(spread) @ np.abs(flow[lines]).max(axis=1) >= least_spare) & live
                )
                after = flow[near] + spread[near] @ flow[lines]
                for row, at in np.argwhere(
                    np.abs(after) >= self.emergency[near][:, hours] - PERHAPS_NEAR_MW
                ).tolist():
                    n, t, mw = int(near[row]), hours[at], after[row, at]
                    weights = (
                        (n, 1.0),
                        *((k, w) for k, w in zip(lines, spread[n].tolist()) if abs(w) > 1e-10),
                    )
                    yield Limit(
                        t,
                        ("contingency", self.lines[n], name),
                        weights,
                        mw,
                        self.emergency[n, t],
                        int(np.sign(mw)),
                    )

    @cached_property
    def _used_buses(self) -> np.ndarray:
        """Return the buses that no contingency may cut off."""
        case = self.case
        loaded = case.at(case.inputs.tables["load"].filter(pl.col("mw") != 0)["bus"])
        return np.concatenate([loaded, case.bus, case.buyer_bus, self.dc_ends.ravel()])

    def _parts_used_buses(self, circuit: Circuit, pieces: np.ndarray) -> bool:
        return len(set(pieces[self._used_buses])) > len(set(circuit.island[self._used_buses]))

    def _inverse(self, stays: np.ndarray, lines: list[int], pieces: np.ndarray) -> np.ndarray:
        """Return the inverse of `stays`, or a pseudo-inverse if empty buses are cut off."""
        start, end = pieces[self.ends[:, lines]]
        if (start == end).all():
            return np.linalg.inv(stays)
        each = np.union1d(start, end)[:, None]
        free = null_space(1.0 * (start == each) - (end == each))
        return np.asarray(free @ np.linalg.pinv(stays @ free, 0))

    @cached_property
    def overload(self) -> dict[tuple[int, bool, str], float]:
        """Return the largest excess of each element that is at a limit, or 0."""
        worst: dict[tuple[int, bool, str], float] = defaultdict(float)
        for limit in self.reached:
            excess_mw = limit.excess_mw if limit.excess_mw > NEAR_MW else 0.0
            worst[limit.element] = max(worst[limit.element], excess_mw)
        return worst

    @cached_property
    def binding(self) -> list[Limit]:
        """Return the limits that may have a shadow price: those at their element's worst excess."""
        return [x for x in self.reached if x.excess_mw >= self.overload[x.element] - 1.01 * NEAR_MW]

    @cached_property
    def surely_binding(self) -> list[Limit]:
        """Return those of `binding` that bind whichever way rounding went."""
        return [x for x in self.binding if x.excess_mw >= self.overload[x.element] - SURELY_NEAR_MW]

    def factors(self, limits: list[Limit]) -> np.ndarray:
        """Return the shift factors (PTDF) toward one hour's limits, by bus and limit."""
        weights = np.zeros((len(self.lines), len(limits)))
        for n, limit in enumerate(limits):
            for line, weight in limit.weights:
                weights[line, n] += limit.sign * weight
        circuit = self.circuit[limits[0].hour if limits else 0]
        return circuit.angles(circuit.branches.T @ weights)

    def _injection(self) -> np.ndarray:
        case = self.case
        linked = case.by_bus(self.dc, self.dc_ends[1]) - case.by_bus(self.dc, self.dc_ends[0])
        return np.asarray(case.sold - case.taken - case.surplus + linked)

    def check_balance_and_limits(self) -> Findings:
        """Check that each island balances, and that no limit is exceeded without a price."""
        injection = self._injection()
        for t, circuit in enumerate(self.circuit):
            if (np.abs(np.bincount(circuit.island, injection[:, t])) > NEAR_MW).any():
                yield f"hour {t + 1}: energy does not equal load"
        is_over = np.abs(self.dc) > self.dc_limit + NEAR_MW
        yield from where(is_over, "DC line", self.links, "the flow exceeds its limit")
        for passed in self.reached:
            if passed.excess_mw > NEAR_MW and not self.case.penalty["overload"]:
                kind, name, lost = passed.key
                after = f" if {lost} is lost" if kind == "contingency" else ""
                yield f"{name}, hour {passed.hour + 1}: the flow exceeds its limit{after}"

    def check(self) -> Findings:
        """Check balances, limits, Kirchhoff's laws, overloads and skipped contingencies."""
        yield from self.check_balance_and_limits()
        case, injection = self.case, self._injection()
        error = np.abs(self.flow)  # a line that is out of service must carry nothing
        shift = np.radians(case.inputs.tables["lines"]["phase_shift_deg"].to_numpy())
        for hours in self._hours.values():
            circuit = self.circuit[hours[0]]
            drop = self.flow[:, hours] * self.reactance[:, None] + 100 * shift[:, None]
            error[np.ix_(circuit.live, np.array(hours))] = circuit.loop_error_mw(drop)[circuit.live]
        unbalanced = np.abs(self.incidence.T @ self.flow - injection) > NEAR_MW
        yield from where(
            unbalanced, "bus", case.buses, "its flows do not add up to what it injects"
        )
        yield from where(
            error > NEAR_MW, "line", self.lines, "the published flow is not the DC flow"
        )
        for names, table, limit in (
            (self.lines, self.line_flows, self.limit),
            (self.links, self.dc_flows, self.dc_limit),
        ):
            wrong = np.where(np.isnan(table["limit_mw"]), np.inf, table["limit_mw"]) != limit
            yield from where(wrong, "line", names, "the published limit is not the line's")
        names = sorted({*self.lines, *case.inputs.tables["interfaces"]["interface"]})
        published = case.shortage("overload", names)
        for (hour, _, name), mw in self.overload.items():
            published[bisect_left(names, name), hour] -= mw
        yield from where(
            np.abs(published) > 2 * NEAR_MW,
            "line",
            names,
            "the published overload is not its largest excess",
        )
        yield from self._unsound
        listed = case.result.skipped_contingencies["hour", "contingency"].rows()
        if set(listed) != set(self.skipped):
            yield "skipped_contingencies does not list those that would split an island"
        else:
            yield from self._check_cut_off()

    def _check_cut_off(self) -> Findings:
        """Check that `cut_off_buses` are whole pieces, and leave one piece of each island."""
        rows = self.case.result.skipped_contingencies
        for hour, name, buses in rows["hour", "contingency", "cut_off_buses"].rows():
            piece, islands = self.skipped[hour, name], self.circuit[hour - 1].island.max() + 1
            is_listed = np.zeros(len(piece), bool)
            is_listed[self.case.at(self.case.bus_number.keys() & buses)] = True
            left = np.unique(piece[~is_listed])
            if (
                is_listed.sum() < len(buses)
                or len(left) != islands
                or np.isin(piece[is_listed], left).any()
            ):
                yield f"{name}, hour {hour}: cut_off_buses are not those that it cuts off"
