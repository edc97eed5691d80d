"""Bringing a market folder's own files into the store."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TypeVar

import duckdb

from pcm.drafts import recoveries
from pcm.intake.readers.cells import Notify, ignore
from pcm.intake.readers.files import folder_digest, folder_signature
from pcm.intake.readers.folder import read_market
from pcm.intake.readers.reuse import Reuse
from pcm.intake.readers.version import read_by
from pcm.store import folder as stored
from pcm.store.database import Store
from pcm.store.runs import note_failure, withdraw_lost_days
from pcm.store.session import Session
from pcm_schemas.checks.faults import date_spans
from pcm_schemas.errors import BadInput, PcmError
from pcm_schemas.readings import Reading, Visit

T = TypeVar("T")


def ingest(folder: Path, store: Store, notify: Notify = ignore) -> None:
    """Read, validate and store the folder's own files. Every file's bytes are looked at."""
    with store.kept_open():
        with _faults_on_record(store):
            signature, digest = folder_signature(folder), folder_digest(folder)
        stamp, last = store.stamp, _recalled(store, stored.last_visit)
        if last and last.read_by != read_by(last.timezone):
            last = None
        if last and last.digest == digest:
            return _repeat(last, store, signature, notify)

        earlier = _recalled(store, stored.last_reading) if last else None
        if store.stamp != stamp:  # only the store that last_visit saw is as pcm left it
            earlier = None
        with _faults_on_record(store):
            reading, visit = _read(folder, signature, digest, earlier, notify)
        _raise_if_unusable(store)
        with store.change() as session:
            if store.stamp != stamp:  # another process may have stored another reading
                reading = replace(reading, changed_dates=None)
            stored.save_reading(session, reading, visit)
            withdrawn = withdraw_lost_days(session)
        if withdrawn:
            recoveries.warning("%s", lost_its_run(withdrawn))


def lost_its_run(days: list[date]) -> str:
    """The notice for days that were withdrawn."""
    return (
        f"There is now no load or there are no bids for {date_spans(days)}, and so no current "
        "run. A day is cleared again once it has both."
    )


def _repeat(last: Visit, store: Store, signature: str, notify: Notify) -> None:
    """Repeat the last notices for a folder with the same bytes, and store its new signature."""
    for notice in last.notices:
        notify(notice)
    if last.signature != signature:
        with store.change() as session:
            stored.renew_signature(session, last.digest, signature)


def _read(
    folder: Path, signature: str, digest: str, earlier: Reading | None, notify: Notify
) -> tuple[Reading, Visit]:
    notices: list[str] = []

    def keep_and_notify(notice: str) -> None:
        notices.append(notice)
        notify(notice)

    reuse = Reuse(earlier, keep_and_notify)
    reading = reuse.reading(read_market(folder, keep_and_notify, reuse))
    # If a file changed meanwhile, the rows may not be of the bytes that the digest is of.
    held_still = folder_signature(folder) == signature and folder_digest(folder) == digest
    zone = reading.market.settings.timezone
    return reading, Visit(signature, digest if held_still else None, zone, read_by(zone), notices)


def _raise_if_unusable(store: Store) -> None:
    """Raise the store's fault, if it has one. A read words it better than a change would."""
    if store.exists:
        with store.read():
            pass


@contextmanager
def _faults_on_record(store: Store) -> Iterator[None]:
    try:
        yield
    except BadInput as bad:
        if store.exists:
            note_failure(store, bad)
        raise


def _recalled(store: Store, recall: Callable[[Session], T]) -> T | None:
    """What `recall` reads from the store, or None on any error, as it only saves time."""
    with suppress(PcmError, duckdb.Error, ValueError), store.read() as session:
        return recall(session)
    return None


def signature_in(store: Store) -> str | None:
    """The signature that the folder had when it was last stored."""
    if not store.exists:
        return None
    with store.read() as session:
        return stored.stored_signature(session)


def has_changed(folder: Path, store: Store) -> bool:
    """Whether the folder's signature differs from the stored one."""
    return signature_in(store) != folder_signature(folder)


def ingest_if_changed(folder: Path, store: Store, notify: Notify = ignore) -> None:
    if has_changed(folder, store):
        ingest(folder, store, notify)
