"""What an accepted submission changed, for its receipt."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from flows.store.inputs import REPLACES
from schemas.checks.faults import counted, date_spans, figure, hour_spans, listed
from schemas.inputs import Market, table_schema
from schemas.rows import RESERVE_PRODUCTS
from schemas.settings import Settings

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
        pl.format("unit {}", "unit"),
        pl.col("product"),
        (pl.col("mw") == 0) & pl.col("product").is_in(["energy", *RESERVE_PRODUCTS]),
    ),
    "demand_bids": _WholeDay(
        "bid",
        pl.format("buyer {} at bus {}", "participant", "bus"),
        pl.lit("its bid"),
        pl.col("mw") == 0,
    ),
    "outages": _WholeDay(
        "outages", pl.format("line {}", "line"), pl.lit("its outage"), pl.lit(False)
    ),
}


def changes(name: str, sent: pl.DataFrame, before: Market, after: Market) -> Iterator[str]:
    """Only of the rows that the file names, so a participant learns nothing of anyone else."""
    old, new = (
        market.tables[name]
        .join(sent, on=REPLACES[name], how="semi", nulls_equal=True)
        .select(table_schema(name).names())
        for market in (before, after)
    )
    if name in _WHOLE_DAY:
        yield from _replaced(name, old, new)
        yield from _dropped(_WHOLE_DAY[name], old, new, after.settings)
    else:
        yield _rows_replaced(name, old, new)


def _rows_replaced(name: str, old: pl.DataFrame, new: pl.DataFrame) -> str:
    both = old.join(new, on=REPLACES[name], nulls_equal=True, suffix="_new")
    changed = both.filter(pl.col("mw") != pl.col("mw_new"))
    added = new.join(old, on=REPLACES[name], how="anti", nulls_equal=True)

    def mwh(column: pl.Series) -> str:
        return f"{figure(float(column.sum()))} MWh"

    parts = []
    if changed.height:
        sums = f"from {mwh(changed['mw'])} to {mwh(changed['mw_new'])} in all"
        parts.append(f"changes {counted(changed.height, 'row')} of {name}, {sums}")
    if added.height:
        parts.append(f"adds {counted(added.height, 'row')} of {name}, with {mwh(added['mw'])}")
    return f"It {', and '.join(parts) or f'changes no {name}'}."


def _replaced(name: str, old: pl.DataFrame, new: pl.DataFrame) -> Iterator[str]:
    table, day = _WHOLE_DAY[name], REPLACES[name]

    def owners(rows: pl.DataFrame) -> set[str]:
        return set(rows.select(table.owner).to_series())

    differing = pl.concat(
        a.join(b, on=old.columns, how="anti", nulls_equal=True) for a, b in ((old, new), (new, old))
    )
    found = {
        f"replaces the whole day's {table.noun} of": owners(differing.join(old, day, "semi")),
        f"adds the {table.noun} of": owners(differing.join(old, day, "anti")),
        f"does not change the {table.noun} of": owners(new) - owners(differing),
    }
    for does, names in found.items():
        if names:
            yield f"It {does} {listed(sorted(names), _NAMED)}."


def _hours_held(table: _WholeDay, rows: pl.DataFrame, whole: Mapping[date, int]) -> pl.DataFrame:
    """For each date, owner and product, `held` has a bit for each hour in which it has some."""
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
    """One line for each owner, or more if it drops different things on different dates."""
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
