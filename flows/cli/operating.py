"""The operator's commands."""

from argparse import Namespace
from contextlib import suppress
from datetime import UTC, datetime

from flows.cli.requests import request_of
from flows.cli.terminal import say, say_table, tell
from flows.closing import finalize
from flows.inbox import waiting
from flows.pending import Tracker
from flows.pipeline import ingest_if_changed
from flows.service.supervisor import serve
from flows.submissions import submit, write_receipt
from schemas.errors import BadInput, Fault


def serve_command(args: Namespace) -> int:
    def log(text: str) -> None:
        say(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}")

    serve(request_of(args), args.host, args.port, log)
    return 0


def submit_command(args: Namespace) -> int:
    request = request_of(args)
    store, receipts = request.store, []
    if missing := [path for path in args.files if not path.is_file()]:
        raise BadInput(Fault(str(path), "is not a file.") for path in missing)
    ingest_if_changed(request.folder, store, tell)
    for path in args.files:
        receipts.append(receipt := submit(store, path, participant=args.participant))
        (say if receipt.status == "accepted" else tell)(str(receipt))
        with suppress(OSError):  # the file may lie in a folder that is not ours to write in
            write_receipt(receipt, path)
    store.publish()
    accepted = [receipt for receipt in receipts if receipt.status == "accepted"]
    if accepted and not store.is_locked("serve"):
        say("No service is running, so run pcm clear to bring the results up to date.")
    return 0 if accepted == receipts else BadInput.exit_code


def status_command(args: Namespace) -> int:
    request = request_of(args)
    store, code = request.store, 0
    try:
        ingest_if_changed(request.folder, store)
    except BadInput as bad:
        if not store.exists:
            raise
        tell(f"{bad}\nThe folder has faults, so this is as it was last read.")
        code = bad.exit_code
    with store.transaction(writes=False) as session:
        states = {s.day: s.state for s in Tracker(store).states(session, datetime.now(UTC))}
        query = "SELECT trade_date, revision, mechanism, pricing, status, payment FROM current_runs"
        current = {day: rest for day, *rest in session.rows(query)}
        failures = session.rows(
            """SELECT trade_date, strftime(failed_at, '%Y-%m-%d %H:%M:%S UTC'), kind, message
            FROM failures WHERE NOT is_comparison
            QUALIFY failure_id = max(failure_id) OVER (PARTITION BY trade_date) ORDER BY 1"""
        )
        judged = dict(session.rows("SELECT status, count(*) FROM submissions GROUP BY 1"))
    days = request.among(list(states)) if request.first or request.last else list(states)
    last_failed = {day: kind for day, _, kind, _ in failures}
    say_table(
        ["date", "state", "revision", "mechanism", "pricing", "status", "payment", "last failure"],
        [(day, states[day], *current.get(day, [None] * 5), last_failed.get(day)) for day in days],
    )
    pending = sum(state == "pending" for state in states.values())
    say(f"\nPending: {pending} day(s) to clear, {len(waiting(request.folder))} file(s) in inbox/.")
    say(f"Submissions: {judged.get('accepted', 0)} accepted, {judged.get('refused', 0)} refused.")
    service = "running" if store.is_locked("serve") else "not running"
    say(f"Service: {service}." + " A day is being cleared." * store.is_locked("clear"))
    for day, when, _, message in failures:
        if day in days or day not in states:
            say(f"\nLast failure of {day or 'the folder'}, at {when}: {message}")
    return code


def finalize_command(args: Namespace) -> int:
    closed = finalize(request_of(args), tell, args.force)
    say("\n".join(f"{day} is final." for day in closed) or "Those days were already final.")
    return 0
