"""Warnings about an accepted submission that is valid, but may not be what its sender meant."""

from collections.abc import Iterator
from datetime import date

import polars as pl

from pcm.intake.changes import differing
from pcm.intake.readers.table import Table
from pcm.store.begun import kept_from_owners
from pcm.store.inputs import clearable_dates, dates_set_aside
from pcm.store.session import Session
from pcm_schemas.checks.faults import date_spans, listed
from pcm_schemas.checks.long_days import lost_hours
from pcm_schemas.checks.notices import load_gaps, nested_shortages
from pcm_schemas.errors import did_you_mean
from pcm_schemas.inputs import Market
from pcm_schemas.rows import REPLACES
from pcm_schemas.standing import BIDDERS

_LOADED_BUSES = """SELECT trade_date, bus FROM market_load
    UNION SELECT trade_date, bus FROM submitted_load"""


def doubts(
    session: Session, tables: list[Table], before: Market, after: Market, by_operator: bool
) -> Iterator[str]:
    """Yield the warnings for a submission's receipt.

    `before` and `after` hold the submission's dates. Only the operator is told of others' data.
    """
    dates = {day for table in tables for day in table.frame["trade_date"].unique()}
    yield from _incomplete_days(session, after, dates - dates_set_aside(session))
    for table in tables:
        rows, hours = table.frame, after.settings.hours
        if hours and (rows["hour"] > hours).any():
            yield f"Warning: rows after hour {hours} are not cleared, since market.toml sets hours."
        yield from lost_hours(table.name, rows, after.settings)
        if after.settings.standing_offers and table.name in BIDDERS:
            yield "Each of these also stands on later dates, until it is replaced or withdrawn."
        if _is_replaced(table, after):
            yield "Warning: a file that arrived later has already replaced some of it."
        if not by_operator:
            continue
        if table.name == "bids":
            yield from _other_owners(session, rows, after)
        if "participant" in rows.columns:
            yield from _new_names(rows["participant"], before)
        if table.name == "load":
            yield from load_gaps(session.frame(_LOADED_BUSES), dates)
        if table.name == "reserve":
            yield from nested_shortages(after)


def _other_owners(session: Session, bids: pl.DataFrame, market: Market) -> Iterator[str]:
    """Yield a warning if an offer reaches a begun day that has another owner for it, or none."""
    kept = kept_from_owners(session, bids, market)
    if kept.height:
        first, last = min(kept["first"]), max(kept["last"])
        yield (
            f"Warning: {first} has begun, and keeps the units and owners that it was cleared with. "
            f"For the offer of unit {listed(sorted(set(kept['unit'])), 5)} to count as its "
            f"owner's, run pcm clear with --from {first} --to {last}."
        )


def _incomplete_days(session: Session, after: Market, dates: set[date]) -> Iterator[str]:
    """Yield warnings for dates that lack load or bids, as when the year was mistyped."""
    without_load = dates - after.dates_of("load")
    buyers_only = without_load & after.dates_of("demand_bids")
    until = "A day is not cleared until it has some."
    if days := without_load - buyers_only:
        yield f"Warning: there is no load for {date_spans(days)}. {until}"
    without_bids = dates - after.dates_of("bids")
    if without_bids and after.settings.standing_offers:
        without_bids.difference_update(clearable_dates(session), days)
    if without_bids:
        yield f"Warning: there are no bids for {date_spans(without_bids)}. {until}"
    if buyers_only and session.value(f"SELECT EXISTS ({_LOADED_BUSES})"):
        yield f"Warning: there is no load for {date_spans(buyers_only)}, only demand bids."


def _is_replaced(table: Table, after: Market) -> bool:
    sent = table.frame.drop("file", "row")
    standing = after.tables[table.name].join(sent, REPLACES[table.name], "semi", nulls_equal=True)
    return differing(sent, standing.select(sent.columns)).height > 0


def _new_names(names: pl.Series, before: Market) -> Iterator[str]:
    """Yield a warning for each new buyer named like a known one, whose demand it would add to."""
    known = {*before.tables["load"]["participant"], *before.tables["demand_bids"]["participant"]}
    for name in sorted(set(names) - known)[:20]:
        if hint := did_you_mean(name, known):
            yield f"Warning: {name} is a new participant.{hint}"
