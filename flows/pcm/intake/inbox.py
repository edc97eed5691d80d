"""Taking files from inbox/, once each, in order of arrival, and never half-written.

A file is first claimed, then recorded with that claim, then renamed to show its fate. After a
crash between any two steps, the claim says what is left to do.
"""

import errno
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import psutil

from pcm.intake.claims import Claim, Taken, instant, short_name
from pcm.intake.dropbox import Dropbox, box_of, boxes
from pcm.intake.inbox_rights import closed_to_us
from pcm.intake.readers.cells import Notify
from pcm.intake.receipts import Receipt, receipts, storable, write_receipt
from pcm.intake.submissions import Submission, submit
from pcm.store.database import Store
from pcm.store.session import Session
from pcm.upgrade.inbox_files import is_earlier_claim, key_and_name

SETTLE_SECONDS = 2.0
_NOT_SUBMISSIONS = re.compile(
    r"(\.|~\$).*|.*\.(tmp|part|partial|filepart|crdownload|accepted|refused|void|receipt\.txt)",
    re.IGNORECASE | re.DOTALL,
)


def is_waiting(name: str) -> bool:
    """Whether a file of this name in the inbox is one to take."""
    return not _NOT_SUBMISSIONS.fullmatch(name) or is_earlier_claim(name)


def _taken(folder: Path, store: Store) -> Taken:
    return Taken(folder / "inbox", store.operators)


def _path(folder: Path, participant: str | None, name: str) -> Path:
    return folder / "inbox" / (participant or "") / name


def _unclaimed(folder: Path) -> Iterator[tuple[Dropbox, str, os.stat_result]]:
    for box in boxes(folder / "inbox"):
        for name in filter(is_waiting, box.names()):
            try:
                about = box.stat(name)
            except OSError:
                continue
            yield box, name, about


def _key(claim: Claim) -> str:
    """The claim's value in `submissions.claim`."""
    key, _ = key_and_name(claim)
    return storable(key)


def waiting(folder: Path, store: Store, unknown_to: Session | None = None) -> dict[Path, datetime]:
    """The arrival time of each file that has no receipt yet.

    With `unknown_to`, it leaves out the files that this session has recorded.
    """
    # In this order, a file that is claimed meanwhile is in one list or both.
    taken = _taken(folder, store)
    found = {
        _path(folder, box.owner, name): instant(taken.arrival_ns(box, about))
        for box, name, about in _unclaimed(folder)
    }
    for claim in taken.claims():
        if not (unknown_to and receipts(unknown_to, "claim = ?", _key(claim))):
            found[taken.path / claim.path] = instant(claim.arrived_ns)
    return found


def _open_for_writing() -> set[str]:
    paths = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            paths |= {f.path for f in process.open_files() if getattr(f, "mode", "w") != "r"}
    return paths


def _lies_still(about: os.stat_result) -> bool:
    """Whether a file has gone unchanged for long enough, allowing for a file server's clock."""
    settled_ns = time.time_ns() - SETTLE_SECONDS * 1e9
    return not settled_ns < about.st_ctime_ns < settled_ns + 4e9


def whole_files(folder: Path) -> dict[tuple[str | None, str], int]:
    """The change time of each unclaimed file that has arrived, after a wait for any new one."""
    if not all(still := [_lies_still(about) for _, _, about in _unclaimed(folder)]):
        time.sleep(SETTLE_SECONDS)
    busy = _open_for_writing() if still else set()
    return {
        (box.owner, name): about.st_ctime_ns
        for box, name, about in _unclaimed(folder)
        if _lies_still(about) and os.path.realpath(_path(folder, box.owner, name)) not in busy
    }


@contextmanager
def _holding_up_nobody(participant: str | None, name: str, notify: Notify) -> Iterator[None]:
    """Report an OSError on one file, and go on with the others."""
    try:
        yield
    except OSError as error:
        shown = Path("inbox", participant or "", short_name(name) or "_")
        notify(f"Cannot finish taking {shown}: {error.strerror}.")


def _claim(box: Dropbox, name: str, listed: os.stat_result, taken: Taken) -> None:
    seen = box.read(name, hash_if_large=False)
    about = box.stat(name)
    if (about.st_ino, about.st_ctime_ns) == (listed.st_ino, listed.st_ctime_ns):
        claim = Claim.of(box.owner, name, taken.arrival_ns(box, about), about.st_uid, seen.sha256)
        try:
            taken.take(box, name, claim, seen)
        except PermissionError:  # as with the sticky bit
            if box.owner:
                taken.note_shut_out(box.owner, os.fstat(box.descriptor))
            raise


def claim_inbox(folder: Path, store: Store, notify: Notify) -> None:
    """Move each file that has arrived out of its sender's reach, without judging it."""
    taken, busy, closed = _taken(folder, store), None, closed_to_us(folder)
    for name, about in closed.items():
        taken.note_shut_out(name, about)
    if not any(_lies_still(about) for _, _, about in _unclaimed(folder)):
        return
    with store.lock("claim"):
        for box, name, about in _unclaimed(folder):
            if not _lies_still(about):
                continue
            with _holding_up_nobody(box.owner, name, notify), suppress(FileNotFoundError):
                if box.owner in closed:
                    raise PermissionError(errno.EACCES, "its folder may not be written in")
                busy = _open_for_writing() if busy is None else busy
                if os.path.realpath(_path(folder, box.owner, name)) not in busy:
                    _claim(box, name, about, taken)
                else:  # it has not arrived, or its sender could hold it open until after the gate
                    os.utime(name, dir_fd=box.descriptor, follow_symlinks=False)


def take_inbox(folder: Path, store: Store, notify: Notify) -> list[Receipt]:
    """Claim, judge and record each file that has arrived, and return the receipts written."""
    claim_inbox(folder, store, notify)
    taken, given = _taken(folder, store), list[Receipt]()
    if not taken.claims():
        return given
    with store.lock("inbox"):
        for claim, receipt in _recorded(taken, store, notify):
            with _holding_up_nobody(claim.participant, receipt.file, notify):
                with (
                    suppress(FileNotFoundError),
                    box_of(folder / "inbox", claim.participant) as box,
                ):
                    write_receipt(receipt, box, claim.sender_uid)
                taken.close(claim, f"{receipt.file}.{receipt.submission_id}.{receipt.status}")
                given.append(receipt)
                notify(str(receipt))
        taken.prune_refused()
    return given


def _recorded(taken: Taken, store: Store, notify: Notify) -> Iterator[tuple[Claim, Receipt]]:
    """Record each claim, and yield it with its receipt. One on record keeps its first receipt."""
    if not (claims := taken.claims()):
        return
    with store.read() as session:
        known = {claim: receipts(session, "claim = ?", _key(claim)) for claim in claims}
    yield from ((claim, found[0]) for claim, found in known.items() if found)
    new: dict[str | None, Claim] = {_key(c): c for c in claims if not known[c]}

    def submissions() -> Iterator[Submission]:
        for key, claim in new.items():
            with _holding_up_nobody(claim.participant, claim.name, notify):
                received, now = taken.read(claim)
                arrived = instant(now.arrived_ns)
                _, name = key_and_name(claim)
                yield Submission(name, received, claim.participant, key, None, arrived, arrived)

    yield from ((new[file.claim], receipt) for file, receipt in submit(store, submissions()))
