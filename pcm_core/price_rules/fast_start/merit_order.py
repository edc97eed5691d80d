"""The merit order under `fast_start`. The real curves give MW and cost, and others give the price.

In those, a fast-start unit supplies nothing below its least average cost, which a recent start
raises. So each unit-hour has a **first level**, from which on its supply counts.
"""

from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.price_rules.dual.curves import LEVELS, NOISE_MW, Curves, worth_of_energy
from pcm_core.price_rules.dual.merit_order import Dispatched, Estimate, MeritOrder, OnCosts
from pcm_core.price_rules.dual.negative_prices import NegativePrices
from pcm_core.price_rules.dual.quick_dispatch import QuickPrices
from pcm_core.price_rules.fast_start.offers import FastStartOffers

_EVERY_LEVEL = np.arange(LEVELS)
# As first levels. With no recent start, a unit's curve already begins where it should.
_RUNNING, _OFF = 0, LEVELS
_SAME_PRICE = 1e-9


@dataclass(frozen=True, eq=False)
class Repriced(Estimate):
    """An estimate whose price comes from the pricing run's curves."""

    first_level: np.ndarray  # by unit and hour
    pricing_supply_mw: np.ndarray  # by hour and level


@dataclass(frozen=True, eq=False)
class _Scores:
    """consumer cost + weight x total cost = at_no_price + price x MW, by hour and real level"""

    at_no_price: np.ndarray
    mw: np.ndarray  # that are paid, less those whose uplift falls as the price rises
    is_losing: np.ndarray  # by unit and hour: whose MW those are


