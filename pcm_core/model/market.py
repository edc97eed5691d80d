"""The whole market's lawful schedules as one program, with limits added when needed."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.day.fast_start import pricing_day
from pcm_core.model.reserve import reserve_requirements
from pcm_core.model.storage import StorageModel
from pcm_core.model.unit import UnitModel
from pcm_core.schedule import Prices, Schedule, rounded, shortages_mw, starts
from pcm_core.solver.effort import Effort
from pcm_core.solver.model import Model, uncollected
from pcm_core.solver.program import NO_COLUMN, Program, values_at
from pcm_schemas.settings import SHORTAGES


class MarketModel:
    """Its cost is the total cost. Attributes give column numbers, with hours on the second axis.

    A buyer takes all that it bids for, less its `unserved` blocks, which cost their bid value.
    """

    @uncollected()
    def __init__(self, day: MarketDay, many_buses: int = Effort.many_buses) -> None:
        self.day, self._many_buses, model = day, many_buses, Model()
        self._add_resources(model)
        self._add_slack(model)
        self.width = len(model.variables)
        self.injection = self._injection()
        self._add_net_injections(model, many_buses)
        first, islands = model.height, day.network.islands
        self.energy_balance(model, islands)
        self.energy_rows = first + islands
        self.reserve_rows = model.height + np.arange(self.short.size).reshape(self.short.shape)
        reserve_requirements(model, day, self.awards, self.short)
        self.program, self.row_names = model.compile(), model.row_names

    def _add_resources(self, model: Model) -> None:
        day = self.day
        units: list[UnitModel] = []
        self.unit_rows: list[slice] = []
        self.unit_columns: list[slice] = []
        for unit in range(len(day.units.ids)):
            first_row, first_column = model.height, len(model.variables)
            units.append(UnitModel(model, day, unit))
            self.unit_rows.append(slice(first_row, model.height))
            self.unit_columns.append(slice(first_column, len(model.variables)))
        stores = [StorageModel(model, day, store) for store in range(len(day.storage.ids))]
        self._resource_rows = model.height
        self.on, self.generating, self.start, self.stop, self.blocks = (
            np.array([getattr(unit, name) for unit in units])
            for name in ("on", "generating", "start", "stop", "blocks")
        )
        shape = day.storage.block_price.shape
        self.discharge = np.array([store.blocks for store in stores], int).reshape(shape)
        self.charge = np.array([store.charge for store in stores], int).reshape(shape[:2])
        self.stored = np.array([store.stored for store in stores], int).reshape(shape[:2])
        # By product, resource and hour: one column for being on, and one for being off.
        self.awards = np.full((*day.reserve.offer_mw.shape, 2), NO_COLUMN)
        awards = [unit.awards for unit in units] + [store.awards for store in stores]
        for number, own in enumerate(awards):
            self.awards[:, number, :, 0] = list(own.columns.values())
            if "non_spinning" in own.columns:
                self.awards[day.reserve.products.index("non_spinning"), number, :, 1] = own.offline

    def _add_slack(self, model: Model) -> None:
        """Buyers, DC lines and the lawful kinds of shortage, which have only their own limits."""
        day, network = self.day, self.day.network

        def columns(upper: np.ndarray, cost: ArrayLike, lower: ArrayLike = 0.0) -> np.ndarray:
            found, real = np.full(upper.shape, NO_COLUMN), upper > 0
            each = (np.broadcast_to(a, upper.shape)[real].tolist() for a in (lower, upper, cost))
            found[real] = [model.variable(*column) for column in zip(*each)]
            return found

        def shortage(kind: str, upper: np.ndarray) -> np.ndarray:
            price = day.shortage_price.get(kind, 0)
            return columns(upper if price else np.zeros(upper.shape), price)

        self.unserved = columns(day.buyers.block_size_mw, day.buyers.block_price)
        self.dc = columns(network.dc_limit_mw, 0.0, -network.dc_limit_mw)
        self.shed = shortage("shed", day.load_mw)
        self.surplus = shortage("surplus", np.full(day.load_mw.shape, np.inf))
        self.short = shortage("reserve", np.where(day.reserve.is_required, np.inf, 0))
        self.overload = shortage("overload", np.where(network.is_limited, np.inf, 0))
        self.shortages = dict(zip(SHORTAGES, (self.shed, self.surplus, self.short, self.overload)))

    def _summing(
        self, height: int, *parts: tuple[np.ndarray, np.ndarray, ArrayLike]
    ) -> sparse.csr_array:
        """Row place x hours + hour adds up the (place, columns, coefficient) given."""
        entries, hours = [], self.day.hours
        for place, columns, coefficient in parts:
            mw = np.broadcast_to(coefficient, columns.shape)
            at = np.nonzero((columns != NO_COLUMN) & (mw != 0))
            entries.append((mw[at], place[at[0]] * hours + at[1], columns[at]))
        values, rows, numbers = map(np.concatenate, zip(*entries))
        return sparse.csr_array((values, (rows, numbers)), shape=(height * hours, self.width))

    def _output(self, place: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, ArrayLike]]:
        return [(place, self.generating, self.day.units.floor_mw), (place, self.blocks, 1.0)]

    def _injection(self) -> sparse.csr_array:
        """Maps a solution to what each bus injects, before its demand."""
        day, buses = self.day, np.arange(len(self.day.load_mw))
        return self._summing(
            len(buses),
            *self._output(day.units.bus),
            (day.storage.bus, self.discharge, 1.0),
            (day.storage.bus, self.charge, -1.0),
            (day.buyers.bus, self.unserved, 1.0),
            (day.network.dc_ends[:, 0], self.dc, -1.0),
            (day.network.dc_ends[:, 1], self.dc, 1.0),
            (buses, self.shed, 1.0),
            (buses, self.surplus, -1.0),
        )

    def _add_net_injections(self, model: Model, many_buses: int) -> None:
        """On a large network, one column stands in limits' rows for all that a busy bus injects."""
        network, injection = self.day.network, self.injection
        busy = np.zeros(injection.shape[0], bool)
        if len(network.buses) >= many_buses and network.has_limits:
            busy = np.diff(injection.indptr) > 2  # with fewer columns than that, nothing is saved
        self._netted = np.flatnonzero(busy)
        self.net = np.array([model.variable(-np.inf) for _ in self._netted], int)
        for net, terms in zip(self.net.tolist(), _terms(injection[self._netted])):
            model.equal([*terms, (net, -1.0)], 0)
        self.width = len(model.variables)
        injection.resize(injection.shape[0], self.width)
        own = sparse.csr_array((np.ones(len(self.net)), (self._netted, self.net)), injection.shape)
        self._shortest_injection = sparse.diags_array(np.where(busy, 0.0, 1.0)) @ injection + own

    def energy_balance(self, model: Model, islands: np.ndarray) -> None:
        """Equation (1), for each island in each hour."""
        member = sparse.csr_array(
            (np.ones(islands.size), (islands.ravel(), np.arange(islands.size)))
        )
        for terms, mw in zip(_terms(member @ self.injection), member @ self.day.demand_mw.ravel()):
            model.equal(terms, mw)

    @cached_property
    def _pricing_model(self) -> "MarketModel":
        return MarketModel(pricing_day(self.day, np.zeros(self.on.shape, bool)), self._many_buses)

    def for_pricing(self, on: np.ndarray) -> "MarketModel":
        """The model of a commitment's pricing run. It is built once, and then given other costs."""
        model = copy(self._pricing_model)
        model.day, cost = pricing_day(self.day, on), model.program.cost.copy()
        is_block = model.blocks != NO_COLUMN
        cost[model.blocks[is_block]] = model.day.units.block_price[is_block]
        model.program = replace(model.program, cost=cost)
        return model

    @cached_property
    def resources_alone(self) -> Program:
        """The program without the market's own rows, in which every resource is independent."""
        return self.program.only_rows(slice(self._resource_rows))

    def unit_program(self, unit: int) -> Program:
        """One unit's own part of the program, over the columns unit_columns[unit]."""
        return self.program.only_rows(self.unit_rows[unit]).only_columns(self.unit_columns[unit])

    @cached_property
    def energy(self) -> sparse.csr_array:
        """Maps a solution to output. Row unit x hours + hour is that unit's in that hour."""
        return self._summing(len(self.on), *self._output(np.arange(len(self.on))))

    @cached_property
    def hour_of(self) -> np.ndarray:
        """For each column that is a quantity and not part of the commitment, its hour. Else -1."""
        hour = np.full(self.width + 1, -1)  # NO_COLUMN lands on the spare last place
        stores = self.discharge, self.charge, self.stored
        for columns in (
            self.blocks,
            *self.awards,
            *stores,
            self.unserved,
            self.dc,
            *self.shortages.values(),
        ):
            hour[columns] = np.indices(columns.shape)[1]
        hour[self.net] = self._netted % self.day.hours
        return hour[:-1]

    @cached_property
    def is_quantity(self) -> np.ndarray:
        """Marks the columns that are left to dispatch once the commitment is fixed."""
        return self.hour_of >= 0

    @cached_property
    def unit_of(self) -> np.ndarray:
        """For each column of a generating unit, that unit. Else -1."""
        unit = np.full(self.width, -1)
        for number, columns in enumerate(self.unit_columns):
            unit[columns] = number
        return unit

    def selector(self, columns: np.ndarray) -> sparse.csr_array:
        """A row for each column, which picks it out of a solution."""
        rows = np.flatnonzero(columns != NO_COLUMN)
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, columns[rows])), (len(columns), self.width)
        )

    def column_mask(self, *columns: np.ndarray) -> np.ndarray:
        mask = np.zeros(self.width + 1, bool)  # NO_COLUMN lands on the spare last place
        for some in columns:
            mask[some] = True
        return mask[:-1]

    @cached_property
    def commitment_cost(self) -> np.ndarray:
        """The part of the cost that is start-ups and no-load."""
        cost = np.where(self.is_quantity | self.column_mask(self.generating), 0, self.program.cost)
        cost[self.on] = self.day.units.no_load_cost
        return cost

    @cached_property
    def is_made_whole_daily(self) -> np.ndarray:
        """Marks the units' columns that daily uplift counts, whatever the commitment.

        Whether a start is its own depends on that, so a unit with own hours has none marked.
        """
        units = self.day.units
        is_plain = np.isin(self.unit_of, np.flatnonzero(~units.has_own_hours))
        hourly = self.on, self.generating, self.blocks, *self.awards[:, : len(self.on)]
        return is_plain | self.column_mask(*(columns[~units.is_own] for columns in hourly))

    @cached_property
    def unmet_cost(self) -> np.ndarray:
        """The part of the cost that is unserved value and shortage cost."""
        return self.program.cost * self.column_mask(self.unserved, *self.shortages.values())

    def revenue(self, prices: Prices) -> np.ndarray:
        """What each column earns at these prices."""
        reserve = self.program.matrix[self.reserve_rows.ravel()]
        return prices.lmp.ravel() @ self.injection + prices.requirement_price.ravel() @ reserve

    def injection_mw(self, values: np.ndarray) -> np.ndarray:
        demand = self.day.demand_mw
        return (self.injection @ values[: self.width]).reshape(demand.shape) - demand

    def energy_mw(self, values: np.ndarray) -> np.ndarray:
        return (self.energy @ values[: self.width]).reshape(self.on.shape)

    def schedule(self, values: np.ndarray) -> Schedule:
        """A solution's schedule, in MW to six decimals as they are published."""
        day, units = self.day, self.day.units
        on, generating = values[self.on] > 0.5, values[self.generating] > 0.5
        mw = np.clip(values[: self.width], self.program.lower, self.program.upper)
        awards = values_at(mw, self.awards)
        awards[:, : len(on)] *= np.stack([on, ~on], axis=2)
        unserved_mw = values_at(mw, self.unserved).sum(axis=2)
        quantities = {
            "energy_mw": self.energy_mw(values).clip(units.floor_mw, units.capacity_mw)
            * generating,
            "reserve_mw": day.reserve.trimmed(awards.sum(axis=3)),
            "charge_mw": values_at(mw, self.charge),
            "discharge_mw": values_at(mw, self.discharge).sum(axis=2),
            "served_mw": np.maximum(day.buyers.capacity_mw - unserved_mw, 0),
            "shed_mw": values_at(mw, self.shed),
            "surplus_mw": values_at(mw, self.surplus),
            "dc_mw": values_at(mw, self.dc),
        }
        return Schedule(on, generating, **{name: rounded(mw) for name, mw in quantities.items()})

    def values_of(self, schedule: Schedule) -> np.ndarray:
        """The schedule as a solution, but for start-up rebates."""
        day, units = self.day, self.day.units
        values = np.nan_to_num(self.warm_start(schedule, self.width + 1))  # one for NO_COLUMN
        on = np.vstack([schedule.on, np.ones(schedule.charge_mw.shape, bool)])
        above_floor = units.fill_blocks(schedule.energy_mw) - units.fill_blocks(units.floor_mw)
        for columns, mw in (
            (self.blocks, above_floor),
            (self.awards, schedule.reserve_mw[..., None] * np.stack([on, ~on], axis=2)),
            (self.charge, schedule.charge_mw),
            (self.discharge, day.storage.fill_blocks(schedule.discharge_mw)),
            (self.stored, day.storage.stored_mwh(schedule.charge_mw, schedule.discharge_mw)),
            (self.unserved, day.buyers.block_size_mw - day.buyers.fill_blocks(schedule.served_mw)),
            (self.dc, schedule.dc_mw),
            *zip(self.shortages.values(), shortages_mw(day, schedule).values()),
        ):
            values[columns] = mw
        values = np.clip(values[:-1], self.program.lower, self.program.upper)
        values[self.net] = self.injection[self._netted] @ values
        return values

    def fix_commitment(
        self, program: Program, schedule: Schedule, where: np.ndarray | bool = True
    ) -> Program:
        """The program with the schedule's commitment fixed, everywhere or only where marked."""
        this_hour = np.broadcast_to(where, self.on.shape)
        # A start or a stop is known only where the hour before is fixed too.
        both_hours = this_hour & np.column_stack([np.ones(len(self.on), bool), this_hour[:, :-1]])
        masks = this_hour, this_hour, both_hours, both_hours
        for (columns, values), fixed in zip(self._commitment(schedule), masks):
            program = program.with_fixed(columns[fixed], values[fixed])
        return program

    def fix_columns(self, program: Program, schedule: Schedule, mask: np.ndarray) -> Program:
        """The program with the marked columns at a lawful schedule's MW, rounded as they are."""
        if not mask.any():
            return program
        values = self.values_of(schedule)
        within_limits = values.clip(program.lower, program.upper)
        return program.with_fixed(np.flatnonzero(mask), within_limits[mask]).eased_for(values)

    def with_cost_at_most(self, program: Program, dollars: float) -> Program:
        """total cost <= dollars"""
        cost = self.program.cost
        scale = np.abs(cost).max(initial=1) ** -0.5  # brings the row near the others' size
        return program.with_rows(sparse.csr_array(scale * cost[None]), -np.inf, scale * dollars)

    def _commitment(self, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
        on = schedule.on
        was_on = np.column_stack([self.day.units.initial_hours > 0, on[:, :-1]])
        return [
            (self.on, on),
            (self.generating, schedule.generating),
            (self.start, starts(self.day, on)),
            (self.stop, was_on & ~on),
        ]

    def warm_start(self, schedule: Schedule, width: int) -> np.ndarray:
        """The schedule's commitment as a partial solution, NaN elsewhere."""
        values = np.full(width, np.nan)
        for columns, chosen in self._commitment(schedule):
            values[columns[columns != NO_COLUMN]] = chosen[columns != NO_COLUMN]
        return values

    def limit_rows(self, limits: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Equations (3) to (5), flow - overload <= limit, as rows and their upper limits."""
        day, network = self.day, self.day.network
        factors, circling = network.linear(limits)
        hour, element, *_ = network.parts(limits)
        row, bus = np.nonzero(factors)
        shape = len(limits), day.load_mw.size
        weights = sparse.csr_array((factors[row, bus], (row, bus * day.hours + hour[row])), shape)
        rows = sparse.csr_array(weights @ self._shortest_injection)
        rows = rows - self.selector(self.overload[element, hour])
        return rows, network.limit_mw(limits) - circling + weights @ day.demand_mw.ravel()


def _terms(rows: sparse.csr_array) -> list[list[tuple[int, float]]]:
    pairs = list(zip(rows.indices.tolist(), rows.data.tolist()))
    return [pairs[first:end] for first, end in pairwise(rows.indptr.tolist())]
