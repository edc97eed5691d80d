"""One open DuckDB file."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb

from pcm_schemas.errors import StoreUnusable

if TYPE_CHECKING:
    import polars as pl  # slow to load, and pcm sql does not need it

_OFFLINE = {"autoinstall_known_extensions": "false", "autoload_known_extensions": "false"}
_DAMAGE = "not a valid|corrupt|checksum|serializ|enough bytes|read all bytes|replay"
_HELD = "could not set lock|file handle conflict"
_DRAFT_IN_QUOTES = re.compile(r'"[^"]*\.pcm\.tmp/[^"]*"')


class Session:
    """An open database. Values always travel as parameters, never inside the SQL."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection

    def run(self, sql: str, *values: Any) -> None:
        self.rows(sql, *values)  # DuckDB finishes a statement only once its result is fetched

    def frame(self, sql: str, *values: Any) -> "pl.DataFrame":
        return self.connection.sql(sql, params=values).pl()

    def rows(self, sql: str, *values: Any) -> list[tuple[Any, ...]]:
        return self.connection.execute(sql, values).fetchall()

    def value(self, sql: str, *values: Any) -> Any:
        """The first row's first value, or None."""
        rows = self.rows(sql, *values)
        return rows[0][0] if rows else None

    def append(self, table: str, frame: "pl.DataFrame", **constants: Any) -> None:
        columns = ", ".join(["*", *(f"? AS {name}" for name in constants)])
        insert = f"INSERT INTO {table} BY NAME SELECT {columns} FROM incoming"
        for part in frame.iter_slices(500_000):
            self.connection.register("incoming", part.to_arrow())
            self.run(insert, *constants.values())
            self.connection.unregister("incoming")

    def insert(self, table: str, **values: Any) -> None:
        marks = ", ".join("?" * len(values))
        self.run(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})", *values.values())

    def next_id(self, table: str, column: str) -> int:
        return int(self.value(f"SELECT coalesce(max({column}), 0) + 1 FROM {table}"))


def attach(session: Session, path: Path, name: str, writable: bool = False) -> None:
    # The old storage version keeps the file readable by DuckDB 1.x clients.
    option = "STORAGE_VERSION 'v1.0.0'" if writable else "READ_ONLY"
    quoted = str(path).replace("'", "''")
    session.run(f"ATTACH '{quoted}' AS {name} (TYPE duckdb, {option})")


@contextmanager
def attached(path: Path, writable: bool = False) -> Iterator[Session]:
    with duckdb.connect(config=dict(_OFFLINE)) as connection:
        session = Session(connection)
        attach(session, path, "pcm", writable)
        session.run("USE pcm; SET TimeZone = 'UTC'; SET temp_directory = ''")
        session.run("SET enable_progress_bar = false")
        yield session


def seal(session: Session) -> None:
    """Stop the session's queries from changing any setting or reaching any file."""
    session.run("SET enable_external_access = false; SET lock_configuration = true")


def log_of(path: Path) -> Path:
    """The path of a database's write-ahead log."""
    return path.with_name(f"{path.name}.wal")


def copy_database(database: Path, log: Path | None, copy: Path) -> None:
    """Copy a DuckDB file, with its write-ahead log if it has one."""
    shutil.copyfile(database, copy)
    log_of(copy).unlink(missing_ok=True)
    if log and log.exists():
        shutil.copyfile(log, log_of(copy))


def read_every_block(session: Session) -> None:
    """Read every table, which makes DuckDB check each block against its checksum."""
    for names in session.rows("SELECT schema_name, table_name FROM duckdb_tables()"):
        table = ".".join('"' + name.replace('"', '""') + '"' for name in names)
        session.run(f"SELECT bit_xor(hash(COLUMNS(*))) FROM pcm.{table}")


def _says(error: duckdb.Error, words: str) -> bool:
    """Whether the error's text matches `words`, leaving out the paths that it quotes."""
    own_words = re.sub(r'"[^"]*"|\S*/\S*', "", str(error))
    return bool(re.search(words, own_words, re.IGNORECASE))


def is_held_by_a_writer(error: duckdb.Error) -> bool:
    return _says(error, _HELD)


@contextmanager
def damage_named(shown: Path) -> Iterator[None]:
    """Turn DuckDB's errors about a damaged file into StoreUnusable, which names `shown`."""
    try:
        yield
    except duckdb.Error as error:
        if is_held_by_a_writer(error) or not _says(error, _DAMAGE):
            raise
        detail = _DRAFT_IN_QUOTES.sub(lambda _: f'"{shown}"', str(error))
        raise StoreUnusable(
            f"{shown} is damaged, or is not a database, so it was left as it is. Restore a backup, "
            f"or choose another --db.\n{detail}"
        ) from error
