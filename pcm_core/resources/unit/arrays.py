"""Generating units and their offers, as arrays by unit and hour, in id order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
import polars as pl

from pcm_core.network.limits import Network
from pcm_core.resources.offers import BidRows
from pcm_core.resources.seller import Seller, changed_columns, hourly_column
from pcm_core.resources.unit.own_hours import own_hours
from pcm_core.schedule import Schedule
from pcm_core.uplift import UpliftRule
from pcm_schemas.following import OVERRIDES, Override, UnitDay
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW

Tiers = list[tuple[int, float]]  # (hours off, cost), hottest first
FREE_START: Tiers = [(0, 0.0)]
_LIMITS = "ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw", "min_up_h", "min_down_h"


class Steps(NamedTuple):
    """Limits on the step into each hour, by unit and hour. One that does not bind is infinite."""

    p_min_mw: np.ndarray
    rise_mw: np.ndarray
    fall_mw: np.ndarray
    start_mw: np.ndarray  # on energy plus reserve, if it starts
    stop_mw: np.ndarray  # on energy in the hour before, if it stops
    shutdown_mw: np.ndarray  # on energy plus reserve there


@dataclass(frozen=True, eq=False)
class Units(Seller):
    """All generating units, with their offers and initial conditions."""

    # By unit. A missing limit is infinite, long off is -inf hours, and no initial_mw is NaN.
    p_min_mw: np.ndarray
    ramp_up_mw: np.ndarray
    ramp_down_mw: np.ndarray
    startup_mw: np.ndarray
    shutdown_mw: np.ndarray
    min_up_h: np.ndarray
    min_down_h: np.ndarray
    initial_hours: np.ndarray
    initial_mw: np.ndarray
    final_hours: np.ndarray  # for how long a handover has it end the day on (+) or off (-), or 0
    final_least_mw: np.ndarray  # a handover's limits on its output in the last hour
    final_most_mw: np.ndarray
    own_hours_owed: np.ndarray  # the next day's first hours that today's self-schedules take

    # By unit and hour.
    no_load_cost: np.ndarray
    startup_tiers: list[list[Tiers]]
    min_output_mw: np.ndarray
    offline_mw: np.ndarray  # the most that it could start and give
    price_taker: np.ndarray
    is_own: np.ndarray  # it takes the price, or is on because of that
    always_on: np.ndarray
    may_idle: np.ndarray  # may be on at 0 MW although it has a minimum output
    is_fast: np.ndarray  # a fast-start unit that has an offer and is not a price taker
    moves_freely: np.ndarray  # with no ramp, start-up or shut-down limit: only in a pricing run
    # Its initial conditions are dropped, so no earlier hour limits it: only in a date's first hour.
    is_reset: np.ndarray
    # The minimum time that follows a start or a stop there. Infinite in other hours.
    reset_up_h: np.ndarray
    reset_down_h: np.ndarray
    # By unit, hour and `OVERRIDES`: an outage frees it of that limit across the hour's start.
    overridden: np.ndarray

    @cached_property
    def lowest_offer(self) -> np.ndarray:
        """Return each hour's lowest energy offer, or 0 in an hour with none."""
        first = np.where(self.capacity_mw > 0, self.block_price[:, :, 0], np.inf).min(axis=0)
        return np.where(np.isfinite(first), first, 0.0)

    @cached_property
    def block_width_mw(self) -> np.ndarray:
        """Return the part of each block that lies above the unit's minimum output."""
        min_output_mw = self.min_output_mw[:, :, None]
        return np.diff(np.maximum(self.block_top_mw, min_output_mw), prepend=min_output_mw)

    @cached_property
    def min_output_cost(self) -> np.ndarray:
        """Return the as-bid cost of the minimum output, by unit and hour."""
        return self.energy_cost(self.min_output_mw)

    @cached_property
    def min_output_price(self) -> np.ndarray:
        """Return the price of the minimum output's last MW, by unit and hour."""
        return self.last_block_price(self.min_output_mw)

    def startup_cost(self, unit: int, hour: int, hours_off: float) -> float:
        """Return the cost of the coldest tier reached, or of the first if none is."""
        tiers = self.startup_tiers[unit][hour]
        return next((cost for hours, cost in tiers[::-1] if hours <= hours_off), tiers[0][1])

    def startup_costs(self, unit: int, on: np.ndarray) -> list[float]:
        """Return one unit's start-up costs by hour, if it is on in these hours."""
        costs, hours_off = [0.0] * len(on), max(-self.initial_hours[unit], 0)
        for hour, is_on in enumerate(on.tolist()):
            if is_on and hours_off:
                costs[hour] = self.startup_cost(unit, hour, hours_off)
            hours_off = 0 if is_on else hours_off + 1
        return costs

    def starts(self, on: np.ndarray) -> np.ndarray:
        """Mark the hours in which a commitment starts each unit."""
        return on & ~np.column_stack([self.initial_hours > 0, on[:, :-1]])

    def all_startup_costs(self, on: np.ndarray) -> np.ndarray:
        """Return a commitment's start-up costs, by unit and hour."""
        costs = np.zeros(on.shape)
        for unit in np.flatnonzero(self.starts(on).any(axis=1)).tolist():
            costs[unit] = self.startup_costs(unit, on[unit])
        return costs

    def commitment_costs(self, on: np.ndarray) -> np.ndarray:
        """Return a commitment's start-up and no-load costs, by unit and hour."""
        return self.all_startup_costs(on) + self.no_load_cost * on

    def bid_costs(self, schedule: Schedule) -> np.ndarray:
        return self.energy_cost(schedule.energy_mw) + self.commitment_costs(schedule.on)

    def netted_hours(self, uplift: UpliftRule) -> np.ndarray:
        return uplift.netted_hours(self.is_own)

    def own_start_costs(self, schedule: Schedule) -> np.ndarray:
        if not self.has_own_hours.any():
            return np.zeros(schedule.on.shape)
        return self.all_startup_costs(schedule.on) * self.is_own_start(np.s_[:], schedule.on)

    def injection_range_mw(self) -> tuple[np.ndarray, np.ndarray]:
        return self.min_output_mw * (self.always_on & ~self.may_idle), self.capacity_mw

    @cached_property
    def is_free_of(self) -> dict[str, np.ndarray]:
        """For each of `OVERRIDES`, mark the hours across whose start that limit does not bind."""
        return {name: self.is_reset | self.overridden[:, :, n] for n, name in enumerate(OVERRIDES)}

    @cached_property
    def steps(self) -> "Steps":
        """Return the limits on the step into each hour. Ramps count from p_min."""
        rise, startup, fall, shutdown = (
            np.where(self.is_free_of[way], np.inf, self.hourly(name))
            for way, edge in (("ramp_up", "startup_mw"), ("ramp_down", "shutdown_mw"))
            for name in (f"{way}_mw", edge)
        )
        p_min = self.hourly("p_min_mw")
        start, stop = np.minimum(startup, p_min + rise), np.minimum(shutdown, p_min + fall)
        return Steps(p_min, rise, fall, start, stop, shutdown)

    @cached_property
    def has_own_hours(self) -> np.ndarray:
        """Mark the units that have any own hour."""
        return np.asarray(self.is_own.any(axis=1))

    def is_own_start(self, units: int | slice, on: np.ndarray) -> np.ndarray:
        """Mark the hours in which a start would begin an on interval with an own hour."""
        reaches = self.is_own[units] & on
        if reaches.any():
            for t in range(self.hours - 2, -1, -1):
                reaches[..., t] |= on[..., t] & reaches[..., t + 1]
        return np.asarray(reaches)

    @cached_property
    def up_h(self) -> np.ndarray:
        """Return the minimum up time that follows a start, by unit and hour."""
        return self._minimum_h("min_up", self.reset_up_h)

    @cached_property
    def down_h(self) -> np.ndarray:
        """Return the minimum down time that follows a stop, by unit and hour."""
        return self._minimum_h("min_down", self.reset_down_h)

    def _minimum_h(self, limit: str, reset_h: np.ndarray) -> np.ndarray:
        minimum_h = np.minimum(self.hourly(f"{limit}_h"), reset_h).clip(1).astype(int)
        for unit, t in np.argwhere(self.is_free_of[limit]):
            minimum_h[unit, :t] = np.minimum(minimum_h[unit, :t], t - np.arange(t))
        return minimum_h

    def hour_alone(self, hour: int) -> "Units":
        """Return a relaxation of one hour, tied to no other and limited by the initial state."""
        one = slice(hour, hour + 1)
        count = len(self.ids)
        unlimited = np.full(count, np.inf)
        return replace(
            self,
            ramp_up_mw=unlimited,
            ramp_down_mw=unlimited,
            startup_mw=self.reachable_mw[:, hour],  # every unit that is on counts as starting
            shutdown_mw=unlimited,
            min_up_h=np.ones(count, int),
            # Every unit has been off for an hour, so 2 keeps off one that cannot be on yet. It
            # keeps its offer, which may be the hour's lowest.
            min_down_h=np.where(self.may_be_on[:, hour], 1, 2),
            initial_hours=np.full(count, -1.0),
            initial_mw=np.zeros(count),
            final_hours=np.zeros(count, int),
            final_least_mw=np.zeros(count),
            final_most_mw=unlimited,
            is_reset=np.zeros((count, 1), bool),
            reset_up_h=unlimited[:, None],
            reset_down_h=unlimited[:, None],
            overridden=np.zeros((count, 1, len(OVERRIDES)), bool),
            changed={},
            startup_tiers=[[FREE_START]] * count,
            daily_mwh=unlimited,
            no_load_cost=self.no_load_cost[:, one],
            min_output_mw=self.min_output_mw[:, one],
            offline_mw=self.offline_mw[:, one],
            price_taker=self.price_taker[:, one],
            is_own=self.is_own[:, one],
            always_on=self.must_be_on[:, one],
            may_idle=self.may_idle[:, one],
            is_fast=self.is_fast[:, one],
            moves_freely=self.moves_freely[:, one],
            block_top_mw=self.block_top_mw[:, one],
            block_price=self.block_price[:, one],
        )

    @cached_property
    def reachable_mw(self) -> np.ndarray:
        """Return the most energy plus reserve that each unit could have ramped to by each hour."""
        may_be_on, steps = self.may_be_on, self.steps
        initial = np.maximum(
            np.where(np.isnan(self.initial_mw), np.inf, self.initial_mw), self.p_min_mw
        )
        before = np.where(self.initial_hours > 0, initial, np.nan)
        reachable = np.zeros(may_be_on.shape)
        for t in range(self.hours):
            climbed = np.fmax(before + steps.rise_mw[:, t], steps.start_mw[:, t])
            reachable[:, t] = np.minimum(climbed, self.capacity_mw[:, t]) * may_be_on[:, t]
            before = np.where(may_be_on[:, t], reachable[:, t], np.nan)
        return reachable

    @cached_property
    def is_open(self) -> np.ndarray:
        """Mark the hours in which a unit may be either on or off."""
        return self.may_be_on & ~self.must_be_on

    @cached_property
    def is_settled(self) -> bool:
        """Return whether the commitment is fixed, so that no unit has a choice in any hour."""
        return not self.is_open.any()

    def _still_owed(self, limit: str, owed_h: np.ndarray) -> np.ndarray:
        """Mark each unit's first `owed_h` hours, up to any in which it is freed of that limit."""
        is_binding = self.is_free_of[limit].cumsum(axis=1) == 0
        return np.asarray((np.arange(self.hours) < owed_h[:, None]) & is_binding)

    def _last(self, count_h: np.ndarray) -> np.ndarray:
        return np.arange(self.hours) >= self.hours - count_h[:, None]

    @cached_property
    def must_be_on(self) -> np.ndarray:
        """Mark the hours in which a unit's offers, initial state or handover keep it on."""
        was_on = self.initial_hours > 0
        held = self._still_owed("min_up", np.where(was_on, self.min_up_h - self.initial_hours, 0))
        held[:, 0] |= was_on & (self.initial_mw > self.steps.shutdown_mw[:, 0] + TOLERANCE_MW)
        in_service = (self.capacity_mw > 0).any(axis=1, keepdims=True)
        return self.always_on | (held & in_service) | self._last(self.final_hours)

    @cached_property
    def may_be_on(self) -> np.ndarray:
        """Mark the hours in which a unit's offers, initial state and handover let it be on."""
        was_off = self.initial_hours < 0
        owed_h = np.where(was_off, self.min_down_h + self.initial_hours, 0)
        held = self._still_owed("min_down", owed_h)
        return (self.capacity_mw > 0) & ~held & ~self._last(-self.final_hours)

    @cached_property
    def hot_start_cost(self) -> np.ndarray:
        """Return the cheapest start-up tier's cost, by unit and hour."""
        return np.array(
            [[min(cost for _, cost in tiers) for tiers in own] for own in self.startup_tiers]
        )

    @cached_property
    def cold_start_cost(self) -> np.ndarray:
        """Return the most expensive start-up tier's cost, by unit and hour."""
        return np.array(
            [[max(cost for _, cost in tiers) for tiers in own] for own in self.startup_tiers]
        )


