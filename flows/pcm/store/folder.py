"""The market folder as it was last read."""

from dataclasses import asdict, fields
from hashlib import sha256

import polars as pl

from pcm.store.inputs import market_settings
from pcm.store.session import Session
from pcm_schemas.inputs import Market, empty_table
from pcm_schemas.readings import FileRead, Reading, Visit
from pcm_schemas.rows import DAILY, ROW_MODELS

_FILES = {
    **dict.fromkeys(("reading_key", "table_name", "file"), pl.String()),
    "row_count": pl.Int64(),
    **dict.fromkeys(("parts", "notices"), pl.List(pl.String)),
    "end_dates": pl.List(pl.Date),
}
_FAULTS = {**dict.fromkeys(("file", "cause", "field"), pl.String()), "row": pl.Int64()}


def stored_signature(session: Session) -> str | None:
    signature: str | None = session.value("SELECT signature FROM market_settings")
    return signature


def renew_signature(session: Session, digest: str | None, signature: str) -> None:
    session.run("UPDATE market_settings SET signature = ? WHERE digest = ?", signature, digest)


def _checksum(session: Session) -> str:
    """A hash of the `market_` tables in any row order, which shows another client's changes."""
    sources = [f"market_{name}" for name in (*ROW_MODELS, "files", "faults")]
    sources.append("(SELECT settings, digest, read_by, notices FROM market_settings)")
    sums = ", ".join(f"(SELECT sum(hash(t)) FROM {source} t)" for source in sources)
    return sha256(repr(session.rows(f"SELECT {sums}")).encode()).hexdigest()


def last_visit(session: Session) -> Visit | None:
    """The record of the folder's last reading. None if the tables have changed since."""
    if session.value("SELECT checksum FROM market_settings") != _checksum(session):
        return None
    query = "SELECT signature, digest, read_by, notices FROM market_settings"
    signature, digest, read_by, notices = session.rows(query)[0]
    return Visit(signature, digest, market_settings(session).timezone, read_by, notices)


def last_reading(session: Session) -> Reading:
    """The folder's tables and files, as they were last stored."""
    tables = {
        name: session.frame(f"FROM market_{name}").select(empty_table(name).columns)
        for name in ROW_MODELS
    }
    names = ", ".join(field.name for field in fields(FileRead))
    rows = session.rows(f"SELECT reading_key, {names} FROM market_files")
    files = {key: FileRead(*about) for key, *about in rows}
    return Reading(Market(market_settings(session), tables), files)


def save_reading(session: Session, reading: Reading, visit: Visit) -> None:
    """Store a reading of the folder.

    If it names its changed dates, the store must hold the reading that it was compared with.
    """
    market, dates = reading.market, reading.changed_dates
    session.run("DELETE FROM market_settings; DELETE FROM market_files; DELETE FROM market_faults")
    session.insert(
        "market_settings",
        settings=market.settings.model_dump_json(),
        signature=visit.signature,
        digest=visit.digest,
        read_by=visit.read_by,
        notices=visit.notices,
    )
    files = [{"reading_key": key, **asdict(file)} for key, file in reading.files.items()]
    session.append("market_files", pl.DataFrame(files, _FILES))
    for own in reading.faulty_dates:
        faults = pl.DataFrame(map(asdict, own.faults), _FAULTS).with_row_index("number", 1)
        about = {"trade_date": own.day, "has_load": own.has_load, "has_bids": own.has_bids}
        session.append("market_faults", faults, **about)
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
    session.run("UPDATE market_settings SET checksum = ?", _checksum(session))
