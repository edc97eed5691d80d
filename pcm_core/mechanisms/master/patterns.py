"""Price patterns: one hour's LMPs, with the limits that must be reached for them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.pricing.candidate import TOLERANCE_PRICE
from pcm_core.schedule import Prices


@dataclass(frozen=True, eq=False)
class Pattern:
    lmp: np.ndarray
    held: frozenset[int] = frozenset()  # limits, as numbered in the day's first hour
    rent: float = 0.0
    state: bytes | None = None  # of the network, for one with more than one price

    def fits(self, day: MarketDay, hour: int) -> bool:
        """For a pattern borrowed from another hour."""
        return self.state in (None, day.network.state[hour])

    def lawful_in(self, day: MarketDay, hour: int) -> bool:
        """Under `candidate` pricing."""
        lawful = self.lmp.clip(day.units.lowest_offer[hour], day.price_cap)
        return self.fits(day, hour) and bool(np.abs(self.lmp - lawful).max() <= TOLERANCE_PRICE)

    def reaches(self, bus: np.ndarray, offer: np.ndarray) -> np.ndarray:
        return self.lmp[bus] >= offer - TOLERANCE_PRICE

    def matches(self, other: "Pattern") -> bool:
        return self.held == other.held and bool(np.abs(self.lmp - other.lmp).max() < 1e-5)


def pattern_of(day: MarketDay, prices: Prices, hour: int) -> Pattern:
    network, lmp = day.network, prices.lmp[:, hour]
    priced = (network.parts(prices.limits).hour == hour) & (prices.shadow_price > 1e-9)
    limits, apart = prices.limits[priced], np.abs(np.diff(lmp[network.dc_ends]))[:, 0]
    rent = prices.shadow_price[priced] @ (network.limit_mw(limits) - network.linear(limits)[1])
    rent += apart[apart > 1e-6] @ network.dc_limit_mw[apart > 1e-6, hour]
    state = network.state[hour] if len(limits) or np.ptp(lmp) > 1e-6 else None
    return Pattern(lmp, frozenset((limits % network.per_hour).tolist()), float(rent), state)


def uniform(day: MarketDay, price: float) -> Pattern:
    return Pattern(np.full(len(day.network.buses), price))


def distinct(patterns: Iterable[Pattern]) -> list[Pattern]:
    kept: list[Pattern] = []
    for pattern in patterns:
        if not any(pattern.matches(other) for other in kept):
            kept.append(pattern)
    return kept


def merit_order(day: MarketDay, hour: int) -> tuple[np.ndarray, np.ndarray]:
    """The hour's distinct offer prices, and the MW that could run at each if lines allowed."""
    price = np.column_stack([day.units.floor_price[:, hour], day.units.block_price[:, hour]])
    price[day.units.price_taker[:, hour], 0] = day.units.lowest_offer[hour]
    mw = np.column_stack([day.units.floor_mw[:, hour], day.units.block_width_mw[:, hour]])
    mw = np.diff(np.minimum(mw.cumsum(axis=1), day.units.reachable_mw[:, hour, None]), prepend=0)
    offered = mw > 0
    levels, level = np.unique(
        np.append(price[offered], day.units.lowest_offer[hour]), return_inverse=True
    )
    return levels, np.bincount(level, np.append(mw[offered], 0)).cumsum()


def spread(levels: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the levels, evenly spaced and with both ends."""
    if len(levels) <= count:
        return levels
    return levels[np.linspace(0, len(levels) - 1, count).round().astype(int)]
