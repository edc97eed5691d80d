"""How a market stands, and what in it needs the operator."""

import time
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pcm.analysis.trade_off import dollars
from pcm.intake.inbox import waiting
from pcm.intake.inbox_rights import closed_to_us
from pcm.intake.ingest import ingest_if_changed
from pcm.releases import catch_up
from pcm.report.wording import shortages
from pcm.request import Request
from pcm.service.approval_queue import approval_queue
from pcm.service.outlook import outlook
from pcm.service.presence import should_be_served
from pcm.store.continuity import breaks
from pcm.store.inputs import folder_faults, market_settings, participants
from pcm.store.pending import Tracker, due_at
from pcm_schemas.checks.faults import figure, named_hours
from pcm_schemas.errors import BadInput, StoreError

# How long work may wait for a service, or for a work pool's sweep, before it counts as stuck.
PATIENCE = timedelta(minutes=5)
_RUN = ("revision", "mechanism", "pricing", "status", "payment")


def market_status(request: Request) -> dict[str, Any]:
    """The market's state and problems, as plain data that `pcm status --format json` prints."""
    store, faults, now = request.store, list[str](), datetime.now(UTC)
    clearing = store.exists and store.is_locked("clear")
    try:
        ingest_if_changed(request.folder, store)
    except BadInput as bad:
        if not store.exists:
            raise
        faults = [str(fault) for fault in bad.faults]
    try:
        catch_up(request.folder, store)
        unpublished = None
    except StoreError as error:
        unpublished = f"The public file is not up to date. {error}"
    serving = store.is_locked("serve")
    attended = serving or _age(store.state / "swept") < PATIENCE
    with store.read() as session:
        settings = market_settings(session)
        faults = faults or [str(fault) for fault in folder_faults(session)]
        states = {s.day: s.state for s in Tracker(store).states(session, now)}
        ahead = outlook(session, now, states, attended or should_be_served(store), request.covers)
        days = list(filter(request.covers, states))
        if (request.first or request.last) and not ahead:
            request.among(list(states))  # which refuses dates that match nothing
        queue = approval_queue(session, request.folder, store, days)
        broken, senders = breaks(session, days), participants(session)
        released = dict(session.rows("SELECT trade_date, revision FROM released_runs"))
        runs = session.rows(f"SELECT trade_date, {', '.join(_RUN)} FROM current_runs")
        failures = session.frame(
            """SELECT trade_date, failed_at, kind, message FROM failures WHERE NOT is_comparison
            QUALIFY failure_id = max(failure_id) OVER (PARTITION BY trade_date) ORDER BY 1"""
        ).to_dicts()
        short = session.frame("FROM current_shortages").partition_by("trade_date", as_dict=True)
        above = dict(
            session.rows("SELECT trade_date, -saving FROM current_savings WHERE saving < 0")
        )
        judged = dict(session.rows("SELECT status, count(*) FROM submissions GROUP BY 1"))
    today = now.astimezone(ZoneInfo(settings.timezone)).date()
    current = {day: dict(zip(_RUN, rest)) for day, *rest in runs}
    last_failed = {failure["trade_date"]: failure["kind"] for failure in failures}
    unread = waiting(request.folder, store)

    def problems() -> Iterator[tuple[str, date | None, str]]:
        if faults:
            yield "folder", None, "The folder has faults. Run pcm check."
        # Work that was due, or came in, a moment ago is on its way.
        busy = clearing or (attended and _age(store.path) < PATIENCE)
        for day in days:
            clear = f"pcm clear --date {day}"
            then = "" if attended else f", then run {clear}"
            late = now - due_at(day, settings) > (PATIENCE if attended else timedelta())
            if (day,) in short and states[day] != "final":
                advice = "Submit a correction, or accept it with pcm finalize."
                yield "shortage", day, f"{day} has a shortage. {advice}"
            if states[day] == "failed":
                is_missed = day not in released and now > settings.gate(day)
                unseen = ", and has no public prices" * is_missed
                yield "failed", day, f"{day} failed{unseen}. Mend the cause{then}."
            elif states[day] == "pending" and (late or day in current) and not busy:
                yield "overdue", day, f"{day} is overdue. Run {clear}, or start the service."
            elif states[day] == "withdrawn" and late and day >= today:
                yield "overdue", day, f"{day} is overdue, and has lost its load or its bids."
            if day in broken and not (busy and states[day] == "pending"):
                advice = "It is final." if states[day] == "final" else f"Run {clear}."
                yield "history", day, f"{broken[day]} {advice}"
        for day in sorted(d for d in last_failed if d and d not in states and d >= today):
            yield "overdue", day, f"{day} is overdue, and has no load or no bids yet."
        for run in queue:
            if not run["held_because"]:
                advice = f"Run pcm approve with --run {run['run_id']}."
                yield "approval", run["date"], f"{run['date']} waits for approval. {advice}"
        for own in ahead:
            if own["short_hours"] and own["is_gate_open"]:
                yield "capacity", own["date"], _short_of_offers(own)
        if unread and (not attended or now - min(unread.values()) > PATIENCE):
            yield (
                "inbox",
                None,
                f"The inbox is jammed: {min(unread, key=unread.__getitem__)} is not being taken.",
            )
        for name in filter(senders.__contains__, closed_to_us(request.folder)):
            yield "inbox", None, f"This account may not take files from inbox/{name}."
        if unpublished:
            yield "public", None, unpublished
        if not store.has_room:
            yield "disk", None, "The disk has no room for a copy of the store. Free some."
        if not serving and should_be_served(store):
            yield "service", None, "The service should be running, and is not. Start pcm serve."

    return {
        "above_practice": [
            f"{day} costs consumers {dollars(above[day])} more than today's practice."
            for day in days
            if day in above and states[day] != "final"
        ],
        "shortages": [
            f"{day} {line}" for day in days if (day,) in short for line in shortages(short[day,])
        ],
        "days": [
            {
                "date": d,
                "state": states[d],
                **current.get(d, dict.fromkeys(_RUN)),
                "last_failure": last_failed.get(d),
                "released_revision": released.get(d),
            }
            for d in days
        ],
        "pending_days": sum(state == "pending" for state in states.values()),
        "inbox_files": len(unread),
        "submissions": {name: judged.get(name, 0) for name in ("accepted", "refused", "void")},
        "service_running": serving,
        "clearing": clearing,
        "folder_faults": faults,
        "failures": [
            f for f in failures if f["trade_date"] in days or f["trade_date"] not in states
        ],
        "awaiting_approval": queue,
        "outlook": ahead,
        "problems": [dict(zip(("kind", "date", "message"), problem)) for problem in problems()],
    }


def _short_of_offers(day: dict[str, Any]) -> str:
    most_mw = figure(max(own["short_mw"] for own in day["hours"]))
    return (
        f"{day['date']} is short by up to {most_mw} MW, in {named_hours(day['short_hours'])}. "
        f"Get more offers before its gate closes, at {day['gate']:%F %H:%M %Z}."
    )


def _age(path: Path) -> timedelta:
    return timedelta(seconds=time.time() - (path.stat().st_mtime if path.exists() else 0))
