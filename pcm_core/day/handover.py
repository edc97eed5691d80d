"""How a day ends, as a table of `handovers` and as conditions on its schedule."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.resources.unit.arrays import Units
from pcm_schemas.results import HANDOVERS


def _minimum_h(units: Units, is_on: np.ndarray) -> np.ndarray:
    return np.where(is_on, units.min_up_h, units.min_down_h)


def _hours_before_the_day(units: Units, is_on: np.ndarray) -> np.ndarray:
    """Return how long each unit had been in the state `is_on` when the day began."""
    return np.where(is_on, units.initial_hours, -units.initial_hours).clip(0)


def last_interval_h(hourly: np.ndarray) -> np.ndarray:
    """Return, for each row, the length of the unbroken interval of true hours that ends it."""
    return np.asarray(np.logical_and.accumulate(hourly[:, ::-1], axis=1).sum(axis=1))


def handovers_of(
    trade_date: date, day: MarketDay, on: np.ndarray, ends: Mapping[str, np.ndarray]
) -> pl.DataFrame:
    """Return the table `handovers` for a day that has the commitment `on`.

    `ends` has the columns that do not follow from the commitment, with NaN for a blank.
    """
    units, is_on = day.units, on[:, -1]
    interval_h = last_interval_h(on == is_on[:, None])
    interval_h = interval_h + np.where(
        interval_h == day.hours, _hours_before_the_day(units, is_on), 0
    )
    owed_h = (_minimum_h(units, is_on) - interval_h).clip(0)

    def of(ids: list[str], *names: str, **more: np.ndarray) -> pl.DataFrame:
        columns = {"unit": pl.Series(ids, dtype=pl.String), **{n: ends[n] for n in names}, **more}
        return pl.DataFrame(columns, nan_to_null=True)

    of_units = of(units.ids, "least_mw", "most_mw", "own_hours", is_on=is_on, hours_owed=owed_h)
    rows = pl.concat([of_units, of(day.storage.ids, "stored_mwh", "most_mwh")], how="diagonal")
    return rows.with_columns(trade_date=trade_date).select(*HANDOVERS).cast(HANDOVERS).sort("unit")


def _with_own_last_hours(units: Units, own_h: np.ndarray) -> Units:
    """Return the units with each one's last `own_h` hours as its own.

    If those begin an on interval, the rest of its minimum up time is the unit's own too.
    """
    begins = (own_h > 0) & ((own_h < units.hours) | (units.initial_hours < 0))
    return replace(
        units,
        is_own=units.is_own | (np.arange(units.hours) >= units.hours - own_h[:, None]),
        own_hours_owed=np.maximum(units.own_hours_owed, begins * (units.min_up_h - own_h)),
    )


def handing_over(day: MarketDay, handovers: pl.DataFrame) -> MarketDay | None:
    """Return the day, constrained to end as `handovers` says.

    Returns None if a unit has no row, or plainly cannot meet it. To owe at most `hours_owed`, a
    unit must spend the rest of its minimum time in its last state before midnight.
    """
    ids = pl.DataFrame({"unit": day.resource_ids})
    rows = ids.join(handovers, on="unit", how="left", maintain_order="left")
    of_units, of_storage = rows[: len(day.units.ids)], rows[len(day.units.ids) :]
    if of_units["is_on"].has_nulls() or of_storage["stored_mwh"].has_nulls():
        return None
    is_on, final_mwh = of_units["is_on"].to_numpy(), of_storage["stored_mwh"].to_numpy()
    interval_h = (_minimum_h(day.units, is_on) - of_units["hours_owed"].to_numpy()).clip(1)
    units = replace(
        _with_own_last_hours(day.units, of_units["own_hours"].fill_null(0).to_numpy()),
        final_hours=np.where(is_on, interval_h, -interval_h),
        final_least_mw=of_units["least_mw"].fill_null(0).to_numpy(),
        final_most_mw=of_units["most_mw"].fill_null(np.inf).to_numpy(),
    )
    if (
        (interval_h > day.hours + _hours_before_the_day(units, is_on)).any()
        or (units.must_be_on & ~units.may_be_on).any()
        or (final_mwh > day.storage.capacity_mwh).any()
    ):
        return None
    storage = replace(
        day.storage,
        asked_final_mwh=final_mwh,
        final_mwh=final_mwh,
        most_final_mwh=np.fmin(of_storage["most_mwh"].to_numpy(), day.storage.capacity_mwh),
    )
    return replace(day, units=units, storage=storage)
