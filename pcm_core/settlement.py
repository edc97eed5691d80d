"""Settlement in whole cents. Each hour's amounts sum to exactly zero."""

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.schedule import Outcome, may_be_made_whole, startup_costs
from schemas.inputs import DayInputs
from schemas.results import MONEY, UNIT_CHARGES

_COLUMNS = ("hour", "participant", "resource", "charge", "quantity", "price", "cents")


def _millionths(value: pl.Expr) -> pl.Expr:
    return (value * 1e6).round().cast(pl.Int128)


def cents(quantity: pl.Expr, price: pl.Expr) -> pl.Expr:
    """Quantity x price, each taken to six decimals, with half a cent rounded away from zero."""
    exact = _millionths(quantity) * _millionths(price)
    return (exact.abs() + 5 * 10**9) // 10**10 * exact.sign()


def _unit_rows(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> pl.DataFrame:
    schedule, prices = outcome.schedule, outcome.prices
    units = inputs.tables["units"]
    shape = schedule.on.shape
    quantity, price = pl.col("quantity"), pl.col("price")

    def charge(name: str, quantities: np.ndarray, rates: np.ndarray) -> pl.DataFrame:
        unit, hour = np.nonzero(quantities)
        return pl.DataFrame(
            {
                "hour": hour + 1,
                "participant": units["participant"].gather(unit),
                "resource": units["unit"].gather(unit),
                "charge": pl.repeat(name, len(unit), eager=True),
                "quantity": quantities[unit, hour].astype(float),
                "price": np.broadcast_to(rates, shape)[unit, hour],
            }
        ).with_columns(cents=cents(quantity, price))

    energy = charge("energy", schedule.energy_mw, prices.lmp[day.units.bus])
    generating = schedule.energy_mw > 0
    make_whole = (
        energy.with_columns(
            cost=day.units.energy_cost(schedule.energy_mw)[generating],
            eligible=may_be_made_whole(day)[generating],
        )
        .with_columns(cents=cents(pl.lit(1.0), pl.col("cost")) - pl.col("cents"))
        .filter("eligible", pl.col("cents") > 0, pl.col("cost") - quantity * price > 1e-4)
        .with_columns(charge=pl.lit("make_whole"), price=pl.col("cost") / quantity - price)
    )
    no_load, startup = day.units.no_load_cost[:, None], startup_costs(day, schedule.on)
    return pl.concat(
        [
            energy,
            charge("reserve", schedule.reserve_mw, prices.reserve_price),
            charge("startup", startup > 0, startup),
            charge("no_load", schedule.on & (no_load > 0), no_load),
            make_whole.select(_COLUMNS),
        ]
    )


def _shared(loads: pl.DataFrame, name: str, totals: pl.DataFrame) -> pl.DataFrame:
    """Split each hour's total by positive load. The largest remainders take the odd cents."""
    positive = _millionths(pl.col("quantity").clip(lower_bound=0))
    # An hour with no positive load has no such shares, so its loads split evenly.
    weight = pl.when(positive.sum().over("hour") > 0).then(positive).otherwise(1)
    whole, total = pl.col("weight").sum().over("hour"), pl.col("total").abs()
    rows = (
        loads.join(totals, on="hour", maintain_order="left")
        .with_columns(weight=weight)
        .filter(pl.col("weight") > 0, total > 0)
        .with_columns(base=total * pl.col("weight") // whole, rest=total * pl.col("weight") % whole)
        .sort("rest", descending=True, maintain_order=True)
    )
    odd_cent = pl.int_range(pl.len()).over("hour") < total - pl.col("base").sum().over("hour")
    per_mw = pl.col("total").cast(pl.Float64).abs() * 1e4 / whole.cast(pl.Float64)
    return rows.with_columns(
        charge=pl.lit(name),
        price=pl.when(pl.col("quantity") > 0).then(per_mw),
        cents=(pl.col("base") + odd_cent.cast(pl.Int128)) * pl.col("total").sign(),
    ).select(_COLUMNS)


def settle(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> pl.DataFrame:
    """One row for each hour, resource and charge. A positive amount is paid to the participant."""
    units = _unit_rows(inputs, day, outcome)
    load = inputs.tables["load"]
    lmp = outcome.prices.lmp[day.network.index(load["bus"]), load["hour"].to_numpy() - 1]
    loads = (
        load.with_columns(price=lmp, charge=pl.lit("load_energy"))
        .rename({"bus": "resource", "mw": "quantity"})
        .with_columns(cents=cents(-pl.col("quantity"), pl.col("price")))
        .select(_COLUMNS)
    )

    def offsetting(*charges: str) -> pl.DataFrame:
        rows = pl.concat([units, loads]).filter(pl.col("charge").is_in(charges))
        return rows.group_by("hour").agg(total=0 - pl.col("cents").sum())

    rows = pl.concat(
        [
            units,
            loads,
            _shared(loads, "load_reserve", offsetting("reserve")),
            _shared(loads, "load_uplift", offsetting(*UNIT_CHARGES[2:])),
            _shared(loads, "congestion_rent", offsetting("energy", "load_energy")),
        ]
    )
    amount = (pl.col("cents").cast(pl.Decimal(38, 2)) / 100).cast(MONEY)
    return rows.select(*_COLUMNS[:-1], amount=amount).sort(_COLUMNS[:4])
