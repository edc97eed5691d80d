"""The audit's own reading of a day's inputs and of the result under audit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.linalg import factorized

from schemas.inputs import DayInputs
from schemas.results import Result

# A quantity this close to a threshold counts as on it.
NEAR_MW = 0.001
NEAR_PRICE = 0.0001

Findings = Iterator[str]


class Incomplete(Exception):
    """A result table lacks a row or a value, or has one too many."""


def where(broken: np.ndarray, kind: str, ids: Sequence[str], rule: str) -> Findings:
    """A finding for each id and hour marked."""
    for position, hour in zip(*np.nonzero(broken)):
        yield f"{kind} {ids[position]}, hour {hour + 1}: {rule}"


def when(broken: np.ndarray, rule: str) -> Findings:
    for hour in np.flatnonzero(broken):
        yield f"hour {hour + 1}: {rule}"


class Case:
    """Arrays run over units, buses or lines, then hours."""

    def __init__(self, inputs: DayInputs, result: Result) -> None:
        self.inputs, self.result, self.settings = inputs, result, inputs.settings
        self.hours = inputs.hours
        self.units: list[str] = inputs.tables["units"]["unit"].to_list()
        self.buses: list[str] = inputs.tables["buses"]["bus"].to_list()
        self.lines: list[str] = inputs.tables["lines"]["line"].to_list()
        self.bus_number = {bus: number for number, bus in enumerate(self.buses)}
        self.bus = np.array([self.bus_number[bus] for bus in inputs.tables["units"]["bus"]])
        self.reference = self.bus_number[self.settings.reference_bus or self.buses[0]]
        self.limit = inputs.tables["lines"]["limit_mw"].fill_null(np.inf).to_numpy()[:, None]
        self._read_demand()
        self._read_offers()

        self.schedules = self._grids("schedules", "unit", self.units)
        self.prices = self._grids("prices", "bus", self.buses)
        self.line_flows = self._grids("line_flows", "line", self.lines)
        self.reserve_prices = self._grids("reserve_prices", None, [""])
        self.on = self.schedules["is_on"] > 0
        self.energy, self.reserve = self.schedules["energy_mw"], self.schedules["reserve_mw"]
        self.lmp, self.shadow = self.prices["lmp"], self.line_flows["shadow_price"]
        self.flow = self.line_flows["flow_mw"]
        self.reserve_price = self.reserve_prices["price"][0]
        self.was_on = np.hstack([self.unit("initial_hours", -1) > 0, self.on[:, :-1]])
        self.released = np.isin(self.units, inputs.released)[:, None]
        # Where a released unit's state before the day would otherwise limit it.
        self.unbound = self.released & (np.arange(self.hours) == 0)
        self.idle = self.on & (self.unit("condenser") > 0) & (self.energy <= NEAR_MW)
        self.idle &= (self.floor > NEAR_MW) & (self.self_schedule == 0)

    def unit(self, column: str, blank: float = np.inf) -> np.ndarray:
        """A column of units.csv, shaped to broadcast over hours."""
        values = self.inputs.tables["units"][column].cast(pl.Float64).fill_null(blank)
        return values.to_numpy()[:, None]

    def _read_demand(self) -> None:
        self.load = np.zeros((len(self.buses), self.hours))
        for hour, bus, mw in self.inputs.tables["load"]["hour", "bus", "mw"].rows():
            self.load[self.bus_number[bus], hour - 1] += mw
        self.requirement = self.settings.reserve_fraction * self.load.sum(axis=0).clip(0)
        for hour, mw in self.inputs.tables["reserve"]["hour", "mw"].rows():
            self.requirement[hour - 1] = mw

    def _read_offers(self) -> None:
        offers = defaultdict(list)
        columns = "unit", "product", "hour", "mw", "price", "hours_off"
        for unit, product, hour, mw, price, off in self.inputs.tables["bids"][columns].rows():
            offers[unit, product, hour].append((mw or off or 0, price or 0))
        shape = len(self.units), self.hours
        depth = max([1, *(len(rows) for key, rows in offers.items() if key[1] == "energy")])
        self.block_from, self.block_to, self.block_price = np.zeros((3, *shape, depth))
        self.reserve_mw, self.reserve_offer, self.self_schedule = np.zeros((3, *shape))
        number = {unit: position for position, unit in enumerate(self.units)}
        # Blank-hour rows go first, so that rows for an hour overwrite them.
        for (unit, product, hour), rows in sorted(offers.items(), key=lambda o: o[0][2] or 0):
            at = number[unit], slice(hour - 1, hour) if hour else slice(None)
            if product == "energy":
                tops, prices = zip(*sorted(rows), *[(0, 0)] * (depth - len(rows)))
                self.block_to[at], self.block_price[at] = tops, prices
                self.block_from[at] = np.minimum((0, *tops[:-1]), tops)
            elif product == "reserve":
                self.reserve_mw[at], self.reserve_offer[at] = rows[0]
            elif product == "self_schedule":
                self.self_schedule[at] = rows[0][0]
        self.tiers = [sorted(offers.get((u, "startup", None), [(0, 0)])) for u in self.units]
        self.no_load = np.array(
            [offers.get((u, "no_load", None), [(0, 0)])[0][1:] for u in self.units]
        )
        self.capacity = self.block_to.max(axis=2)
        self.floor = np.maximum(self.unit("p_min_mw"), self.self_schedule)
        self.price_taker = (self.unit("must_run") > 0) | (self.self_schedule > 0)
        cheapest = np.where(self.capacity > 0, self.block_price[:, :, 0], np.inf).min(axis=0)
        self.lowest_offer = np.where(np.isinf(cheapest), 0, cheapest)

    def _grids(self, table: str, key: str | None, ids: Sequence[str]) -> dict[str, np.ndarray]:
        """A result table's number columns as arrays, if it has each id and hour exactly once."""
        frame: pl.DataFrame = getattr(self.result, table)
        names = frame[key].to_list() if key else [""] * frame.height
        expected = {(id_, hour + 1) for id_ in ids for hour in range(self.hours)}
        if frame.height != len(expected) or set(zip(names, frame["hour"])) != expected:
            raise Incomplete(f"{table} does not have exactly one row for each {key or 'hour'}")
        self.check_times(table)
        number = {id_: position for position, id_ in enumerate(ids)}
        at = np.array([number[name] for name in names], int), frame["hour"].to_numpy() - 1
        grids = {}
        for name, dtype in frame.schema.items():
            if dtype in (pl.Float64, pl.Boolean):
                grids[name] = np.zeros((len(ids), self.hours))
                grids[name][at] = frame[name].cast(pl.Float64).to_numpy()
                if name != "limit_mw" and not np.isfinite(grids[name]).all():
                    raise Incomplete(f"{table}.{name} has a missing or infinite value")
        return grids

    def check_times(self, table: str) -> None:
        times = getattr(self.result, table)["trade_date", "hour", "interval_start"].unique()
        starts = enumerate(self.inputs.interval_starts, 1)
        if not set(times.rows()) <= {(self.inputs.trade_date, *start) for start in starts}:
            raise Incomplete(f"{table} has a date or interval_start that is not its hour's")

    @cached_property
    def energy_cost(self) -> np.ndarray:
        taken = np.clip(self.energy[:, :, None], self.block_from, self.block_to) - self.block_from
        return (taken * self.block_price).sum(axis=2)

    @cached_property
    def made_whole(self) -> np.ndarray:
        return ~self.price_taker & (self.energy > 0) & self.settings.make_whole

    @cached_property
    def candidate(self) -> np.ndarray:
        others = (self.capacity * self.on).sum(axis=0) - self.capacity
        pivotal = others < self.load.sum(axis=0) - NEAR_MW
        at_floor = self.energy <= self.floor + NEAR_MW
        return (self.energy > NEAR_MW) & ~(at_floor & (self.price_taker | pivotal))

    @cached_property
    def generation(self) -> np.ndarray:
        by_bus = np.zeros(self.load.shape)
        np.add.at(by_bus, self.bus, self.energy)
        return by_bus

    @cached_property
    def at_limit(self) -> np.ndarray:
        """1 where a line is at its forward limit and -1 at its reverse limit."""
        return np.sign(self.flow) * (np.abs(self.flow) >= self.limit - NEAR_MW)

    def congestion(self, shadow: np.ndarray) -> np.ndarray:
        """Minus the sum over lines of shadow price x shift factor, for each column of `shadow`."""
        return -self._angles(self._branches.T @ shadow)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        incidence = sparse.lil_array((len(self.lines), len(self.buses)))
        for line, ends in enumerate(self.inputs.tables["lines"]["from_bus", "to_bus"].rows()):
            incidence[line, [self.bus_number[bus] for bus in ends]] = 1, -1
        return incidence.tocsr()

    @cached_property
    def _branches(self) -> sparse.csr_array:
        reactance = self.inputs.tables["lines"]["reactance"].to_numpy()
        return sparse.csr_array(self.incidence.multiply(1 / reactance[:, None]))

    def _angles(self, injection: np.ndarray) -> np.ndarray:
        angles = np.zeros(injection.shape)
        others = np.arange(len(self.buses)) != self.reference
        if self.lines and injection.size:
            susceptance = (self.incidence.T @ self._branches).tocsr()[others][:, others]
            angles[others] = factorized(susceptance.tocsc())(injection[others])
        return angles
