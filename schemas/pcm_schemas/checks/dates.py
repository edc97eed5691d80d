"""Checks of from_date and to_date."""

from datetime import date
from typing import Any

import polars as pl

from pcm_schemas.checks.faults import Faults, each_row, listed
from pcm_schemas.fleet import has_dates, is_in_force
from pcm_schemas.rows import DATE_COLUMNS

_BLANK = {"from_date": date.min, "to_date": date.max}


def span(first: date | None, last: date | None) -> str:
    """Return a row's dates in words, as in "from 2026-07-14" or "until 2026-07-20"."""
    ends = [f"{word} {day}" for word, day in (("from", first), ("until", last)) if day]
    return " ".join(ends) or "on every date"


def overlaps(rows: pl.DataFrame, key: str) -> Faults:
    """Yield a fault for each row that begins before another row of its id has ended."""
    first, last = (pl.col(name).fill_null(blank) for name, blank in _BLANK.items())
    rows = rows.with_columns(first=first, last=last).sort("first", "row")
    # Of the rows so far, the one that ends last.
    reach = pl.when(pl.col("last") == pl.col("last").cum_max())
    earlier = (
        reach.then(name).forward_fill().shift().over(key).alias(f"other_{name}")
        for name in ("row", "first", "last")
    )

    def cause(row: dict[str, Any]) -> str:
        other = (
            None if row[n] in _BLANK.values() else row[n] for n in ("other_first", "other_last")
        )
        return (
            f"{key} {row[key]} holds {span(row['from_date'], row['to_date'])}, which overlaps row "
            f"{row['other_row']} ({span(*other)}). Both dates are inclusive, so end one row on the "
            "day before the next begins."
        )

    overlapping = rows.with_columns(earlier).filter(pl.col("first") <= pl.col("other_last"))
    return each_row(overlapping, "from_date", cause)


def outside_dates(rows: pl.DataFrame, field: str, ids: pl.DataFrame) -> Faults:
    """Yield a fault for the first row of each date on which the id in `field` does not exist.

    `ids` has a column `id`, and its dates.
    """
    if not has_dates(ids):
        return iter(())
    keys, ids = ["trade_date", field], ids.rename({"id": field}).sort("from_date")
    firsts = rows.lazy().group_by(keys).agg(pl.first("file", "row")).drop_nulls(keys)
    absent = (
        firsts.collect(engine="streaming")
        .join(ids.select(field, *DATE_COLUMNS), on=field, maintain_order="left_right")
        .group_by(*keys, "file", "row")
        .agg(spans=pl.struct(DATE_COLUMNS), exists=is_in_force(pl.col("trade_date")).any())
        .filter(~pl.col("exists"))
    )

    def cause(row: dict[str, Any]) -> str:
        spans = listed([span(*own.values()) for own in row["spans"]], 4)
        return f"{field} {row[field]} does not exist on {row['trade_date']}, only {spans}."

    return each_row(absent, "trade_date", cause)
