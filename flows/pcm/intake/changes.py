"""What a submission changed, for its receipt, or a revision, for its report."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from pcm_schemas.checks.faults import (
    WHOSE,
    counted,
    date_spans,
    figure,
    hour_spans,
    listed,
    named_hours,
)
from pcm_schemas.inputs import Market, table_schema
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.rows import REPLACES, RESERVE_PRODUCTS
from pcm_schemas.settings import Settings

_NAMED = 20


@dataclass(frozen=True)
class _WholeDay:
    """A table in which a submission replaces the whole day of each owner that it names."""

    noun: str
    owner: pl.Expr
    product: pl.Expr
    is_nothing: pl.Expr  # a row that says there is none


_WHOLE_DAY = {
    "bids": _WholeDay(
        "offer",
        WHOSE["bids"],
        pl.col("product"),
        (pl.col("mw") == 0) & pl.col("product").is_in(["energy", *RESERVE_PRODUCTS]),
    ),
    "demand_bids": _WholeDay(
        "bid",
        WHOSE["demand_bids"],
        pl.lit("its bid"),
        pl.col("mw") == 0,
    ),
    "outages": _WholeDay("outages", WHOSE["outages"], pl.lit("its outage"), pl.lit(False)),
}


def differing(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """Return the rows that only one of the two frames has."""
    pairs = (old, new), (new, old)
    return pl.concat(a.join(b, on=old.columns, how="anti", nulls_equal=True) for a, b in pairs)


def changes(name: str, named: pl.DataFrame, before: Market, after: Market) -> Iterator[str]:
    """Yield sentences on how table `name` changed, in the rows that `named` replaces.

    Other rows are left out, so that a participant learns nothing of anyone else.
    """
    old, new = (
        market.tables[name]
        .join(named, on=REPLACES[name], how="semi", nulls_equal=True)
        .select(table_schema(name).names())
        for market in (before, after)
    )
    if name not in _WHOLE_DAY:
        yield _rows_replaced(name, old, new)
        return
    yield from _replaced(name, old, new)
    yield from _dropped(_WHOLE_DAY[name], old, new, after.settings)
    if name == "bids":
        yield from _less_energy(old, new, after.settings)


def _rows_replaced(name: str, old: pl.DataFrame, new: pl.DataFrame) -> str:
    both = old.join(new, on=REPLACES[name], nulls_equal=True, suffix="_new")
    changed = both.filter(pl.col("mw") != pl.col("mw_new"))
    added, removed = (
        a.join(b, on=REPLACES[name], how="anti", nulls_equal=True)
        for a, b in ((new, old), (old, new))
    )

    def named(rows: pl.DataFrame) -> str:
        key = "bus" if name == "load" else "product"
        where = f"{key} {listed(rows[key].unique().sort(), 5)}; {named_hours(rows['hour'])}"
        return f"{counted(rows.height, 'row')} of {name} ({where})"

    def mwh(column: pl.Series) -> str:
        return f"{figure(float(column.sum()))} MWh"

    parts = []
    if changed.height:
        sums = f"from {mwh(changed['mw'])} to {mwh(changed['mw_new'])} in all"
        parts.append(f"changes {named(changed)}, {sums}")
    for does, rows in (("adds", added), ("removes", removed)):
        if rows.height:
            parts.append(f"{does} {named(rows)}, with {mwh(rows['mw'])}")
    return f"It {', and '.join(parts) or f'changes no {name}'}."


def _replaced(name: str, old: pl.DataFrame, new: pl.DataFrame) -> Iterator[str]:
    table, day, changed = _WHOLE_DAY[name], REPLACES[name], differing(old, new)
    found = {
        f"replaces the whole day's {table.noun} of": changed.join(
            old, day, "semi", nulls_equal=True
        ),
        f"adds the {table.noun} of": changed.join(old, day, "anti", nulls_equal=True),
        f"does not change the {table.noun} of": new.join(changed, day, "anti", nulls_equal=True),
    }
    has_several_dates = new["trade_date"].n_unique() > 1
    for does, rows in found.items():
        if rows.height:
            owners = rows.select(table.owner).to_series().unique().sort()
            when = f", on {date_spans(rows['trade_date'].unique(), 3)}" if has_several_dates else ""
            yield f"It {does} {listed(owners, _NAMED)}{when}."


def _offered_mwh(bids: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Return the most energy that each unit offers on each date."""
    day, hour, mw = ["trade_date", "unit"], pl.col("hour"), pl.col("mw")
    lengths = {date_: settings.hours_in(date_) for date_ in bids["trade_date"].unique()}
    length = pl.col("trade_date").replace_strict(lengths, default=0, return_dtype=pl.Int64)
    tops = bids.filter(hour.is_null() | (hour <= length), product="energy").group_by(*day, "hour")
    hours = pl.when(hour.is_null()).then(length - hour.count().over(day)).otherwise(1)
    energy = tops.agg(mw.max()).with_columns(mw * hours).group_by(day).agg(mw.sum())
    limits = bids.filter(product="daily_energy").select(*day, "mw")
    return pl.concat([energy, limits.join(energy, day, "semi")]).group_by(day).agg(mwh=mw.min())


