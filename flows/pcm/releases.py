"""Releasing a day's run, once nobody can rebid on what it shows, and any approval is given."""

from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path

from pcm.approval_calls import call_for_approval, uncalled
from pcm.causes import rerun_cause
from pcm.events import Emit, emit_if_known
from pcm.intake.inbox import waiting
from pcm.intake.inbox_rights import hidden_from_us, tend_taken
from pcm.intake.judging import lateness
from pcm.intake.receipts import receipts
from pcm.store.approvals import unapproved
from pcm.store.database import Store
from pcm.store.inputs import market_settings
from pcm.store.pending import Tracker
from pcm.store.runs import lost_days, release, unreleased, withdraw_lost_days
from pcm.store.session import Session
from pcm_schemas.errors import StoreError

_OUTDATED = "its inputs have changed. Clear it again, and approve the new run."


def _corrected_since_release(session: Session) -> set[date]:
    """The final days that have a public run, and whose current run is a correction."""
    query = """SELECT trade_date FROM current_runs SEMI JOIN corrections USING (run_id)
        SEMI JOIN released_runs USING (trade_date)"""
    return {day for (day,) in session.rows(query)}


def _sealed(session: Session, folder: Path, store: Store, days: list[date]) -> dict[date, str]:
    """For each of these days that its gate or the inbox keeps from release, the reason."""
    settings, now = market_settings(session), datetime.now(UTC)
    if settings.open_bidding or not days:
        return {}
    days = sorted(set(days) - _corrected_since_release(session))
    gates = {day: settings.gate(day) for day in days}
    found = {
        day: f"its gate is open until {gate:%F %H:%M %Z}."
        for day, gate in gates.items()
        if now <= gate
    }
    if not (past_the_gate := [day for day in days if day not in found]):
        return found
    unread = waiting(folder, store, unknown_to=session)
    hidden = hidden_from_us(session, folder, store)
    first = min(unread, key=unread.__getitem__, default=None)
    for day in past_the_gate:
        if first and unread[first] <= gates[day]:
            found[day] = f"{first} arrived before its gate, and pcm serve has yet to take it."
        elif hidden:
            found[day] = f"this account cannot see whether a file waits in inbox/{hidden[0]}."
    return dict(sorted(found.items()))


def holds(session: Session, folder: Path, store: Store, days: list[date]) -> dict[date, str]:
    """For each of these days that its gate, the inbox or approval keeps from release, why."""
    found = _sealed(session, folder, store, days)
    for day, run in unapproved(session).items():
        if day in days:
            start = f"{found[day]} It also" if day in found else "it"
            found[day] = f"{start} waits for approval, by pcm approve with --run {run.run_id}."
    return dict(sorted(found.items()))


def _lacks_nothing_on_time(session: Session, day: date) -> bool:
    """Whether the current run has every on-time submission, although its rerun failed."""
    settings = market_settings(session)
    # One for an earlier date can reach the day too, as an offer that stands.
    sent = receipts(session, "trade_dates[1] <= ? AND arrived_by > ?", day, settings.gate(day))
    late = [r.submission_id for r in sent if lateness(day, settings, r.arrived_by, r.participant)]
    _, news = rerun_cause(session, day, without=late) or ("", [])
    return not news


def obstacles(session: Session, folder: Path, store: Store, days: list[date]) -> dict[date, str]:
    """For each of these days whose current run could not be released even if approved, why."""
    found = _sealed(session, folder, store, days)
    if free := set(days) - set(found):
        states = Tracker(store).states(session, datetime.now(UTC), free)
        ready = {
            own.day
            for own in states
            if own.state in ("cleared", "final")
            or (own.state == "failed" and _lacks_nothing_on_time(session, own.day))
        }
        found |= dict.fromkeys(free - ready, _OUTDATED)
    return found


def _due(session: Session, folder: Path, store: Store) -> list[date]:
    """The unreleased days that may be released now."""
    days = set(unreleased(session)) - set(unapproved(session))
    return sorted(days.difference(obstacles(session, folder, store, sorted(days))))


def release_due(session: Session, folder: Path, store: Store) -> None:
    """Within a change, release each run whose time has come."""
    withdraw_lost_days(session)
    for day in _due(session, folder, store):
        release(session, day)


def announce(folder: Path, store: Store, emit: Emit = emit_if_known) -> None:
    """Emit an event for each run that has come to wait for nothing but approval."""
    with store.read() as session:
        runs = uncalled(store, unapproved(session).values())
        held = obstacles(session, folder, store, [run.trade_date for run in runs])
    if ready := [run for run in runs if run.trade_date not in held]:
        with suppress(StoreError, OSError):  # this account may only be able to read
            call_for_approval(store, ready, emit)


def catch_up(folder: Path, store: Store, emit: Emit = emit_if_known) -> None:
    """Release or announce the days that are due, and mend the public file and access to files.

    Usually there is nothing to do. A gate, a kill, a chmod or an upgrade can leave something.
    """
    with store.kept_open():
        with store.read() as session:
            is_behind = bool(lost_days(session) or _due(session, folder, store))
        if is_behind or store.is_open_to_all:
            with store.change() as session:
                release_due(session, folder, store)
        store.close_folders()
        tend_taken(folder, store)
        store.keep_public()
        announce(folder, store, emit)
