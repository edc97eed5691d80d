"""When each file in the inbox arrived, which may be long before it is read."""

import json
import os
import re
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

from pydantic import TypeAdapter

from flows.drafts import recoveries, write_whole


@dataclass(frozen=True)
class Arrival:
    mtime_ns: int
    ctime_ns: int
    sha256: str | None
    # No sender can set a file's change time back, so the gate goes by that. A chmod moves it on.
    at_latest_ns: int
    # The order goes by the best guess, which a chmod does not move.
    likely_ns: int

    def key(self, name: str) -> tuple[int, int, str]:
        """Files can share a tick of the clock. Then 9 comes before 10."""
        return self.likely_ns, self.mtime_ns, re.sub(r"\d+", lambda n: n[0].zfill(30), name)

    @property
    def times(self) -> tuple[datetime, datetime]:
        likely, latest = (
            datetime.fromtimestamp(n / 1e9, UTC) for n in (self.likely_ns, self.at_latest_ns)
        )
        return likely, latest


_KNOWN = TypeAdapter(dict[str, Arrival])


class Arrivals:
    """What was first seen of each waiting file, kept until that file is taken."""

    FILE = "arrivals.json"

    def __init__(self, state: Path) -> None:
        self._path, self.known = state / self.FILE, dict[str, Arrival]()
        with suppress(OSError):
            try:
                self.known = _KNOWN.validate_python(json.loads(self._path.read_text()))
            except ValueError:
                self._path.unlink()
                recoveries.warning(
                    "%s was damaged. Waiting files count as arriving when they last changed.",
                    self._path,
                )
        self._saved = dict(self.known)

    def see(
        self, key: str, stat: os.stat_result, folder: os.stat_result, sha256: str | None
    ) -> Arrival:
        seen = self.known.get(key)
        if seen and (seen.mtime_ns, seen.sha256) == (stat.st_mtime_ns, sha256):
            times = seen.at_latest_ns, seen.likely_ns
        elif stat.st_ctime_ns <= folder.st_mtime_ns + 1_000_000:
            times = stat.st_ctime_ns, stat.st_ctime_ns
        else:  # a move would have changed its folder too, so it was last written or only touched
            times = stat.st_ctime_ns, min(stat.st_mtime_ns, stat.st_ctime_ns)
        self.known[key] = Arrival(stat.st_mtime_ns, stat.st_ctime_ns, sha256, *times)
        return self.known[key]

    def save(self) -> None:
        if self.known != self._saved:
            with suppress(OSError):  # without it, files only count as arriving later
                write_whole(self._path, json.dumps({k: asdict(v) for k, v in self.known.items()}))
                self._saved = dict(self.known)
