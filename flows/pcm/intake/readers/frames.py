"""Data frames as a market's tables. They are read just as a Parquet file of them would be."""

import io
import os
from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from pcm.intake.readers.cells import Notify
from pcm.intake.readers.folder import assembled
from pcm.intake.readers.headers import Places
from pcm.intake.readers.settings import checked_settings
from pcm.intake.readers.table import Table, TableReader
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.inputs import Market
from pcm_schemas.rows import ROW_MODELS
from pcm_schemas.settings import Settings


def _as_parquet(name: str, frame: Any) -> bytes:
    if isinstance(frame, str | os.PathLike):
        cause = f"is a path. Pass a data frame, such as polars.read_csv({str(frame)!r})."
        raise BadInput(Fault(name, cause))
    if not isinstance(frame, pl.DataFrame):
        if not hasattr(frame, "reset_index"):
            raise BadInput(Fault(name, "is not a Polars or pandas data frame."))
        frame = frame.reset_index(drop=not any(frame.index.names))
        if frame.columns.has_duplicates:
            raise BadInput(Fault(name, "a column appears twice."))
        # A pandas column of objects can mix text and numbers, and NaN is its blank.
        frame = pl.DataFrame(
            pl.Series(
                str(title),
                [None if blank else str(v) for v, blank in zip(column, column.isna())],
                pl.String,
            )
            if column.dtype == object
            else pl.Series(str(title), column)
            for title, column in frame.items()
        )
    # A market's own tables say where each row came from.
    frame.drop("file", "row", strict=False).write_parquet(file := io.BytesIO())
    return file.getvalue()


def market_from_frames(base: Market | None, changes: Mapping[str, Any], notify: Notify) -> Market:
    """Return `base` with the tables and settings in `changes` replaced. None removes one."""
    known = [*ROW_MODELS, *Settings.model_fields]
    if unknown := [name for name in changes if name not in known]:
        raise BadInput(
            Fault(n, f"no such table or setting.{did_you_mean(n, known)}") for n in unknown
        )
    given = {
        **(base.settings.model_dump(exclude_unset=True) if base else {}),
        **(base.tables if base else {}),
        **changes,
    }
    unset = [name for name, value in changes.items() if value is None]
    settings = {name: value for name, value in given.items() if name not in (*ROW_MODELS, *unset)}

    def sources(name: str) -> list[Callable[[TableReader], Table]]:
        if (frame := given.get(name)) is None:
            return []
        if base and name not in changes:
            return [lambda _: Table(name, base.tables[name], [])]
        return [lambda reader: reader.read(_as_parquet(name, frame), name, [name])[0]]

    return assembled(TableReader(checked_settings(settings, "settings"), Places(), notify), sources)
