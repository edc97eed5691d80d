"""Bringing a market folder's own files into the store."""

from pathlib import Path

from flows.intake.readers.cells import Notify, ignore
from flows.intake.readers.files import folder_signature
from flows.intake.readers.folder import read_market
from flows.store import inputs as stored
from flows.store.database import Store
from flows.store.runs import note_failure
from schemas.errors import BadInput
from schemas.inputs import Market


def ingest(folder: Path, store: Store, notify: Notify = ignore) -> Market:
    """Read, validate and store the folder's own files."""
    try:
        signature = folder_signature(folder)
        market = read_market(folder, notify)
    except BadInput as bad:
        if store.exists:
            note_failure(store, bad)
        raise
    if signature_in(store) != signature:
        with store.change() as session:
            stored.save_market(session, market, signature)
    return market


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
