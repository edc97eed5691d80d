"""An importer's source files, read so that a bad value names its file, row and field."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from math import isfinite
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from flows.intake.readers.cells import ignore
from flows.intake.readers.text import check_bytes, decode, read_bytes
from schemas import limits
from schemas.errors import BadInput, Fault

M = TypeVar("M", bound=BaseModel)


def source_text(path: Path) -> str:
    """Plain or gzipped."""
    if (data := read_bytes(path)).startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise BadInput(Fault(path.name, "is a damaged or cut-off gzip file.")) from None
        check_bytes(path.name, len(data))
    return decode(data, path.name, None, ignore)


def read_json(path: Path, model: type[M]) -> M:
    try:
        return model.model_validate_json(source_text(path))
    except ValidationError as invalid:
        raise BadInput(
            Fault(path.name, f"{error['msg']}.", field=".".join(map(str, error["loc"])))
            for error in invalid.errors()[:20]
        ) from None


class SourceRow:
    def __init__(self, file: str, row: int, cells: dict[str, str]) -> None:
        self.file, self.row = file, row
        self._cells = {title.strip().casefold(): cell for title, cell in cells.items()}

    def fault(self, field: str, cause: str) -> BadInput:
        return BadInput(Fault(self.file, cause, self.row, field))

    def text(self, field: str) -> str:
        if not (value := self._cells.get(field.casefold(), "").strip()):
            raise self.fault(field, "is missing.")
        return value

    def id(self, field: str) -> str:
        """A spreadsheet can save the id 7 as 7.0."""
        return re.sub(r"^(\d+)\.0+$", r"\1", self.text(field))

    def has(self, field: str) -> bool:
        return self._cells.get(field.casefold(), "").strip() not in ("", "NA")

    def number(self, field: str) -> float:
        try:
            if isfinite(value := float(self.text(field))) and abs(value) < 1e15:
                return value
        except ValueError:
            pass
        raise self.fault(field, f"{self.text(field)!r} is not a number.")


def records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each record of a CSV file that is not blank, with its line."""
    text = source_text(path)
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=text[:5000].count))
    try:
        yield from ((reader.line_num, cells) for cells in reader if "".join(cells).strip())
    except csv.Error as error:
        raise BadInput(Fault(path.name, f"is not CSV: {error}.", reader.line_num)) from None


def read_rows(path: Path) -> list[SourceRow]:
    lines = records(path)
    _, header = next(lines, (0, []))
    return [SourceRow(path.name, line, dict(zip(header, cells))) for line, cells in lines]
