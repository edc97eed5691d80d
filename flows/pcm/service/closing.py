"""Closing days to changes, in order."""

from collections.abc import Collection, Iterator
from datetime import UTC, date, datetime

from pcm.intake.inbox import waiting
from pcm.intake.inbox_rights import hidden_from_us
from pcm.intake.ingest import ingest_if_changed
from pcm.intake.readers.cells import Notify
from pcm.releases import announce, holds, release_due
from pcm.request import Request
from pcm.store.inputs import MOST_AGE, current_runs
from pcm.store.pending import Tracker
from pcm.store.runs import closed_days, unreleased
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault

_FORCE = "--force closes it as it stands."


def _reasons_to_wait(
    session: Session, request: Request, days: list[date], states: dict[date, str]
) -> dict[date, str]:
    folder, store = request.folder, request.store
    reasons = {
        day: f"its inputs have changed since its current run. Clear it first. {_FORCE}"
        for day in days
        if states[day] != "cleared"
    }
    for day, why in holds(session, folder, store, unreleased(session)).items():
        stale = " Its inputs have changed, so clear it first." * (day in reasons)
        reasons[day] = f"it is not released, since {why}{stale} {_FORCE}"
    unread = [
        f"{path} has not been read yet. Let pcm serve take it." for path in waiting(folder, store)
    ]
    unread += [
        f"this account cannot read inbox/{n}." for n in hidden_from_us(session, folder, store)
    ]
    return dict.fromkeys(days, f"{unread[0]} {_FORCE}") | reasons if unread else reasons


def _uncleared_before(
    days: list[date], states: dict[date, str], current: Collection[date]
) -> dict[date, str]:
    """For each day that follows an uncleared one, why closing it could break continuity."""
    owed = [day for day in states if states[day] in ("pending", "failed") and day not in current]
    return {
        day: f"{earlier} has no run yet, and this day would not follow from one."
        for day in days
        for earlier in owed
        if earlier < day <= earlier + MOST_AGE
    }


def _refusals(
    open_days: list[date], asked: list[date], reasons: dict[date, str]
) -> Iterator[tuple[date, str]]:
    """Each day asked for that must stay open, and why. Days become final only in order."""
    stays_open = None
    for day in open_days:
        if day in asked and day in reasons:
            yield day, reasons[day]
        elif day in asked and stays_open:
            yield day, f"{stays_open} is still open. Days become final in order."
        if day not in asked or day in reasons:
            stays_open = stays_open or day


def finalize(request: Request, notify: Notify, force: bool = False) -> list[date]:
    """Make days final, and return those that it closed.

    It closes all the days named or none. With none named, it closes those that it can.
    """
    store = request.store
    ingest_if_changed(request.folder, store, notify)
    with store.lock("clear", notify), store.change() as session:
        release_due(session, request.folder, store)
        runs = current_runs(session)
        open_days = sorted(set(runs) - closed_days(session))
        asked = [day for day in request.among(sorted(runs), "a result") if day in open_days]
        states = {own.day: own.state for own in Tracker(store).states(session, datetime.now(UTC))}
        reasons = {} if force else _reasons_to_wait(session, request, asked, states)
        is_named, early = request.first or request.last, _uncleared_before(asked, states, runs)
        if not (is_named or force):
            advice = "Clear that first, or name this day with --date."
            reasons = {day: f"{why} {advice}" for day, why in early.items()} | reasons
        refused = dict(_refusals(open_days, asked, reasons))
        days = [day for day in asked if day not in refused]
        faults = [Fault(f"{day} stays open", reason) for day, reason in refused.items()]
        if (is_named and faults) or not (is_named or days):
            raise BadInput(faults or Fault(str(request.folder), "has no open day with a run."))
        for day in days:
            session.insert(
                "closed_days", trade_date=day, run_id=runs[day], closed_at=datetime.now(UTC)
            )
        if force:
            release_due(session, request.folder, store)
    announce(request.folder, store)
    for said in [*faults, *(f"Warning: {day}: {early[day]}" for day in days if day in early)]:
        notify(str(said))
    return days
