"""The RTS-GMLC test system's source data and day-ahead time series."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from functools import cache
from itertools import repeat
from math import ceil
from pathlib import Path

from flows.intake.importers.draft import Dates, Draft, Time
from flows.intake.importers.sources import SourceRow, read_rows
from schemas.errors import BadInput, Fault

_HOURS = range(1, 25)
_PRODUCTS = {"Spin_Up": "reserve", "Reg_Up": "regulation_up", "Reg_Down": "regulation_down"}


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
        self.times: list[Time] = [
            {"trade_date": day, "hour": hour} for day in days for hour in _HOURS
        ]
        self._by_time = cache(self._read_series)
        self._files: dict[Path, list[SourceRow]] = {}
        self._pointers = {
            (row.text("Object"), row.text("Parameter")): row.text("Data File")
            for row in self.rows("timeseries_pointers")
            if row.text("Simulation") == "DAY_AHEAD"
        }
        self._followed: set[tuple[str, str]] = set()

    def _rows_in(self, path: Path) -> list[SourceRow]:
        if path not in self._files:
            self._files[path] = read_rows(path)
        return self._files[path]

    def rows(self, name: str) -> list[SourceRow]:
        return self._rows_in(self.folder / f"{name}.csv")

    def _read_series(self, file: str) -> dict[tuple[float, ...], SourceRow]:
        """By year, month, day and hour. Some files have a row for each day instead."""
        rows = self._rows_in(_any_case(self.folder, file))
        is_hourly = not rows or rows[0].table.has("Period")
        fields = ("Year", "Month", "Day", "Period")[: 3 + is_hourly]
        by_time = {tuple(map(row.number, fields)): row for row in rows}
        if len(by_time) < len(rows):
            raise BadInput(Fault(Path(file).name, "gives some hour twice."))
        return by_time

    def has_series(self, name: str, parameter: str) -> bool:
        file = self._pointers.get((name, parameter))
        return file is not None and _any_case(self.folder, file).exists()

    def series(self, name: str, parameter: str) -> list[float] | None:
        """MW in each of `times`, or None if the object has no such series."""
        if (file := self._pointers.get((name, parameter))) is None:
            return None
        self._followed.add((name, parameter))
        by_time, values = self._by_time(file), []
        for time in self.times:
            day, hour = time["trade_date"], time["hour"]
            if row := by_time.get((day.year, day.month, day.day)):
                values.append(row.number(str(hour)))
            elif row := by_time.get((day.year, day.month, day.day, hour)):
                values.append(row.number(name))
            else:
                raise BadInput(Fault(Path(file).name, f"has no hour {hour} of {day}."))
        return values

    def list_what_was_not_read(self, draft: Draft) -> None:
        for path in sorted({*self.folder.glob("*.csv"), *self._files}):
            if path not in self._files:
                draft.note("Did not read", path.name)
            elif (rows := self._files[path]) and rows[0].table.unread:
                draft.note(f"Dropped columns of {path.name}", *rows[0].table.unread)
        for name, parameter in self._pointers:
            if (name, parameter) not in self._followed:
                draft.note(f"Dropped the day-ahead series of {parameter}", name)


def import_rts_gmlc(folder: Path, dates: Dates) -> Draft:
    days = dates.days(draft := Draft())
    source = _Source(folder, days)
    draft.note("The series have no clock changes, so the market's time zone is UTC")
    _network(draft, source)
    eligible = _reserve(draft, source)
    for gen in source.rows("gen"):
        unit, kind = gen.text("GEN UID"), gen.text("Unit Type")
        if kind in ("CSP", "SYNC_COND"):
            draft.note("Dropped solar thermal and synchronous condensers", unit)
            continue
        if kind == "STORAGE":
            _store(draft, source, gen)
            continue
        about = {"unit": unit, "bus": gen.text("Bus ID"), "fuel": gen.text("Fuel")}
        most = source.series(unit, "PMax MW")
        if most is None:
            _thermal(draft, days, gen, about)
            span = gen.number("PMax MW") - gen.number("PMin MW")
            for product, (minutes, categories) in eligible.items():
                room = min(span, minutes * gen.number("Ramp Rate MW/Min"))
                if gen.text("Category") in categories and room > 0:
                    draft.bid(days, unit, product, mw=room, price=0)
            continue
        if max(most) > gen.number("PMax MW"):
            draft.note("Raised PMax to the top of the unit's series", unit)
        least = source.series(unit, "PMin MW") or [0.0] * len(most)
        top = {"p_max_mw": max(gen.number("PMax MW"), *most)}
        draft.profiled(source.times, {**about, **top}, least, most)
    source.list_what_was_not_read(draft)
    return draft


def _store(draft: Draft, source: _Source, gen: SourceRow) -> None:
    unit, mw = gen.text("GEN UID"), gen.number("PMax MW")
    listed = source.rows("storage") if (source.folder / "storage.csv").exists() else []
    heads = [row for row in listed if (row.text("GEN UID"), row.text("position")) == (unit, "head")]
    if not heads:
        draft.note("Dropped storage that has no head in storage.csv", unit)
        return
    draft.note("A store loses its round trip's energy on charging, and ends each day as full", unit)
    draft.add(
        "storage",
        unit=unit,
        bus=gen.text("Bus ID"),
        capacity_mwh=1000 * heads[0].number("Max Volume GWh"),
        discharge_mw=mw,
        charge_mw=gen.number("Pump Load MW"),
        charge_efficiency=gen.number("Storage Roundtrip Efficiency") / 100,
        initial_mwh=1000 * heads[0].number("Initial Volume GWh"),
    )
    draft.bid_blocks(source.days, unit, [(mw, gen.number("VOM"))])


def _network(draft: Draft, source: _Source) -> None:
    areas: dict[str, dict[str, float]] = defaultdict(dict)
    for row in source.rows("bus"):
        bus = row.text("Bus ID")
        place = {"latitude": "lat", "longitude": "lng"} if row.has("lat") else {}
        draft.add(
            "buses", bus=bus, zone=row.text("Area"), **{n: row.number(f) for n, f in place.items()}
        )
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
            emergency_mw=(row.has("STE Rating") and row.number("STE Rating")) or None,
        )
    draft.note("Took short-term ratings as emergency ratings")
    for row in source.rows("dc_branch") if (source.folder / "dc_branch.csv").exists() else ():
        draft.note("Took a DC line as lossless, with its MW Load as its limit", row.text("UID"))
        ends = {"from_bus": row.text("From Bus"), "to_bus": row.text("To Bus")}
        draft.add("dc_lines", dc_line=row.text("UID"), **ends, limit_mw=row.number("MW Load"))


def _reserve(draft: Draft, source: _Source) -> dict[str, tuple[float, list[str]]]:
    """Adds the requirements. Returns each product's minutes, and who may carry it."""
    eligible = {}
    for row in source.rows("reserves"):
        name = row.text("Reserve Product")
        if not (product := next((p for n, p in _PRODUCTS.items() if name.startswith(n)), None)):
            draft.note("Dropped flexible ramping products", name)
            continue
        draft.note("Only thermal units offer these reserves, at no cost", name)
        regions, categories = (
            row.text(f"Eligible {what}").strip("()").split(",")
            for what in ("Regions", "Device SubCategories")
        )
        if regions[1:]:
            draft.note("Took a requirement of several regions as the system's", name)
        series = source.has_series(name, "Requirement") and source.series(name, "Requirement")
        if not series:
            draft.note("Took the flat requirement of reserves.csv, having no series", name)
        for time, mw in zip(source.times, series or repeat(row.number("Requirement (MW)"))):
            zone = None if regions[1:] else regions[0]
            draft.add("reserve", **time, mw=mw, product=product, zone=zone)
        eligible[product] = row.number("Timeframe (sec)") / 60, categories
    return eligible


def _thermal(draft: Draft, days: Sequence[date], gen: SourceRow, about: dict[str, str]) -> None:
    unit, low, high = about["unit"], gen.number("PMin MW"), gen.number("PMax MW")
    times = [gen.number(f"Min {way} Time Hr") for way in ("Up", "Down")]
    if any(hours % 1 for hours in times):
        draft.note("Rounded minimum up and down times up to whole hours", unit)
    min_up, min_down = (max(ceil(hours), 1) for hours in times)
    ramp = 60 * gen.number("Ramp Rate MW/Min")
    draft.note("Thermal units start the first day on, and free to stop or to move")
    if is_fast := gen.number("Start Time Cold Hr") <= 1 and min_up == 1:
        draft.note("Marked as fast_start the units that start within an hour and may run one", unit)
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
        fast_start=is_fast,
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
