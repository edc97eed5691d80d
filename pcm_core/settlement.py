"""Settlement in whole cents. Each hour's amounts sum to exactly zero."""

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.day.costs import carried_costs, netted_costs, revenues
from pcm_core.schedule import (
    Outcome,
)
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import MONEY

_KEY = ("hour", "participant", "resource", "charge")
_COLUMNS = (*_KEY, "quantity", "price", "cents")
_QUANTITY, _PRICE, _CENTS = pl.col("quantity"), pl.col("price"), pl.col("cents")


def _millionths(value: pl.Expr) -> pl.Expr:
    return (value * 1e6).round().cast(pl.Int128)


def cents(quantity: pl.Expr, price: pl.Expr) -> pl.Expr:
    """Return quantity x price in cents, each taken to six decimals. Halves round away from zero."""
    exact = _millionths(quantity) * _millionths(price)
    return (exact.abs() + 5 * 10**9) // 10**10 * exact.sign()


def _apportioned(rows: pl.DataFrame, within: str) -> pl.DataFrame:
    """Split each group's `total` cents by `weight`. The largest remainders take the odd cents."""
    weight, total = pl.col("weight"), pl.col("total").abs()
    whole = weight.sum().over(within)
    rows = (
        rows.filter(weight > 0, total > 0)
        .with_columns(base=total * weight // whole, rest=total * weight % whole)
        .sort("rest", descending=True, maintain_order=True)
    )
    odd_cent = pl.int_range(pl.len()).over(within) < total - pl.col("base").sum().over(within)
    return rows.with_columns(
        cents=(pl.col("base") + odd_cent.cast(pl.Int128)) * pl.col("total").sign()
    )


def _charge(
    inputs: DayInputs, name: str, quantities: np.ndarray, rates: np.ndarray
) -> pl.DataFrame:
    """Return a row for each resource and hour with a quantity."""
    resource, hour = np.nonzero(quantities)
    return pl.DataFrame(
        {
            "hour": hour + 1,
            "participant": inputs.resources["participant"].gather(resource),
            "resource": inputs.resources["unit"].gather(resource),
            "charge": pl.repeat(name, len(hour), dtype=pl.String, eager=True),
            "quantity": quantities[resource, hour].astype(float).round(6),
            "price": rates[resource, hour],
        }
    ).with_columns(cents=cents(_QUANTITY, _PRICE))


def _resource_rows(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> pl.DataFrame:
    schedule, prices = outcome.schedule, outcome.prices
    energy = _charge(inputs, "energy", schedule.sold_mw, prices.lmp[day.resource_bus])
    awards = zip(schedule.reserve_mw, day.reserve.price_of_awards(prices.requirement_price))
    reserve = (
        pl.concat(_charge(inputs, "reserve", *product) for product in awards)
        .group_by(_KEY, maintain_order=True)
        .agg(
            _QUANTITY.sum().round(6),
            price=(_QUANTITY.dot(_PRICE) / _QUANTITY.sum()).round(6),
            cents=_CENTS.sum(),
        )
    )
    earned = pl.concat([energy, reserve])
    no_load = day.uplift.share_paid_as_bid * day.units.no_load_cost
    startup = day.uplift.share_paid_as_bid * day.units.all_startup_costs(schedule.on)
    return pl.concat(
        [
            earned,
            _daily_make_whole(inputs, day, outcome, earned),
            _charge(inputs, "startup", startup > 0, startup),
            _charge(inputs, "no_load", schedule.on & (no_load > 0), no_load),
            _hourly_make_whole(inputs, day, outcome),
        ]
    )


def _hourly_make_whole(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> pl.DataFrame:
    """Return rows of the as-bid cost of each hour's energy, less the cents that it was paid."""
    energy_mw, cost = outcome.schedule.energy_mw, pl.col("cost")
    eligible_mw = np.where(day.made_whole_hourly, energy_mw, 0)
    return (
        _charge(inputs, "make_whole", eligible_mw, outcome.prices.lmp[day.units.bus])
        .with_columns(cost=day.units.energy_cost(energy_mw)[np.nonzero(eligible_mw)])
        .with_columns(cents=cents(pl.lit(1.0), cost) - _CENTS)
        .filter(_CENTS > 0, cost - _QUANTITY * _PRICE > 1e-4)
        .with_columns(price=cost / _QUANTITY - _PRICE)
        .select(_COLUMNS)
    )


def _daily_make_whole(
    inputs: DayInputs, day: MarketDay, outcome: Outcome, earned: pl.DataFrame
) -> pl.DataFrame:
    """Return rows of each day's net loss, spread pro rata over the hours that lost."""
    schedule, prices, counts = outcome.schedule, outcome.prices, day.made_whole_daily
    cost, carried = netted_costs(day, schedule), carried_costs(day, schedule, prices)
    loss = cost - revenues(day, schedule, prices) * counts
    is_owed = loss.sum(axis=1) + carried > 1e-3
    loss += np.vstack(
        [
            kind.carried_costs_by_hour(schedule, prices.lmp[kind.bus], day.uplift)
            for kind in day.sellers
        ]
    )
    counted = _charge(inputs, "make_whole", counts & is_owed[:, None], loss)
    paid = earned.join(counted, on=["hour", "resource"], how="semi")
    paid = paid.group_by("resource").agg(paid=_CENTS.sum())
    days = inputs.resources.select(resource="unit", cost=cost.sum(axis=1) + carried)
    losing_hours = (
        counted.filter(_PRICE > 1e-6)
        .join(days.join(paid, on="resource", how="left"), on="resource", maintain_order="left")
        .with_columns(
            weight=_millionths(_PRICE),
            total=cents(pl.lit(1.0), pl.col("cost")) - pl.col("paid").fill_null(0),
        )
        .filter(pl.col("total") > 0)
    )
    return (
        _apportioned(losing_hours, "resource")
        .filter(_CENTS > 0)
        .with_columns(price=_CENTS.cast(pl.Float64) / 100)
        .select(_COLUMNS)
    )


def _load_rows(
    inputs: DayInputs, day: MarketDay, outcome: Outcome
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the energy charges for each participant and bus, and buyers' make-whole."""
    schedule, buyers, lmp = outcome.schedule, day.buyers, outcome.prices.lmp
    load = inputs.tables["load"]
    at = day.network.index(load["bus"]), load["hour"].to_numpy() - 1
    positive = pl.col("mw").clip(0)
    share = (positive / positive.sum().over("hour", "bus")).fill_nan(0)
    fixed = load.with_columns(price=lmp[at], shed=schedule.shed_mw[at]).select(
        "hour",
        "participant",
        resource="bus",
        quantity=pl.col("mw") - pl.col("shed") * share,
        price="price",
    )
    buyer, hour = np.indices(schedule.served_mw.shape).reshape(2, -1)
    bought = pl.DataFrame(
        {
            "hour": hour + 1,
            "participant": pl.Series(buyers.ids, dtype=pl.String).gather(buyer),
            "resource": pl.Series(day.network.buses).gather(buyers.bus[buyer]),
            "quantity": schedule.served_mw.ravel(),
            "price": lmp[buyers.bus].ravel(),
        }
    )
    taken = (
        pl.concat([fixed, bought])
        .group_by("hour", "participant", "resource", maintain_order=True)
        .agg(_QUANTITY.sum(), _PRICE.first())
    )
    above_bid = buyers.charges_above_bid(schedule, lmp[buyers.bus]).ravel()
    make_whole = bought.with_columns(
        charge=pl.lit("bid_make_whole"),
        cents=cents(pl.lit(1.0), pl.lit(pl.Series(above_bid))),
        price=pl.Series(above_bid) / _QUANTITY,
    )
    charged = taken.with_columns(charge=pl.lit("load_energy"), cents=cents(-_QUANTITY, _PRICE))
    return charged.select(_COLUMNS), make_whole.filter(_CENTS > 0).select(_COLUMNS)


def _shared(loads: pl.DataFrame, name: str, totals: pl.DataFrame) -> pl.DataFrame:
    """Return rows that split each hour's total by positive MW taken, or evenly if none is."""
    positive = _millionths(_QUANTITY.clip(lower_bound=0))
    weight = pl.when(positive.sum().over("hour") > 0).then(positive).otherwise(1)
    rows = _apportioned(
        loads.join(totals, on="hour", maintain_order="left").with_columns(weight=weight), "hour"
    )
    per_mw = (
        pl.col("total").cast(pl.Float64).abs()
        * 1e4
        / pl.col("weight").sum().over("hour").cast(pl.Float64)
    )
    return rows.with_columns(
        charge=pl.lit(name), price=pl.when(_QUANTITY >= 5e-7).then(per_mw)
    ).select(_COLUMNS)


def settle(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> pl.DataFrame:
    """Return a row for each hour, resource and charge. Positive amounts go to the participant."""
    loads, buyers = _load_rows(inputs, day, outcome)
    direct = pl.concat([_resource_rows(inputs, day, outcome), loads, buyers])

    def offsetting(*charges: str) -> pl.DataFrame:
        rows = direct.filter(pl.col("charge").is_in(charges))
        return rows.group_by("hour").agg(total=0 - _CENTS.sum())

    rows = pl.concat(
        [
            direct,
            _shared(loads, "load_reserve", offsetting("reserve")),
            _shared(
                loads,
                "load_uplift",
                offsetting("startup", "no_load", "make_whole", "bid_make_whole"),
            ),
            _shared(loads, "congestion_rent", offsetting("energy", "load_energy")),
        ]
    )
    amount = (_CENTS.cast(pl.Decimal(38, 2)) / 100).cast(MONEY)
    return rows.select(*_COLUMNS[:-1], amount=amount).sort(_KEY)
