"""Whether a unit's own offers and limits are feasible, whatever the rest of the market does."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import polars as pl

from pcm_schemas.limits import TOLERANCE_MW

_SLACK_MW = 1e-6

# The limits that an outage can override. A ramp takes the start-up or shut-down limit with it.
OVERRIDES = "ramp_down", "ramp_up", "min_up", "min_down"
UnitRow = Mapping[str, Any]


class Override(NamedTuple):
    """One of `OVERRIDES`, which does not bind across the start of the hour with this index."""

    hour: int
    limit: str


class _Steps(NamedTuple):
    """A unit's limits on the step into each hour."""

    rise_mw: list[float]
    fall_mw: list[float]
    start_mw: list[float]
    stop_mw: list[float]  # on the hour before


def _limit(unit: UnitRow, name: str) -> float:
    return inf if unit[name] is None else float(unit[name])


def _step(unit: UnitRow) -> tuple[float, float, float, float]:
    up, down, p_min = _limit(unit, "ramp_up_mw"), _limit(unit, "ramp_down_mw"), unit["p_min_mw"]
    start_mw, stop_mw = _limit(unit, "startup_mw"), _limit(unit, "shutdown_mw")
    return up, down, min(start_mw, p_min + up), min(stop_mw, p_min + down)


@dataclass(frozen=True)
class UnitDay:
    """One unit's constraints for one day. If `reset`, its initial conditions are dropped."""

    unit: UnitRow  # its row of units.csv
    capacity_mw: Sequence[float]
    min_output_mw: Sequence[float]
    must_be_on: Sequence[bool]
    daily_mwh: float = inf
    reset: bool = False
    first_h: int = 1  # if reset: the minimum time that a start or stop in hour 1 begins
    overrides: frozenset[Override] = frozenset()
    later: tuple[int, UnitRow] | None = None  # in a plan: the next date's first hour, and its row

    def limit(self, name: str) -> float:
        """Return a limit of units.csv, or infinity if it is blank."""
        return _limit(self.unit, name)

    @property
    def most_before_stop_mw(self) -> float:
        """The most energy that the unit can give in its last hour on."""
        return min(self.limit("shutdown_mw"), self.unit["p_min_mw"] + self.limit("ramp_down_mw"))

    @property
    def was_on(self) -> bool:
        return bool((self.unit["initial_hours"] or -1) > 0)

    @property
    def min_up_h(self) -> int:
        return int(max(self.unit["min_up_h"], 1))

    @property
    def min_down_h(self) -> int:
        return int(max(self.unit["min_down_h"], 1))

    @property
    def first_times_h(self) -> tuple[int, int]:
        """The fewest hours that a reset unit can be on, and off, from hour 1."""
        return (1, self.first_h) if self.was_on else (self.first_h, 1)

    @cached_property
    def _steps(self) -> _Steps:
        hours = len(self.capacity_mw)
        steps = _Steps(*([mw] * hours for mw in _step(self.unit)))
        if self.later:
            midnight, row = self.later
            for hourly, mw in zip(steps, _step(row)):
                hourly[midnight:] = [mw] * (hours - midnight)
        for t, limit in self.overrides:
            if limit == "ramp_up":
                steps.rise_mw[t] = steps.start_mw[t] = inf
            elif limit == "ramp_down":
                steps.fall_mw[t] = steps.stop_mw[t] = inf
        return steps

    def earliest_end(self, is_on: bool, first: float) -> float:
        """Return the first hour that need not be part of an on or off interval begun in `first`.

        Both are indexes, and `first` is negative for the interval that the day begins in.
        """
        limit = "min_up" if is_on else "min_down"
        row = self.later[1] if self.later and first >= self.later[0] else self.unit
        is_first_time = self.reset and first == 0
        minimum_h = self.first_times_h[not is_on] if is_first_time else max(row[f"{limit}_h"], 1)
        cut_short = (t for t, own in self.overrides if own == limit and t > first)
        return float(min([first + minimum_h, *cut_short]))

    def as_cleared(self, most_mw: Sequence[float] | None = None) -> "UnitDay":
        """Return the day that the market holds the unit to, if outages leave it `most_mw` by hour.

        Its initial state is dropped only if its own offers are the cause.
        """
        if most_mw is None:
            return self if self.can_be_followed() else self.as_reset()
        cut = self.cut_to(most_mw)
        return cut if cut.can_be_followed() else self.as_cleared().under_outage(most_mw)

    def cut_to(self, most_mw: Sequence[float]) -> "UnitDay":
        """Return the unit's day with each hour's offer cut off at `most_mw`, which is 0 if out."""
        return replace(
            self,
            capacity_mw=list(map(min, self.capacity_mw, most_mw)),
            min_output_mw=list(map(min, self.min_output_mw, most_mw)),
            must_be_on=[must and mw > 0 for must, mw in zip(self.must_be_on, most_mw)],
        )

    def under_outage(self, most_mw: Sequence[float]) -> "UnitDay":
        """Return `cut_to`, with overrides of the limits that the unit then could not keep.

        Every schedule breaks each of them. Where there is a choice, the earlier limit is kept.
        """
        cut = self.cut_to(most_mw)
        if cut.can_be_followed():
            return cut
        at_risk = {*self._at_risk(most_mw)} - self.overrides
        needed = self.overrides | at_risk
        for override in sorted(at_risk):
            if replace(cut, overrides=needed - {override}).can_be_followed():
                needed -= {override}
        return replace(cut, overrides=needed)

    def _at_risk(self, most_mw: Sequence[float]) -> Iterator[Override]:
        """Yield every limit that a feasible schedule could break if it were cut off at `most_mw`.

        So a unit that can follow its offers can always do so without these.
        """
        hours = len(most_mw)
        cuts_mw = [mw if mw < top else inf for mw, top in zip(most_mw, self.capacity_mw)]
        for t, (before, now) in enumerate(zip([inf, *cuts_mw], cuts_mw)):
            if now != before:
                yield Override(t, "ramp_down" if now < before else "ramp_up")
            if now == 0 < before:
                yield Override(t, "min_up")
            if (now == 0) != (before == 0):  # it stops or starts, which begins a minimum time
                end = min(int(self.earliest_end(now > 0, t)), hours)
                yield from (Override(h, "min_up" if now else "min_down") for h in range(t + 1, end))

    def as_reset(self) -> "UnitDay":
        """Return the unit's day without its initial state.

        A start or stop in hour 1 still begins its minimum time, as far as its offers allow.
        """
        minimum_h = self.min_down_h if self.was_on else self.min_up_h
        shorter_h = range(min(minimum_h, len(self.capacity_mw)) - 1, 1, -1)
        tried = (replace(self, reset=True, first_h=h) for h in (minimum_h, *shorter_h))
        return next(filter(UnitDay.can_be_followed, tried), replace(self, reset=True))

    def least_mw(self, first: int, end: int, continues: bool) -> list[float]:
        """Return the lowest feasible output in each hour of an on interval, or [] if it has none.

        The interval runs from index `first` to before `end`. If it `continues` from the day
        before, it has no start.
        """
        least, most = [*self.min_output_mw[first:end]], [*self.capacity_mw[first:end]]
        if not all(most):
            return []
        steps = self._steps
        up, down = steps.rise_mw[first:end], steps.fall_mw[first:end]
        if continues and not self.reset and self.unit["initial_mw"] is not None:
            before = max(self.unit["initial_mw"], self.unit["p_min_mw"])
            least[0], most[0] = max(least[0], before - down[0]), min(most[0], before + up[0])
        elif not continues:
            most[0] = min(most[0], steps.start_mw[first])
        if end < len(self.capacity_mw):
            most[-1] = min(most[-1], steps.stop_mw[end])
        if min(down) < inf:
            for t in range(1, len(least)):
                least[t] = max(least[t], least[t - 1] - down[t])
        if min(up) < inf:
            for t in range(len(least) - 1, 0, -1):
                least[t - 1] = max(least[t - 1], least[t] - up[t])
        return least if all(a <= b + _SLACK_MW for a, b in zip(least, most)) else []

    def can_be_followed(self) -> bool:
        """Return whether any schedule meets the unit's offers and limits.

        A dynamic program over on and off intervals keeps the least energy by which each can begin.
        """
        hours, held = len(self.capacity_mw), self.unit["initial_hours"] or -inf
        on_from, off_from = [inf] * (hours + 1), [inf] * (hours + 1)

        def is_done() -> bool:
            return min(on_from[hours], off_from[hours]) < self.daily_mwh + _SLACK_MW

        def stay_off(first: int, began: float, mwh: float) -> None:
            earliest = self.earliest_end(False, began)
            for end in range(first, hours + 1):
                if end == hours or end >= earliest:
                    on_from[end] = min(on_from[end], mwh)
                if end < hours and self.must_be_on[end]:
                    return

        def stay_on(first: int, began: float, mwh: float, continues: bool) -> None:
            earliest = self.earliest_end(True, began)
            for end in range(hours, first, -1):
                # It cannot stop before an hour in which it must be on.
                if end == hours or (end >= earliest and not self.must_be_on[end]):
                    if least_mw := self.least_mw(first, end, continues):
                        off_from[end] = min(off_from[end], mwh + sum(least_mw))
                    if is_done():
                        return

        if self.reset:
            stay_on(0, 0, 0, continues=True)
            stay_off(0, 0, 0)
        elif held > 0:
            stay_on(0, -held, 0, continues=True)
            last_mw = self.unit["initial_mw"] or 0
            may_stop = min(
                self.limit("shutdown_mw") + TOLERANCE_MW,
                self.unit["p_min_mw"] + self.limit("ramp_down_mw"),
            )
            is_low_enough = last_mw <= may_stop or (0, "ramp_down") in self.overrides
            if is_low_enough and self.earliest_end(True, -held) <= 0:
                off_from[0] = 0
        else:
            stay_off(0, held, 0)
        for t in range(hours):
            if off_from[t] < inf and not is_done():
                stay_off(t, t, off_from[t])
            if on_from[t] < inf and not is_done():
                stay_on(t, t, on_from[t], continues=False)
        return is_done()

    def obstacle(self) -> str:
        """Return, in words, the first infeasible hour and what is asked of the unit there."""

        def until(hours: int) -> "UnitDay":
            cut = {
                n: getattr(self, n)[:hours] for n in ("capacity_mw", "min_output_mw", "must_be_on")
            }
            return replace(self, **cut)

        def asked(t: int) -> str:
            if not self.capacity_mw[t]:
                return f"be off in hour {t + 1}"
            if self.must_be_on[t]:
                return f"produce at least {self.min_output_mw[t]:g} MW in hour {t + 1}"
            return f"produce at most {self.capacity_mw[t]:g} MW in hour {t + 1}"

        t = next(t for t in range(len(self.min_output_mw)) if not until(t + 1).can_be_followed())
        if replace(until(t + 1), daily_mwh=inf).can_be_followed():
            return f"to {asked(t)} takes it past its daily_energy of {self.daily_mwh:g} MWh"
        names = "ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw", "min_up_h", "min_down_h"
        given = [
            n for n in names if self.unit[n] is not None and (n[-1] != "h" or self.unit[n] > 1)
        ]
        limits = ", ".join(f"{name} {self.unit[name]:g}" for name in given)
        both = f"{asked(t - 1)} and {asked(t)}" if t else asked(t)
        return f"it cannot {both} with {limits}"


