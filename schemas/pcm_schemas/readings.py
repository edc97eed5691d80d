"""What is kept of a folder that was read, so that the next reading can skip what is the same."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

from pcm_schemas.errors import Fault
from pcm_schemas.inputs import Market


@dataclass(frozen=True)
class FileRead:
    """One file of daily data. Its rows are among the market's."""

    table_name: str
    file: str
    parts: list[str]  # what its rows have as their `file`
    row_count: int
    end_dates: list[date]
    notices: list[str]


@dataclass(frozen=True)
class FaultyDate:
    """Its rows are not among the market's."""

    day: date
    faults: Sequence[Fault]
    has_load: bool
    has_bids: bool


@dataclass(frozen=True, eq=False)
class Reading:
    market: Market
    files: Mapping[str, FileRead]  # by a hash of all that decides how each is read
    # If nothing but their rows differs from the reading before. Else None.
    changed_dates: Collection[date | None] | None = None
    faulty_dates: Sequence[FaultyDate] = ()


@dataclass(frozen=True)
class Visit:
    """What the folder was when it was read, and what was said of it."""

    signature: str
    digest: str | None  # None if it changed while it was read
    timezone: str
    read_by: str
    notices: list[str]