class FastStartMeritOrder(MeritOrder):
    def __init__(
        self,
        day: MarketDay,
        centre: QuickPrices,
        most_paid_below_zero: float,
        prices_daily_energy: bool,
    ) -> None:
        super().__init__(day, centre, most_paid_below_zero, prices_daily_energy)
        units, self._offers = self.day.units, FastStartOffers(self.day)
        self._every = np.arange(len(units.ids))
        self._is_fast = np.asarray(units.is_fast.any(axis=1))
        start_share = units.hot_start_cost / units.min_up_h[:, None]
        running = self._offers.least_average(self._every, np.zeros(start_share.shape))
        starting = self._offers.least_average(self._every, start_share)
        worth = worth_of_energy(self._offers.units(centre.on), centre.priced)
        self._pricing = Curves(
            self._offers.units_from(np.where(units.is_fast, running, units.block_price[:, :, 0])),
            centre.priced,
            self._is_free,
            np.where(self._is_priced & np.isfinite(worth), worth, 0),
            np.where(units.is_fast, starting, np.inf),
        )
        self._starting_level = self._level_of(self._every, starting)
        energy_mw = centre.dispatch.energy_mw
        self._negative = NegativePrices(self._pricing, energy_mw, most_paid_below_zero)
        # loss = at no price - price x supply. By hour, level and unit, which is quickest to read.
        price = self._curves.price + (self._curves.premium - self._pricing.premium)[:, :, None]
        tables = self._loss + price * self._curves.supply_mw, self._curves.supply_mw
        self._at_no_price, self._real_mw = (np.moveaxis(own, 0, 2).copy() for own in tables)

    # Estimates

    def estimate(self, on: np.ndarray) -> Repriced:
        first_level = np.array([self._first_level(unit, own) for unit, own in enumerate(on)])
        supply_mw = self._pricing_supply_mw(np.s_[:], first_level).sum(axis=0)
        return self._repriced(self._dispatched(on), first_level, supply_mw)

    def with_unit(self, now: Estimate, unit: int, hours_on: np.ndarray) -> Estimate | None:
        assert isinstance(now, Repriced)
        if (dispatched := self._redispatched(now, unit, hours_on)) is None:
            return None
        first_level = now.first_level.copy()
        first_level[unit] = self._first_level(unit, hours_on)
        supply_mw = now.pricing_supply_mw + self._pricing_supply_mw(unit, first_level[unit])
        supply_mw -= self._pricing_supply_mw(unit, now.first_level[unit])
        return self._if_allowed(self._repriced(dispatched, first_level, supply_mw), now)

    def _first_level(self, unit: int, hours_on: np.ndarray) -> np.ndarray:
        """By hour, for one unit that is on in these hours."""
        level = np.where(hours_on, _RUNNING, _OFF)
        if self._is_fast[unit] and (share := self._offers.start_shares(unit, hours_on)).any():
            starting = self._level_of(unit, self._offers.least_average(unit, share))
            level[share > 0] = starting[share > 0]
        return level

    def _level_of(self, units: np.ndarray | int, average_cost: np.ndarray) -> np.ndarray:
        """The first level at which a fast-start unit with this average cost is in merit."""
        offer = average_cost - self._pricing.premium[units] - _SAME_PRICE
        level = (self._pricing.price[:, :-1] < offer[..., None]).sum(axis=-1)
        return np.where(self.day.units.is_fast[units], level, _RUNNING)

    def _pricing_supply_mw(self, units: int | slice, first_level: np.ndarray) -> np.ndarray:
        return np.asarray(self._pricing.supply_mw[units] * (first_level[..., None] <= _EVERY_LEVEL))

    def _repriced(
        self, dispatched: Dispatched, first_level: np.ndarray, supply_mw: np.ndarray
    ) -> Repriced:
        price = self._pricing.price[self._hours, self._pricing.clearing_level(supply_mw)]
        # The real marginal block is only partly taken, and no longer just breaks even.
        level, below = dispatched.level, (dispatched.level - 1).clip(min=0)
        top_mw, below_mw = (dispatched.supply_mw[self._hours, own] for own in (level, below))
        untaken = ((top_mw - self._curves.load_mw) / (top_mw - below_mw + NOISE_MW)).clip(0, 1)
        loss = (1 - untaken) * self._losses(level, price) + untaken * self._losses(below, price)
        uplift, paid = self._paid(dispatched, price, self._owed_for(np.s_[:], loss))
        return Repriced(
            **vars(dispatched),
            uplift=uplift,
            consumer_cost=paid,
            price=price,
            first_level=first_level,
            pricing_supply_mw=supply_mw,
        )

    def _losses(self, level: np.ndarray, price: np.ndarray) -> np.ndarray:
        """By unit and hour, if it is on, dispatched at a real level, and paid a price."""
        at = self._hours, level
        return np.asarray((self._at_no_price[at] - price[:, None] * self._real_mw[at]).T)

    def _owed_for(self, units: np.ndarray | slice, loss: np.ndarray) -> np.ndarray:
        no_load = self.day.units.no_load_cost[units]
        return self.day.uplift.owed(loss, loss - no_load, no_load, self._is_covered[units])

    # What one unit can change

    def costs_of_being_on(
        self, now: Estimate, units: np.ndarray, weight: float, load_factor: np.ndarray
    ) -> OnCosts:
        """Each hour is scored with the unit off, running, and newly started."""
        assert isinstance(now, Repriced)
        hours, was_on, is_paid = self._hours, now.on[units], self._is_paid(now, units)
        level_now = self._curves.clearing_level(now.supply_mw, load_factor)
        pricing_level = self._pricing.clearing_level(now.pricing_supply_mw, load_factor)
        price_now = self._pricing.price[hours, pricing_level]
        scores = self._scores(now, self._losses(level_now, price_now), weight, load_factor)
        switch = np.where(was_on, -1.0, 1.0)
        switched = self._curves.level_after(now.supply_mw, units, lambda _: switch, load_factor)

        def score(is_on: bool, price: np.ndarray, among: np.ndarray | slice) -> np.ndarray:
            """The hour's objective at this price, with each of some units alone on or off."""
            own, level = units[among], np.where(was_on[among] == is_on, level_now, switched[among])
            at = hours, level, own[:, None]
            loss = self._at_no_price[at] - price * self._real_mw[at]
            total = scores.at_no_price[hours, level] + price * scores.mw[hours, level]
            # The scores count the unit as it now is.
            total += weight * self._loss[own[:, None], hours, level] * (1.0 * is_on - was_on[among])
            total -= scores.is_losing[own] * loss
            return np.asarray(total + is_on * is_paid[among] * self._owed_for(own, loss))

        # A slow unit has two states, and is in one of them now.
        after = self._price_after(now, units, np.where(was_on, _OFF, _RUNNING), load_factor)
        if_off, if_running = np.where(was_on, after, price_now), np.where(was_on, price_now, after)
        is_fast = self._is_fast[units]
        fast = units[is_fast]
        if_running[is_fast] = self._price_after(now, fast, _RUNNING, load_factor)
        if_starting = self._price_after(now, fast, self._starting_level[fast], load_factor)

        running, by_starting = score(True, if_running, np.s_[:]), np.zeros(was_on.shape)
        by_starting[is_fast] = score(True, if_starting, is_fast) - running[is_fast]
        on_cost = running - score(False, if_off, np.s_[:])
        on_cost = self._with_infeasible_barred(now, units, on_cost, after, price_now)
        return OnCosts(on_cost, weight + is_paid, self._over_minimum_up_time(units, by_starting))

    def _scores(
        self, now: Estimate, loss: np.ndarray, weight: float, load_factor: np.ndarray
    ) -> _Scores:
        """A unit that is now made whole, for the day or for an hour, is taken to stay so."""
        loses_on_energy = (loss > self.day.units.no_load_cost) & self.day.made_whole_hourly
        is_losing = now.on & (now.uplift > 0)[:, None] & (self._is_netted | loses_on_energy)
        uplift, losing_mw = (
            (table @ is_losing.T[:, :, None].astype(float))[:, :, 0]
            for table in (self._at_no_price, self._real_mw)
        )
        total_cost = self._curves.price * (self._curves.load_mw * load_factor)[:, None] + now.loss
        return _Scores(uplift + weight * total_cost, self._paid_mw[:, None] - losing_mw, is_losing)

    def _price_after(
        self, now: Repriced, units: np.ndarray, first: np.ndarray | int, load_factor: np.ndarray
    ) -> np.ndarray:
        """By unit and hour, with each unit alone given another first level."""
        first_now = now.first_level[units]

        def switch(level: np.ndarray) -> np.ndarray:
            return np.asarray(np.subtract(level >= first, level >= first_now, dtype=float))

        level = self._pricing.level_after(now.pricing_supply_mw, units, switch, load_factor)
        return np.asarray(self._pricing.price[self._hours, level])

    def _over_minimum_up_time(self, units: np.ndarray, hourly: np.ndarray) -> np.ndarray:
        """By unit and hour: the sum over the hours that would share a start in that one."""
        before = np.pad(hourly.cumsum(axis=1), ((0, 0), (1, 0)))
        end = (self._hours + self.day.units.min_up_h[units, None]).clip(max=len(self._hours))
        return np.asarray(np.take_along_axis(before, end, axis=1) - before[:, :-1])

    def shares_of_a_fall(self, now: Estimate, units: np.ndarray, reach: float) -> np.ndarray:
        assert isinstance(now, Repriced)
        supply_mw, lowest = now.pricing_supply_mw, self._negative.lowest_price(now.price)
        return self._pricing.shares_of_a_fall(supply_mw, self._paid_mw, units, reach, lowest)
