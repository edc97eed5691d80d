"""A market folder in the making, with the list of what its importer dropped or approximated."""

import csv
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, TypeVar

import tomli_w

from pcm.access import copy_as_private
from pcm.intake.readers.folder import read_market
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.rows import ROW_MODELS

# A cost curve, as (MW, $ per hour) from the unit's minimum to its maximum.
Points = Sequence[tuple[float, float]]
# For a source that has no date of its own. It is also the first day of RTS-GMLC's series.
_DEFAULT_DATE = date(2020, 1, 1)
_MOST_DAYS = 3660
# A row's trade_date and hour.
Time = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Dates:
    """The dates asked for. Either end may be open."""

    first: date | None
    last: date | None
    source_name: str

    def __contains__(self, day: date) -> bool:
        return self.overlap(day, day)

    def overlap(self, first: date, last: date) -> bool:
        """Return whether any date from `first` to `last` was asked for."""
        return (self.first or first) <= last and first <= (self.last or last)

    def days(self, draft: "Draft", most: int = _MOST_DAYS) -> list[date]:
        """Return the trade dates for a source that has none, and set them on the draft."""
        named = _DEFAULT_DATE
        with suppress(ValueError, IndexError):
            named = date.fromisoformat(re.findall(r"\d{4}-\d\d-\d\d", self.source_name)[0])
        start = self.first or self.last or named
        if (count := ((self.last or start) - start).days + 1) > most:
            raise BadInput(Fault("--to", f"this format takes at most {most:,} date(s)."))
        if not (self.first and self.last):
            draft.note(f"Took {start} as the trade date; see --date")
        draft.days = [start + timedelta(n) for n in range(count)]
        return draft.days

    def start(self, draft: "Draft") -> date:
        """Return the first trade date, for a format that takes only one."""
        return self.days(draft, most=1)[0]


