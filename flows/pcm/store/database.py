"""The store: one DuckDB file, which pcm never writes in place.

Each change is made in a copy, which is then renamed over the file. So a kill leaves the old store
or the new one, and readers and the writer never wait for each other.
"""

import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from pcm.access import Operators, close_to_others, is_open_to_all, keep_access
from pcm.drafts import (
    PRIVATE,
    clear_abandoned,
    descriptor_of,
    draft_of,
    put_in_place,
    recoveries,
    sync,
    write_whole,
)
from pcm.store.locks import is_held, lock_file, wait_for
from pcm.store.public_file import PublicFile, released_days
from pcm.store.session import (
    Session,
    attached,
    copy_database,
    damage_named,
    is_held_by_a_writer,
    log_of,
    seal,
)
from pcm.upgrade.formats import format_version, latest_version, migrate
from pcm.upgrade.private_file import PrivateFile
from pcm_schemas.errors import BadInput, Fault, StoreError, StoreUnusable

Stamp = tuple[int, int, int]
DATABASE = "market.duckdb"
_HAS_RECORDS = "SELECT EXISTS (FROM submissions) OR EXISTS (FROM closed_days)"


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    try:
        with damage_named(path):
            yield
    except OSError as error:
        raise StoreError(f"Could not write {path}: {error.strerror or error}.") from error
    except (duckdb.OperationalError, duckdb.FatalException) as error:
        raise StoreError(f"Could not write {path}: {error}") from error


def _identity_in(path: Path) -> str | None:
    with suppress(FileNotFoundError):
        if re.fullmatch(rb"[0-9a-f]{8}", content := path.read_bytes()):
            return content.decode()
    return None


@dataclass
class _KeptOpen:
    held: ExitStack = field(default_factory=ExitStack)
    session: Session | None = None
    stamp: Stamp | None = None

    def close(self) -> None:
        self.session = None
        self.held.close()


