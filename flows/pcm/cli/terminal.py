"""Printing. Nothing here reads markup or obeys a control character, so users' text stays text."""

import json
import logging
import math
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from threading import Lock
from typing import TYPE_CHECKING, Any

from pcm.drafts import recoveries

if TYPE_CHECKING:
    import polars as pl

    from pcm_core.solver.budget import Progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d*%?")
_LOG_SECONDS = 5


def _printable(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _wipe() -> None:
    """Erase the progress line, if there is a terminal."""
    if sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def say(text: str = "") -> None:
    """Print a result on standard output."""
    _wipe()
    print(_printable(text), flush=True)


def tell(text: str) -> None:
    """Print a notice or an error on standard error, so that it stays out of piped results."""
    _wipe()
    print(_printable(text), file=sys.stderr, flush=True)


class _Printer(logging.Handler):
    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # the log may be on the full disk
            self._show(record.getMessage())


def show_recoveries(show: Callable[[str], None]) -> None:
    """Pass each message of the `recoveries` logger to `show`, and to nothing else."""
    recoveries.handlers, recoveries.propagate = [_Printer(show)], False
    recoveries.setLevel(logging.WARNING)


def _cell(value: Any, decimals: int) -> str:
    if isinstance(value, float):
        return f"{round(value, decimals) + 0.0:.{decimals}f}"
    return "" if value is None else _printable(str(value)).replace("\n", "\\n")


def _width(text: str) -> int:
    if text.isascii() and text.isprintable():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def say_table(header: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 2) -> None:
    """Print rows in aligned columns, with numbers to the right."""
    rows = list(rows)
    cells = [[_cell(value, decimals) for value in row] for row in [header, *rows]]
    columns = []
    for n, texts in enumerate(zip(*cells)):
        width = max(map(_width, texts))
        numeric = all(
            isinstance(row[n], int | float | Decimal | None) or _NUMBER.fullmatch(text)
            for row, text in zip(rows[:3], texts[1:])
        )
        padding = [" " * (width - _width(text)) for text in texts]
        padded = [pad + text if numeric else text + pad for pad, text in zip(padding, texts)]
        columns.append([padded[0], "-" * width, *padded[1:]])
    say("\n".join("  ".join(line).rstrip() for line in zip(*columns)))


def _json(value: Any) -> Any:
    if isinstance(value, Decimal | float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_json(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _json(item) for key, item in value.items()}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value if isinstance(value, str | int | None) else str(value)


def say_json(value: Any) -> None:
    """Print a value as JSON, with dates in ISO form and null for a number that is not finite."""
    print(json.dumps(_json(value), indent=1))


def say_frame(frame: "pl.DataFrame", decimals: int = 2) -> None:
    """Print a frame as `say_table` does."""
    say_table(frame.columns, frame.rows(), decimals)


def _so_far(progress: "Progress") -> str:
    """Return the end of a progress line: the saving so far, or the gap, or "" if there is none."""
    if progress.best is None:
        return ""
    if progress.practice is None:
        return "" if progress.gap is None else f": within {progress.gap:.2%} of it"
    if abs(saving := progress.practice - progress.best) < 0.5:
        return ": no saving yet"
    share = f" ({abs(saving / progress.practice):.2%})" if progress.practice else ""
    if saving < 0:
        return f": ${-saving:,.0f}{share} above today's practice"
    return f": saving ${saving:,.0f}{share}"


class ProgressLine:
    """One line that rewrites itself on a terminal, and a line every few seconds in a log."""

    def __init__(self) -> None:
        self._lock, self._logged = Lock(), 0.0

    def __call__(self, progress: "Progress") -> None:
        line = f"{progress.seconds:5.0f} s  {progress.doing}{_so_far(progress)}"
        with self._lock:
            if progress.seconds < self._logged - 1:  # a new day has begun
                self._logged = 0.0
            if sys.stderr.isatty():
                print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
            elif progress.seconds >= self._logged + _LOG_SECONDS:
                self._logged = progress.seconds
                tell(line)
