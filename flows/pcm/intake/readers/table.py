"""The one reader for every table, in a market folder and in its inbox alike."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property, partial
from itertools import islice
from pathlib import PurePath

import polars as pl

from pcm.intake.readers.archive import is_zip, zipped_files
from pcm.intake.readers.cells import Notify, Sheet, ignore, too_many_rows
from pcm.intake.readers.files import is_readable
from pcm.intake.readers.grid import Grid, find_grids
from pcm.intake.readers.headers import Places, Vocabulary, columns_of, likely_meant, normalize
from pcm.intake.readers.layouts import named_columns
from pcm.intake.readers.operators import operator_of, read_forecast
from pcm.intake.readers.parquet import read_parquet
from pcm.intake.readers.sums import (
    blocks_out_of_order,
    has_parts_of_hours,
    split_among_buses,
    whole_hours,
    wrong_totals,
)
from pcm.intake.readers.text import read_text
from pcm.intake.readers.values import SLICE_ROWS, ValueReader
from pcm.intake.readers.workbook import read_workbook
from pcm_schemas import limits
from pcm_schemas.checks.faults import listed
from pcm_schemas.checks.offers import split_offers
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.inputs import table_schema
from pcm_schemas.rows import DAILY, DATE_COLUMNS, DATED, ROW_MODELS, STANDING
from pcm_schemas.settings import Settings

_MOST_ROWS = {"units": limits.UNITS, "buses": limits.BUSES, "lines": limits.LINES}
_KEYS_WITH_A_DEFAULT = ("hour", "hours_off", "product", "zone", "participant", "line")
_TABLES = {normalize(name): name for name in ROW_MODELS}


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` has the table's columns, `file` and `row`. A cell with a fault is null."""

    name: str
    frame: pl.DataFrame
    faults: list[Fault]
    # Of load that is timed by instants: each file's first and last date.
    end_dates: frozenset[date] = frozenset()
    # Rows left out of `frame` for a cell under no header, as read without that cell.
    strays: Sequence[pl.DataFrame] = ()

    @property
    def dates_by_row(self) -> pl.DataFrame:
        """The `file`, `row` and `trade_date` of every row, including those left out."""
        return pl.concat(rows["file", "row", "trade_date"] for rows in (self.frame, *self.strays))

    @property
    def comparable(self) -> pl.DataFrame:
        """The rows for checks across rows. One with a faulty key, such as its hour, has no date.

        One with a faulty from_date or to_date has the earliest from_date. Otherwise the faulty cell
        would pass for a blank, which has a meaning.
        """
        fields = _KEYS_WITH_A_DEFAULT if self.name in DAILY else DATE_COLUMNS
        rows = [(f.file, f.row) for f in self.faults if f.field in fields]
        if not rows or self.name not in (*DAILY, *DATED):
            return self.frame
        places = pl.DataFrame(rows, self.frame["file", "row"].schema, orient="row").to_struct()
        is_valid = ~pl.struct("file", "row").is_in(places.implode())
        if self.name in DATED:
            return self.frame.with_columns(pl.when(is_valid).then("from_date").otherwise(date.min))
        return self.frame.with_columns(pl.when(is_valid).then("trade_date"))


def from_several_files(parts: Sequence[Table]) -> Table:
    """Return the parts as one table, with a fault for each offer that is split between them."""
    if len(parts) == 1:
        return parts[0]
    name, frame = parts[0].name, pl.concat(part.frame for part in parts)
    faults = [fault for part in parts for fault in part.faults]
    if name.endswith("bids"):
        faults += split_offers(name, frame)
    end_dates = frozenset(day for part in parts for day in part.end_dates)
    return Table(name, frame, faults, end_dates, [rows for part in parts for rows in part.strays])


def table_named(name: str | None) -> str | None:
    """Return the table that a sheet is named for, or None."""
    return _TABLES.get(normalize(name or ""))


