"""The RTS-GMLC format's source data and day-ahead series, as published or as Prescient has it."""

from collections import defaultdict
from itertools import repeat
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from pcm.intake.importers.draft import Dates, Draft
from pcm.intake.importers.rts_gmlc.source import Source
from pcm.intake.importers.rts_gmlc.thermal import RAMP, add_thermal
from pcm.intake.importers.sources import SourceRow, SourceTable
from pcm_schemas.errors import BadInput, Fault

# Each with the seconds that a unit has to give it, where reserves.csv does not say.
_PRODUCTS = {
    "Spin_Up": ("reserve", 600),
    "Reg_Up": ("regulation_up", 300),
    "Reg_Down": ("regulation_down", 300),
}
_RENEWABLE = "WIND", "HYDRO", "ROR", "PV", "RTPV"


class _Eligible(NamedTuple):
    """Who may carry a reserve product."""

    minutes: float
    categories: list[str]  # with none, every thermal unit


def import_rts_gmlc(folder: Path, dates: Dates) -> Draft:
    """Return the folder's day-ahead data for the dates as a market."""
    days = dates.days(draft := Draft())
    source = Source(folder, days, draft.notify)
    draft.note("The series have no clock changes, so the market's time zone is UTC")
    _network(draft, source)
    eligible = _reserve(draft, source)
    for gen in source.rows("gen"):
        unit, kind = gen.text("GEN UID"), gen.text("Unit Type").upper()
        if kind in ("CSP", "SYNC_COND"):
            draft.note("Dropped solar thermal and synchronous condensers", unit)
            continue
        if kind == "STORAGE":
            _storage_unit(draft, source, gen)
            continue
        fuel = gen.text("Fuel") if gen.has("Fuel") else None
        about = {"unit": unit, "bus": gen.id("Bus ID"), "fuel": fuel}
        if kind in _RENEWABLE or (source.has_series(unit, "PMax MW") and not gen.has("HR_avg_0")):
            _renewable(draft, source, gen, about)
        else:
            add_thermal(draft, source, gen, about)
            _offer_reserve(draft, gen, eligible)
    source.list_what_was_not_read(draft)
    return draft


def _renewable(draft: Draft, source: Source, gen: SourceRow, about: dict[str, Any]) -> None:
    unit, hours = about["unit"], len(source.times)
    most = source.series(unit, "PMax MW") or [gen.number("PMax MW")] * hours
    if max(most) > (size_mw := gen.number("PMax MW", max(most))):
        draft.note("Raised PMax to the top of the unit's series", unit)
    least = source.series(unit, "PMin MW") or [min(gen.number("PMin MW", 0), mw) for mw in most]
    draft.profiled(source.times, {**about, "p_max_mw": max(size_mw, *most)}, least, most)


def _storage_unit(draft: Draft, source: Source, gen: SourceRow) -> None:
    unit, mw = gen.text("GEN UID"), gen.number("PMax MW")
    listed = [row for row in source.rows("storage", optional=True) if row.has("position")]
    heads = [row for row in listed if (row.text("GEN UID"), row.text("position")) == (unit, "head")]
    if not heads:
        draft.note("Dropped storage that has no head in storage.csv", unit)
        return
    draft.note("Storage has its round-trip loss on charging, and ends each day no emptier", unit)
    draft.add(
        "storage",
        unit=unit,
        bus=gen.id("Bus ID"),
        capacity_mwh=1000 * heads[0].number("Max Volume GWh"),
        discharge_mw=mw,
        charge_mw=gen.number("Pump Load MW"),
        charge_efficiency=gen.number("Storage Roundtrip Efficiency") / 100,
        initial_mwh=1000 * heads[0].number("Initial Volume GWh"),
    )
    draft.bid_blocks(source.days, unit, [(mw, gen.number("VOM", 0))])


