"""Closing days to changes, in order."""

from collections.abc import Iterator
from datetime import UTC, date, datetime

from flows.intake.inbox import waiting
from flows.intake.ingest import ingest_if_changed
from flows.intake.readers.cells import Notify
from flows.releases import holds, release_due
from flows.request import Request
from flows.store.inputs import current_runs
from flows.store.pending import Tracker
from flows.store.runs import closed_days, unreleased
from flows.store.session import Session
from schemas.errors import BadInput, Fault

_FORCE = "--force closes it as it stands."


def _reasons_to_wait(session: Session, request: Request, days: list[date]) -> dict[date, str]:
    folder, store = request.folder, request.store
    states = Tracker(store).states(session, datetime.now(UTC), days)
    reasons = {
        own.day: f"its inputs have changed since its current run. Clear it first. {_FORCE}"
        for own in states
        if own.state != "cleared"
    }
    for day, why in holds(session, folder, store, unreleased(session)).items():
        reasons[day] = f"it is not released, since {why} {_FORCE}"
    for path in list(waiting(folder, store))[:1]:
        unread = f"{path} has not been read yet. Let pcm serve take it. {_FORCE}"
        return dict.fromkeys(days, unread) | reasons
    return reasons


def _refusals(
    open_days: list[date], asked: list[date], reasons: dict[date, str]
) -> Iterator[tuple[date, str]]:
    """A change to an open day could contradict a final one after it."""
    stays_open = None
    for day in open_days:
        if day in asked and day in reasons:
            yield day, reasons[day]
        elif day in asked and stays_open:
            yield day, f"{stays_open} is still open. Days become final in order."
        if day not in asked or day in reasons:
            stays_open = stays_open or day


def finalize(request: Request, notify: Notify, force: bool = False) -> list[date]:
    """Close all the days named or none, or with none named, what can be. Returns those closed."""
    store = request.store
    ingest_if_changed(request.folder, store, notify)
    with store.lock("clear", notify), store.change() as session:
        release_due(session, request.folder, store)
        runs = current_runs(session)
        open_days = sorted(set(runs) - closed_days(session))
        asked = [day for day in request.among(sorted(runs), "a result") if day in open_days]
        reasons = {} if force else _reasons_to_wait(session, request, asked)
        refused = dict(_refusals(open_days, asked, reasons))
        days = [day for day in asked if day not in refused]
        faults = [Fault(f"{day} stays open", reason) for day, reason in refused.items()]
        if faults and (request.first or request.last or not days):
            raise BadInput(faults)
        for day in days:
            session.insert(
                "closed_days", trade_date=day, run_id=runs[day], closed_at=datetime.now(UTC)
            )
        if force:
            release_due(session, request.folder, store)
    for fault in faults:
        notify(str(fault))
    return days
