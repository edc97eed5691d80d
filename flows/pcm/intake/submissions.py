"""Accepting or refusing a file of daily data, whole, and giving a receipt."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import partial

import polars as pl

from pcm.events import emit_accepted
from pcm.intake.changes import changes
from pcm.intake.doubts import doubts
from pcm.intake.earlier import in_force, sent_earlier, with_senders
from pcm.intake.judging import (
    closed_dates,
    faults_in_market,
    faults_of_sender,
    lateness,
    overlaid,
)
from pcm.intake.jumps import jumps
from pcm.intake.readers.cells import Notify
from pcm.intake.readers.folder import places_of
from pcm.intake.readers.part_days import without_part_days
from pcm.intake.readers.table import Table, TableReader
from pcm.intake.receipts import Receipt, receipts, storable
from pcm.intake.received import Received
from pcm.store import inputs as stored
from pcm.store.begun import note_void_rows
from pcm.store.database import Store
from pcm.store.runs import closed_days, withdraw_lost_days
from pcm.store.session import Session
from pcm_schemas.checks.faults import date_spans
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.inputs import Market
from pcm_schemas.rows import DAILY

# How long a receipt may wait for the files behind it.
_BATCH_SECONDS = 1.0
# A reason can quote a cell, and a cell can be the whole file.
_LINE_CHARACTERS = 2000


@dataclass(frozen=True)
class Submission:
    name: str
    received: Received
    participant: str | None = None
    claim: str | None = None  # keeps an inbox file from counting twice
    late_reason: str | None = None
    arrived_at: datetime | None = None  # now, and after every other submission
    arrived_by: datetime = field(default_factory=partial(datetime.now, UTC))


def _faults(session: Session, tables: list[Table], before: Market, file: Submission) -> list[Fault]:
    faults = [fault for table in tables for fault in table.faults]
    who = _storable(file.participant)
    for table in tables:
        faults += closed_dates(session, table, file.arrived_by, who, bool(file.late_reason))
    if who is not None:
        found, tables = faults_of_sender(session, tables, before, who, file.name)
        faults += found
    faults += faults_in_market(before, tables)
    return sorted(faults, key=lambda fault: (fault.file, fault.row or 0))


def _whole_days(session: Session, load: Table, tables: list[Table], notify: Notify) -> Table:
    before = stored.market_on(session, sorted(load.end_dates))
    return without_part_days(load, overlaid(before, tables), notify)


def _read(session: Session, file: Submission, name: str, reader: TableReader) -> list[Table]:
    if (content := file.received.content) is None:
        raise BadInput(Fault(name, file.received.why_unread))
    try:
        tables = reader.read(content, name, DAILY)
    except BadInput:
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # one file must not jam the inbox
        raise BadInput(Fault(name, f"could not be read: {error!r}")) from None
    cause = "has no whole day." if any(t.end_dates for t in tables) else "has no rows."
    tables = [_whole_days(session, t, tables, reader.notify) if t.end_dates else t for t in tables]
    if not (tables := [table for table in tables if table.frame.height or table.faults]):
        raise BadInput(Fault(name, cause))
    return tables


def _storable(text: str | None) -> str | None:
    return text and storable(text)


def _lines(said: Iterable[object]) -> list[str]:
    lines = (storable(str(line)) for line in said)
    return [line[:_LINE_CHARACTERS] + "..." * (len(line) > _LINE_CHARACTERS) for line in lines]


def _record(session: Session, file: Submission) -> Receipt:
    """Judge and record one file."""
    name, received = storable(file.name), file.received
    settings, buses = stored.market_settings(session), session.frame("FROM market_buses")
    tables, faults, notices = list[Table](), list[Fault](), list[str]()
    reader = TableReader(
        settings, places_of(buses), notices.append, sender=_storable(file.participant)
    )
    try:
        tables = _read(session, file, name, reader)
    except BadInput as bad:
        faults = bad.faults
        if any(fault.row for fault in faults):
            notices.append("No rows were checked against the market, so they may have more faults.")
    dates = sorted({day for t in tables for day in t.frame["trade_date"].unique() if day})
    before = stored.market_on(session, dates, folder := stored.folder_on(session, dates))
    faults = faults or _faults(session, tables, before, replace(file, name=name))
    if aside := stored.dates_set_aside(session).intersection(dates):
        notices.append(
            f"Warning: it was checked without the folder's rows for {date_spans(aside)}, which "
            "have faults. Until they are mended, load or reserve must be sent for every hour."
        )
    if is_late := not faults and lateness(dates[0], settings, file.arrived_by, file.participant):
        notices.append(f"Taken after the gate: {_storable(file.late_reason)}")

    number, now = session.next_id("submissions", "submission_id"), datetime.now(UTC)
    latest = session.value("SELECT max(arrived_at) FROM submissions") or now
    session.insert(
        "submissions",
        submission_id=number,
        received_at=now,
        arrived_at=file.arrived_at or max(now, latest),
        arrived_by=file.arrived_by,
        file=name,
        participant=_storable(file.participant),
        kind=", ".join(table.name for table in tables) or None,
        trade_dates=dates,
        status="refused" if faults else "accepted",
        reasons=_lines(faults),
        notices=_lines(notices),
        late_reason=_storable(file.late_reason) if is_late else None,
        sha256=received.sha256,
        size_bytes=received.size_bytes,
        content=None if faults else received.content,
        first_lines=received.first_lines if faults else None,
        claim=file.claim,
    )
    if not faults:
        _store_rows(session, tables, name, number)
        # Read back, since a file that arrived later may already have taken this one's place.
        after = stored.market_on(session, dates, folder)
        changed = list[str]()
        for table in tables:
            earlier = sent_earlier(session, table, before)
            changed += changes(table.name, table.frame, in_force(table, earlier, before), after)
            known = pl.concat([with_senders(session, table, before), earlier], how="diagonal")
            notices += jumps(table.name, table.frame, known, before.tables)
        notices += doubts(session, tables, before, after, by_operator=file.participant is None)
        update = "UPDATE submissions SET changes = ?, notices = ? WHERE submission_id = ?"
        session.run(update, changed, _lines(notices), number)
    return receipts(session, "submission_id = ?", number)[0]


def _store_rows(session: Session, tables: list[Table], name: str, number: int) -> None:
    # A zip's rows keep the name of their file within it.
    within = (
        pl.when(pl.col("file").str.starts_with(f"{name}/")).then("file").otherwise(pl.lit(name))
    )
    for table in tables:
        rows = table.frame.with_columns(file=within + f" (submission {number})")
        session.append(f"submitted_{table.name}", rows, submission_id=number)


def _payload(receipt: Receipt) -> dict[str, object]:
    """What a submission's event says. Others may read it, so it names no sender and no offer."""
    days = [str(day) for day in receipt.trade_dates]
    return {"submission_id": receipt.submission_id, "trade_dates": days}


