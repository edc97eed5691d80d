"""What a sender is told of a submission, and the record of them all."""

from dataclasses import dataclass, fields, replace
from datetime import date, datetime
from zoneinfo import ZoneInfo

from pcm.intake.dropbox import Dropbox
from pcm.store.inputs import market_settings
from pcm.store.session import Session
from pcm_schemas.checks.faults import date_spans


@dataclass(frozen=True)
class Receipt:
    """A row of `submissions`, with its arrival in the market's time zone."""

    submission_id: int
    arrived_by: datetime
    received_at: datetime
    file: str
    participant: str | None
    kind: str | None
    trade_dates: list[date]
    status: str
    reasons: list[str]
    changes: list[str]
    notices: list[str]
    late_reason: str | None
    void_reason: str | None
    sha256: str | None

    @property
    def arrival(self) -> str:
        """The local time of arrival, as text."""
        return f"{self.arrived_by:%F %T %Z}"

    @property
    def span(self) -> str:
        """The trade dates, as text."""
        return date_spans(self.trade_dates, most=2)

    def __str__(self) -> str:
        about = f" ({self.kind} for {self.span})" if self.span else ""
        head = f"Submission {self.submission_id}, {self.file}{about}: {self.status}."
        voided = (
            [f"It was made void: {self.void_reason}", "Its receipt said:"]
            if self.void_reason
            else []
        )
        said = [*self.reasons, *self.changes, *self.notices]
        return "\n  ".join([head, *voided, *said, f"It arrived at {self.arrival}."])


def receipts(session: Session, where: str = "true", *values: object) -> list[Receipt]:
    """Return the receipts that match the SQL condition `where`, in order of arrival.

    A submission that an earlier release stored has only `arrived_at`, its estimate of the time.
    """
    columns = ", ".join(field.name for field in fields(Receipt))
    rows = session.rows(
        f"""SELECT {columns} FROM (
            SELECT * REPLACE (coalesce(arrived_by, arrived_at) AS arrived_by) FROM submissions)
        WHERE {where} ORDER BY arrived_at, submission_id""",
        *values,
    )
    zone = ZoneInfo(market_settings(session).timezone)
    found = (Receipt(*row) for row in rows)
    return [replace(r, arrived_by=r.arrived_by.astimezone(zone)) for r in found]


def storable(text: str) -> str:
    """Return valid Unicode, with "?" for any bytes of a file's name that are not text."""
    return text.encode(errors="replace").decode()


def write_receipt(receipt: Receipt, beside: Dropbox, sender_uid: int) -> None:
    """Write a receipt that only its sender can read, since it can quote an offer."""
    footer = f"Recorded {receipt.received_at:%Y-%m-%d %H:%M:%S} UTC."
    footer += f" SHA-256 {receipt.sha256}." if receipt.sha256 else ""
    ask = "Other accounts can read this folder, so ask the operator for the rest."
    in_brief = replace(receipt, reasons=[ask], changes=[], notices=[], void_reason=None)
    name = f"{receipt.file}.{receipt.submission_id}.receipt.txt"
    beside.write(name, f"{receipt}\n{footer}\n", sender_uid, f"{in_brief}\n")
