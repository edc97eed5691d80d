"""A file's bytes as rows of text cells, whatever its format, encoding or delimiter."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from schemas import limits
from schemas.errors import BadInput, Fault

Notify = Callable[[str], None]
# How well a row of cells fits as the header. 0 means not at all.
HeaderScore = Callable[[Sequence[str]], int]

_HEADER_WITHIN_ROWS = 50
# Western text has lone accents. A run of them is another script, and a UTF-8 pair is damaged UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True, eq=False)
class Grid:
    header: list[str]
    header_row: int
    # `row`, then a text column for each header cell, named by position. Blank cells are null.
    cells: pl.DataFrame
    delimiter: str | None  # None for a workbook or Parquet
    faults: tuple[Fault, ...] = ()


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise BadInput(Fault(path.name, "is not a regular file."))
        if (size := path.stat().st_size) > limit:
            raise BadInput(Fault(path.name, f"has {size:,} bytes, above the limit of {limit:,}."))
        return path.read_bytes()
    except OSError as error:
        raise BadInput(Fault(str(path), f"cannot be read: {error.strerror}.")) from None


def decode(data: bytes, file: str, encoding: str | None, notify: Notify) -> str:
    """Follow a byte-order mark, else UTF-8, else the `encoding` setting, else Windows-1252."""
    marked = next((name for bom, name in _BOMS if data.startswith(bom)), None)
    head = data[:200]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for name in [marked] if marked else ["utf-8", encoding or "cp1252"]:
        try:
            text = data.decode(name)
        except UnicodeError as error:
            row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            continue
        if "\0" in text:
            raise BadInput(Fault(file, "is not a text, xlsx or Parquet file."))
        if name == "cp1252" and not encoding:
            if odd := _NOT_WESTERN.search(data):
                row, name = data.count(b"\n", 0, odd.start()) + 1, "UTF-8 or Windows-1252"
                break
            notify(
                f"{file} is not UTF-8, so it was read as Windows-1252. "
                "If its names look wrong, set encoding in market.toml."
            )
        return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    cause = f"is not valid {name} text. Save it as UTF-8, or set encoding in market.toml."
    raise BadInput(Fault(file, cause, row))


def read_grid(
    data: bytes, file: str, score: HeaderScore, encoding: str | None, notify: Notify
) -> Grid:
    if data.startswith(b"PAR1"):
        return _from_parquet(data, file)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(data, file, score)
    return _from_text(decode(data, file, encoding, notify), file, score)


def _check_rows(count: int, file: str) -> None:
    if count > limits.ROWS:
        raise BadInput(Fault(file, f"has {count:,} rows, above the limit of {limits.ROWS:,}."))


def _find_header(rows: Sequence[Sequence[str | None]], score: HeaderScore) -> tuple[int, int]:
    """The best header's score and position. Rows above it are titles."""
    scores = [score([cell or "" for cell in row]) for row in rows[:_HEADER_WITHIN_ROWS]]
    return max(scores, default=0), scores.index(max(scores)) if scores else 0


def _grid(
    header: Sequence[str | None],
    header_row: int,
    body: pl.DataFrame,
    delimiter: str | None,
    faults: Sequence[Fault] = (),
) -> Grid:
    names = [str(position) for position in range(len(header))]
    titles = [(cell or "").strip() for cell in header]
    cells = body.select("row", pl.col(names).str.strip_chars().replace("", None))
    blank = pl.all_horizontal(pl.col(names).is_null())
    # Files joined end to end repeat their header.
    repeated = pl.all_horizontal(pl.col(n).eq_missing(t or None) for n, t in zip(names, titles))
    return Grid(titles, header_row, cells.filter(~blank & ~repeated), delimiter, tuple(faults))


def _no_header(file: str) -> BadInput:
    return BadInput(Fault(file, "has no header row that names its columns.", 1))


