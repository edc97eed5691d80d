"""Taking over from releases up to format version 2, which kept a private database.

They wrote that file in place, and published copies of it. So it may be ahead of the published
file, or torn by a kill.
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import duckdb

from pcm.drafts import recoveries
from pcm.store.session import attached, copy_database, log_of, read_every_block
from pcm_schemas.errors import StoreUnusable

_HEADER_BYTES = 3 * 4096
_LEFT_OVERS = (
    "unpublished",  # first, so that a kill here raises no false alarm
    "published.json",
    "published.tmp",
    "publishing.duckdb",
    "draft.duckdb",
    "draft.duckdb.wal",
    "arrivals.tmp",
    "input-hashes.json",
    "private.duckdb",  # last, so that after a kill the next change removes the rest
    "private.duckdb.wal",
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
    """The records of a database with its log replayed, left at `copy`. None if it is damaged."""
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


@dataclass(frozen=True)
class Salvage:
    """What was found in the private file."""

    was_ahead: bool = False
    was_damaged: bool = False
    may_be_short: bool = False


class PrivateFile:
    """The private database in a state folder. The caller holds the store's lock while using it."""

    def __init__(self, state: Path, published: Path) -> None:
        self._state, self._published = state, published
        self._path = state / "private.duckdb"
        self._log = log_of(self._path)
        self._found = Salvage()  # by the latest copy

    @property
    def exists(self) -> bool:
        # Unlike Path.exists, this answers a reader who may not look in the state folder.
        return os.path.exists(self._path) or os.path.exists(self._log)

    def copy_newest_to(self, copy: Path) -> None:
        """Copy whichever is undamaged and has every record: this file, or the published one."""
        self._found = self._copy_newest(copy)

    def _copy_newest(self, copy: Path) -> Salvage:
        published = _records(self._published, None, copy)
        private, salvage = self._salvage(copy)
        if published is None:
            if private is None:
                raise StoreUnusable(
                    f"{self._path} is damaged, and {self._published} is damaged or missing. "
                    "Restore a backup."
                )
            return replace(salvage, was_ahead=True)
        if private is None or private < published:
            copy_database(self._published, None, copy)
        elif private != published:
            self._refuse_if_put_back(private > published)
            return replace(salvage, was_ahead=True)
        return salvage

    def _salvage(self, copy: Path) -> tuple[Records | None, Salvage]:
        """Copy as much of this file as can be trusted, and return its records and its condition."""
        if (records := _records(self._path, self._log, copy)) is not None:
            return records, Salvage()
        # A log names rows by position, so it is true only of the checkpoint that it follows.
        if _header(self._path) == _header(self._published):
            records = _records(self._published, self._log, copy)
        if records is not None:
            return records, Salvage(was_damaged=True)
        had_more = (self._state / "unpublished").exists()
        return _records(self._path, None, copy), Salvage(was_damaged=True, may_be_short=had_more)

    def _refuse_if_put_back(self, is_ahead: bool) -> None:
        """Raise StoreUnusable if the operator put another file in place, so as not to undo it."""
        markers = {path.name for path in self._state.iterdir()}
        if not is_ahead or ("published.json" in markers and "unpublished" not in markers):
            raise StoreUnusable(
                f"{self._published} is not the file that pcm last published, so it was left as it "
                f"is. To go back to it, and lose what came later, move {self._state} aside. To "
                "keep the later state, move this file aside."
            )

    def warn_of_loss(self) -> None:
        """Warn if the latest copy may lack something that this file once held."""
        if self.exists and self._found.may_be_short:
            recoveries.warning(
                "An earlier release left %s damaged, and what it had not published may be lost. "
                "Compare the latest receipts and voids with: pcm submissions FOLDER",
                self._path,
            )

    def retire(self) -> None:
        """Remove this file, if there is one, once its copy is published. Says what it held."""
        if not self.exists:
            return
        self.warn_of_loss()
        salvage = self._found
        if salvage.may_be_short:
            for path in filter(Path.exists, (self._path, self._log)):
                path.replace(path.with_name(f"damaged-{path.name}"))
        elif salvage.was_damaged:
            recoveries.warning(
                "An earlier release left %s damaged. All that it held was recovered.", self._path
            )
        if salvage.was_ahead:
            recoveries.warning("Took in the changes that an earlier release had not published.")
        for name in _LEFT_OVERS:
            (self._state / name).unlink(missing_ok=True)