def _less_energy(old: pl.DataFrame, new: pl.DataFrame, settings: Settings) -> Iterator[str]:
    """Yield a line for each unit that offers less energy, as when only one block is resent.

    An offer that is gone altogether is left to `_dropped`.
    """
    before, after = (_offered_mwh(bids, settings) for bids in (old, new))
    falls = (
        before.join(after, on=["trade_date", "unit"], suffix="_new")
        .filter(pl.col("mwh_new") < pl.col("mwh") - TOLERANCE_MW)
        .group_by("unit")
        .agg("trade_date", pl.sum("mwh", "mwh_new"))
    )
    for unit, days, mwh, new_mwh in falls.sort("unit").rows():
        yield (
            f"On {date_spans(days)}, unit {unit} offers {figure(new_mwh)} MWh of energy, "
            f"down from {figure(mwh)}."
        )


def _hours_held(table: _WholeDay, rows: pl.DataFrame, whole: Mapping[date, int]) -> pl.DataFrame:
    """Return for each date, owner and product a mask, `held`, of the hours in which it has any."""
    bit = pl.lit(2, pl.Int64).pow(pl.col("hour").cast(pl.Int64))
    is_held = ~table.is_nothing.fill_null(False)
    every_hour = pl.col("trade_date").replace_strict(whole, default=0, return_dtype=pl.Int64)
    # A row for an hour takes the place of the blank-hour rows there.
    standing = pl.when("has_blank_hour").then(every_hour & ~pl.col("given")).otherwise(0)
    return (
        rows.with_columns(owner=table.owner, product=table.product, bit=bit, is_held=is_held)
        .group_by("trade_date", "owner", "product")
        .agg(
            given=pl.col("bit").bitwise_or().fill_null(0),
            by_hour=pl.col("bit").filter("is_held").bitwise_or().fill_null(0),
            has_blank_hour=(pl.col("hour").is_null() & pl.col("is_held")).any(),
        )
        .select("trade_date", "owner", "product", held=(standing | pl.col("by_hour")) & every_hour)
    )


def _dropped(
    table: _WholeDay, old: pl.DataFrame, new: pl.DataFrame, settings: Settings
) -> Iterator[str]:
    """Yield a warning for each owner that drops hours, or several if they differ by date."""
    whole = {day: 2 ** (settings.hours_in(day) + 1) - 2 for day in old["trade_date"].unique()}
    if not whole:
        return
    keys = "trade_date", "owner", "product"
    drops = (
        _hours_held(table, old, whole)
        .join(_hours_held(table, new, whole), on=keys, how="left", suffix="_new")
        .with_columns(lost=pl.col("held") & ~pl.col("held_new").fill_null(0))
        .filter(pl.col("lost") != 0)
        .sort("owner", "trade_date", "product")
        .group_by("owner", "trade_date", maintain_order=True)
        .agg(pl.struct("product", "lost").alias("drops"))
    )
    dates: dict[tuple[str, str], list[date]] = {}
    for owner, day, own in drops.rows():
        dates.setdefault((owner, _what_is_dropped(own, whole[day])), []).append(day)
    for (owner, what), days in dates.items():
        yield f"Warning: on {date_spans(days)}, {owner} drops {what}."


def _what_is_dropped(drops: Collection[Mapping[str, Any]], whole: int) -> str:
    products: dict[int, list[str]] = {}
    for drop in drops:
        products.setdefault(drop["lost"], []).append(drop["product"])

    def when(bits: int) -> str:
        hours = [hour for hour in range(1, 26) if bits >> hour & 1]
        count = counted(len(hours), "hour")
        return f"all day ({count})" if bits == whole else f"in {count} ({hour_spans(hours)})"

    return "; ".join(f"{', '.join(names)} {when(bits)}" for bits, names in products.items())
