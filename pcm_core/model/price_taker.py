"""What one unit could earn at the published prices, if it chose its own schedule."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.resources.awards import Awards
from pcm_core.resources.storage.rows import StorageModel
from pcm_core.resources.unit.rows import UnitModel
from pcm_core.schedule import Prices, rounded
from pcm_core.solver.budget import Budget
from pcm_core.solver.model import Model, Terms
from pcm_core.solver.program import Program
from pcm_core.solver.solve import PLAIN_BRANCHING, solve
from pcm_schemas.errors import OutOfTime


@dataclass(frozen=True, eq=False)
class OwnSchedule:
    """One unit's day, and its money before any uplift. Arrays are by hour."""

    on: np.ndarray  # a storage unit is never off
    output_mw: np.ndarray  # a storage unit's discharge
    charge_mw: np.ndarray
    energy_revenue: float  # less what charging costs
    reserve_revenue: float
    offer_cost: float  # of energy and reserve
    startup_cost: float
    no_load_cost: float

    @property
    def profit(self) -> float:
        costs = self.offer_cost + self.startup_cost + self.no_load_cost
        return self.energy_revenue + self.reserve_revenue - costs


class PriceTaker:
    """A generating or storage unit's own rows of the market's program, facing fixed prices."""

    def __init__(self, day: MarketDay, resource: int, prices: Prices, budget: Budget) -> None:
        self._day, self._resource, self._budget = day, resource, budget
        model, hours, count = Model(), range(day.hours), len(day.units.ids)
        awards, daily = Awards(model, day.reserve, resource), day.daily_limits(resource)
        self._on = self._generating = np.zeros(0, int)
        if resource < count:
            unit = UnitModel(model, day.units, resource, awards, daily)
            self._on, self._generating = np.array(unit.on), np.array(unit.generating)
            output, charge = [unit.energy(t) for t in hours], list[int]()
            sizes = day.units.min_output_mw[resource], day.units.capacity_mw[resource]
        else:
            storage = StorageModel(model, day.storage, resource - count, awards, daily)
            output, charge = [storage.discharge(t) for t in hours], storage.charge
            sizes = np.zeros(0), day.storage.capacity_mw[resource - count]
        self._program = model.compile()
        self._output, self._charge = self._sums(output), self._picking(charge)
        # To run is to give 1 MWh, or less if its minimum output or its whole offer is smaller.
        small = np.concatenate([*sizes, [daily[0][1]]])
        self.least_mwh = float(small[small > 0].min(initial=1))

        self.lmp = prices.lmp[day.resource_bus[resource]]
        self.award_price = day.reserve.price_of_awards(prices.requirement_price)[:, resource]
        self._energy_revenue = self.lmp @ (self._output - self._charge)
        self._reserve_revenue = np.zeros(len(self._program.cost))
        for product, price in zip(day.reserve.products, self.award_price):
            offline = awards.offline if product == "non_spinning" else []
            for columns in (awards.columns[product], offline):
                self._reserve_revenue += price @ self._picking(columns)

    def _picking(self, columns: list[int]) -> np.ndarray:
        return self._sums([[(column, 1.0)] for column in columns])

    def _sums(self, hourly: list[Terms]) -> np.ndarray:
        """Return the matrix from a solution to each hour's expression."""
        matrix = np.zeros((self._day.hours, len(self._program.cost) + 1))  # one for NO_COLUMN
        for row, terms in zip(matrix, hourly):
            for column, coefficient in terms:
                row[column] += coefficient
        return matrix[:, :-1]

    def best(self) -> OwnSchedule | None:
        """Return a schedule that is proven to earn most, or None if its limits allow none.

        Raises OutOfTime if there is no proof either way.
        """
        return self._best_of(self._program)

    def best_running(self, among: np.ndarray, kept: np.ndarray | None = None) -> OwnSchedule | None:
        """Return the `best` of those that give `least_mwh` in the hours marked `among`.

        It also stays on in the hours marked `kept`.
        """
        program, rows, least = self._program, [self._output[among].sum(axis=0)], [self.least_mwh]
        if len(self._on):
            # The first row implies this one, but it is far tighter.
            rows, least = [*rows, program.sum_of(self._generating[among])], [*least, 1]
            if kept is not None:
                program = program.with_fixed(self._on[kept], 1)
        return self._best_of(program.with_rows(sparse.csr_array(np.array(rows)), least, np.inf))

    def _best_of(self, program: Program) -> OwnSchedule | None:
        loss = program.cost - self._energy_revenue - self._reserve_revenue
        found = solve(replace(program, cost=loss), self._budget, tuning=PLAIN_BRANCHING)
        if found.status == "infeasible":
            return None
        if found.status != "solved" or found.values is None:
            raise OutOfTime("The unit's best schedule was not proven in time.")
        values, units = found.values, self._day.units
        on, startup_cost, no_load_cost = np.ones(self._day.hours, bool), 0.0, 0.0
        if len(self._on):
            on = values[self._on] > 0.5
            startup_cost = sum(units.startup_costs(self._resource, on))
            no_load_cost = float(units.no_load_cost[self._resource] @ on)
        return OwnSchedule(
            on=on,
            output_mw=rounded(self._output @ values),
            charge_mw=rounded(self._charge @ values),
            energy_revenue=float(self._energy_revenue @ values),
            reserve_revenue=float(self._reserve_revenue @ values),
            offer_cost=float(program.cost @ values) - startup_cost - no_load_cost,
            startup_cost=startup_cost,
            no_load_cost=no_load_cost,
        )
