"""Parquet files, read a batch at a time: a small one can unpack to any size."""

import io
from collections.abc import Iterator

import polars as pl

from pcm.intake.readers.cells import STORED_NUMBER, Sheet, check_size, stacked
from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault


def read_parquet(data: bytes, file: str) -> Sheet:
    """Return the file's cells as text, with the column names as row 1."""
    import pyarrow

    try:
        return Sheet(stacked(_parts(data, file), file))
    except (
        pyarrow.ArrowException,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        OSError,
        ValueError,
    ) as error:
        raise BadInput(Fault(file, f"cannot be read as Parquet: {error}")) from None


def _parts(data: bytes, file: str) -> Iterator[pl.DataFrame]:
    from pyarrow import parquet

    about = parquet.read_metadata(io.BytesIO(data))
    check_size(file, about.num_rows, about.num_columns)
    groups = [about.row_group(n).total_byte_size for n in range(about.num_row_groups)]
    if sum(groups) > 2 * limits.FILE_BYTES:
        raise BadInput(Fault(file, f"unpacks to {sum(groups):,} bytes, above the limit."))
    schema = about.schema.to_arrow_schema()
    if nested := [field.name for field in schema if field.type.num_fields]:
        raise BadInput(Fault(file, "holds lists or records, not single values.", 1, nested[0]))
    names = [name for name in schema.names if name != "__index_level_0__"]
    yield pl.DataFrame({"row": [1], **{str(n): [name] for n, name in enumerate(names)}})
    source, row = parquet.ParquetFile(io.BytesIO(data), read_dictionary=names), 2
    for batch in source.iter_batches(1_000_000 // (len(names) + 1) + 1, columns=names):
        columns = [_as_text(pl.Series(str(n), values)) for n, values in enumerate(batch.columns)]
        yield pl.DataFrame(columns).with_row_index("row", row)
        row += batch.num_rows


def _as_text(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String)
    if not column.dtype.is_numeric():
        return text
    # A whole number stored as a float may be an id.
    return text.str.strip_suffix(".0").str.replace(r"^.*\..*$", "${0}" + STORED_NUMBER)
