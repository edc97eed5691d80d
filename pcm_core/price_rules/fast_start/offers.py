"""The day of the pricing run, in which a fast-start unit can set the price at any output."""

from dataclasses import replace

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.resources.unit.arrays import Units


class FastStartOffers:
    """The offer is the greatest convex curve from $0 at 0 MW that stays under the full cost.

    It runs straight to the output with the least average cost, and then follows the unit's own. So
    its blocks are its minimum output and those above it, each at that average or its own price if
    that is more. A unit with 50 MW at $40 and $500 of no-load offers all 50 MW at $50.
    No MW is offered above `price_cap`.
    """

    def __init__(self, day: MarketDay) -> None:
        self._units = units = day.units
        self._price_cap = day.price_cap
        min_output_mw = units.min_output_mw[:, :, None]
        self._edge_mw = np.maximum(np.insert(units.block_top_mw, 0, 0, axis=2), min_output_mw)
        above_minimum = np.insert(units.block_width_mw * units.block_price, 0, 0, axis=2)
        at_minimum = units.min_output_cost + units.no_load_cost
        self._cost_at_edge = at_minimum[:, :, None] + above_minimum.cumsum(axis=2)

    def least_average(self, units: np.ndarray | int, start_share: np.ndarray) -> np.ndarray:
        """Return some units' least average cost by hour, in $/MWh. It is inf with no offer."""
        edge_mw, cost = self._edge_mw[units], self._cost_at_edge[units] + start_share[..., None]
        capped = np.minimum(cost / edge_mw.clip(1e-12), self._price_cap)
        averages = np.where(edge_mw > 0, capped, np.inf)
        return np.asarray(averages.min(axis=-1))

    def start_shares(self, unit: int, on: np.ndarray) -> np.ndarray:
        """Return, by hour, a unit's start-up costs spread over its minimum up time."""
        min_up_h, shares = int(self._units.min_up_h[unit]), np.zeros(len(on))
        for hour, cost in enumerate(self._units.startup_costs(unit, on)):
            if cost:
                spread = np.s_[hour : hour + min_up_h]
                shares[spread] = cost / min_up_h * np.logical_and.accumulate(on[spread])
        return shares

    def _first_prices(self, on: np.ndarray) -> np.ndarray:
        """By unit and hour: where each offer starts under a commitment."""
        is_changed = self._units.is_fast & on
        prices, changed = self._units.block_price[:, :, 0].copy(), is_changed.any(axis=1)
        if len(units := np.flatnonzero(changed)):
            shares = np.array([self.start_shares(unit, on[unit]) for unit in units.tolist()])
            prices[is_changed] = self.least_average(units, shares)[is_changed[changed]]
        return prices

    def _block_prices_from(self, first_prices: np.ndarray) -> np.ndarray:
        first = first_prices[:, :, None]
        return np.concatenate([first, np.maximum(self._units.block_price, first)], axis=2)

    def block_prices(self, on: np.ndarray) -> np.ndarray:
        """Return the offers' prices. Only these depend on the commitment."""
        return self._block_prices_from(self._first_prices(on))

    def units(self, on: np.ndarray) -> Units:
        """Return the units as a commitment's pricing run has them."""
        return self.units_from(self._first_prices(on))

    def units_from(self, first_prices: np.ndarray) -> Units:
        """Return the same, given the price of each offer's first MW."""
        units, is_fast = self._units, self._units.is_fast
        # Other units get a first block of no width, so that all have as many.
        own_top_mw = np.insert(units.block_top_mw, 0, 0, axis=2)
        return replace(
            units,
            min_output_mw=np.where(is_fast, 0, units.min_output_mw),
            may_idle=units.may_idle & ~is_fast,
            moves_freely=is_fast,
            block_top_mw=np.where(is_fast[:, :, None], self._edge_mw, own_top_mw),
            block_price=self._block_prices_from(first_prices),
        )


def pricing_day(day: MarketDay, on: np.ndarray) -> MarketDay:
    """Return the day as a commitment's pricing run has it."""
    return replace(day, units=FastStartOffers(day).units(on))
