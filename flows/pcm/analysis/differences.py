"""A run beside its baseline: the units and hours committed differently, and the prices moved."""

import polars as pl

from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import BESIDE, UNIT_CHARGES, Result

# A price that shows no change in cents has not moved.
MOVED_PRICE = 0.005


def hourly_prices(inputs: DayInputs, result: Result) -> pl.DataFrame:
    """Return each hour's load-weighted `lmp`, with `load_mw`, `lowest_lmp` and `highest_lmp`.

    The weights are those of the view `zonal_prices`. It has `baseline_lmp` and `practice_lmp` too,
    if the run has those results.
    """
    load = inputs.tables["load"].group_by("hour", "bus").agg(load_mw=pl.sum("mw").clip(0))
    rows = result.prices.join(load, on=["hour", "bus"], how="left").fill_null(0)
    means = [mean_price("lmp")]
    for name in BESIDE:
        if other := getattr(result, name):
            rows = rows.join(_lmp_as(f"{name}_lmp", other), on=["hour", "bus"])
            means.append(mean_price(f"{name}_lmp"))
    ends = {"lowest_lmp": pl.min("lmp"), "highest_lmp": pl.max("lmp")}
    return rows.group_by("hour").agg(*means, pl.sum("load_mw"), **ends).sort("hour")


def mean_price(name: str) -> pl.Expr:
    """Return the mean of this column, weighted by `load_mw`, or unweighted if there is no load."""
    lmp, load = pl.col(name), pl.col("load_mw")
    return pl.when(load.sum() > 0).then((lmp * load).sum() / load.sum()).otherwise(lmp.mean())


def _lmp_as(column: str, result: Result) -> pl.DataFrame:
    return result.prices.select("hour", "bus", pl.col("lmp").alias(column))


def unit_hours(inputs: DayInputs, result: Result, baseline: Result) -> pl.DataFrame:
    """Return each generating or storage unit's status, MW, bid cost and LMP in each hour.

    The baseline's figures are in columns that begin with `baseline_`.
    """

    def of(run: Result) -> pl.DataFrame:
        columns = "hour", "unit", "is_on", "energy_mw", "bid_cost"
        storage = run.storage_schedules.with_columns(
            is_on=True, energy_mw=pl.col("discharge_mw") - pl.col("charge_mw")
        )
        return (
            pl.concat([run.schedules.select(columns), storage.select(columns)])
            .join(inputs.resources["unit", "bus"], on="unit")
            .join(run.prices["hour", "bus", "lmp"], on=["hour", "bus"])
        )

    keys = "hour", "unit", "bus"
    before = of(baseline).select(*keys, pl.exclude(keys).name.prefix("baseline_"))
    return of(result).join(before, on=keys).sort("unit", "hour")


IS_TURNED_ON = pl.col("is_on") & ~pl.col("baseline_is_on")
IS_TURNED_OFF = ~pl.col("is_on") & pl.col("baseline_is_on")
_MOVED_MW = (pl.col("energy_mw") - pl.col("baseline_energy_mw")).abs()


def recommitted(hours: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each unit of `unit_hours` whose commitment differs from the baseline's.

    Units with the most MWh of changed output come first.
    """

    def change(name: str) -> pl.Expr:
        return (pl.col(name) - pl.col(f"baseline_{name}")).sum()

    differs = IS_TURNED_ON | IS_TURNED_OFF
    return (
        hours.filter(differs.any().over("unit"))
        .group_by("unit", "bus")
        .agg(
            pl.col("baseline_lmp", "lmp").filter(differs).mean(),
            turned_on=pl.col("hour").filter(IS_TURNED_ON),
            turned_off=pl.col("hour").filter(IS_TURNED_OFF),
            energy_change_mwh=change("energy_mw"),
            bid_cost_change=change("bid_cost"),
            moved_mwh=_MOVED_MW.sum().round(3),
        )
        .sort(-pl.col("moved_mwh"), "unit")
    )


def moved_reserve_prices(result: Result, baseline: Result) -> pl.DataFrame:
    """Return the reserve requirements whose price differs from the baseline's, with both prices."""
    keys = ["hour", "product", "zone"]
    before = baseline.reserve_requirements.select(*keys, baseline_price="shadow_price")
    return (
        before.join(result.reserve_requirements, on=keys, nulls_equal=True)
        .select(*before.columns, price="shadow_price")
        .filter((pl.col("price") - pl.col("baseline_price")).abs() >= MOVED_PRICE)
        .sort(keys)
    )


def changed_hours(inputs: DayInputs, result: Result, baseline: Result) -> pl.DataFrame:
    """Return each hour in which a commitment or a price differs from the baseline's.

    A row has the units turned on and off, the largest move in an LMP, and the change in payment.
    """
    move = pl.col("lmp") - pl.col("baseline_lmp")
    by_size = [move.abs().round(2), "bus"]
    moves = (
        result.prices.join(_lmp_as("baseline_lmp", baseline), on=["hour", "bus"])
        .group_by("hour")
        .agg(
            buses_moved=(move.abs() >= MOVED_PRICE).sum(),
            largest_move=move.sort_by(by_size, descending=[True, False]).first(),
            at_bus=pl.col("bus").sort_by(by_size, descending=[True, False]).first(),
        )
    )
    units = (
        unit_hours(inputs, result, baseline)
        .sort(-_MOVED_MW.round(3), "unit")
        .group_by("hour")
        .agg(
            turned_on=pl.col("unit").filter(IS_TURNED_ON),
            turned_off=pl.col("unit").filter(IS_TURNED_OFF),
        )
    )
    paid, paid_before = (
        run.settlements.filter(pl.col("charge").is_in(UNIT_CHARGES))["hour", "amount"]
        for run in (result, baseline)
    )
    both = pl.concat([paid, paid_before.with_columns(-pl.col("amount"))])
    payments = both.group_by("hour").agg(payment_change=pl.sum("amount"))
    has_changed = pl.any_horizontal(
        pl.col("turned_on", "turned_off").list.len() > 0,
        pl.col("buses_moved") > 0,
        pl.col("hour").is_in(moved_reserve_prices(result, baseline)["hour"].implode()),
    )
    return (
        hourly_prices(inputs, result)
        .join(moves, on="hour")
        .join(units, on="hour")
        .join(payments, on="hour", how="left")
        .with_columns(pl.col("payment_change").fill_null(0))
        .filter(has_changed)
        .sort("hour")
    )
