"""Generating units and their offers, as arrays by unit and hour, in id order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
import polars as pl

from pcm_core.day.network import Network
from schemas.following import Course, by_hour
from schemas.inputs import DayInputs
from schemas.limits import TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Units:
    # By unit. A missing limit is infinite, long off is -inf hours, and no initial_mw is NaN.
    ids: list[str]
    bus: np.ndarray
    p_min_mw: np.ndarray
    ramp_up_mw: np.ndarray
    ramp_down_mw: np.ndarray
    startup_mw: np.ndarray
    shutdown_mw: np.ndarray
    min_up_h: np.ndarray
    min_down_h: np.ndarray
    initial_hours: np.ndarray
    initial_mw: np.ndarray
    released: np.ndarray  # from every limit that its starting state would bring into hour 1
    condenser: np.ndarray
    no_load_cost: np.ndarray
    startup_tiers: list[list[tuple[int, float]]]  # (hours off, cost), hottest first

    # By unit and hour.
    floor_mw: np.ndarray
    price_taker: np.ndarray
    always_on: np.ndarray
    may_idle: np.ndarray  # may be on at 0 MW although it has a floor
    reserve_offer_mw: np.ndarray
    reserve_offer_price: np.ndarray

    # By unit, hour and block. A short offer repeats its last block, which adds no width.
    block_top_mw: np.ndarray
    block_price: np.ndarray

    @property
    def hours(self) -> int:
        return self.floor_mw.shape[1]

    @property
    def capacity_mw(self) -> np.ndarray:
        return self.block_top_mw[:, :, -1]

    @cached_property
    def lowest_offer(self) -> np.ndarray:
        """Each hour's lowest energy offer, or 0 in an hour with none."""
        first = np.where(self.capacity_mw > 0, self.block_price[:, :, 0], np.inf).min(axis=0)
        return np.where(np.isfinite(first), first, 0.0)

    @cached_property
    def block_width_mw(self) -> np.ndarray:
        """The part of each block that lies above the unit's floor."""
        floor = self.floor_mw[:, :, None]
        return np.diff(np.maximum(self.block_top_mw, floor), prepend=floor)

    @cached_property
    def floor_cost(self) -> np.ndarray:
        return self.energy_cost(self.floor_mw)

    @cached_property
    def floor_price(self) -> np.ndarray:
        return self.last_block_price(self.floor_mw)

    def fill_blocks(self, energy_mw: np.ndarray) -> np.ndarray:
        """The MW taken from each block, cheapest first."""
        return np.diff(np.minimum(self.block_top_mw, energy_mw[:, :, None]), prepend=0)

    def energy_cost(self, energy_mw: np.ndarray) -> np.ndarray:
        """The as-bid cost of that output, by unit and hour."""
        return (self.fill_blocks(energy_mw) * self.block_price).sum(axis=2)

    def last_block_price(self, energy_mw: np.ndarray) -> np.ndarray:
        """The price of the block that holds the last MW. An edge belongs to the block below."""
        passed = (self.block_top_mw[:, :, :-1] < energy_mw[:, :, None] - TOLERANCE_MW).sum(axis=2)
        return np.take_along_axis(self.block_price, passed[:, :, None], axis=2)[:, :, 0]

    def startup_cost(self, unit: int, hours_off: float) -> float:
        """The coldest tier reached, or the first if none is."""
        tiers = self.startup_tiers[unit]
        return next((cost for hours, cost in tiers[::-1] if hours <= hours_off), tiers[0][1])

    def hour_alone(self, hour: int) -> "Units":
        """A relaxation of one hour, tied to no other and limited only by the initial state."""
        one = slice(hour, hour + 1)
        count = len(self.ids)
        unlimited = np.full(count, np.inf)
        must_be_on, may_be_on = self.commitment_limits
        return replace(
            self,
            ramp_up_mw=unlimited,
            ramp_down_mw=unlimited,
            startup_mw=self.reachable_mw[:, hour],  # every unit that is on counts as starting
            shutdown_mw=unlimited,
            min_up_h=np.ones(count, int),
            # A unit that cannot be on yet keeps its offer, which may be the hour's lowest.
            min_down_h=np.where(may_be_on[:, hour], 1, 2),
            initial_hours=np.full(count, -1.0),
            initial_mw=np.zeros(count),
            released=np.zeros(count, bool),
            startup_tiers=[[(0, 0.0)]] * count,
            floor_mw=self.floor_mw[:, one],
            price_taker=self.price_taker[:, one],
            always_on=must_be_on[:, one],
            may_idle=self.may_idle[:, one],
            reserve_offer_mw=self.reserve_offer_mw[:, one],
            reserve_offer_price=self.reserve_offer_price[:, one],
            block_top_mw=self.block_top_mw[:, one],
            block_price=self.block_price[:, one],
        )

    @cached_property
    def reachable_mw(self) -> np.ndarray:
        """The most energy plus reserve that each unit could have climbed to by each hour."""
        must_be_on, may_be_on = self.commitment_limits
        first_hour = np.minimum(self.startup_mw, self.p_min_mw + self.ramp_up_mw)
        initial = np.maximum(
            np.where(np.isnan(self.initial_mw), np.inf, self.initial_mw), self.p_min_mw
        )
        before = np.where(self.released, np.inf, np.where(self.initial_hours > 0, initial, np.nan))
        reachable = np.zeros(must_be_on.shape)
        for t in range(self.hours):
            climbed = np.fmax(before + self.ramp_up_mw, first_hour)
            reachable[:, t] = np.minimum(climbed, self.capacity_mw[:, t]) * may_be_on[:, t]
            before = np.where(may_be_on[:, t], reachable[:, t], np.nan)
        return reachable

    @cached_property
    def commitment_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each unit must be on, and where it may be, from its offers and initial state."""
        hour = np.arange(self.hours)
        initial = np.where(self.released, np.inf, 1)[:, None] * self.initial_hours[:, None]
        held_on = (initial > 0) & (hour < self.min_up_h[:, None] - initial)
        held_on[:, 0] |= (self.initial_hours > 0) & (
            self.initial_mw > self.shutdown_mw + TOLERANCE_MW
        )
        held_off = (initial < 0) & (hour < self.min_down_h[:, None] + initial)
        offered = self.capacity_mw > 0
        in_service = offered.any(axis=1, keepdims=True)
        return self.always_on | (held_on & in_service), offered & ~held_off


def _hourly_rows(bids: pl.DataFrame, product: str, hours: int) -> pl.DataFrame:
    """One product's rows for every hour. Rows for an hour replace a unit's blank-hour rows."""
    rows = bids.filter(pl.col("product") == product).select("index", "hour", "mw", "price")
    both = by_hour(rows, ["index"], hours)
    return both.with_columns(pl.col("hour") - 1, pl.col("price").fill_null(0)).sort(
        "index", "hour", "mw"
    )


def _grid(rows: pl.DataFrame, column: str, shape: tuple[int, int]) -> np.ndarray:
    grid = np.zeros(shape)
    grid[rows["index"].to_numpy(), rows["hour"].to_numpy()] = rows[column].to_numpy()
    return grid


def _blocks(rows: pl.DataFrame, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    position = rows.select(pl.int_range(pl.len()).over("index", "hour")).to_series().to_numpy()
    top, price = np.zeros((2, *shape, position.max(initial=0) + 1))
    for block in range(top.shape[2]):
        chosen = rows.filter(position == block)
        at = chosen["index"].to_numpy(), chosen["hour"].to_numpy(), slice(block, None)
        top[at], price[at] = chosen["mw"].to_numpy()[:, None], chosen["price"].to_numpy()[:, None]
    return top, price


def _on_when_allowed(course: Course) -> Sequence[bool]:
    """A unit that costs nothing to keep on is on whenever its minimum times allow."""
    unit, offered = course.unit, [mw > 0 for mw in course.capacity_mw]
    held = inf if course.released else unit["initial_hours"] or -inf
    on, spell, hours = held > 0, abs(held), []
    for t, has_offer in enumerate(offered):
        rested = spell >= unit["min_down_h"] or (course.released and spell == t)
        hours.append(has_offer and (on or (rested and all(offered[t : t + unit["min_up_h"]]))))
        on, spell = hours[-1], spell + 1 if hours[-1] == on else 1
    hours = [a or b for a, b in zip(hours, course.must_be_on)]
    # A later self-schedule can need it to rest first.
    return hours if replace(course, must_be_on=hours).can_be_followed() else course.must_be_on


def build_units(inputs: DayInputs, network: Network) -> Units:
    """Turn a day's tables into arrays, applying the rules on floors and price takers."""
    tables, hours = inputs.tables, inputs.hours
    units = tables["units"].with_row_index("index")
    bids = tables["bids"].join(units.select("unit", "index"), on="unit")
    shape = (units.height, hours)

    def column(name: str, blank: float = np.inf) -> np.ndarray:
        return units[name].cast(pl.Float64).fill_null(blank).to_numpy()

    top, price = _blocks(_hourly_rows(bids, "energy", hours), shape)
    offered = top[:, :, -1] > 0
    reserve = _hourly_rows(bids, "reserve", hours)
    self_schedule = _grid(_hourly_rows(bids, "self_schedule", hours), "mw", shape)
    floor = np.minimum(np.maximum(column("p_min_mw")[:, None], self_schedule), top[:, :, -1])
    price_taker = units["must_run"].to_numpy()[:, None] | (self_schedule > 0)

    no_load = np.zeros(units.height)
    tiers: list[list[tuple[int, float]]] = [[] for _ in range(units.height)]
    fixed = bids.filter(pl.col("product").is_in(["startup", "no_load"])).sort("hours_off")
    for unit, product, off, cost in fixed.select("index", "product", "hours_off", "price").rows():
        if product == "no_load":
            no_load[unit] = cost
        else:
            tiers[unit].append((off or 0, cost))
    tiers = [unit_tiers or [(0, 0.0)] for unit_tiers in tiers]
    free = (column("p_min_mw") == 0) & (no_load == 0) & np.array([t[-1][1] == 0 for t in tiers])

    released = units["unit"].is_in(inputs.released).to_numpy()
    always_on = offered & (price_taker | free[:, None])
    for unit, name in enumerate(units["unit"]):
        if free[unit] and name in inputs.courses:
            always_on[unit] = _on_when_allowed(inputs.courses[name])

    condenser = units["condenser"].to_numpy()
    return Units(
        ids=units["unit"].to_list(),
        bus=network.index(units["bus"]),
        p_min_mw=column("p_min_mw"),
        ramp_up_mw=column("ramp_up_mw"),
        ramp_down_mw=column("ramp_down_mw"),
        startup_mw=column("startup_mw"),
        shutdown_mw=column("shutdown_mw"),
        min_up_h=np.maximum(units["min_up_h"].to_numpy(), 1),
        min_down_h=np.maximum(units["min_down_h"].to_numpy(), 1),
        initial_hours=column("initial_hours", -np.inf),
        initial_mw=np.where(released, np.nan, column("initial_mw", np.nan)),
        released=released,
        condenser=condenser,
        no_load_cost=no_load,
        startup_tiers=tiers,
        floor_mw=floor,
        price_taker=price_taker,
        always_on=always_on,
        may_idle=condenser[:, None] & (floor > 0) & (self_schedule == 0),
        reserve_offer_mw=_grid(reserve, "mw", shape) * offered,
        reserve_offer_price=_grid(reserve, "price", shape),
        block_top_mw=top,
        block_price=price,
    )
