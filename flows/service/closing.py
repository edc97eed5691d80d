"""Closing days to changes."""

from datetime import UTC, date, datetime

from flows.intake.inbox import waiting
from flows.intake.ingest import ingest_if_changed
from flows.intake.readers.cells import Notify
from flows.request import Request
from flows.store.inputs import current_run
from flows.store.pending import Tracker
from schemas.errors import BadInput, Fault


def finalize(request: Request, notify: Notify, accept_current: bool = False) -> list[date]:
    """Close the cleared days asked for, all or none. Returns those that were still open."""
    store = request.store
    ingest_if_changed(request.folder, store, notify)
    with store.lock("clear", notify), store.change() as session:
        states = {s.day: s.state for s in Tracker(store).states(session, datetime.now(UTC))}
        runs = {day: run_id for day in states if (run_id := current_run(session, day))}
        days = [day for day in request.among(list(runs), "a result") if states[day] != "final"]
        advice = "Clear it first, or close it as it stands with --force."
        faults = [
            Fault(str(day), f"its inputs have changed since its current run. {advice}")
            for day in days
            if states[day] != "cleared"
        ]
        if days and (unread := waiting(request.folder)):
            cause = "has not been read yet. Let pcm serve take it, or close anyway with --force."
            faults.append(Fault(str(next(iter(unread))), cause))
        if faults and not accept_current:
            raise BadInput(faults)
        for day in days:
            session.insert(
                "closed_days", trade_date=day, run_id=runs[day], closed_at=datetime.now(UTC)
            )
    return days
