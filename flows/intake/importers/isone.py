"""ISO New England's Day-Ahead Energy Market Historical Offer Report."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime
from functools import cache
from pathlib import Path

import polars as pl

from flows.intake.importers.draft import Dates, Draft
from flows.intake.importers.sources import SourceRow, records
from flows.intake.readers.headers import Places
from flows.intake.readers.table import TableReader
from flows.intake.readers.text import read_bytes
from schemas.errors import BadInput, Fault
from schemas.settings import Settings

_BUS, _TIMEZONE = "system", "America/New_York"
_ASSET, _HOUR, _STATUS = "Masked Asset ID", "Trading Interval", "Unit Status"
_LEAST, _MOST, _DAILY = "Economic Minimum", "Economic Maximum", "Maximum Daily Energy Available"
_ASSUMED = (
    "The report has no network, so there is one bus",
    "It gives no ramps, minimum times or state, so units have none and start the first day on",
    "Took the hot start-up price, since the report does not say how long a unit stays hot",
    "Took MUST_RUN hours as self-schedules at the economic minimum, with no start-up or no-load",
    "Dropped Must Take Energy, Claim 10, Claim 30 and Max Daily Award Limit. There is no reserve",
    "Imports, virtual bids and demand bids are in other reports, and are left out",
)


def _rows(path: Path) -> Iterator[SourceRow]:
    """C rows are comments, H the header, D the data, and T counts the D rows."""
    header: list[str] = []
    count = 0
    for line, (kind, *cells) in records(path):
        kind = kind.strip().upper()
        if kind == "H" and _ASSET.casefold() in (cell.strip().casefold() for cell in cells):
            header = cells
        elif kind == "D" and header:
            if not len(header) - 1 <= len(cells) <= len(header) + cells[len(header) :].count(""):
                raise BadInput(Fault(path.name, "has more or fewer cells than the header.", line))
            count += 1
            yield SourceRow(path.name, line, dict(zip(header, cells)))
        elif kind == "T" and header:
            if (said := re.match(r"\s*(\d+)", "".join(cells))) and int(said[1]) != count:
                raise BadInput(Fault(path.name, f"counts {said[1]} rows, but has {count}.", line))
            count = 0
        elif kind not in ("C", "H"):
            header = []
            break
    if not header:
        raise BadInput(Fault(path.name, "is not a Day-Ahead Historical Offer Report in CSV form."))
    if count:
        raise BadInput(Fault(path.name, 'has no closing "T" row, so it may be cut off.'))


@cache
def _date(text: str) -> date | None:
    try:
        return datetime.strptime(text, "%m/%d/%Y").date()
    except ValueError:
        return None


@cache
def _hours(day: date) -> int:
    return Settings(timezone=_TIMEZONE).hours_in(day)


def _hour(row: SourceRow, day: date) -> int:
    """The report counts by the clock: 02X is the repeated hour, and a short day skips one."""
    label, extra = re.fullmatch(r"(\d\d?)(X?)", row.id(_HOUR).upper()), _hours(day) - 24
    if not label or not 1 <= int(label[1]) <= 24 or (label[2] and (int(label[1]), extra) != (2, 1)):
        raise row.fault(_HOUR, f"{row.text(_HOUR)!r} is not an hour of {day}.")
    return int(label[1]) + extra * (int(label[1]) > 2 or bool(label[2]))


def import_isone(source: Path, dates: Dates, load: Path | None = None) -> Draft:
    draft, offers = Draft(), defaultdict[str, dict[tuple[date, int], SourceRow]](dict)
    draft.settings["timezone"] = _TIMEZONE
    for assumption in _ASSUMED:
        draft.note(assumption)
    for path in sorted(source.glob("*.csv*")) if source.is_dir() else [source]:
        for row in _rows(path):
            if not (day := _date(row.text("Day"))):
                raise row.fault("Day", f"{row.text('Day')!r} is not a date such as 06/22/2025.")
            own = offers[row.id(_ASSET)]
            if day in dates and own.setdefault((day, _hour(row, day)), row) is not row:
                raise row.fault(_HOUR, f"asset {row.id(_ASSET)} already has a row for this hour.")
    if not (days := {day for own in offers.values() for day, _ in own}):
        raise BadInput(Fault(source.name, "has no offers for these dates."))
    draft.add("buses", bus=_BUS, zone=_BUS)
    for unit, own in offers.items():
        _unit(draft, unit, {time: row for time, row in own.items() if _is_offered(row)})
    if load:
        _load(draft, load, days)
    else:
        draft.note(
            "STILL NEEDED: load. Add a load.csv of trade_date, hour, bus (system) and mw, net of "
            "imports, or import again with --load FILE"
        )
    return draft


def _is_offered(row: SourceRow) -> bool:
    if (status := row.text(_STATUS).upper()) not in ("ECONOMIC", "MUST_RUN", "UNAVAILABLE"):
        raise row.fault(_STATUS, f"{status!r} is not ECONOMIC, MUST_RUN or UNAVAILABLE.")
    return status != "UNAVAILABLE" and row.number(_MOST) > 0 and row.has("Segment 1 MW")


def _unit(draft: Draft, unit: str, hours: dict[tuple[date, int], SourceRow]) -> None:
    if not hours:
        draft.note("Dropped assets that are unavailable or offer nothing in every hour", unit)
        return
    rows = list(hours.values())
    p_min = min(row.number(_LEAST) for row in rows)
    owners = [row.id("Masked Lead Participant ID") for row in rows]
    if len(set(owners)) > 1:
        draft.note("Gave an asset that changed hands to its last lead participant", unit)
    most = max(row.number(_MOST) for row in rows)
    about = {"participant": owners[-1], "p_min_mw": p_min, "p_max_mw": most, "initial_hours": 24}
    draft.add("units", unit=unit, bus=_BUS, **about)
    for (day, hour), row in hours.items():
        if (least := row.number(_LEAST)) > row.number(_MOST):
            raise row.fault(_LEAST, "is above the economic maximum.")
        draft.bid_blocks([day], unit, _blocks(draft, unit, row), hour)
        if row.text(_STATUS).upper() == "MUST_RUN":
            if least:
                draft.bid([day], unit, "self_schedule", hour=hour, mw=least)
            continue
        if least > p_min:
            draft.bid([day], unit, "minimum", hour=hour, mw=least)
        for product, field in (("startup", "Hot Startup Price"), ("no_load", "No Load Price")):
            draft.bid([day], unit, product, hour=hour, price=row.number(field))
    for day, row in {day: row for (day, _), row in hours.items() if row.has(_DAILY)}.items():
        if row.number(_DAILY) > 0:  # 0 is no limit
            draft.bid([day], unit, "daily_energy", mw=row.number(_DAILY))


def _blocks(draft: Draft, unit: str, row: SourceRow) -> list[tuple[float, float]]:
    """A segment's MW is its width."""
    blocks, top, most = list[tuple[float, float]](), 0.0, row.number(_MOST)
    for n in range(1, 11):
        if row.has(field := f"Segment {n} MW") and top < most:
            if (width := row.number(field)) < 0:
                raise row.fault(field, "cannot be negative.")
            price = row.number(f"Segment {n} Price")
            if blocks and price < blocks[-1][1]:
                raise row.fault(f"Segment {n} Price", "is below that of the segment before it.")
            top = round(top + width, 6)
            blocks += [(min(top, most), price)] * (width > 0)
    if top != most:
        draft.note("Cut or stretched the last segment to end at the economic maximum", unit)
    return [*blocks[:-1], (most, price)]


def _load(draft: Draft, path: Path, days: set[date]) -> None:
    places = Places({_BUS}, {_BUS: {_BUS: None}}, _BUS)
    reader = TableReader(Settings(timezone=_TIMEZONE), places, lambda t: draft.note(t.rstrip(".")))
    (table,) = reader.read(read_bytes(path), path.name, ["load"])
    if table.faults:
        raise BadInput(table.faults)
    if others := sorted(set(table.frame["bus"]) - {_BUS}):
        draft.note("Added up the load of these places", *others)
    rows = table.frame.filter(pl.col("trade_date").is_in(list(days)))
    if missing := sorted(days - set(rows["trade_date"])):
        if not rows.height:
            raise BadInput(Fault(path.name, f"has no load for {missing[0]}."))
        draft.note("STILL NEEDED: load for", *missing)
    draft.note("Took the load as it is given. It should be net of imports")
    keys = "trade_date", "hour", "participant"
    for row in rows.group_by(keys, maintain_order=True).agg(pl.sum("mw")).to_dicts():
        draft.add("load", bus=_BUS, **row)
