"""The hours of a local day, including the 23 and 25 of clock changes."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo


def day_after(instant: datetime, timezone: str) -> date:
    """Return the local date after the one in which the instant falls."""
    return instant.astimezone(ZoneInfo(timezone)).date() + timedelta(days=1)


@lru_cache(maxsize=4096)
def hour_starts(day: date, timezone: str) -> tuple[datetime, ...]:
    """Return the UTC instant at which each hour of the local day starts."""
    start, end = (
        datetime.combine(d, time(), ZoneInfo(timezone)).astimezone(UTC)
        for d in (day, day + timedelta(days=1))
    )
    return tuple(start + timedelta(hours=h) for h in range((end - start) // timedelta(hours=1)))
