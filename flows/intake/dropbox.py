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

    def _holds(self, name: str, content: bytes) -> bool:
        with suppress(BadInput):
            return self.read(name, name) == content
        return False

    def _make_way(self, name: str) -> str:
        """A free name: this one, unless a folder has it. A file that has it is kept."""
        with suppress(FileNotFoundError):
            mode, here = self.stat(name).st_mode, self.descriptor
            if stat.S_ISDIR(mode):
                return f"{secrets.token_hex(2)}-{name}"
            # A store that was put back gives out its submission numbers again.
            aside = f"earlier-{secrets.token_hex(4)}-{name}"
            os.rename(name, aside, src_dir_fd=here, dst_dir_fd=here)
        return name

    def rename(self, name: str, new: str, within: int | None = None) -> str:
        """Returns the new name, which differs from the one asked for if a folder has that."""
        new = self._make_way(new)
        os.rename(name, new, src_dir_fd=within or self.descriptor, dst_dir_fd=self.descriptor)
        sync(self.descriptor)
        return new

    def write(self, name: str, text: str) -> None:
        content = text.encode(errors="replace")
        if self._holds(name, content):  # its writer was stopped, perhaps before this step
            return sync(self.descriptor)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with draft_folder(self.descriptor) as (_, drafts):
            with open(os.open(name, flags, 0o666, dir_fd=drafts), "wb") as file:
                file.write(content)
                file.flush()
                sync(file.fileno())
            self.rename(name, name, within=drafts)


@contextmanager
def opened(folder: Path | str, within: Dropbox | None = None) -> Iterator[Dropbox]:
    flags = os.O_DIRECTORY | (os.O_NOFOLLOW if within else 0)
    with descriptor_of(folder, flags, within.descriptor if within else None) as descriptor:
        yield Dropbox(descriptor, str(folder) if within else None)
