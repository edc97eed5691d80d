"""The audit's own reading of a day's inputs and of the result under audit."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from pcm_schemas.following import OVERRIDES
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result
from pcm_schemas.rows import RESERVE_PRODUCTS
from pcm_schemas.settings import SHORTAGES, Settings

# A quantity this close to a threshold counts as on it.
NEAR_MW = 0.001
# Rounding can put a quantity at that very distance on either side. Between these, both will do.
SURELY_NEAR_MW, PERHAPS_NEAR_MW = NEAR_MW - 3e-6, NEAR_MW + 3e-6
NEAR_PRICE = 0.0001
_MAY_BE_BLANK = "limit_mw", "lowered_final_mwh"

Findings = Iterator[str]
# One product's (MW, price) blocks, by unit and hour. A blank hour is None.
Rows = dict[tuple[Any, Any], list[tuple[float, float]]]


class Incomplete(Exception):
    """A result table lacks a row or a value, or has one too many."""


def where(broken: np.ndarray, kind: str, ids: Sequence[str], rule: str) -> Findings:
    """Yield a finding for each id and hour that `broken` marks."""
    for position, hour in zip(*np.nonzero(broken)):
        yield f"{kind} {ids[position]}, hour {hour + 1}: {rule}"


def when(broken: np.ndarray, rule: str) -> Findings:
    """Yield a finding for each hour that `broken` marks."""
    for hour in np.flatnonzero(broken):
        yield f"hour {hour + 1}: {rule}"


class Curves:
    """Step curves of (MW, price), as arrays by id, hour and block."""

    def __init__(self, ids: Sequence[Any], hours: int, rows: Mapping[Any, list[Any]]) -> None:
        depth, number = max([1, *map(len, rows.values())]), {id_: n for n, id_ in enumerate(ids)}
        found = np.zeros((len(ids), hours + 1, depth, 3))
        if rows:
            at = [
                (number[id_], hour or 0, n)
                for (id_, hour), own in rows.items()
                for n in range(len(own))
            ]
            found[tuple(np.transpose(at))] = [
                (*row, 1) for own in rows.values() for row in sorted(own)
            ]
        # Rows for an hour replace those for every hour.
        found = np.where(found[:, 1:, :1, 2:] > 0, found[:, 1:], found[:, :1])
        self.to, self.price, self.real = found[..., 0], found[..., 1], found[..., 2] > 0
        self.start = np.minimum(
            np.concatenate([0 * self.to[..., :1], self.to[..., :-1]], axis=2), self.to
        )
        self.top = self.to.max(axis=2)

    def filled(self, mw: np.ndarray) -> np.ndarray:
        """Return the MW that `mw` takes from each block, filling them in order."""
        return np.clip(mw[:, :, None], self.start, self.to) - self.start

    def value(self, mw: np.ndarray) -> np.ndarray:
        """Return the as-bid cost or value of `mw`, by id and hour."""
        return (self.filled(mw) * self.price).sum(axis=2)

    def in_use(self, mw: np.ndarray) -> np.ndarray:
        """Mark the blocks that `mw` takes from."""
        return (self.to > 0) & (mw[:, :, None] > self.start + NEAR_MW)

    def has_room(self, mw: np.ndarray) -> np.ndarray:
        """Mark the blocks that `mw` does not fill."""
        return (self.to > 0) & (mw[:, :, None] < self.to - NEAR_MW)


class Case:
    """One day's inputs and result, as arrays.

    They run over resources (units, then storage), buyers or buses, and then hours.
    """

    def __init__(self, inputs: DayInputs, settings: Settings, result: Result) -> None:
        self.inputs, self.result, self.settings = inputs, result, settings
        self.hours, tables = inputs.hours, inputs.tables
        self._resources = pl.concat([tables["units"], tables["storage"]], how="diagonal")
        self.units: list[str] = self._resources["unit"].to_list()
        self._figures: dict[str, np.ndarray] = {}
        self.owners: list[str] = self._resources["participant"].to_list()
        self.is_storage = np.arange(len(self.units))[:, None] >= tables["units"].height
        self.buses: list[str] = tables["buses"]["bus"].to_list()
        self.bus_number = {bus: number for number, bus in enumerate(self.buses)}
        self.bus = self.at(self._resources["bus"])
        self.reference = self.bus_number[self.settings.reference_bus or self.buses[0]]
        self.penalty = {kind: getattr(self.settings, name) for kind, name in SHORTAGES.items()}
        self.has_pricing_run = result.summary.pricing == "fast_start"
        self._read_demand()
        self._read_outages()
        self._read_offers()
        self._read_result()

    def at(self, buses: Iterable[str]) -> np.ndarray:
        """Return the numbers of these buses."""
        return np.array([self.bus_number[bus] for bus in buses], int)

    def unit(self, column: str, blank: float = np.inf) -> np.ndarray:
        """Return a column of units.csv or storage.csv, shaped to broadcast over hours."""
        if column not in self._figures:
            self._figures[column] = self._resources[column].cast(pl.Float64).to_numpy()[:, None]
        return np.where(np.isnan(self._figures[column]), blank, self._figures[column])

    def step_limit(self, column: str) -> np.ndarray:
        """Return a ramp, start-up or shut-down limit on the step into each hour, or infinity."""
        way = "ramp_up" if column in ("ramp_up_mw", "startup_mw") else "ramp_down"
        return np.where(self.overridden[way], np.inf, self.unit(column))

    def hours_to_override(self, limit: str) -> np.ndarray:
        """Return the hours from each hour to the next in which an outage overrides the limit."""
        hour = np.arange(self.hours)
        later = np.where(self.overridden[limit], hour, np.inf)[:, :0:-1]
        following = np.minimum.accumulate(later, axis=1)[:, ::-1]
        return np.asarray(np.hstack([following, np.full((len(later), 1), np.inf)]) - hour)

    def carried(self, column: str) -> np.ndarray:
        """Return a column of what an earlier run carried in, shaped to broadcast over hours."""
        given = dict(self.inputs.carried["unit", column].rows())
        return np.array([given.get(unit) or 0 for unit in self.units], float)[:, None]

    def by_bus(self, mw: np.ndarray, bus: np.ndarray | None = None) -> np.ndarray:
        """Return `mw` summed by bus and hour. Its rows are resources, unless `bus` is given."""
        total = np.zeros(self.load.shape)
        np.add.at(total, self.bus if bus is None else bus, mw)
        return total

    def _read_demand(self) -> None:
        tables, self.load = self.inputs.tables, np.zeros((len(self.buses), self.hours))
        rows = tables["load"]
        np.add.at(
            self.load, (self.at(rows["bus"]), rows["hour"].to_numpy() - 1), rows["mw"].to_numpy()
        )
        bids = defaultdict(list)
        for who, bus, hour, *block in tables["demand_bids"][
            "participant", "bus", "hour", "mw", "price"
        ].rows():
            bids[(who, bus), hour].append(tuple(block))
        self.buyers = sorted({buyer for buyer, _ in bids})
        self.buyer_bus = self.at(bus for _, bus in self.buyers)
        self.bids = Curves(self.buyers, self.hours, bids)

    def _read_outages(self) -> None:
        """Set the most MW that outages leave each resource. Below its p_min_mw, that is none."""
        derated_mw = np.full((len(self.units), self.hours), np.inf)
        rows = self.inputs.tables["outages"].drop_nulls("unit").sort("hour")  # a blank hour first
        for unit, hour, mw in rows["unit", "hour", "derated_mw"].rows():
            derated_mw[self.units.index(unit), hour - 1 if hour else slice(None)] = mw or 0
        self.outage_mw = np.where(derated_mw < self.unit("p_min_mw", 0) - NEAR_MW, 0, derated_mw)

    def _read_offers(self) -> None:
        offers: dict[str, Rows] = defaultdict(lambda: defaultdict(list))
        columns = "unit", "product", "hour", "mw", "price", "hours_off"
        for unit, product, hour, mw, price, off in self.inputs.tables["bids"][columns].rows():
            offers[product][unit, hour].append((mw or off or 0, price or 0))
        self._cut_offers(offers)

        def curves(product: str) -> Curves:
            return Curves(self.units, self.hours, offers[product])

        self.energy_rows = offers["energy"]
        self.offer, self.starts = curves("energy"), curves("startup")
        self.capacity, self.no_load = self.offer.top, curves("no_load").price[:, :, 0]
        self.self_schedule, self.minimum = curves("self_schedule").top, curves("minimum").top
        given = curves("daily_energy")
        self.daily_mwh = np.where(given.real[:, 0, 0], given.top[:, 0], np.inf)
        each = [curves(product) for product in RESERVE_PRODUCTS]
        self.reserve_mw = np.array([own.top * (self.capacity > 0) for own in each])
        self.reserve_offer = np.array([own.price[:, :, 0] for own in each])
        self.min_output_mw = np.maximum(
            np.maximum(self.unit("p_min_mw", 0), self.minimum), self.self_schedule
        )
        self.price_taker = (self.unit("must_run", 0) > 0) | (self.self_schedule > 0)
        self.may_idle = (self.unit("condenser", 0) > 0) & (self.min_output_mw > NEAR_MW)
        self.may_idle &= self.self_schedule == 0
        # Where a pricing run relaxes a unit's minimum output and its limits across hours.
        self.is_freed = np.zeros(self.min_output_mw.shape, bool)

    def _cut_offers(self, offers: Mapping[str, Rows]) -> None:
        """Cut energy, self-schedules and minimums off at `outage_mw`."""
        for n, t in np.argwhere(self.outage_mw < np.inf).tolist():
            unit, hour, most_mw = self.units[n], t + 1, self.outage_mw[n, t]
            for own in (offers[name] for name in ("energy", "self_schedule", "minimum")):
                blocks = sorted(own.get((unit, hour)) or own.get((unit, None)) or [])
                kept = [block for block in blocks if block[0] < most_mw]
                if past := blocks[len(kept) :]:
                    own[unit, hour] = [*kept, (most_mw, past[0][1])]

    @property
    def lowest_offer(self) -> np.ndarray:
        """Return each hour's lowest energy offer from a generating unit, or 0 if it has none."""
        is_offered = (self.capacity > 0) & ~self.is_storage
        first = np.where(is_offered, self.offer.price[:, :, 0], np.inf).min(axis=0)
        return np.where(np.isinf(first), 0, first)

    def _read_result(self) -> None:
        count = self.inputs.tables["units"].height
        self.schedules = units = self.grids("schedules", ["unit"], self.units[:count])
        self.storage = storage = self.grids("storage_schedules", ["unit"], self.units[count:])
        self.lowered_final_mwh = np.vstack([np.nan * units["is_on"], storage["lowered_final_mwh"]])
        self.prices = self.grids("prices", ["bus"], self.buses)
        self.lmp = self.prices["lmp"]
        self.on = np.vstack([units["is_on"] > 0, self.capacity[count:] > 0])
        self.energy = np.vstack([units["energy_mw"], storage["discharge_mw"]])
        self.charge = np.vstack([np.zeros((count, self.hours)), storage["charge_mw"]])
        self.served = self.grids("demand_awards", ["participant", "bus"], self.buyers)["served_mw"]
        keys = [(product, unit) for product in RESERVE_PRODUCTS for unit in self.units]
        awards = self.grids("reserve_awards", ["product", "unit"], keys, every=False)
        self.awards, self.award_price = (
            awards[n].reshape(4, -1, self.hours) for n in ("mw", "price")
        )
        self.shed, self.surplus = (self.shortage(kind, self.buses) for kind in ("shed", "surplus"))

        self.was_on = np.hstack([self.unit("initial_hours", -1) > 0, self.on[:, :-1]])
        self.reset = np.isin(self.units, self.inputs.reset_units)[:, None]
        # Hour 1 of each unit whose initial conditions are dropped.
        self.unbound = self.reset & (np.arange(self.hours) == 0)
        # For such a unit: the minimum time that a start or stop in hour 1 begins.
        unit_days = self.inputs.unit_days
        self.first_h = np.array(
            [[unit_days[u].first_h if u in unit_days else 1] for u in self.units]
        )
        # For each kind of limit, the hours across whose start an outage overrides it.
        self.overridden = {limit: np.zeros(self.on.shape, bool) for limit in OVERRIDES}
        for n, unit in enumerate(self.units):
            for hour, limit in unit_days[unit].overrides if unit in unit_days else ():
                self.overridden[limit][n, hour] = True
        self.idle = self.on & self.may_idle & (self.energy <= NEAR_MW)
        self._add_up()

    def redispatched(self, offer: Curves, is_freed: np.ndarray, **mw: np.ndarray) -> "Case":
        """Return the case of a pricing run: the same commitment and prices, other offers and MW."""
        other = copy(self)
        other.offer, other.is_freed = offer, is_freed
        other.min_output_mw, other.idle = self.min_output_mw * ~is_freed, self.idle & ~is_freed
        vars(other).update(mw)
        other._add_up()
        return other

    def _add_up(self) -> None:
        self.taken = self.load - self.shed + self.by_bus(self.served, self.buyer_bus)
        self.sold = self.by_bus(self.energy - self.charge)
        self.energy_cost = self.offer.value(self.energy)
        # Where hourly uplift would make a unit whole.
        self.made_whole = ~self.price_taker & ~self.is_storage & (self.energy > 0)
        self.made_whole &= self.settings.make_whole
        # What the limits of a unit that is on count as its reserve.
        regulation_up, spinning, non_spinning, self.downward = self.awards
        self.upward = regulation_up + spinning + non_spinning * self.on

    def shortage(self, kind: str, names: Sequence[str]) -> np.ndarray:
        """Return the published MW of one kind of shortage, by name and hour.

        A line and an interface can have one name, and then count together.
        """
        rows = self.result.shortages.filter(kind=kind)
        if kind == "overload":
            rows = rows.group_by(pl.exclude("mw")).sum()
        return self.grids("shortages", ["name"], names, every=False, rows=rows)["mw"]

    def grids(
        self,
        table: str,
        keys: list[str],
        ids: Sequence[Any],
        every: bool = True,
        rows: pl.DataFrame | None = None,
    ) -> dict[str, np.ndarray]:
        """Return a result table's numeric columns, as arrays by id and hour.

        The array "given" marks the cells that have a row. Raises Incomplete for a repeated or
        unknown row, and with `every` for a missing one.
        """
        frame: pl.DataFrame = getattr(self.result, table) if rows is None else rows
        self.check_times(table)
        number = {id_: position for position, id_ in enumerate(ids)}
        names = (
            frame[keys[0]].to_list()
            if len(keys) == 1
            else frame.select(keys).rows() or [()] * frame.height
        )
        at = np.array([number.get(name, -1) for name in names], int), frame["hour"].to_numpy() - 1
        cells = len(np.unique(at[0] * self.hours + at[1]))
        if cells < frame.height or (at[0] < 0).any() or (every and cells < len(ids) * self.hours):
            raise Incomplete(
                f"{table} does not have exactly one row for each {' and '.join([*keys, 'hour'])}"
            )
        grids = {"given": np.zeros((len(ids), self.hours), bool)}
        grids["given"][at] = True
        for name, dtype in frame.schema.items():
            if dtype in (pl.Float64, pl.Boolean) or name == "own_hours_owed":
                grids[name] = np.zeros((len(ids), self.hours))
                grids[name][at] = frame[name].cast(pl.Float64).to_numpy()
                if name not in _MAY_BE_BLANK and not np.isfinite(grids[name]).all():
                    raise Incomplete(f"{table}.{name} has a missing or infinite value")
        return grids

    def refuse_other_kinds(self, table: str, kinds: Collection[str]) -> None:
        """Raise Incomplete if the table has a row whose `kind` is not one of these."""
        if others := sorted(set(getattr(self.result, table)["kind"]) - set(kinds)):
            raise Incomplete(f"{table} has a row of the unknown kind {others[0]}")

    def check_times(self, table: str) -> None:
        """Raise Incomplete if a row's date or `interval_start` does not match its hour."""
        times = getattr(self.result, table)["trade_date", "hour", "interval_start"].unique()
        starts = enumerate(self.inputs.interval_starts, 1)
        if not set(times.rows()) <= {(self.inputs.trade_date, *start) for start in starts}:
            raise Incomplete(f"{table} has a date or interval_start that is not its hour's")

    def handed_over(self, column: str) -> np.ndarray:
        """Return a column of `handovers`, shaped to broadcast over hours. A blank is NaN."""
        given = dict(self.result.handovers["unit", column].rows())
        return np.array([[given.get(unit)] for unit in self.units], float)

    def last_hour_limit(self, column: str, blank: float) -> np.ndarray:
        """Return a handover's limit by resource and hour, and `blank` wherever there is none."""
        limit = self.handed_over(column)
        return np.where((np.arange(self.hours) == self.hours - 1) & ~np.isnan(limit), limit, blank)

    @cached_property
    def asked_final_mwh(self) -> np.ndarray:
        """Return each `final_mwh` before any relaxation: the handover's, or else its own."""
        handed_mwh = self.handed_over("stored_mwh")
        return np.where(np.isnan(handed_mwh), self.unit("final_mwh", 0), handed_mwh)

    @cached_property
    def final_mwh(self) -> np.ndarray:
        """Return each `final_mwh` in force, after any relaxation."""
        offers = self.on.any(axis=1, keepdims=True)
        return np.fmin(self.asked_final_mwh, self.lowered_final_mwh[:, :1]) * offers

    @cached_property
    def candidate(self) -> np.ndarray:
        """Mark the units and hours that are price candidates under the paper's rule."""
        generating = self.on & ~self.is_storage
        others = (self.capacity * generating).sum(axis=0) - self.capacity
        from_storage = ((self.energy - self.charge) * self.is_storage).sum(axis=0)
        output = (self.taken + self.surplus).sum(axis=0) - from_storage
        at_minimum = self.energy <= self.min_output_mw + NEAR_MW
        exempt = at_minimum & (self.price_taker | (others < output - NEAR_MW))
        return generating & (self.energy > NEAR_MW) & ~exempt
