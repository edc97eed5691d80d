"""The RTS-GMLC test system's source data and day-ahead time series."""

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from functools import cache
from math import ceil, isfinite
from pathlib import Path

from flows.intake.importers.draft import Draft
from flows.intake.readers.cells import ignore
from flows.intake.readers.text import decode, read_bytes
from schemas.errors import BadInput, Fault

_HOURS = range(1, 25)


class _Row:
    """One row of a source file, which names itself when a value is missing or no number."""

    def __init__(self, file: str, row: int, cells: dict[str, str]) -> None:
        self.file, self.row, self.cells = file, row, cells

    def text(self, field: str) -> str:
        if not (value := (self.cells.get(field) or "").strip()):
            raise BadInput(Fault(self.file, "is missing.", self.row, field))
        return value

    def has(self, field: str) -> bool:
        return (self.cells.get(field) or "").strip() not in ("", "NA")

    def number(self, field: str) -> float:
        try:
            if isfinite(value := float(self.text(field))) and abs(value) < 1e15:
                return value
        except ValueError:
            pass
        raise BadInput(Fault(self.file, f"{self.text(field)!r} is not a number.", self.row, field))


def _rows(path: Path) -> list[_Row]:
    reader = csv.DictReader(io.StringIO(decode(read_bytes(path), path.name, None, ignore)))
    try:
        return [_Row(path.name, reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise BadInput(Fault(path.name, f"is not CSV: {error}.", reader.line_num)) from None


def _any_case(folder: Path, relative: str) -> Path:
    """The published pointers say HYDRO where the folder is Hydro."""
    for part in relative.replace("\\", "/").split("/"):
        alike = (
            [p for p in folder.iterdir() if p.name.lower() == part.lower()]
            if folder.is_dir()
            else []
        )
        folder = folder / part if (folder / part).exists() or not alike else alike[0]
    return folder


class _Source:
    def __init__(self, source: Path, days: Sequence[date]) -> None:
        places = [source, source / "SourceData", source / "RTS_Data" / "SourceData"]
        if not (found := [place for place in places if (place / "gen.csv").is_file()]):
            raise BadInput(Fault(str(source), "has no RTS_Data/SourceData/gen.csv."))
        self.folder, self.days = found[0], days
        self.times = [{"trade_date": day, "hour": hour} for day in days for hour in _HOURS]
        self._pointers = {
            (row.text("Object"), row.text("Parameter")): row.text("Data File")
            for row in self.rows("timeseries_pointers")
            if row.text("Simulation") == "DAY_AHEAD"
        }
        self._by_time = cache(self._read_series)

    def rows(self, name: str) -> list[_Row]:
        return _rows(self.folder / f"{name}.csv")

    def _read_series(self, file: str) -> dict[tuple[float, ...], _Row]:
        rows = _rows(_any_case(self.folder, file))
        fields = "Year", "Month", "Day", "Period"
        by_time = {tuple(map(row.number, fields)): row for row in rows}
        if len(by_time) < len(rows):
            raise BadInput(Fault(Path(file).name, "gives some hour twice."))
        return by_time

    def series(self, name: str, parameter: str) -> list[float] | None:
        """MW in each of `times`, or None if the object has no such series."""
        if (file := self._pointers.get((name, parameter))) is None:
            return None
        by_time, values = self._by_time(file), []
        for day in self.days:
            for hour in _HOURS:
                if (row := by_time.get((day.year, day.month, day.day, hour))) is None:
                    raise BadInput(Fault(Path(file).name, f"has no hour {hour} of {day}."))
                values.append(row.number(name))
        return values


def import_rts_gmlc(folder: Path, days: Sequence[date]) -> Draft:
    source, draft = _Source(folder, days), Draft()
    draft.note("The series have no clock changes, so the market's time zone is UTC")
    draft.note("Dropped resistance, reactive power, outage rates and emissions")
    _network(draft, source)
    eligible = _reserve(draft, source)
    for gen in source.rows("gen"):
        unit, kind = gen.text("GEN UID"), gen.text("Unit Type")
        if kind in ("CSP", "STORAGE", "SYNC_COND"):
            draft.note("Dropped storage, solar thermal and synchronous condensers", unit)
            continue
        about = {"unit": unit, "bus": gen.text("Bus ID"), "fuel": gen.text("Fuel")}
        most = source.series(unit, "PMax MW")
        if most is None:
            _thermal(draft, days, gen, about)
            room = min(
                gen.number("PMax MW") - gen.number("PMin MW"), 10 * gen.number("Ramp Rate MW/Min")
            )
            if gen.text("Category") in eligible and room > 0:
                draft.bid(days, unit, "reserve", mw=room, price=0)
            continue
        if max(most) > gen.number("PMax MW"):
            draft.note("Raised PMax to the top of the unit's series", unit)
        draft.add("units", **about, p_max_mw=max(gen.number("PMax MW"), *most))
        least = source.series(unit, "PMin MW") or [0.0] * len(most)
        for time, low, high in zip(source.times, least, most):
            draft.add("bids", **time, unit=unit, product="energy", mw=high, price=0)
            if low:
                draft.add("bids", **time, unit=unit, product="self_schedule", mw=low)
    return draft


def _network(draft: Draft, source: _Source) -> None:
    areas: dict[str, dict[str, float]] = defaultdict(dict)
    for row in source.rows("bus"):
        bus = row.text("Bus ID")
        draft.add("buses", bus=bus, zone=row.text("Area"))
        if row.text("Bus Type") == "Ref":
            draft.settings.setdefault("reference_bus", bus)
        if peak := row.number("MW Load"):
            areas[row.text("Area")][bus] = peak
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
            from_bus=row.text("From Bus"),
            to_bus=row.text("To Bus"),
            reactance=row.number("X") * (row.number("Tr Ratio") or 1),
            limit_mw=row.number("Cont Rating") or None,
        )
    if (source.folder / "dc_branch.csv").exists():
        draft.note("Dropped DC lines", *(row.text("UID") for row in source.rows("dc_branch")))


def _reserve(draft: Draft, source: _Source) -> set[str]:
    """Adds the requirement, and returns the categories of unit that may carry it."""
    hourly, eligible = [], set[str]()
    for row in source.rows("reserves"):
        product = row.text("Reserve Product")
        if not product.startswith("Spin_Up"):
            draft.note("Dropped reserve products other than spinning", product)
            continue
        draft.note(
            "Summed regional spinning reserves, offered by thermal units at no cost", product
        )
        flat = [row.number("Requirement (MW)")] * len(source.times)
        hourly.append(source.series(product, "Requirement") or flat)
        eligible |= set(row.text("Eligible Device SubCategories").strip("()").split(","))
    for time, *regions in zip(source.times, *hourly) if hourly else ():
        draft.add("reserve", **time, mw=round(sum(regions), 6))
    return eligible


def _thermal(draft: Draft, days: Sequence[date], gen: _Row, about: dict[str, str]) -> None:
    unit, low, high = about["unit"], gen.number("PMin MW"), gen.number("PMax MW")
    times = [gen.number(f"Min {way} Time Hr") for way in ("Up", "Down")]
    if any(hours % 1 for hours in times):
        draft.note("Rounded minimum up and down times up to whole hours", unit)
    min_up, min_down = (max(ceil(hours), 1) for hours in times)
    ramp = 60 * gen.number("Ramp Rate MW/Min")
    draft.note("Thermal units start the first day on, and free to stop or to move")
    draft.add(
        "units",
        **about,
        p_min_mw=low,
        p_max_mw=high,
        ramp_up_mw=ramp,
        ramp_down_mw=ramp,
        min_up_h=min_up,
        min_down_h=min_down,
        initial_hours=min_up,
    )
    fuel, running = gen.number("Fuel Price $/MMBTU"), gen.number("VOM")

    def per_mwh(heat_rate: str) -> float:
        return gen.number(heat_rate) / 1000 * fuel + running  # BTU/kWh to MMBTU/MWh

    points = [(low, low * per_mwh("HR_avg_0"))]
    while gen.has(f"Output_pct_{(n := len(points))}") and gen.has(f"HR_incr_{n}"):
        mw, (before, cost) = round(gen.number(f"Output_pct_{n}") * high, 4), points[-1]
        points.append((mw, cost + (mw - before) * per_mwh(f"HR_incr_{n}")))
    draft.bid_curve(days, unit, points)

    # Tiers that the minimum down time passes by collapse into the coldest of them.
    tiers = [
        (
            max(ceil(gen.number(f"Start Time {heat} Hr")), min_down),
            gen.number(f"Start Heat {heat} MBTU") * fuel + gen.number("Non Fuel Start Cost $"),
        )
        for heat in ("Hot", "Warm", "Cold")
    ]
    draft.bid_startups(days, unit, tiers)
    if gen.has("Non Fuel Shutdown Cost $") and gen.number("Non Fuel Shutdown Cost $"):
        draft.note("Dropped shut-down costs", unit)
