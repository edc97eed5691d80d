"""Turning rows that break a rule into faults, and lists into words."""

from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import date
from typing import Any

import polars as pl

from pcm_schemas import limits
from pcm_schemas.errors import Fault

Faults = Iterator[Fault]
# For each table, whose a row is, in words.
WHOSE = {
    "bids": pl.format("unit {}", "unit"),
    "demand_bids": pl.format("buyer {} at bus {}", "participant", "bus"),
    "load": pl.format("{} at bus {}", "participant", "bus"),
    "outages": pl.coalesce(pl.format("line {}", "line"), pl.format("unit {}", "unit")),
}


def each_row(
    rows: pl.DataFrame, field: str | None, cause: Callable[[dict[str, Any]], str]
) -> Faults:
    """Yield a fault for each of the rows, up to the limit, and then one that counts the rest."""
    if not rows.height:
        return
    rows, unseen = rows.head(500_000), max(rows.height - 500_000, 0)
    rows = rows.unique(["file", "row"], keep="first", maintain_order=True).sort("file", "row")
    for row in rows.head(limits.FAULTS_OF_A_KIND).iter_rows(named=True):
        yield Fault(row["file"], cause(row), row["row"], field)
    if (more := rows.height + unseen - limits.FAULTS_OF_A_KIND) > 0:
        yield Fault(rows["file"][-1], f"{more:,} more rows have this fault.", field=field)


def listed(items: Collection[Any], most: int = 12) -> str:
    """Return the first `most` items as text, as in "a, b and 3 more"."""
    shown = ", ".join(map(str, list(items)[:most]))
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 bus" or "2 buses"."""
    plural = f"{noun}es" if noun.endswith("s") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def _runs(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """Return the first and last of each run of consecutive numbers."""
    runs: list[tuple[int, int]] = []
    for number in sorted(set(numbers)):
        first = runs.pop()[0] if runs and runs[-1][1] == number - 1 else number
        runs.append((first, number))
    return runs


def hour_spans(hours: Iterable[int]) -> str:
    """Return hours as text, as in "1-13, 15"."""
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in _runs(hours))


def named_hours(hours: Collection[int]) -> str:
    """Return hours as text, as in "hour 3" or "hours 1-13, 15"."""
    return f"{'hour' if len(set(hours)) == 1 else 'hours'} {hour_spans(hours)}"


def date_spans(dates: Iterable[date], most: int = 100) -> str:
    """Return dates as text, as in "2026-07-14 to 2026-07-20, 2026-08-01"."""
    runs = ([date.fromordinal(n) for n in run] for run in _runs(d.toordinal() for d in dates))
    return listed([str(a) if a == b else f"{a} to {b}" for a, b in runs], most)


def figure(amount: float) -> str:
    """Return MW or MWh as text, to three decimals and without trailing zeros."""
    return f"{amount:,.3f}".rstrip("0").rstrip(".")