def _network(draft: Draft, source: Source) -> None:
    areas: dict[str, dict[str, float]] = defaultdict(dict)
    for row in source.rows("bus"):
        bus = row.id("Bus ID")
        place = {"latitude": "lat", "longitude": "lng"} if row.has("lat") else {}
        draft.add(
            "buses", bus=bus, zone=row.id("Area"), **{n: row.number(f) for n, f in place.items()}
        )
        if row.text("Bus Type") == "Ref":
            draft.settings.setdefault("reference_bus", bus)
        if peak := row.number("MW Load", 0):
            areas[row.id("Area")][bus] = peak
    draft.note("Shared each area's load among its buses by their MW Load")
    for area, peaks in areas.items():
        load, total = source.series(area, "MW Load"), sum(peaks.values())
        if load is None or not total:
            raise BadInput(Fault("timeseries_pointers.csv", f"gives area {area} no MW Load."))
        for time, mw in zip(source.times, load):
            for bus, peak in peaks.items():
                draft.add("load", **time, bus=bus, mw=round(mw * peak / total, 6))
    for row in source.rows("branch"):
        draft.add(
            "lines",
            line=row.text("UID"),
            from_bus=row.id("From Bus"),
            to_bus=row.id("To Bus"),
            reactance=row.number("X") * (row.number("Tr Ratio", 0) or 1),
            limit_mw=row.number("Cont Rating", 0) or None,
            emergency_mw=row.number("STE Rating", 0) or None,
        )
    draft.note("Took short-term ratings as emergency ratings")
    for row in source.rows("dc_branch", optional=True):
        draft.note("Took a DC line as lossless, with its MW Load as its limit", row.text("UID"))
        ends = {"from_bus": row.id("From Bus"), "to_bus": row.id("To Bus")}
        draft.add("dc_lines", dc_line=row.text("UID"), **ends, limit_mw=row.number("MW Load"))


def _listed_in(row: SourceRow, field: str) -> list[str]:
    return row.text(field).strip("()").split(",") if row.has(field) else []


def _reserve(draft: Draft, source: Source) -> dict[str, _Eligible]:
    """Add the requirements, and return who may carry each product.

    Prescient's have only a name and MW, or only a series.
    """
    rows = [(row.text("Reserve Product"), row) for row in source.rows("reserves", optional=True)]
    no_row = SourceTable("reserves.csv", []).row(1, [])
    rows += [(name, no_row) for name in source.with_series("Requirement") if name not in dict(rows)]
    eligible = {}
    for name, row in rows:
        if not (kind := next(filter(name.startswith, _PRODUCTS), None)):
            draft.note("Dropped flexible ramping products", name)
            continue
        product, seconds = _PRODUCTS[kind]
        draft.note("Only thermal units offer these reserves, at no cost", name)
        regions = _listed_in(row, "Eligible Regions") or name.split("_R", 1)[1:]
        if regions[1:]:
            draft.note("Took a requirement of several regions as the system's", name)
        has_series = row is no_row or source.has_series(name, "Requirement")
        if not (series := has_series and source.series(name, "Requirement")):
            draft.note("Took the flat requirement of reserves.csv, having no series", name)
        for time, mw in zip(source.times, series or repeat(row.number("Requirement (MW)"))):
            zone = regions[0] if len(regions) == 1 else None
            draft.add("reserve", **time, mw=mw, product=product, zone=zone)
        if not row.has("Timeframe (sec)"):
            draft.note(f"Took a Timeframe of {seconds} seconds, having none", name)
        minutes = row.number("Timeframe (sec)", seconds) / 60
        eligible[product] = _Eligible(minutes, _listed_in(row, "Eligible Device SubCategories"))
    return eligible


def _offer_reserve(draft: Draft, gen: SourceRow, eligible: dict[str, _Eligible]) -> None:
    span = gen.number("PMax MW") - gen.number("PMin MW", 0)
    for product, (minutes, categories) in eligible.items():
        room = min(span, minutes * gen.number(RAMP, inf))
        if room > 0 and (not categories or gen.text("Category") in categories):
            draft.bid(draft.days, gen.text("GEN UID"), product, mw=room, price=0)
