"""Matching a file's header to a table's columns. No column is ever ignored by accident."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache

import polars as pl

from flows.readers.grid import Grid
from schemas.errors import BadInput, Fault, did_you_mean
from schemas.rows import DAILY, ROW_MODELS

_ALIASES = {
    "date": "trade_date",
    "deliverydate": "trade_date",
    "hourending": "hour",
    "he": "hour",
    "share": "load_share",
    "repeatedhourflag": "dst_flag",
}
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "description")


@dataclass(frozen=True)
class Places:
    """The buses and zones that a load file may name."""

    buses: Collection[str] = ()
    # For each zone, its buses' shares of its load, blank where buses.csv gives none.
    zones: dict[str, dict[str, float | None]] = field(default_factory=dict)


def squeeze(name: str) -> str:
    """A name without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@cache
def column_names(table: str) -> dict[str, str]:
    """A table's columns, by their squeezed names and aliases."""
    names = list(ROW_MODELS[table].model_fields)
    names += ["interval_start", "dst_flag"] * (table in DAILY) + ["zone"] * (table == "load")
    aliases = {alias: name for alias, name in _ALIASES.items() if name in names}
    return aliases | {squeeze(name): name for name in names}


def header_score(cells: Sequence[str], tables: Collection[str]) -> int:
    squeezed = {squeeze(cell) for cell in cells}
    return max(len(squeezed & column_names(table).keys()) for table in tables)


def daily_table(grid: Grid, file: str) -> str:
    """Which daily table a submission holds, from its columns."""
    names = {squeeze(title) for title in grid.header if title} - set(_NOTES)
    if names & {"product", "unit", "price"}:
        return "bids"
    only_reserve_columns = "mw" in names and names <= column_names("reserve").keys()
    # A load file that lost its bus column must not become a reserve requirement.
    named_as_load = re.search("load|forecast|demand", file.rpartition("/")[2].casefold())
    return "reserve" if only_reserve_columns and not named_as_load else "load"


def named_columns(grid: Grid, table: str, file: str, places: Places) -> pl.DataFrame:
    """The grid's cells under the table's column names. Wide load becomes one row a value."""
    known = column_names(table)
    named: dict[str, str] = {}
    others: dict[str, str] = {}
    faults = []
    for position, title in enumerate(grid.header):
        name = known.get(squeeze(title))
        if not title:
            filled = grid.cells.drop_nulls(str(position))
            if filled.height:
                cause = f"column {position + 1} has values but no name."
                faults.append(Fault(file, cause, filled["row"][0]))
        elif name in named or title in others:
            faults.append(Fault(file, "this column appears twice.", grid.header_row, title))
        elif name:
            named[name] = str(position)
        elif squeeze(title) not in _NOTES:
            others[title] = str(position)

    wide = table == "load" and bool(others) and not named.keys() & {"bus", "zone", "mw"}
    if not wide:
        columns = list(dict.fromkeys(known.values()))
        for title in others:
            hint = did_you_mean(title, columns) or (
                f" The columns are: {', '.join(columns)}. Name it notes to have it skipped."
            )
            faults.append(Fault(file, f"no such column.{hint}", grid.header_row, title))
    present = set(named) | ({"bus", "mw"} if wide else set())
    present |= {"trade_date", "hour"} if "interval_start" in named else set()
    present |= {"bus"} if "zone" in named and table == "load" else set()
    for name, spec in ROW_MODELS[table].model_fields.items():
        if spec.is_required() and name not in present:
            faults.append(Fault(file, "this required column is missing.", grid.header_row, name))
    if faults:
        raise BadInput(faults)

    cells = grid.cells.select("row", **{name: pl.col(at) for name, at in named.items()})
    if not wide:
        return cells
    kind, ids = _wide_places(list(others), places, file, grid.header_row)
    values = grid.cells.select(pl.col(at).alias(place) for place, at in zip(ids, others.values()))
    long = values.unpivot(variable_name=kind, value_name="mw")
    return pl.concat([cells] * len(ids)).hstack(long).sort("row", maintain_order=True)


def _wide_places(titles: list[str], places: Places, file: str, row: int) -> tuple[str, list[str]]:
    """Whether a wide file's columns are buses or zones, and their ids."""

    def find(title: str, kind: str, ids: Collection[str]) -> str | None:
        title = unicodedata.normalize("NFC", title).replace("\u00a0", " ")
        bare = re.sub(rf"(?i)^{kind}[ _:]*", "", title)
        return title if title in ids else bare if bare in ids else None

    found = {
        "bus": [find(title, "bus", places.buses) for title in titles],
        "zone": [find(title, "zone", places.zones) for title in titles],
    }
    kind = min(found, key=lambda candidate: found[candidate].count(None))
    ids = [place for place in found[kind] if place]
    if None in found[kind]:
        choices = [*places.buses, *places.zones, *column_names("load").values()]
        raise BadInput(
            Fault(file, f"no such column, bus or zone.{did_you_mean(title, choices)}", row, title)
            for title, place in zip(titles, found[kind])
            if not place
        )
    if len(set(ids)) < len(ids):
        raise BadInput(Fault(file, f"two columns name the same {kind}.", row))
    shared = [places.zones[zone] for zone in found["zone"] if zone]
    if kind == "bus" and len(shared) == len(ids) and any(any(z.values()) for z in shared):
        cause = f"these columns could be buses or zones. Write 'bus {ids[0]}' or 'zone {ids[0]}'."
        raise BadInput(Fault(file, cause, row))
    return kind, ids
