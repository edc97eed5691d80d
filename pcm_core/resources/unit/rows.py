"""Generating units in the market's program, in a tight three-binary form."""

from math import inf, isnan

import numpy as np

from pcm_core.resources.awards import Awards
from pcm_core.resources.columns import Columns, DailyLimits, Summand, summing
from pcm_core.resources.reserve import Reserve
from pcm_core.resources.unit.arrays import Units
from pcm_core.schedule import Schedule
from pcm_core.solver.model import Model, Terms, scaled
from pcm_core.solver.program import NO_COLUMN


class UnitColumns(Columns):
    """Adds all generating units to a model, each in its own stretch of rows and columns."""

    def __init__(
        self, model: Model, units: Units, reserve: Reserve, daily_limits: DailyLimits
    ) -> None:
        self.ids, self._units, added = units.ids, units, []
        self.rows: list[slice] = []
        self.columns: list[slice] = []
        for unit in range(len(units.ids)):
            first_row, first_column = model.height, len(model.variables)
            awards = Awards(model, reserve, unit)
            added.append(UnitModel(model, units, unit, awards, daily_limits(unit)))
            self.rows.append(slice(first_row, model.height))
            self.columns.append(slice(first_column, len(model.variables)))
        self.on, self.generating, self.start, self.stop, self.blocks = (
            np.array([getattr(unit, name) for unit in added])
            for name in ("on", "generating", "start", "stop", "blocks")
        )
        self.awards = [unit.awards for unit in added]
        # Maps a solution to output. Row unit x hours + hour is that unit's in that hour.
        self.energy = summing(
            self.on.shape, len(model.variables), self._output(np.arange(len(added)))
        )

    def _output(self, place: np.ndarray) -> list[Summand]:
        return [(place, self.generating, self._units.min_output_mw), (place, self.blocks, 1.0)]

    def energy_mw(self, values: np.ndarray) -> np.ndarray:
        """Return a solution's output, by unit and hour."""
        return (self.energy @ values[: self.energy.shape[1]]).reshape(self.on.shape)

    def injections(self) -> list[Summand]:
        return self._output(self._units.hourly("bus"))

    def quantities(self) -> dict[str, np.ndarray]:
        return {"energy": self.blocks}

    def read(self, values: np.ndarray, within_limits: np.ndarray) -> dict[str, np.ndarray]:
        mw = self.energy_mw(values).clip(self._units.min_output_mw, self._units.capacity_mw)
        return {"energy_mw": mw * (values[self.generating] > 0.5)}

    def write(self, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
        fill = self._units.fill_blocks
        return [(self.blocks, fill(schedule.energy_mw) - fill(self._units.min_output_mw))]


class UnitModel:
    """Adds a unit to a model. Its variables cost what the unit bid."""

    def __init__(
        self,
        model: Model,
        units: Units,
        unit: int,
        awards: Awards,
        daily_limits: list[tuple[range, float]],
    ) -> None:
        self.model, self.units, self.unit, self.awards = model, units, unit, awards
        self.hours = range(units.hours)
        self.min_output: list[float] = units.min_output_mw[unit].tolist()
        self.capacity: list[float] = units.capacity_mw[unit].tolist()
        self.p_min, self.rise_mw, self.fall_mw, self.start_mw, self.stop_mw, self.shutdown_mw = (
            hourly[unit].tolist() for hourly in units.steps
        )
        self.up_h, self.down_h = units.up_h[unit].tolist(), units.down_h[unit].tolist()
        self.min_down = int(units.min_down_h[unit])
        in_service = any(self.capacity)
        self.was_on = in_service and bool(units.initial_hours[unit] > 0)
        self.is_free_to_restart: list[bool] = units.is_free_of["min_down"][unit].tolist()
        self.may_idle: list[bool] = units.may_idle[unit].tolist()
        self.moves_freely: list[bool] = units.moves_freely[unit].tolist()
        for limits_mw in (self.stop_mw, self.shutdown_mw):
            limits_mw.append(limits_mw[-1])  # into the next day, which has no stop to limit

        self._add_variables()
        if in_service:
            self.status_changes()
            self.minimum_times()
            self.startup_tiers()
            for hour in self.hours:
                self.block_limits(hour)
                self.capacity_limit(hour)
                self.reserve_limits(hour)
                self.ramp_limits(hour)
            self.daily_energy(daily_limits)
            self.handover()

    def _add_variables(self) -> None:
        model, units, unit = self.model, self.units, self.unit
        must_be_on, may_be_on = units.must_be_on[unit].tolist(), units.may_be_on[unit].tolist()
        widths, prices = units.block_width_mw[unit].tolist(), units.block_price[unit].tolist()
        self.on: list[int] = []
        self.generating: list[int] = []
        self.start: list[int] = []
        self.stop: list[int] = []
        self.blocks: list[list[int]] = []
        for t in self.hours:
            idles, min_output_cost = self.may_idle[t], units.min_output_cost[unit, t]
            cost = units.no_load_cost[unit, t] + (0 if idles else min_output_cost)
            on = model.variable(must_be_on[t], may_be_on[t], cost, integer=True)
            self.on.append(on)
            self.generating.append(model.binary(min_output_cost) if idles else on)
            surely_was_on = must_be_on[t - 1] if t else self.was_on
            perhaps_was_on = may_be_on[t - 1] if t else self.was_on
            coldest = units.cold_start_cost[unit, t]
            can_start = may_be_on[t] and not surely_was_on
            can_stop = perhaps_was_on and not must_be_on[t]
            self.start.append(model.binary(coldest) if can_start else NO_COLUMN)
            self.stop.append(model.binary() if can_stop else NO_COLUMN)
            has_met_min_down = self.was_on or t + 1 - units.initial_hours[unit] >= self.min_down
            may_stand_by = has_met_min_down and not must_be_on[t]
            self.awards.add_hour(t, units.offline_mw[unit, t] if may_stand_by else 0)
            self.blocks.append(
                [
                    model.variable(0, width, price) if width > 0 else NO_COLUMN
                    for width, price in zip(widths[t], prices[t])
                ]
            )

    def energy(self, t: int) -> Terms:
        """Return minimum output x generating + the blocks above it: equation (7)."""
        return [
            (self.generating[t], self.min_output[t]),
            *((block, 1.0) for block in self.blocks[t]),
        ]

    def above_minimum(self, t: int, p_min: float) -> Terms:
        """Return energy - p_min x on, which is what ramps limit."""
        return [*self.energy(t), (self.on[t], -p_min)]

    def status_changes(self) -> None:
        """Add on - on before = start - stop: equation (9)."""
        for t in self.hours:
            if self.start[t] == self.stop[t] == NO_COLUMN:
                continue
            before = [(self.on[t - 1], -1.0)] if t else []
            change = [(self.on[t], 1.0), *before, (self.start[t], -1.0), (self.stop[t], 1.0)]
            self.model.equal(change, 0 if t else self.was_on)

    def minimum_times(self) -> None:
        """Add the minimum up and down times.

        starts within the minimum up time <= on
        stops within the minimum down time <= 1 - on
        """
        up_h, down_h = self.up_h, self.down_h
        longest_h = max(*up_h, *down_h)
        for t in self.hours:
            recent = range(max(t - longest_h + 1, 0), t + 1)
            starts = [self.start[s] for s in recent if s + up_h[s] > t]
            stops = [self.stop[s] for s in recent if s + down_h[s] > t]
            if max(starts) != NO_COLUMN:
                self.model.at_most([*((start, 1.0) for start in starts), (self.on[t], -1.0)], 0)
            if max(stops) != NO_COLUMN:
                self.model.at_most([*((stop, 1.0) for stop in stops), (self.on[t], 1.0)], 1)

    def startup_tiers(self) -> None:
        """Add start-up tiers, by matching starts with stops.

        A start costs the coldest tier, less a rebate for being paired with a recent stop:

        sum of a start's rebates <= start
        sum of a stop's rebates <= stop
        """
        units, unit = self.units, self.unit
        coldest = units.cold_start_cost[unit]
        if (coldest == units.hot_start_cost[unit]).all():
            return
        stops = {t: stop for t, stop in enumerate(self.stop) if stop != NO_COLUMN}
        stop_times: list[float] = [*stops] if self.was_on else [units.initial_hours[unit], *stops]
        paired: dict[float, Terms] = {stopped: [] for stopped in stop_times}
        for t, start in enumerate(self.start):
            rebates = []
            for stopped in stop_times:
                since = int(max(stopped, 0))
                rest = 1 if any(self.is_free_to_restart[since : t + 1]) else self.down_h[since]
                if start == NO_COLUMN or t - stopped < rest:
                    continue
                if saving := coldest[t] - units.startup_cost(unit, t, t - stopped):
                    rebates.append((self.model.variable(0, 1, -saving), 1.0))
                    paired[stopped].append(rebates[-1])
            if rebates:
                self.model.at_most([*rebates, (start, -1.0)], 0)
        for stopped, rebates in paired.items():
            if rebates and stopped >= 0:
                self.model.at_most([*rebates, (stops[int(stopped)], -1.0)], 0)
            elif rebates:
                self.model.at_most(rebates, 1)

    def _within(
        self, t: int, used: Terms, limit: Terms, at_start: float, at_stop: float, name: str
    ) -> None:
        """Add used <= limit - at_start x start - at_stop x next hour's stop."""
        stop = self.stop[t + 1] if t + 1 < len(self.hours) else NO_COLUMN
        if self.start[t] == NO_COLUMN:
            at_start = 0
        if stop == NO_COLUMN:
            at_stop = 0
        cuts = [(at_start, at_stop)]
        if self.up_h[t] == 1 and at_start and at_stop:  # one hour can be both first and last
            cuts = [(at_start, max(at_stop - at_start, 0)), (max(at_start - at_stop, 0), at_stop)]
        for first, last in cuts:
            row = [*used, *scaled(limit, -1), (self.start[t], first), (stop, last)]
            self.model.at_most(row, 0, name)

    def block_limits(self, t: int) -> None:
        """Add block <= its width x generating, and generating <= on: equation (7).

        The width is cut to the start-up or shut-down limit in a first or last hour on.
        """
        idles = self.generating[t] != self.on[t]
        if idles:
            self.model.at_most([(self.generating[t], 1.0), (self.on[t], -1.0)], 0)
        stays_on = self.units.is_settled and self.units.must_be_on[self.unit, t]
        tops = self.units.block_top_mw[self.unit, t].tolist()
        widths = self.units.block_width_mw[self.unit, t].tolist()
        for block, top, width in zip(self.blocks[t], tops, widths):
            if block != NO_COLUMN:
                at_start, at_stop = (
                    0 if idles or self.moves_freely[t] else min(max(top - limit, 0), width)
                    for limit in (self.start_mw[t], self.stop_mw[t + 1])
                )
                if stays_on and not (idles or at_start or at_stop):
                    continue  # the block's own bound says as much
                name = "its start-up or shut-down limit" if at_start or at_stop else "staying idle"
                self._within(
                    t, [(block, 1.0)], [(self.generating[t], width)], at_start, at_stop, name
                )

    def capacity_limit(self, t: int) -> None:
        """Add energy + upward reserve <= capacity x on: equation (6).

        The capacity is cut to what the unit can reach after a start or before a stop.
        """
        capacity, reserve = self.capacity[t], self.awards.upward(t)
        at_start, at_stop = (
            0 if self.moves_freely[t] else max(capacity - limit, 0)
            for limit in (self.start_mw[t], self.shutdown_mw[t + 1])
        )
        if not reserve and not (at_start or at_stop):
            return
        used = [*self.energy(t), *reserve]
        # A unit that started a few hours ago is still ramping up.
        for began in (s for s in range(t - 1, -1, -1) if s + self.up_h[s] > t + 1):
            climbed = (t - began) * max(self.rise_mw[began + 1 : t + 1])
            short = capacity - self.start_mw[began] - climbed
            if short > 0 and not any(self.moves_freely[began : t + 1]):
                used.append((self.start[began], short))
        name = "the capacity it can reach"
        if reserve:
            name += ", shared with its reserve"
        self._within(t, used, [(self.on[t], capacity)], at_start, at_stop, name)

    def reserve_limits(self, t: int) -> None:
        """Add the limits on awards: equation (8).

        upward award <= its offer x on
        regulation_down <= energy - minimum output
        """
        on, offline = self.on[t], self.awards.offline[t]
        may_idle = self.generating[t] != on
        room = self.capacity[t] if may_idle else self.capacity[t] - self.min_output[t]
        for award, _ in self.awards.upward(t):
            if (offer := self.model.upper(award)) < room:
                self.model.at_most([(award, 1.0), (on, -offer)], 0)
        if offline != NO_COLUMN:
            self._offline_limit(t)
        if downward := self.awards.downward(t):
            room_below = [(block, -1.0) for block in self.blocks[t]]
            self.model.at_most([*downward, *room_below], 0, "its regulation_down")

    def _offline_limit(self, t: int) -> None:
        """Add offline reserve <= its most x (1 - on - stops too recent for it to restart)."""
        offline, first = self.awards.offline[t], max(t - self.min_down + 2, 0)
        most, bars = self.model.upper(offline), [self.on[t], *self.stop[first : t + 1]]
        # At most one of them is 1, unless a minimum time is cut short.
        is_cut_short = min(self.down_h[first : t + 1], default=inf) < self.min_down
        for group in [[bar] for bar in bars] if is_cut_short else [bars]:
            if max(group) != NO_COLUMN:
                self.model.at_most([(offline, 1.0), *((bar, most) for bar in group)], most)

    def handover(self) -> None:
        """Add final_least_mw <= energy in the last hour <= final_most_mw."""
        t, name = self.hours[-1], "its handover at midnight"
        least, most = self.units.final_least_mw[self.unit], self.units.final_most_mw[self.unit]
        if least > self.min_output[t] * (not self.may_idle[t]) and not self.moves_freely[t]:
            self.model.at_least(self.energy(t), least, name)
        if most < self.capacity[t] and not self.moves_freely[t]:
            self.model.at_most(self.energy(t), most, name)

    def daily_energy(self, daily_limits: list[tuple[range, float]]) -> None:
        """Add sum of energy over each date's hours <= its `daily_energy`."""
        for hours, most_mwh in daily_limits:
            if most_mwh < sum(self.capacity[t] for t in hours):
                energy = [term for t in hours for term in self.energy(t)]
                self.model.at_most(energy, most_mwh, "its daily energy limit")

    def ramp_limits(self, t: int) -> None:
        """Add the ramp limits into hour t, on output above p_min.

        rise + upward reserve <= ramp up x on
        fall <= ramp down x on before

        Each is tightened in a first or last hour on.
        """
        if self.moves_freely[t] or (t and self.moves_freely[t - 1]):
            return
        initial = float(self.units.initial_mw[self.unit])
        if t == 0 and (not self.was_on or isnan(initial)):
            return  # a start in hour 1 is held by capacity_limit
        p_min, up, down = self.p_min[t], self.rise_mw[t], self.fall_mw[t]
        now, before = self.above_minimum(t, p_min), self.above_minimum(t - 1, p_min) if t else []
        before_mw = 0 if t else max(initial - p_min, 0)
        # In a plan, a p_min that rises at midnight can be above the output before it.
        raised_mw = 0.0
        if t and self.capacity[t - 1]:
            raised_mw = max(p_min - self.min_output[t - 1] * (not self.may_idle[t - 1]), 0)
        if self.capacity[t] - p_min - before_mw + raised_mw > up:
            rise = [*now, *self.awards.upward(t), *scaled(before, -1)]
            unused = p_min + up - self.start_mw[t]
            limit = [(self.on[t], -up - before_mw), (self.start[t], unused)]
            limit += [(self.stop[t], -raised_mw)] if raised_mw else []
            self.model.at_most([*rise, *limit], 0, f"its ramp up into hour {t + 1}")
        if t == 0 and before_mw > down:
            self.model.at_least(now, before_mw - down, "its ramp down into hour 1")
        elif t and self.capacity[t - 1] - p_min > down:
            fall, unused = [*before, *scaled(now, -1)], p_min + down - self.stop_mw[t]
            limit = [(self.on[t - 1], -down), (self.stop[t], unused)]
            self.model.at_most([*fall, *limit], 0, f"its ramp down into hour {t + 1}")
