"""Reading and validating a whole market folder."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from pcm.intake.readers.cells import Notify, ignore
from pcm.intake.readers.faulty_dates import faulty_dates
from pcm.intake.readers.files import MarketFiles
from pcm.intake.readers.headers import Places
from pcm.intake.readers.part_days import without_part_days
from pcm.intake.readers.reuse import Reuse
from pcm.intake.readers.settings import FILE as SETTINGS_FILE
from pcm.intake.readers.settings import read_settings
from pcm.intake.readers.table import SEVERAL, Table, TableReader, from_several_files, table_named
from pcm.intake.readers.text import read_bytes
from pcm_schemas import limits
from pcm_schemas.checks import check_market
from pcm_schemas.checks.notices import notices
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.inputs import Market, empty_table
from pcm_schemas.rows import DAILY, ROW_MODELS

_REQUIRED = ("buses", "units")
_MOST_NAMED = 20
_ZIPS = (
    "A zip is read if it is named for a table that has no other file, or if it is in a folder "
    "such as load/ and holds a table that is not unpacked there."
)
# These come first, since the ids in these columns tell a later table's rows from its headers.
_IDS_IN_USE = {
    "lines": ("line", "from_bus", "to_bus"),
    "dc_lines": ("from_bus", "to_bus"),
    "units": ("bus",),
    "storage": ("bus",),
}
# Load comes last, since it needs the buses and the dates that have bids.
_READING_ORDER = *_IDS_IN_USE, *(n for n in ROW_MODELS if n not in (*_IDS_IN_USE, "load")), "load"


def places_of(buses: pl.DataFrame) -> Places:
    """Return the buses of the buses table, and each zone's buses with their load shares."""
    zones: dict[str, dict[str, float | None]] = {}
    for bus, zone, share in buses.drop_nulls(["bus", "zone"])["bus", "zone", "load_share"].rows():
        zones.setdefault(zone, {})[bus] = share
    return Places(set(buses["bus"].drop_nulls()), zones)


def read_market(folder: str | Path, notify: Notify = ignore, reuse: Reuse | None = None) -> Market:
    """Return the market in a folder. Raises BadInput with every fault found."""
    files = MarketFiles(Path(folder))
    if not files.settings:
        cause = f'is missing from {folder}. It needs at least timezone = "UTC".'
        raise BadInput(Fault(SETTINGS_FILE, cause))
    settings = read_settings(read_bytes(files.settings, limits.SETTINGS_BYTES), notify)
    reader = TableReader(settings, Places(), reuse.notify if reuse else notify)
    book = files.workbook
    sheets = reader.sheets(read_bytes(book), book.name, ROW_MODELS) if book else []
    read = {book} if book else set()

    def from_file(path: Path, name: str, reader: TableReader) -> Table:
        data, file = read_bytes(path), files.name(path)
        if reuse and name in DAILY:
            return reuse.table(reader, name, file, data)
        return reader.read(data, file, [name])[0]

    def sources(name: str) -> list[Callable[[TableReader], Table]]:
        if paths := files.of(name):
            read.update(paths)
            return [partial(from_file, path, name) for path in paths]
        if book and (sheet := next((s for s in sheets if table_named(s.name) == name), None)):
            sheets.remove(sheet)
            return [lambda reader: reader.read_sheet(sheet, book.name, name)]
        if path := files.zips.get(name):
            read.add(path)
            return [partial(from_file, path, name)]
        files.refuse_misspelt(name)
        return []

    market = assembled(reader, sources, reuse)
    unread = [f"{book.name}: sheet {sheet.name}" for sheet in sheets if book]
    unread += files.unread(read)
    for name in unread[:_MOST_NAMED]:
        hint = did_you_mean(Path(name.rpartition(" sheet ")[2]).stem, ROW_MODELS)
        advice = f" {_ZIPS}" if name.lower().endswith(".zip") else f"{hint} {SEVERAL}"
        notify(f"{name} was not read.{advice}")
    if more := unread[_MOST_NAMED:]:
        notify(f"These were not read either: {', '.join(more)}.")
    return market


def _too_many_rows(last: Table, rows: int) -> BadInput:
    cause = (
        f"brings {last.name} to {rows:,} rows, above the limit of {limits.TABLE_ROWS:,} for a "
        "table. Move the files of earlier days out of the folder."
    )
    return BadInput(Fault(last.frame["file"][0], cause))


def assembled(
    reader: TableReader,
    sources: Callable[[str], list[Callable[[TableReader], Table]]],
    reuse: Reuse | None = None,
) -> Market:
    """Return the market, with each table read from its `sources` and checked against the others."""
    tables = {name: empty_table(name) for name in ROW_MODELS}
    faults: dict[str, list[Fault]] = {name: [] for name in ROW_MODELS}
    read: list[Table] = []
    for name in _READING_ORDER:
        parts, rows = [], 0
        try:
            found = sources(name)
        except BadInput as bad:
            found, faults[name] = [], bad.faults
        if not found and not faults[name] and name in _REQUIRED:
            faults[name].append(Fault(f"{name}.csv", "is missing."))
        for source in found:
            try:
                parts.append(source(reader))
            except BadInput as bad:
                faults[name] += bad.faults
                continue
            # Checked before the next file takes more memory.
            if (rows := rows + parts[-1].frame.height) > limits.TABLE_ROWS:
                raise _too_many_rows(parts[-1], rows)
        if parts:
            table = from_several_files(parts)
            if table.end_dates:
                so_far = Market(reader.settings, {**tables, name: table.frame})
                table = without_part_days(table, so_far, reader.notify)
            tables[name], faults[name] = table.comparable, faults[name] + table.faults
            read.append(table)
        for column in _IDS_IN_USE.get(name, ()):
            reader = replace(reader, ids_in_use={*reader.ids_in_use, *tables[name][column]})
        if name == "buses":
            reader = replace(reader, places=places_of(tables[name]))

    settings = reader.settings
    tables["units"] = tables["units"].with_columns(participant=pl.coalesce("participant", "unit"))
    tables["storage"] = tables["storage"].with_columns(
        participant=pl.coalesce("participant", "unit"),
        charge_mw=pl.coalesce("charge_mw", "discharge_mw"),
        final_mwh=pl.coalesce("final_mwh", "initial_mwh"),
    )
    if settings.reference_bus is None and tables["buses"].height:
        settings = settings.model_copy(update={"reference_bus": tables["buses"]["bus"][0]})
    market = Market(settings, tables)
    faulty_tables = [name for name in ROW_MODELS if faults[name]]
    changed = reuse.compare(market) if reuse else None
    across_rows = check_market(market if changed is None else market.on(changed), faulty_tables)
    in_rows = [fault for name in faulty_tables for fault in faults[name]]
    if every := [*in_rows, *across_rows]:
        if not (reuse and settings.look_ahead_hours):  # only the store can keep a date's faults
            raise BadInput(every)
        if not (aside := faulty_dates(market, read, in_rows, every)):
            raise BadInput(every)
        reuse.set_aside(aside)
        market = market.without([own.day for own in aside])
        for own in aside:
            said = f"{own.day} is set aside until pcm check finds no fault in it."
            reader.notify(f"Warning: {said} {own.faults[0]}")
    for notice in notices(market):
        reader.notify(notice)
    return market
