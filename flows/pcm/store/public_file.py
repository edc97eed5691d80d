"""market-public.duckdb: the released prices, and nothing about any one unit or participant."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb

from pcm.access import keep_access
from pcm.drafts import draft_of, put_in_place
from pcm.store.session import Session, attach, attached, log_of, read_every_block, seal

_SUFFIX = "-public"
_DAYS = "SELECT trade_date, run_id, revision, mechanism, pricing, released_at, is_final"
_OF_A_DAY = "run_id, trade_date, hour, interval_start"
# Each column is named, so that one which the store gains is not published unasked. A zone's load
# is left out, since it can be one buyer's.
_COLUMNS = {
    "prices": "bus, lmp, energy, congestion",
    "zonal_prices": "zone, lmp",
    "reserve_requirements": "product, zone, requirement_mw, shadow_price",
    "binding_limits": "kind, name, contingency, flow_mw, limit_mw, shadow_price",
}
# Each hourly table's public columns, for any run.
PUBLIC_COLUMNS = {name: f"{_OF_A_DAY}, {columns}" for name, columns in _COLUMNS.items()}
PUBLIC_TABLES = {
    "days": f"{_DAYS} FROM released_runs",
    **{
        name: f"SELECT {columns} FROM {name} SEMI JOIN released_runs USING (run_id)"
        for name, columns in PUBLIC_COLUMNS.items()
    },
}


def released_days(session: Session, source: str = "released_runs") -> list[tuple[Any, ...]]:
    """One row for each released day. A run never changes, so these identify all that is public."""
    instants_as_numbers = "SELECT * REPLACE (epoch_us(released_at) AS released_at)"
    return session.rows(f"{instants_as_numbers} FROM ({_DAYS} FROM {source}) ORDER BY 1")


def _tables(session: Session) -> set[str]:
    return {name for (name,) in session.rows("SELECT table_name FROM duckdb_tables()")}


def is_public(session: Session) -> bool:
    """Whether the open database is a public file."""
    return _tables(session) == set(PUBLIC_TABLES)


@contextmanager
def read_if_public(path: Path) -> Iterator[Session | None]:
    """Yield a sealed session if the path is a public file, and None if it is not."""
    with ExitStack() as held:
        found = None
        with suppress(duckdb.Error):
            if path.stem.endswith(_SUFFIX) and is_public(own := held.enter_context(attached(path))):
                seal(found := own)
        yield found


class PublicFile:
    def __init__(self, store: Path) -> None:
        self.path = store.with_stem(store.stem + _SUFFIX)
        self._known: object = None  # the file as it was last seen whole, and its days

    def _as_seen(self, days: list[tuple[Any, ...]]) -> object:
        about = self.path.stat()
        return about.st_ino, about.st_ctime_ns, about.st_size, days

    def holds(self, days: list[tuple[Any, ...]]) -> bool:
        """Whether the file is undamaged, and has exactly these released days."""
        with suppress(OSError, duckdb.Error):
            if (seen := self._as_seen(days)) != self._known:
                with attached(self.path) as session:
                    read_every_block(session)
                    if is_public(session) and released_days(session, "days") == days:
                        self._known = seen
            return seen == self._known
        return False

    def _refuse_another_store(self) -> None:
        with suppress(duckdb.Error), attached(self.path) as session:
            if "store_format" in _tables(session):
                raise FileExistsError("another store has that name")

    def write(self, store: Path) -> None:
        """Replace the file with the store's released prices. The caller holds the store's lock."""
        if self.path.exists():
            self._refuse_another_store()
        with draft_of(self.path) as draft:
            with attached(store) as session:
                attach(session, draft, "released", writable=True)
                session.run("BEGIN")
                for name, query in PUBLIC_TABLES.items():
                    session.run(f"CREATE TABLE released.{name} AS {query} ORDER BY ALL")
                session.run("COMMIT; CHECKPOINT released")
                days = released_days(session)
            draft.chmod(0o644)  # whatever the umask
            if self.path.exists():
                keep_access(self.path, draft)
            else:
                with suppress(OSError):
                    os.chown(draft, store.stat().st_uid, -1)
            log_of(self.path).unlink(missing_ok=True)
            put_in_place(draft, self.path)
        self._known = self._as_seen(days)
