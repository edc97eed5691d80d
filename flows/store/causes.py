"""Why a day is being cleared, in a few words."""

from datetime import date

from flows.store.inputs import current_run
from flows.store.session import Session
from schemas.checks.faults import listed


def rerun_cause(session: Session, day: date) -> str | None:
    """What has happened since its current run's inputs were read. None if it has no run."""
    if (run_id := current_run(session, day)) is None:
        return None
    # A run that was solved just before it was published has missed what came meanwhile.
    since = session.value(
        """SELECT CASE WHEN count(*) > 1 THEN max(published_at)
            ELSE min(published_at) - to_seconds(min(solve_seconds)) END
        FROM publications JOIN runs USING (run_id) WHERE run_id = ?""",
        run_id,
    )
    news = session.rows(
        """SELECT submission_id, status FROM submissions WHERE list_contains(trade_dates, $1)
        AND (status = 'accepted' AND received_at > $2 OR voided_at > $2) ORDER BY 1""",
        day,
        since,
    )
    if news:
        names = [f"{number} made void" if status == "void" else number for number, status in news]
        return f"{'submissions' if news[1:] else 'submission'} {listed(names, 3)}"
    earlier = "SELECT max(trade_date) FROM publications WHERE trade_date < ? AND published_at > ?"
    if revised := session.value(earlier, day, since):
        return f"a change to {revised}"
    return "a change to the folder"
