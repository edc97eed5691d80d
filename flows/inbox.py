"""Taking files from inbox/, once each, in order of arrival, and never half-written.

A file is first renamed to a hidden name that holds a claim, then recorded with that claim, then
renamed to show its fate. After a crash between any two steps, the claim says what is left to do.
"""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from flows.readers.cells import Notify
from flows.store.database import Store
from flows.submissions import Receipt, submit, write_receipt

SETTLE_SECONDS = 2.0
_CLAIMED = re.compile(r"\.(\d{20})\.(.*)\.taking", re.DOTALL)
_NOT_SUBMISSIONS = re.compile(
    r"(\.|~\$).*|.*\.(tmp|part|partial|filepart|crdownload|accepted|refused|receipt\.txt)",
    re.IGNORECASE | re.DOTALL,
)
# Leaves room in a file name for the claim or the receipt's suffix.
_NAME_BYTES = 200


def _files(inbox: Path) -> Iterator[Path]:
    for path in inbox.iterdir() if inbox.is_dir() else ():
        if not path.is_dir() or path.is_symlink():
            yield path
        elif not path.name.startswith("."):
            with suppress(OSError):
                yield from (p for p in path.iterdir() if p.is_symlink() or not p.is_dir())


def waiting(folder: Path) -> list[Path]:
    """Files in the inbox that have no receipt yet."""
    return [
        path
        for path in _files(folder / "inbox")
        if _CLAIMED.fullmatch(path.name) or not _NOT_SUBMISSIONS.fullmatch(path.name)
    ]


def _open_for_writing() -> set[str]:
    paths = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            paths |= {f.path for f in process.open_files() if getattr(f, "mode", "w") != "r"}
    return paths


def _complete(paths: list[Path]) -> list[Path]:
    """Those that have lain still for a while and that no visible process is writing."""
    arrivals = []
    for path in paths:
        with suppress(FileNotFoundError):
            stat = path.lstat()
            if abs(time.time() - stat.st_ctime) >= SETTLE_SECONDS:
                # Files can share a tick of the clock. Then 9 comes before 10.
                name = re.sub(r"\d+", lambda digits: digits[0].zfill(30), path.name)
                arrivals.append((stat.st_ctime_ns, stat.st_mtime_ns, name, path))
    busy = _open_for_writing() if arrivals else set()
    return [path for *_, path in sorted(arrivals) if os.path.realpath(path) not in busy]


def take_inbox(folder: Path, store: Store, notify: Notify) -> list[Receipt]:
    if not waiting(folder):
        return []
    with store.lock("inbox"):
        paths = waiting(folder)
        claimed = sorted((p for p in paths if _CLAIMED.fullmatch(p.name)), key=lambda p: p.name)
        for path in _complete([path for path in paths if path not in claimed]):
            name = os.fsencode(path.name)[-_NAME_BYTES:].decode(errors="ignore")
            try:
                claimed.append(path.rename(path.with_name(f".{time.time_ns():020}.{name}.taking")))
            except OSError as error:
                notify(f"Cannot take {path}: {error.strerror}.")
        receipts = [_take(path, folder / "inbox", store) for path in claimed]
    store.publish()
    for receipt in receipts:
        notify(str(receipt))
    return receipts


def _take(path: Path, inbox: Path, store: Store) -> Receipt:
    name = path.name.split(".", 2)[2].removesuffix(".taking")
    participant = None if path.parent == inbox else path.parent.name
    receipt = submit(store, path, name, participant, claim=str(path.relative_to(inbox)))
    write_receipt(receipt, path)
    path.rename(path.with_name(f"{name}.{receipt.submission_id}.{receipt.status}"))
    return receipt
