"""Which of the inbox's folders this account can use, and the upkeep of inbox/.taken/."""

import os
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pcm.intake.claims import Taken
from pcm.intake.dropbox import boxes
from pcm.store.database import Store
from pcm.store.inputs import participants
from pcm.store.session import Session
from pcm.upgrade.inbox_files import close_earlier_files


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
    """Keep inbox/.taken/ private and pruned, as far as this account may write there."""
    taken = Taken(folder / "inbox", store.operators)
    with suppress(OSError):
        taken.follow_the_store()
        taken.prune_refused()
    close_earlier_files(taken)
