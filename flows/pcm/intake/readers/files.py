"""Which of a market folder's files hold which table, and which hold none."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path, PurePath

from pcm.intake.readers.archive import zipped_files, zipped_names
from pcm.intake.readers.settings import FILE as SETTINGS_FILE
from pcm.intake.readers.text import read_bytes
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.rows import CORE_TABLES, DAILY, ROW_MODELS

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".parquet")
_TABLE_LIKE = (*SUFFIXES, ".xlsb", ".ods", ".numbers", ".json", ".gz", ".zip", ".dat", ".tab")
_START_BYTES = 5000


def _visible(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    except OSError as error:
        raise BadInput(Fault(str(folder), f"cannot be read: {error.strerror}.")) from None


def _below(folder: Path, depth: int = 5) -> Iterator[Path]:
    for path in _visible(folder):
        if not path.is_dir():
            yield path
        elif depth:
            yield from _below(path, depth - 1)


def _starts_like_a_table(name: str, start: bytes) -> bool:
    """Return whether a .txt file begins with delimited rows, unlike a note or a receipt."""
    if PurePath(name).name == "ORIGIN.txt" or name.endswith(".receipt.txt"):
        return False
    lines = start[:_START_BYTES].splitlines()[:20]
    for mark in b",;\t|":
        counts = [line.count(mark) for line in lines if mark in line]
        if any(a == b > 1 for a, b in pairwise(counts)):
            return True
    return False


def is_readable(name: str, content: bytes) -> bool:
    """Return whether a file in a zip should be read as a table."""
    path = PurePath(name.lower())
    if path.suffix == ".txt" and path.stem not in ROW_MODELS:
        return _starts_like_a_table(name, content)
    return path.suffix in SUFFIXES


def _table_like(path: Path) -> bool:
    if path.suffix.lower() != ".txt":
        return path.suffix.lower() in _TABLE_LIKE
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return _starts_like_a_table(path.name, file.read(_START_BYTES))
    return False


def _adds_to(archive: Path, files: list[Path]) -> bool:
    """Return whether a zip has a table that is not already unpacked among `files`."""
    try:
        data, unpacked = read_bytes(archive), {path.name for path in files}
        for entry in map(PurePath, zipped_names(data, archive.name)):
            if entry.name not in unpacked and is_readable(entry.name, b""):  # by its name alone
                return True
        return any(
            not any(p.name == PurePath(name).name and read_bytes(p) == content for p in files)
            for name, content in zipped_files(data, archive.name)
            if is_readable(name, content)
        )
    except BadInput:  # reading it will say why, beside the other files' faults
        return True


def _hash_of(path: Path) -> str | None:
    try:
        return hashlib.sha256(read_bytes(path)).hexdigest()
    except BadInput:  # reading it will say why, if it is needed
        return None


class MarketFiles:
    """The files of one market folder, by the table that each holds."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            cause = "is not a folder. `pcm demo FOLDER` makes an example."
            raise BadInput(Fault(str(folder), cause))
        self.folder, self._paths = folder, _visible(folder)
        self._tables = [p for p in self._paths if p.suffix.lower() in SUFFIXES]
        self._folders = {
            p.name.lower(): p for p in self._paths if p.name.lower() in DAILY and p.is_dir()
        }
        self.zips = {
            name: p
            for p in self._paths
            if (name := p.stem.lower().removesuffix(".csv")) in ROW_MODELS
            and p.suffix.lower() == ".zip"
        }
        self.settings = next(
            (p for p in self._paths[::-1] if p.name.lower() == SETTINGS_FILE), None
        )
        books = [
            p for p in self._tables if p.stem.lower() == "market" and ".xls" in p.suffix.lower()
        ]
        self.workbook = books[-1] if books else None

    def _candidates(self) -> list[Path]:
        inner = [path for folder in self._folders.values() for path in _below(folder)]
        paths = self.settings, *self._tables, *self.zips.values(), *inner
        return sorted(filter(None, paths))

    def own_files(self) -> list[Path]:
        """Return the settings file, and every file that is or could be a table."""
        return [path for path in self._candidates() if path.exists()]

    @property
    def signature(self) -> str:
        """A hash of the files' names, sizes and change times. It reads no file."""
        stats = [(self.name(p), p.stat().st_size, p.stat().st_ctime_ns) for p in self.own_files()]
        return hashlib.sha256(repr(stats).encode()).hexdigest()

    @property
    def digest(self) -> str:
        """A hash of the files' contents, and of the names of those that draw a notice."""
        contents = [(self.name(path), _hash_of(path)) for path in self._candidates()]
        return hashlib.sha256(repr([contents, list(self.unread(set()))]).encode()).hexdigest()

    def name(self, path: Path) -> str:
        """Return the path within the folder, as messages show it."""
        return path.relative_to(self.folder).as_posix().encode(errors="replace").decode()

    def of(self, table: str) -> list[Path]:
        """Return the table's own file, or else the files in its folder."""
        found = [path for path in self._tables if path.stem.lower() == table]
        if len(found) > 1:
            cause = f"and {found[1].name} both hold the {table} table. Remove one."
            raise BadInput(Fault(found[0].name, cause))
        if found or table not in self._folders:
            return found
        inner = list(_below(self._folders[table]))
        found = [p for p in inner if p.suffix.lower() in SUFFIXES and _table_like(p)]
        return found + [p for p in inner if p.suffix.lower() == ".zip" and _adds_to(p, found)]

    def refuse_misspelt(self, table: str) -> None:
        """Raise BadInput if a file's name is a near miss of this missing core table's.

        A near miss of any other table draws only a notice.
        """
        for path in self._tables if table in CORE_TABLES else ():
            if path.stem.lower() not in ROW_MODELS and did_you_mean(path.stem, [table]):
                cause = (
                    f"is not a market file. Did you mean {table}{path.suffix}? Rename or move it."
                )
                raise BadInput(Fault(path.name, cause))

    def unread(self, read: set[Path]) -> Iterator[str]:
        """Yield the files and folders that look like tables, but are not in `read`."""
        for path in self._paths:
            if path in self._folders.values():
                yield from (self.name(p) for p in _below(path) if p not in read and _table_like(p))
            elif not path.is_dir():
                yield from [self.name(path)] * (path not in read and _table_like(path))
            elif path.name != "inbox" and path.suffix not in (".state", ".reports", ".invoices"):
                with suppress(BadInput):
                    yield from [f"{self.name(path)}/"] * any(map(_table_like, _below(path, 1)))


def folder_signature(folder: Path) -> str:
    """Return a hash that changes when any of the folder's files does, without reading them."""
    return MarketFiles(folder).signature


def folder_digest(folder: Path) -> str:
    """Return a hash of the contents of the folder's files."""
    return MarketFiles(folder).digest
