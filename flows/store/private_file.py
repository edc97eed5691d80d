"""Taking over from releases up to format version 2, which kept a private database.

They wrote that file in place, and published copies of it. So it may be ahead of the published
file, or torn by a kill.
"""

from pathlib import Path
from typing import Any

import duckdb

from flows.drafts import recoveries
from flows.store.session import attached, copy_database, log_of, read_every_block
from schemas.errors import StoreUnusable

_HEADER_BYTES = 3 * 4096
_LEFT_OVERS = (
    "private.duckdb",
    "private.duckdb.wal",
    "unpublished",
    "published.json",
    "published.tmp",
    "publishing.duckdb",
    "draft.duckdb",
    "draft.duckdb.wal",
    "arrivals.tmp",
    "input-hashes.json",
)
# None of these is ever taken out of a store, so a later copy has all those of an earlier one.
_RECORDS = """
    SELECT 'submission', submission_id, epoch_us(received_at) FROM submissions
    UNION ALL SELECT 'void', submission_id, 0 FROM submissions WHERE status = 'void'
    UNION ALL SELECT 'run', run_id, epoch_us(created_at) FROM runs
    UNION ALL SELECT 'publication', publication_id, epoch_us(published_at) FROM publications
    UNION ALL SELECT 'comparison', comparison_id, run_id FROM comparisons
    UNION ALL SELECT 'failure', failure_id, epoch_us(failed_at) FROM failures
    UNION ALL SELECT 'final', run_id, epoch_us(closed_at) FROM closed_days"""

Records = set[tuple[Any, ...]]


def _records(database: Path, log: Path | None, copy: Path) -> Records | None:
    """Of a database with a log replayed on it, which is left at `copy`. None if it is damaged."""
    if not database.exists():
        return None
    copy_database(database, log, copy)
    try:
        with attached(copy) as session:  # read-only, so that a full disk is not taken for damage
            read_every_block(session)
            is_empty = not session.rows("FROM duckdb_tables()")
            return set() if is_empty else set(session.rows(_RECORDS))
    except duckdb.OutOfMemoryException:
        raise
    except duckdb.Error:
        return None


def _header(path: Path) -> bytes | None:
    if not path.exists():
        return None
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)


class PrivateFile:
    def __init__(self, state: Path, published: Path) -> None:
        self._state, self._published = state, published
        self._path = state / "private.duckdb"
        self._log = log_of(self._path)
        self._may_hold_more = False

    @property
    def exists(self) -> bool:
        return self._path.exists() or self._log.exists()

    def copy_newest_to(self, copy: Path) -> None:
        """The whole copy that has every record: of this file, or of the published one."""
        published = _records(self._published, None, copy)
        private = self._salvage(copy)
        if private is None and published is None:
            raise StoreUnusable(
                f"{self._path} is damaged, and {self._published} is damaged or missing. "
                "Restore a backup."
            )
        if published is None:
            return
        if private is None or private < published:
            copy_database(self._published, None, copy)
        elif private != published:
            self._refuse_if_put_back(private > published)
            recoveries.warning("Took in the changes that an earlier release had not published.")

    def _salvage(self, copy: Path) -> Records | None:
        """As much of this file as can be trusted, left at `copy`."""
        self._may_hold_more = False
        if (records := _records(self._path, self._log, copy)) is not None:
            return records
        # A log names rows by position, so it is true only of the checkpoint that it follows.
        if _header(self._path) == _header(self._published):
            records = _records(self._published, self._log, copy)
        if records is None:
            self._may_hold_more = (self._state / "unpublished").exists()
            records = _records(self._path, None, copy)
        if self._may_hold_more:
            outcome = (
                "What it had not published may be lost, so compare the latest receipts and voids "
                "with pcm submissions."
            )
        else:
            outcome = "All that it held was recovered."
        recoveries.warning("An earlier release left %s damaged. %s", self._path, outcome)
        return records

    def _refuse_if_put_back(self, is_ahead: bool) -> None:
        """Publishing over a file that the operator put back would undo that."""
        markers = {path.name for path in self._state.iterdir()}
        if not is_ahead or ("published.json" in markers and "unpublished" not in markers):
            raise StoreUnusable(
                f"{self._published} is not the file that pcm last published, so it was left as it "
                f"is. To go back to it, and lose what came later, move {self._state} aside. To "
                "keep the later state, move this file aside."
            )

    def retire(self) -> None:
        """Call this once the newest copy is published."""
        if self._may_hold_more:
            for path in filter(Path.exists, (self._path, self._log)):
                path.replace(path.with_name(f"damaged-{path.name}"))
        for name in _LEFT_OVERS:
            (self._state / name).unlink(missing_ok=True)
