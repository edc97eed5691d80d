"""Price patterns: one hour's LMPs, with the limits that must be reached for them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.price_rules.candidate.prices import TOLERANCE_PRICE
from pcm_core.schedule import Prices


@dataclass(frozen=True, eq=False)
class Pattern:
    """One hour's LMPs. Any dispatch that reaches the `held` limits pays lmp @ load - `rent`.

    With LMPs of 20 and 25 across a full 30 MW line, that line is held, and the rent is $150.
    """

    lmp: np.ndarray
    held: frozenset[int] = frozenset()  # limits, as numbered in the day's first hour
    rent: float = 0.0
    state: bytes | None = None  # of the network, for one with more than one price

    @property
    def is_congested(self) -> bool:
        return self.state is not None

    def is_valid_in(self, day: MarketDay, hour: int) -> bool:
        """Return whether `candidate` allows it in this hour. It may come from another."""
        if self.is_congested and self.state != day.network.state[hour]:
            return False
        within_range = self.lmp.clip(day.units.lowest_offer[hour], day.price_cap)
        return bool(np.abs(self.lmp - within_range).max() <= TOLERANCE_PRICE)

    def reaches(self, bus: np.ndarray | slice, offer: np.ndarray | float) -> np.ndarray:
        """Return whether the LMP at each bus >= an offer there."""
        return self.lmp[bus] >= offer - TOLERANCE_PRICE

    def matches(self, other: "Pattern") -> bool:
        """Return whether both hold the same limits, at the same LMPs."""
        return self.held == other.held and bool(np.abs(self.lmp - other.lmp).max() < 1e-5)


def pattern_of(day: MarketDay, prices: Prices, hour: int) -> Pattern:
    """Return the pattern that some prices have in one hour."""
    network, lmp = day.network, prices.lmp[:, hour]
    is_priced = (network.parts(prices.limits).hour == hour) & (prices.shadow_price > 0)
    limits = prices.limits[is_priced]
    loop_flow_mw = network.linear(limits)[1]
    rent = prices.shadow_price[is_priced] @ (network.limit_mw(limits) - loop_flow_mw)
    apart = np.abs(np.diff(lmp[network.dc_ends]))[:, 0]
    is_full = apart > TOLERANCE_PRICE
    rent += apart[is_full] @ network.dc_limit_mw[is_full, hour]
    state = network.state[hour] if len(limits) or np.ptp(lmp) > TOLERANCE_PRICE else None
    return Pattern(lmp, frozenset(network.in_hour(limits, 0).tolist()), float(rent), state)


def uniform(day: MarketDay, price: float) -> Pattern:
    """Return the pattern with one price at every bus."""
    return Pattern(np.full(len(day.network.buses), price))


def distinct(patterns: Iterable[Pattern]) -> list[Pattern]:
    """Return the patterns in order, without repeats."""
    kept: list[Pattern] = []
    for pattern in patterns:
        if not any(pattern.matches(other) for other in kept):
            kept.append(pattern)
    return kept


def merit_order(day: MarketDay, hour: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the hour's distinct offer prices, and the MW that could run at each on one bus."""
    units, lowest = day.units, day.units.lowest_offer[hour]
    min_output_price = np.where(units.price_taker[:, hour], lowest, units.min_output_price[:, hour])
    price = np.column_stack([min_output_price, units.block_price[:, hour]])
    width_mw = np.column_stack([units.min_output_mw[:, hour], units.block_width_mw[:, hour]])
    mw = np.diff(np.minimum(width_mw.cumsum(axis=1), units.reachable_mw[:, hour, None]), prepend=0)
    levels, level = np.unique(np.append(price[mw > 0], lowest), return_inverse=True)
    return levels, np.bincount(level, np.append(mw[mw > 0], 0)).cumsum()
