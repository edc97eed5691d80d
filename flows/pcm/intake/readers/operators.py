"""Load forecasts exactly as system operators publish them.

To add one, write a function that gives each value's row, start, area and MW, and list it below.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import polars as pl

from pcm.intake.readers.cells import Notify, plain
from pcm.intake.readers.dates import DateReader
from pcm.intake.readers.grid import Grid
from pcm.intake.readers.headers import Vocabulary, normalize
from pcm.intake.readers.hours import DayHours, Label, parse_label
from pcm.intake.readers.layouts import SKIPPED, TOTAL
from pcm_schemas import limits
from pcm_schemas.clock import hour_starts
from pcm_schemas.errors import BadInput, Fault, did_you_mean

_US, _EUROPE = DateReader((), "mdy"), DateReader((), "dmy")
_EUROPEAN_ZONES = {"UTC": "UTC", "WET": "Europe/Lisbon", "CET": "Europe/Brussels"}
_EUROPEAN_ZONES |= {"EET": "Europe/Athens", "GMT": "Europe/London"}
_OFFSETS = {"WET": 0, "GMT": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}


class Value(NamedTuple):
    start: datetime
    area: str
    mw: str
    issued: datetime = datetime.min  # of several forecasts, the latest counts
    minutes: int | None = None  # how long it lasts, if its row says


class Row(dict[str, str]):
    """One row's cells by their normalized titles."""

    titles: dict[str, str]

    def one(self, pattern: str) -> str:
        return next((text for name, text in self.items() if re.fullmatch(pattern, name)), "")

    def areas(self, *others: str) -> Iterator[tuple[str, str]]:
        return ((self.titles[name], mw) for name, mw in self.items() if name not in others)


@lru_cache(maxsize=1000)
def _us_stamp(text: str) -> datetime:
    return _US.timestamp(text)


def _local(clock: datetime, zone: str, seen: Counter[object], series: str = "") -> datetime | None:
    """Return a clock time in UTC, or None if it is skipped. Seen again, it is the repeated hour."""
    seen[clock, series] += 1
    # The first of the two hours may have had fewer parts.
    is_again = max(seen[clock, series], seen[clock.replace(minute=0), series]) > 1
    moment = clock.replace(tzinfo=ZoneInfo(zone), fold=int(is_again)).astimezone(UTC)
    return moment if moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None) == clock else None


def _hours_ending(rows: Sequence[Row], date: str, hour: str, zone: str) -> list[datetime]:
    def label(row: Row) -> Label:
        found = parse_label(row.one(hour))
        return Label(found.number, True, found.repeated or row.get("dstflag", "").upper() == "Y")

    days, labels = (
        list(map(cache(_US.day), (row.one(date) for row in rows))),
        list(map(label, rows)),
    )
    used: dict[object, set[Label]] = {}
    for day, each in zip(days, labels):
        used.setdefault(day, set()).add(each)
    hours = {day: DayHours(day, zone, used[day]) for day in set(days)}
    return [hour_starts(d, zone)[hours[d].hour(each) - 1] for d, each in zip(days, labels)]


Found = Iterator[tuple[Row, Value]]


def _nyiso(rows: Sequence[Row]) -> Found:
    seen = Counter[object]()
    for row in rows:
        if not (start := _local(_us_stamp(row["timestamp"]), "America/New_York", seen)):
            raise ValueError("does not exist in New York: the clocks skip it.")
        yield from ((row, Value(start, *cell)) for cell in row.areas("timestamp"))


def _ercot(rows: Sequence[Row]) -> Found:
    rows = [row for row in rows if row.get("inuseflag", "Y").upper() == "Y"]
    others = "deliverydate", "operday", "hourending", "dstflag", "model", "inuseflag"
    starts = _hours_ending(rows, "deliverydate|operday", "hourending", "America/Chicago")
    for row, start in zip(rows, starts):
        yield from ((row, Value(start, *cell)) for cell in row.areas(*others))


def _pjm(rows: Sequence[Row]) -> Found:
    for row in rows:
        start = _us_stamp(row.one("forecast(hour|datetime)beginningutc")).replace(tzinfo=UTC)
        issued = _us_stamp(row.one("evaluatedat(datetime)?utc"))
        yield row, Value(start, row["forecastarea"], row["forecastloadmw"], issued)


