"""Hourly rows that were written for 24 hours, on the day that has 25."""

from collections.abc import Iterator
from datetime import date
from zoneinfo import ZoneInfo

import polars as pl

from pcm_schemas.checks.faults import WHOSE, listed
from pcm_schemas.clock import hour_starts
from pcm_schemas.settings import Settings

_NAMED = 20
# For each daily table, the name of the hourly series that a row belongs to.
_SERIES = {
    "bids": pl.format("{} ({})", WHOSE["bids"], "product"),
    "demand_bids": WHOSE["demand_bids"],
    "outages": "the outage of " + WHOSE["outages"],
    "reserve": pl.format("{} in {}", "product", ("zone " + pl.col("zone")).fill_null("the system")),
    "load": WHOSE["load"],
}


def _likely_gaps(day: date, timezone: str) -> Iterator[tuple[int, list[int], str]]:
    """Yield each hour that is easily left out, the hours whose rows suggest it, and its name."""
    local = [start.astimezone(ZoneInfo(timezone)) for start in hour_starts(day, timezone)]
    for hour, start in enumerate(local[:-1], 1):
        if start.fold:
            yield hour, [hour - 1, hour + 1], f"the repeated hour ({start.hour + 1:02}X)"
    yield 25, list(range(1, 25)), "hour 25"


def lost_hours(table: str, rows: pl.DataFrame, settings: Settings) -> Iterator[str]:
    """Yield warnings for series that lack an hour of a 25-hour day.

    Clock labels lose the repeated hour, and plain hours the last. Other gaps may be meant.
    """
    hour, given = pl.col("hour"), pl.col("given")
    # A blank-hour row fills the gap, unless it offers nothing.
    fills = hour.is_null() & (pl.col("mw").ne_missing(0) if "mw" in rows.columns else True)
    for day in rows["trade_date"].unique().sort():
        if len(hour_starts(day, settings.timezone)) != 25:
            continue
        series = (
            rows.filter(trade_date=day)
            .group_by(name=_SERIES[table])
            .agg(pl.first("file"), given=hour.unique(), is_filled=fills.any())
            .filter(~pl.col("is_filled"))
            .sort("name")
        )
        for lost, around, called in _likely_gaps(day, settings.timezone):
            found = series.filter(~given.list.contains(lost), *map(given.list.contains, around))
            if found.height and lost <= settings.hours_in(day):
                yield (
                    f"Warning: {day} has 25 hours, but {listed(found['file'].unique().sort(), 3)} "
                    f"leaves out {called} for {listed(found['name'], _NAMED)}. "
                    "Add that hour, since it is not filled in from the others."
                )
