"""A whole market in one zip file, and back: its own files, its inbox and its store."""

import json
import os
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from pcm.drafts import PRIVATE, draft_of, make_folder, put_in_place, recoveries
from pcm.intake.claims import TAKEN, Claim, Taken
from pcm.intake.dropbox import boxes
from pcm.intake.inbox import is_waiting, whole_files
from pcm.intake.inbox_rights import closed_to_us
from pcm.intake.readers.files import MarketFiles
from pcm.intake.receipts import storable
from pcm.request import Request
from pcm.store.database import Store
from pcm.store.session import attached, damage_named, log_of, read_every_block
from pcm.upgrade.earlier_records import sender_uid
from pcm_schemas.errors import BadInput, Fault, StoreError, StoreUnusable

_MANIFEST, _FORMAT = "pcm-backup.json", 1
_DATABASE = "store/market.duckdb"


def back_up(request: Request, out: Path) -> None:
    """Write the market's files, inbox and store to the zip file `out`.

    It writes only in the folder of `out`, so it works while the market's disk is full.
    """
    files = MarketFiles(request.folder)
    if not files.settings:
        raise BadInput(Fault(str(request.folder), "has no market.toml, so it is not a market."))
    if out.exists() and _manifest(out) is None:
        raise BadInput(Fault(str(out), "exists and is not a backup. Name another file."))
    try:
        with draft_of(out) as draft:
            with zipfile.ZipFile(
                draft, "x", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
            ) as zipped:
                for path in files.own_files():
                    zipped.write(path, f"market/{files.name(path)}")
                _add_store_and_inbox(zipped, request, draft.with_name(f"{draft.name}.duckdb"))
            draft.chmod(PRIVATE)
            put_in_place(draft, out)
    except OSError as error:
        raise StoreError(f"Could not write the backup {out}: {error.strerror}.") from error


def _add_store_and_inbox(zipped: zipfile.ZipFile, request: Request, snapshot: Path) -> None:
    store = request.store
    if not store.exists:
        return _add_inbox(zipped, request)
    # Under one lock, or a file that is taken meanwhile could be in neither.
    with store.lock("inbox"):
        store.snapshot(snapshot)
        _add_inbox(zipped, request)
    # A damaged store must not replace a good backup.
    with damage_named(store.path), attached(snapshot) as session:
        read_every_block(session)
    zipped.write(snapshot, _DATABASE)
    if log_of(snapshot).exists():
        zipped.write(log_of(snapshot), log_of(Path(_DATABASE)))


def _add_inbox(zipped: zipfile.ZipFile, request: Request) -> None:
    """Add the inbox and each waiting file's arrival, without refused or half-written files."""
    inbox, arrivals = request.folder / "inbox", dict[str, Any]()
    taken = Taken(inbox, request.store.operators)
    taken.refuse_anothers()
    for name in closed_to_us(request.folder, os.R_OK):
        recoveries.warning("This account cannot read inbox/%s, so the backup lacks it.", name)
    whole = whole_files(request.folder)
    for within in ("", TAKEN):
        for box in boxes(inbox / within):
            for name in (name for name in box.names() if not name.endswith(".refused")):
                seen = box.read(name, hash_if_large=False)
                if seen.content is None:
                    continue
                path = storable(str(Path(within, box.owner or "", name)))
                if not within and is_waiting(name):
                    try:
                        about = box.stat(name)
                    except FileNotFoundError:  # it was claimed meanwhile
                        continue
                    if whole.get((box.owner, name)) != about.st_ctime_ns:
                        recoveries.warning(
                            "inbox/%s has yet to arrive, so the backup lacks it.", path
                        )
                        continue
                    arrivals[path] = {
                        "at_latest_ns": taken.arrival_ns(box, about),
                        "uid": about.st_uid,
                        "sha256": seen.sha256,
                    }
                zipped.writestr(f"market/inbox/{path}", seen.content)
    zipped.writestr(_MANIFEST, json.dumps({"format": _FORMAT, "arrivals": arrivals}))


def _manifest(path: Path) -> dict[str, Any] | None:
    try:
        with zipfile.ZipFile(path) as zipped:
            return dict(json.loads(zipped.read(_MANIFEST)))
    except (OSError, KeyError, ValueError, TypeError, zipfile.BadZipFile):
        return None


def restore(backup: Path, request: Request) -> None:
    """Make a new market folder from a backup. It appears whole, and overwrites nothing."""
    folder, store = request.folder.resolve(), request.store
    if (manifest := _manifest(backup)) is None:
        raise BadInput(Fault(str(backup), "is not a whole backup made by pcm backup."))
    if manifest.get("format") != _FORMAT:
        raise BadInput(Fault(str(backup), "is from a newer pcm. Upgrade pcm to restore it."))
    in_use = "is in use. Move it aside, or name a new place."
    if folder.exists() and any(folder.iterdir()):
        raise BadInput(Fault(str(folder), in_use))
    if store.has_data:
        raise BadInput(Fault(str(store.path), in_use))
    make_folder(folder.parent)
    with draft_of(folder) as unpacked:
        _unpack(backup, unpacked, request.folder)
        market, database = unpacked / "market", store.path
        for path in filter(Path.is_file, market.rglob("*")):
            path.chmod(PRIVATE)
        if database.is_relative_to(folder):
            database = market / database.relative_to(folder)
        restored = Store(database)
        if (unpacked / _DATABASE).exists():
            _restore_store(unpacked / _DATABASE, restored, backup, request.store)
        _restore_inbox(manifest.get("arrivals", {}), market / "inbox", restored)
        put_in_place(market, folder)


def _restore_store(snapshot: Path, restored: Store, backup: Path, wanted: Store) -> None:
    """Publish the snapshot as `restored`. Errors name `wanted`, as the other may be a draft."""
    try:
        with restored.change(start_from=snapshot) as session:
            read_every_block(session)
    except StoreUnusable:
        cause = "holds a damaged store. Restore an earlier backup."
        raise BadInput(Fault(str(backup), cause)) from None
    except BadInput as bad:
        raise BadInput(Fault(str(backup), fault.cause) for fault in bad.faults) from None
    except StoreError as error:
        raise StoreError(str(error).replace(str(restored.path), str(wanted.path))) from error


def _restore_inbox(arrivals: dict[str, Any], inbox: Path, store: Store) -> None:
    """Claim each file that was waiting, with the time at which it had arrived."""
    taken = Taken(inbox, store.operators)
    for folder in filter(Path.is_dir, inbox.glob("*")):
        store.operators.folder(folder)
    for box in boxes(inbox):
        for name in filter(is_waiting, box.names()):
            if seen := arrivals.get(str(Path(box.owner or "", name))):
                uid = sender_uid(seen)
                claim = Claim.of(box.owner, name, seen["at_latest_ns"], uid, seen["sha256"])
                taken.take(box, name, claim, box.read(name))


def _unpack(backup: Path, draft: Path, wanted: Path) -> None:
    try:
        with zipfile.ZipFile(backup) as zipped:
            names = [
                n for n in zipped.namelist() if PurePosixPath(n).parts[0] in ("market", "store")
            ]
            zipped.extractall(draft, names)
    except (zipfile.BadZipFile, zipfile.zlib.error, EOFError) as error:  # type: ignore[attr-defined]
        raise BadInput(Fault(str(backup), f"is damaged: {error}")) from None
    except OSError as error:
        raise StoreError(f"Could not write {wanted}: {error.strerror or error}.") from error
