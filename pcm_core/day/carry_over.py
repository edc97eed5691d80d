"""Units keep their state from one cleared day to the next."""

from dataclasses import replace
from datetime import timedelta

import polars as pl

from schemas.inputs import DayInputs


def carry_over(
    inputs: DayInputs, earlier_units: pl.DataFrame, schedules: pl.DataFrame
) -> DayInputs:
    """Start each unit where an earlier run left it. A unit new since then keeps its own state.

    Through hours that were not cleared it stays on or off, at an output that nobody knows.
    """
    on, hour = pl.col("is_on"), timedelta(hours=1)
    uncleared = (
        round((inputs.interval_starts[0] - schedules["interval_start"].sort()[-1]) / hour) - 1
    )
    ends = (
        schedules.sort("hour")
        .group_by("unit")
        .agg(
            on.last(),
            end_mw=pl.col("energy_mw").last(),
            held=(on.rle_id() == on.rle_id().last()).sum().cast(pl.Int64) + uncleared,
            all_day=on.n_unique() == 1,
        )
        .join(earlier_units.select("unit", began="initial_hours"), on="unit")
    )
    began, held = pl.col("began"), pl.when(on).then("held").otherwise(-pl.col("held"))
    unbroken = pl.col("all_day") & (on == (began > 0).fill_null(False))
    # Long off is null, and stays so while the unit stays off.
    ends = ends.select(
        "unit",
        end_mw=pl.when(~on | (uncleared == 0)).then("end_mw"),
        end_hours=pl.when(unbroken).then(began + held).otherwise(held),
        known=True,
    )
    units = inputs.tables["units"]
    known = pl.col("known")
    carried = units.join(ends, on="unit", how="left", maintain_order="left").with_columns(
        initial_hours=pl.when(known).then("end_hours").otherwise("initial_hours"),
        initial_mw=pl.when(known).then("end_mw").otherwise("initial_mw"),
    )
    return replace(inputs, tables={**inputs.tables, "units": carried.select(units.columns)})


def carry_stored(inputs: DayInputs, storage_schedules: pl.DataFrame) -> DayInputs:
    """Each storage unit starts with what an earlier run left in it, as far as that still fits."""
    ends = storage_schedules.sort("hour").group_by("unit").agg(pl.last("stored_mwh"))
    stores = inputs.tables["storage"]
    carried = stores.join(ends, on="unit", how="left", maintain_order="left").with_columns(
        initial_mwh=pl.min_horizontal(pl.coalesce("stored_mwh", "initial_mwh"), "capacity_mwh")
    )
    return replace(inputs, tables={**inputs.tables, "storage": carried.select(stores.columns)})
