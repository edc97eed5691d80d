"""Approving runs for release."""

from dataclasses import dataclass
from datetime import date

from pcm.intake.ingest import ingest_if_changed
from pcm.intake.readers.cells import Notify, ignore
from pcm.releases import obstacles, release_due
from pcm.request import Request
from pcm.store.approvals import Unapproved, record_approval, unapproved
from pcm.store.inputs import current_run, current_runs
from pcm.store.runs import run_row
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault


@dataclass(frozen=True)
class Approved:
    trade_date: date
    run_id: int
    revision: int
    held_because: str | None  # None if it is now released


def _day_of(session: Session, request: Request, run_id: int) -> date:
    """The run's date. Raises BadInput unless it is current, and within the dates asked for."""
    day: date = run_row(session, run_id)["trade_date"]
    if not request.covers(day):
        raise BadInput(Fault("--run", f"run {run_id} is of {day}, which the dates leave out."))
    if (current := current_run(session, day)) != run_id:
        instead = f"Run {current} is." if current else "That day has none."
        cause = f"run {run_id} is not the current run of {day}, so it cannot be approved."
        raise BadInput(Fault("--run", f"{cause} {instead}"))
    return day


def _asked_for(session: Session, request: Request, run_id: int | None) -> list[Unapproved]:
    days = sorted(current_runs(session))
    if run_id is not None:
        days = [_day_of(session, request, run_id)]
    elif request.first or request.last:
        days = request.among(days, "a result")
    return [run for day, run in unapproved(session).items() if day in days]


def approve(
    request: Request, by: str, run_id: int | None = None, notify: Notify = ignore
) -> list[Approved]:
    """Approve the runs that need it, or only `run_id`, and return those that it approved.

    It approves all of them or none. Each is released at once, unless something else holds it.
    """
    folder, store = request.folder, request.store
    with store.read() as session:  # a bad request is refused before anything changes
        _asked_for(session, request, run_id)
    ingest_if_changed(folder, store, notify)
    with store.read() as session:
        if not (seen := _asked_for(session, request, run_id)):
            return []
    with store.change() as session:
        # A rerun may have been published while this waited for the lock.
        for run in seen:
            _day_of(session, request, run.run_id)
        runs = [run for run in unapproved(session).values() if run in seen]
        for run in runs:
            record_approval(session, run, by)
        release_due(session, folder, store)
        held = obstacles(session, folder, store, [run.trade_date for run in runs])
    return [Approved(r.trade_date, r.run_id, r.revision, held.get(r.trade_date)) for r in runs]
