"""Units keep their state over midnight."""

from dataclasses import replace

import polars as pl

from schemas.inputs import DayInputs


def carry_over(
    inputs: DayInputs, earlier_units: pl.DataFrame, schedules: pl.DataFrame
) -> DayInputs:
    """Start each unit where the day before left it. A unit new since then keeps its own state."""
    on = pl.col("is_on")
    ends = (
        schedules.sort("hour")
        .group_by("unit")
        .agg(
            on.last(),
            end_mw=pl.col("energy_mw").last(),
            held=(on.rle_id() == on.rle_id().last()).sum().cast(pl.Int64),
            all_day=on.n_unique() == 1,
        )
        .join(earlier_units.select("unit", began="initial_hours"), on="unit")
    )
    began, held = pl.col("began"), pl.when(on).then("held").otherwise(-pl.col("held"))
    unbroken = pl.col("all_day") & (on == (began > 0).fill_null(False))
    # Long off is null, and stays so while the unit stays off.
    ends = ends.select(
        "unit", "end_mw", end_hours=pl.when(unbroken).then(began + held).otherwise(held)
    )
    units = inputs.tables["units"]
    known = pl.col("end_mw").is_not_null()
    carried = units.join(ends, on="unit", how="left", maintain_order="left").with_columns(
        initial_hours=pl.when(known).then("end_hours").otherwise("initial_hours"),
        initial_mw=pl.when(known).then("end_mw").otherwise("initial_mw"),
    )
    return replace(inputs, tables={**inputs.tables, "units": carried.select(units.columns)})
