"""A dispatch kept loaded, whose raw duals estimate a commitment's payment in milliseconds."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcm_core.mechanisms.goal import Goal
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule, may_be_made_whole, startup_costs, units_made_whole_daily
from pcm_core.solver.budget import Budget
from pcm_core.solver.parametric import Parametric
from pcm_core.solver.program import Extension, Program, values_at

# Free to buy or sell a sliver at the lowest offer, the solver finds the dual nearest to that offer,
# as the rule would.
_SLIVER_MW = 2e-5
# A unit's status in an hour. Only a condenser is ever idle, and plain `on` serves for the others.
OFF, GENERATING, IDLE = np.arange(3, dtype=np.int8)


def status_of(commitment: Schedule) -> np.ndarray:
    return np.where(commitment.generating, GENERATING, IDLE * commitment.on)


@dataclass(frozen=True, eq=False)
class Trial:
    """A commitment's estimated figures. Hourly ones leave out start-ups and daily make-whole."""

    status: np.ndarray
    values: np.ndarray  # its dispatch, as a solution
    # By column: what it costs other hours, through ramps, stored energy and daily energy limits.
    cost_to_other_hours: np.ndarray
    energy_mw: np.ndarray  # by unit and hour
    lmp: np.ndarray  # the same
    hourly_consumer_cost: np.ndarray
    hourly_total_cost: np.ndarray
    is_lawful: np.ndarray  # by hour
    profit: np.ndarray  # by unit and hour
    start_cost: np.ndarray  # by unit
    consumer_cost: float
    total_cost: float

    @property
    def on(self) -> np.ndarray:
        return np.asarray(self.status != OFF)


class Screen:
    """Its last rows are the market's, whose duals are prices: balances, requirements, limits."""

    def __init__(self, limits: Limits, goal: Goal) -> None:
        model, day = limits.model, limits.model.day
        self.limits, self.model, self.day, self.goal = limits, model, day, goal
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

        self._is_commitment = model.column_mask(model.on, model.generating, model.start, model.stop)
        program = self._dispatch_program(balances)
        self._spans_hours = _spans_hours(model, program)
        self._rows_across_hours = program.matrix[self._spans_hours][:, : model.width]
        slacks = len(program.cost) - model.width
        self._new_dispatch = partial(Parametric, program, np.pad(self._is_commitment, (0, slacks)))
        self._dispatch = self._new_dispatch()

    def another(self) -> "Screen":
        """It shares all but the solver, so another thread may use it."""
        other = copy(self)
        other._dispatch = self._new_dispatch()
        return other

    def _dispatch_program(self, balances: np.ndarray) -> Program:
        """A commitment with no lawful dispatch shows as dear slack in the market's rows."""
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
        ruinous = 5 * max([day.price_cap, *day.shortage_price.values()])
        for sign in (1, -1):
            lp.put(rows, lp.columns(len(rows), cost=ruinous), sign)
        lowest_offer = day.units.lowest_offer[self._row_hour[: len(balances)]]
        slivers = lp.columns(len(balances), lowest_offer, -_SLIVER_MW, _SLIVER_MW)
        lp.put(rows[: len(balances)], slivers, 1)
        return lp.program()

    def trial(self, commitment: Schedule, budget: Budget) -> Trial | None:
        """None if a unit could not follow the commitment, or time is up."""
        given = self.model.warm_start(commitment, self.model.width)[self._is_commitment]
        if (values := self._dispatch.solve(given, budget)) is None:
            return None
        return self._settle(commitment, values, self._dispatch.row_duals())

    def _prices(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each resource's LMP, and the price of each of its awards."""
        duals = duals[-len(self._row_hour) :]
        island, requirement, shadow = np.split(duals, [self._first_requirement, self._first_limit])
        congestion = self._resource_factors.T @ (shadow[:, None] * self._limit_is_in_hour)
        is_required = self.day.reserve.is_required  # an empty row may have any dual
        requirement_price = requirement.reshape(is_required.shape).clip(0) * is_required
        lmp = island[self._resource_island] + congestion
        return lmp, self.day.reserve.price_of_awards(requirement_price)

    def _settle(self, commitment: Schedule, values: np.ndarray, duals: np.ndarray) -> Trial:
        lmp, award_price = self._prices(duals)
        model, day, units = self.model, self.day, np.s_[: len(self.model.on)]
        energy_mw, award_mw = model.energy_mw(values), values_at(values, model.awards).sum(axis=3)
        stores_mw = values_at(values, model.discharge).sum(axis=2) - values_at(values, model.charge)
        revenue = lmp * np.vstack([energy_mw, stores_mw]) + (award_price * award_mw).sum(axis=0)

        column_cost = values[: model.width] * model.program.cost
        floor_cost = day.units.floor_cost * commitment.generating
        energy_cost = values_at(column_cost, model.blocks).sum(axis=2) + floor_cost
        no_load = day.units.no_load_cost * commitment.on
        start_cost = startup_costs(day, commitment.on)
        cost = np.vstack(
            [energy_cost + no_load, values_at(column_cost, model.discharge).sum(axis=2)]
        )
        cost += (day.reserve.offer_price * award_mw).sum(axis=0)
        unmet = values_at(column_cost, model.unserved).sum(axis=(0, 2))
        unmet += sum(
            values_at(column_cost, columns).sum(axis=0) for columns in model.shortages.values()
        )

        paid, profit = revenue.sum(axis=0) + unmet, (revenue - cost)[units]
        if day.daily_uplift:
            loss = np.maximum(start_cost.sum(axis=1) - profit.sum(axis=1), 0)
            not_by_hour = loss[units_made_whole_daily(day)].sum()
        else:
            loss = np.maximum(energy_cost - lmp[units] * energy_mw, 0) * may_be_made_whole(day)
            paid, not_by_hour = paid + (loss + no_load).sum(axis=0), start_cost.sum()
        total_cost = cost.sum(axis=0) + unmet
        return Trial(
            status=status_of(commitment),
            values=values[: model.width],
            cost_to_other_hours=-duals[self._spans_hours] @ self._rows_across_hours,
            energy_mw=energy_mw,
            lmp=lmp[units],
            hourly_consumer_cost=paid,
            hourly_total_cost=total_cost,
            is_lawful=self._is_lawful(values),
            profit=profit,
            start_cost=start_cost.sum(axis=1),
            consumer_cost=paid.sum() + not_by_hour,
            total_cost=total_cost.sum() + start_cost.sum(),
        )

    def _is_lawful(self, values: np.ndarray) -> np.ndarray:
        model = self.model
        slack_hour = np.tile(self._row_hour, 2)
        slack_mw = np.bincount(slack_hour, values[model.width :][: len(slack_hour)], self.day.hours)
        shortage_mw = [
            values_at(values, columns).sum(axis=0) for columns in model.shortages.values()
        ]
        return (slack_mw < _SLIVER_MW / 10) & self.goal.allows_shortage(np.array(shortage_mw))


def _spans_hours(model: MarketModel, program: Program) -> np.ndarray:
    """Marks the rows with quantities of more than one hour."""
    entries = program.matrix[:, np.flatnonzero(model.is_quantity)].tocoo()
    hour = model.hour_of[model.is_quantity][entries.col]
    one_of_its_hours = np.zeros(entries.shape[0], int)
    one_of_its_hours[entries.row] = hour
    return np.bincount(entries.row, hour != one_of_its_hours[entries.row], entries.shape[0]) > 0
