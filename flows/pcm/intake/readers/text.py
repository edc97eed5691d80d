"""Text files, whatever their encoding or delimiter. A large one is read a piece at a time."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import polars as pl

from pcm.intake.readers.cells import (
    HEADER_WITHIN_ROWS,
    HeaderScore,
    Notify,
    Sheet,
    check_size,
    stacked,
)
from pcm.intake.readers.encoding import encoding_of
from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault

_PIECE = 4_000_000


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    """Return a file's bytes. Raises BadInput if it is unreadable or larger than `limit`."""
    try:
        if path.exists() and not path.is_file():
            raise BadInput(Fault(path.name, "is not a regular file."))
        check_bytes(path.name, path.stat().st_size, limit)
        return path.read_bytes()
    except OSError as error:
        raise BadInput(Fault(str(path), f"cannot be read: {error.strerror}.")) from None


def too_large(size: int, limit: int) -> str:
    """Return the cause of a fault for a file of `size` bytes."""
    return f"has {size:,} bytes, above the limit of {limit:,}."


def check_bytes(file: str, size: int, limit: int = limits.FILE_BYTES) -> None:
    """Raise BadInput if `size` is above `limit`."""
    if size > limit:
        raise BadInput(Fault(file, too_large(size, limit)))


def _tidy(text: str) -> str:
    """Return the text with plain newlines, and without the marks that joined files leave."""
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:  # far quicker to look for than a pair
        text = text.replace("\r\n", "\n")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def decode(data: bytes, file: str, encoding: str | None, notify: Notify) -> str:
    """Return a whole file's text, with plain newlines."""
    return _tidy(data.decode(encoding_of(data, file, encoding, notify)))


def _pieces(data: bytes, encoding: str, file: str) -> Iterator[pl.Series]:
    """Yield the lines, some megabytes at a time."""
    stream, count = io.TextIOWrapper(io.BytesIO(data), encoding, newline=""), 0
    while piece := stream.read(_PIECE):
        rest = stream.readline(_PIECE)
        lines = pl.Series([_tidy(piece + rest).removesuffix("\n")]).str.split("\n")[0]
        check_size(file, count := count + len(lines))
        if len(rest) == _PIECE:
            raise BadInput(
                Fault(file, f"is longer than the limit of {_PIECE:,} characters.", count)
            )
        yield lines


def read_text(
    data: bytes, file: str, score: HeaderScore, encoding: str | None, notify: Notify
) -> Sheet:
    """Return a delimited file's cells. The delimiter is the one that gives the best header."""
    pieces = _pieces(data, encoding_of(data, file, encoding, notify), file)
    lines = next(pieces, pl.Series(dtype=pl.String))

    def leniently(delimiter: str) -> list[list[str]]:
        top = [line[:100_000] for line in lines[:HEADER_WITHIN_ROWS]]
        return [next(csv.reader([n], delimiter=delimiter, skipinitialspace=True)) for n in top]

    scores = {mark: [score(row) for row in leniently(mark)] or [0] for mark in ",;\t|"}
    delimiter = max(scores, key=lambda mark: max(scores[mark]))
    # A title may hold a lone quote, so parsing is strict only from the first header on.
    first = next(n for n, s in enumerate(scores[delimiter]) if s >= min(max(scores[delimiter]), 2))
    body = chain([lines[first:]], pieces)
    records = chain(
        [_as_series(leniently(delimiter)[:first])] if first else [],
        _quoted_records(body, delimiter, first, file)
        if b'"' in data
        else (piece.str.split(delimiter) for piece in body),
    )
    return Sheet(stacked(_as_columns(records, file), file), delimiter=delimiter)


def _as_series(records: list[list[str]]) -> pl.Series:
    import pyarrow

    return pl.Series(pyarrow.array(records, pyarrow.list_(pyarrow.string())))


def _as_columns(parts: Iterable[pl.Series], file: str) -> Iterator[pl.DataFrame]:
    row = 1
    for records in filter(len, parts):
        width = int(records.list.len().to_numpy().max())
        if width > limits.COLUMNS or width * len(records) > limits.CELLS / 5:
            at = row + (records.list.len().arg_max() or 0)
            raise BadInput(Fault(file, f"has {width:,} cells, far more than a row may.", at))
        if width:
            names = [str(position) for position in range(width)]
            yield records.list.to_struct(fields=names).struct.unnest().with_row_index("row", row)
        row += len(records)


def _quoted_records(
    pieces: Iterable[pl.Series], delimiter: str, first: int, file: str
) -> Iterator[pl.Series]:
    """Parse strictly: an unclosed quote must not swallow the rows after it."""
    after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    source = (after_quote.sub('"', line) + "\n" for line in chain.from_iterable(pieces))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    records: list[list[str]] = []
    cells = 0
    try:
        for record in reader:
            records.append(record)
            first += 1
            if (cells := cells + len(record) + 1) > _PIECE / 8:
                yield _as_series(records)
                records, cells = [], 0
    except csv.Error:
        cause = "has a quote that is not closed where its cell ends."
        raise BadInput(Fault(file, cause, first + 1)) from None
    yield _as_series(records)
