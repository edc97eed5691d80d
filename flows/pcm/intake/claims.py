"""Moving a file out of its sender's reach, to a closed folder, with its arrival in its name.

A file arrives at its last change of any kind. That is its change time, which nobody can set.
"""

import errno
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from pcm.access import Operators
from pcm.drafts import PRIVATE, sync, sync_path, write_whole
from pcm.intake.dropbox import Dropbox, box_of, boxes
from pcm.intake.received import Received
from pcm_schemas.limits import PARTICIPANT_FILE_BYTES

# Inside the inbox, so that it is on the same disk and can be written wherever that can.
TAKEN = ".taken"
_SHUT_OUT = "shut-out"
_CLAIMED = re.compile(r"(\d{8}T\d{6})\.(\d{9})Z\.(\d+)\.(\w+)\.(.*)\.claimed", re.DOTALL)
# Leaves room in a file name for the claim, or for the receipt's suffix.
_NAME_BYTES = 170
# How long the operator has to take a participant's refused file with --late.
_REFUSED_KEPT = timedelta(days=7)
_EPOCH = datetime.fromtimestamp(0, UTC)


def instant(time_ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time_ns // 1000)


def _digest(sha256: str | None) -> str:
    return (sha256 or "unread")[:32]


def short_name(name: str) -> str:
    return os.fsencode(name)[-_NAME_BYTES:].decode(errors="ignore")


@dataclass(frozen=True)
class Claim:
    """A file that was taken from the inbox. Its name in inbox/.taken/ holds all these fields."""

    participant: str | None
    name: str  # as it was sent
    arrived_ns: int
    sender_uid: int
    digest: str

    @classmethod
    def of(
        cls, participant: str | None, name: str, arrived_ns: int, uid: int, sha256: str | None
    ) -> "Claim":
        return cls(participant, short_name(name), arrived_ns, uid, _digest(sha256))

    @property
    def arrival(self) -> str:
        return f"{instant(self.arrived_ns):%Y%m%dT%H%M%S}.{self.arrived_ns % 10**9:09}Z"

    @property
    def path(self) -> Path:
        """The file's path within inbox/.taken/."""
        name = f"{self.arrival}.{self.sender_uid}.{self.digest}.{self.name}.claimed"
        return Path(self.participant or "", name)

    @property
    def order(self) -> tuple[int, str]:
        """A sort key: by arrival, and within one tick of the clock by name, with 9 before 10."""
        return self.arrived_ns, re.sub(r"\d+", lambda number: number[0].zfill(30), self.name)


class Taken:
    """The private folder inbox/.taken/. Like the inbox, it has a folder for each participant."""

    def __init__(self, inbox: Path, operators: Operators) -> None:
        self.path, self._operators = inbox / TAKEN, operators

    def refuse_anothers(self) -> None:
        """Raise PermissionError if another account made the folder: it could forge arrivals."""
        if os.path.lexists(self.path) and not self._operators.made(self.path.lstat()):
            cause = f"Another account made inbox/{TAKEN}. Move it aside"
            raise PermissionError(errno.EPERM, cause, str(self.path))

    def claims(self) -> list[Claim]:
        """The claims that have no receipt yet, in order of arrival."""
        self.refuse_anothers()
        found = []
        for box in boxes(self.path):
            for parts in filter(None, map(_CLAIMED.fullmatch, box.names())):
                second = datetime.fromisoformat(f"{parts[1]}Z").timestamp()
                arrived_ns = int(second) * 10**9 + int(parts[2])
                found.append(Claim(box.owner, parts[5], arrived_ns, int(parts[3]), parts[4]))
        return sorted(found, key=lambda claim: claim.order)

    def follow_the_store(self) -> None:
        """Give the folder the store's access, after the store's group has changed."""
        if self.path.is_dir():
            self.folder_of(None)

    def folder_of(self, participant: str | None) -> Path:
        """The folder for a participant's taken files, or the operator's. It is made if need be."""
        self.refuse_anothers()
        return self._operators.folder(self._operators.folder(self.path) / (participant or ""))

    def arrival_ns(self, box: Dropbox, about: os.stat_result) -> int:
        """A file's arrival: its change time, or when its sender last shut pcm out, if later."""
        with suppress(OSError):
            shut_out = (self.path / (box.owner or "") / _SHUT_OUT).stat()
            return max(about.st_ctime_ns, shut_out.st_mtime_ns)
        return about.st_ctime_ns

    def note_shut_out(self, participant: str, folder: os.stat_result) -> None:
        """Record that a sender keeps pcm out of its folder, so that no file there counts yet."""
        if not self._operators.made(folder):
            (self.folder_of(participant) / _SHUT_OUT).touch(PRIVATE)

    def take(self, box: Dropbox, name: str, claim: Claim, seen: Received) -> None:
        """Move a file here under its claim's name. `seen` is the file as it was when it arrived."""
        target, keep = self.folder_of(box.owner) / claim.path.name, self._operators.keep
        try:
            os.rename(name, target, src_dir_fd=box.descriptor)
        except OSError as error:
            if error.errno != errno.EXDEV or seen.content is None:
                raise
            write_whole(target, seen.content, keep)  # its folder is a mount of its own
            os.unlink(name, dir_fd=box.descriptor)
        else:
            sync_path(target.parent)
            # Its sender may still have it open, and only its owner could change its mode.
            if seen.content is not None and self.read(claim)[1] == claim:
                write_whole(target, seen.content, keep)
        sync(box.descriptor)

    def read(self, claim: Claim) -> tuple[Received, Claim]:
        """A claimed file's content, and its claim, with a later arrival if it has since changed."""
        with box_of(self.path, claim.participant) as box:
            received = box.read(claim.path.name)
            if received.content is not None and _digest(received.sha256) != claim.digest:
                claim = replace(claim, arrived_ns=box.stat(claim.path.name).st_ctime_ns)
        return received, claim

    def close(self, claim: Claim, name: str) -> None:
        """Rename a claimed file to `name`, which shows whether it was accepted."""
        path = self.path / claim.path
        path.rename(path.with_name(f"{claim.arrival}.{name}"))
        sync_path(path.parent)

    def prune_refused(self) -> None:
        """Delete participants' old or oversized refused files, which could fill the disk."""
        oldest = datetime.now(UTC) - _REFUSED_KEPT
        for box in (box for box in boxes(self.path) if box.owner):
            for name in (name for name in box.names() if name.endswith(".refused")):
                with suppress(OSError):
                    about = box.stat(name)
                    if (
                        about.st_size > PARTICIPANT_FILE_BYTES
                        or instant(about.st_ctime_ns) < oldest
                    ):
                        os.unlink(name, dir_fd=box.descriptor)
