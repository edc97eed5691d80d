"""A folder that others write in. It is held open, and no link in it is ever followed."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from flows.drafts import descriptor_of, draft_folder, sync
from flows.intake.readers.text import check_bytes
from schemas import limits
from schemas.errors import BadInput, Fault


@dataclass(frozen=True)
class Dropbox:
    descriptor: int
    owner: str | None = None  # the participant whose folder of the inbox this is

    def names(self) -> list[str]:
        """Of everything but folders."""
        with os.scandir(self.descriptor) as entries:
            return sorted(e.name for e in entries if not e.is_dir(follow_symlinks=False))

    def stat(self, name: str) -> os.stat_result:
        return os.stat(name, dir_fd=self.descriptor, follow_symlinks=False)

    def read(self, name: str, shown: str) -> bytes:
        try:
            if stat.S_ISLNK(self.stat(name).st_mode):
                raise BadInput(Fault(shown, "is a link, not a regular file."))
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
            with open(os.open(name, flags, dir_fd=self.descriptor), "rb") as file:
                about = os.fstat(file.fileno())
                if not stat.S_ISREG(about.st_mode):
                    raise BadInput(Fault(shown, "is not a regular file."))
                if about.st_nlink > 1:
                    raise BadInput(Fault(shown, "is a hard link to another file. Send a copy."))
                check_bytes(shown, about.st_size)
                return file.read(min(about.st_size, limits.FILE_BYTES))
        except OSError as error:
            raise BadInput(Fault(shown, f"cannot be read: {error.strerror}.")) from None

    def rename(self, name: str, new: str, within: int | None = None) -> str:
        """Returns the new name, which differs from the one asked for if a folder has that."""
        with suppress(FileNotFoundError):
            if stat.S_ISDIR(self.stat(new).st_mode):
                new = f"{secrets.token_hex(2)}-{new}"
        os.rename(name, new, src_dir_fd=within or self.descriptor, dst_dir_fd=self.descriptor)
        sync(self.descriptor)
        return new

    def write(self, name: str, text: str) -> None:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with draft_folder(self.descriptor) as (_, drafts):
            with open(os.open(name, flags, 0o666, dir_fd=drafts), "wb") as file:
                file.write(text.encode(errors="replace"))
                file.flush()
                sync(file.fileno())
            self.rename(name, name, within=drafts)


@contextmanager
def opened(folder: Path | str, within: Dropbox | None = None) -> Iterator[Dropbox]:
    flags = os.O_DIRECTORY | (os.O_NOFOLLOW if within else 0)
    with descriptor_of(folder, flags, within.descriptor if within else None) as descriptor:
        yield Dropbox(descriptor, str(folder) if within else None)
