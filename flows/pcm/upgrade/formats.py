"""The store's format version, and the SQL scripts that bring a store up to date."""

from pathlib import Path

import duckdb

from pcm.store.public_file import is_public
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.migrations import migrations


def latest_version() -> int:
    return len(migrations())


def format_version(session: Session, path: Path) -> int:
    """The file's format version, or 0 if it is empty.

    Raises BadInput if the file is not a store, or is from a newer pcm.
    """
    try:
        version: int = session.value("SELECT version FROM store_format")
    except duckdb.CatalogException:
        if not session.rows("FROM duckdb_tables()"):
            return 0
        what = "only released prices" if is_public(session) else "a database that pcm did not make"
        cause = f"is {what}. Choose another --db."
        raise BadInput(Fault(str(path), cause)) from None
    if version > latest_version():
        cause = f"has format version {version}, from a newer pcm. Upgrade pcm to open it."
        raise BadInput(Fault(str(path), cause))
    return version


def migrate(session: Session, version: int) -> None:
    """Run every script after `version`, within the caller's transaction."""
    for number, script in enumerate(migrations()[version:], version + 1):
        session.run(script)
        session.run("UPDATE store_format SET version = ?", number)