def _caiso(rows: Sequence[Row]) -> Found:
    runs = {row.get("marketrunid", "") for row in rows}
    if len(runs) > 1 and "DAM" not in runs:
        raise ValueError(f"mixes the forecasts {', '.join(sorted(runs))}. Keep one.")
    for row in rows:
        if len(runs) == 1 or row["marketrunid"] == "DAM":
            start = _us_stamp(row["intervalstarttimegmt"]).replace(tzinfo=UTC)
            yield row, Value(start, row["tacareaname"], row["mw"])


def _isone(rows: Sequence[Row]) -> Found:
    rows = [row for row in rows if row.get("h", "D") == "D"]  # not C, H or T, which frame the data
    starts = _hours_ending(rows, "(forecast)?date", "hour(ending)?", "America/New_York")
    for row, start in zip(rows, starts):
        issued = re.sub(" E[SD]T$", "", row.get("publisheddate", ""))
        issued += " 00:00" * (":" not in issued)
        area = row.get("reliabilityregion", "Total Load").removeprefix(".Z.")
        when = _us_stamp(issued) if "publisheddate" in row else datetime.min
        yield row, Value(start, area, row.one("mw|totalload"), when)


def _minutes_until(end: str, start: datetime) -> int | None:
    """Return a row's length from the minutes alone, which no clock change moves.

    None for an end such as 00:59, which is only a label.
    """
    found = re.match(r"[^:]*:([0-5][05])", end)
    return ((int(found[1]) - start.minute) % 60 or 60) if found else None


def _entsoe(rows: Sequence[Row]) -> Found:
    seen = Counter[object]()
    for row in rows:
        time = next(name for name in row if name.startswith(("time", "mtu")))
        if not (zone := _EUROPEAN_ZONES.get(row.titles[time].partition("(")[2][:3])):
            raise ValueError(f"is under {row.titles[time]!r}, which names no known time zone.")
        begin, _, end = row[time].partition(" - ")
        stamp, _, marked = begin.removesuffix(")").partition(" (")
        clock = _EUROPE.timestamp(stamp)
        for name in (name for name in row if name.startswith("dayaheadtotalloadforecast")):
            area = re.sub(r"^\w+\|", "", row.get("area") or row.titles[name].partition(" - ")[2])
            start = _local(clock, zone, seen, area)
            if marked in _OFFSETS:
                start = clock.replace(tzinfo=timezone(timedelta(hours=_OFFSETS[marked])))
            if row[name].lower() in ("", "-", "n/a", "n/e"):
                continue
            if not start:
                raise ValueError(f"does not exist in {zone}: the clocks skip it.")
            yield row, Value(start, area, row[name], minutes=_minutes_until(end, clock))


@dataclass(frozen=True)
class Operator:
    name: str
    titles: tuple[str, ...]  # patterns, each of which some normalized title matches
    totals: tuple[str, ...]  # the normalized areas that are the sum of the others
    read: Callable[[Sequence[Row]], Found]
    unread: str = ""


OPERATORS = (
    Operator("NYISO", ("timestamp", "nyiso"), ("nyiso",), _nyiso),
    Operator(
        "ERCOT",
        ("deliverydate|operday", "hourending", "(system)?total", "dstflag", "coast|houston"),
        ("systemtotal", "total"),
        _ercot,
        "models not in use",
    ),
    Operator(
        "PJM",
        ("forecast(hour|datetime)beginningutc", "forecastarea", "forecastloadmw"),
        ("rto", "rtocombined"),
        _pjm,
        "all but the latest forecast of each hour",
    ),
    Operator(
        "CAISO",
        ("intervalstarttimegmt", "tacareaname", "mw"),
        ("caisotac",),
        _caiso,
        "labels, and other runs if there is a day-ahead one",
    ),
    Operator(
        "ISO New England",
        ("(forecast)?date", "hour(ending)?", "reliabilityregion|h", "mw|totalload"),
        ("totalload",),
        _isone,
        "comments, percentages, and all but the latest forecast of each hour",
    ),
    Operator(
        "ENTSO-E",
        ("(time|mtu).*", "dayaheadtotalloadforecast.*"),
        (),
        _entsoe,
        "actual load, and times with no forecast",
    ),
)


def operator_of(titles: Sequence[str]) -> Operator | None:
    """Return the operator whose layout has this header, or None."""
    names = {normalize(title[:100]) for title in titles[:60]}
    if names & {"bus", "zone", "participant"}:
        return None
    for operator in OPERATORS:
        if all(any(re.fullmatch(title, name) for name in names) for title in operator.titles):
            return operator
    return None


