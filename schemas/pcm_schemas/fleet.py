"""Which rows of units, storage, lines and DC lines are in force on a date."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from datetime import date, timedelta

import polars as pl

from pcm_schemas.rows import DATE_COLUMNS, DATED, ROW_MODELS, Outage

Tables = Mapping[str, pl.DataFrame]

# The rows of each id that has dates. Its kind is "unit" or "line", and a line has no participant.
DATED_ROWS = pl.Schema(
    dict.fromkeys(["kind", "id", "participant"], pl.String())
    | dict.fromkeys(DATE_COLUMNS, pl.Date())
)
_LIMITS = "limit_mw", "reverse_limit_mw"


def is_in_force(first: date | pl.Expr, last: date | pl.Expr | None = None) -> pl.Expr:
    """Return whether a dated row holds on a date, or on any date from `first` to `last`."""
    has_begun = pl.col("from_date") <= (first if last is None else last)
    return has_begun.fill_null(True) & (pl.col("to_date") >= first).fill_null(True)


def has_dates(rows: pl.DataFrame) -> bool:
    """Return whether any row has a from_date or a to_date."""
    return any(name in rows and rows[name].count() for name in DATE_COLUMNS)


def is_of_a_dated_id(*keys: str) -> pl.Expr:
    """Return whether any row of a row's id has a date."""
    return pl.any_horizontal(pl.col(DATE_COLUMNS).is_not_null()).any().over(keys)


def dated_rows(tables: Tables) -> pl.DataFrame:
    """Return the `DATED_ROWS` of a market."""
    parts = [
        tables[name].with_columns(kind=pl.lit(kind), id=ROW_MODELS[name].key[0])
        for kind, names in Outage.refers.items()
        if any(has_dates(tables[name]) for name in names.split())
        for name in names.split()
    ]
    if not parts:
        return DATED_ROWS.to_frame()
    rows = pl.concat([DATED_ROWS.to_frame(), *parts], how="diagonal_relaxed").select(*DATED_ROWS)
    return rows.filter(is_of_a_dated_id("kind", "id"))


def fleet_on(tables: Tables, day: date) -> dict[str, pl.DataFrame]:
    """Return the tables as they stand on a date, with their dates blank.

    A line that does not exist then is left out of its contingencies and interfaces.
    """
    found = dict(tables)
    for name in DATED:
        if has_dates(tables[name]):
            blank = (pl.lit(None, pl.Date).alias(column) for column in DATE_COLUMNS)
            found[name] = tables[name].filter(is_in_force(day)).with_columns(blank)
    if gone := set(tables["lines"]["line"]) - set(found["lines"]["line"]):
        exists = ~pl.col("line").is_in(list(gone))
        found["contingencies"] = tables["contingencies"].filter(exists)
        found["interfaces"] = _with_limits_kept(tables["interfaces"], exists)
    return found


def _with_limits_kept(interfaces: pl.DataFrame, exists: pl.Expr) -> pl.DataFrame:
    """Return the rows that exist, with any limit that only the other rows gave."""
    limits = (
        pl.when(pl.when(exists).then(name).count().over("interface") == 0)
        .then(pl.max(name).over("interface"))
        .otherwise(name)
        .alias(name)
        for name in _LIMITS
    )
    return interfaces.with_columns(limits).filter(exists)


def change_dates(tables: Iterable[pl.DataFrame]) -> list[date]:
    """Return the dates on which some row of these tables comes into force, or no longer is."""
    found = set()
    for rows in tables:
        found |= set(rows["from_date"].drop_nulls())
        found |= {
            min(day, date.max - timedelta(1)) + timedelta(1) for day in rows["to_date"] if day
        }
    return sorted(found)


def by_fleet(tables: Tables, dates: Iterable[date]) -> list[list[date]]:
    """Return the dates in order, in groups within which no row of the fleet changes."""
    changes, groups = change_dates(tables[name] for name in DATED), dict[int, list[date]]()
    for day in sorted(dates):
        groups.setdefault(bisect_right(changes, day), []).append(day)
    return list(groups.values())


def sizes(tables: Tables) -> pl.DataFrame:
    """Return each unit's and storage unit's participant, dates, p_min_mw and p_max_mw."""
    about = "unit", "participant", *DATE_COLUMNS
    return pl.concat(
        [
            tables["units"].select(*about, "p_min_mw", "p_max_mw"),
            tables["storage"].select(*about, p_min_mw=0.0, p_max_mw="discharge_mw"),
        ]
    )


def owners_of(bids: pl.DataFrame, tables: Tables) -> pl.DataFrame:
    """Return each unit and trade_date of the bids with its participant then, if it exists."""
    named = bids["unit", "trade_date"].unique().join(sizes(tables), on="unit")
    return named.filter(is_in_force(pl.col("trade_date")))["unit", "trade_date", "participant"]
