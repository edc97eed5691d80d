"""Taking files from inbox/, once each, in order of arrival, and never half-written.

A file is first renamed to a hidden name that holds a claim, then recorded with that claim, then
renamed to show its fate. After a crash between any two steps, the claim says what is left to do.
"""

import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path

import psutil

from flows.drafts import sync
from flows.intake.arrivals import Arrival, Arrivals
from flows.intake.dropbox import Dropbox, opened
from flows.intake.readers.cells import Notify
from flows.intake.receipts import Receipt, write_receipt
from flows.intake.submissions import Submission, submit
from flows.store.database import Store
from schemas.errors import BadInput

SETTLE_SECONDS = 2.0
_CLAIMED = re.compile(r"\.(\d{20})\.(.*)\.taking", re.DOTALL)
_NOT_SUBMISSIONS = re.compile(
    r"(\.|~\$).*|.*\.(tmp|part|partial|filepart|crdownload|accepted|refused|void|receipt\.txt)",
    re.IGNORECASE | re.DOTALL,
)
# Leaves room in a file name for the claim or the receipt's suffix.
_NAME_BYTES = 200


@dataclass(frozen=True)
class Entry:
    """A file in the inbox, or in a participant's folder there."""

    box: Dropbox
    name: str

    @property
    def path(self) -> str:
        return f"{self.box.owner}/{self.name}" if self.box.owner else self.name

    @property
    def claimed(self) -> bool:
        return bool(_CLAIMED.fullmatch(self.name))

    @property
    def is_waiting(self) -> bool:
        return self.claimed or not _NOT_SUBMISSIONS.fullmatch(self.name)

    @property
    def sent_as(self) -> str:
        claim = _CLAIMED.fullmatch(self.name)
        return os.fsencode(claim[2] if claim else self.name)[-_NAME_BYTES:].decode(errors="ignore")

    def content(self) -> bytes | BadInput:
        try:
            return self.box.read(self.name, self.sent_as)
        except BadInput as bad:
            return bad


@contextmanager
def entries(folder: Path, only_waiting: bool = True) -> Iterator[list[Entry]]:
    def listed(box: Dropbox) -> list[Entry]:
        every = (Entry(box, name) for name in box.names())
        return [entry for entry in every if entry.is_waiting or not only_waiting]

    with ExitStack() as held:
        found = []
        if (folder / "inbox").is_dir():
            inbox = held.enter_context(opened(folder / "inbox"))
            found += listed(inbox)
            for name in sorted(n for n in os.listdir(inbox.descriptor) if not n.startswith(".")):
                with suppress(OSError), ExitStack() as own:
                    if files := listed(own.enter_context(opened(name, inbox))):
                        held.enter_context(own.pop_all())
                        found += files
        yield found


def waiting(folder: Path) -> dict[Path, float]:
    """Files in the inbox that have no receipt yet, and when each last changed."""
    found = {}
    with entries(folder) as files:
        for entry in files:
            with suppress(OSError):
                found[folder / "inbox" / entry.path] = entry.box.stat(entry.name).st_ctime
    return found


def _open_for_writing() -> set[str]:
    paths = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            paths |= {f.path for f in process.open_files() if getattr(f, "mode", "w") != "r"}
    return paths


def _digest(content: bytes | BadInput) -> str | None:
    return sha256(content).hexdigest() if isinstance(content, bytes) else None


def note_arrivals(files: list[Entry], arrivals: Arrivals) -> dict[Entry, Arrival]:
    """In order of arrival. Call this before anything is renamed, which changes its times."""
    found = {}
    for entry in files:
        with suppress(OSError):
            about, seen = entry.box.stat(entry.name), arrivals.known.get(entry.path)
            if not seen or seen.ctime_ns != about.st_ctime_ns:
                folder = os.fstat(entry.box.descriptor)
                seen = arrivals.see(entry.path, about, folder, _digest(entry.content()))
            found[entry] = seen
    arrivals.known = {entry.path: seen for entry, seen in found.items()}
    arrivals.save()
    return dict(sorted(found.items(), key=lambda item: item[1].key(item[0].sent_as)))


def watch_inbox(folder: Path, store: Store) -> None:
    """Only note what has arrived, while nothing can be taken."""
    with store.lock("inbox"), entries(folder) as files:
        note_arrivals(files, Arrivals(store.state))


def take_inbox(folder: Path, store: Store, notify: Notify) -> list[Receipt]:
    if not waiting(folder):
        return []
    receipts, claimed = [], dict[str | None, Entry]()

    def claim_each(ready: list[Entry]) -> Iterator[Submission]:
        for entry in ready:
            with _holding_up_nobody(entry, notify):
                taken = _claim(entry, arrivals)
                claimed[taken.path] = taken
                yield _submission(taken, arrivals.known[entry.path])

    with store.lock("inbox"), entries(folder) as files:
        arrivals = Arrivals(store.state)
        ready = _ready(note_arrivals(files, arrivals), folder)
        for file, receipt in submit(store, claim_each(ready)):
            entry = claimed[file.claim]
            with _holding_up_nobody(entry, notify):
                write_receipt(receipt, entry.box)
                entry.box.rename(
                    entry.name, f"{file.name}.{receipt.submission_id}.{receipt.status}"
                )
                receipts.append(receipt)
                notify(str(receipt))
    return receipts


def _ready(found: dict[Entry, Arrival], folder: Path) -> list[Entry]:
    """The files that are claimed, or that lie still and that nobody is writing."""
    settled_ns = time.time_ns() - SETTLE_SECONDS * 1e9
    still = [
        entry
        for entry, seen in found.items()
        if entry.claimed or not settled_ns < seen.ctime_ns < settled_ns + 4e9
    ]
    busy, inbox = _open_for_writing() if still else set(), (folder / "inbox").resolve()
    return [entry for entry in still if entry.claimed or str(inbox / entry.path) not in busy]


@contextmanager
def _holding_up_nobody(entry: Entry, notify: Notify) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = Path(entry.path).with_name(entry.sent_as or "_")
        notify(f"Cannot finish taking inbox/{name}: {error.strerror}.")


def _claim(entry: Entry, arrivals: Arrivals) -> Entry:
    if entry.claimed:
        sync(entry.box.descriptor)  # whoever claimed it may have died before that
        return entry
    claimed = replace(entry, name=f".{time.time_ns():020}.{entry.sent_as}.taking")
    arrivals.known[claimed.path] = arrivals.known[entry.path]
    arrivals.save()
    return replace(entry, name=entry.box.rename(entry.name, claimed.name))


def _submission(entry: Entry, seen: Arrival) -> Submission:
    content = entry.content()
    # A file that was written to after it was seen has only just arrived.
    times = seen.times if _digest(content) == seen.sha256 else ()
    return Submission(entry.sent_as, content, entry.box.owner, entry.path, None, *times)
