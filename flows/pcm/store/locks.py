"""Locks between processes, which the system releases if their holder dies."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pcm.access import Operators
from pcm.drafts import PRIVATE

if TYPE_CHECKING:
    from filelock import FileLock

_HOLDER = {
    "store": "changes the store",
    "clear": "clears a day",
    "inbox": "takes the inbox",
    "claim": "claims files in the inbox",
    "call": "calls for approval",
}


def lock_file(folder: Path, name: str, operators: Operators) -> "FileLock":
    """The lock of that name. Only the operators can open its file, and so hold it."""
    from filelock import FileLock  # slow to load, and a reader takes no lock

    path = operators.folder(folder) / f"{name}.lock"
    if not path.exists():
        path.touch(PRIVATE)
        operators.keep(path)
    return FileLock(path)


def is_held(lock: "FileLock") -> bool:
    try:
        with lock.acquire(timeout=0):
            return False
    except TimeoutError:
        return True


def wait_for(lock: "FileLock", notify: Callable[[str], None]) -> None:
    try:
        lock.acquire(timeout=1, poll_interval=0.02)
    except TimeoutError:
        doing = _HOLDER.get(Path(lock.lock_file).stem, "runs a Prefect server")
        notify(f"Waiting for {lock.lock_file}, which another pcm holds while it {doing}.")
        lock.acquire(poll_interval=0.02)
