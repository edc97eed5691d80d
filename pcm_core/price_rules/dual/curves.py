"""Each hour's supply curve on a grid of prices, and the price at which it meets the load."""

from collections.abc import Callable

import numpy as np

from pcm_core.price_rules.dual.quick_dispatch import Dispatch
from pcm_core.resources.offers import spread
from pcm_core.resources.unit.arrays import Units
from pcm_schemas.limits import TOLERANCE_MW

# An hour's levels of price: every offer this near the present price, and a spread of all offers.
_LEVELS_BELOW, _LEVELS_ABOVE, _SPREAD_LEVELS = 80, 30, 32
LEVELS = _LEVELS_BELOW + _LEVELS_ABOVE + _SPREAD_LEVELS
NOISE_MW = TOLERANCE_MW / 10


class Curves:
    """Supply curves drawn about one dispatch, the centre. A **level** is one price of the grid.

    `price` is by hour and level. `supply_mw` is what a unit that is on gives, by unit, hour and
    level: its minimum output, and its blocks that are in merit. Only units that are free stand in
    the curves. A unit earns the hour's price plus its `premium`, which is its congestion in the
    centre, less the opportunity cost of scarce daily energy.
    """

    def __init__(
        self,
        units: Units,
        centre: Dispatch,
        is_free: np.ndarray,
        worth: np.ndarray,
        other_offers: np.ndarray | None = None,
    ) -> None:
        """`other_offers`, by unit and hour, get levels too where they are finite."""
        self.hours, self.load_mw = np.arange(units.hours), centre.energy_mw[is_free].sum(axis=0)
        price = np.average(centre.lmp, axis=0, weights=centre.energy_mw.clip(min=NOISE_MW))
        self.congestion = centre.lmp - price
        self.premium = self.congestion - worth[:, None]
        self._width_mw = units.block_width_mw * is_free[:, None, None]
        offers = units.block_price - self.premium[:, :, None]
        hourly = [offers[:, t][self._width_mw[:, t] > 0] for t in self.hours]
        if other_offers is not None:
            others = (other_offers - self.premium)[is_free].T
            hourly = [np.append(own, more[np.isfinite(more)]) for own, more in zip(hourly, others)]
        self.price = np.array([_levels(hourly[t], price[t]) for t in self.hours])
        levels = [self.price[t].searchsorted(offers[:, t]) for t in self.hours]
        self._block_level = np.stack(levels, axis=1)
        self.supply_mw = (units.min_output_mw * is_free[:, None])[
            :, :, None
        ] + self.up_to_each_level(1)

    def up_to_each_level(self, per_mw: np.ndarray | float) -> np.ndarray:
        """Return, by unit, hour and level, the sum of `per_mw` over each MW that is in merit."""
        level = self._block_level.clip(max=LEVELS - 1)
        units, hours, _ = level.shape
        cell = np.arange(units * hours).reshape(units, hours, 1) * LEVELS + level
        amount = self._width_mw * per_mw
        at_level = np.bincount(cell.ravel(), amount.ravel(), units * hours * LEVELS)
        return at_level.reshape(units, hours, LEVELS).cumsum(axis=2)

    def clearing_level(
        self, supply_mw: np.ndarray, load_factor: np.ndarray | int = 1
    ) -> np.ndarray:
        """Return, by hour, the lowest level with supply >= load x `load_factor`."""
        load_mw = self.load_mw * load_factor
        return np.asarray((supply_mw[:, :-1] < load_mw[:, None] - NOISE_MW).sum(axis=1))

    def level_after(
        self,
        supply_mw: np.ndarray,
        units: np.ndarray,
        switch: Callable[[np.ndarray], np.ndarray],
        load_factor: np.ndarray,
    ) -> np.ndarray:
        """Return, by unit and hour, the clearing level if that unit alone were switched.

        It bisects for all units at once. Given levels, `switch` returns 1 where the unit's supply
        is added, and -1 where it is taken away.
        """
        missing_mw = (self.load_mw * load_factor)[:, None] - supply_mw - NOISE_MW
        hour_at = self.hours * LEVELS  # in the flattened tables, which are quicker to index
        unit_at = units[:, None] * supply_mw.size + hour_at
        level = np.zeros(unit_at.shape, int)
        for bit in reversed(range(LEVELS.bit_length())):
            below = np.minimum(level + 2**bit, LEVELS - 1) - 1
            added_mw = switch(below) * self.supply_mw.take(unit_at + below)
            level = np.where(added_mw < missing_mw.take(hour_at + below), below + 1, level)
        return level

    def shares_of_a_fall(
        self,
        supply_mw: np.ndarray,
        paid_mw: np.ndarray,
        units: np.ndarray,
        reach: float,
        lowest_price: np.ndarray,
    ) -> np.ndarray:
        """Return, by unit and hour, its part of a fall in payment that may take several units.

        If 30 MW more would cut the hour's payment by $3,000, a 10 MW unit's part is $1,000. It is
        the fall that gives most for each missing MW, counting at least `reach` x the load, and it
        goes no lower than each hour's `lowest_price`.
        """
        hours, paid = self.hours, self.price * paid_mw[:, None]
        fall = paid[hours, self.clearing_level(supply_mw), None] - paid
        fall *= self.price >= lowest_price[:, None]
        least_mw = reach * self.load_mw[:, None] + NOISE_MW
        missing_mw = np.maximum(self.load_mw[:, None] - supply_mw, least_mw)
        best = hours, (fall / missing_mw).argmax(axis=1)
        share = self.supply_mw[units[:, None], *best] / missing_mw[best]
        return np.asarray(fall[best] * share.clip(max=1))


def worth_of_energy(units: Units, centre: Dispatch) -> np.ndarray:
    """Return, by unit, the least margin of a MWh above minimum output, or inf if it has none.

    For a unit at its daily energy limit, that estimates the limit's dual.
    """
    margin = (centre.lmp - units.last_block_price(centre.energy_mw)).clip(min=0)
    is_above_minimum = centre.energy_mw > units.min_output_mw + TOLERANCE_MW
    return np.asarray(margin.min(axis=1, where=is_above_minimum, initial=np.inf))


def summed(on: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return, by hour and level, the sum of a table over the units that are on."""
    return np.asarray(np.einsum("ut,utk->tk", on, table))


def _levels(offers: np.ndarray, price: float) -> np.ndarray:
    prices = np.union1d(offers, price)
    at = prices.searchsorted(price)
    near = prices[max(at - _LEVELS_BELOW, 0) : at + _LEVELS_ABOVE]
    levels = np.union1d(near, spread(prices, _SPREAD_LEVELS))
    return np.pad(levels, (0, LEVELS - len(levels)), "edge")
