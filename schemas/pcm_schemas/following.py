"""Whether a unit's own offers and limits are feasible, whatever the rest of the market does."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import polars as pl

from pcm_schemas.limits import TOLERANCE_MW

_SLACK_MW = 1e-6


@dataclass(frozen=True)
class UnitDay:
    """One unit's constraints for one day. If `reset`, its initial conditions are dropped."""

    unit: Mapping[str, Any]  # its row of units.csv
    capacity_mw: Sequence[float]
    min_output_mw: Sequence[float]
    must_be_on: Sequence[bool]
    daily_mwh: float = inf
    reset: bool = False
    first_h: int = 1  # if reset: the minimum time that a start or stop in hour 1 begins

    def limit(self, name: str) -> float:
        """Return a limit of units.csv, or infinity if it is blank."""
        return inf if self.unit[name] is None else float(self.unit[name])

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
        p_min, up, down = self.unit["p_min_mw"], *map(self.limit, ("ramp_up_mw", "ramp_down_mw"))
        least, most = [*self.min_output_mw[first:end]], [*self.capacity_mw[first:end]]
        if not all(most):
            return []
        if continues and not self.reset and self.unit["initial_mw"] is not None:
            before = max(self.unit["initial_mw"], p_min)
            least[0], most[0] = max(least[0], before - down), min(most[0], before + up)
        elif not continues:
            most[0] = min(most[0], self.limit("startup_mw"), p_min + up)
        if end < len(self.capacity_mw):
            most[-1] = min(most[-1], self.most_before_stop_mw)
        if down < inf:
            for t in range(1, len(least)):
                least[t] = max(least[t], least[t - 1] - down)
        if up < inf:
            for t in range(len(least) - 1, 0, -1):
                least[t - 1] = max(least[t - 1], least[t] - up)
        return least if all(a <= b + _SLACK_MW for a, b in zip(least, most)) else []

    def can_be_followed(self) -> bool:
        """Return whether any schedule meets the unit's offers and limits.

        A dynamic program over on and off intervals keeps the least energy by which each can begin.
        """
        hours, held = len(self.capacity_mw), self.unit["initial_hours"] or -inf
        min_up, min_down = self.min_up_h, self.min_down_h
        on_from, off_from = [inf] * (hours + 1), [inf] * (hours + 1)

        def is_done() -> bool:
            return min(on_from[hours], off_from[hours]) < self.daily_mwh + _SLACK_MW

        def stay_off(first: int, least_hours: float, mwh: float) -> None:
            for end in range(first, hours + 1):
                if end == hours or end - first >= least_hours:
                    on_from[end] = min(on_from[end], mwh)
                if end < hours and self.must_be_on[end]:
                    return

        def stay_on(first: int, least_hours: float, mwh: float, continues: bool) -> None:
            for end in range(hours, first, -1):
                # It cannot stop before an hour in which it must be on.
                if end == hours or (end - first >= least_hours and not self.must_be_on[end]):
                    if least_mw := self.least_mw(first, end, continues):
                        off_from[end] = min(off_from[end], mwh + sum(least_mw))
                    if is_done():
                        return

        if self.reset:
            on_h, off_h = self.first_times_h
            stay_on(0, on_h, 0, continues=True)
            stay_off(0, off_h, 0)
        elif held > 0:
            stay_on(0, min_up - held, 0, continues=True)
            last_mw = self.unit["initial_mw"] or 0
            may_stop = min(
                self.limit("shutdown_mw") + TOLERANCE_MW,
                self.unit["p_min_mw"] + self.limit("ramp_down_mw"),
            )
            if held >= min_up and last_mw <= may_stop:
                off_from[0] = 0
        else:
            stay_off(0, min_down + held, 0)
        for t in range(hours):
            if off_from[t] < inf and not is_done():
                stay_off(t, min_down, off_from[t])
            if on_from[t] < inf and not is_done():
                stay_on(t, min_up, on_from[t], continues=False)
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


def unit_days(units: pl.DataFrame, bids: pl.DataFrame, hours: int) -> Iterator[UnitDay]:
    """Yield the day of each unit that offers energy and has intertemporal limits."""
    product, mw = pl.col("product"), pl.col("mw")
    daily = dict(bids.filter(product == "daily_energy")["unit", "mw"].rows())
    units = units.filter(has_limits() | pl.col("unit").is_in(list(daily)))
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
            min_output_mw = [
                0.0 if unit["condenser"] and not own else min(max(unit["p_min_mw"], own, low), top)
                for top, own, low in zip(capacity, scheduled, minimum)
            ]
            must_be_on = [
                bool(top and (unit["must_run"] or own)) for top, own in zip(capacity, scheduled)
            ]
            yield UnitDay(unit, capacity, min_output_mw, must_be_on, daily.get(unit["unit"], inf))
