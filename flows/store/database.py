"""Transactions on the private database, and publishing its copy.

In DuckDB a reader in another process blocks the writer, and the reverse. So pcm writes only to a
private file, under a lock, and readers get a copy that is swapped in whole.
"""

import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import duckdb
import polars as pl
from filelock import FileLock, Timeout

from schemas.errors import BadInput, Fault, StoreError, StoreMismatch
from schemas.migrations import migrations

_OFFLINE = {"autoinstall_known_extensions": "false", "autoload_known_extensions": "false"}
_DAMAGE = re.compile(
    r"(?i)not a valid|corrupt|checksum|serializ|enough bytes|read all bytes|replay"
)


class Session:
    """An open database. Values always travel as parameters, never inside the SQL."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection

    def run(self, sql: str, *values: Any) -> None:
        self.rows(sql, *values)  # DuckDB finishes a statement only once its result is fetched

    def frame(self, sql: str, *values: Any) -> pl.DataFrame:
        return self.connection.sql(sql, params=values).pl()

    def rows(self, sql: str, *values: Any) -> list[tuple[Any, ...]]:
        return self.connection.execute(sql, values).fetchall()

    def value(self, sql: str, *values: Any) -> Any:
        """The first row's first value, or None."""
        rows = self.rows(sql, *values)
        return rows[0][0] if rows else None

    def append(self, table: str, frame: pl.DataFrame, **constants: Any) -> None:
        for part in frame.iter_slices(500_000):
            self.connection.register(
                "incoming", part.with_columns(**_literals(constants)).to_arrow()
            )
            self.run(f"INSERT INTO {table} BY NAME SELECT * FROM incoming")
            self.connection.unregister("incoming")

    def insert(self, table: str, **values: Any) -> None:
        marks = ", ".join("?" * len(values))
        self.run(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})", *values.values())

    def next_id(self, table: str, column: str) -> int:
        return int(self.value(f"SELECT coalesce(max({column}), 0) + 1 FROM {table}"))


def _literals(constants: dict[str, Any]) -> dict[str, pl.Expr]:
    return {name: pl.lit(value) for name, value in constants.items()}


@contextmanager
def _attached(path: Path, option: str) -> Iterator[Session]:
    with duckdb.connect(config=dict(_OFFLINE)) as connection:
        quoted = str(path).replace("'", "''")
        session = Session(connection)
        session.run(f"ATTACH '{quoted}' AS pcm (TYPE duckdb, {option}); USE pcm")
        session.run("SET TimeZone = 'UTC'; SET temp_directory = ''")
        session.run("SET enable_progress_bar = false")
        yield session


def _version(session: Session, path: Path) -> int:
    """The file's format version, 0 if it is empty. Refuses a file that is not ours to touch."""
    tables = [name for (name,) in session.rows("SELECT table_name FROM duckdb_tables()")]
    if not tables:
        return 0
    if "store_format" not in tables:
        raise BadInput(
            Fault(str(path), "is a database that pcm did not make. Choose another --db.")
        )
    version: int = session.value("SELECT version FROM store_format")
    if version > len(migrations()):
        cause = f"has format version {version}, from a newer pcm. Upgrade pcm to open it."
        raise BadInput(Fault(str(path), cause))
    return version


def _migrate(session: Session, version: int, scripts: Sequence[str]) -> None:
    for number, script in enumerate(scripts[version:], version + 1):
        session.run(script)
        session.run("UPDATE store_format SET version = ?", number)


def _edition(session: Session) -> str:
    """Differs between two copies of a store if either has a record that the other lacks."""
    if not session.rows("FROM duckdb_tables() WHERE table_name = 'store_format'"):
        return "empty"
    query = """SELECT
        (SELECT (count_if(status = 'accepted'), epoch_us(max(received_at))) FROM submissions),
        (SELECT epoch_us(max(created_at)) FROM runs),
        (SELECT count(*) FROM publications), (SELECT count(*) FROM failures),
        (SELECT count(*) FROM closed_days)"""
    return str(session.rows(query))


def _stamp(path: Path) -> list[int]:
    about = path.stat()
    return [about.st_ino, about.st_size, about.st_mtime_ns]


