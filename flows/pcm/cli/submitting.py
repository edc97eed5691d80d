"""The commands that take, list and void submissions."""

import time
from argparse import Namespace
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

from pcm.cli.requests import request_of, require_files
from pcm.cli.terminal import say, say_json, say_table, tell
from pcm.intake.dropbox import opened
from pcm.intake.ingest import ingest_if_changed, lost_its_run
from pcm.intake.receipts import Receipt, receipts, write_receipt
from pcm.intake.received import Received
from pcm.intake.submissions import Submission, submit, void
from pcm.store.database import Store
from pcm.store.inputs import current_runs, market_settings
from pcm_schemas.checks.faults import counted
from pcm_schemas.errors import BadInput, Fault


def submit_command(args: Namespace) -> int:
    request = request_of(args)
    store, statuses, days = request.store, set(), set[date]()
    require_files(args.files)
    if args.participant == "":
        raise BadInput(Fault("--participant", "needs a name."))
    if args.late is not None and not args.late.strip():
        raise BadInput(Fault("--late", "needs a reason, which goes on record."))
    arrived = datetime.now(UTC) - timedelta(seconds=time.monotonic() - args.began)
    with store.kept_open():
        ingest_if_changed(request.folder, store, tell)
        reach = _reach(store)
    files = (
        Submission(
            name=path.name,
            received=Received.at(path, args.participant),
            participant=args.participant,
            late_reason=args.late,
            arrived_by=arrived,
        )
        for path in args.files
    )
    for path, (_, receipt) in zip(args.files, submit(store, files)):
        statuses.add(receipt.status)
        days.update(receipt.trade_dates if receipt.status == "accepted" else ())
        (say if receipt.status == "accepted" else tell)(str(receipt))
        # The file may lie in a folder that is not ours to write in.
        with suppress(OSError), opened(path.parent) as beside:
            write_receipt(receipt, beside, path.stat().st_uid)
    _remind(store, days, reach)
    return 0 if statuses == {"accepted"} else BadInput.exit_code


def _reach(store: Store) -> list[date]:
    """The cleared days that an offer for an earlier date could stand on."""
    with store.read() as session:
        return list(current_runs(session)) if market_settings(session).standing_offers else []


def _remind(store: Store, days: Collection[date], reach: Collection[date]) -> None:
    """Say how to clear these days, if no service will.

    The advice names the dates, since a bare `pcm clear` would clear every open day again.
    """
    if days and not store.is_locked("serve"):
        first, last = min(days), max([*days, *reach])
        dates = f"--date {first}" if first == last else f"--from {first} --to {last}"
        say(f"No service is running, so run pcm clear with {dates} to update the results.")


def submissions_command(args: Namespace) -> int:
    request = request_of(args)
    if not request.store.exists:
        ingest_if_changed(request.folder, request.store)  # which refuses what is no market
    with request.store.read() as session:
        found = receipts(session, "submission_id = coalesce(?, submission_id)", args.submission)
    if args.submission is not None and not found:
        raise BadInput(Fault(f"submission {args.submission}", "is not on record."))
    if request.first or request.last:
        found = [receipt for receipt in found if any(map(request.covers, receipt.trade_dates))]
    if args.format == "json":
        say_json([vars(receipt) for receipt in found])
    elif not found:
        say("No submissions.")
    elif args.submission is not None:
        say(str(found[0]))
    else:
        say_table(
            ["id", "arrived", "sender", "file", "dates", "status", "remark"], map(_listed, found)
        )
        say("\nAdd an id to see its receipt.")
    return 0


def _listed(receipt: Receipt) -> list[Any]:
    late = receipt.late_reason and f"late: {receipt.late_reason}"
    faults = receipt.reasons and counted(len(receipt.reasons), "fault")
    sender, remark = receipt.participant or "the operator", receipt.void_reason or late or faults
    number, file, status = receipt.submission_id, receipt.file, receipt.status
    return [number, receipt.arrival, sender, file, receipt.span, status, remark or ""]


def void_command(args: Namespace) -> int:
    store = request_of(args).store
    if not store.exists:
        raise BadInput(Fault(str(store.path), "does not exist, so it holds no submission."))
    reach = _reach(store)  # unlike a change, a read tells of a client that is writing to the store
    days, withdrawn = void(store, args.submission, args.why)
    say(f"Submission {args.submission} is void for {', '.join(map(str, days))}.")
    if withdrawn:
        tell(lost_its_run(withdrawn))
    _remind(store, set(days) - set(withdrawn), reach)
    return 0
