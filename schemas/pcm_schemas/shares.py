"""Shares as users type them, 0.01 or 1%. It imports nothing heavy, so that --help is quick."""

import re
from collections.abc import Iterable
from decimal import Decimal

LARGEST_CAP = 10
NO_CAP = "none"


def from_percent(value: object) -> object:
    """The share that text such as "1%" means. Anything else is returned as it is."""
    found = isinstance(value, str) and re.fullmatch(r"\s*([-+]?(\d+\.?\d*|\.\d+))\s*%\s*", value)
    return float(Decimal(found[1]) / 100) if found else value


def is_no_cap(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == NO_CAP


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def cap_warnings(name: str, caps: Iterable[object]) -> list[str]:
    """A cap of 1 was most likely meant as 1%."""
    return [
        f"Warning: {name} sets a cap of {percent(cap)}. "
        f'If you meant {cap:g}%, write "{cap:g}%" or {cap / 100:g}.'
        for cap in caps
        if isinstance(cap, int | float) and 1 <= cap <= LARGEST_CAP
    ]
