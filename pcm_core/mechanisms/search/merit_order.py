"""The day as one supply curve in each hour, which estimates a commitment in microseconds.

It is drawn about one trial's dispatch. Congestion stays as it is there, and so do the MW of storage
and buyers. It knows no ramps, and of reserve only its total, so it can only propose.
"""

from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.mechanisms.master.patterns import spread
from pcm_core.mechanisms.search.screen import Trial
from pcm_core.schedule import may_be_made_whole, startup_costs, units_made_whole_daily
from schemas.limits import TOLERANCE_MW

# An hour's levels of price: every offer this near the present price, and a spread of all offers.
_LEVELS_BELOW, _LEVELS_ABOVE, _SPREAD_LEVELS = 80, 30, 32
_LEVELS = _LEVELS_BELOW + _LEVELS_ABOVE + _SPREAD_LEVELS
_NOISE_MW = TOLERANCE_MW / 10
# The cost of a switch that leaves the load unmet. It is well under what `Spells` bars with.
_NO_ROOM = 1e6


@dataclass(frozen=True, eq=False)
class Estimate:
    """A commitment's figures. Its two costs leave out what is the same for all commitments."""

    on: np.ndarray
    # `MeritOrder`'s tables of these names, summed over the units that are on.
    supply_mw: np.ndarray
    loss: np.ndarray
    room_mw: np.ndarray
    start_cost: np.ndarray  # by unit
    uplift: np.ndarray  # by unit
    consumer_cost: float
    total_cost: float


