"""The day as one supply curve in each hour, which estimates a commitment in microseconds.

The price is the lowest at which the units that are on supply the load. With 65 MW of load, 60 MW
at $10 and 100 MW at $30, it is $30. Switch on a unit with a minimum output of 10 MW, and it is $10.

The curves are drawn about one real dispatch, the centre. Congestion stays as it is there, and so do
the MW of storage and buyers. They know no ramps, and of reserve only its total, so they can only
propose commitments.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.price_rules.dual.curves import NOISE_MW, Curves, summed, worth_of_energy
from pcm_core.price_rules.dual.negative_prices import NegativePrices
from pcm_core.price_rules.dual.quick_dispatch import QuickPrices
from pcm_schemas.limits import TOLERANCE_MW

# The cost of a switch that leaves the load unmet. It is well under what `OnOffIntervals` bars with.
_BARRED = 1e6


@dataclass(frozen=True, eq=False)
class Dispatched:
    """A commitment's figures. Costs leave out what is the same for all commitments."""

    on: np.ndarray
    # `MeritOrder`'s tables of these names, summed over the units that are on.
    supply_mw: np.ndarray
    loss: np.ndarray
    room_mw: np.ndarray
    start_cost: np.ndarray  # by unit
    owed_start_cost: np.ndarray  # the part of that which counts toward uplift
    level: np.ndarray  # that clears each hour
    total_cost: float


class OnCosts(NamedTuple):
    """What one unit's choices add to an objective, with all others fixed. By unit and hour."""

    per_hour_on: np.ndarray
    per_startup_dollar: np.ndarray
    per_start: np.ndarray | float  # beyond its cost, as when a start raises the price


@dataclass(frozen=True, eq=False)
class Estimate(Dispatched):
    """A commitment's estimated dispatch, with its prices and what consumers would pay."""

    uplift: np.ndarray  # by unit
    consumer_cost: float
    price: np.ndarray  # by hour