def _on_when_allowed(unit_day: UnitDay) -> Sequence[bool]:
    """Return the hours on of a unit with no fixed costs: all that its minimum times allow."""
    offered, held = [mw > 0 for mw in unit_day.capacity_mw], unit_day.unit["initial_hours"] or -inf
    on, hours = held > 0, []
    may_start_at = 0 if on or unit_day.reset else unit_day.earliest_end(False, held)
    for t, has_offer in enumerate(offered):
        may_start = t >= may_start_at and all(offered[t : int(unit_day.earliest_end(True, t))])
        hours.append(has_offer and (on or may_start))
        if on and not hours[-1]:
            may_start_at = unit_day.earliest_end(False, t)
        on = hours[-1]
    hours = [a or b for a, b in zip(hours, unit_day.must_be_on)]
    # A later self-schedule can need it to be off first.
    return hours if replace(unit_day, must_be_on=hours).can_be_followed() else unit_day.must_be_on


def marked(overrides: Iterable[Override], hours: int) -> np.ndarray:
    """Return one unit's part of `Units.overridden`."""
    found = np.zeros((hours, len(OVERRIDES)), bool)
    for hour, limit in overrides:
        found[hour, OVERRIDES.index(limit)] = True
    return found


def build_units(inputs: DayInputs, network: Network) -> Units:
    """Return the day's generating units and their offers as arrays."""
    units, hours = inputs.tables["units"], inputs.hours
    bids = BidRows(inputs.offers, units.select("unit"), hours)

    def column(name: str, blank: float = np.inf) -> np.ndarray:
        return units[name].cast(pl.Float64).fill_null(blank).to_numpy()

    def hourly(name: str) -> np.ndarray:
        return hourly_column(inputs, "units", name)

    blocks = bids.blocks()
    capacity = blocks["block_top_mw"][:, :, -1]
    offered, self_schedule = capacity > 0, bids.grid("self_schedule")
    minimum = np.maximum(hourly("p_min_mw"), bids.grid("minimum"))
    min_output_mw = np.minimum(np.maximum(minimum, self_schedule), capacity)
    price_taker = (hourly("must_run") > 0) | (self_schedule > 0)

    no_load, free = bids.grid("no_load", "price"), ~minimum.any(axis=1)
    tiers = [[FREE_START] * hours for _ in range(units.height)]
    starts = bids.of("startup").with_columns(pl.col("hours_off").fill_null(0)).sort("hours_off")
    for unit, hour, off, cost in starts["index", "hour", "hours_off", "price"].rows():
        earlier = [] if tiers[unit][hour] is FREE_START else tiers[unit][hour]
        tiers[unit][hour] = [*earlier, (off, cost)]
        free[unit] &= cost == 0
    free &= ~no_load.any(axis=1)

    reset = units["unit"].is_in(inputs.reset_units).to_numpy()
    always_on, is_own = offered & (price_taker | free[:, None]), offered & price_taker
    owed_h, reset_h = np.zeros(units.height, int), np.full((2, *offered.shape), np.inf)
    overridden = np.zeros((*offered.shape, len(OVERRIDES)), bool)
    for unit, (name, owed_before_h, *_) in enumerate(inputs.carried_by("units").rows()):
        if unit_day := inputs.unit_days.get(name):
            own, owed_h[unit] = own_hours(unit_day, owed_before_h)
            is_own[unit, own] = True
            overridden[unit] = marked(unit_day.overrides, hours)
            if free[unit]:
                always_on[unit] = _on_when_allowed(unit_day)
            if unit_day.reset:
                reset_h[:, unit, 0] = unit_day.first_times_h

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
        initial_mw=np.where(reset, np.nan, column("initial_mw", np.nan)),
        final_hours=np.zeros(units.height, int),
        final_least_mw=np.zeros(units.height),
        final_most_mw=np.full(units.height, np.inf),
        own_hours_owed=owed_h,
        is_reset=reset[:, None] & (np.arange(hours) == 0),
        reset_up_h=reset_h[0],
        reset_down_h=reset_h[1],
        overridden=overridden,
        changed=changed_columns(inputs, "units", ("p_min_mw", *_LIMITS), network),
        no_load_cost=no_load,
        startup_tiers=tiers,
        min_output_mw=min_output_mw,
        offline_mw=np.minimum(capacity, hourly("startup_mw")),
        price_taker=price_taker,
        is_own=is_own,
        always_on=always_on,
        may_idle=(hourly("condenser") > 0) & (min_output_mw > 0) & (self_schedule == 0),
        is_fast=units["fast_start"].to_numpy()[:, None] & offered & ~price_taker,
        moves_freely=np.zeros(offered.shape, bool),
        daily_mwh=bids.daily_mwh(),
        **blocks,
    )
