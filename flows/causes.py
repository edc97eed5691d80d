"""Why a cleared day is being cleared again."""

from datetime import date, timedelta

from flows.intake.receipts import Receipt, receipts
from flows.store.inputs import current_run
from flows.store.session import Session
from pcm_core.day.carry_over import MOST_AGE
from schemas.checks.faults import listed

# Between a run's solve and its publication.
_SETTLING = timedelta(seconds=2)


def rerun_cause(session: Session, day: date) -> tuple[str, list[Receipt]] | None:
    """In a few words, and with any submissions behind it. None if the day has no run yet."""
    if (run_id := current_run(session, day)) is None:
        return None
    published, solve_seconds = session.rows(
        """SELECT max(published_at), if(count(*) = 1, max(solve_seconds), 0)
        FROM publications JOIN runs USING (run_id) WHERE run_id = ?""",
        run_id,
    )[0]
    # It has missed what came while it was being solved.
    since = published - timedelta(seconds=solve_seconds) - _SETTLING
    is_new = "status = 'accepted' AND received_at > $2 OR voided_at > $2"
    if news := receipts(session, f"list_contains(trade_dates, $1) AND ({is_new})", day, since):
        names = [f"{r.submission_id}{' made void' if r.void_reason else ''}" for r in news]
        return f"{'submissions' if news[1:] else 'submission'} {listed(names, 3)}", news
    revised = session.value(
        """SELECT max(trade_date) FROM publications
        WHERE trade_date >= ? AND trade_date < ? AND published_at > ?""",
        day - MOST_AGE,
        day,
        published,
    )
    return f"a change to {revised or 'the folder'}", []
