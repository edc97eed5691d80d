"""Which accounts may open what pcm writes. The store's own owner, group and mode decide."""

import os
import pwd
import shutil
import stat
import struct
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pcm.drafts import PRIVATE, make_folder, recoveries

_PRIVATE_FOLDER = 0o700
# Linux keeps an ACL as a version, and then a tag, rights and an id for each entry.
_ACL, _ACL_ENTRY, _OWNING_GROUP = "system.posix_acl_access", struct.Struct("<HHI"), 0x04


def _give(path: Path, uid: int, gid: int) -> os.stat_result:
    """Set a path's owner and group as far as this account may, and return its new status."""
    for owner in (uid, -1):
        with suppress(OSError):
            os.chown(path, owner, gid)
            break
    return path.stat()


def keep_access(old: Path, new: Path) -> None:
    """Give `new` the owner, group, mode and ACL of the file that it is to replace."""
    before = old.stat()
    given = _give(new, before.st_uid, before.st_gid)
    shutil.copystat(old, new)
    os.utime(new)
    others = before.st_mode & stat.S_IRWXO
    if given.st_gid != before.st_gid and before.st_mode & stat.S_IRWXG != others << 3:
        new.chmod(before.st_mode & ~stat.S_IRWXG | others << 3)  # or another group would gain
        recoveries.warning(
            "%s could not keep its group (%d), since this account is not in it. Add the account "
            "to that group, and give the file to the group again.",
            old,
            before.st_gid,
        )
    elif given.st_uid != before.st_uid and not others:
        recoveries.warning(
            "%s now belongs to this account, since only root can keep another's ownership.", old
        )


def copy_as_private(source: Path, target: Path) -> None:
    """Copy a file to one that only this account can read."""
    target.touch(PRIVATE)
    shutil.copyfile(source, target)


def is_open_to_all(path: Path) -> bool:
    """Whether the mode gives any right to accounts outside the owner and the group."""
    return bool(path.stat().st_mode & stat.S_IRWXO)


def close_to_others(path: Path) -> None:
    """Take all rights from other accounts, and from the group unless someone chose that group."""
    about, usual_groups = path.stat(), {os.getegid()}
    with suppress(KeyError):
        usual_groups.add(pwd.getpwuid(about.st_uid).pw_gid)
    closed = stat.S_IRWXO | (stat.S_IRWXG if about.st_gid in usual_groups else 0)
    path.chmod(about.st_mode & ~closed)


def let_read(descriptor: int, uid: int) -> bool:
    """Let one account read a private file. Returns False if neither chown nor an ACL can do it."""
    with suppress(OSError):
        os.fchown(descriptor, uid, -1)
        return True
    # u::rw,u:UID:r,g::-,m::r,o::-
    entries = (0x01, 6, 0), (0x02, 4, uid), (_OWNING_GROUP, 0, 0), (0x10, 4, 0), (0x20, 0, 0)
    acl = struct.pack("<I", 2) + b"".join(_ACL_ENTRY.pack(*entry) for entry in entries)
    with suppress(OSError, AttributeError):
        os.setxattr(descriptor, _ACL, acl)
        return True
    return False


def _group_may_write(path: Path, mode: int) -> bool:
    """Whether the owning group may write. With an ACL, the mode's group bits are only a mask."""
    with suppress(OSError, AttributeError):
        for tag, rights, _ in _ACL_ENTRY.iter_unpack(os.getxattr(path, _ACL)[4:]):
            mode &= rights << 3 if tag == _OWNING_GROUP else mode
    return bool(mode & stat.S_IWGRP)


def _access(about: os.stat_result) -> tuple[int, int, int]:
    return about.st_uid, about.st_gid, about.st_mode


@dataclass(frozen=True)
class Operators:
    """Those who may change a store: its owner, and its group if that may write."""

    uid: int
    gid: int | None = None

    @classmethod
    def of(cls, store: Path) -> "Operators":
        try:
            about = store.stat()
        except OSError:
            return cls(os.geteuid())
        is_shared = _group_may_write(store, about.st_mode) and not about.st_mode & stat.S_IRWXO
        return cls(about.st_uid, about.st_gid if is_shared else None)

    def made(self, about: os.stat_result) -> bool:
        """Whether a file with this status belongs to an operator, to this account or to root."""
        return about.st_uid in (self.uid, os.geteuid(), 0) or about.st_gid == self.gid

    def keep(self, path: Path) -> bool:
        """Make a file or folder theirs alone, as far as we may. Returns whether that changed it."""
        with suppress(OSError):
            about = before = path.lstat()
            is_folder = stat.S_ISDIR(about.st_mode)
            if not (is_folder or (stat.S_ISREG(about.st_mode) and about.st_nlink == 1)):
                return False  # a link of either kind may be to another's file
            if about.st_uid != self.uid or self.gid not in (None, about.st_gid):
                about = _give(path, self.uid, -1 if self.gid is None else self.gid)
            mode = _PRIVATE_FOLDER if is_folder else PRIVATE
            mode |= mode >> 3 if about.st_gid == self.gid else 0
            if about.st_mode & 0o777 != mode:
                path.chmod(mode)
                about = path.lstat()
            return _access(about) != _access(before)
        return False

    def folder(self, path: Path) -> Path:
        """Make a folder for the operators alone, if need be, and return its path.

        If its owner, group or mode had to change, so do those of all that it holds.
        """
        make_folder(path.parent)
        make_folder(path, _PRIVATE_FOLDER)
        if self.keep(path):
            for inner in path.rglob("*"):
                self.keep(inner)
        return path
