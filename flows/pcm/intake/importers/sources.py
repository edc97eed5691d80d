"""An importer's source files, read so that a bad value names its file, row and field.

Whatever a source sets is carried over, or listed by its own name.
"""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from math import isfinite
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from pcm.intake.readers.archive import is_zip, zipped_files
from pcm.intake.readers.cells import Notify
from pcm.intake.readers.text import check_bytes, decode, read_bytes
from pcm_schemas import limits
from pcm_schemas.checks.faults import listed
from pcm_schemas.errors import BadInput, Fault

M = TypeVar("M", bound=BaseModel)
_BLANK = "", "NA"
_ABOUT_THE_DATA = re.compile(r"readme|licen[cs]e|copying|notice", re.IGNORECASE)


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """Yield a zip's one file or folder, or else a folder of all in it. Yield a non-zip as it is."""
    if path.suffix.lower() != ".zip" or not path.is_file():
        yield path
        return
    if not is_zip(data := read_bytes(path), path.name):
        raise BadInput(Fault(path.name, "is not a zip file."))
    with TemporaryDirectory() as scratch:
        (found := Path(scratch, path.name)).mkdir()
        for name, content in zipped_files(data, path.name):
            file = Path(scratch, *(part for part in PurePosixPath(name).parts if part != ".."))
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("xb") as new:
                    new.write(content)
            except OSError as error:
                raise BadInput(Fault(name, f"cannot be unpacked: {error.strerror}.")) from None
        while found.is_dir() and len(inner := _data_in(found)) == 1:
            found = inner[0]
        yield found


def _data_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not _ABOUT_THE_DATA.match(path.name))


def source_text(path: Path, notify: Notify) -> str:
    """Return the text of a plain or gzipped file."""
    if path.is_dir():
        held = listed([inner.name for inner in _data_in(path)], 6) or "nothing"
        raise BadInput(Fault(path.name, f"must be one file, but holds {held}."))
    if (data := read_bytes(path)).startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise BadInput(Fault(path.name, "is a damaged or cut-off gzip file.")) from None
        check_bytes(path.name, len(data))
    return decode(data, path.name, None, notify)


class JsonPart(BaseModel):
    """A part of a JSON source. It keeps unknown fields, for `unread_fields`."""

    model_config = ConfigDict(allow_inf_nan=False, extra="allow")


def read_json(path: Path, model: type[M], notify: Notify) -> M:
    """Return a JSON file as `model`. Raises BadInput with the fields at fault."""
    try:
        return model.model_validate_json(source_text(path, notify))
    except ValidationError as invalid:
        raise BadInput(
            Fault(path.name, f"{error['msg']}.", field=".".join(map(str, error["loc"])))
            for error in invalid.errors()[:20]
        ) from None


def unread_fields(part: Any) -> Iterator[str]:
    """Yield the fields, at any depth, that are set and that no model names."""
    if isinstance(part, BaseModel):
        extra = part.model_extra or {}
        yield from (name for name, value in extra.items() if value not in (None, [], {}))
        part = [getattr(part, name) for name in type(part).model_fields]
    if isinstance(part, dict | list):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from unread_fields(inner)


class SourceTable:
    """A CSV file's header. It keeps track of the columns that hold something, and those read."""

    def __init__(self, file: str, titles: list[str]) -> None:
        self.file, self.titles = file, [title.strip() for title in titles]
        self._positions = {title.casefold(): n for n, title in enumerate(self.titles)}
        self._unseen, self._read = set(range(len(titles))), set[int | None]()

    def has(self, field: str) -> bool:
        return field.casefold() in self._positions

    def position(self, field: str) -> int | None:
        """Return a column's position, or None if it is absent, and count the column as read."""
        self._read.add(position := self._positions.get(field.casefold()))
        return position

    def row(self, line: int, cells: list[str]) -> "SourceRow":
        """Return a row of this table, and record which of its columns are filled."""
        self._unseen -= {n for n in self._unseen if n < len(cells) and _is_set(cells[n])}
        return SourceRow(self, line, cells)

    @property
    def unread(self) -> list[str]:
        """The titles of the columns that hold something and were never read."""
        left_alone = self._unseen | self._read
        return [title for n, title in enumerate(self.titles) if n not in left_alone]


def _is_set(cell: str) -> bool:
    return cell.strip() not in _BLANK and bool(cell.strip(" 0."))


class SourceRow:
    def __init__(self, table: SourceTable, line: int, cells: list[str]) -> None:
        self.table, self.line, self._cells = table, line, cells

    def fault(self, field: str, cause: str) -> BadInput:
        return BadInput(Fault(self.table.file, cause, self.line, field))

    def _cell(self, field: str) -> str:
        at = self.table.position(field)
        return self._cells[at].strip() if at is not None and at < len(self._cells) else ""

    def text(self, field: str) -> str:
        """Return a cell's text. Raises BadInput if it is blank."""
        if not (value := self._cell(field)):
            raise self.fault(field, "is missing.")
        return value

    def id(self, field: str) -> str:
        """Return a cell as an id, without the ".0" that a spreadsheet can add to 7."""
        return re.sub(r"^(\d+)\.0+$", r"\1", self.text(field))

    def has(self, field: str) -> bool:
        return self._cell(field) not in _BLANK

    def number(self, field: str, blank: float | None = None) -> float:
        """Return a cell's number, or `blank`, if given, where the cell is empty or absent."""
        if blank is not None and not self.has(field):
            return blank
        try:
            if isfinite(value := float(self.text(field))) and abs(value) < 1e15:
                return value
        except ValueError:
            pass
        raise self.fault(field, f"{self.text(field)!r} is not a number.")


def records(path: Path, notify: Notify) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each record of a CSV file that is not blank."""
    text = source_text(path, notify)
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=text[:5000].count))
    try:
        yield from ((reader.line_num, cells) for cells in reader if "".join(cells).strip())
    except csv.Error as error:
        raise BadInput(Fault(path.name, f"is not CSV: {error}.", reader.line_num)) from None


def read_rows(path: Path, notify: Notify) -> list[SourceRow]:
    """Return the rows under a CSV file's header."""
    lines = records(path, notify)
    table = SourceTable(path.name, next(lines, (0, []))[1])
    return [table.row(line, cells) for line, cells in lines]
