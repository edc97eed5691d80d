"""The inbox of releases up to format version 8.

They renamed a file where it lay, both to claim it and to show whether it was accepted, and they
left receipts open to all.
"""

import os
import re
import stat
from contextlib import suppress

from pcm.access import let_read
from pcm.drafts import PRIVATE, descriptor_of
from pcm.intake.claims import Claim, Taken
from pcm.intake.dropbox import LEFT_OPEN, Dropbox, boxes

_CLAIMED_IN_PLACE = re.compile(r"\.\d{20}\.(.*)\.taking", re.DOTALL)
_CLOSED_IN_PLACE = re.compile(r"(.*\.\d+)\.(accepted|refused|void)", re.DOTALL)


def is_earlier_claim(name: str) -> bool:
    """Whether an earlier release claimed this file and was stopped before it had finished."""
    return bool(_CLAIMED_IN_PLACE.fullmatch(name))


def key_and_name(claim: Claim) -> tuple[str, str]:
    """The key that the store knows a claim by, and the name that its file was sent under.

    An earlier release may already have recorded the file, under the name that it gave it.
    """
    if earlier := _CLAIMED_IN_PLACE.fullmatch(claim.name):
        return str(claim.path.with_name(claim.name)), earlier[1]
    return str(claim.path), claim.name


def close_earlier_files(taken: Taken) -> None:
    """Move the files that an earlier release took into `taken`, and make their receipts private."""
    for box in boxes(taken.path.parent):
        for found in filter(None, map(_CLOSED_IN_PLACE.fullmatch, box.names())):
            with suppress(OSError):
                about = box.stat(found[0])
                with suppress(OSError):
                    _close_receipt(box, f"{found[1]}.receipt.txt", about.st_uid)
                if not os.path.lexists(target := taken.folder_of(box.owner) / found[0]):
                    os.rename(found[0], target, src_dir_fd=box.descriptor)
        # A receipt whose file is gone names no sender, so it is for its folder's owner.
        if (about := os.fstat(box.descriptor)).st_mode & stat.S_IXOTH:
            for name in (name for name in box.names() if name.endswith(".receipt.txt")):
                with suppress(OSError):
                    _close_receipt(box, name, about.st_uid)


def _close_receipt(box: Dropbox, name: str, reader_uid: int) -> None:
    with descriptor_of(name, os.O_NOFOLLOW | os.O_NONBLOCK, box.descriptor) as descriptor:
        about = os.fstat(descriptor)
        # A receipt that is already private must not change hands.
        is_open = about.st_mode & stat.S_IROTH and about.st_mode & 0o777 != LEFT_OPEN
        if is_open and stat.S_ISREG(about.st_mode) and about.st_nlink == 1:
            os.fchmod(descriptor, PRIVATE)
            let_read(descriptor, reader_uid)
