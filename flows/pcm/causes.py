"""Why a cleared day is being cleared again."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from pcm.intake.changes import differing
from pcm.intake.receipts import Receipt, receipts
from pcm.store import inputs as stored
from pcm.store.inputs import MOST_AGE
from pcm.store.runs import run_row
from pcm.store.session import Session
from pcm_schemas.checks.faults import listed
from pcm_schemas.inputs import day_inputs
from pcm_schemas.rows import DAILY, REPLACES
from pcm_schemas.standing import BIDDERS, latest_before


def rerun_cause(
    session: Session, day: date, without: Sequence[int] = ()
) -> tuple[str, list[Receipt]] | None:
    """Why a day needs a rerun: a short phrase, and the receipts of any submissions behind it.

    None if the day has no run yet. The submissions in `without` are ignored.
    """
    if (run_id := stored.current_run(session, day)) is None:
        return None
    query = "SELECT max(published_at) FROM publications WHERE run_id = ?"
    published = session.value(query, run_id)
    numbers = _new_submissions(session, day, run_id, without)
    reaches_it = "list_contains(trade_dates, $1)"
    if stored.market_settings(session).standing_offers:
        reaches_it += " OR (kind LIKE '%bids%' AND trade_dates[1] < $1)"
    found = {
        "submission": receipts(session, "list_contains(?::BIGINT[], submission_id)", numbers),
        "void submission": receipts(session, f"({reaches_it}) AND voided_at > $2", day, published),
    }
    if news := [receipt for own in found.values() for receipt in own]:
        names = (
            f"{kind} {listed([r.submission_id for r in own], 3)}"
            for kind, own in found.items()
            if own
        )
        return " and ".join(names), news
    revised = session.value(
        """SELECT max(trade_date) FROM publications
        WHERE trade_date >= ? AND trade_date < ? AND coalesce(withdrawn_at, published_at) > ?""",
        day - MOST_AGE,
        day,
        published,
    )
    return f"a change to {revised}" if revised else "changed inputs", []


def _new_submissions(session: Session, day: date, run_id: int, without: Sequence[int]) -> list[int]:
    """The ids of the submissions whose rows make the day's inputs differ from the run's."""
    market = stored.market_on(session, [day], without=without)
    market = stored.with_earlier_offers(session, market, day, without)
    before = stored.load_inputs(session, run_row(session, run_id)["input_hash"]).tables
    now, files = day_inputs(market, day).tables, set()
    for name in DAILY:
        changed, rows = differing(before[name], now[name]), market.tables[name]
        if name in BIDDERS:
            stands = latest_before(name, rows, day).with_columns(trade_date=day)
            rows = pl.concat([rows, stands])
        files |= set(rows.join(changed, REPLACES[name], "semi", nulls_equal=True)["file"])
    return [number for file in files if (number := stored.submission_of(file))]
