"""Partial days at either end of load that was exported by another time zone's days."""

from dataclasses import replace

import polars as pl

from pcm.intake.readers.cells import Notify
from pcm.intake.readers.table import Table
from pcm_schemas.checks.faults import listed
from pcm_schemas.inputs import Market


def without_part_days(new: Table, market: Market, notify: Notify) -> Table:
    """Return the load table `new` without its partial first and last days.

    `market` has the new load already, with whatever else fills those days. A partial day stays,
    and so is refused, if it has bids or any complete load.
    """
    rows, faults, hour = new.frame, new.faults, pl.col("hour")
    for day in sorted(new.end_dates - market.dates_of("bids", "demand_bids")):
        on_day = market.tables["load"].filter(trade_date=day).drop_nulls("hour")
        series = on_day.group_by("bus", "participant").agg(
            is_unbroken=hour.max() - hour.min() + 1 == pl.len(),
            is_whole=(hour <= (hours := market.settings.hours_in(day))).sum() == hours,
        )
        if series.height and series["is_unbroken"].all() and not series["is_whole"].any():
            own = rows.filter(trade_date=day)
            first, last = own.select(first=hour.min(), last=hour.max()).row(0)
            notify(
                f"{listed(own['file'].unique().sort(), 3)}: {day} is a part day, with only hours "
                f"{first} to {last}. Its load was left out, so give it whole before it is cleared."
            )
            rows = rows.filter(pl.col("trade_date").ne_missing(day))
            # It may begin or end within an hour, too.
            at = set(own["file", "row"].rows())
            faults = [f for f in faults if f.field != "interval_start" or (f.file, f.row) not in at]
    return replace(new, frame=rows, faults=faults)
