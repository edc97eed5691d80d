"""A dispatch kept loaded, whose raw duals estimate a commitment's payment in milliseconds."""

from dataclasses import dataclass, replace

import numpy as np

from pcm_core.mechanisms.goal import Goal
from pcm_core.model.limits import Limits
from pcm_core.schedule import Schedule, may_be_made_whole, startup_costs, units_made_whole_daily
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension, Program, values_at
from pcm_core.solver.solve import Highs

# With a little less load, the solver finds the lowest of several duals, as the rule would.
_LESS_MW = 2e-5


@dataclass(frozen=True, eq=False)
class Trial:
    """A commitment's estimated figures. Hourly ones leave out start-ups and daily make-whole."""

    on: np.ndarray
    hourly_consumer_cost: np.ndarray
    hourly_total_cost: np.ndarray
    is_lawful: np.ndarray  # by hour
    profit: np.ndarray  # by unit and hour
    start_cost: np.ndarray  # by unit
    consumer_cost: float
    total_cost: float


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
        self._load(self._dispatch_program(balances))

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
        less_mw = np.where(np.arange(len(market_rows)) < len(balances), _LESS_MW, 0)
        rows = lp.rows(len(market_rows), market.row_lower - less_mw, market.row_upper - less_mw)
        lp.put_matrix(rows, market.matrix)
        ruinous = 5 * max([day.price_cap, *day.shortage_price.values()])
        for sign in (1, -1):
            lp.put(rows, lp.columns(len(rows), cost=ruinous), sign)
        return lp.program()

    def _load(self, program: Program) -> None:
        """Fixed columns are taken out, but no row is, so that the duals stay in their places."""
        self._free = program.lower < program.upper
        self._values = np.where(self._free, 0, program.lower)  # then those of the latest trial
        self._position = self._free.cumsum() - 1
        shift = program.matrix @ self._values
        smaller = program.only_columns(self._free)
        self._highs = Highs(
            replace(
                smaller, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift
            )
        )
        self._is_commitment &= self._free[: self.model.width]
        self._loaded = np.full(self.model.width, -1.0)

    def trial(self, commitment: Schedule, budget: Budget) -> Trial | None:
        """None if a unit could not follow the commitment, or time is up."""
        wanted = self.model.warm_start(commitment, self.model.width)
        changed = np.flatnonzero(self._is_commitment & (wanted != self._loaded))
        self._highs.set_limits(self._position[changed], wanted[changed], wanted[changed])
        self._loaded = wanted
        if (solved := self._highs.run(budget).values) is None:
            return None
        self._values[self._free] = solved
        return self._settle(commitment, self._values, *self._prices())

    def watch_broken_limits(self) -> bool:
        """Add to `limits` those that the latest trial broke. Only a new screen heeds them."""
        return bool(len(self.limits.add_broken(self._values)))

    def _prices(self) -> tuple[np.ndarray, np.ndarray]:
        """Each resource's LMP, and the price of each of its awards."""
        duals = self._highs.row_duals()[-len(self._row_hour) :]
        island, requirement, shadow = np.split(duals, [self._first_requirement, self._first_limit])
        congestion = self._resource_factors.T @ (shadow[:, None] * self._limit_is_in_hour)
        is_required = self.day.reserve.is_required  # an empty row may have any dual
        requirement_price = requirement.reshape(is_required.shape).clip(0) * is_required
        lmp = island[self._resource_island] + congestion
        return lmp, self.day.reserve.price_of_awards(requirement_price)

    def _settle(
        self, commitment: Schedule, values: np.ndarray, lmp: np.ndarray, award_price: np.ndarray
    ) -> Trial:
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
            on=commitment.on,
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
        slack_mw = np.bincount(np.tile(self._row_hour, 2), values[model.width :], self.day.hours)
        shortage_mw = [
            values_at(values, columns).sum(axis=0) for columns in model.shortages.values()
        ]
        return (slack_mw < 10 * _LESS_MW) & self.goal.allows_shortage(np.array(shortage_mw))
