"""The one reader for every table, in a market folder and in its inbox alike."""

import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cache
from typing import Annotated, Any, get_args

import polars as pl
from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from flows.readers.columns import Places, daily_table, header_score, named_columns, squeeze
from flows.readers.dates import DateReader
from flows.readers.grid import Notify, read_grid
from flows.readers.hours import DayHours, Label, locate, parse_label
from flows.readers.numbers import parse_numbers
from schemas import limits
from schemas.errors import BadInput, Fault, did_you_mean
from schemas.inputs import table_schema
from schemas.rows import DAILY, ROW_MODELS, Product
from schemas.settings import Settings

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "1.0"), True) | dict.fromkeys(
    ("false", "no", "n", "f", "0", "0.0"), False
)
_PRODUCTS = {squeeze(product): product for product in get_args(Product)}
_MOST_ROWS = {"units": limits.UNITS, "buses": limits.BUSES, "lines": limits.LINES}


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` has the table's columns, `file` and `row`. A cell with a fault is null."""

    name: str
    frame: pl.DataFrame
    faults: list[Fault]


def read_table(
    data: bytes,
    file: str,
    tables: Collection[str],
    settings: Settings,
    places: Places,
    notify: Notify,
) -> Table:
    """Read a file that holds one of `tables`. Raises BadInput if not even its header is usable."""
    grid = read_grid(data, file, lambda row: header_score(row, tables), settings.encoding, notify)
    table = next(iter(tables)) if len(tables) == 1 else daily_table(grid, file)
    if grid.cells.height > (most := _MOST_ROWS.get(table, limits.ROWS)):
        raise BadInput(Fault(file, f"has {grid.cells.height:,} {table}; the limit is {most:,}."))
    reader = _Reader(named_columns(grid, table, file, places), table, file)
    reader.faults += grid.faults
    if table in DAILY:
        reader.read_times(settings)
    reader.read_numbers(grid.delimiter, settings.decimal_mark)
    reader.read_words()
    if table == "load" and "zone" in reader.frame.columns:
        reader.share_out_zones(places)
    reader.validate()
    frame = reader.frame.select(*table_schema(table), file=pl.lit(file), row="row")
    return Table(table, frame, sorted(set(reader.faults), key=lambda f: (f.row, str(f))))


def explain(error: ErrorDetails) -> str:
    """A Pydantic error in plain words."""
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


def _flag(text: str) -> bool:
    if text.lower() not in _FLAGS:
        raise ValueError("is not true/false, yes/no or 1/0.")
    return _FLAGS[text.lower()]


def _product(text: str) -> str:
    if squeeze(text) not in _PRODUCTS:
        hint = did_you_mean(text, _PRODUCTS.values())
        raise ValueError(f"is not one of {', '.join(_PRODUCTS.values())}.{hint}")
    return _PRODUCTS[squeeze(text)]


def _id(text: str) -> str:
    if any(unicodedata.category(character) == "Cc" for character in text):
        raise ValueError("contains a line break or another control character.")
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


class _Reader:
    """Turns text columns into values. Each distinct text is parsed and validated once."""

    def __init__(self, cells: pl.DataFrame, table: str, file: str) -> None:
        self.table, self.file, self.schema = table, file, table_schema(table)
        self.given = set(cells.columns)
        absent = [name for name in self.schema if name not in cells.columns]
        self.frame = cells.with_columns(
            *(pl.lit(None, pl.String).alias(name) for name in absent), sound=pl.lit(True)
        )
        self.faults: list[Fault] = []

    def refuse(self, field: str, causes: pl.Series | pl.Expr) -> None:
        """Record a fault for each row that has a cause."""
        frame = self.frame.with_columns(cause=causes)
        faulty = frame.drop_nulls("cause").select("row", "cause").unique(maintain_order=True)
        shown = faulty.head(limits.FAULTS_OF_A_KIND)
        self.faults += [Fault(self.file, cause, row, field) for row, cause in shown.rows()]
        if more := faulty.height - shown.height:
            cause = f"{more:,} more rows from here on have faults in this column."
            self.faults.append(Fault(self.file, cause, faulty["row"][shown.height], field))
        self.frame = frame.with_columns(sound=pl.col("sound") & pl.col("cause").is_null())

    def _apply(self, field: str, lookup: pl.DataFrame) -> None:
        """Join `cause` and new columns onto the rows, by the columns ending in `_key`."""
        keys = [name for name in lookup.columns if name.endswith("_key")]
        sources = self.frame.select(pl.col(key.removesuffix("_key")).alias(key) for key in keys)
        found = sources.join(lookup, on=keys, how="left", nulls_equal=True, maintain_order="left")
        self.refuse(field, found["cause"])
        self.frame = self.frame.with_columns(found.drop(*keys, "cause"))

    def _convert(
        self, sources: list[str], targets: dict[str, Any], parse: Callable[..., tuple[Any, ...]]
    ) -> None:
        """Parse each distinct combination of sources, blaming the first for a failure."""
        distinct = self.frame.select(sources).unique()
        rows = []
        for texts in distinct.rows():
            try:
                rows.append((*parse(*texts), None))
            except ValueError as error:
                rows.append((*[None] * len(targets), f"{str(texts[0])[:60]!r} {error}"))
        parsed = pl.DataFrame(rows, schema={**targets, "cause": pl.String}, orient="row")
        self._apply(sources[0], distinct.rename(lambda name: f"{name}_key").hstack(parsed))

    def _convert_column(self, name: str, dtype: Any, parse: Callable[[str], Any]) -> None:
        self._convert([name], {name: dtype}, lambda text: (text and parse(text),))

    def _distinct(self, names: Iterable[str]) -> pl.Series:
        columns = [self.frame[name].unique() for name in names if name in self.given]
        return pl.concat([pl.Series(dtype=pl.String), *columns]).drop_nulls()

    def read_times(self, settings: Settings) -> None:
        zone = settings.timezone
        dates = DateReader(self._distinct(["trade_date", "interval_start"]), settings.date_order)
        flagged = "dst_flag" in self.given
        if flagged:
            self._convert_column("dst_flag", pl.Boolean, _flag)
        flag = pl.col("dst_flag").fill_null(False) if flagged else pl.lit(None, pl.Boolean)
        self.frame = self.frame.with_columns(dst_flag=flag)
        self._convert_column("trade_date", pl.Date, dates.day)

        def label(text: str, repeated: bool | None) -> Label:
            found = parse_label(text)
            return replace(found, by_clock=True, repeated=True) if repeated else found

        used: dict[date, list[Label]] = {}
        for text, day, repeated in self.frame["hour", "trade_date", "dst_flag"].unique().rows():
            try:
                found = label(text or "", repeated)
            except ValueError:
                continue
            # A file with a DSTFlag column names its hours by the clock.
            used.setdefault(day, []).append(replace(found, by_clock=found.by_clock or flagged))
        days = {day: DayHours(day, zone, labels) for day, labels in used.items() if day}

        def hour(text: str | None, day: date | None, repeated: bool | None) -> tuple[int | None]:
            if text is None:
                return (None,)
            found = label(text, repeated)
            return (days[day].hour(found) if day else found.number,)

        self._convert(["hour", "trade_date", "dst_flag"], {"hour": pl.Int64}, hour)

        def interval(
            text: str | None, repeated: bool | None, day: date | None, hour: int | None
        ) -> tuple[date | None, int | None]:
            if text is None:
                return day, hour
            moment: datetime = dates.timestamp(text)
            found = locate(moment, repeated, zone)
            if found != (day or found[0], hour or found[1]):
                raise ValueError(
                    f"starts hour {found[1]} of {found[0]}, unlike the rest of its row."
                )
            return found

        if "interval_start" in self.given:
            sources = ["interval_start", "dst_flag", "trade_date", "hour"]
            self._convert(sources, {"trade_date": pl.Date, "hour": pl.Int64}, interval)

    def read_numbers(self, delimiter: str | None, decimal_mark: str | None) -> None:
        names = [n for n, dtype in self.schema.items() if dtype.is_numeric() and n != "hour"]
        numbers = parse_numbers(self._distinct(names), delimiter, decimal_mark)
        text = pl.col("text")
        percent = pl.when(text.str.contains("%")).then(pl.format("'{}' is a percentage.", text))
        for name in names:
            cause = pl.col("cause") if name == "load_share" else pl.coalesce("cause", percent)
            lookup = numbers.select(
                text.alias(f"{name}_key"),
                pl.when(cause.is_null()).then("value").alias(name),
                cause=cause,
            )
            self._apply(name, lookup)

    def read_words(self) -> None:
        for name, dtype in self.schema.items():
            if dtype == pl.Boolean:
                self._convert_column(name, dtype, _flag)
            elif dtype == pl.String:
                self._convert_column(name, dtype, _product if name == "product" else _id)

    def share_out_zones(self, places: Places) -> None:
        """Replace each row that names a zone and no bus by its buses' shares."""

        def check(zone: str | None, bus: str | None) -> tuple[str | None]:
            if zone is None or bus is not None:
                return (None,)
            if (zone := _id(zone)) not in places.zones:
                raise ValueError(f"is not a zone in buses.csv.{did_you_mean(zone, places.zones)}")
            total = sum(share or 0 for share in places.zones[zone].values())
            if abs(total - 1) > 0.001:
                raise ValueError(
                    f"has load_share values in buses.csv that sum to {total:g}, not 1."
                )
            return (zone,)

        self._convert(["zone", "bus"], {"zone": pl.String}, check)
        shares = pl.DataFrame(
            [
                (zone, bus, share / total)
                for zone, buses in places.zones.items()
                if (total := sum(share or 0 for share in buses.values()))
                for bus, share in buses.items()
                if share
            ],
            schema={"zone": pl.String, "member": pl.String, "share": pl.Float64},
            orient="row",
        )
        self.frame = self.frame.join(
            shares, on="zone", how="left", maintain_order="left_right"
        ).with_columns(
            bus=pl.coalesce("bus", "member"),
            mw=pl.coalesce((pl.col("mw") * pl.col("share")).round(6), "mw"),
        )

    def validate(self) -> None:
        """Pydantic checks each field's values, then each whole row where it has such rules."""
        model = ROW_MODELS[self.table]
        for name, spec in model.model_fields.items():
            values = self.frame[name].drop_nulls().unique()
            try:
                _column_validator(self.table, name).validate_python(values.to_list())
            except ValidationError as invalid:
                causes = {int(error["loc"][0]): explain(error) for error in invalid.errors()}
                bad = values.gather(list(causes))
                cause = pl.col(name).replace_strict(bad, list(causes.values()), default=None)
                self.refuse(name, cause)
                cleared = pl.when(pl.col("cause").is_null()).then(name)
                self.frame = self.frame.with_columns(cleared)
            if spec.is_required():
                blank = pl.col("sound") & pl.col(name).is_null()
                self.refuse(name, pl.when(blank).then(pl.lit("is blank, but is required.")))
            elif spec.default is not None:
                self.frame = self.frame.with_columns(pl.col(name).fill_null(spec.default))
        self.frame = self.frame.cast(self.schema)
        if not model.__pydantic_decorators__.model_validators:
            return
        broken = 0
        for row in self.frame.filter("sound").select("row", *self.schema).iter_rows(named=True):
            number = row.pop("row")
            try:
                model.model_validate(row)
            except ValidationError as invalid:
                error = invalid.errors()[0]
                self.faults.append(Fault(self.file, explain(error), number, error["ctx"]["field"]))
                if (broken := broken + 1) == limits.FAULTS_OF_A_KIND:
                    break
