"""ISO New England's published day-ahead offers as a market."""

import re
from collections import defaultdict
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

import polars as pl

from pcm.intake.importers.draft import Dates, Draft, Points
from pcm.intake.importers.isone_reports import ASSET, date_of, report_rows
from pcm.intake.importers.sources import SourceRow, SourceTable
from pcm.intake.readers.headers import Places
from pcm.intake.readers.table import TableReader
from pcm.intake.readers.text import read_bytes
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.settings import Settings

_BUS, _TIMEZONE = "system", "America/New_York"
_HOUR, _STATUS = "Trading Interval", "Unit Status"
_LEAST, _MOST, _DAILY = "Economic Minimum", "Economic Maximum", "Maximum Daily Energy Available"
_CLAIMS = "Claim 10", "Claim 30"
_ASSUMED = (
    "The report has no network, so there is one bus",
    "It gives no ramps, minimum times or state, so units have none and start the first day on",
    "Took the hot start-up price, since the report does not say how long a unit stays hot",
    "Took MUST_RUN hours as self-schedules at the economic minimum, with no start-up or no-load",
    "Reserve, imports, virtual bids and demand bids are in other reports, and are left out",
)


class _Offer(NamedTuple):
    """One asset's offer for one hour."""

    participant: str
    blocks: Points
    least_mw: float
    must_run: bool
    startup: float
    no_load: float
    daily_mwh: float  # 0 is no limit
    claims_reserve: bool  # that it can give from cold within 10 or 30 minutes


# By hour, from 1. None where the asset is unavailable.
_Day = dict[int, _Offer | None]


@cache
def _hours(day: date) -> int:
    return Settings(timezone=_TIMEZONE).hours_in(day)


def _hour(row: SourceRow, day: date, taken: _Day) -> int:
    """Return a row's hour of the day, from 1. The repeated hour is 02X or a second 2."""
    label, extra = re.fullmatch(r"(\d\d?)(X?)", row.id(_HOUR).upper()), _hours(day) - 24
    if not label or not 1 <= int(label[1]) <= 24 or (label[2] and (int(label[1]), extra) != (2, 1)):
        raise row.fault(_HOUR, f"{row.text(_HOUR)!r} is not an hour of {day}.")
    hour = int(label[1])
    is_repeat = bool(label[2]) or ((hour, extra) == (2, 1) and hour in taken)
    if (hour := hour + extra * (hour > 2 or is_repeat)) in taken:
        raise row.fault(_HOUR, f"asset {row.id(ASSET)} already has a row for this hour.")
    return hour


def import_isone(source: Path, dates: Dates, load: Path | None = None) -> Draft:
    """Return a one-bus market from an offer report, or a folder of them, and a load file."""
    draft = Draft()
    draft.settings["timezone"] = _TIMEZONE
    for assumption in _ASSUMED:
        draft.note(assumption)
    assets = _read_offers(source, dates, draft)
    if not (days := {day for own in assets.values() for day in own}):
        cause = "has no offers for these dates."
        if source.is_dir() and (dates.first or dates.last):
            cause += " Files whose names have only other dates were not opened."
        raise BadInput(Fault(source.name, cause))
    first, last = dates.first or min(days), dates.last or max(days)
    if gaps := {first + timedelta(n) for n in range((last - first).days + 1)} - days:
        draft.note("The source has no offers for", *sorted(gaps))
    draft.days = sorted(days)
    draft.add("buses", bus=_BUS, zone=_BUS)
    for unit, own in assets.items():
        _unit(draft, unit, own)
    if not load and (source / "load.csv").is_file():
        draft.note("Took the load from load.csv beside the reports; see --load")
        load = source / "load.csv"
    if load:
        _load(draft, load, days)
    else:
        draft.note(
            "STILL NEEDED: load. Add a load.csv of trade_date, hour, bus (system) and mw, net of "
            "imports, or import again with --load FILE"
        )
    return draft


def _read_offers(source: Path, dates: Dates, draft: Draft) -> dict[str, dict[date, _Day]]:
    assets: dict[str, dict[date, _Day]] = defaultdict(lambda: defaultdict(dict))
    tables: dict[SourceTable, None] = {}
    once = cache(lambda offer: offer)  # most offers stand for many hours, and are kept once
    for row in report_rows(source, dates, draft):
        if not (day := date_of(row.text("Day"))):
            raise row.fault("Day", f"{row.text('Day')!r} is not a date such as 06/22/2025.")
        if day in dates:
            hours = assets[row.id(ASSET)][day]
            hours[_hour(row, day, hours)] = once(_offer(draft, row))
            tables[row.table] = None
    if unread := [title for table in tables for title in table.unread]:
        draft.note("Dropped columns", *unread)
    return assets


