"""A **trial**: a commitment with its payment estimated from one dispatch's raw duals."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from pcm_core.day.costs import paid_below_zero
from pcm_core.model.lazy_limits import Limits
from pcm_core.price_rules.dual import Dual
from pcm_core.price_rules.dual.quick_dispatch import Dispatch, QuickPrices
from pcm_core.schedule import Schedule
from pcm_core.search.goal import Goal
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import values_at

# A unit's status in an hour. Only a condenser is ever idle, and plain `on` serves for the others.
OFF, GENERATING, IDLE = np.arange(3, dtype=np.int8)


def rule_of(goal: Goal) -> Dual:
    """Return the goal's price rule, as one that has the estimates that this search needs."""
    assert isinstance(goal.rule, Dual)
    return goal.rule


def status_of(commitment: Schedule) -> np.ndarray:
    """Return each unit's OFF, GENERATING or IDLE, by hour."""
    return np.where(commitment.generating, GENERATING, IDLE * commitment.on)


@dataclass(frozen=True, eq=False)
class Trial:
    """A commitment's estimated figures. Hourly ones leave out start-ups and daily make-whole."""

    status: np.ndarray
    quick: QuickPrices
    hourly_consumer_cost: np.ndarray
    hourly_total_cost: np.ndarray
    hourly_paid_below_zero: np.ndarray
    is_feasible: np.ndarray  # by hour
    profit: np.ndarray  # by unit and hour, and 0 in its own hours
    start_cost: np.ndarray  # by unit
    own_start_cost: np.ndarray  # the part of that which daily uplift leaves out
    consumer_cost: float
    total_cost: float

    @property
    def on(self) -> np.ndarray:
        return self.quick.on

    @property
    def dispatch(self) -> Dispatch:
        return self.quick.dispatch


class Evaluator:
    """Turns commitments into trials, on one loaded solver."""

    def __init__(self, limits: Limits, goal: Goal) -> None:
        self.model, self.day, self.goal = limits.model, limits.model.day, goal
        self._pricer = rule_of(goal).quick_pricer(limits, goal.baseline.schedule)

    def another(self) -> "Evaluator":
        """Return a copy with its own solver, for another thread."""
        other = copy(self)
        other._pricer = self._pricer.another()
        return other

    def trial(self, commitment: Schedule, budget: Budget) -> Trial | None:
        """Return the trial, or None if a unit could not follow the commitment or time is up."""
        quick = self._pricer.solve(commitment, budget)
        return None if quick is None else self._settle(commitment, quick)

    def _settle(self, commitment: Schedule, quick: QuickPrices) -> Trial:
        values, energy_mw = quick.dispatch.values, quick.dispatch.energy_mw
        lmp, award_price = quick.priced.resource_lmp, quick.priced.award_price
        model, day, units = self.model, self.day, np.s_[: len(self.model.on)]
        award_mw = values_at(values, model.awards).sum(axis=3)
        charge_mw, storage = values_at(values, model.storage.charge), np.s_[len(model.on) :]
        discharge_mw = values_at(values, model.storage.discharge).sum(axis=2)
        revenue = lmp * np.vstack([energy_mw, discharge_mw - charge_mw])
        revenue += (award_price * award_mw).sum(axis=0)

        column_cost = values * model.program.cost
        min_output_cost = day.units.min_output_cost * commitment.generating
        energy_cost = values_at(column_cost, model.blocks).sum(axis=2) + min_output_cost
        no_load = day.units.no_load_cost * commitment.on
        start_cost = day.units.all_startup_costs(commitment.on)
        cost = np.vstack(
            [energy_cost + no_load, values_at(column_cost, model.storage.discharge).sum(axis=2)]
        )
        cost += (day.reserve.offer_price * award_mw).sum(axis=0)
        unmet = values_at(column_cost, model.buyers.unserved).sum(axis=(0, 2))
        unmet += sum(
            values_at(column_cost, columns).sum(axis=0) for columns in model.shortages.values()
        )

        paid, profit = revenue.sum(axis=0) + unmet, (revenue - cost)[units] * ~day.units.is_own
        own_start_cost = start_cost * day.units.is_own_start(np.s_[:], commitment.on)
        as_bid = day.uplift.share_paid_as_bid
        hourly_loss = np.maximum(energy_cost - lmp[units] * energy_mw, 0) * day.made_whole_hourly
        paid += (hourly_loss + as_bid * no_load).sum(axis=0)
        daily_loss = (start_cost - own_start_cost - profit).sum(axis=1)[day.units_made_whole_daily]
        not_by_hour = as_bid * start_cost.sum() + daily_loss.clip(0).sum()
        pooled_cost = day.storage.added_to_pool(charge_mw, discharge_mw, lmp[storage])[1]
        storage_loss = (cost - revenue)[storage].sum(axis=1) - pooled_cost
        not_by_hour += storage_loss.clip(0) @ day.storage.is_made_whole(day.uplift)
        total_cost = cost.sum(axis=0) + unmet
        return Trial(
            status=status_of(commitment),
            quick=quick,
            hourly_consumer_cost=paid,
            hourly_total_cost=total_cost,
            hourly_paid_below_zero=paid_below_zero(lmp[units], energy_mw),
            is_feasible=quick.dispatch.is_feasible & self._allows_shortage(values),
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
