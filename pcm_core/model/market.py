"""The whole market's unit commitment as one program. Network limits are added lazily."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.day.balance import shortages_mw
from pcm_core.resources.buyer.rows import BuyerColumns
from pcm_core.resources.columns import Columns, bounded_columns, summing
from pcm_core.resources.storage.rows import StorageColumns
from pcm_core.resources.unit.rows import UnitColumns
from pcm_core.schedule import Prices, Schedule, rounded
from pcm_core.solver.effort import Effort
from pcm_core.solver.model import Model, uncollected
from pcm_core.solver.program import NO_COLUMN, Program, values_at, widened
from pcm_schemas.settings import SHORTAGES

# A function from a day to another form of that day.
Variant = Callable[[MarketDay], MarketDay]


class MarketModel:
    """One day's MILP, whose objective is the total cost.

    Attributes such as `on` and `shed` are arrays of column numbers, with hours on axis 1.
    """

    @uncollected()
    def __init__(self, day: MarketDay, many_buses: int = Effort.many_buses) -> None:
        self.day, self._many_buses, model = day, many_buses, Model()
        self._variants: dict[Variant, MarketModel] = {}
        self._add_resources(model)
        self._add_dc_lines_and_shortages(model)
        self.width = len(model.variables)
        self.injection = self._injection()
        self._add_net_injections(model, many_buses)
        first, islands = model.height, day.network.islands
        self.energy_balance(model, islands)
        self.energy_rows = first + islands
        self.reserve_rows = model.height + np.arange(self.short.size).reshape(self.short.shape)
        self.reserve_requirements(model)
        self.program, self.row_names = model.compile(), model.row_names

    def _add_resources(self, model: Model) -> None:
        day, reserve = self.day, self.day.reserve
        self.units = units = UnitColumns(model, day.units, reserve, day.daily_limits)
        self.storage = StorageColumns(model, day.storage, reserve, day.daily_limits, len(units.ids))
        self.buyers = BuyerColumns(model, day.buyers)
        self.sellers: tuple[Columns, ...] = self.units, self.storage  # as in `MarketDay.sellers`
        self.resources = *self.sellers, self.buyers
        self._resource_rows = model.height
        # Nearly every step works on the commitment, so its columns have short names.
        self.on, self.generating, self.blocks = units.on, units.generating, units.blocks
        # By product, resource and hour: one column for being on, and one for being off.
        self.awards = np.full((*reserve.offer_mw.shape, 2), NO_COLUMN)
        for number, own in enumerate(own for kind in self.sellers for own in kind.awards):
            self.awards[:, number, :, 0] = list(own.columns.values())
            if "non_spinning" in own.columns:
                self.awards[reserve.products.index("non_spinning"), number, :, 1] = own.offline

    def _add_dc_lines_and_shortages(self, model: Model) -> None:
        """Add columns for DC flows, and for each kind of shortage that has a price."""
        day, network = self.day, self.day.network

        def shortage(kind: str, upper: np.ndarray) -> np.ndarray:
            price = day.shortage_price.get(kind, 0)
            return bounded_columns(model, upper if price else np.zeros(upper.shape), price)

        self.dc = bounded_columns(model, network.dc_limit_mw, 0.0, -network.dc_limit_mw)
        self.shed = shortage("shed", day.load_mw)
        self.surplus = shortage("surplus", np.full(day.load_mw.shape, np.inf))
        self.short = shortage("reserve", np.where(day.reserve.is_required, np.inf, 0))
        self.overload = shortage("overload", np.where(network.is_limited, np.inf, 0))
        self.shortages = dict(zip(SHORTAGES, (self.shed, self.surplus, self.short, self.overload)))

    def _injection(self) -> sparse.csr_array:
        """Return the matrix from a solution to each bus's injection, before its demand."""
        day, buses = self.day, np.arange(len(self.day.load_mw))
        summands = [
            *(summand for kind in self.resources for summand in kind.injections()),
            (day.network.dc_ends[:, 0], self.dc, -1.0),
            (day.network.dc_ends[:, 1], self.dc, 1.0),
            (buses, self.shed, 1.0),
            (buses, self.surplus, -1.0),
        ]
        return summing((len(buses), day.hours), self.width, summands)

    def _add_net_injections(self, model: Model, many_buses: int) -> None:
        """On a large network, add a column for each busy bus's injection, to shorten limit rows."""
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
        """Add sum of injections = demand, for each island and hour: equation (1)."""
        member = sparse.csr_array(
            (np.ones(islands.size), (islands.ravel(), np.arange(islands.size)))
        )
        for terms, mw in zip(_terms(member @ self.injection), member @ self.day.demand_mw.ravel()):
            model.equal(terms, mw)

    def reserve_requirements(self, model: Model) -> None:
        """Add awards that count + shortfall >= requirement: equation (2)."""
        reserve = self.day.reserve
        # Where requirements nest, some must have MW to spare. `Reserve.trimmed` drops the needless.
        meet = model.equal if len(reserve.requirements) == 1 else model.at_least
        for counts, short, required in zip(reserve.counts > 0, self.short, reserve.required_mw):
            for t in range(self.day.hours):
                counted = self.awards[counts, t].T.ravel().tolist()
                terms = [(column, 1.0) for column in (*counted, short[t])]
                meet(terms if required[t] else [], required[t])

    def of_variant(self, variant: Variant) -> "MarketModel":
        """Return the model of a variant of this day. It is built once."""
        if variant not in self._variants:
            self._variants[variant] = MarketModel(variant(self.day), self._many_buses)
        return self._variants[variant]

    @cached_property
    def resources_alone(self) -> Program:
        """Return the program without the market's rows, so that each resource is independent."""
        return self.program.only_rows(slice(self._resource_rows))

    def unit_program(self, unit: int) -> Program:
        """Return one unit's own part of the program, over the columns `units.columns[unit]`."""
        return self.program.only_rows(self.units.rows[unit]).only_columns(self.units.columns[unit])

    @cached_property
    def energy(self) -> sparse.csr_array:
        """Return the matrix from a solution to output, whose row is unit x hours + hour."""
        return widened(self.units.energy, self.width)

    @cached_property
    def hour_of(self) -> np.ndarray:
        """Return the hour of each dispatch column, and -1 for those of the commitment."""
        hour = np.full(self.width + 1, -1)  # NO_COLUMN lands on the spare last place
        dispatched = [columns for kind in self.resources for columns in kind.quantities().values()]
        for columns in (*dispatched, *self.awards, self.dc, *self.shortages.values()):
            hour[columns] = np.indices(columns.shape)[1]
        hour[self.net] = self._netted % self.day.hours
        return hour[:-1]

    @cached_property
    def is_quantity(self) -> np.ndarray:
        """Mark the columns that are left to dispatch once the commitment is fixed."""
        return self.hour_of >= 0

    @cached_property
    def unit_of(self) -> np.ndarray:
        """Return each column's generating unit, or -1 if it has none."""
        unit = np.full(self.width, -1)
        for number, columns in enumerate(self.units.columns):
            unit[columns] = number
        return unit

    def selector(self, columns: np.ndarray) -> sparse.csr_array:
        """Return a matrix with a row for each of these columns, which picks it from a solution."""
        rows = np.flatnonzero(columns != NO_COLUMN)
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, columns[rows])), (len(columns), self.width)
        )

    def quantities_of(self, *kinds: Columns) -> np.ndarray:
        """Mark the columns that a dispatch chooses for these kinds of resource, but for awards."""
        return self.column_mask(*(own for kind in kinds for own in kind.quantities().values()))

    def column_mask(self, *columns: np.ndarray) -> np.ndarray:
        """Mark the columns that any of these arrays names."""
        mask = np.zeros(self.width + 1, bool)  # NO_COLUMN lands on the spare last place
        for some in columns:
            mask[some] = True
        return mask[:-1]

    @cached_property
    def commitment_cost(self) -> np.ndarray:
        """Return the part of the cost vector that is start-ups and no-load."""
        cost = np.where(self.is_quantity | self.column_mask(self.generating), 0, self.program.cost)
        cost[self.on] = self.day.units.no_load_cost
        return cost

    @cached_property
    def is_made_whole_daily(self) -> np.ndarray:
        """Mark the units' columns that daily uplift counts under every commitment.

        A unit with own hours has no start marked, since the commitment decides whether a start is
        its own.
        """
        units = self.day.units
        is_plain = np.isin(self.unit_of, np.flatnonzero(~units.has_own_hours))
        hourly = self.on, self.generating, self.blocks, *self.awards[:, : len(self.on)]
        return is_plain | self.column_mask(*(columns[~units.is_own] for columns in hourly))

    @cached_property
    def unmet_cost(self) -> np.ndarray:
        """Return the part of the cost vector that is unserved value and shortage cost."""
        return self.program.cost * self.column_mask(self.buyers.unserved, *self.shortages.values())

    def revenue(self, prices: Prices) -> np.ndarray:
        """Return what a value of 1 in each column earns at these prices."""
        reserve = self.program.matrix[self.reserve_rows.ravel()]
        return prices.lmp.ravel() @ self.injection + prices.requirement_price.ravel() @ reserve

    def injection_mw(self, values: np.ndarray) -> np.ndarray:
        """Return a solution's net injections, by bus and hour."""
        demand = self.day.demand_mw
        return (self.injection @ values[: self.width]).reshape(demand.shape) - demand

    def schedule(self, values: np.ndarray) -> Schedule:
        """Return a solution's schedule, in MW to six decimals as they are published."""
        on, generating = values[self.on] > 0.5, values[self.generating] > 0.5
        within_limits = np.clip(values[: self.width], self.program.lower, self.program.upper)
        awards = values_at(within_limits, self.awards)
        awards[:, : len(on)] *= np.stack([on, ~on], axis=2)
        quantities = {
            "reserve_mw": self.day.reserve.trimmed(awards.sum(axis=3)),
            "shed_mw": values_at(within_limits, self.shed),
            "surplus_mw": values_at(within_limits, self.surplus),
            "dc_mw": values_at(within_limits, self.dc),
        }
        for kind in self.resources:
            quantities |= kind.read(values, within_limits)
        return Schedule(on, generating, **{name: rounded(mw) for name, mw in quantities.items()})

    def values_of(self, schedule: Schedule) -> np.ndarray:
        """Return the schedule as a solution, but for start-up rebates."""
        values = np.nan_to_num(self.warm_start(schedule, self.width + 1))  # one for NO_COLUMN
        on = np.ones(schedule.reserve_mw.shape[1:], bool)  # only generating units are ever off
        on[: len(schedule.on)] = schedule.on
        for columns, mw in (
            *(written for kind in self.resources for written in kind.write(schedule)),
            (self.awards, schedule.reserve_mw[..., None] * np.stack([on, ~on], axis=2)),
            (self.dc, schedule.dc_mw),
            *zip(self.shortages.values(), shortages_mw(self.day, schedule).values()),
        ):
            values[columns] = mw
        values = np.clip(values[:-1], self.program.lower, self.program.upper)
        values[self.net] = self.injection[self._netted] @ values
        return values

    def fix_commitment(
        self, program: Program, schedule: Schedule, where: np.ndarray | bool = True
    ) -> Program:
        """Return the program with the schedule's commitment fixed, in the unit-hours `where`."""
        this_hour = np.broadcast_to(where, self.on.shape)
        # A start or a stop is known only where the hour before is fixed too.
        both_hours = this_hour & np.column_stack([np.ones(len(self.on), bool), this_hour[:, :-1]])
        masks = this_hour, this_hour, both_hours, both_hours
        for (columns, values), fixed in zip(self._commitment(schedule), masks):
            program = program.with_fixed(columns[fixed], values[fixed])
        return program

    def fix_columns(self, program: Program, schedule: Schedule, mask: np.ndarray) -> Program:
        """Return the program with the marked columns fixed at a feasible schedule's MW.

        Rows that those MW violate only through rounding are widened.
        """
        if not mask.any():
            return program
        values = self.values_of(schedule)
        within_limits = values.clip(program.lower, program.upper)
        return program.with_fixed(np.flatnonzero(mask), within_limits[mask]).eased_for(values)

    def with_cost_at_most(self, program: Program, dollars: float) -> Program:
        """Return the program with the row total cost <= dollars."""
        cost = self.program.cost
        scale = np.abs(cost).max(initial=1) ** -0.5  # brings the row near the others' size
        return program.with_rows(sparse.csr_array(scale * cost[None]), -np.inf, scale * dollars)

    def _commitment(self, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
        on = schedule.on
        was_on = np.column_stack([self.day.units.initial_hours > 0, on[:, :-1]])
        return [
            (self.on, on),
            (self.generating, schedule.generating),
            (self.units.start, self.day.units.starts(on)),
            (self.units.stop, was_on & ~on),
        ]

    def warm_start(self, schedule: Schedule, width: int) -> np.ndarray:
        """Return the schedule's commitment as a partial solution, with NaN elsewhere."""
        values = np.full(width, np.nan)
        for columns, chosen in self._commitment(schedule):
            values[columns[columns != NO_COLUMN]] = chosen[columns != NO_COLUMN]
        return values

    def limit_rows(self, limits: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the rows and upper bounds of flow - overload <= limit: equations (3) to (5)."""
        day, network = self.day, self.day.network
        factors, loop_flow_mw = network.linear(limits)
        hour, element, *_ = network.parts(limits)
        row, bus = np.nonzero(factors)
        shape = len(limits), day.load_mw.size
        weights = sparse.csr_array((factors[row, bus], (row, bus * day.hours + hour[row])), shape)
        rows = sparse.csr_array(weights @ self._shortest_injection)
        rows = rows - self.selector(self.overload[element, hour])
        return rows, network.limit_mw(limits) - loop_flow_mw + weights @ day.demand_mw.ravel()


def _terms(rows: sparse.csr_array) -> list[list[tuple[int, float]]]:
    pairs = list(zip(rows.indices.tolist(), rows.data.tolist()))
    return [pairs[first:end] for first, end in pairwise(rows.indptr.tolist())]
