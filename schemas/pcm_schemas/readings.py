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
    """A date that was left out of the market for its faults."""

    day: date
    faults: Sequence[Fault]
    has_load: bool
    has_bids: bool


@dataclass(frozen=True, eq=False)
class Reading:
    """A market as it was read, with what the next reading needs to skip unchanged files."""

    market: Market
    files: Mapping[str, FileRead]  # by a hash of all that decides how each is read
    # The dates whose rows differ from the reading before, or None if more than rows differs.
    changed_dates: Collection[date | None] | None = None
    faulty_dates: Sequence[FaultyDate] = ()


@dataclass(frozen=True)
class Visit:
    """A folder's hashes when it was read, and the notices that it drew."""

    signature: str
    digest: str | None  # None if it changed while it was read
    timezone: str
    read_by: str
    notices: list[str]
