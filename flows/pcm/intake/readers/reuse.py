"""Skipping the files that an earlier reading read, and the dates that it checked."""

import json
from collections import Counter, defaultdict
from datetime import date
from functools import cached_property
from hashlib import sha256

import polars as pl

from pcm.intake.readers.cells import Notify
from pcm.intake.readers.table import Table, TableReader
from pcm.intake.readers.values import SLICE_ROWS
from pcm_schemas.inputs import Market, empty_table
from pcm_schemas.readings import FaultyDate, FileRead, Reading
from pcm_schemas.rows import DAILY, STANDING


def _reader_context(reader: TableReader) -> str:
    """Return, as text, all that a reader knows beyond the file itself."""
    places = reader.places
    ids = [sorted(filter(None, own)) for own in (places.buses, reader.ids_in_use)]
    return json.dumps([reader.settings.model_dump_json(), ids, places.zones, places.implied])


def _differing_dates(old: pl.DataFrame, new: pl.DataFrame) -> set[date | None]:
    """Return the dates whose rows differ. A faulty row may have None for its date."""
    before, after = (rows.partition_by("trade_date", as_dict=True) for rows in (old, new))
    same = {key for key in before.keys() & after.keys() if before[key].equals(after[key])}
    return {day for (day,) in (before.keys() | after.keys()) - same}


class Reuse:
    """A cache for one reading of a folder, from this code's last reading that found no faults."""

    def __init__(self, earlier: Reading | None, notify: Notify) -> None:
        self._earlier = earlier
        self._files: dict[str, FileRead] = {}
        self._same_parts: dict[str, set[str]] = {name: set() for name in DAILY}
        self._context: tuple[TableReader, str] | None = None
        self._notify, self._notices = notify, list[str]()
        self._changed_dates: set[date | None] | None = None
        self._faulty_dates: list[FaultyDate] = []

    def notify(self, notice: str) -> None:
        """Pass a notice on, and keep it with the file that is being read."""
        self._notices.append(notice)
        self._notify(notice)

    @cached_property
    def _earlier_rows(self) -> dict[tuple[str, str], list[pl.DataFrame]]:
        """The earlier rows by table and part, as slices: a copy of a year's takes seconds."""
        tables = self._earlier.market.tables if self._earlier else {}
        found = defaultdict(list)
        for name in tables.keys() & DAILY:
            for chunk in tables[name].iter_slices(SLICE_ROWS):
                first = 0
                for length, part in chunk["file"].rle().struct.unnest().rows():
                    found[name, part].append(chunk.slice(first, length))
                    first += length
        return found

    @cached_property
    def _files_with_part(self) -> Counter[tuple[str, str]]:
        """How many files have each part's name. Names that are not UTF-8 can be shown alike."""
        files = self._earlier.files.values() if self._earlier else []
        return Counter((file.table_name, part) for file in files for part in file.parts)

    def _key(self, reader: TableReader, name: str, file: str, data: bytes) -> str:
        if not self._context or self._context[0] is not reader:
            self._context = reader, sha256(_reader_context(reader).encode()).hexdigest()
        about = [self._context[1], name, file, sha256(data).hexdigest()]
        return sha256(json.dumps(about).encode()).hexdigest()

    def _cached_table(self, known: FileRead) -> Table | None:
        """Return a file's earlier rows, or None if some are missing or could be another's."""
        name = known.table_name
        if any(self._files_with_part[name, part] > 1 for part in known.parts):
            return None
        parts = [rows for part in known.parts for rows in self._earlier_rows[name, part]]
        rows = pl.concat(parts or [empty_table(name)])
        if rows.height != known.row_count:
            return None
        return Table(name, rows, [], frozenset(known.end_dates))

    def table(self, reader: TableReader, name: str, file: str, data: bytes) -> Table:
        """Return a daily file's table, from the cache if it is unchanged, and give its notices."""
        key = self._key(reader, name, file, data)
        known = self._earlier.files.get(key) if self._earlier else None
        if known and (table := self._cached_table(known)):
            for notice in known.notices:
                self._notify(notice)
            self._files[key] = known
            self._same_parts[name].update(known.parts)
            return table
        self._notices = []
        table = reader.read(data, file, [name])[0]
        if not table.faults:
            parts = table.frame["file"].unique(maintain_order=True).to_list()
            count, ends = table.frame.height, sorted(table.end_dates)
            self._files[key] = FileRead(name, file, parts, count, ends, [*self._notices])
        return table

    def _dates_changed_in(self, name: str, old: Market, new: Market) -> set[date | None]:
        is_same = pl.col("file").is_in(list(self._same_parts[name]))
        before, after = old.tables[name], new.tables[name]
        rest_before, rest_after = before.filter(~is_same), after.filter(~is_same)
        # An unchanged file may have lost a part day, or a new one may have a name spelt alike.
        if before.height - rest_before.height != after.height - rest_after.height:
            return _differing_dates(before, after)
        return _differing_dates(rest_before, rest_after)

    def compare(self, market: Market) -> set[date | None] | None:
        """Return the dates that differ from the earlier reading, and keep them for `reading`.

        None if there is no earlier reading, or if the settings or standing data differ.
        """
        old = self._earlier.market if self._earlier else None
        if not old or old.settings != market.settings:
            return None
        if not all(old.tables[name].equals(market.tables[name]) for name in STANDING):
            return None
        by_table = (self._dates_changed_in(name, old, market) for name in DAILY)
        self._changed_dates = set().union(*by_table)
        return self._changed_dates

    def set_aside(self, faulty_dates: list[FaultyDate]) -> None:
        """Record dates as left out, so that the next reading reads and checks them again."""
        self._faulty_dates = faulty_dates
        if self._changed_dates is not None:
            self._changed_dates |= {own.day for own in faulty_dates}

    def reading(self, market: Market) -> Reading:
        """Return what to store of a market that has passed its checks."""
        return Reading(market, self._files, self._changed_dates, self._faulty_dates)
