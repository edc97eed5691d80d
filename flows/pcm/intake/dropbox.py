"""A folder that others write in. It is held open, and no link in it is ever followed."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pcm.access import let_read
from pcm.drafts import PRIVATE, descriptor_of, draft_folder, sync
from pcm.intake.received import Received

# The mode of a receipt that cannot be made private. It tells that from one left open by mistake.
LEFT_OPEN = 0o444


@dataclass(frozen=True)
class Dropbox:
    descriptor: int
    owner: str | None = None  # the participant whose folder of the inbox this is

    def names(self, folders: bool = False) -> list[str]:
        """The sorted names of all but its folders, or with `folders`, of those alone."""
        with os.scandir(self.descriptor) as entries:
            return sorted(e.name for e in entries if e.is_dir(follow_symlinks=False) == folders)

    def participants(self) -> list[str]:
        """The participants that have a folder in it."""
        return [name for name in self.names(folders=True) if not name.startswith(".")]

    def stat(self, name: str) -> os.stat_result:
        return os.stat(name, dir_fd=self.descriptor, follow_symlinks=False)

    def read(self, name: str, hash_if_large: bool = True) -> Received:
        """A file's content, or why it was not read. Only a regular file with one link is read."""
        try:
            if stat.S_ISLNK(self.stat(name).st_mode):
                return Received(why_unread="is a link, not a regular file.")
            with descriptor_of(name, os.O_NOFOLLOW | os.O_NONBLOCK, self.descriptor) as descriptor:
                about = os.fstat(descriptor)
                if not stat.S_ISREG(about.st_mode):
                    return Received(why_unread="is not a regular file.")
                if about.st_nlink > 1:
                    return Received(why_unread="is a hard link to another file. Send a copy.")
                with open(descriptor, "rb", closefd=False) as file:
                    return Received.read(file, self.owner, hash_if_large)
        except PermissionError:
            advice = "Let the folder's group read it, as with chmod g+r, and send it again."
            return Received(why_unread=f"cannot be read by the operator's account. {advice}")
        except OSError as error:
            return Received(why_unread=f"cannot be read: {error.strerror}.")

    def _make_way(self, name: str) -> str:
        """A name to write at: this one, unless a folder has it. A file there is moved aside."""
        with suppress(FileNotFoundError):
            mode, here = self.stat(name).st_mode, self.descriptor
            if stat.S_ISDIR(mode):
                return f"{secrets.token_hex(2)}-{name}"
            # A store that was put back gives out its submission numbers again.
            aside = f"earlier-{secrets.token_hex(4)}-{name}"
            os.rename(name, aside, src_dir_fd=here, dst_dir_fd=here)
        return name

    def write(self, name: str, text: str, reader_uid: int, in_brief: str) -> None:
        """Write a file for one account. If others can read it too, it says only `in_brief`."""
        whole, brief = (said.encode(errors="replace") for said in (text, in_brief))
        if self.read(name, hash_if_large=False).content in (whole, brief):
            return sync(self.descriptor)  # its writer was stopped, perhaps before this step
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with draft_folder(self.descriptor) as (_, drafts):
            with open(os.open(name, flags, PRIVATE, dir_fd=drafts), "wb") as file:
                if not let_read(file.fileno(), reader_uid):
                    os.fchmod(file.fileno(), LEFT_OPEN)
                    whole = brief if os.fstat(self.descriptor).st_mode & stat.S_IXOTH else whole
                file.write(whole)
                file.flush()
                sync(file.fileno())
            os.rename(name, self._make_way(name), src_dir_fd=drafts, dst_dir_fd=self.descriptor)
            sync(self.descriptor)


@contextmanager
def opened(folder: Path | str, within: Dropbox | None = None) -> Iterator[Dropbox]:
    flags = os.O_DIRECTORY | (os.O_NOFOLLOW if within else 0)
    with descriptor_of(folder, flags, within.descriptor if within else None) as descriptor:
        yield Dropbox(descriptor, str(folder) if within else None)


def boxes(folder: Path) -> Iterator[Dropbox]:
    """Yield a folder, if it exists, and then each participant's folder in it, one at a time."""
    if not folder.is_dir():
        return
    with opened(folder) as top:
        yield top
        for name in top.participants():
            with suppress(OSError), opened(name, top) as own:
                yield own


@contextmanager
def box_of(folder: Path, participant: str | None) -> Iterator[Dropbox]:
    with opened(folder) as top:
        if participant is None:
            yield top
        else:
            with opened(participant, top) as own:
                yield own
