"""Writing a file so that a kill or a power cut leaves the old one or the new one, never a mix.

A draft lies in a hidden folder beside its target, which its writer keeps locked. The system drops
that lock if the writer dies, so anyone can tell that a draft was abandoned, and clear it away.
"""

import errno
import fcntl
import logging
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_DRAFT = re.compile(r"\.[0-9a-f]{16}\.pcm\.tmp")
_OWN_FOLDER = os.O_DIRECTORY | os.O_NOFOLLOW
PRIVATE = 0o600

# Hears of each recovery, and of each wait for a lock. The commands print it.
recoveries = logging.getLogger("pcm.recoveries")


@contextmanager
def descriptor_of(path: Path | str, flags: int = 0, within: int | None = None) -> Iterator[int]:
    """Open a path read-only, relative to the folder `within` if given, and yield its descriptor."""
    descriptor = os.open(path, os.O_RDONLY | flags, dir_fd=within)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def sync(descriptor: int) -> None:
    """Flush an open file or folder to the disk."""
    if hasattr(fcntl, "F_FULLFSYNC"):  # macOS, whose fsync leaves the data in the drive's cache
        with suppress(OSError):  # which not every file system knows
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network shares cannot sync a folder
            raise


def sync_path(path: Path) -> None:
    with descriptor_of(path) as descriptor:
        sync(descriptor)


def clear_abandoned(folder: int) -> None:
    """Remove the drafts in an open folder whose writers have died."""
    for name in filter(_DRAFT.fullmatch, os.listdir(folder)):
        with suppress(OSError), descriptor_of(name, _OWN_FOLDER, folder) as draft:
            fcntl.flock(draft, fcntl.LOCK_EX | fcntl.LOCK_NB)
            unfinished = sorted(os.listdir(draft))
            shutil.rmtree(name, dir_fd=folder)
            if unfinished:
                recoveries.warning(
                    "Cleared away a draft of %s that a stopped pcm left. Nothing is lost.",
                    unfinished[0],
                )


def _claimed(name: str, parent: int) -> int | None:
    """Make and lock a folder, and return its descriptor. None if it was cleared away first."""
    os.mkdir(name, 0o700, dir_fd=parent)
    with suppress(FileNotFoundError), descriptor_of(name, _OWN_FOLDER, parent) as draft:
        try:
            fcntl.flock(draft, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return None
        except OSError:  # a file system without locks, where nobody can clear it away either
            pass
        os.stat(name, dir_fd=parent)
        return os.dup(draft)
    return None


@contextmanager
def draft_folder(parent: int) -> Iterator[tuple[str, int]]:
    """The name and descriptor of a new folder for drafts, inside an open folder."""
    clear_abandoned(parent)
    draft = None
    while draft is None:
        name = f".{secrets.token_hex(8)}.pcm.tmp"
        draft = _claimed(name, parent)
    try:
        yield name, draft
    finally:
        shutil.rmtree(name, ignore_errors=True, dir_fd=parent)
        os.close(draft)


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """Yield a path to write a new `target` at. What is not put in place is thrown away."""
    try:
        with (
            descriptor_of(target.parent, os.O_DIRECTORY) as parent,
            draft_folder(parent) as (name, _),
        ):
            yield target.parent / name / target.name
    except OSError as error:
        if _DRAFT.search(str(error.filename)):  # which would mean nothing to the user
            error.filename = str(target)
        raise


def put_in_place(draft: Path, target: Path) -> None:
    """Rename a draft over its target. Once this returns, the result survives a power cut."""
    for path in (*draft.rglob("*"), draft):
        sync_path(path)
    draft.replace(target)
    sync_path(target.parent)


def write_whole(
    target: Path, content: str | bytes, set_access: Callable[[Path], object] | None = None
) -> None:
    """Write a file atomically and durably.

    `set_access` is called on the draft, before any other account can reach it.
    """
    with draft_of(target) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        if set_access:
            set_access(draft)
        put_in_place(draft, target)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make a folder and its parents, and sync them so that they survive a power cut."""
    if not path.is_dir():
        make_folder(path.parent, mode)
        path.mkdir(mode, exist_ok=True)
        sync_path(path.parent)
