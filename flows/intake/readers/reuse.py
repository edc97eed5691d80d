"""Skipping the files that an earlier reading read, and the dates that it checked."""

import json
from datetime import date
from functools import cached_property
from hashlib import sha256

import polars as pl

from flows.intake.readers.cells import Notify
from flows.intake.readers.table import Table, TableReader
from flows.intake.readers.version import read_by
from schemas.inputs import Market, empty_table
from schemas.readings import FileRead, Reading
from schemas.rows import DAILY, STANDING


def _checksum(rows: pl.DataFrame) -> str:
    """In any order, since the store replaces rows a date at a time."""
    return sha256(rows.hash_rows().sort().to_numpy().tobytes()).hexdigest()


def _surroundings(reader: TableReader) -> str:
    """All that a reader knows beyond the file itself."""
    places = reader.places
    ids = [sorted(filter(None, own)) for own in (places.buses, reader.ids_in_use)]
    return json.dumps([reader.settings.model_dump_json(), ids, places.zones, places.implied])


def _changed_dates(name: str, old: Market, new: Market) -> set[date | None]:
    """Those on which a daily table differs at all. A faulty row may have None for its date."""
    frames = old.tables[name], new.tables[name]
    if frames[0].equals(frames[1]):
        return set()
    before, after = (frame.partition_by("trade_date", as_dict=True) for frame in frames)
    same = {key for key in before.keys() & after.keys() if before[key].equals(after[key])}
    return {day for (day,) in (before.keys() | after.keys()) - same}


class Reuse:
    """One reading of a folder, in the light of an earlier one that found no faults."""

    def __init__(self, earlier: Reading | None, notify: Notify) -> None:
        is_usable = earlier and earlier.read_by == read_by(earlier.market.settings.timezone)
        self._earlier = earlier if is_usable else None
        self._files: dict[str, FileRead] = {}
        self._context: tuple[TableReader, str] | None = None
        self._notify, self._notices = notify, list[str]()
        self._changed_dates: set[date | None] | None = None

    def notify(self, notice: str) -> None:
        """The reader must tell its notices here, so that they are kept with their file."""
        self._notices.append(notice)
        self._notify(notice)

    @cached_property
    def _earlier_rows(self) -> dict[tuple[str, str], pl.DataFrame]:
        tables = self._earlier.market.tables if self._earlier else {}
        return {
            (name, part): rows
            for name in tables.keys() & DAILY
            for (part,), rows in tables[name].partition_by("file", as_dict=True).items()
        }

    def _key(self, reader: TableReader, name: str, file: str, data: bytes) -> str:
        if not self._context or self._context[0] is not reader:
            self._context = reader, sha256(_surroundings(reader).encode()).hexdigest()
        about = [self._context[1], name, file, sha256(data).hexdigest()]
        return sha256(json.dumps(about).encode()).hexdigest()

    def _as_it_was(self, known: FileRead) -> Table | None:
        """None unless the rows are just those that were read. A part day's are not kept."""
        name = known.table_name
        parts = [self._earlier_rows.get((name, part), empty_table(name)) for part in known.parts]
        rows = pl.concat(parts or [empty_table(name)])
        if _checksum(rows) != known.checksum:
            return None
        return Table(name, rows, [], frozenset(known.end_dates))

    def table(self, reader: TableReader, name: str, file: str, data: bytes) -> Table:
        """What the reader makes of a file of daily data, with the same notices."""
        key = self._key(reader, name, file, data)
        known = self._earlier.files.get(key) if self._earlier else None
        if known and (table := self._as_it_was(known)):
            for notice in known.notices:
                self._notify(notice)
            self._files[key] = known
            return table
        self._notices = []
        table = reader.read(data, file, [name])[0]
        if not table.faults:
            parts = table.frame["file"].unique(maintain_order=True).to_list()
            checksum, ends = _checksum(table.frame), sorted(table.end_dates)
            self._files[key] = FileRead(name, file, parts, checksum, ends, [*self._notices])
        return table

    def unchecked(self, market: Market) -> Market:
        """Without the dates that are as they were. No check looks at two dates together."""
        old = self._earlier.market if self._earlier else None
        if not old or old.settings != market.settings:
            return market
        if not all(old.tables[name].equals(market.tables[name]) for name in STANDING):
            return market
        dates = set().union(*(_changed_dates(name, old, market) for name in DAILY))
        self._changed_dates = dates
        return market.on(dates)

    def reading(self, market: Market) -> Reading:
        """Once it has passed its checks."""
        return Reading(market, self._files, read_by(market.settings.timezone), self._changed_dates)
