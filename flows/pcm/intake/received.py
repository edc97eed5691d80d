"""A file as it was sent: its bytes, or why they are unread, and what is kept if it is refused."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from pcm.intake.readers.text import too_large
from pcm_schemas import limits

_FIRST_BYTES, _FIRST_LINES = 2000, 10


def _first_lines(start: bytes) -> str:
    lines = start[:_FIRST_BYTES].decode(errors="replace").replace("\0", "").splitlines(True)
    return "".join(lines[:_FIRST_LINES])


@dataclass(frozen=True)
class Received:
    content: bytes | None = None
    size_bytes: int | None = None
    sha256: str | None = None
    first_lines: str | None = None
    why_unread: str = ""

    @classmethod
    def of(cls, content: bytes) -> "Received":
        """Return the record of content that is already in memory."""
        digest = hashlib.sha256(content).hexdigest()
        return cls(content, len(content), digest, _first_lines(content))

    @classmethod
    def at(cls, path: Path, participant: str | None) -> "Received":
        """Return the record of the file at a path, or of why it cannot be read."""
        try:
            with path.open("rb") as file:
                return cls.read(file, participant)
        except OSError as error:
            return cls(why_unread=f"cannot be read: {error.strerror}.")

    @classmethod
    def read(
        cls, file: BinaryIO, participant: str | None, hash_if_large: bool = True
    ) -> "Received":
        """Return the record of an open file. One above its sender's limit has no `content`."""
        size = os.fstat(file.fileno()).st_size
        limit = limits.FILE_BYTES if participant is None else limits.PARTICIPANT_FILE_BYTES
        if size <= limit:
            return cls.of(file.read(size))
        start, digest = file.read(_FIRST_BYTES), None
        if hash_if_large and size <= limits.FILE_BYTES:  # a larger one would hold up all others
            file.seek(0)
            digest = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type]
        return cls(None, size, digest, _first_lines(start), too_large(size, limit))
