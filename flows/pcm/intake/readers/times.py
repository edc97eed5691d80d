"""A table's dates, hours and timestamps. The whole file decides what an unclear one means."""

from contextlib import suppress
from dataclasses import replace
from datetime import date

import polars as pl

from pcm.intake.readers.cells import Notify, plain
from pcm.intake.readers.dates import DateReader
from pcm.intake.readers.hours import DayHours, Label, locate, parse_label
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.settings import Settings

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "1.0"), True) | dict.fromkeys(
    ("false", "no", "n", "f", "0", "0.0"), False
)
_SERIES = "unit", "product", "bus", "zone", "participant", "line"


def flag(text: str) -> bool:
    """Return the truth value of true/false, yes/no or 1/0. Raises ValueError for other text."""
    if text.lower() not in _FLAGS:
        raise ValueError("is not true/false, yes/no or 1/0.")
    return _FLAGS[text.lower()]


def _label(text: str, repeated: bool | None) -> Label:
    found = parse_label(text)
    return replace(found, by_clock=True, repeated=True) if repeated else found


class TimeReader:
    def __init__(
        self, cells: pl.DataFrame, table: str, file: str, settings: Settings, notify: Notify
    ) -> None:
        self._zone, self._within_hours = settings.timezone, table == "load"
        stamps = [cells[n].unique() for n in ("trade_date", "interval_start") if n in cells.columns]
        self.dates = DateReader((t for part in stamps for t in part if t), settings.date_order)
        self._days: dict[date, DayHours] = {}
        if not {"trade_date", "hour"} <= set(cells.columns):
            return
        # A file with a DSTFlag column names its hours by the clock.
        flagged = "dst_flag" in cells.columns
        times = cells.lazy().select("trade_date", "hour", flag="dst_flag" if flagged else None)
        used: dict[date, list[Label]] = {}
        spellings: dict[date, set[str]] = {}
        for text, hour, marked in times.unique().collect(engine="streaming").iter_rows():
            with suppress(ValueError):
                day = self.dates.day(text or "")
                found = _label(plain(hour), marked and flag(marked))
                used.setdefault(day, []).append(replace(found, by_clock=found.by_clock or flagged))
                spellings.setdefault(day, set()).add(text)
        self._days = {day: DayHours(day, self._zone, labels) for day, labels in used.items()}
        for day, hours in self._days.items():
            if hours.repeats and any(label.number == 25 for label in used[day]):
                rows = cells.filter(pl.col("trade_date").is_in(list(spellings[day])))
                if _repeat_is_25(rows, hours, file):
                    hours.repeat_is_25 = True
                    notify(
                        f"{file}: hour 25 of {day} follows hour {hours.repeats}, so it was read as "
                        "the repeated hour, and the hours after it by the clock."
                    )

    def hour(self, text: str, day: date | None, repeated: bool | None) -> int:
        """Return the hour of `day`, counted from 1, that a label names."""
        found = _label(text, repeated)
        return self._days[day].hour(found) if day in self._days and day else found.number

    def interval(
        self, text: str | None, repeated: bool | None, day: date | None, hour: int | None
    ) -> tuple[date | None, int | None, int | None]:
        """Return a row's date, hour and minute. Its timestamp must agree with `day` and `hour`."""
        if text is None:
            return day, hour, None if hour is None else 0
        found = locate(self.dates.timestamp(text), repeated, self._zone)
        if found[2] and not self._within_hours:
            raise ValueError("is not the start of an hour.")
        if found[:2] != (day or found[0], hour or found[1]):
            raise ValueError(f"starts hour {found[1]} of {found[0]}, unlike the rest of its row.")
        return found


def _repeat_is_25(rows: pl.DataFrame, hours: DayHours, file: str) -> bool:
    """Return whether the repeated hour is written where it falls, and numbered 25."""
    number = pl.col("hour").cast(pl.String).str.extract(r"^(\d+)").cast(pl.Int64, strict=False)
    rows = rows.with_columns(number).drop_nulls("hour")
    series = rows.group_by(pl.lit(0), *(name for name in _SERIES if name in rows.columns)).agg(
        pl.col("hour").unique(maintain_order=True), pl.col("row").filter(pl.col("hour") == 25).min()
    )
    verdicts = set()
    for numbers, row in series.sort("row")["hour", "row"].rows():
        try:
            verdicts.add(hours.has_25_in_place(numbers))
            if verdicts >= {True, False}:
                raise ValueError("is the repeated hour in some rows, and the last in others.")
        except ValueError as error:
            advice = "Write the repeated hour as 02X, or put the hours in order."
            raise BadInput(Fault(file, f"25 {error} {advice}", row, "hour")) from None
    return True in verdicts
