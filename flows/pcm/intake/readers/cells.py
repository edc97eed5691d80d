"""A file's cells as text, whatever its format: one sheet, or each sheet of a workbook."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault

Notify = Callable[[str], None]
# How many of a row's cells name a column.
HeaderScore = Callable[[Sequence[str]], int]

HEADER_WITHIN_ROWS = 50
# Marks that no file's own text can hold. The first ends a number that the file stored as one,
# whose decimal mark is certain. The second starts the reason why a cell cannot be read.
STORED_NUMBER, UNREADABLE = "\0", "\uffff"
# Longer text fits no column, so the rest of it need not be kept.
MOST_CHARACTERS = 1000


def ignore(notice: str) -> None:
    """Discard a notice."""
    pass


@dataclass(frozen=True, eq=False)
class Sheet:
    # `row`, then each column that holds anything, named by its position from 0. Blank is null.
    cells: pl.DataFrame
    name: str | None = None
    delimiter: str | None = None
    # Merged ranges: rows `top` to `bottom`, and column positions `left` to `right`.
    merged: pl.DataFrame | None = None


def check_size(file: str, rows: int, columns: int = 1) -> None:
    """Raise BadInput if a sheet has more rows or cells than the limits allow."""
    if rows > limits.ROWS + HEADER_WITHIN_ROWS:
        raise too_many_rows(file, rows)
    if rows * columns > limits.CELLS:
        cause = f"has {rows:,} rows of {columns:,} columns, above the limit of {limits.CELLS:,}."
        raise BadInput(Fault(file, cause))


def too_many_rows(file: str, rows: int) -> BadInput:
    return BadInput(Fault(file, f"makes {rows:,} rows, above the limit of {limits.ROWS:,}."))


def stacked(parts: Iterable[pl.DataFrame], file: str) -> pl.DataFrame:
    """Return a sheet's cells from its parts. A large one keeps repeated text only once."""
    kept: list[pl.DataFrame] = []
    types: dict[str, pl.DataType] = {}
    rows = text_bytes = 0
    for part in parts:
        text = pl.exclude("row")
        part = part.with_columns(text.str.strip_chars().str.slice(0, MOST_CHARACTERS))
        part = part.select(pl.col("row").cast(pl.Int64), pl.when(text != "").then(text))
        filled = [c for c in part.drop("row").iter_columns() if c.null_count() < len(c)]
        if not filled:
            continue
        for column in filled:
            if column.name not in types:
                repeats = len(column) > 10_000 and column.n_unique() < len(column) / 4
                types[column.name] = pl.Categorical() if repeats else pl.String()
            text_bytes += len(column) * (16 if types[column.name] == pl.String else 4)
        rows += part.height
        check_size(file, rows, len(types))
        if text_bytes > limits.TEXT_BYTES:
            raise BadInput(Fault(file, "holds more distinct text than the limit. Split it up."))
        names = [column.name for column in filled]
        part = part.select("row", *names).filter(pl.any_horizontal(pl.col(names).is_not_null()))
        kept.append(part.cast({name: types[name] for name in names}))
    if not kept:
        return pl.DataFrame(schema={"row": pl.Int64})
    return pl.concat(kept, how="diagonal").select("row", *sorted(types, key=int))


def stored_number(value: float) -> str:
    """Return a spreadsheet's number as a cell's text, without the noise of 0.1 + 0.2.

    A whole number has no decimals, since it may be an id. Any other ends in STORED_NUMBER.
    """
    if (rounded := round(value, 9)) == float(f"{value:.15g}"):
        value = rounded
    return f"{value:.0f}" if value.is_integer() else repr(value) + STORED_NUMBER


def plain(text: str | None) -> str:
    """Return a cell's text without its STORED_NUMBER mark, or "" for a blank."""
    return (text or "").removesuffix(STORED_NUMBER)
