"""An economic dispatch that stays loaded, for a commitment's MW and raw duals in milliseconds.

Raw duals are the solver's own. They differ from published prices only where duals are not unique.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.parametric import Parametric
from pcm_core.solver.program import NO_COLUMN, Extension, Program

# Free to buy or sell a sliver at the lowest offer, the solver finds the dual nearest to that offer,
# as the rule would.
_SLIVER_MW = 2e-5


@dataclass(frozen=True, eq=False)
class Dispatch:
    """One commitment's least-cost MW and raw duals."""

    values: np.ndarray  # as a solution
    # By column: what it costs other hours, through ramps, stored energy and daily energy limits.
    cost_to_other_hours: np.ndarray
    energy_mw: np.ndarray  # by unit and hour
    resource_lmp: np.ndarray  # by resource and hour
    award_price: np.ndarray
    is_feasible: np.ndarray  # by hour

    @property
    def lmp(self) -> np.ndarray:
        """The generating units' LMPs, by unit and hour."""
        return self.resource_lmp[: len(self.energy_mw)]


@dataclass(frozen=True, eq=False)
class QuickPrices:
    """A commitment's dispatch, and the dispatch whose raw duals price it. They may be one."""

    on: np.ndarray
    dispatch: Dispatch
    priced: Dispatch


class QuickPricer:
    """Estimates `dual` prices by the solver's own duals, without the rule's tie-breaks."""

    def __init__(self, limits: Limits, start: Schedule) -> None:
        """`start` is a commitment near those that will be asked for."""
        self._real = QuickDispatch(limits)

    def another(self) -> Self:
        """Return a copy with its own solver, for another thread."""
        other = copy(self)
        other._real = self._real.another()
        return other

    def solve(self, commitment: Schedule, budget: Budget) -> QuickPrices | None:
        """Return the estimate, or None if a unit could not follow the commitment or time is up."""
        dispatch = self._real.solve(commitment, budget)
        return None if dispatch is None else QuickPrices(commitment.on, dispatch, dispatch)

    @staticmethod
    def watch_broken(limits: Limits, solved: Sequence[QuickPrices]) -> bool:
        """Add the limits that these dispatches break. Return whether there were any."""
        return sum(len(limits.add_broken(own.dispatch.values)) for own in solved) > 0


class QuickDispatch:
    """The dispatch LP, warm-started. Its last rows are balances, requirements and limits."""

    def __init__(self, limits: Limits) -> None:
        model, day = limits.model, limits.model.day
        self.limits, self.model, self.day = limits, model, day
        balances, limit_hour = np.unique(model.energy_rows), day.network.parts(limits.watched).hour
        self._first_requirement = len(balances)
        self._first_limit = len(balances) + model.reserve_rows.size
        island = model.energy_rows - balances[0]
        balance_hour = np.zeros(len(balances), int)
        balance_hour[island] = np.arange(day.hours)
        requirement_hour = np.arange(model.reserve_rows.size) % day.hours
        self._row_hour = np.concatenate([balance_hour, requirement_hour, limit_hour])
        self._resource_island = island[day.resource_bus]
        self._resource_factors = day.network.linear(limits.watched)[0][:, day.resource_bus]
        self._limit_is_in_hour = limit_hour[:, None] == np.arange(day.hours)

        self._is_commitment = model.column_mask(
            model.on, model.generating, model.units.start, model.units.stop
        )
        program = self._dispatch_program(balances)
        self._spans_hours = _spans_hours(model, program)
        self._rows_across_hours = program.matrix[self._spans_hours][:, : model.width]
        slacks = len(program.cost) - model.width
        self._new_solver = partial(Parametric, program, np.pad(self._is_commitment, (0, slacks)))
        self._solver = self._new_solver()

    def another(self) -> "QuickDispatch":
        """Return a copy with its own solver, for another thread."""
        other = copy(self)
        other._solver = self._new_solver()
        return other

    def _dispatch_program(self, balances: np.ndarray) -> Program:
        """The market's rows get penalised slack, which shows the hours that are infeasible."""
        model, day = self.model, self.day
        program = self.limits.within(model.program.relaxed())
        limit_rows = np.arange(len(model.program.row_lower), len(program.row_lower))
        market_rows = np.concatenate([balances, model.reserve_rows.ravel(), limit_rows])
        own_rows = program.rows_with(model.is_quantity)
        own_rows[market_rows] = False
        # Neither the other limits' overloads nor start-up rebates play a part.
        is_used = (
            program.columns_in(own_rows) | program.columns_in(market_rows) | self._is_commitment
        )
        program = program.with_fixed(np.flatnonzero(~is_used), 0)

        lp = Extension(replace(program.only_rows(own_rows), cost=program.cost * model.is_quantity))
        market = program.only_rows(market_rows)
        rows = lp.rows(len(market_rows), market.row_lower, market.row_upper)
        lp.put_matrix(rows, market.matrix)
        penalty = 5 * max([day.price_cap, *day.shortage_price.values()])
        for sign in (1, -1):
            lp.put(rows, lp.columns(len(rows), cost=penalty), sign)
        lowest_offer = day.units.lowest_offer[self._row_hour[: len(balances)]]
        slivers = lp.columns(len(balances), lowest_offer, -_SLIVER_MW, _SLIVER_MW)
        lp.put(rows[: len(balances)], slivers, 1)
        return lp.program()

    def set_block_prices(self, prices: np.ndarray) -> None:
        is_block = self.model.blocks != NO_COLUMN
        self._solver.set_cost(self.model.blocks[is_block], prices[is_block])

    def solve(self, commitment: Schedule, budget: Budget) -> Dispatch | None:
        """Return the dispatch, or None if a unit could not follow the commitment or time is up."""
        model = self.model
        given = model.warm_start(commitment, model.width)[self._is_commitment]
        if (values := self._solver.solve(given, budget)) is None:
            return None
        duals, slack_hour = self._solver.row_duals(), np.tile(self._row_hour, 2)
        slack_mw = np.bincount(slack_hour, values[model.width :][: len(slack_hour)], self.day.hours)
        return Dispatch(
            values[: model.width],
            -duals[self._spans_hours] @ self._rows_across_hours,
            model.units.energy_mw(values),
            *self._prices(duals),
            is_feasible=slack_mw < _SLIVER_MW / 10,
        )

    def _prices(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each resource's LMP, and the price of each of its awards."""
        duals = duals[-len(self._row_hour) :]
        island, requirement, shadow = np.split(duals, [self._first_requirement, self._first_limit])
        congestion = self._resource_factors.T @ (shadow[:, None] * self._limit_is_in_hour)
        is_required = self.day.reserve.is_required  # an empty row may have any dual
        requirement_price = requirement.reshape(is_required.shape).clip(0) * is_required
        lmp = island[self._resource_island] + congestion
        return lmp, self.day.reserve.price_of_awards(requirement_price)


def _spans_hours(model: MarketModel, program: Program) -> np.ndarray:
    """Marks the rows with quantities of more than one hour."""
    entries = program.matrix[:, np.flatnonzero(model.is_quantity)].tocoo()
    hour = model.hour_of[model.is_quantity][entries.col]
    one_of_its_hours = np.zeros(entries.shape[0], int)
    one_of_its_hours[entries.row] = hour
    return np.bincount(entries.row, hour != one_of_its_hours[entries.row], entries.shape[0]) > 0