class Draft:
    """The settings, rows and notes of a market that is being imported."""

    UNLIMITED_MW = 1e6

    def __init__(self) -> None:
        self.settings: dict[str, Any] = {"timezone": "UTC"}
        self.rows: dict[str, list[dict[str, Any]]] = {name: [] for name in ROW_MODELS}
        self.days: list[date] = []  # the dates that the source covers
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, table: str, **row: Any) -> None:
        self.rows[table].append(row)

    def note(self, text: str, *names: object) -> None:
        """Record what was dropped, approximated or assumed, and the ids that it applies to."""
        self._notes[text] |= dict.fromkeys(map(str, names))

    def notify(self, notice: str) -> None:
        """Record a reader's notice as a note."""
        self.note(notice.rstrip("."))

    def notes(self, most: int) -> list[str]:
        """Return each note as a sentence that names up to `most` ids."""

        def listed(names: list[str]) -> str:
            more = f" and {len(names) - most:,} more" * (len(names) > most)
            return f": {', '.join(names[:most])}{more}" if names else ""

        return [f"{text}{listed(list(n))}." for text, n in self._notes.items()]

    def bid(self, days: Sequence[date], unit: str, product: str, **values: Any) -> None:
        """Add the same row of bids on each of the days."""
        for day in days:
            self.add("bids", trade_date=day, unit=unit, product=product, **values)

    def timeline(self, first: date, available: int, hours: int) -> tuple[list[Time], list[date]]:
        """Return the date and hour of a source's first `hours` periods, and the distinct dates."""
        hours = min(hours, available)
        if hours < 1 or (hours > 24 and hours % 24):
            raise BadInput(Fault("--hours", "must be from 1 to 24, or whole days."))
        if hours < 24:
            self.settings["hours"] = hours
        if hours < available:
            self.note(f"Dropped the hours after {hours} of {available}")
        self.days = days = [first + timedelta(day) for day in range(-(-hours // 24))]
        return [{"trade_date": days[t // 24], "hour": t % 24 + 1} for t in range(hours)], days

    @staticmethod
    def by_hour(times: Sequence[Time], values: Sequence[T]) -> Iterator[tuple[date, int | None, T]]:
        """Yield each day, hour and value. A value that holds all day comes once, with no hour."""
        for day, rows in groupby(zip(times, values), lambda row: row[0]["trade_date"]):
            hourly = [(time["hour"], value) for time, value in rows]
            if all(value == hourly[0][1] for _, value in hourly):
                hourly = [(None, hourly[0][1])]
            yield from ((day, hour, value) for hour, value in hourly)

    def profiled(
        self,
        times: Sequence[Time],
        about: dict[str, Any],
        least_mw: Sequence[float],
        most_mw: Sequence[float],
        prices: Sequence[float] | None = None,
    ) -> None:
        """Add a unit with no commitment, whose output range changes by the hour."""
        self.add("units", **{"p_max_mw": max(most_mw), **about})
        for time, low, high, price in zip(times, least_mw, most_mw, prices or [0] * len(times)):
            self.bid_blocks([time["trade_date"]], about["unit"], [(high, price)], time["hour"])
            if low:
                self.add("bids", **time, unit=about["unit"], product="self_schedule", mw=low)

    def bid_blocks(
        self, days: Sequence[date], unit: str, blocks: Points, hour: int | None = None
    ) -> None:
        """Add an energy offer from blocks, each as its upper MW and its price."""
        price = -float("inf")
        for mw, slope in blocks:
            price = max(price, slope)  # rounding can make a straight curve seem to bend down
            self.bid(days, unit, "energy", hour=hour, mw=mw, price=price)

    def bid_curve(
        self, days: Sequence[date], unit: str, points: Points, hour: int | None = None
    ) -> None:
        """Add blocks and a no-load cost that reproduce a convex cost curve at every output."""
        points = self.convex(unit, points)
        blocks = [(b, (cost_b - cost_a) / (b - a)) for (a, cost_a), (b, cost_b) in pairwise(points)]
        min_output_mw, min_cost = points[0]
        average = min_cost / min_output_mw if min_output_mw else 0.0
        no_load = min_cost - min_output_mw * blocks[0][1] if blocks else 0.0
        if min_output_mw and (no_load < 0 or not blocks):
            blocks, no_load = [(min_output_mw, average), *blocks], 0.0
        if no_load < 0:
            self.note("Dropped a negative cost at zero output", unit)
        self.bid_blocks(days, unit, blocks, hour)
        if no_load > 1e-9:
            self.bid(days, unit, "no_load", hour=hour, price=no_load)

    def convex(self, unit: str, points: Points, curve: str = "cost curve") -> Points:
        """Return the points on a curve's lower convex envelope, with a note if it differs."""
        hull: list[tuple[float, float]] = []
        for mw, cost in sorted(points):
            if hull and mw - hull[-1][0] < 1e-6:
                continue
            while len(hull) > 1:
                (a, cost_a), (b, cost_b) = hull[-2:]
                above = cost_b - cost_a - (cost - cost_a) * (b - a) / (mw - a)
                if above <= 1e-9:
                    break
                if above > 0.005:
                    self.note(f"Replaced a {curve} that is not convex by its lower envelope", unit)
                hull.pop()
            hull.append((mw, cost))
        return hull

    def bid_startups(
        self, days: Sequence[date], unit: str, tiers: Sequence[tuple[int, float]]
    ) -> None:
        """Add start-up costs from (hours off, cost) tiers, raised so that they never fall."""
        cost = 0.0
        for hours_off, tier in sorted(dict(tiers).items()) if any(c for _, c in tiers) else ():
            if tier < cost:
                self.note("Raised a start-up cost that was below a warmer start's", unit)
            cost = max(cost, tier)
            self.bid(days, unit, "startup", hours_off=hours_off, price=cost)

    def write(self, folder: Path, origin: str) -> None:
        """Write the market folder. Raises BadInput, and writes nothing, if it is not valid."""
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise BadInput(Fault(str(folder), "already holds files. Name a new folder."))
        with tempfile.TemporaryDirectory() as scratch:
            draft = Path(scratch)
            (draft / "market.toml").write_text(tomli_w.dumps(self.settings), "utf-8")
            for table, rows in self.rows.items():
                if rows:
                    _write_csv(draft / f"{table}.csv", table, rows)
                    rows.clear()  # reading them back takes memory too
            try:
                read_market(draft)
            except BadInput as bad:
                head = Fault(origin, "does not make a valid market, so nothing was written.")
                # What was dropped may be the cause.
                dropped = [Fault("On the way", n) for n in self.notes(6) if n.startswith("Dropped")]
                raise BadInput([head, *bad.faults, *dropped]) from None
            notes = "".join(f"- {note}\n" for note in self.notes(most=10**9))
            (draft / "ORIGIN.txt").write_text(f"Imported from {origin}.\n{notes}", "utf-8")
            folder.mkdir(parents=True, exist_ok=True)
            # Without its settings, a folder that a kill cut short is not taken for a market.
            for path in sorted(draft.iterdir(), key=lambda path: path.name == "market.toml"):
                copy_as_private(path, folder / path.name)


def _text(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else value


def _write_csv(path: Path, table: str, rows: list[dict[str, Any]]) -> None:
    model = ROW_MODELS[table]
    used = set().union(*rows, set(model.key) - {"participant", *model.added})
    used -= {name for name in model.added if all(row.get(name) is None for row in rows)}
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.DictWriter(
            file, [n for n in model.model_fields if n in used], extrasaction="ignore"
        )
        writer.writeheader()
        for row in rows:
            writer.writerow({name: _text(value) for name, value in row.items()})
