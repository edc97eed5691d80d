"""What a submission's units and buyers had on file for earlier dates, for its receipt."""

import polars as pl

from pcm.intake.readers.table import Table
from pcm.store.inputs import submission_of
from pcm.store.offers import latest_rows
from pcm.store.session import Session
from pcm_schemas.fleet import fleet_on
from pcm_schemas.inputs import Market
from pcm_schemas.standing import BIDDERS, SERIES, standing_offers


def sent_earlier(session: Session, table: Table, market: Market) -> pl.DataFrame:
    """Return the latest rows, before the table's first date, of each series that it names."""
    if table.name not in SERIES:
        return table.frame.clear()
    first, named = table.frame["trade_date"].sort()[0], table.frame[SERIES[table.name]].unique()
    return latest_rows(session, table.name, first, market, only=named)


def with_senders(session: Session, table: Table, market: Market) -> pl.DataFrame:
    """Return the market's rows of the table, with the participant that sent each as `owner`."""
    rows = market.tables[table.name]
    numbers = {file: submission_of(file) for file in rows["file"].unique()}
    query = "SELECT submission_id, participant FROM submissions WHERE submission_id IN ?::BIGINT[]"
    senders = dict(session.rows(query, list(filter(None, numbers.values()))))
    by_file = {file: senders.get(number) for file, number in numbers.items()}
    owner = pl.col("file").replace_strict(by_file, default=None, return_dtype=pl.String)
    return rows.with_columns(owner=owner)


def in_force(table: Table, earlier: pl.DataFrame, market: Market) -> Market:
    """Return the market with the offers that stood on each bidder's first date in the table."""
    name, settings = table.name, market.settings
    if not (settings.standing_offers and name in BIDDERS):
        return market
    rows = market.tables[name]
    offers = {own: market.tables[own].clear() for own in BIDDERS}
    tables = {**market.tables, **offers, name: pl.concat([rows, earlier], how="diagonal")}
    stood = (
        standing_offers(tables, fleet_on(tables, day), day, settings)[0][name]
        for day in set(table.frame.group_by(BIDDERS[name]).agg(pl.min("trade_date"))["trade_date"])
    )
    return Market(settings, {**market.tables, name: pl.concat([rows, *stood], how="diagonal")})