def _offer(draft: Draft, row: SourceRow) -> _Offer | None:
    if not row.table.has(_STATUS):
        raise row.fault(
            _STATUS,
            "this column is missing, as in reports from before September 2014. Without it, units "
            "that are unavailable or must run cannot be told from the rest.",
        )
    if (status := row.text(_STATUS).upper()) not in ("ECONOMIC", "MUST_RUN", "UNAVAILABLE"):
        raise row.fault(_STATUS, f"{status!r} is not ECONOMIC, MUST_RUN or UNAVAILABLE.")
    if status == "UNAVAILABLE" or row.number(_MOST) <= 0 or not row.has("Segment 1 MW"):
        return None
    if row.number(_LEAST) > row.number(_MOST):
        raise row.fault(_LEAST, "is above the economic maximum.")
    must_run = status == "MUST_RUN"
    return _Offer(
        participant=row.id("Masked Lead Participant ID"),
        blocks=tuple(_blocks(draft, row)),
        least_mw=row.number(_LEAST),
        must_run=must_run,
        startup=0 if must_run else row.number("Hot Startup Price"),
        no_load=0 if must_run else row.number("No Load Price"),
        daily_mwh=row.number(_DAILY, 0),
        claims_reserve=any(row.number(claim, 0) > 0 for claim in _CLAIMS),
    )


def _blocks(draft: Draft, row: SourceRow) -> Points:
    """Return a row's segments as blocks. The report gives their widths, not their upper ends."""
    blocks, top, most = list[tuple[float, float]](), 0.0, row.number(_MOST)
    for n in range(1, 11):
        if row.has(field := f"Segment {n} MW"):
            if (width := row.number(field)) < 0:
                raise row.fault(field, "cannot be negative.")
            if top >= most:
                top += width
                continue
            price = row.number(f"Segment {n} Price")
            if blocks and price < blocks[-1][1]:
                raise row.fault(f"Segment {n} Price", "is below that of the segment before it.")
            top = round(top + width, 6)
            blocks += [(min(top, most), price)] * (width > 0)
    if top != most:
        draft.note("Cut or stretched the segments to end at the economic maximum", row.id(ASSET))
    return [*blocks[:-1], (most, price)]


def _unit(draft: Draft, unit: str, days: dict[date, _Day]) -> None:
    if any(len(hours) < _hours(day) for day, hours in days.items()):
        draft.note("Took assets as unavailable in the hours for which they have no row", unit)
    offers = [offer for day in sorted(days) for offer in days[day].values() if offer]
    if not offers:
        draft.note("Dropped assets that are unavailable or offer nothing in every hour", unit)
        return
    if len({offer.participant for offer in offers}) > 1:
        draft.note("Gave an asset that changed hands to its last lead participant", unit)
    if is_fast := any(offer.claims_reserve for offer in offers):
        draft.note("Marked as fast_start the assets that ever claim 10- or 30-minute reserve", unit)
    p_min_mw = min(offer.least_mw for offer in offers)
    draft.add(
        "units",
        unit=unit,
        bus=_BUS,
        participant=offers[-1].participant,
        p_min_mw=p_min_mw,
        p_max_mw=max(offer.blocks[-1][0] for offer in offers),
        initial_hours=24,
        fast_start=is_fast,
    )
    for day in sorted(days):
        hourly = [days[day].get(hour) for hour in range(1, _hours(day) + 1)]
        _bid(draft, unit, day, hourly, p_min_mw)
        _limit_energy(draft, unit, day, list(filter(None, hourly)))


def _bid(draft: Draft, unit: str, day: date, hourly: list[_Offer | None], p_min_mw: float) -> None:
    times = [{"trade_date": day, "hour": hour} for hour in range(1, len(hourly) + 1)]
    for _, hour, offer in draft.by_hour(times, hourly):
        if offer is None:
            continue
        draft.bid_blocks([day], unit, offer.blocks, hour)
        if offer.must_run:
            if offer.least_mw:
                draft.bid([day], unit, "self_schedule", hour=hour, mw=offer.least_mw)
            continue
        if offer.least_mw > p_min_mw:
            draft.bid([day], unit, "minimum", hour=hour, mw=offer.least_mw)
        for product, price in (("startup", offer.startup), ("no_load", offer.no_load)):
            draft.bid([day], unit, product, hour=hour, price=price)


def _limit_energy(draft: Draft, unit: str, day: date, offers: list[_Offer]) -> None:
    if len(limits_mwh := [*dict.fromkeys(offer.daily_mwh for offer in offers[::-1])]) > 1:
        draft.note(f"Took the last hour's {_DAILY} where it changes within a day", unit)
    if not limits_mwh or (daily_mwh := limits_mwh[0]) <= 0:
        return
    must_run_mwh = round(sum(offer.least_mw for offer in offers if offer.must_run), 6)
    if must_run_mwh > daily_mwh:
        draft.note(f"Raised {_DAILY} to the day's must-run energy", f"{unit} on {day}")
    draft.bid([day], unit, "daily_energy", mw=max(daily_mwh, must_run_mwh))


def _load(draft: Draft, path: Path, days: set[date]) -> None:
    places = Places({_BUS}, {_BUS: {_BUS: None}}, _BUS)
    reader = TableReader(Settings(timezone=_TIMEZONE), places, draft.notify)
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
