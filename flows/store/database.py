"""The store: one DuckDB file, which pcm never writes in place.

Each change is made in a copy, which is then renamed over the file. So a kill leaves the old store
or the new one, and readers and the writer never wait for each other.
"""

import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout

from flows.drafts import (
    clear_abandoned,
    descriptor_of,
    draft_of,
    make_folder,
    put_in_place,
    recoveries,
    sync,
    write_whole,
)
from flows.store.private_file import PrivateFile
from flows.store.session import Session, attached, copy_database, damage_named, log_of
from schemas.errors import BadInput, Fault, StoreError, StoreUnusable
from schemas.migrations import migrations

_HELD = re.compile(r"(?i)could not set lock|file handle conflict")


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


def _migrate(session: Session, path: Path) -> None:
    version = _version(session, path)
    for number, script in enumerate(migrations()[version:], version + 1):
        session.run(script)
        session.run("UPDATE store_format SET version = ?", number)


class Store:
    """The database file, and the folders that sit beside it."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.state = self.path.with_name(f"{self.path.name}.state")
        self.reports = self.path.with_name(f"{self.path.name}.reports")
        self.study = self.path.with_name(f"{self.path.name}.study")
        self._private = PrivateFile(self.state, self.path)
        # Exists once the store holds something that the market folder could not make again.
        self._has_records = self.state / "has-records"

    @property
    def stamp(self) -> tuple[int, int, int] | None:
        """Changes whenever the file does. None if it is missing or empty."""
        try:
            about = self.path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return (about.st_ino, about.st_size, about.st_mtime_ns) if about.st_size else None

    @property
    def has_data(self) -> bool:
        return bool(self.stamp) or self._private.exists

    @property
    def exists(self) -> bool:
        """Or did, and is lost. Either way it must not be started afresh."""
        return self.has_data or self._has_records.exists()

    @property
    def has_room(self) -> bool:
        """For the copy that a change needs, and as much again for it to grow."""
        return shutil.disk_usage(self.path.parent).free >= 2 * self.path.stat().st_size

    @property
    def identity(self) -> str:
        """Tells apart stores that have the same path on different machines."""
        path = self.state / "identity"
        with self._faults(), self.lock("store"):
            if path.exists():
                if re.fullmatch(rb"[0-9a-f]{8}", path.read_bytes()):
                    return path.read_text()
                recoveries.warning("%s was damaged, so the deployments get new names.", path)
            write_whole(path, secrets.token_hex(4))
            return path.read_text()

    def _lock_file(self, name: str) -> FileLock:
        with self._faults():
            make_folder(self.state)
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
            with damage_named(self.path):
                yield
        except OSError as error:
            raise StoreError(f"Could not write {self.path}: {error.strerror or error}.") from error
        except (duckdb.OperationalError, duckdb.FatalException) as error:
            raise StoreError(f"Could not write {self.path}: {error}") from error

    def _refuse_if_lost(self) -> None:
        if self.path.is_dir():
            raise BadInput(Fault(str(self.path), "is a folder, not a database file."))
        if self.exists and not self.has_data:
            raise StoreUnusable(
                f"{self.path} is missing or empty, and it held submissions or final days. Put it "
                f"back, or restore a backup. To start afresh without them, delete {self.state}."
            )

    def _copy_to(self, copy: Path) -> None:
        """All that is stored, if anything is. The copy may come with a log."""
        self._refuse_if_lost()
        if self._private.exists:
            self._private.copy_newest_to(copy)
        elif self.stamp:
            shutil.copyfile(self.path, copy)

    def snapshot(self, copy: Path) -> None:
        """Copy the store, perhaps with a log, and change nothing of it."""
        with self.lock("store"):
            self._copy_to(copy)

    @contextmanager
    def change(self, start_from: Path | None = None) -> Iterator[Session]:
        """All of the block's changes or none. Once it ends, they are published and on the disk.

        `start_from` is a snapshot that takes the place of what is stored.
        """
        with self._faults(), self.lock("store"), draft_of(self.path) as draft:
            stamp = self.stamp
            if start_from:
                copy_database(start_from, log_of(start_from), draft)
            else:
                self._copy_to(draft)
            with attached(draft, writable=True) as session:
                session.run("BEGIN")
                _migrate(session, self.path)
                yield session
                session.run("COMMIT")
                # Closing would do this too, but would keep quiet if it failed.
                session.run("CHECKPOINT")
                has_records = session.value(
                    "SELECT EXISTS (FROM submissions) OR EXISTS (FROM closed_days)"
                )
            self._publish(draft, stamp)
            self._private.retire()
            if has_records:
                with suppress(OSError):
                    self._has_records.touch()

    def _publish(self, draft: Path, stamp: tuple[int, int, int] | None) -> None:
        if self.stamp != stamp:
            raise StoreError(f"Another program changed {self.path} meanwhile. Try again.")
        if self.path.exists():
            shutil.copymode(self.path, draft)
        # A client that wrote to the old file may have left a log, which fits only that file.
        log_of(self.path).unlink(missing_ok=True)
        put_in_place(draft, self.path)

    @contextmanager
    def read(self) -> Iterator[Session]:
        """The store as it now is, sealed so that a query can change nothing and reach no file."""
        self._refuse_if_lost()
        if not self.exists:
            cause = "does not exist. Clear a day first, or name the database with --db."
            raise BadInput(Fault(str(self.path), cause))
        with damage_named(self.path), ExitStack() as held:
            while not (session := self._open_if_fit(held)):
                held.close()
                with self.change():
                    pass
            self._finish_for_dead_writers()
            session.run("SET enable_external_access = false; SET lock_configuration = true")
            yield session

    def _open_if_fit(self, held: ExitStack) -> Session | None:
        """None if it is from an earlier release, or must be taken back from a client."""
        if self._private.exists:
            return None
        if not log_of(self.path).exists():
            try:
                with damage_named(self.path):
                    session = held.enter_context(attached(self.path))
                    return session if _version(session, self.path) == len(migrations()) else None
            except duckdb.Error as error:
                if not _HELD.search(str(error)):
                    raise StoreUnusable(f"{self.path} cannot be opened: {error}") from error
        recoveries.warning(
            "Another program opened %s for writing, so pcm goes on with a copy, without what that "
            "program writes. Open it read-only there.",
            self.path,
        )
        return None

    def _finish_for_dead_writers(self) -> None:
        """One may have left a draft, or a rename that is not on the disk yet."""
        for folder in (self.path.parent, self.state, self.reports, self.study):
            with suppress(OSError), descriptor_of(folder) as descriptor:
                clear_abandoned(descriptor)
                if folder == self.path.parent:
                    sync(descriptor)
