"""Where invoices' pages go: a folder for each participant, so that none is sent another's."""

import hashlib
import re
import secrets
from contextlib import suppress
from pathlib import Path

from pcm.drafts import draft_of, make_folder, recoveries, write_whole
from pcm.request import Request
from pcm_schemas.errors import BadInput, Fault


def file_of(invoice_id: int, participant: str) -> str:
    """Return a page's path within the folder of invoices.

    The hash keeps apart names that differ only in what a file's name cannot hold, or in case.
    """
    words = "-".join(re.findall(r"[^\W_]+", participant))[:40].rstrip("-") or "participant"
    digest = hashlib.sha256(participant.encode()).hexdigest()[:8]
    return f"{words}-{digest}/invoice-{invoice_id:06}-{words}.html"


class Destination:
    """The folder `out`, under the umask, or else the operators' own beside the store."""

    def __init__(self, request: Request, out: Path | None) -> None:
        self.folder = out or request.store.invoices
        self._readers = None if out else request.store.operators
        if out and out.resolve().is_relative_to((request.folder / "inbox").resolve()):
            cause = f"{out} is in the inbox, where each page would be taken as a submission."
            raise BadInput(Fault("--out", cause))
        if self.folder.exists() and not self.folder.is_dir():
            raise BadInput(Fault(str(self.folder), "is not a folder. Name one with --out."))

    def _make(self, folder: Path) -> None:
        if self._readers:
            self._readers.folder(self.folder)
            self._readers.folder(folder)
        else:
            make_folder(folder)

    def prepare(self) -> None:
        """Make the folder. Raises BadInput if no page could be written there."""
        try:
            self._make(self.folder)
            with draft_of(self.folder / "page"):
                pass
        except OSError as error:
            cause = f"cannot take the pages: {error.strerror}. No invoice was issued."
            raise BadInput(Fault(str(self.folder), cause)) from None

    def write(self, file: str, page: bytes) -> bool:
        """Write a page whole. Returns False if it was already there."""
        path = self.folder / file
        with suppress(FileNotFoundError):
            if path.read_bytes() == page:
                return False
            # A store that was put back gives out its numbers again, so this may have been sent.
            aside = path.rename(path.with_name(f"earlier-{secrets.token_hex(4)}-{path.name}"))
            recoveries.warning("%s was not the page on record, and is now %s.", path, aside.name)
        self._make(path.parent)
        write_whole(path, page, self._readers.keep if self._readers else None)
        return True