def by_hour(rows: pl.DataFrame, keys: Sequence[str], hours: int) -> pl.DataFrame:
    """Return one day's rows for every hour. An hour's rows replace their keys' blank-hour rows."""
    given = rows.filter(pl.col("hour") <= hours)
    standing = (
        rows.filter(pl.col("hour").is_null())
        .drop("hour")
        .join(pl.DataFrame({"hour": range(1, hours + 1)}), how="cross")
        .join(given, on=[*keys, "hour"], how="anti")
    )
    return pl.concat([given, standing.select(given.columns)])


def has_limits() -> pl.Expr:
    """Return, for rows of units.csv, whether the unit has ramp limits or minimum times."""
    limits = pl.col("ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw").is_not_null()
    return pl.any_horizontal(limits, pl.col("min_up_h", "min_down_h") > 1)


def unit_days(
    units: pl.DataFrame,
    bids: pl.DataFrame,
    hours: int,
    later: tuple[int, pl.DataFrame] | None = None,
) -> Iterator[UnitDay]:
    """Yield the day of each unit that offers energy and has intertemporal limits.

    In a plan, `later` has the next date's first hour, and the units' rows from then on.
    """
    midnight, changed = later or (hours, units.clear())
    later_rows = {row["unit"]: row for row in changed.iter_rows(named=True)}
    product, mw = pl.col("product"), pl.col("mw")
    daily = dict(bids.filter(product == "daily_energy")["unit", "mw"].rows())
    units = units.filter(
        has_limits() | pl.col("unit").is_in([*daily, *changed.filter(has_limits())["unit"]])
    )
    names = "energy", "self_schedule", "minimum"
    rows = bids.filter(product.is_in(names)).join(units, on="unit", how="semi")
    rows = by_hour(rows["unit", "product", "hour", "mw"], ["unit", "product"], hours)
    offered: dict[tuple[str, str], list[float]] = {}
    for unit, name, hour, top in rows.group_by("unit", "product", "hour").agg(mw.max()).rows():
        offered.setdefault((unit, name), [0.0] * hours)[hour - 1] = top
    for unit in units.iter_rows(named=True):
        capacity, scheduled, minimum = (
            offered.get((unit["unit"], n), [0.0] * hours) for n in names
        )
        if any(capacity):
            later_row = later_rows.get(unit["unit"])
            in_force = [unit] * midnight + [later_row or unit] * (hours - midnight)
            min_output_mw = [
                0.0 if row["condenser"] and not own else min(max(row["p_min_mw"], own, low), top)
                for row, top, own, low in zip(in_force, capacity, scheduled, minimum)
            ]
            must_be_on = [
                bool(top and (row["must_run"] or own))
                for row, top, own in zip(in_force, capacity, scheduled)
            ]
            yield UnitDay(
                unit,
                capacity,
                min_output_mw,
                must_be_on,
                daily.get(unit["unit"], inf),
                later=(midnight, later_row) if later_row else None,
            )
