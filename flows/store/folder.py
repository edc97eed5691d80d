"""The market folder as it was last read."""

from dataclasses import asdict, fields

import polars as pl

from flows.store.inputs import market_settings
from flows.store.session import Session
from schemas.inputs import Market, empty_table
from schemas.readings import FileRead, Reading
from schemas.rows import DAILY, ROW_MODELS

_FILES = {
    **dict.fromkeys(("reading_key", "table_name", "file", "checksum"), pl.String()),
    **dict.fromkeys(("parts", "notices"), pl.List(pl.String)),
    "end_dates": pl.List(pl.Date),
}


def stored_signature(session: Session) -> str | None:
    signature: str | None = session.value("SELECT signature FROM market_settings")
    return signature


def last_reading(session: Session) -> Reading | None:
    if not (read_by := session.value("SELECT read_by FROM market_settings")):
        return None
    tables = {
        name: session.frame(f"FROM market_{name}").select(empty_table(name).columns)
        for name in ROW_MODELS
    }
    names = ", ".join(field.name for field in fields(FileRead))
    rows = session.rows(f"SELECT reading_key, {names} FROM market_files")
    files = {key: FileRead(*about) for key, *about in rows}
    return Reading(Market(market_settings(session), tables), files, read_by)


def save_reading(session: Session, reading: Reading, signature: str) -> None:
    """If it names its changed dates, the store must hold the reading that it was compared with."""
    market, dates = reading.market, reading.changed_dates
    session.run("DELETE FROM market_settings; DELETE FROM market_files")
    settings = market.settings.model_dump_json()
    session.insert(
        "market_settings", signature=signature, settings=settings, read_by=reading.read_by
    )
    files = [{"reading_key": key, **asdict(file)} for key, file in reading.files.items()]
    session.append("market_files", pl.DataFrame(files, _FILES))
    if dates is None:
        for name, frame in market.tables.items():
            session.run(f"DELETE FROM market_{name}")
            session.append(f"market_{name}", frame)
    elif dates:
        changed = market.on(dates)
        for name in DAILY:
            on_dates = "trade_date IN (SELECT unnest(?::DATE[]))"
            session.run(f"DELETE FROM market_{name} WHERE {on_dates}", list(dates))
            session.append(f"market_{name}", changed.tables[name])
