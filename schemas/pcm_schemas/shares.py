"""Shares as users type them, 0.01 or 1%. It imports nothing heavy, so that --help is quick."""

import re
from collections.abc import Iterable
from decimal import Decimal

LARGEST_CAP = 10
NO_CAP = "none"


def from_percent(value: object) -> object:
    """Return the share that text such as "1%" means, and any other value as it is."""
    found = isinstance(value, str) and re.fullmatch(r"\s*([-+]?(\d+\.?\d*|\.\d+))\s*%\s*", value)
    return float(Decimal(found[1]) / 100) if found else value


def is_no_cap(value: object) -> bool:
    """Return whether a value is the text "none", in any case."""
    return isinstance(value, str) and value.strip().lower() == NO_CAP


def percent(share: float) -> str:
    """Return a share as text, as in "1%" for 0.01."""
    return f"{100 * share:g}%"


def cap_warnings(name: str, caps: Iterable[object]) -> list[str]:
    """Return a warning for each cap of 1 or more, which was most likely meant as a percentage."""
    return [
        f"Warning: {name} sets a cap of {percent(cap)}. "
        f'If you meant {cap:g}%, write "{cap:g}%" or {cap / 100:g}.'
        for cap in caps
        if isinstance(cap, int | float) and 1 <= cap <= LARGEST_CAP
    ]
