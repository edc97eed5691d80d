"""Accepting or refusing a file of daily data, whole, and giving a receipt."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

import polars as pl

from flows.readers.folder import places_of
from flows.readers.table import Table, TableReader
from flows.readers.text import read_bytes
from flows.store import inputs as stored
from flows.store.database import Session, Store
from flows.store.runs import closed_days
from schemas.checks import check_market, each_row, load_gaps
from schemas.errors import BadInput, Fault
from schemas.inputs import Market
from schemas.rows import DAILY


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


def _not_theirs(table: Table, units: pl.DataFrame, participant: str) -> list[Fault]:
    """A participant may bid for its own units and forecast its own load, and no more."""
    rows = table.frame
    if table.name == "reserve":
        return [Fault(rows["file"][0], "only the operator sets the reserve requirement.")]
    if table.name == "load":
        others = rows.filter(pl.col("participant") != participant)
        cause = f"must be {participant}, whose inbox this is."
        return list(each_row(others, "participant", lambda _: cause))
    own = units.filter(pl.col("participant") == participant)["unit"]
    others = rows.filter(~pl.col("unit").is_in(own.implode()))
    return list(each_row(others, "unit", lambda r: f"unit {r['unit']} is not {participant}'s."))


def _faults(
    session: Session, tables: list[Table], dates: list[date], who: str | None
) -> list[Fault]:
    if faults := [fault for table in tables for fault in table.faults]:
        return faults
    before, closed = stored.market_on(session, dates), list(closed_days(session))
    for table in tables:
        final = table.frame.filter(pl.col("trade_date").is_in(closed))
        faults += each_row(
            final.unique("trade_date", keep="first"),
            "trade_date",
            lambda row: f"{row['trade_date']} is final, and closed to submissions.",
        )
        if who is not None:
            faults += _not_theirs(table, before.tables["units"], who)
    if faults:  # further checks would quote other participants' data
        return faults
    merged = {t.name: stored.overlay(t.name, before.tables[t.name], t.frame) for t in tables}
    found = check_market(Market(before.settings, {**before.tables, **merged}))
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


def submit(
    store: Store,
    path: Path,
    name: str | None = None,
    participant: str | None = None,
    claim: str | None = None,
) -> Receipt:
    """Judge and record one file. A `claim` that is already on record gets its first receipt."""
    name = (name or path.name).encode(errors="replace").decode()
    data, tables, dates = None, [], []
    notices: list[str] = []
    with store.transaction() as session:
        columns = ", ".join(Receipt.__dataclass_fields__)
        if known := session.rows(f"SELECT {columns} FROM submissions WHERE claim = ?", claim):
            return Receipt(*known[0])
        try:
            if claim and path.is_symlink():
                raise BadInput(Fault(name, "is a link, not a regular file."))
            data = read_bytes(path)
            settings, places = (
                stored.market_settings(session),
                places_of(session.frame("FROM market_buses")),
            )
            read = TableReader(settings, places, notices.append).read(data, name, DAILY)
            if not (tables := [table for table in read if table.frame.height or table.faults]):
                raise BadInput(Fault(name, "has no rows."))
            dates = sorted({day for t in tables for day in t.frame["trade_date"].unique() if day})
            faults = _faults(session, tables, dates, participant)
            if not faults and participant is None:
                notices += _load_gaps(session, tables, dates)
        except BadInput as bad:
            faults = bad.faults
        receipt = Receipt(
            session.next_id("submissions", "submission_id"),
            datetime.now(UTC),
            name,
            participant,
            ", ".join(table.name for table in tables) or None,
            dates,
            "refused" if faults else "accepted",
            [str(fault).replace(path.name, name) if claim else str(fault) for fault in faults],
            notices,
            None if data is None else hashlib.sha256(data).hexdigest(),
        )
        session.insert("submissions", **vars(receipt), content=data, claim=claim)
        source = f"{name} (submission {receipt.submission_id})"
        for table in () if faults else tables:
            session.append(
                f"submitted_{table.name}",
                table.frame,
                submission_id=receipt.submission_id,
                file=source,
            )
    return receipt


def write_receipt(receipt: Receipt, beside: Path) -> None:
    path = beside.with_name(f"{receipt.file}.{receipt.submission_id}.receipt.txt")
    draft = path.with_name(f".{receipt.submission_id}.receipt.tmp")
    footer = f"Received {receipt.received_at:%Y-%m-%d %H:%M:%S} UTC. SHA-256 {receipt.sha256}."
    draft.write_text(f"{receipt}\n{footer}\n", "utf-8")
    draft.replace(path)