class MeritOrder:
    """Tables by unit, hour and level: what a unit that is on would supply, lose and be owed.

    A unit's loss is its energy and no-load cost less its revenue, so a profit is a negative loss.
    A unit that has used up its daily energy keeps its MW, which hides moves of its own. With
    `prices_daily_energy` it offers them at their opportunity cost instead, which hides its limit.
    """

    def __init__(
        self,
        day: MarketDay,
        centre: QuickPrices,
        most_paid_below_zero: float,
        prices_daily_energy: bool,
    ) -> None:
        units, self.day, self._hours = day.units, day, np.arange(day.hours)
        energy_mw, worth = centre.dispatch.energy_mw, worth_of_energy(units, centre.dispatch)
        is_spent = energy_mw.sum(axis=1) > units.daily_mwh - TOLERANCE_MW
        is_priced = is_spent & prices_daily_energy & np.isfinite(worth) & units.is_open.any(axis=1)
        idles = (centre.on & (energy_mw < units.min_output_mw - TOLERANCE_MW)).any(axis=1)
        self._is_priced, self._is_free = is_priced, ~idles & (~is_spent | is_priced)
        self.movable = np.flatnonzero(self._is_free & units.is_open.any(axis=1))
        self._may_be_owed = self._is_free & ~is_priced
        self._counts = ~day.uplift.left_out(units.is_own)  # the hours that count toward uplift
        self._is_netted = units.netted_hours(day.uplift)
        self._is_covered = self._is_netted | day.made_whole_hourly
        self._paid_mw = energy_mw.sum(axis=0)
        self._curves = Curves(units, centre.dispatch, self._is_free, np.where(is_priced, worth, 0))
        self._negative = NegativePrices(self._curves, energy_mw, most_paid_below_zero)
        self._set_losses()
        self._set_room(centre.on)

    def _set_losses(self) -> None:
        day, units, curves = self.day, self.day.units, self._curves
        energy_cost = curves.up_to_each_level(units.block_price) + units.min_output_cost[:, :, None]
        energy_loss = energy_cost - (curves.price + curves.premium[:, :, None]) * curves.supply_mw
        no_load = units.no_load_cost[:, :, None]
        self._loss = (energy_loss + no_load) * self._is_free[:, None, None]
        self._owed = day.uplift.owed(self._loss, energy_loss, no_load, self._is_covered[:, :, None])

    def _set_room(self, on: np.ndarray) -> None:
        """sum of capacity >= load + reserve, and -sum of minimum output >= -load

        The two share an axis. Where the centre breaks one, it need only be as near as the centre.
        """
        units, load_mw = self.day.units, self._curves.load_mw
        self._room_mw = np.stack([units.capacity_mw, -units.min_output_mw], 1)
        self._room_mw *= self._is_free[:, None, None]
        needed_mw = np.stack([load_mw + self.day.reserve.online_mw, -load_mw])
        self._least_room_mw = np.minimum(needed_mw, self._summed_room_mw(on)) - NOISE_MW

    def _summed_room_mw(self, on: np.ndarray) -> np.ndarray:
        return np.asarray((self._room_mw * on[:, None]).sum(axis=0))

    def estimate(self, on: np.ndarray) -> Estimate:
        """Return the figures of a commitment, which is by unit and hour."""
        return self._settled(self._dispatched(on))

    def with_unit(self, now: Estimate, unit: int, hours_on: np.ndarray) -> Estimate | None:
        """Return the figures with one unit on in other hours, or None if that is infeasible."""
        dispatched = self._redispatched(now, unit, hours_on)
        return None if dispatched is None else self._if_allowed(self._settled(dispatched), now)

    def _if_allowed(self, tried: Estimate, now: Estimate) -> Estimate | None:
        return tried if self._negative.allows(tried.price, now.price) else None

    def _dispatched(self, on: np.ndarray) -> Dispatched:
        sums = summed(on, self._curves.supply_mw), summed(on, self._loss), self._summed_room_mw(on)
        costs = self.day.units.all_startup_costs(on)
        return self._costed(
            on, *sums, costs.sum(axis=1), self._owed_start_cost(np.s_[:], on, costs)
        )

    def _owed_start_cost(self, units: int | slice, on: np.ndarray, costs: np.ndarray) -> np.ndarray:
        is_left_out = self.day.uplift.left_out(self.day.units.is_own_start(units, on))
        return np.asarray((costs * ~is_left_out).sum(axis=-1))

    def _redispatched(self, now: Estimate, unit: int, hours_on: np.ndarray) -> Dispatched | None:
        units, switch = self.day.units, hours_on.astype(float) - now.on[unit]
        room_mw = now.room_mw + switch * self._room_mw[unit]
        is_over_limit = units.min_output_mw[unit] @ hours_on > units.daily_mwh[unit] + NOISE_MW
        if is_over_limit or (room_mw < self._least_room_mw).any():
            return None
        on, start_cost, owed_cost = now.on.copy(), now.start_cost.copy(), now.owed_start_cost.copy()
        costs = units.startup_costs(unit, hours_on)
        on[unit], start_cost[unit] = hours_on, sum(costs)
        owed_cost[unit] = start_cost[unit]
        if units.has_own_hours[unit]:
            owed_cost[unit] = self._owed_start_cost(unit, hours_on, np.array(costs))
        supply_mw = now.supply_mw + switch[:, None] * self._curves.supply_mw[unit]
        loss = now.loss + switch[:, None] * self._loss[unit]
        return self._costed(on, supply_mw, loss, room_mw, start_cost, owed_cost)

    def _costed(
        self,
        on: np.ndarray,
        supply_mw: np.ndarray,
        loss: np.ndarray,
        room_mw: np.ndarray,
        start_cost: np.ndarray,
        owed_cost: np.ndarray,
    ) -> Dispatched:
        """total cost = price x load + what the units lose at that price + start-ups"""
        curves = self._curves
        level = curves.clearing_level(supply_mw)
        price, lost = curves.price[self._hours, level], loss[self._hours, level].sum()
        total_cost = price @ curves.load_mw + lost + start_cost.sum()
        return Dispatched(on, supply_mw, loss, room_mw, start_cost, owed_cost, level, total_cost)

    def _settled(self, dispatched: Dispatched) -> Estimate:
        cleared = self._hours, dispatched.level
        price = self._curves.price[cleared]
        uplift, paid = self._paid(dispatched, price, self._owed[:, *cleared])
        return Estimate(**vars(dispatched), uplift=uplift, consumer_cost=paid, price=price)

    def _paid(
        self, dispatched: Dispatched, price: np.ndarray, owed: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Each unit's uplift, and the consumer cost. `owed` is by unit and hour, if it is on."""
        owed_in_all = (owed * dispatched.on).sum(axis=1) + dispatched.owed_start_cost
        uplift = owed_in_all.clip(min=0) * self._may_be_owed
        return uplift, price @ self._paid_mw + uplift.sum()

    def costs_of_being_on(
        self, now: Estimate, units: np.ndarray, weight: float, load_factor: np.ndarray
    ) -> OnCosts:
        """Return what each unit alone adds to consumer cost + weight x total cost by being on.

        Each hour's load is scaled by `load_factor`. A unit that is owed uplift is taken to stay so,
        and one that is off all day to become so.
        """
        hours, curves, is_owed = self._hours, self._curves, now.uplift > 0
        load_mw = curves.load_mw * load_factor
        score = curves.price * (self._paid_mw + weight * load_mw)[:, None] + weight * now.loss
        score += summed(now.on[is_owed], self._owed[is_owed])

        switch = np.where(now.on[units], -1.0, 1.0)
        level = curves.level_after(now.supply_mw, units, lambda _: switch, load_factor)
        level_now = curves.clearing_level(now.supply_mw, load_factor)
        by_price = score[hours, level] - score[hours, level_now]
        is_paid, at = self._is_paid(now, units), (units[:, None], hours, level)
        own = weight * self._loss[at] + is_paid * self._owed[at]
        prices = curves.price[hours, level], curves.price[hours, level_now]
        on_cost = self._with_infeasible_barred(now, units, switch * by_price + own, *prices)
        return OnCosts(on_cost, weight + is_paid, 0.0)

    def _is_paid(self, now: Estimate, units: np.ndarray) -> np.ndarray:
        """Marks the unit-hours whose losses are taken to be paid as uplift."""
        is_unused = self._may_be_owed & ~(now.on & self._counts).any(axis=1)
        return np.asarray(((now.uplift > 0) | is_unused)[units, None] & self._counts[units])

    def _with_infeasible_barred(
        self,
        now: Estimate,
        units: np.ndarray,
        cost: np.ndarray,
        price_after: np.ndarray,
        price_now: np.ndarray,
    ) -> np.ndarray:
        """Bars a switch that leaves the load unmet, or that takes a price too far below zero."""
        switch = np.where(now.on[units], -1.0, 1.0)
        room_mw = now.room_mw + switch[:, None] * self._room_mw[units]
        has_room = (room_mw >= self._least_room_mw).all(axis=1)
        has_room &= price_after >= np.minimum(self._negative.lowest_price(now.price), price_now)
        return np.where(has_room, cost, switch * _BARRED)

    def shares_of_a_fall(self, now: Estimate, units: np.ndarray, reach: float) -> np.ndarray:
        """Return `Curves.shares_of_a_fall` on the curves that set the price."""
        lowest = self._negative.lowest_price(now.price)
        return self._curves.shares_of_a_fall(now.supply_mw, self._paid_mw, units, reach, lowest)
