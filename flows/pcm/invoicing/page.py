"""One invoice as a page that needs no other file, and names no other participant."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from typing import Any

import polars as pl

from pcm.report.rendering import template
from pcm.store.day_states import FINAL, NO_RUN, Span
from pcm_schemas.checks.faults import date_spans

Line = dict[str, Any]

# In the order of the page.
_CHARGES = {
    "energy": "Energy sold",
    "reserve": "Reserve",
    "startup": "Start-up",
    "no_load": "No-load",
    "make_whole": "Make-whole",
    "load_energy": "Energy taken",
    "bid_make_whole": "Bid make-whole",
    "load_reserve": "Share of reserve",
    "load_uplift": "Share of uplift",
    "congestion_rent": "Congestion rent",
}
_PLACE = {charge: place for place, charge in enumerate(_CHARGES)}


@dataclass(frozen=True)
class Invoice:
    invoice_id: int
    market: str
    participant: str
    issued_at: datetime  # in the market's time zone
    amount: Decimal  # positive is owed to the participant
    lines: pl.DataFrame
    days: list[Span]  # its whole range


def _place(line: Line) -> tuple[int, str]:
    return _PLACE.get(line["charge"], len(_PLACE)), line["charge"]


def _total(lines: Iterable[Line]) -> Decimal:
    return sum((line["amount"] for line in lines), Decimal("0.00"))


def _by_run(lines: list[Line]) -> list[list[Line]]:
    run = itemgetter("trade_date", "revision")
    return [sorted(own, key=_place) for _, own in groupby(sorted(lines, key=run), run)]


def _not_here(invoice: Invoice, charged: set[date]) -> dict[str, str]:
    """Return the dates of the range that have no line of their own, as text, by the reason."""
    reasons: dict[str, list[str]] = {}
    idle = []
    for span in invoice.days:
        if span.state == FINAL:
            days = (span.first + timedelta(n) for n in range((span.last - span.first).days + 1))
            idle += [day for day in days if day not in charged]
        else:
            reason = "not final (no run)" if span.state == NO_RUN else span.state
            reasons.setdefault(reason, []).append(str(span))
    if idle:
        reasons["final, with no charges"] = [date_spans(idle, most=len(idle))]
    return {reason: ", ".join(dates) for reason, dates in reasons.items()}


def page_of(invoice: Invoice) -> str:
    """Return the invoice as HTML."""
    lines = invoice.lines.to_dicts()
    first_time = [line for line in lines if not line["is_correction"]]
    by_charge = groupby(sorted(first_time, key=_place), itemgetter("charge"))
    return template("invoice.html").render(
        invoice=invoice,
        label=lambda charge: _CHARGES.get(charge, charge),
        total=_total,
        charges={charge: _total(own) for charge, own in by_charge},
        days=_by_run(first_time),
        corrections=_by_run([line for line in lines if line["is_correction"]]),
        not_here=_not_here(invoice, {line["trade_date"] for line in first_time}),
    )
