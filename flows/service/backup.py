"""A whole market in one zip file, and back: its own files, its inbox and its store."""

import json
import os
import secrets
import shutil
import zipfile
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

from flows.intake.arrivals import Arrivals
from flows.intake.inbox import entries, note_arrivals
from flows.intake.readers.files import MarketFiles
from flows.request import Request
from flows.store.database import sync_to_disk
from schemas.errors import BadInput, Fault, StoreError

_MANIFEST, _FORMAT = "pcm-backup.json", 1
_DATABASE = "store/market.duckdb"


def back_up(request: Request, out: Path) -> None:
    """Nothing is written but `out`, so this works while the market's own disk is full."""
    folder, store = request.folder, request.store
    files = MarketFiles(folder)
    if not files.settings:
        raise BadInput(Fault(str(folder), "has no market.toml, so it is not a market."))
    if out.exists() and _manifest(out) is None:
        raise BadInput(Fault(str(out), "exists and is not a backup. Name another file."))
    draft, written = out.with_name(f".{out.name}.{secrets.token_hex(4)}.tmp"), {}
    try:
        with (
            zipfile.ZipFile(
                draft, "x", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
            ) as zipped,
            ExitStack() as held,
        ):
            for path in files.own_files():
                zipped.write(path, f"market/{files.name(path)}")
            if store.exists:
                held.enter_context(store.lock("inbox"))
                # The private database, since the published copy may be behind it.
                for path, suffix in held.enter_context(store.at_rest()):
                    zipped.write(path, _DATABASE + suffix)
            with entries(folder, only_waiting=False) as inbox:
                arrivals = Arrivals(store.state)
                note_arrivals([entry for entry in inbox if entry.is_waiting], arrivals)
                for entry in inbox:
                    if isinstance(content := entry.content(), bytes):
                        name = f"market/inbox/{entry.path}".encode(errors="replace").decode()
                        zipped.writestr(name, content)
                        if seen := arrivals.known.get(entry.path):
                            written[entry.path] = vars(seen)
            zipped.writestr(_MANIFEST, json.dumps({"format": _FORMAT, "arrivals": written}))
        sync_to_disk(draft)
        draft.replace(out)
        sync_to_disk(out.resolve().parent)
    except OSError as error:
        raise StoreError(f"Could not write the backup {out}: {error}") from error
    finally:
        draft.unlink(missing_ok=True)


def _manifest(path: Path) -> dict[str, object] | None:
    try:
        with zipfile.ZipFile(path) as zipped:
            return dict(json.loads(zipped.read(_MANIFEST)))
    except (OSError, KeyError, ValueError, TypeError, zipfile.BadZipFile):
        return None


def restore(backup: Path, request: Request) -> None:
    """The folder appears only once it is whole. Nothing is ever overwritten."""
    folder, store = request.folder.resolve(), request.store
    if (manifest := _manifest(backup)) is None:
        raise BadInput(Fault(str(backup), "is not a whole backup made by pcm backup."))
    if manifest.get("format") != _FORMAT:
        raise BadInput(Fault(str(backup), "is from a newer pcm. Upgrade pcm to restore it."))
    for taken in (
        folder.exists() and any(folder.iterdir()) and folder,
        store.exists and store.path,
    ):
        if taken:
            raise BadInput(Fault(str(taken), "is in use. Move it aside, or name a new place."))
    draft = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}.restoring")
    inside = store.path.is_relative_to(folder)
    database = draft / "market" / store.path.relative_to(folder) if inside else store.path
    try:
        _unpack(backup, draft)
        restored = Request(folder=draft / "market", db=database).store
        if (draft / _DATABASE).exists():
            restored.adopt(draft / _DATABASE)
        if arrivals := dict(manifest.get("arrivals") or {}):  # type: ignore[call-overload]
            for name, seen in arrivals.items():
                if (path := draft / "market" / "inbox" / name).resolve().is_relative_to(
                    draft
                ) and path.exists():
                    os.utime(path, ns=(seen["mtime_ns"], seen["mtime_ns"]))
            restored.state.mkdir(parents=True, exist_ok=True)
            (restored.state / Arrivals.FILE).write_text(json.dumps(arrivals))
        (draft / "market").rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _unpack(backup: Path, draft: Path) -> None:
    try:
        with zipfile.ZipFile(backup) as zipped:
            names = [
                n for n in zipped.namelist() if PurePosixPath(n).parts[0] in ("market", "store")
            ]
            zipped.extractall(draft, names)
    except (zipfile.BadZipFile, zipfile.zlib.error, EOFError) as error:  # type: ignore[attr-defined]
        raise BadInput(Fault(str(backup), f"is damaged: {error}")) from None
