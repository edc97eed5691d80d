"""One hour's part of the one-price bound: the least that it can pay, case by case.

A **case** is an interval for the price and a range for the spare committed capacity. It pays at
least the interval's lower end, and lets no offer above its upper end run, but for the minimum
output of a unit that could be pivotal with that much spare. The no-load, make-whole and Lagrange
multipliers of the units that then meet the load are at least those of a fractional knapsack.
"""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.resources.offers import spread
from pcm_core.search.master.patterns import merit_order
from pcm_core.search.master.price_rows import least_spare_mw
from pcm_schemas.limits import TOLERANCE_MW

_CASES_FOLLOWED = 6
# Lagrange multipliers, in $ for each MW committed: below 0 for a range's lower end, else its upper.
_CAPACITY_PRICES = (0, -0.1, -0.3, -1, -3, -10, 3, 30, 1e3, 1e5)


class HourCases:
    """Arrays run over cases, and then units."""

    def __init__(self, day: MarketDay, t: int, output_mw: float, paid_mw: float) -> None:
        units = day.units
        min_output_mw, self._capacity_mw = units.min_output_mw[:, t], units.capacity_mw[:, t]
        self._must_be_on, may_be_on = units.must_be_on[:, t], units.may_be_on[:, t]
        minimum_sets_price = (min_output_mw > TOLERANCE_MW) & ~(units.price_taker | units.may_idle)[
            :, t
        ]

        intervals = _price_intervals(day, t, output_mw)
        ranges_mw = _spare_ranges_mw(least_spare_mw(day, t), self._capacity_mw[minimum_sets_price])
        price = np.tile(intervals, (len(ranges_mw), 1))
        spare_mw = np.repeat(ranges_mw, len(intervals), axis=0)
        highest, least_spare = price[:, [1]], spare_mw[:, [0]]

        is_reached = units.min_output_price[:, t] <= highest
        may_be_pivotal = self._capacity_mw > least_spare
        self._may_be_on = may_be_on & (~minimum_sets_price | is_reached | may_be_pivotal)
        may_run = units.block_price[:, t] <= highest[:, :, None]
        blocks_mw = np.where(may_run, units.block_width_mw[:, t], 0)
        self._most_mw = np.minimum(min_output_mw + blocks_mw.sum(axis=2), units.reachable_mw[:, t])
        self._energy_payment = (price * paid_mw).min(axis=1)
        is_owed = day.made_whole_hourly[:, t] & ~units.may_idle[:, t]
        loss = np.where(is_owed, units.min_output_cost[:, t] - highest * min_output_mw, 0)
        self._uplift = day.uplift.share_paid_as_bid * units.no_load_cost[:, t] + loss.clip(0)

        # Each unit may pass each of its limits by the rules' tolerance.
        slack_mw = TOLERANCE_MW * (len(min_output_mw) + 1)
        self._output_mw = output_mw - slack_mw
        self._committed_mw = output_mw + spare_mw + [-slack_mw, slack_mw]

    def prove(self, multipliers: np.ndarray) -> float:
        """Return the least of all cases' bounds, and keep the lowest cases for `likely_on`."""
        count = len(self._energy_payment)
        bounds, prices = np.full(count, -np.inf), np.zeros(count)
        for price in _CAPACITY_PRICES:
            cases = np.argsort(bounds, kind="stable")
            if price < 0:  # this adds little, so only the lowest cases need it
                cases = cases[: 5 * _CASES_FOLLOWED]
            cases = cases[bounds[cases] < np.inf]
            bound = self._knapsack(multipliers, cases, np.full(len(cases), price))[0]
            prices[cases[bound > bounds[cases]]] = price
            bounds[cases] = np.maximum(bounds[cases], bound)
        lowest = np.argsort(bounds, kind="stable")[:_CASES_FOLLOWED]
        self._followed = lowest, prices[lowest]
        return float(bounds.min())

    def likely_on(self, multipliers: np.ndarray) -> np.ndarray:
        """Return how far each unit is on, in the best of the cases that `prove` last kept."""
        bound, on = self._knapsack(multipliers, *self._followed)
        return on[bound.argmin()]

    def _knapsack(
        self, multipliers: np.ndarray, cases: np.ndarray, capacity_price: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each case at its price of capacity: a bound on its cost, and how far units are on."""
        may_be_on = self._may_be_on[cases]
        cost = self._uplift[cases] + multipliers + capacity_price[:, None] * self._capacity_mw
        cost, most_mw = np.where(may_be_on, cost, 0), np.where(may_be_on, self._most_mw[cases], 0)
        is_on = self._must_be_on | (cost < 0)
        needed_mw = (self._output_mw - most_mw.sum(axis=1, where=is_on)).clip(0)

        # The others join in order of their cost for each MW, and the last one only in part.
        others_mw = np.where(is_on, 0, most_mw)
        order = np.argsort(np.where(others_mw > 0, cost / others_mw.clip(1e-9), np.inf), axis=1)
        offered_mw = np.take_along_axis(others_mw, order, 1).cumsum(axis=1)
        taken_mw = np.zeros(others_mw.shape)
        in_order_mw = np.diff(np.minimum(offered_mw, needed_mw[:, None]), prepend=0)
        np.put_along_axis(taken_mw, order, in_order_mw, 1)
        on = np.where(is_on, 1, taken_mw / others_mw.clip(1e-9))

        least_mw, most_committed_mw = self._committed_mw[cases].T
        rebate = capacity_price * np.where(capacity_price > 0, most_committed_mw, least_mw)
        bound = self._energy_payment[cases] + (cost * on).sum(axis=1) - rebate
        is_possible = (offered_mw[:, -1] >= needed_mw) & (may_be_on | ~self._must_be_on).all(axis=1)
        return np.where(is_possible, bound, np.inf), on


def _price_intervals(day: MarketDay, hour: int, output_mw: float) -> np.ndarray:
    """Rows of the lowest and highest price. They are finest just above the merit-order price."""
    levels, supply_mw = merit_order(day, hour)
    enough, ample = np.searchsorted(supply_mw[:-1], [output_mw, 1.3 * output_mw])
    cuts = np.union1d(spread(np.arange(enough + 1), 12), spread(np.arange(enough, ample + 1), 60))
    # Prices are offers, so an interval ends just below the next.
    return np.column_stack([levels[cuts], np.append(levels[cuts[1:]] - 1e-7, day.price_cap)])


def _spare_ranges_mw(least_mw: float, capacity_mw: np.ndarray) -> np.ndarray:
    """Rows of the least and most spare. In the last range, no unit can be pivotal."""
    larger_mw = capacity_mw[capacity_mw > least_mw]
    edges = (
        [least_mw, *np.unique(np.quantile(larger_mw, [0.7, 1]))] if len(larger_mw) else [least_mw]
    )
    return np.column_stack([edges, [*edges[1:], np.inf]])
