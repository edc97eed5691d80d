"""Which of the inbox's folders this account can use, and closing what others could read there."""

import os
import re
import stat
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pcm.intake.claims import Taken
from pcm.intake.dropbox import boxes
from pcm.store.database import Store
from pcm.store.inputs import participants
from pcm.store.session import Session

# Releases up to format version 8 showed a file's fate where it lay.
_CLOSED_IN_PLACE = re.compile(r"(.*\.\d+)\.(accepted|refused|void)", re.DOTALL)


def closed_to_us(folder: Path, rights: int = os.R_OK | os.W_OK) -> dict[str, os.stat_result]:
    """The folders of the inbox in which this account lacks those rights."""
    found = {}
    for top in islice(boxes(folder / "inbox"), 1):
        for name in top.participants():
            if not os.access(name, rights | os.X_OK, dir_fd=top.descriptor, effective_ids=True):
                with suppress(OSError):
                    found[name] = top.stat(name)
    return found


def hidden_from_us(session: Session, folder: Path, store: Store) -> list[str]:
    """The participants who may have a file waiting that only another operator can see."""
    closed = [
        n for n, about in closed_to_us(folder, os.R_OK).items() if store.operators.made(about)
    ]
    return [name for name in closed if name in participants(session)]


def tend_taken(folder: Path, store: Store) -> None:
    """Although no file comes. An account that may only read can do none of it."""
    taken = Taken(folder / "inbox", store.operators)
    with suppress(OSError):
        taken.follow_the_store()
        taken.prune_refused()


def close_earlier_files(folder: Path, store: Store) -> None:
    """Put away the files that an earlier release took, and keep their receipts from others."""
    taken = Taken(folder / "inbox", store.operators)
    for box in boxes(folder / "inbox"):
        for found in filter(None, map(_CLOSED_IN_PLACE.fullmatch, box.names())):
            with suppress(OSError):
                about = box.stat(found[0])
                with suppress(OSError):
                    box.close_to_others(f"{found[1]}.receipt.txt", about.st_uid)
                taken.put_away(box, found[0])
        # A receipt whose file is gone names no sender, so it is for its folder's owner.
        if (about := os.fstat(box.descriptor)).st_mode & stat.S_IXOTH:
            for name in (name for name in box.names() if name.endswith(".receipt.txt")):
                with suppress(OSError):
                    box.close_to_others(name, about.st_uid)