def submit(store: Store, files: Iterable[Submission]) -> Iterator[tuple[Submission, Receipt]]:
    """Judge and record each file, and yield it with its receipt once that is on the disk.

    A burst of files shares one change of the store. Each accepted file emits an event.
    """
    files = iter(files)
    for first in files:
        with store.change() as session:
            until = time.monotonic() + _BATCH_SECONDS
            batch = [(first, _record(session, first))]
            while time.monotonic() < until and (file := next(files, None)):
                batch.append((file, _record(session, file)))
        emit_accepted(store, [_payload(own) for _, own in batch if own.status == "accepted"])
        yield from batch


def void(store: Store, submission_id: int, reason: str) -> tuple[list[date], list[date]]:
    """Set an accepted submission aside. Returns its open days, and those that lose their run."""
    name = f"submission {submission_id}"
    if not reason.strip():
        raise BadInput(Fault("--why", "needs a reason, which goes on record."))
    with store.change() as session:
        query = "SELECT status, trade_dates FROM submissions WHERE submission_id = ?"
        status, dates = next(iter(session.rows(query, submission_id)), ("not on record", []))
        if status != "accepted":
            raise BadInput(Fault(name, f"is {status}. Only an accepted one can be made void."))
        if not (open_ := sorted(set(dates) - closed_days(session))):
            raise BadInput(Fault(name, "names only final days, which cannot change."))
        session.run(
            """UPDATE submissions SET status = 'void', voided_at = now(), void_reason = ?
            WHERE submission_id = ?""",
            _storable(reason),
            submission_id,
        )
        own, rows = "WHERE submission_id = ? AND list_contains(?::DATE[], trade_date)", {}
        for table in DAILY:
            rows[table] = session.frame(f"FROM submitted_{table} {own}", submission_id, open_)
            session.run(f"DELETE FROM submitted_{table} {own}", submission_id, open_)
        note_void_rows(session, submission_id, rows, stored.market_on(session, open_))
        withdrawn = withdraw_lost_days(session)
    return open_, withdrawn
