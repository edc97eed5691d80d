"""A schedule, its prices, and the outcome that they make together."""

from dataclasses import dataclass

import numpy as np

from pcm_schemas.limits import TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Schedule:
    """A day's commitment and dispatch. Hours are each array's last axis.

    `generating` differs from `on` only for a condenser at 0 MW.
    """

    on: np.ndarray
    generating: np.ndarray
    energy_mw: np.ndarray
    reserve_mw: np.ndarray  # product, resource
    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    served_mw: np.ndarray  # buyer
    shed_mw: np.ndarray  # bus
    surplus_mw: np.ndarray  # bus
    dc_mw: np.ndarray

    @property
    def sold_mw(self) -> np.ndarray:
        """Return net output by resource (units, then storage) and hour."""
        return np.vstack([self.energy_mw, self.discharge_mw - self.charge_mw])

    def has_less_on_dc_lines(self, other: "Schedule") -> bool:
        """Return whether its DC lines carry fewer MW in all than the other's."""
        return bool(np.abs(self.dc_mw).sum() < np.abs(other.dc_mw).sum() - TOLERANCE_MW)

    def commits_as(self, other: "Schedule") -> bool:
        """Return whether the two schedules have the same commitment."""
        return bool((self.on == other.on).all() and (self.generating == other.generating).all())


@dataclass(frozen=True, eq=False)
class Prices:
    """A day's LMPs, reserve prices and shadow prices."""

    lmp: np.ndarray  # bus, hour
    requirement_price: np.ndarray  # requirement, hour
    limits: np.ndarray  # those that bind
    shadow_price: np.ndarray  # of each, never negative
    pricing_run: Schedule | None = None  # the dispatch that they are duals of, if not the real one

    def rounded(self) -> "Prices":
        """Return the prices as published. Money is worked out from these, so anyone can redo it."""
        lmp, requirement_price = rounded(self.lmp), rounded(self.requirement_price)
        return Prices(lmp, requirement_price, self.limits, rounded(self.shadow_price))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A feasible schedule and its prices, exactly as they would be published."""

    schedule: Schedule
    prices: Prices
    payment: float
    bid_cost: float
    unserved_value: float
    shortage_cost: float
    shortage_mw: np.ndarray  # kind, hour

    @property
    def total_cost(self) -> float:
        """Return what bcm minimises: bid cost + unserved value + shortage cost."""
        return self.bid_cost + self.unserved_value + self.shortage_cost

    @property
    def consumer_cost(self) -> float:
        """Return what pcm minimises: payment + unserved value + shortage cost."""
        return self.payment + self.unserved_value + self.shortage_cost


def rounded(values: np.ndarray) -> np.ndarray:
    """Return MW or prices as they are published: to six decimals, and never -0."""
    return values.round(6) + 0.0