def _from_text(text: str, file: str, score: HeaderScore) -> Grid:
    _check_rows(text.count("\n"), file)
    lines = text.split("\n")
    found = {}
    for delimiter in ",;\t|":
        top = [line[:100_000] for line in lines[:_HEADER_WITHIN_ROWS]]
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in top
        ]
        found[delimiter] = _find_header(rows, score)
    delimiter = max(found, key=lambda candidate: found[candidate][0])
    fit, first = found[delimiter]
    if not fit:
        raise _no_header(file) if text.strip() else BadInput(Fault(file, "is empty."))
    if '"' in text:
        records = _quoted_records(lines[first:], delimiter, first, file)
    else:
        records = pl.Series(lines[first:]).str.split(delimiter)
    header = records[0].to_list()
    body = records.slice(1).to_frame("cells").with_row_index("row", first + 2)
    surplus = pl.col("cells").list.slice(len(header)).list.join("").str.strip_chars() != ""
    cause = (
        f"has more cells than the header's {len(header)}. "
        f"A value that contains {delimiter!r} needs quotes."
    )
    faults = [Fault(file, cause, row) for row in body.filter(surplus)["row"].head(1000)]
    body = body.filter(~surplus).select(
        pl.col("row").cast(pl.Int64),
        *(
            pl.col("cells").list.get(position, null_on_oob=True).alias(str(position))
            for position in range(len(header))
        ),
    )
    return _grid(header, first + 1, body, delimiter, faults)


def _quoted_records(lines: list[str], delimiter: str, first: int, file: str) -> pl.Series:
    """Parse strictly: an unclosed quote must not swallow the rows after it."""
    after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    source = (after_quote.sub('"', line) + "\n" for line in lines)
    records: list[list[str]] = []
    try:
        records.extend(csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        cause = "has a quote that is not closed where its cell ends."
        raise BadInput(Fault(file, cause, first + len(records) + 1)) from None
    import pyarrow

    return pl.Series(pyarrow.array(records, pyarrow.list_(pyarrow.string())))


def _from_parquet(data: bytes, file: str) -> Grid:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        _check_rows(scan.select(pl.len()).collect().item(), file)
        frame = scan.collect().drop("__index_level_0__", strict=False)
        text = frame.select(pl.all().cast(pl.String))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise BadInput(Fault(file, f"cannot be read as Parquet: {error}")) from None
    if not frame.width:
        raise _no_header(file)
    columns = [
        # A whole number stored as a float may be an id.
        (text[name].str.strip_suffix(".0") if dtype.is_float() else text[name]).alias(str(position))
        for position, (name, dtype) in enumerate(frame.schema.items())
    ]
    body = pl.DataFrame(columns).with_row_index("row", 2).cast({"row": pl.Int64})
    return _grid(frame.columns, 1, body, None)


def _from_workbook(data: bytes, file: str, score: HeaderScore) -> Grid:
    import fastexcel

    sheets = {}
    try:
        if data.startswith(b"PK"):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            if unpacked > 2 * limits.FILE_BYTES:
                raise BadInput(Fault(file, f"unpacks to {unpacked:,} bytes, above the limit."))
        workbook = fastexcel.read_excel(data)
        for name in workbook.sheet_names:
            sheet = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            if not sheet.width:
                continue
            batch, found = sheet.to_arrow_with_errors()
            frame = pl.DataFrame(batch)
            fit, first = _find_header(frame.head(_HEADER_WITHIN_ROWS).rows(), score)
            if fit:
                sheets[name] = frame, first, found.errors if found else []
    except BadInput:
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # damage takes many forms
        cause = f"cannot be read as a workbook: {str(error).partition(chr(10))[0]}"
        raise BadInput(Fault(file, cause)) from None
    if not sheets:
        raise _no_header(file)
    named = [name for name in sheets if name.casefold() == Path(file).stem.casefold()]
    if len(sheets) > 1 and not named:
        cause = (
            f"has tables on several sheets ({', '.join(sheets)}). "
            f"Keep one, or name the right one {Path(file).stem}."
        )
        raise BadInput(Fault(file, cause))
    frame, first, errors = sheets[(named or list(sheets))[0]]
    # An error such as #N/A must not pass for a blank, which would mean "no limit".
    for cell in errors:
        if cell.position[0] > first:
            frame[cell.position] = "#ERROR"
    frame.columns = [str(position) for position in range(frame.width)]
    body = frame.slice(first + 1).with_row_index("row", first + 2).cast({"row": pl.Int64})
    faults = [
        Fault(file, "holds a spreadsheet error such as #N/A or #DIV/0!.", row)
        for row in body.filter(pl.any_horizontal(pl.exclude("row") == "#ERROR"))["row"]
    ]
    body = body.filter(~pl.col("row").is_in([fault.row for fault in faults]))
    return _grid(frame.row(first), first + 1, body, None, faults)
