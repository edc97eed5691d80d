"""Bringing a market folder's own files into the store."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import duckdb

from flows.intake.readers.cells import Notify, ignore
from flows.intake.readers.files import folder_signature
from flows.intake.readers.folder import read_market
from flows.intake.readers.reuse import Reuse
from flows.store import folder as stored
from flows.store.database import Store
from flows.store.runs import note_failure
from schemas.errors import BadInput, PcmError
from schemas.inputs import Market
from schemas.readings import Reading


def ingest(folder: Path, store: Store, notify: Notify = ignore) -> Market:
    """Read, validate and store the folder's own files. Every file's bytes are looked at."""
    with store.kept_open():
        return _ingest(folder, store, notify)


def _ingest(folder: Path, store: Store, notify: Notify) -> Market:
    try:
        signature, stamp = folder_signature(folder), store.stamp
        earlier = _last_reading(store)
        reuse = Reuse(earlier, notify)
        reading = reuse.reading(read_market(folder, notify, reuse))
    except BadInput as bad:
        if store.exists:
            note_failure(store, bad)
        raise
    is_same = earlier and reading.changed_dates == set() and reading.files == earlier.files
    if signature_in(store) != signature or not is_same:
        with store.change() as session:
            if store.stamp != stamp:  # another process may have stored another reading
                reading = replace(reading, changed_dates=None)
            stored.save_reading(session, reading, signature)
    return reading.market


def _last_reading(store: Store) -> Reading | None:
    """It only saves time. If the store is at fault, that is told after the folder's faults."""
    with suppress(PcmError, duckdb.Error, ValueError), store.read() as session:
        return stored.last_reading(session)
    return None


def signature_in(store: Store) -> str | None:
    """Of the folder as it was when it was last stored."""
    if not store.exists:
        return None
    with store.read() as session:
        return stored.stored_signature(session)


def has_changed(folder: Path, store: Store) -> bool:
    return signature_in(store) != folder_signature(folder)


def ingest_if_changed(folder: Path, store: Store, notify: Notify = ignore) -> None:
    if has_changed(folder, store):
        ingest(folder, store, notify)
