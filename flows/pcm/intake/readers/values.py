"""From a table's text to its values, each checked against the row's model."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import date
from functools import cache
from typing import Annotated, Any, get_args

import polars as pl
from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from pcm.intake.readers.cells import UNREADABLE, Notify, plain
from pcm.intake.readers.dates import DateReader
from pcm.intake.readers.headers import normalize
from pcm.intake.readers.layouts import SKIPPED, TOTAL, is_total
from pcm.intake.readers.numbers import NumberReader
from pcm.intake.readers.times import TimeReader, flag
from pcm_schemas import limits
from pcm_schemas.errors import Fault, did_you_mean
from pcm_schemas.inputs import table_schema
from pcm_schemas.rows import DAILY, DATE_COLUMNS, ROW_MODELS, Product
from pcm_schemas.settings import Settings

_PRODUCTS = {normalize(product): product for product in get_args(Product)}
# Rows converted at once, which bounds the memory that a large file takes.
SLICE_ROWS = 250_000
# Few enough for their models to stay in the processor's cache.
_BATCH_ROWS = 250


def explain(error: ErrorDetails) -> str:
    """Return a Pydantic error in plain words."""
    if error["type"] in ("value_error", "row_rule"):
        return error["msg"].removeprefix("Value error, ")
    value = f"{error['input']:.12g}" if isinstance(error["input"], float) else repr(error["input"])
    rule = error["msg"].removeprefix("Input ").replace("should", "must")
    rule = rule.replace("a valid integer, got a number with a fractional part", "a whole number")
    return f"{value[:60]} {rule[0].lower()}{rule[1:]}."


@cache
def _column_validator(table: str, name: str) -> TypeAdapter[list[Any]]:
    spec = ROW_MODELS[table].model_fields[name]
    annotation = Annotated[spec.annotation, spec]  # type: ignore[name-defined]
    return TypeAdapter(list[annotation], config=ConfigDict(allow_inf_nan=False))


@cache
def _rows_validator(table: str) -> TypeAdapter[list[Any]]:
    model = ROW_MODELS[table]
    return TypeAdapter(list[model])  # type: ignore[valid-type]


def _product(text: str) -> str:
    if normalize(text) not in _PRODUCTS:
        hint = did_you_mean(text, _PRODUCTS.values())
        raise ValueError(f"is not one of {', '.join(_PRODUCTS.values())}.{hint}")
    return _PRODUCTS[normalize(text)]


def _id(text: str) -> str:
    if any(unicodedata.category(character) == "Cc" for character in text):
        raise ValueError("contains a line break or another control character.")
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


class ValueReader:
    """Parses each distinct text once. A cell with a fault becomes null, and its row invalid."""

    def __init__(
        self,
        cells: pl.DataFrame,
        table: str,
        file: str,
        delimiter: str | None,
        settings: Settings,
        notify: Notify,
    ) -> None:
        self.table, self.file, self.schema = table, file, table_schema(table)
        self.faults: list[Fault] = []
        self._counts = Counter[str | None]()
        self._numeric = [
            n for n, dtype in self.schema.items() if dtype.is_numeric() and n != "hour"
        ]
        texts = (
            part.unique().cast(pl.String)
            for name in self._numeric
            if name in cells.columns
            for part in _slices(cells[name])
        )
        self._numbers = NumberReader(texts, delimiter, settings.decimal_mark)
        self._times = TimeReader(cells, table, file, settings, notify) if table in DAILY else None
        ends = (t for name in DATE_COLUMNS if name in cells for t in cells[name].unique() if t)
        self._dates = DateReader(ends, settings.date_order, are_ends=True)
        self.frame = pl.DataFrame()

    def read(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Return a slice of the file's rows as typed values, and add its faults to `faults`."""
        texts = [n for n in cells.columns if n != "role" and not cells[n].dtype.is_numeric()]
        absent = [name for name in self.schema if name not in cells.columns]
        self.frame = cells.cast(dict.fromkeys(texts, pl.String)).with_columns(
            *(pl.lit(None, pl.String).alias(name) for name in absent), valid=pl.lit(True)
        )
        for name in texts:
            self._blank_what_is_no_value(name)
        if self._times:
            self._read_times(self._times)
        self._read_numbers()
        for name, dtype in self.schema.items():
            if dtype in (pl.Boolean, pl.String):
                parse = flag if dtype == pl.Boolean else _product if name == "product" else _id
                self._convert_column(name, dtype, parse)
            elif name in DATE_COLUMNS:
                self._convert_column(name, dtype, self._dates.day)
        if "zone" in texts and "zone" not in self.schema:
            self._convert_column("zone", pl.String, _id)
        self._validate()
        return self.frame.drop("cause", "interval_start", "dst_flag", "^.*:scale$", strict=False)

    def _blank_what_is_no_value(self, name: str) -> None:
        """Blank the cells that could not be read, and the word Total in a total's row."""
        role, text = pl.col("role"), pl.col(name)
        if self._is_blank("role") and not self.frame[name].str.starts_with(UNREADABLE).any():
            return
        unreadable = text.str.starts_with(UNREADABLE)
        self.refuse(name, pl.when(unreadable & role.ne_missing(SKIPPED)).then(text.str.slice(1)))
        label = role.eq_missing(TOTAL) & is_total(text)
        self.frame = self.frame.with_columns(pl.when(~unreadable & ~label).then(text))

    def refuse(self, field: str | None, causes: pl.Series | pl.Expr) -> None:
        """Record a fault for each row that has a cause."""
        self.frame = frame = self.frame.with_columns(cause=causes)
        if self._is_blank("cause"):
            return
        faulty = frame.drop_nulls("cause").select("row", "cause").unique(maintain_order=True)
        room = max(limits.FAULTS_OF_A_KIND - self._counts[field], 0)
        self.faults += [Fault(self.file, why, row, field) for row, why in faulty.head(room).rows()]
        if faulty.height > room and self._counts[field] <= limits.FAULTS_OF_A_KIND:
            cause = "more rows from here on have faults in this column."
            self.faults.append(Fault(self.file, cause, faulty["row"][room], field))
        self._counts[field] += faulty.height
        self.frame = frame.with_columns(valid=pl.col("valid") & pl.col("cause").is_null())

    def _is_blank(self, name: str) -> bool:
        """Return whether a column is all null. Each step costs time, even on such a column."""
        return self.frame[name].null_count() == self.frame.height

    def _looked_up(self, lookup: pl.DataFrame) -> pl.DataFrame:
        """Return for each row the lookup's row that matches on the columns ending in `_key`."""
        keys = [name for name in lookup.columns if name.endswith("_key")]
        sources = self.frame.select(pl.col(key.removesuffix("_key")).alias(key) for key in keys)
        found = sources.join(lookup, on=keys, how="left", nulls_equal=True, maintain_order="left")
        return found.drop(keys)

    def _convert(
        self, sources: list[str], targets: dict[str, Any], parse: Callable[..., tuple[Any, ...]]
    ) -> None:
        """Parse each distinct combination of sources, blaming the first for a failure."""
        distinct = self.frame.select(sources).unique()
        rows = []
        for text, *others in distinct.rows():
            try:
                rows.append((*parse(text and plain(text), *others), None))
            except (ValueError, OverflowError) as error:
                rows.append((*[None] * len(targets), f"{plain(text)[:60]!r} {error}"))
        parsed = pl.DataFrame(rows, schema={**targets, "cause": pl.String}, orient="row")
        if targets == {sources[0]: pl.String} and parsed[sources[0]].equals(distinct[sources[0]]):
            return  # as with most ids, each is as it was written
        found = self._looked_up(distinct.rename(lambda name: f"{name}_key").hstack(parsed))
        self.refuse(sources[0], found["cause"])
        self.frame = self.frame.with_columns(found.drop("cause"))

    def _convert_column(self, name: str, dtype: Any, parse: Callable[[str], Any]) -> None:
        if self._is_blank(name):
            self.frame = self.frame.with_columns(pl.lit(None, dtype).alias(name))
        else:
            self._convert([name], {name: dtype}, lambda text: (text and parse(text),))

    def _read_times(self, times: TimeReader) -> None:
        repeated = pl.lit(None, pl.Boolean)
        if "dst_flag" in self.frame.columns:
            self._convert_column("dst_flag", pl.Boolean, flag)
            repeated = pl.col("dst_flag").fill_null(False)
        self.frame = self.frame.with_columns(dst_flag=repeated)
        self._convert_column("trade_date", pl.Date, times.dates.day)

        def hour(text: str | None, day: date | None, again: bool | None) -> tuple[int | None]:
            return (None if text is None else times.hour(text, day, again),)

        self._convert(["hour", "trade_date", "dst_flag"], {"hour": pl.Int64}, hour)
        if "interval_start" in self.frame.columns:
            sources = ["interval_start", "dst_flag", "trade_date", "hour"]
            targets = {"trade_date": pl.Date, "hour": pl.Int64, "minute": pl.Int8}
            self._convert(sources, targets, times.interval)

    def _read_numbers(self) -> None:
        text, value = pl.col("text"), pl.col("value")
        for name in self._numeric:
            if self._is_blank(name):
                self.frame = self.frame.with_columns(pl.lit(None, pl.Float64).alias(name))
                continue
            numbers = self._numbers.read(self.frame[name]).with_columns(text.alias(f"{name}_key"))
            found = self._looked_up(numbers).with_columns(self.frame["role"])
            percent, cause = text.str.contains("%"), pl.col("cause")
            if not name.endswith(("_share", "_efficiency")):
                is_percent = pl.when(percent).then(pl.format("'{}' is a percentage.", text))
                cause = pl.coalesce(cause, is_percent)
            if (scale := self.frame.get_column(f"{name}:scale", default=None)) is not None:
                found = found.with_columns(scale=scale)
                scaled = pl.when((pl.col("scale") != 1) & ~percent)
                exact = (value * pl.col("scale")).round_sig_figs(15)
                found = found.with_columns(value=scaled.then(exact).otherwise(value))
            read = found.select(
                value=pl.when(cause.is_null()).then(value),
                cause=pl.when(pl.col("role").ne_missing(SKIPPED)).then(cause),
            )
            self.refuse(name, read["cause"])
            self.frame = self.frame.with_columns(read["value"].alias(name))

    def _validate(self) -> None:
        """Pydantic checks each field's values, then each whole row where it has such rules."""
        model, is_data = ROW_MODELS[self.table], pl.col("role").is_null()
        for name, spec in model.model_fields.items():
            column = self.frame[name]
            values = column.filter(self.frame["role"].is_null()).drop_nulls().unique()
            try:
                _column_validator(self.table, name).validate_python(values.to_list())
            except ValidationError as invalid:
                causes = {int(error["loc"][0]): explain(error) for error in invalid.errors()}
                bad = values.gather(list(causes))
                cause = pl.col(name).replace_strict(bad, list(causes.values()), default=None)
                self.refuse(name, pl.when(is_data).then(cause))
                self.frame = self.frame.with_columns(pl.when(pl.col("cause").is_null()).then(name))
            if not self.frame[name].has_nulls():
                continue
            blank = is_data & pl.col(name).is_null()
            if spec.is_required():
                if name == "bus" and "zone" in self.frame.columns and "zone" not in self.schema:
                    blank &= pl.col("zone").is_null()
                self.refuse(
                    name,
                    pl.when(blank & pl.col("valid")).then(pl.lit("is blank, but is required.")),
                )
            elif spec.default is not None:
                default = pl.when(blank).then(pl.lit(spec.default)).otherwise(name)
                self.frame = self.frame.with_columns(default.alias(name))
        self.frame = self.frame.cast(self.schema, strict=False)
        if model.__pydantic_decorators__.model_validators:
            self._validate_rows(self.frame.filter("valid", is_data).select("row", *self.schema))

    def _validate_rows(self, rows: pl.DataFrame) -> None:
        """Validate whole rows as JSON, which needs no Python object for each cell."""
        numbers, rows = rows["row"], rows.drop("row").rechunk()
        for first in range(0, rows.height, _BATCH_ROWS):
            if (room := limits.FAULTS_OF_A_KIND - self._counts[None]) <= 0:
                return
            try:
                _rows_validator(self.table).validate_json(
                    rows.slice(first, _BATCH_ROWS).write_json()
                )
            except ValidationError as invalid:
                for error in invalid.errors()[:room]:
                    row, field = numbers[first + int(error["loc"][0])], error["ctx"]["field"]
                    self.faults.append(Fault(self.file, explain(error), row, field))
                    self._counts[None] += 1


def _slices(column: pl.Series) -> Iterator[pl.Series]:
    return (column.slice(at, SLICE_ROWS) for at in range(0, len(column), SLICE_ROWS))
