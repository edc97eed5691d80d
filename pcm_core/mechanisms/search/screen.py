"""A commitment's payment, estimated from the raw duals of its dispatch or of its pricing run."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from pcm_core.day.fast_start import FastStartOffers
from pcm_core.mechanisms.goal import Goal
from pcm_core.mechanisms.search.loaded import Dispatch, LoadedDispatch
from pcm_core.model.limits import Limits
from pcm_core.pricing.fast_start import pricing_commitment
from pcm_core.schedule import (
    Schedule,
    may_be_made_whole,
    paid_below_zero,
    startup_costs,
    stores_made_whole,
)
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import values_at

# A unit's status in an hour. Only a condenser is ever idle, and plain `on` serves for the others.
OFF, GENERATING, IDLE = np.arange(3, dtype=np.int8)


def status_of(commitment: Schedule) -> np.ndarray:
    return np.where(commitment.generating, GENERATING, IDLE * commitment.on)


@dataclass(frozen=True, eq=False)
class Trial:
    """A commitment's estimated figures. Hourly ones leave out start-ups and daily make-whole."""

    status: np.ndarray
    dispatch: Dispatch
    pricing_run: Dispatch | None
    hourly_consumer_cost: np.ndarray
    hourly_total_cost: np.ndarray
    hourly_paid_below_zero: np.ndarray
    is_lawful: np.ndarray  # by hour
    profit: np.ndarray  # by unit and hour, and 0 in its own hours
    start_cost: np.ndarray  # by unit
    own_start_cost: np.ndarray  # the part of that which daily uplift leaves out
    consumer_cost: float
    total_cost: float

    @property
    def on(self) -> np.ndarray:
        return np.asarray(self.status != OFF)


class Screen:
    def __init__(self, limits: Limits, goal: Goal) -> None:
        self.model, self.day, self.goal = limits.model, limits.model.day, goal
        self._real, self._pricing = LoadedDispatch(limits), None
        if goal.rule.has_pricing_run:
            self._pricing = LoadedDispatch(limits.for_pricing(goal.baseline.schedule.on))
            self._offers = FastStartOffers(self.day)

    def another(self) -> "Screen":
        """It shares all but the solvers, so another thread may use it."""
        other = copy(self)
        other._real, other._pricing = (
            self._real.another(),
            self._pricing and self._pricing.another(),
        )
        return other

    def trial(self, commitment: Schedule, budget: Budget) -> Trial | None:
        """None if a unit could not follow the commitment, or time is up."""
        if (dispatch := self._real.solve(commitment, budget)) is None:
            return None
        if self._pricing is None:
            return self._settle(commitment, dispatch, None)
        self._pricing.set_block_prices(self._offers.block_prices(commitment.on))
        pricing_run = self._pricing.solve(pricing_commitment(self.day, commitment), budget)
        return self._settle(commitment, dispatch, pricing_run) if pricing_run else None

    def _settle(
        self, commitment: Schedule, dispatch: Dispatch, pricing_run: Dispatch | None
    ) -> Trial:
        values, energy_mw, priced = dispatch.values, dispatch.energy_mw, pricing_run or dispatch
        lmp, award_price = priced.resource_lmp, priced.award_price
        model, day, units = self.model, self.day, np.s_[: len(self.model.on)]
        award_mw = values_at(values, model.awards).sum(axis=3)
        charge_mw, stores = values_at(values, model.charge), np.s_[len(model.on) :]
        discharge_mw = values_at(values, model.discharge).sum(axis=2)
        revenue = lmp * np.vstack([energy_mw, discharge_mw - charge_mw])
        revenue += (award_price * award_mw).sum(axis=0)

        column_cost = values * model.program.cost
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

        paid, profit = revenue.sum(axis=0) + unmet, (revenue - cost)[units] * ~day.units.is_own
        own_start_cost = start_cost * day.units.is_own_start(np.s_[:], commitment.on)
        if day.daily_uplift:
            not_by_hour = (start_cost - own_start_cost - profit).sum(axis=1).clip(0).sum()
        else:
            loss = np.maximum(energy_cost - lmp[units] * energy_mw, 0) * may_be_made_whole(day)
            paid, not_by_hour = paid + (loss + no_load).sum(axis=0), start_cost.sum()
        pooled_cost = day.storage.added_to_pool(charge_mw, discharge_mw, lmp[stores])[1]
        stores_loss = (cost - revenue)[stores].sum(axis=1) - pooled_cost
        not_by_hour += stores_loss.clip(0) @ stores_made_whole(day)
        total_cost = cost.sum(axis=0) + unmet
        return Trial(
            status=status_of(commitment),
            dispatch=dispatch,
            pricing_run=pricing_run,
            hourly_consumer_cost=paid,
            hourly_total_cost=total_cost,
            hourly_paid_below_zero=paid_below_zero(lmp[units], energy_mw),
            is_lawful=dispatch.is_feasible & self._allows_shortage(values),
            profit=profit,
            start_cost=start_cost.sum(axis=1),
            own_start_cost=own_start_cost.sum(axis=1),
            consumer_cost=paid.sum() + not_by_hour,
            total_cost=total_cost.sum() + start_cost.sum(),
        )

    def _allows_shortage(self, values: np.ndarray) -> np.ndarray:
        columns = self.model.shortages.values()
        shortage_mw = [values_at(values, own).sum(axis=0) for own in columns]
        return self.goal.allows_shortage(np.array(shortage_mw))
