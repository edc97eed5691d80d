"""Dates and timestamps in their usual spellings. An unclear day/month order is refused."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta

from pcm.intake.readers.cells import plain

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_NUMERIC = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})", re.ASCII)
_TIMESTAMP = re.compile(
    r"(?P<date>.+?)(?:t|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>am|pm)? ?(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)
_WHOLE_DAYS = "A row holds for whole days, so give only the date."
_SPREADSHEET_EPOCH = date(1899, 12, 30)


def _split(text: str) -> tuple[str, re.Match[str] | None]:
    text = _WEEKDAY.sub("", " ".join(plain(text).lower().split()))
    stamp = _TIMESTAMP.fullmatch(text)
    return stamp["date"] if stamp else text, stamp


def _year(digits: str) -> int:
    return int(digits) + (2000 if len(digits) == 2 else 0)


def _clock(stamp: re.Match[str]) -> time:
    hour = int(stamp["hour"])
    if stamp["half"] and 1 <= hour <= 12:
        hour = hour % 12 + (12 if stamp["half"] == "pm" else 0)
    if hour > 23 or int(stamp["minute"]) > 59 or float(stamp["second"] or 0) >= 60:
        raise ValueError("is not a time of day.")
    return time(hour, int(stamp["minute"]), int(float(stamp["second"] or 0)))


class DateReader:
    """Reads one file's dates. Its unambiguous dates give the order, or else `date_order` does."""

    def __init__(self, texts: Iterable[str], setting: str | None, are_ends: bool = False) -> None:
        """`are_ends` if they are from_date and to_date, which registers often end on 9999-12-31."""
        self._last_year, shown = date.max.year if are_ends else 2999, set()
        self._no_time = _WHOLE_DAYS if are_ends else "Put timestamps in an interval_start column."
        for text in texts:
            if parts := _NUMERIC.fullmatch(_split(text)[0]):
                first, second = int(parts[1]), int(parts[3])
                if min(first, second) <= 12 < max(first, second):
                    shown.add("dmy" if first > 12 else "mdy")
        self._mixed = len(shown) > 1
        self._setting = setting
        self._order = shown.pop() if len(shown) == 1 else setting

    def day(self, text: str) -> date:
        """Return the date that the text names. Raises ValueError if it names none."""
        day, stamp = _split(text)
        if stamp and stamp.group("hour", "minute", "half") not in (
            ("0", "00", None),
            ("00", "00", None),
            ("12", "00", "am"),
        ):
            raise ValueError(f"has a time of day. {self._no_time}")
        return self._date(day)

    def timestamp(self, text: str) -> datetime:
        """Return the time that the text names: aware if it has an offset, else naive local time."""
        day, stamp = _split(text)
        if not stamp:
            raise ValueError("is not a timestamp like 2026-07-14 13:00. Put dates in trade_date.")
        zone = stamp["zone"]
        if not zone:
            return datetime.combine(self._date(day), _clock(stamp))
        digits = zone[1:].replace(":", "") if zone[0] in "+-" else "0"
        offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
        moment = datetime.combine(self._date(day), _clock(stamp), UTC)
        return moment + offset if zone[0] == "-" else moment - offset

    def _date(self, text: str) -> date:
        year, month, day = self._parts(text)
        try:
            found = date(year, month, day)
        except ValueError:
            raise ValueError("is not a date in the calendar.") from None
        if not 1900 <= year <= self._last_year:
            raise ValueError(f"is not a date between 1900 and {self._last_year}.")
        return found

    def _parts(self, text: str) -> tuple[int, int, int]:
        iso = re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text, re.ASCII)
        if iso := iso or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text, re.ASCII):
            return int(iso[1]), int(iso[2]), int(iso[3])
        if re.fullmatch(r"[3-7]\d{4}(\.0+)?", text, re.ASCII):  # a spreadsheet's day count
            found = _SPREADSHEET_EPOCH + timedelta(days=int(text[:5]))
            return found.year, found.month, found.day
        if parts := _NUMERIC.fullmatch(text):
            first, second = int(parts[1]), int(parts[3])
            advice = 'Write it as 2026-07-14, or set date_order = "dmy" or "mdy" in market.toml.'
            if self._mixed:
                raise ValueError("is in a file that mixes day/month and month/day dates.")
            if parts[2] == "-" and len(parts[4]) == 2 and not self._setting:
                raise ValueError(f"could start or end with its year. {advice}")
            if first != second and not self._order and max(first, second) <= 12:
                raise ValueError(f"could be day/month or month/day. {advice}")
            day, month = (first, second) if self._order == "dmy" else (second, first)
            return _year(parts[4]), month, day
        words = re.findall(r"[^\W\d]+|[0-9]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
        numbers = [word for word in words if word.isascii() and word.isdecimal()]
        months = [
            number
            for word in words
            for number, name in enumerate(_MONTHS.split(), 1)
            if len(word) >= 3 and name.startswith(word)
        ]
        if len(words) == 3 and len(numbers) == 2 and len(months) == 1:
            day_text, year_text = numbers[::-1] if len(numbers[0]) == 4 else numbers
            if len(day_text) <= 2 and len(year_text) in (2, 4):
                return _year(year_text), months[0], int(day_text)
        raise ValueError("is not a date like 2026-07-14.")