class Store:
    """The database file, and the folders that sit beside it."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.state = self.path.with_name(f"{self.path.name}.state")
        self.reports = self.path.with_name(f"{self.path.name}.reports")
        self.study = self.path.with_name(f"{self.path.name}.study")
        self.invoices = self.path.with_name(f"{self.path.name}.invoices")
        self.public = PublicFile(self.path)
        self._private = PrivateFile(self.state, self.path)
        # Exists once the store holds something that the market folder could not make again.
        self._has_records = self.state / "has-records"
        self._kept: _KeptOpen | None = None

    @property
    def stamp(self) -> Stamp | None:
        """A value that changes whenever the file does. None if the file is missing or empty."""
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
        """Whether the store has data, or had records and is lost, and so must not start afresh."""
        return self.has_data or os.path.exists(self._has_records)

    @property
    def has_room(self) -> bool:
        """Whether the disk has room for the copy that a change needs, and as much again."""
        return shutil.disk_usage(self.path.parent).free >= 2 * self.path.stat().st_size

    @property
    def operators(self) -> Operators:
        return Operators.of(self.path)

    @property
    def is_open_to_all(self) -> bool:
        """Whether every account can open the file, on a disk where that can be changed."""
        return is_open_to_all(self.path) and not is_open_to_all(self.operators.folder(self.state))

    @property
    def identity(self) -> str:
        """A random id, which tells apart stores that have the same path on different machines."""
        path = self.state / "identity"
        with _faults(path):
            if found := _identity_in(path):
                return found
            with self.lock("store"):
                if found := _identity_in(path):  # another process made it meanwhile
                    return found
                if path.exists():
                    recoveries.warning("%s was damaged, so the deployments get new names.", path)
                write_whole(path, made := secrets.token_hex(4), self.operators.keep)
                return made

    def is_locked(self, name: str) -> bool:
        """Whether some process holds the lock of that name."""
        with _faults(self.state):
            return is_held(lock_file(self.state, name, self.operators))

    @contextmanager
    def lock(self, name: str, notify: Callable[[str], None] = recoveries.warning) -> Iterator[None]:
        """Hold the lock of that name. `notify` is told if the wait is longer than a second."""
        with _faults(self.state):
            wait_for(lock := lock_file(self.state, name, self.operators), notify)
        try:
            yield
        finally:
            lock.release()

    def _refuse_if_lost(self) -> None:
        if self.path.is_dir():
            raise BadInput(Fault(str(self.path), "is a folder, not a database file."))
        if self.stamp and not os.access(self.path, os.R_OK, effective_ids=True):
            cause = f"is closed to this account. Released prices are in {self.public.path}."
            raise BadInput(Fault(str(self.path), cause))
        if self.exists and not self.has_data:
            raise StoreUnusable(
                f"{self.path} is missing or empty, and it held submissions or final days. Put it "
                f"back, or restore a backup. To start afresh without them, delete {self.state}."
            )

    def _copy_to(self, copy: Path) -> None:
        """Copy all that is stored, if anything is. The copy may come with a log."""
        self._refuse_if_lost()
        if self._private.exists:
            self._private.copy_newest_to(copy)
        elif self.stamp:
            shutil.copyfile(self.path, copy)

    def snapshot(self, copy: Path) -> None:
        """Copy the store, perhaps with a log, and change nothing of it."""
        with self.lock("store"):
            self._copy_to(copy)
            self._private.warn_of_loss()

    @contextmanager
    def change(self, start_from: Path | None = None) -> Iterator[Session]:
        """Yield a writable session, whose changes are all on the disk when the block ends, or none.

        `start_from` is a snapshot that takes the place of what is stored.
        """
        self.let_go()
        with _faults(self.path), self.lock("store"), draft_of(self.path) as draft:
            stamp = self.stamp
            if start_from:
                copy_database(start_from, log_of(start_from), draft)
            else:
                self._copy_to(draft)
            with attached(draft, writable=True) as session:
                # Before BEGIN: on an empty file its query fails, which would end the transaction.
                version = format_version(session, self.path)
                session.run("BEGIN")
                migrate(session, version)
                is_new_here = start_from or 0 < version < latest_version()
                released = None if is_new_here else released_days(session)
                yield session
                is_released_anew = released_days(session) != released
                session.run("COMMIT")
                # Closing would do this too, but would keep quiet if it failed.
                session.run("CHECKPOINT")
                has_records = session.value(_HAS_RECORDS)
            self._publish(draft, stamp)
            with suppress(OSError):  # the change stands, and the next one tries these again
                self._private.retire()
                if has_records:
                    self._has_records.touch(PRIVATE)
            if is_released_anew:
                try:
                    self._write_public()
                except StoreError as error:  # the change stands
                    recoveries.warning("%s The next command tries again.", error)

    def _publish(self, draft: Path, stamp: Stamp | None) -> None:
        if self.stamp != stamp:
            raise StoreError(f"Another program changed {self.path} meanwhile. Try again.")
        draft.chmod(PRIVATE)
        if stamp:
            keep_access(self.path, draft)
        if was_open := is_open_to_all(draft):
            close_to_others(draft)
        # A client that wrote to the old file may have left a log, which fits only that file.
        log_of(self.path).unlink(missing_ok=True)
        put_in_place(draft, self.path)
        self.close_folders()
        if was_open and not is_open_to_all(self.path):
            recoveries.warning(
                "%s holds every offer, so it is now closed to other accounts. They can read "
                "released prices in %s, or you can give the store to a group.",
                self.path,
                self.public.path.name,
            )

    def close_folders(self) -> None:
        """Close the folders beside the store to all but those who may now change it."""
        for folder in filter(os.path.isdir, (self.state, self.reports, self.study, self.invoices)):
            with suppress(OSError):
                self.operators.folder(folder)

    def _write_public(self) -> None:
        with _faults(self.public.path):
            self.public.write(self.path)

    def keep_public(self) -> None:
        """Make the public file again if it is lost, damaged, or behind the store after a kill."""
        with self.read() as session:
            if self.public.holds(released_days(session)):
                return
        with self.lock("store"):
            self._write_public()

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """Let the block's reads share one session until a change, since opening is slow."""
        if self._kept:
            yield
            return
        with closing(_KeptOpen()) as self._kept:
            try:
                yield
            finally:
                self._kept = None

    def let_go(self) -> None:
        """Close the shared session before long work, since it holds memory and disk space."""
        if self._kept:
            self._kept.close()

    @contextmanager
    def read(self) -> Iterator[Session]:
        """Yield a session on the store as it is now, which can change nothing and reach no file."""
        kept, self._kept = self._kept, None  # a read within this one gets a session of its own
        if not kept:
            with self._sealed() as session:
                yield session
            return
        try:
            if not kept.session or kept.stamp != self.stamp or log_of(self.path).exists():
                kept.close()
                kept.stamp = self.stamp
                kept.session = kept.held.enter_context(self._sealed())
            with damage_named(self.path):
                yield kept.session
        except BaseException:
            kept.close()
            raise
        finally:
            self._kept = kept

    @contextmanager
    def _sealed(self) -> Iterator[Session]:
        """Open a sealed session, after any upgrade or takeover from a writing client."""
        self._refuse_if_lost()
        if not self.exists:
            cause = "does not exist. Clear a day first, or name the database with --db."
            raise BadInput(Fault(str(self.path), cause))
        if self._private.exists:
            self._upgrade()
        if log_of(self.path).exists():
            self._take_from_writer()
        with damage_named(self.path), ExitStack() as held:
            session = self._open(held)
            if format_version(session, self.path) < latest_version():
                held.close()
                self._upgrade()
                session = self._open(held)
            self._finish_for_dead_writers()
            with suppress(OSError):  # a reader may have no state folder, or no right to write there
                if not self._has_records.exists() and session.value(_HAS_RECORDS):
                    self._has_records.touch(PRIVATE)
            seal(session)
            yield session

    def _open(self, held: ExitStack) -> Session:
        try:
            with damage_named(self.path):
                return held.enter_context(attached(self.path))
        except duckdb.Error as error:
            if not is_held_by_a_writer(error):
                raise StoreUnusable(f"{self.path} cannot be opened: {error}") from error
        if not self._take_from_writer():
            cause = "is held open for writing by another program. Open it read-only there."
            raise StoreUnusable(f"{self.path} {cause}")
        return self._open(held)

    def _upgrade(self) -> None:
        try:
            with self.change():
                pass
        except StoreError as error:
            raise StoreError(
                f"The store must first be upgraded to this release. {error}"
            ) from error

    def _take_from_writer(self) -> bool:
        """Replace the file with a copy, so that a writing client cannot lock pcm out.

        Returns False if the file is not ours, or this account cannot write.
        """
        try:
            # Only a copy can show whether the file is ours to replace.
            with _faults(self.path), draft_of(self.path) as copy:
                shutil.copyfile(self.path, copy)
                with attached(copy) as session:
                    if not format_version(session, self.path):
                        return False
            with self.change():
                pass
        except StoreError:
            return False
        recoveries.warning(
            "Another program opened %s for writing, so pcm goes on with a copy. Close it there, "
            "and open it read-only.",
            self.path,
        )
        return True

    def _finish_for_dead_writers(self) -> None:
        """Clear away the drafts of killed writers, and sync any rename that they left unsynced."""
        for folder in (self.path.parent, self.state, self.reports, self.study):
            with suppress(OSError), descriptor_of(folder) as descriptor:
                clear_abandoned(descriptor)
                if folder == self.path.parent:
                    sync(descriptor)


def store_in(folder: Path, db: Path | None = None) -> Store:
    """The store of a market folder, or the one at `db`."""
    return Store(db or folder / DATABASE)
