"""A bound on the `candidate` payment of a market with one price in each hour.

An hour's price lies in one of a few intervals. It pays at least the lower end, and lets no offer
above the upper end run. The no-load and make-whole of the units that then meet the load are at
least those of a fractional knapsack. Hours are tied only by a toll on each unit for being on,
which the unit gets back against its start-ups. Any tolls give a bound, and good ones a high one.
"""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.units import Units
from pcm_core.mechanisms.master.patterns import merit_order, spread
from pcm_core.mechanisms.master.price_rows import least_spare_mw
from pcm_core.schedule import Outcome, may_be_made_whole, taken_mw
from pcm_core.solver.budget import Budget
from schemas.limits import TOLERANCE_MW

_STEPS, _CASES_FOLLOWED, _STEPS_BETWEEN_PROOFS = 120, 6, 40
# $ for each MW of committed capacity: below 0 to reach the spare needed, above 0 to stay within it.
_SPARE_PRICES = np.array([0, -0.1, -0.3, -1, -3, -10, 3, 30, 1e3, 1e5])
# Too low a cost would only weaken the bound, and too high a one would blur the sums.
_BARRED = 1e8


class _Hour:
    """A case is a price interval and a range of spare capacity, which says who may be pivotal."""

    def __init__(self, day: MarketDay, t: int, output_mw: float, paid_mw: float) -> None:
        units, (levels, supply_mw) = day.units, merit_order(day, t)
        met, ample = np.searchsorted(supply_mw[:-1], [output_mw, 1.3 * output_mw])
        cuts = np.union1d(spread(np.arange(met + 1), 12), spread(np.arange(met, ample + 1), 60))
        # Prices are offers, so an interval ends at the last offer below the next.
        low, high = levels[cuts], np.append(levels[cuts[1:]] - 1e-7, day.price_cap)[:, None]
        floor, capacity = units.floor_mw[:, t], units.capacity_mw[:, t]
        self.must, may = (limit[:, t] for limit in units.commitment_limits)
        blocks = (units.block_price[:, t] <= high[:, :, None]) * units.block_width_mw[:, t]
        free = (floor <= TOLERANCE_MW) | units.price_taker[:, t] | units.may_idle[:, t]
        allowed = (units.floor_price[:, t] <= high) | free
        owed = may_be_made_whole(day)[:, t] & ~units.may_idle[:, t]
        cost = units.no_load_cost[:, t] + (units.floor_cost[:, t] - high * floor).clip(0) * owed
        least = least_spare_mw(day, t)
        large = capacity[~free & (capacity > least)]
        edges = [least, *(np.unique(np.quantile(large, [0.7, 1])) if len(large) else ())]
        spare = np.repeat(np.column_stack([edges, [*edges[1:], np.inf]]), len(low), axis=0)

        def cases(by_interval: np.ndarray) -> np.ndarray:
            return np.concatenate([by_interval] * len(edges))

        self.allowed = (cases(allowed) | (capacity > spare[:, :1])) & may
        self.mw = cases(np.minimum(floor + blocks.sum(axis=2), units.reachable_mw[:, t]))
        self.cost = cases(cost * (not day.daily_uplift))
        self.paid = cases(np.minimum(low * paid_mw, high[:, 0] * paid_mw))
        # Each unit may pass each of its limits by the rules' tolerance.
        slack = TOLERANCE_MW * (len(floor) + 1) * np.array([-1, 1])
        self.output_mw, self.committed_mw = output_mw + slack[0], output_mw + spare + slack
        self.capacity = capacity

    def least(
        self, tolls: np.ndarray, cases: np.ndarray, spare_price: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each case and price of capacity: a bound on its cost, and how far units are on."""
        allowed = self.allowed[cases]
        cost = (self.cost[cases] + tolls + spare_price[:, None] * self.capacity) * allowed
        on, mw = (self.must | (cost < 0)) * 1.0, self.mw[cases] * allowed
        needed, mw = (self.output_mw - (mw * on).sum(axis=1)).clip(0), mw * (1 - on)
        order = np.argsort(np.where(mw > 0, cost / np.maximum(mw, 1e-9), np.inf), axis=1)
        offered = np.take_along_axis(mw, order, 1).cumsum(axis=1)
        taken = np.zeros(mw.shape)
        np.put_along_axis(taken, order, np.diff(np.minimum(offered, needed[:, None]), prepend=0), 1)
        on += taken / np.maximum(mw, 1e-9)
        committed = self.committed_mw[cases, (spare_price > 0).astype(int)]
        value = self.paid[cases] + (cost * on).sum(axis=1) - spare_price * committed
        possible = (offered[:, -1] >= needed) & (allowed | ~self.must).all(axis=1)
        return np.where(possible, value, np.inf), on

    def proof(self, tolls: np.ndarray) -> float:
        """The bound over all cases. It keeps the lowest of them, for `estimate` to follow."""
        best, prices = np.full(len(self.paid), -np.inf), np.zeros(len(self.paid))
        for price in _SPARE_PRICES:
            # A case that is already dearer than most needs no better price.
            low = np.argsort(best, kind="stable")[
                : len(best) if price >= 0 else 5 * _CASES_FOLLOWED
            ]
            low = low[best[low] < np.inf]
            value = self.least(tolls, low, np.full(len(low), price))[0] if len(low) else best[low]
            prices[low[value > best[low]]] = price
            best[low] = np.maximum(best[low], value)
        lowest = np.argsort(best, kind="stable")[:_CASES_FOLLOWED]
        self._followed = lowest, prices[lowest]
        return float(best.min())

    def estimate(self, tolls: np.ndarray) -> tuple[float, np.ndarray]:
        value, on = self.least(tolls, *self._followed)
        return float(value.min()), on[value.argmin()]


def _least_starts(
    units: Units, start_cost: np.ndarray, tolls: np.ndarray
) -> tuple[float, np.ndarray]:
    """The least start-up costs less tolls of all units, and when they are then on.

    A unit keeps to its minimum times between the changes that it makes within the day.
    """
    count, hours = tolls.shape
    must, may = units.commitment_limits
    hourly = np.stack([np.where(must, _BARRED, 0), np.where(may, -tolls, _BARRED)])
    total = np.concatenate([np.zeros((2, count, 1)), hourly.cumsum(axis=2)], axis=2)
    shortest, was_on = np.stack([units.min_down_h, units.min_up_h]), units.initial_hours > 0
    # By state, unit and hour: the least cost up to a spell of that state that begins then.
    before, began = np.zeros((2, count, hours + 1)), np.zeros((2, count, hours + 1), int)
    before[1, :, 0] = start_cost[:, 0] * ~was_on
    for t in range(1, hours + 1):
        spell = before[:, :, :t] + total[:, :, [t]] - total[:, :, :t]
        if t < hours:
            spell[:, :, 1:][t - np.arange(1, t) < shortest[:, :, None]] = np.inf
        began[:, :, t], before[::-1, :, t] = spell.argmin(axis=2), spell.min(axis=2)
        before[1, :, t] += start_cost[:, t] if t < hours else 0
    state, on = before[::-1, :, hours].argmin(axis=0), np.zeros(tolls.shape, bool)
    first = began[state, np.arange(count), hours]
    for t in reversed(range(hours)):
        state = state ^ (ends := t < first)
        first = np.where(ends, began[state, np.arange(count), t + 1], first)
        on[:, t] = state
    return float(before[:, :, hours].min(axis=0).sum()), on


def one_price_bound(day: MarketDay, baseline: Outcome, budget: Budget) -> float | None:
    """None where the method does not apply."""
    schedule, units = baseline.schedule, day.units
    if not day.network.is_one_price or baseline.shortage_mw.any():
        return None
    mw = zip(schedule.energy_mw.sum(axis=0), taken_mw(day, schedule).sum(axis=0))
    hours = [_Hour(day, t, *own) for t, own in enumerate(mw)]
    start_cost = np.array([[tiers[0][1] for tiers in own] for own in units.startup_tiers])
    start_cost = start_cost * (not day.daily_uplift)
    size = units.capacity_mw.max(axis=1, keepdims=True)
    tolls, direction = np.zeros((2, *start_cost.shape))
    bound, reach = -np.inf, 0.02 * abs(baseline.payment)
    for step in range(_STEPS + 1):
        starts, wanted = _least_starts(units, start_cost, tolls)
        if step % _STEPS_BETWEEN_PROOFS == 0:
            proven = starts + sum(hour.proof(tolls[:, t]) for t, hour in enumerate(hours))
            bound = max(bound, proven)
            if budget.spent() or not start_cost.any():
                break
        on = np.column_stack([hour.estimate(tolls[:, t])[1] for t, hour in enumerate(hours)])
        direction = 0.7 * direction + 0.3 * (on - wanted)
        if (length := (size * direction**2).sum()) < 1e-9:
            break
        tolls += (
            0.96**step * reach * size * direction / max(length, (size * (on - wanted) ** 2).sum())
        )
    return bound + baseline.unserved_value if np.isfinite(bound) else None