@dataclass(frozen=True)
class TableReader:
    settings: Settings
    places: Places
    notify: Notify
    ids_in_use: Collection[str] = ()  # of buses and lines, which may be spelt like a column
    sender: str | None = None  # the participant of a row of daily data that names none

    @cached_property
    def _words(self) -> dict[str, Vocabulary]:
        own = self.settings.columns
        return {table: Vocabulary(table, own.get(table, {}), self.places) for table in ROW_MODELS}

    def _score(self, titles: Sequence[str], tables: Collection[str]) -> int:
        if "load" in tables and operator_of(titles):
            return 100
        return max(len(self._words[table].columns(titles)) for table in tables)

    def sheets(self, data: bytes, file: str, tables: Collection[str]) -> list[Sheet]:
        """Return a file's cells. Its first bytes tell Parquet, a workbook and text apart."""
        if data.startswith(b"PAR1"):
            return [read_parquet(data, file)]
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return read_workbook(data, file)
        encoding = self.settings.encoding
        return [read_text(data, file, lambda t: self._score(t, tables), encoding, self.notify)]

    def _grids(self, sheet: Sheet, file: str, tables: Collection[str]) -> list[Grid]:
        is_an_operators = cache(operator_of)

        @cache
        def figure_titles(main: Sequence[str]) -> set[str]:
            if is_an_operators(main):
                return set()
            return {t for t in main if any(self._words[name].holds_figures(t) for name in tables)}

        def is_header(titles: Sequence[str], main: Sequence[str]) -> bool:
            if is_an_operators(main):  # some follow their header with a row of types
                return bool(operator_of(titles))
            figures = [c for t, c in zip(main, titles) if c and t in figure_titles(main)]
            if self._is_data(titles, figures, tables):
                return False
            if titles == main:
                return True
            score = self._score(titles, tables)
            return score > 1 and ("load" in tables or 2 * score >= sum(map(bool, titles)))

        words = set().union(*(self._words[table].words for table in tables))
        score = partial(self._score, tables=tables)
        return find_grids(sheet, file, score, words, is_header, figure_titles)

    def _is_data(self, row: Sequence[str], figures: Sequence[str], tables: Collection[str]) -> bool:
        """Return whether a row that looks like a header is data. Its figures decide, if any."""
        if figures:
            return not self._score(figures, tables) and bool(re.search(r"\d", "".join(figures)))
        return any(cell in self.ids_in_use for cell in row)

    def read(self, data: bytes, file: str, tables: Collection[str]) -> list[Table]:
        """Return those of `tables` that a file holds. Raises BadInput if no header is usable."""
        read = self._read_zip if is_zip(data, file) else self._read_file
        return read(data, file, tables)

    def _read_zip(self, data: bytes, file: str, tables: Collection[str]) -> list[Table]:
        parts: dict[str, list[Table]] = {}
        faults, others, rows = list[Fault](), list[str](), 0
        for name, content in zipped_files(data, file):
            if not is_readable(name, content):
                others.append(name)
                continue
            try:
                found = self._read_file(content, name, tables)
            except BadInput as bad:
                found, faults = [], faults + bad.faults
            for table in found:
                parts.setdefault(table.name, []).append(table)
                if (rows := rows + table.frame.height) > limits.ROWS:
                    raise too_many_rows(file, rows)
        if faults:
            raise BadInput([*faults, *(f for own in parts.values() for t in own for f in t.faults)])
        if not parts:
            held = f" It holds {listed(others, 5)}." if others else ""
            raise BadInput(Fault(file, f"holds no table that can be read.{held}"))
        if others:
            self.notify(f"These hold no table, and were not read: {listed(others, 20)}.")
        return [from_several_files(own) for own in parts.values()]

    def _read_file(self, data: bytes, file: str, tables: Collection[str]) -> list[Table]:
        sheets = self.sheets(data, file, tables)
        if not any(sheet.cells.height for sheet in sheets):
            raise BadInput(Fault(file, "is empty."))
        held: dict[str, dict[str | None, list[Grid]]] = {}
        for sheet in sheets:
            label = f"{file} sheet {sheet.name}" if sheets[1:] else file
            if sheets[1:] and table_named(sheet.name) in set(STANDING) - set(tables):
                continue
            for grid in self._grids(sheet, label, tables):
                table = self._table_of(grid, sheet.name, file, tables)
                held.setdefault(table, {}).setdefault(sheet.name, []).append(grid)
        if not held:
            raise BadInput(Fault(file, "has no header row that names its columns.", 1))
        chosen = {table: _choose(file, table, list(names)) for table, names in held.items()}
        for sheet in sheets:
            if sheet.name not in chosen.values():
                self.notify(f"{file}: sheet {sheet.name} was not read. {SEVERAL}")
        return [self._read_grids(held[table][name], table) for table, name in chosen.items()]

    def read_sheet(self, sheet: Sheet, file: str, table: str) -> Table:
        """Return one sheet of a workbook as `table`."""
        label = f"{file} sheet {sheet.name}"
        if not (grids := self._grids(sheet, label, [table])):
            raise BadInput(Fault(label, "has no header row that names its columns.", 1))
        return self._read_grids(grids, table)

    def _table_of(self, grid: Grid, sheet: str | None, file: str, tables: Collection[str]) -> str:
        """Return which daily table a submission holds, from its columns."""
        titles = list(grid.titles.values())
        if len(tables) == 1:
            return next(iter(tables))
        if operator_of(titles):
            return "load"
        named = {table: self._words[table].columns(titles) for table in DAILY}
        name = f"{PurePath(file).name} {sheet}".casefold()
        if "unit" in named["bids"]:
            is_said = "outage" in name or named["outages"] & {"line", "derated_mw"}
            could_be = is_said or all(map(self._words["outages"].is_known, titles))
            return "outages" if could_be and named["bids"] <= named["outages"] else "bids"
        if "line" in named["outages"]:
            return "outages"
        if "price" in named["bids"]:
            return "demand_bids" if "bus" in named["demand_bids"] else "bids"
        if "product" in named["reserve"]:
            return "reserve"
        # Load can have these columns too, by zone or having lost its bus column.
        words, as_load = self._words["reserve"], re.search("load|forecast|demand", name)
        fits = "mw" in named["reserve"] and all(words.is_known(title) for title in titles)
        as_reserve = "zone" not in named["reserve"] or re.search("reserve|requirement", name)
        return "reserve" if fits and as_reserve and not as_load else "load"

    def _read_grids(self, grids: list[Grid], table: str) -> Table:
        file, faults = grids[0].file, list[Fault]()
        count = sum(grid.cells.height for grid in grids)
        if count > (most := _MOST_ROWS.get(table, limits.ROWS)):
            raise BadInput(Fault(file, f"has {count:,} rows of {table}; the limit is {most:,}."))
        parts, strays = [], []
        for grid in grids:
            operator = operator_of(list(grid.titles.values())) if table == "load" else None
            if stray := list(islice(grid.stray_cells(), limits.FAULTS_OF_A_KIND)):
                faults += stray
                is_stray = pl.col("row").is_in([fault.row for fault in stray])
                strays += self._without_stray_cells(grid, is_stray, table)
                grid = replace(grid, cells=grid.cells.filter(~is_stray))
            if operator:
                parts.append(read_forecast(grid, operator, self._words[table], self.notify))
            else:
                parts.append(self._named_columns(grid, table, faults))
        texts = set(columns_of(table))
        if parts[1:]:
            parts = [p.cast({n: pl.String for n in p.columns if n in texts}) for p in parts]
        cells = pl.concat(parts, how="diagonal")
        if cells.height > limits.ROWS:
            raise too_many_rows(file, cells.height)
        if self.sender and "participant" in table_schema(table):
            named = (
                pl.col("participant").cast(pl.String) if "participant" in cells else pl.lit(None)
            )
            cells = cells.with_columns(participant=pl.coalesce(named, pl.lit(self.sender)))
        reader = ValueReader(cells, table, file, grids[0].delimiter, self.settings, self.notify)
        read = [reader.read(cells.head(SLICE_ROWS))]
        for rest in cells.slice(SLICE_ROWS).iter_slices(SLICE_ROWS):
            if len(reader.faults) <= limits.FAULTS_OF_A_KIND:  # past that, no more are listed
                read.append(reader.read(rest))
        rows = pl.concat(read).with_columns(file=pl.lit(file))
        rows, more = self._together(rows, table, valid=not faults and not reader.faults)
        frame = rows.select(*table_schema(table), "file", "row")
        faults = sorted({*faults, *reader.faults, *more}, key=lambda f: (f.row or 0, str(f)))
        if table != "load" or "interval_start" not in cells.columns:
            return Table(table, frame, faults, strays=strays)
        dates = frame["trade_date"].drop_nulls().unique().sort().to_list()
        return Table(table, frame, faults, frozenset(dates[:1] + dates[-1:]), strays)

    def _without_stray_cells(self, grid: Grid, is_stray: pl.Expr, table: str) -> list[pl.DataFrame]:
        """Return the stray rows as read without those cells, or [] if two may have run together."""
        rows = grid.cells.filter(is_stray)
        titled = replace(grid, cells=rows.select("row", *grid.titles))
        if 2 * (rows.width - titled.cells.width) < len(grid.titles):
            with suppress(BadInput):
                return [replace(self, notify=ignore)._read_grids([titled], table).frame]
        return []

    def _named_columns(self, grid: Grid, table: str, faults: list[Fault]) -> pl.DataFrame:
        """Return `named_columns`. Under a misspelt header the rows are still read, for faults."""
        words = self._words[table]
        try:
            return named_columns(grid, words, self.notify)
        except BadInput as bad:
            if meant := likely_meant(list(grid.titles.values()), words):
                own = self.settings.columns.get(table, {}) | meant
                with suppress(BadInput):
                    cells = named_columns(grid, Vocabulary(table, own, self.places), ignore)
                    faults += bad.faults
                    return cells
            raise

    def _together(
        self, rows: pl.DataFrame, table: str, valid: bool
    ) -> tuple[pl.DataFrame, list[Fault]]:
        faults: list[Fault] = []
        if rows["role"].null_count() < rows.height:
            faults += wrong_totals(rows, table) if valid else ()
            rows = rows.filter(pl.col("role").is_null())
        if "block" in rows.columns:
            faults += blocks_out_of_order(rows)
        if has_parts_of_hours(rows):
            rows, more = whole_hours(rows, self.notify)
            faults += more
        if table == "load" and "zone" in rows.columns:
            rows, more = split_among_buses(rows, self.places)
            faults += more
        return rows, faults


SEVERAL = "To have several of a daily table read, give each a file in a folder such as bids/."


def _choose(file: str, table: str, sheets: list[str | None]) -> str | None:
    """Return the only sheet that holds a table, or else the one named for the file or table."""
    names = normalize(PurePath(file).stem), normalize(table)
    named = [sheet for name in names for sheet in sheets if normalize(sheet or "") == name]
    if len(sheets) > 1 and not named:
        listed = ", ".join(map(str, sheets))
        cause = f"has tables on several sheets ({listed}). Name the right one {table}. {SEVERAL}"
        raise BadInput(Fault(file, cause))
    return (named or sheets)[0]
