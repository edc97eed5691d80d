"""Which of a market folder's files hold which table, and which hold none."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from flows.intake.readers.settings import FILE as SETTINGS_FILE
from schemas.errors import BadInput, Fault, did_you_mean
from schemas.rows import CORE_TABLES, DAILY, ROW_MODELS

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".parquet")
_TABLE_LIKE = (*SUFFIXES, ".xlsb", ".ods", ".numbers", ".json", ".gz", ".zip", ".dat", ".tab")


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


def _table_like(path: Path) -> bool:
    """Plain text counts only if it starts like a table, so that notes and receipts do not."""
    if path.suffix.lower() != ".txt":
        return path.suffix.lower() in _TABLE_LIKE
    if not path.is_file() or path.name == "ORIGIN.txt" or path.name.endswith(".receipt.txt"):
        return False
    with suppress(OSError), path.open("rb") as file:
        lines = file.read(5000).splitlines()[:20]
        for mark in b",;\t|":
            counts = [line.count(mark) for line in lines if mark in line]
            if any(a == b > 1 for a, b in pairwise(counts)):
                return True
    return False


class MarketFiles:
    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            cause = "is not a folder. `pcm demo FOLDER` makes an example."
            raise BadInput(Fault(str(folder), cause))
        self.folder, self._paths = folder, _visible(folder)
        self._tables = [p for p in self._paths if p.suffix.lower() in SUFFIXES]
        self._folders = {
            p.name.lower(): p for p in self._paths if p.name.lower() in DAILY and p.is_dir()
        }
        self.settings = next(
            (p for p in self._paths[::-1] if p.name.lower() == SETTINGS_FILE), None
        )
        books = [
            p for p in self._tables if p.stem.lower() == "market" and ".xls" in p.suffix.lower()
        ]
        self.workbook = books[-1] if books else None

    def own_files(self) -> list[Path]:
        """The settings, and everything that is or could be a table."""
        inner = [path for folder in self._folders.values() for path in _below(folder)]
        return sorted(p for p in (self.settings, *self._tables, *inner) if p and p.exists())

    @property
    def signature(self) -> str:
        """Changes when any of the folder's files does, without reading them."""
        stats = [(self.name(p), p.stat().st_size, p.stat().st_ctime_ns) for p in self.own_files()]
        return hashlib.sha256(repr(stats).encode()).hexdigest()

    def name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix().encode(errors="replace").decode()

    def of(self, table: str) -> list[Path]:
        """The table's own file, or else the files in its folder."""
        found = [path for path in self._tables if path.stem.lower() == table]
        if len(found) > 1:
            cause = f"and {found[1].name} both hold the {table} table. Remove one."
            raise BadInput(Fault(found[0].name, cause))
        if found or table not in self._folders:
            return found
        return [
            p
            for p in _below(self._folders[table])
            if p.suffix.lower() in SUFFIXES and _table_like(p)
        ]

    def refuse_misspelt(self, table: str) -> None:
        """A near miss of any other table draws only a notice, as it did before there was one."""
        for path in self._tables if table in CORE_TABLES else ():
            if path.stem.lower() not in ROW_MODELS and did_you_mean(path.stem, [table]):
                cause = (
                    f"is not a market file. Did you mean {table}{path.suffix}? Rename or move it."
                )
                raise BadInput(Fault(path.name, cause))

    def unread(self, read: set[Path]) -> Iterator[str]:
        """Files and folders of files that look like tables, but are not among those read."""
        for path in self._paths:
            if path in self._folders.values():
                yield from (self.name(p) for p in _below(path) if p not in read and _table_like(p))
            elif not path.is_dir():
                yield from [self.name(path)] * (path not in read and _table_like(path))
            elif path.name != "inbox" and path.suffix not in (".state", ".reports"):
                with suppress(BadInput):
                    yield from [f"{self.name(path)}/"] * any(map(_table_like, _below(path, 1)))


def folder_signature(folder: Path) -> str:
    return MarketFiles(folder).signature
