"""Acting as other accounts on this machine, and what they can read."""

import io
import os
import struct
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import pytest

# None needs to be in the machine's list of users.
OPERATOR, SELLER, RIVAL, ANALYSTS = 61001, 61002, 61003, 61010
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other accounts")


@contextmanager
def account(uid, *groups):
    before = os.getgroups()
    os.setgroups(groups)
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(before)


def hand_over(folder, uid):
    for path in (folder, *folder.rglob("*")):
        os.chown(path, uid, uid)


def can_read(path, uid, *groups):
    with account(uid, *groups), suppress(PermissionError), path.open("rb"):
        return True
    return False


def _holds(content, price):
    if str(price).encode() in content or struct.pack("<d", price) in content:
        return True
    if content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content)):
        zipped = zipfile.ZipFile(io.BytesIO(content))
        return any(_holds(zipped.read(name), price) for name in zipped.namelist())
    if content[8:12] != b"DUCK":
        return False
    with TemporaryDirectory() as scratch:
        (copy := Path(scratch, "copy.duckdb")).write_bytes(content)
        with duckdb.connect(copy, read_only=True) as client:
            tables = client.sql("SELECT table_name FROM duckdb_tables()").fetchall()
            query = "FROM {} t WHERE contains(t::TEXT, '{}')"
            return any(client.sql(query.format(t, price)).fetchall() for (t,) in tables)


def files_with(price, place, uid=0):
    """Of all below `place` that the account can open, even if it cannot list their folders."""
    files = [path for path in place.rglob("*") if path.is_file() and can_read(path, uid)]
    return sorted(path.name for path in files if _holds(path.read_bytes(), price))