def _latest(grid: Grid, operator: Operator) -> list[tuple[int, Value]]:
    if (cells := grid.cells.height * len(grid.titles)) > limits.FORECAST_CELLS:
        cause = (
            f"has {cells:,} cells, above the limit of {limits.FORECAST_CELLS:,} for this layout."
        )
        raise BadInput(Fault(grid.file, cause))
    titles = {normalize(title): title for title in grid.titles.values()}
    if len(titles) < len(grid.titles):
        raise BadInput(grid.fault("a column appears twice."))
    rows, numbers = [], {}
    for number, *texts in grid.cells.select("row", *grid.titles).iter_rows():
        rows.append(row := Row(zip(titles, (text or "" for text in texts))))
        row.titles, numbers[id(row)] = titles, number
    try:
        found = [(numbers[id(row)], value) for row, value in operator.read(rows)]
    except (ValueError, KeyError, OverflowError) as error:
        cause = f"does not fit {operator.name}'s layout: its time {error}"
        raise BadInput(
            Fault(grid.file, cause, _first_unreadable(operator, rows, numbers))
        ) from None
    newest: dict[tuple[datetime, str], datetime] = {}
    for _, value in found:
        newest[value[:2]] = max(value.issued, newest.get(value[:2], value.issued))
    return [(number, value) for number, value in found if value.issued == newest[value[:2]]]


def _first_unreadable(operator: Operator, rows: list[Row], numbers: dict[int, int]) -> int | None:
    for row in rows:
        try:
            list(operator.read([row]))
        except (ValueError, KeyError, OverflowError):
            return numbers[id(row)]
    return None


def read_forecast(
    grid: Grid, operator: Operator, words: Vocabulary, notify: Notify
) -> pl.DataFrame:
    """Return the load rows, as `named_columns` would. Areas match zones, or else buses."""
    found, places = _latest(grid, operator), words.places
    areas = list(dict.fromkeys(value.area for _, value in found))
    known = {normalize(bus): (None, bus) for bus in places.buses} | {
        normalize(zone): (zone, None) for zone in places.zones
    }
    totals = [area for area in areas if normalize(area) in operator.totals]
    parts = [area for area in areas if area not in totals]
    skipped = [area for area in areas if words.renamed(area) == ""]

    def place(area: str) -> tuple[str | None, str | None] | None:
        name = words.renamed(area) or plain(area)
        return (name, None) if name in places.zones else known.get(normalize(name))

    used = {a: at for a in parts if a not in skipped and (at := place(a))}
    if not used:  # a market that does not tell the areas apart takes their total
        whole = totals or (areas if len(areas) == 1 else [])
        only = (None, next(iter(places.buses))) if len(places.buses) == 1 else None
        used = {
            a: at
            for a in whole[:1]
            if (at := place(a) or (only if totals or not places.zones else None))
        }
    checked = [area for area in totals if area not in skipped and not used.keys() & totals]
    unknown = [area for area in parts if area not in used and area not in skipped]
    if not used or (unknown and not checked and not used.keys() & totals):
        advice = "To map or skip it, name it under [columns.load] in market.toml."
        faults = [
            grid.fault(f"is not a zone in buses.csv.{did_you_mean(a, places.zones)} {advice}", a)
            for a in (unknown or areas)[:50]
        ]
        raise BadInput(faults or grid.fault("holds no forecast."))
    unread = [operator.unread, f"areas {', '.join(unknown[:40])}" * bool(unknown)]
    unread += ["the rows above the header"] * bool(grid.above.height)
    left_out = f" Left out: {'; '.join(filter(None, unread))}." * any(unread)
    notify(f"{grid.file} was read as {operator.name}'s forecast, by its clock.{left_out}")
    roles = dict.fromkeys(checked, TOTAL) | dict.fromkeys(set(skipped) - set(totals), SKIPPED)
    return pl.DataFrame(
        [
            (
                number,
                value.start.isoformat(),
                *used.get(value.area, (None, None)),
                value.mw or None,
                roles.get(value.area),
                value.minutes,
            )
            for number, value in found
            if value.area in used or value.area in roles
        ],
        schema={"row": pl.Int64}
        | dict.fromkeys(("interval_start", "zone", "bus", "mw"), pl.String)
        | {"role": pl.Categorical, "minutes": pl.Int64},
        orient="row",
    )
