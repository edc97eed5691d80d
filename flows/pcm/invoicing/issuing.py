"""Issuing invoices, all in one change of the store, and reading them back."""

import gzip
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from pcm.invoicing.due import Due, due
from pcm.invoicing.files import Destination, file_of
from pcm.invoicing.page import Invoice, page_of
from pcm.request import Request
from pcm.store.inputs import market_settings
from pcm.store.session import Session
from pcm_schemas.checks.faults import listed
from pcm_schemas.errors import AuditFailed, BadInput, Fault, StoreError

_ASTRAY = """
    SELECT participant FROM (
        SELECT participant, amount FROM invoices
        UNION ALL SELECT participant, -amount FROM settlements WHERE run_id IN (
            SELECT run_id FROM released_runs SEMI JOIN invoice_lines USING (trade_date)
        )
    ) GROUP BY 1 HAVING sum(amount) != 0 ORDER BY 1"""


@dataclass(frozen=True)
class Invoiced:
    due: Due  # as it stood before the issue
    invoices: list[Invoice]  # none if nothing was due
    folder: Path
    pages_written: int


def _check(session: Session, invoices: list[Invoice]) -> None:
    """Raise AuditFailed unless the issue sums to zero, and all invoices to the settlements."""
    if rest := sum(invoice.amount for invoice in invoices):
        wrong = f"they would sum to {rest}, and not to zero"
    elif astray := [name for (name,) in session.rows(_ASTRAY)]:
        wrong = f"those of {listed(astray)} would not sum to their settlements"
    else:
        return
    raise AuditFailed(f"No invoice was issued, since {wrong}. Run pcm audit on those days.")


def _issue(session: Session, owed: Due, market: str, last: date) -> list[Invoice]:
    """Within a change, store an invoice and its page for each participant that has lines."""
    now = datetime.now(UTC).astimezone(ZoneInfo(market_settings(session).timezone))
    theirs = owed.lines.partition_by("participant", as_dict=True)
    invoices = [
        Invoice(number, market, str(name), now, Decimal(lines["amount"].sum()), lines, owed.days)
        for number, ((name,), lines) in enumerate(
            theirs.items(), session.next_id("invoices", "invoice_id")
        )
    ]
    if not invoices:  # another pcm issued them meanwhile
        return []
    heads = pl.DataFrame(
        [(each.invoice_id, each.participant, each.amount) for each in invoices],
        {"invoice_id": pl.Int64, "participant": pl.String, "amount": owed.lines["amount"].dtype},
        orient="row",
    )
    session.append(
        "invoices",
        heads,
        issued_at=now,
        issue_id=session.next_id("invoices", "issue_id"),
        from_date=owed.days[0].first if owed.days else None,
        to_date=last,
    )
    lines = owed.lines.join(heads.drop("amount"), on="participant", maintain_order="left")
    session.append("invoice_lines", lines.drop("participant"))
    _check(session, invoices)
    # The bytes are kept, since a later release would draw them otherwise. They are packed, since
    # every change copies the store.
    pages = heads.select(
        "invoice_id",
        file=pl.Series([file_of(each.invoice_id, each.participant) for each in invoices]),
        html_gzip=pl.Series([gzip.compress(page_of(each).encode()) for each in invoices]),
    )
    session.append("invoice_pages", pages)
    return invoices


def stored_pages(session: Session, last: date | None = None) -> list[tuple[str, bytes]]:
    """Return the path and the packed bytes of every page.

    With `last`, only of those issued up to that date, or else up to the latest date before it.
    """
    return session.rows(
        """SELECT file, html_gzip FROM invoice_pages JOIN invoices USING (invoice_id)
        WHERE $1::DATE IS NULL OR to_date = (SELECT max(to_date) FROM invoices WHERE to_date <= $1)
        ORDER BY invoice_id""",
        last,
    )


def invoice(request: Request, out: Path | None = None) -> Invoiced:
    """Issue what is due up to the request's last date, and write the pages that are not there.

    The folder beside the store gets every page ever issued, and `out` only those for that date.
    """
    store, last, invoices = request.store, request.last, list[Invoice]()
    if last is None:
        raise BadInput(Fault("--to", "is needed: the last trade date to invoice."))
    destination = Destination(request, out)
    with store.read() as session:
        owed = due(session, last)
    if owed.lines.height:
        destination.prepare()
        with store.change() as session:
            invoices = _issue(session, owed := due(session, last), request.market, last)
    with store.read() as session:
        pages = stored_pages(session, last if out else None)
    try:
        written = sum(destination.write(file, gzip.decompress(page)) for file, page in pages)
    except OSError as error:
        raise StoreError(
            f"Could not write {error.filename or destination.folder}: {error.strerror}. The "
            "invoices are issued. Run the command again to write their pages."
        ) from error
    return Invoiced(owed, invoices, destination.folder, written)
