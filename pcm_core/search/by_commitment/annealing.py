"""Simulated annealing on the merit order, which proposes commitments that move many units.

A **walk** is one annealing run, and has many sweeps. In a **sweep**, each unit finds the hours on
that would do most for consumer cost + weight x total cost, with all others as they are. The best of
those changes are then tried one by one, and each is taken if

    its rise in that objective < temperature x an exponential draw

The temperature falls to 0 over the walk. The weight rises while the cap is exceeded and falls while
it is not, so the walk keeps near the cap.
"""

from collections.abc import Iterator

import numpy as np

from pcm_core.price_rules.dual.merit_order import Estimate, MeritOrder
from pcm_core.resources.unit.arrays import Units
from pcm_core.search.by_commitment.trial import IDLE, Trial, rule_of
from pcm_core.search.goal import Goal
from pcm_core.search.on_off_intervals import OnOffIntervals
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT

# The merit order's costs are estimates, so it proposes its best within each such share of the cap.
_AIMS = np.array([0.5, 0.75, 0.9, 0.97, 1, 1.1, 1.4])
# It starts high, so that the cap goes first where it saves most.
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 100.0, 0.1, 300.0
# A price moves only in steps, which no unit may reach alone. So each sweep draws its weight, and
# each hour's load, with standard deviations of up to these shares.
_WEIGHT_NOISE, _LOAD_NOISE = 0.5, 0.01
# So that walks differ, each draws how many units it leaves alone, and its first temperature: the
# mean loss that a change may bring. These are the most, as shares of units and of consumer cost.
_MOST_LEFT_ALONE, _MOST_TEMPERATURE = 0.4, 0.0015
# A wide block holds the price until several units together displace it. So in half of the walks, a
# unit has credit for its part of such a fall, which fades out over this share of the sweeps.
_CREDIT_ENDS = 0.6
_REACH = 0.003, 0.1  # the least and most that a walk draws, for `shares_of_a_fall`
# After this many changes in a sweep, the other units' are out of date.
_CHANGES_TRIED = 30
# A few units need few sweeps.
_SWEEPS_PER_UNIT = 4


class Annealing:
    def __init__(self, goal: Goal, draw: np.random.Generator) -> None:
        self._goal, self._day, self._draw = goal, goal.model.day, draw
        self._is_capped = goal.max_cost_rise is not None
        self._weight = _FIRST_WEIGHT if self._is_capped else 0.0  # it carries on between walks

    def commitments(self, start: Trial, most_sweeps: int, budget: Budget) -> list[np.ndarray]:
        """Walk once, and return as statuses the best commitments passed at costs around the cap."""
        goal, draw = self._goal, self._draw
        merit = rule_of(goal).merit_order(
            self._day,
            start.quick,
            goal.most_paid_below_zero,
            prices_daily_energy=draw.random() < 0.5,
        )
        # Half of the walks leave none alone, since a fall in price may need every one.
        left_alone = draw.uniform(0, _MOST_LEFT_ALONE) if draw.random() < 0.5 else 0
        units = merit.movable[draw.random(len(merit.movable)) >= left_alone]
        if not len(units):
            return []
        first = merit.estimate(start.on)
        most_cost = goal.most_cost - start.total_cost + first.total_cost
        aims = self._aims(most_cost)
        best: dict[int, np.ndarray] = {}
        least_paid = np.full(len(aims), np.inf)
        sweeps = min(most_sweeps, _SWEEPS_PER_UNIT * len(units))
        for passed in self._walk(merit, units, first, most_cost, sweeps, budget):
            is_better = (passed.total_cost <= aims) & (passed.consumer_cost < least_paid)
            least_paid[is_better] = passed.consumer_cost
            best |= dict.fromkeys(np.flatnonzero(is_better).tolist(), passed.on)
        distinct = {on.tobytes(): on for _, on in sorted(best.items())}.values()
        return [np.where(start.status == IDLE, IDLE, on) for on in distinct]  # no walk moves those

    def _aims(self, most_cost: float) -> np.ndarray:
        if not self._is_capped:
            return np.array([np.inf])
        return np.asarray(most_cost + (_AIMS - 1) * self._goal.room_dollars)

    def _walk(
        self,
        merit: MeritOrder,
        units: np.ndarray,
        now: Estimate,
        most_cost: float,
        sweeps: int,
        budget: Budget,
    ) -> Iterator[Estimate]:
        """Every commitment that is tried, whether or not the walk goes on from it."""
        draw, intervals = self._draw, OnOffIntervals(self._day.units, units)
        start_cost = _likely_start_costs(self._day.units, now.on)[units]
        first_temperature = draw.uniform(0, _MOST_TEMPERATURE) * abs(
            self._goal.baseline.consumer_cost
        )
        has_credit, reach = draw.random() < 0.5, 10 ** draw.uniform(*np.log10(_REACH))
        for share_done in np.linspace(0, 1, sweeps):
            if budget.spent():
                return
            weight = self._weight * draw.lognormal(sigma=_WEIGHT_NOISE)
            load_factor = draw.normal(1, draw.uniform(0, _LOAD_NOISE), self._day.hours)
            added = merit.costs_of_being_on(now, units, weight, load_factor)
            credit = np.zeros(added.per_hour_on.shape)
            if has_credit and share_done < _CREDIT_ENDS:
                credit = (1 - share_done / _CREDIT_ENDS) * merit.shares_of_a_fall(now, units, reach)
            costs = (
                added.per_hour_on - credit,
                start_cost * added.per_startup_dollar + added.per_start,
            )
            was_on = now.on[units]
            least, hours_on = intervals.cheapest(*costs)
            credited = (credit * hours_on).sum(axis=1) - (credit * was_on).sum(axis=1)

            for n in self._best_first(intervals.cost_of(was_on, *costs) - least):
                if tried := merit.with_unit(now, units[n], hours_on[n]):
                    yield tried
                    after, before = (self._score(own, weight, most_cost) for own in (tried, now))
                    allowed_loss = first_temperature * (1 - share_done) * draw.exponential()
                    if after - before < credited[n] + allowed_loss:
                        now = tried
            if self._is_capped:
                self._steer(now.total_cost > most_cost, sweeps)

    def _best_first(self, gain: np.ndarray) -> np.ndarray:
        """The units to try, roughly in order of what they would gain."""
        order = np.argsort(-gain * self._draw.random(len(gain)), kind="stable")
        return order[gain[order] > HALF_CENT][:_CHANGES_TRIED]

    def _steer(self, is_over_cap: bool, sweeps: int) -> None:
        """One walk can take the weight across its whole range."""
        step = (_MOST_WEIGHT / _LEAST_WEIGHT) ** (1 / sweeps)
        weight = self._weight * step if is_over_cap else self._weight / step
        self._weight = min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT)

    def _score(self, estimate: Estimate, weight: float, most_cost: float) -> float:
        """Cost counts for more, the further it is over the cap."""
        excess = max(estimate.total_cost - most_cost, 0)
        counted_cost = estimate.total_cost + excess**2 / self._goal.room_dollars
        return estimate.consumer_cost + weight * counted_cost


def _likely_start_costs(units: Units, on: np.ndarray) -> np.ndarray:
    """By unit and hour: the coldest tier until a unit has been on that day, then the hottest."""
    has_been_on = np.logical_or.accumulate(np.column_stack([units.initial_hours > 0, on]), axis=1)
    return np.where(has_been_on[:, :-1], units.hot_start_cost, units.cold_start_cost)
