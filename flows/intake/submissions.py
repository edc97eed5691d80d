"""Accepting or refusing a file of daily data, whole, and giving a receipt."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import polars as pl

from flows.intake.dropbox import Dropbox
from flows.intake.readers.cells import Notify
from flows.intake.readers.folder import places_of
from flows.intake.readers.part_days import without_part_days
from flows.intake.readers.table import Table, TableReader
from flows.store import inputs as stored
from flows.store.database import Store
from flows.store.runs import closed_days
from flows.store.session import Session
from schemas.checks import check_market
from schemas.checks.faults import each_row
from schemas.checks.notices import load_gaps, nested_shortages
from schemas.errors import BadInput, Fault
from schemas.inputs import Market
from schemas.rows import DAILY
from schemas.settings import Settings

# How long a receipt may wait for the files behind it.
_BATCH_SECONDS = 1.0


@dataclass(frozen=True)
class Submission:
    name: str
    content: bytes | BadInput  # or why it cannot be read
    participant: str | None = None
    claim: str | None = None  # keeps an inbox file from counting twice
    late_reason: str | None = None
    arrived_at: datetime | None = None  # now, and after every other submission
    arrived_by: datetime = field(default_factory=partial(datetime.now, UTC))


@dataclass(frozen=True)
class Receipt:
    submission_id: int
    received_at: datetime
    file: str
    participant: str | None
    kind: str | None
    trade_dates: list[date]
    status: str
    reasons: list[str]
    notices: list[str]
    sha256: str | None

    def __str__(self) -> str:
        dates = sorted({str(day) for day in self.trade_dates[:1] + self.trade_dates[-1:]})
        about = f" ({self.kind} for {' to '.join(dates)})" if dates else ""
        head = f"Submission {self.submission_id}, {self.file}{about}: {self.status}."
        return "\n  ".join([head, *self.reasons, *self.notices])


def _not_theirs(session: Session, table: Table, market: Market, who: str) -> Iterator[Fault]:
    """A participant may file for its own units, and at buses where the operator names it."""
    rows = table.frame
    if table.name == "bids":
        own = market.tables["units"].filter(pl.col("participant") == who)["unit"]
        others = rows.filter(~pl.col("unit").is_in(own.implode()))
        yield from each_row(others, "unit", lambda r: f"unit {r['unit']} is not {who}'s.")
    elif "participant" in rows.columns:
        theirs = pl.col("participant") == who
        yield from each_row(
            rows.filter(~theirs), "participant", lambda _: f"must be {who}, whose inbox this is."
        )
        yield from each_row(
            rows.filter(theirs, ~pl.col("bus").is_in(stored.buses_of(session, who))),
            "bus",
            lambda r: f"the operator's own data does not name {who} at bus {r['bus']}.",
        )
    else:
        yield Fault(rows["file"][0], f"only the operator files {table.name}.")


def _lateness(day: date, settings: Settings, arrived: datetime) -> str | None:
    gate = settings.gate_close and settings.on_the_day_before(day, settings.gate_close)
    if not gate or arrived <= gate:
        return None
    local = arrived.astimezone(gate.tzinfo)
    return f"gate_close for {day} was {gate:%F %H:%M}, and it arrived late, at {local:%F %T %Z}."


def _closed(session: Session, dates: list[date], file: Submission) -> Iterator[tuple[date, str]]:
    settings, final = stored.market_settings(session), closed_days(session)
    today = file.arrived_by.astimezone(ZoneInfo(settings.timezone)).date()
    for day in dates:
        if day in final:
            yield day, f"{day} is final, and closed to submissions."
        elif (window := settings.bid_window_days) is not None and day > today + timedelta(window):
            yield day, f"{day} is more than bid_window_days ({window}) ahead."
        elif not file.late_reason and (late := _lateness(day, settings, file.arrived_by)):
            yield day, f"{late} Only the operator can take it, with pcm submit --late REASON."


def _overlaid(market: Market, tables: list[Table]) -> Market:
    merged = {t.name: stored.overlay(t.name, market.tables[t.name], t.frame) for t in tables}
    return Market(market.settings, {**market.tables, **merged})


def _faults(
    session: Session, tables: list[Table], dates: list[date], file: Submission
) -> list[Fault]:
    if faults := [fault for table in tables for fault in table.faults]:
        return faults
    before, closed = stored.market_on(session, dates), dict(_closed(session, dates, file))
    for table in tables:
        rows = table.frame.filter(pl.col("trade_date").is_in(list(closed)))
        firsts = rows.unique("trade_date", keep="first")
        faults += each_row(firsts, "trade_date", lambda row: closed[row["trade_date"]])
        if file.participant is not None:
            faults += _not_theirs(session, table, before, file.participant)
    if faults:  # further checks would quote other participants' data
        return faults
    found = check_market(_overlaid(before, tables))
    # A fault that was there already is not this file's.
    already = set(check_market(before)) if found else set()
    return [fault for fault in found if fault not in already]


def _load_gaps(session: Session, tables: list[Table], dates: list[date]) -> list[str]:
    if not (new := [table.frame["trade_date", "bus"] for table in tables if table.name == "load"]):
        return []
    known = (
        "SELECT trade_date, bus FROM market_load UNION SELECT trade_date, bus FROM submitted_load"
    )
    return load_gaps(pl.concat([session.frame(known), *new]), dates)


def _whole_days(session: Session, load: Table, tables: list[Table], notify: Notify) -> Table:
    before = stored.market_on(session, sorted(load.end_dates))
    return without_part_days(load, _overlaid(before, tables), notify)


def _read(session: Session, file: Submission, name: str, reader: TableReader) -> list[Table]:
    if isinstance(file.content, BadInput):
        raise file.content
    try:
        tables = reader.read(file.content, name, DAILY)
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
    return text and text.encode(errors="replace").decode()


def _record(session: Session, file: Submission) -> Receipt:
    """Judge and record one file. A claim that is already on record gets its first receipt."""
    name, claim = _storable(file.name) or "", _storable(file.claim)
    data = file.content if isinstance(file.content, bytes) else None
    tables, dates, notices = list[Table](), list[date](), list[str]()
    columns = ", ".join(Receipt.__dataclass_fields__)
    if known := session.rows(f"SELECT {columns} FROM submissions WHERE claim = ?", claim):
        return Receipt(*known[0])
    settings, places = (
        stored.market_settings(session),
        places_of(session.frame("FROM market_buses")),
    )
    try:
        tables = _read(session, file, name, TableReader(settings, places, notices.append))
        dates = sorted({day for t in tables for day in t.frame["trade_date"].unique() if day})
        faults = _faults(session, tables, dates, file)
    except BadInput as bad:
        faults = bad.faults
    if not faults and file.participant is None:
        notices += _load_gaps(session, tables, dates)
        if any(table.name == "reserve" for table in tables):
            notices += nested_shortages(_overlaid(stored.market_on(session, dates), tables))
    if is_late := not faults and _lateness(dates[0], settings, file.arrived_by):
        notices.append(f"Taken after gate_close: {_storable(file.late_reason)}")
    receipt = Receipt(
        session.next_id("submissions", "submission_id"),
        now := datetime.now(UTC),
        name,
        _storable(file.participant),
        ", ".join(table.name for table in tables) or None,
        dates,
        "refused" if faults else "accepted",
        [_storable(str(fault)) or "" for fault in faults],
        notices,
        None if data is None else hashlib.sha256(data).hexdigest(),
    )
    latest = session.value("SELECT max(arrived_at) FROM submissions") or now
    session.insert(
        "submissions",
        **vars(receipt),
        content=data,
        claim=claim,
        arrived_at=file.arrived_at or max(now, latest),
        late_reason=_storable(file.late_reason) if is_late else None,
    )
    # A zip's rows keep the name of their file within it.
    within = (
        pl.when(pl.col("file").str.starts_with(f"{name}/")).then("file").otherwise(pl.lit(name))
    )
    source = within + f" (submission {receipt.submission_id})"
    for table in () if faults else tables:
        session.append(
            f"submitted_{table.name}",
            table.frame.with_columns(file=source),
            submission_id=receipt.submission_id,
        )
    return receipt


def submit(store: Store, files: Iterable[Submission]) -> Iterator[tuple[Submission, Receipt]]:
    """Each file's receipt, once it is published. A burst of files shares its publications."""
    files = iter(files)
    for first in files:
        with store.change() as session:
            until = time.monotonic() + _BATCH_SECONDS
            batch = [(first, _record(session, first))]
            while time.monotonic() < until and (file := next(files, None)):
                batch.append((file, _record(session, file)))
        yield from batch


def write_receipt(receipt: Receipt, beside: Dropbox) -> None:
    footer = f"Received {receipt.received_at:%Y-%m-%d %H:%M:%S} UTC. SHA-256 {receipt.sha256}."
    beside.write(f"{receipt.file}.{receipt.submission_id}.receipt.txt", f"{receipt}\n{footer}\n")


def void(store: Store, submission_id: int, reason: str) -> list[date]:
    """Set an accepted submission aside, and return the open days that it named."""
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
        for table in DAILY:
            session.run(
                f"""DELETE FROM submitted_{table}
                WHERE submission_id = ? AND list_contains(?::DATE[], trade_date)""",
                submission_id,
                open_,
            )
    return open_
