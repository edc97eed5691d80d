"""Hours as markets write them, turned into the count of the local day's hours from 1."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

from pcm_schemas.clock import hour_starts

_LABEL = re.compile(
    r"(?P<ending>he ?|hour ending )?(?P<number>\d{1,2})(?:[.,]0+|(?P<clock>:00(?::00)?))?"
    r" ?(?P<repeat>[x*])?",
    re.ASCII,
)
# How a workbook hands over the times 01:00 to 23:00, and 24:00.
_WORKBOOK_TIME = re.compile(r"1899-12-3[01] |(?P<midnight>1900-01-01 00)")


@dataclass(frozen=True)
class Label:
    """An hour as a file writes it."""

    number: int
    by_clock: bool  # names the hour by the clock time at which it ends
    repeated: bool


def parse_label(text: str) -> Label:
    """Return 1, HE01, 01:00 or 02X as a label. Raises ValueError for other text."""
    text = _WORKBOOK_TIME.sub(lambda found: "24" if found["midnight"] else "", text.lower())
    if found := re.fullmatch(r"([1-9]|0[1-9]|1[01]):00(?::00)? ?([ap])m", text):
        text = f"{int(found[1]) + 12 * (found[2] == 'p')}:00"
    found = _LABEL.fullmatch(re.sub(r"^12:00(:00)? ?pm$", "12:00", text))
    if not found:
        raise ValueError("is not an hour like 1, HE01, 01:00 or 02X.")
    if int(found["number"]) == 0:
        raise ValueError(
            "is not an hour: hours count from 1, each named for its end. "
            "If this file counts 0 to 23, add 1 to every hour or use interval_start."
        )
    by_clock = any(found.group("ending", "clock", "repeat"))
    return Label(int(found["number"]), by_clock, bool(found["repeat"]))


class DayHours:
    """Resolves the labels that one file uses for one day."""

    def __init__(self, day: date, timezone: str, labels: Iterable[Label]) -> None:
        labels = list(labels)
        self._day = f"{day} in {timezone}"
        self._by_clock = any(label.by_clock for label in labels)
        local = [start.astimezone(ZoneInfo(timezone)) for start in hour_starts(day, timezone)]
        self._count = len(local)
        self._endings = {(start.hour + 1, bool(start.fold)): n for n, start in enumerate(local, 1)}
        # Markets differ on which label the spring change skips, so accept either of the two.
        used = {label.number for label in labels}
        for skipped in range(2, 25):
            if (skipped, False) not in self._endings and skipped - 1 not in used and 24 in used:
                self._endings[skipped, False] = self._endings[skipped - 1, False]
        # The number of the hour that the autumn change repeats.
        self.repeats = next((number for number, again in self._endings if again), None)
        self.repeat_is_25 = False

    def has_25_in_place(self, numbers: list[int]) -> bool | None:
        """Return whether 25 is the repeated hour in this order of hours, or None if unclear."""
        rest = [number for number in numbers if number != 25]
        if rest != sorted(rest):
            numbers, rest = numbers[::-1], rest[::-1]
        if self._by_clock or len(rest) == len(numbers) or rest != sorted(rest):
            return None
        at = numbers.index(25)
        if at == len(rest):
            return False if rest[-1:] == [24] else None
        if at and numbers[at - 1] == self.repeats:
            return True
        if at:
            raise ValueError("is out of order, so it could be the repeated hour or the last.")
        return None

    def hour(self, label: Label) -> int:
        """Return the label's hour of the day, from 1. Raises ValueError if the day lacks it."""
        if self.repeat_is_25 and self.repeats:
            label = Label(self.repeats, True, True) if label.number == 25 else label
        elif not self._by_clock:
            if label.number <= self._count:
                return label.number
            advice = " To name hours by the clock, write HE01 to HE24." * (self._count == 23)
            raise ValueError(f"is past the end of {self._day}, a {self._count}-hour day.{advice}")
        if (label.number, label.repeated) in self._endings:
            return self._endings[label.number, label.repeated]
        if label.repeated:
            raise ValueError(f"is marked as repeated, but {self._day} does not repeat that hour.")
        advice = " Write the repeated hour as 02X." * (self._count == 25)
        raise ValueError(
            f"is not on the clock on {self._day}.{advice} Plain numbers count its hours 1 to "
            f"{self._count}."
        )


def locate(moment: datetime, repeated: bool | None, timezone: str) -> tuple[date, int, int]:
    """Return a timestamp's local date, hour and minute of that hour. `repeated` is its DSTFlag."""
    zone = ZoneInfo(timezone)
    if moment.tzinfo is None:
        first, second = (moment.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
        if first > second:
            raise ValueError(f"does not exist in {timezone}: the clocks skip it.")
        if first < second and repeated is None:
            raise ValueError(
                f"happens twice in {timezone}. Add its UTC offset or a DSTFlag column."
            )
        if first == second and repeated:
            raise ValueError(f"has DSTFlag set, but does not happen twice in {timezone}.")
        moment = second if repeated else first
    day = moment.astimezone(zone).date()
    hours, seconds = divmod(int((moment - hour_starts(day, timezone)[0]).total_seconds()), 3600)
    if seconds % 60:
        raise ValueError("is not the start of an hour.")
    return day, hours + 1, seconds // 60