def sync_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Store:
    """The published file, and the state that sits beside it."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.state = self.path.with_name(f"{self.path.name}.state")
        self.reports = self.path.with_name(f"{self.path.name}.reports")
        self._private = self.state / "private.duckdb"
        # Exists from before a change is committed until it has been published.
        self._unpublished = self.state / "unpublished"
        self._record = self.state / "published.json"

    @property
    def exists(self) -> bool:
        return self.path.exists() or self._private.exists()

    def _lock_file(self, name: str) -> FileLock:
        with self._faults():
            self.state.mkdir(parents=True, exist_ok=True)
        return FileLock(self.state / f"{name}.lock")

    def is_locked(self, name: str) -> bool:
        try:
            with self._lock_file(name).acquire(timeout=0):
                return False
        except Timeout:
            return True

    @contextmanager
    def lock(self, name: str, notify: Callable[[str], None] | None = None) -> Iterator[None]:
        """A lock between processes, which the system releases if its holder dies."""
        lock = self._lock_file(name)
        with self._faults():
            try:
                lock.acquire(timeout=1, poll_interval=0.02)
            except Timeout:
                if notify:
                    notify("Waiting for another pcm process that is using this database.")
                lock.acquire(poll_interval=0.02)
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (OSError, duckdb.OperationalError, duckdb.FatalException) as error:
            raise StoreError(f"Could not write {self.path}: {error}") from error

    @contextmanager
    def _damage_named(self) -> Iterator[None]:
        try:
            yield
        except duckdb.Error as error:
            if not _DAMAGE.search(str(error)):
                raise
            raise StoreError(
                f"The private database {self._private} is damaged: {error}\nStop the service, move "
                f"{self.state} aside, and start again. pcm then continues from {self.path}, which "
                "lacks only what was not yet published. If that is damaged too, use pcm restore."
            ) from error

    def age(self, name: str) -> timedelta:
        """How long ago a file of the state folder, or its log, last changed."""
        paths = [path for path in (self.state / name, self.state / f"{name}.wal") if path.exists()]
        return timedelta(seconds=time.time() - max((p.stat().st_mtime for p in paths), default=0))

    @property
    def identity(self) -> str:
        """Tells apart stores that have the same path on different machines."""
        path = self.state / "identity"
        with self._faults(), self.lock("store"):
            if not path.exists() or not path.read_text():
                path.write_text(secrets.token_hex(4))
            return path.read_text()

    def _refuse_if_put_back(self, session: Session) -> None:
        """Publishing over a file that the operator put back would undo that without a word."""
        record: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            record = json.loads(self._record.read_text())
        if not self.path.is_file() or record.get("stamp") == _stamp(self.path):
            return
        try:
            with _opened(self.path, self.path) as published:
                edition = _edition(published)
        except (BadInput, duckdb.Error):
            return
        if edition in (_edition(session), *record.get("editions", ())):
            return
        if record or not self._unpublished.exists():
            cause = (
                f"is not the file that pcm last published, so it was left as it is. To go back to "
                f"it, and lose what came later, move {self.state} aside. To keep the later state, "
                "move this file aside."
            )
            raise StoreMismatch(f"{self.path} {cause}")

    @contextmanager
    def at_rest(self) -> Iterator[list[tuple[Path, str]]]:
        """The files that hold every committed change, and their suffixes. None is written to."""
        with self.lock("store"):
            if not self._private.exists():
                yield [(self.path, "")]
                return
            with self._damage_named(), _attached(self._private, "READ_ONLY") as session:
                _version(session, self._private)
            logs = [(self._private, ""), (Path(f"{self._private}.wal"), ".wal")]
            yield [(path, suffix) for path, suffix in logs if path.exists()]

    def adopt(self, database: Path) -> None:
        """Start from a copy made `at_rest`, and publish it."""
        with self._faults(), self.lock("store"):
            for suffix in (".wal", ""):
                if Path(f"{database}{suffix}").exists():
                    shutil.move(f"{database}{suffix}", f"{self._private}{suffix}")
        with self.transaction():
            pass
        self.publish()

    @contextmanager
    def transaction(self, writes: bool = True) -> Iterator[Session]:
        """All of the block's changes or none. Readers see them after publish()."""
        with self._faults(), self.lock("store"):
            if not self._private.exists():
                self._start_private()
            with self._damage_named(), self._writable(self._private) as session:
                version = _version(session, self._private)
                self._refuse_if_put_back(session)
                if writes or version < len(migrations()):
                    self._unpublished.touch()
                    sync_to_disk(self.state)
                session.run("BEGIN")
                _migrate(session, version, migrations())
                yield session
                session.run("COMMIT")

    def _writable(self, path: Path) -> Any:
        # The old storage version keeps the file readable by DuckDB 1.x clients.
        return _attached(path, "STORAGE_VERSION 'v1.0.0'")

    def _start_private(self) -> None:
        """Continue from the published file, as after a restore, or else start empty."""
        draft = self.state / "draft.duckdb"
        for stale in (draft, Path(f"{draft}.wal"), Path(f"{self._private}.wal")):
            stale.unlink(missing_ok=True)
        if self.path.is_dir():
            raise BadInput(Fault(str(self.path), "is a folder, not a database file."))
        if self.path.exists() and self.path.stat().st_size:
            shutil.copyfile(self.path, draft)
            with _opened(draft, self.path) as session:
                _version(session, self.path)
        else:
            with self._writable(draft):
                pass
        sync_to_disk(draft)
        self._record.unlink(missing_ok=True)
        draft.replace(self._private)

    @property
    def is_published(self) -> bool:
        return not self._private.exists() or (self.path.exists() and not self._unpublished.exists())

    def publish(self) -> None:
        """Swap in a copy of the private database, unless readers already have all of it."""
        with self._faults(), self.lock("store"):
            if self.is_published:
                return
            with self._damage_named(), self._writable(self._private) as session:
                self._refuse_if_put_back(session)
                session.run("CHECKPOINT")
                editions = [_edition(session)]
            with suppress(BadInput, duckdb.Error), _opened(self.path, self.path) as before:
                editions.append(_edition(before))
            draft = self.state / "publishing.duckdb"
            try:
                shutil.copyfile(self._private, draft)
                if self.path.exists():
                    shutil.copymode(self.path, draft)
                sync_to_disk(draft)
                # Until the rename is known to be done, either edition is pcm's own.
                self._note({"stamp": _stamp(draft), "editions": editions})
                # A client that wrote to the old copy may have left a log that fits only that copy.
                Path(f"{self.path}.wal").unlink(missing_ok=True)
                draft.replace(self.path)
            finally:
                draft.unlink(missing_ok=True)
            sync_to_disk(self.path.parent)
            self._note({"stamp": _stamp(self.path), "editions": editions[:1]})
            self._unpublished.unlink(missing_ok=True)

    def _note(self, record: dict[str, Any]) -> None:
        draft = self._record.with_suffix(".tmp")
        draft.write_text(json.dumps(record))
        sync_to_disk(draft)
        draft.replace(self._record)

    @contextmanager
    def published(self) -> Iterator[Session]:
        """What readers see, sealed so that a query can change nothing and reach no other file."""
        if not self.path.is_file():
            cause = "does not exist. Clear a day first, or name the database with --db."
            raise BadInput(Fault(str(self.path), cause))
        with _opened(self.path, self.path) as session:
            outdated = _version(session, self.path) < len(migrations())
            if not outdated:
                session.run("SET enable_external_access = false; SET lock_configuration = true")
                yield session
                return
        with self.transaction():
            pass
        self.publish()
        with self.published() as session:
            yield session


@contextmanager
def _opened(path: Path, shown: Path) -> Iterator[Session]:
    opened = False
    try:
        with _attached(path, "READ_ONLY") as session:
            opened = True
            yield session
    except duckdb.Error as error:
        if opened:
            raise
        locked = "lock" in str(error).lower()
        cause = "is held open for writing by another program. Open it read-only there."
        raise BadInput(
            Fault(str(shown), cause if locked else f"cannot be opened: {error}")
        ) from None
