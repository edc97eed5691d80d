"""Price patterns: one hour's LMPs, with the lines that must be at their limits for them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.pricing.candidate import TOLERANCE_PRICE
from pcm_core.schedule import Prices

# A line at its limit: (line, 1) forward or (line, -1) in reverse.
Direction = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Pattern:
    lmp: np.ndarray
    held: frozenset[Direction] = frozenset()
    rent: float = 0.0

    def energy_payment(self, day: MarketDay, hour: int) -> float:
        """The same for every dispatch that holds the lines."""
        return float(self.lmp @ day.load_mw[:, hour]) - self.rent

    def lawful_in(self, day: MarketDay, hour: int) -> bool:
        """Under `candidate` pricing, for a pattern borrowed from another hour."""
        return bool(self.lmp.min() >= day.units.lowest_offer[hour] - TOLERANCE_PRICE)

    def reaches(self, bus: np.ndarray, offer: np.ndarray) -> np.ndarray:
        return self.lmp[bus] >= offer - TOLERANCE_PRICE

    def matches(self, other: "Pattern") -> bool:
        return self.held == other.held and bool(np.abs(self.lmp - other.lmp).max() < 1e-5)


def pattern_of(day: MarketDay, prices: Prices, hour: int) -> Pattern:
    shadow_price = prices.shadow_price[:, hour]
    lines = np.flatnonzero(np.abs(shadow_price) > 1e-9)
    held = frozenset((int(line), int(np.sign(shadow_price[line]))) for line in lines)
    rent = float(np.abs(shadow_price[lines]) @ day.network.limit_mw[lines])
    return Pattern(prices.lmp[:, hour], held, rent)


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
