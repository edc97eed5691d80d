"""Turning rows that break a rule into faults."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import polars as pl

from schemas import limits
from schemas.errors import Fault

Faults = Iterator[Fault]


def each_row(
    rows: pl.DataFrame, field: str | None, cause: Callable[[dict[str, Any]], str]
) -> Faults:
    rows, unseen = rows.head(500_000), max(rows.height - 500_000, 0)
    rows = rows.unique(["file", "row"], keep="first", maintain_order=True).sort("file", "row")
    for row in rows.head(limits.FAULTS_OF_A_KIND).iter_rows(named=True):
        yield Fault(row["file"], cause(row), row["row"], field)
    if (more := rows.height + unseen - limits.FAULTS_OF_A_KIND) > 0:
        yield Fault(rows["file"][-1], f"{more:,} more rows have this fault.", field=field)


def listed(items: Collection[Any], most: int = 12) -> str:
    shown = ", ".join(map(str, list(items)[:most]))
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def figure(amount: float) -> str:
    """MW or MWh to the rules' three decimals, without trailing zeros."""
    return f"{amount:,.3f}".rstrip("0").rstrip(".")
