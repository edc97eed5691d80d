"""Units keep their state from one cleared day to the next."""

from dataclasses import replace
from datetime import timedelta

import polars as pl

from pcm_schemas.following import has_limits
from pcm_schemas.inputs import CARRIED, DayInputs


def carry_over(
    inputs: DayInputs, earlier_units: pl.DataFrame, schedules: pl.DataFrame
) -> DayInputs:
    """Return the inputs with each unit starting where an earlier run left it.

    A unit that is new since then keeps its own state. Through hours that were not cleared, a unit
    stays on or off, and its output becomes unknown.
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
            own_hours_owed=pl.col("own_hours_owed").last() - uncleared,
        )
        .join(earlier_units.select("unit", began="initial_hours"), on="unit")
    )
    # Only a minimum time or a ramp that the unit still has can hold it.
    units = inputs.tables["units"]
    owing = ends.filter(on, pl.col("own_hours_owed") > 0)["unit", "own_hours_owed"]
    owing = owing.join(units.filter(has_limits()), on="unit", how="semi")
    began, held = pl.col("began"), pl.when(on).then("held").otherwise(-pl.col("held"))
    unbroken = pl.col("all_day") & (on == (began > 0).fill_null(False))
    # Long off is null, and stays so while the unit stays off.
    ends = ends.select(
        "unit",
        end_mw=pl.when(~on | (uncleared == 0)).then("end_mw"),
        end_hours=pl.when(unbroken).then(began + held).otherwise(held),
        known=True,
    )
    known = pl.col("known")
    carried = units.join(ends, on="unit", how="left", maintain_order="left").with_columns(
        initial_hours=pl.when(known).then("end_hours").otherwise("initial_hours"),
        initial_mw=pl.when(known).then("end_mw").otherwise("initial_mw"),
    )
    return _starting_with(inputs, "units", carried, owing)


def carry_stored(
    inputs: DayInputs, earlier_storage: pl.DataFrame, storage_schedules: pl.DataFrame
) -> DayInputs:
    """Return the inputs with each storage unit holding what an earlier run left, if that fits.

    Its pool is carried in too, unless its owner has changed.
    """
    last = pl.last("stored_mwh", "carried_mwh", "carried_cost")
    ends = storage_schedules.sort("hour").group_by("unit").agg(last)
    storage = inputs.tables["storage"]
    carried = storage.join(ends, on="unit", how="left", maintain_order="left").with_columns(
        initial_mwh=pl.min_horizontal(pl.coalesce("stored_mwh", "initial_mwh"), "capacity_mwh")
    )
    fits = (pl.col("initial_mwh") / pl.col("carried_mwh")).clip(upper_bound=1)
    pools = (
        carried.join(earlier_storage, on=["unit", "participant"], how="semi")
        .filter(pl.col("carried_mwh") > 0)
        .select("unit", (pl.col("carried_mwh", "carried_cost") * fits).round(6))
    )
    return _starting_with(inputs, "storage", carried, pools)


def _starting_with(
    inputs: DayInputs, table: str, rows: pl.DataFrame, carried: pl.DataFrame
) -> DayInputs:
    tables = {**inputs.tables, table: rows.select(inputs.tables[table].columns)}
    carried = carried.join(rows, on="unit", how="semi")
    carried = pl.concat([inputs.carried, carried], how="diagonal_relaxed").cast(CARRIED)
    return replace(inputs, tables=tables, carried=carried.sort("unit"))
