"""Which dates have faults. With look-ahead, a later date's must not stop an earlier day."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import date

import polars as pl

from pcm.intake.readers.table import Table
from pcm_schemas import limits
from pcm_schemas.checks import check_market
from pcm_schemas.errors import Fault
from pcm_schemas.inputs import Market
from pcm_schemas.readings import FaultyDate
from pcm_schemas.rows import DAILY


def faulty_dates(
    market: Market, tables: Collection[Table], in_rows: Sequence[Fault], every: Sequence[Fault]
) -> list[FaultyDate] | None:
    """Return the dates to leave out so that the market is valid, or None if a fault has no date.

    `every` has all the faults. `in_rows` are those found in reading, which no check finds again.
    """
    places = [table.dates_by_row for table in tables if table.name in DAILY]
    if not places or len(in_rows) >= limits.FAULTS_OF_A_KIND:  # past that, not all are listed
        return None
    rows = pl.concat(places)
    if not all(own and None not in own for own in _dates_of(in_rows, rows)):
        return None
    by_date: dict[date, list[Fault]] = defaultdict(list)
    while every:  # some checks wait until the others pass
        known = len(by_date)
        for fault, dates in zip(every, _dates_of(every, rows)):
            for day in filter(None, dates):
                by_date[day].append(fault)
        if len(by_date) == known:
            return None
        every = check_market(market.without(by_date))
    with_load, with_bids = market.dates_of("load", "demand_bids"), market.dates_of("bids")
    return [FaultyDate(d, by_date[d], d in with_load, d in with_bids) for d in sorted(by_date)]


def _dates_of(faults: Sequence[Fault], rows: pl.DataFrame) -> list[set[date | None]]:
    """Return the dates of the row that each fault names. A wide row can have several."""
    named = rows.filter(pl.col("row").is_in([fault.row for fault in faults if fault.row]))
    dates = defaultdict(set)
    for file, row, day in named.unique().rows():
        dates[file, row].add(day)
    return [dates[fault.file, fault.row] for fault in faults]