class MeritOrder:
    """By unit, hour and level of price: what a unit that is on would supply, lose and be owed.

    A unit that has used up its daily energy keeps its MW, which hides moves of its own. With
    `prices_daily_energy` it offers them at what they are worth instead, which hides its limit.
    """

    def __init__(self, day: MarketDay, centre: Trial, prices_daily_energy: bool) -> None:
        units, self.day, self._hours = day.units, day, np.arange(day.hours)
        is_spent = centre.energy_mw.sum(axis=1) > units.daily_mwh - TOLERANCE_MW
        worth = _worth_of_energy(day, centre)
        is_priced = is_spent & prices_daily_energy & np.isfinite(worth) & units.is_open.any(axis=1)
        idles = (centre.on & (centre.energy_mw < units.floor_mw - TOLERANCE_MW)).any(axis=1)
        is_free = ~idles & (~is_spent | is_priced)
        self.movable = np.flatnonzero(is_free & units.is_open.any(axis=1))
        self._may_be_owed = is_free & ~is_priced
        if day.daily_uplift:
            self._may_be_owed &= units_made_whole_daily(day)
        self._paid_mw = centre.energy_mw.sum(axis=0)
        self._load_mw = centre.energy_mw[is_free].sum(axis=0)

        price = np.average(centre.lmp, axis=0, weights=centre.energy_mw.clip(min=_NOISE_MW))
        premium = centre.lmp - price - np.where(is_priced, worth, 0)[:, None]
        self._draw_curves(price, premium, is_free)
        self._set_room(centre.on, is_free)

    def _draw_curves(self, price: np.ndarray, premium: np.ndarray, is_free: np.ndarray) -> None:
        """A unit earns the hour's price plus its premium."""
        day, units = self.day, self.day.units
        is_free, premium = is_free[:, None, None], premium[:, :, None]
        width_mw, offers = units.block_width_mw * is_free, units.block_price - premium
        self._price = np.array(
            [_levels(offers[:, t][width_mw[:, t] > 0], price[t]) for t in self._hours]
        )
        level = np.stack([self._price[t].searchsorted(offers[:, t]) for t in self._hours], axis=1)
        self._supply_mw = units.floor_mw[:, :, None] * is_free + _up_to_each_level(level, width_mw)

        energy_cost = _up_to_each_level(level, width_mw * units.block_price)
        energy_cost += units.floor_cost[:, :, None]
        energy_loss = energy_cost - (self._price + premium) * self._supply_mw
        no_load = units.no_load_cost[:, :, None]
        self._loss = self._owed = (energy_loss + no_load) * is_free
        if not day.daily_uplift:
            self._owed = no_load + energy_loss.clip(min=0) * may_be_made_whole(day)[:, :, None]

    def _set_room(self, on: np.ndarray, is_free: np.ndarray) -> None:
        """Room to rise and room to fall, on an axis of their own, or as near as the centre comes.

        sum of capacity >= load + reserve, and -sum of floors >= -load
        """
        units = self.day.units
        self._room_mw = np.stack([units.capacity_mw, -units.floor_mw], 1) * is_free[:, None, None]
        needed_mw = np.stack([self._load_mw + self.day.reserve.online_mw, -self._load_mw])
        self._least_room_mw = np.minimum(needed_mw, self._summed_room_mw(on)) - _NOISE_MW

    def _summed_room_mw(self, on: np.ndarray) -> np.ndarray:
        return np.asarray((self._room_mw * on[:, None]).sum(axis=0))

    def estimate(self, on: np.ndarray) -> Estimate:
        sums = _summed(on, self._supply_mw), _summed(on, self._loss), self._summed_room_mw(on)
        return self._priced(on, *sums, startup_costs(self.day, on).sum(axis=1))

    def with_unit(self, now: Estimate, unit: int, hours_on: np.ndarray) -> Estimate | None:
        """With one unit on in other hours. None if it or the market could not follow that."""
        units, switch = self.day.units, hours_on.astype(float) - now.on[unit]
        room_mw = now.room_mw + switch * self._room_mw[unit]
        is_over_limit = units.floor_mw[unit] @ hours_on > units.daily_mwh[unit] + _NOISE_MW
        if is_over_limit or (room_mw < self._least_room_mw).any():
            return None
        on, start_cost = now.on.copy(), now.start_cost.copy()
        on[unit], start_cost[unit] = hours_on, sum(units.startup_costs(unit, hours_on))
        supply_mw = now.supply_mw + switch[:, None] * self._supply_mw[unit]
        loss = now.loss + switch[:, None] * self._loss[unit]
        return self._priced(on, supply_mw, loss, room_mw, start_cost)

    def _priced(
        self,
        on: np.ndarray,
        supply_mw: np.ndarray,
        loss: np.ndarray,
        room_mw: np.ndarray,
        start_cost: np.ndarray,
    ) -> Estimate:
        """total cost = price x load + what the units lose at that price + start-ups"""
        cleared = self._hours, _clearing_level(supply_mw, self._load_mw)
        owed = (self._owed[:, *cleared] * on).sum(axis=1) + start_cost
        uplift = owed.clip(min=0) * self._may_be_owed
        consumer_cost = self._price[cleared] @ self._paid_mw + uplift.sum()
        total_cost = self._price[cleared] @ self._load_mw + loss[cleared].sum() + start_cost.sum()
        return Estimate(on, supply_mw, loss, room_mw, start_cost, uplift, consumer_cost, total_cost)

    def costs_of_being_on(
        self, now: Estimate, units: np.ndarray, weight: float, load_factor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of some units alone: what each hour on adds, and what $1 of start-up adds.

        They add to consumer cost + weight x total cost, with each hour's load scaled. A unit that
        is owed uplift is taken to stay so, and one that is off all day to become so.
        """
        hours, load_mw = self._hours, self._load_mw * load_factor
        is_owed = now.uplift > 0
        score = self._price * (self._paid_mw + weight * load_mw)[:, None] + weight * now.loss
        score += _summed(now.on[is_owed], self._owed[is_owed])

        switch = np.where(now.on[units], -1.0, 1.0)
        level = self._level_after(now.supply_mw, units, switch, load_mw)
        by_price = score[hours, level] - score[hours, _clearing_level(now.supply_mw, load_mw)]
        is_paid = (is_owed | (self._may_be_owed & ~now.on.any(axis=1)))[units, None]
        at = units[:, None], hours, level
        own = weight * self._loss[at] + is_paid * self._owed[at]

        room_mw = now.room_mw + switch[:, None] * self._room_mw[units]
        has_room = (room_mw >= self._least_room_mw).all(axis=1)
        return np.where(has_room, switch * by_price + own, switch * _NO_ROOM), weight + is_paid

    def shares_of_a_fall(self, now: Estimate, units: np.ndarray, reach: float) -> np.ndarray:
        """By unit and hour: its part of a fall in payment that may take several units to bring.

        It is the fall that gives most for each missing MW, counting at least `reach` x the load.
        """
        hours, paid = self._hours, self._price * self._paid_mw[:, None]
        fall = paid[hours, _clearing_level(now.supply_mw, self._load_mw), None] - paid
        least_mw = reach * self._load_mw[:, None] + _NOISE_MW
        missing_mw = np.maximum(self._load_mw[:, None] - now.supply_mw, least_mw)
        best = hours, (fall / missing_mw).argmax(axis=1)
        share = self._supply_mw[units[:, None], *best] / missing_mw[best]
        return np.asarray(fall[best] * share.clip(max=1))

    def _level_after(
        self, supply_mw: np.ndarray, units: np.ndarray, switch: np.ndarray, load_mw: np.ndarray
    ) -> np.ndarray:
        """By bisection, the level that clears each hour with each unit switched alone."""
        missing_mw = load_mw[:, None] - supply_mw - _NOISE_MW
        hour_at = self._hours * _LEVELS  # in the flattened tables, which are quicker to index
        unit_at = units[:, None] * supply_mw.size + hour_at
        level = np.zeros(switch.shape, int)
        for bit in reversed(range(_LEVELS.bit_length())):
            below = np.minimum(level + 2**bit, _LEVELS - 1) - 1
            added_mw = switch * self._supply_mw.take(unit_at + below)
            level = np.where(added_mw < missing_mw.take(hour_at + below), below + 1, level)
        return level


def _worth_of_energy(day: MarketDay, centre: Trial) -> np.ndarray:
    """By unit: the least that a MWh above its floor earns over its offer. Infinite with none."""
    margin = (centre.lmp - day.units.last_block_price(centre.energy_mw)).clip(min=0)
    is_above_floor = centre.energy_mw > day.units.floor_mw + TOLERANCE_MW
    return np.asarray(margin.min(axis=1, where=is_above_floor, initial=np.inf))


def _levels(offers: np.ndarray, price: float) -> np.ndarray:
    prices = np.union1d(offers, price)
    at = prices.searchsorted(price)
    near = prices[max(at - _LEVELS_BELOW, 0) : at + _LEVELS_ABOVE]
    levels = np.union1d(near, spread(prices, _SPREAD_LEVELS))
    return np.pad(levels, (0, _LEVELS - len(levels)), "edge")


def _up_to_each_level(level: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """From a level and an amount for each unit, hour and block: the sum up to each level."""
    units, hours, _ = level.shape
    cell = np.arange(units * hours).reshape(units, hours, 1) * _LEVELS + level.clip(max=_LEVELS - 1)
    at_level = np.bincount(cell.ravel(), amount.ravel(), units * hours * _LEVELS)
    return at_level.reshape(units, hours, _LEVELS).cumsum(axis=2)


def _summed(on: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ut,utk->tk", on, table))


def _clearing_level(supply_mw: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
    """In each hour, the lowest at which supply meets the load."""
    return np.asarray((supply_mw[:, :-1] < load_mw[:, None] - _NOISE_MW).sum(axis=1))
