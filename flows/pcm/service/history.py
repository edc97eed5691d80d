"""Prefect's own history, which it writes in place. Nothing of the market depends on it."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from pcm.drafts import recoveries

HISTORY_DAYS = 30
_DATABASE = "prefect.db"


def _ask(home: Path, query: str) -> list[Any]:
    address = f"{(home / _DATABASE).as_uri()}?mode=ro"
    with closing(sqlite3.connect(address, uri=True)) as database:
        return database.execute(query).fetchall()


def is_damaged(home: Path) -> bool:
    """Whether Prefect's database is damaged or missing. This is safe while the server runs."""
    if not (home / _DATABASE).exists() or not (home / _DATABASE).stat().st_size:
        return True
    try:
        return _ask(home, "PRAGMA quick_check") != [("ok",)]
    except UnicodeDecodeError:  # its complaint quotes the damage
        return True
    except sqlite3.DatabaseError as error:
        # Anything else, such as a full disk, is no reason to give it up.
        return error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))


def _is_unused(home: Path) -> bool:
    try:
        return not _ask(home, "SELECT 1 FROM flow_run LIMIT 1")
    except sqlite3.DatabaseError as error:
        return "no such table" in str(error)


def make_fit(home: Path) -> None:
    """Set a damaged history aside, or delete an unfinished one. No server may be running."""
    # The memo says what the database holds, so it goes first.
    files = [*home.glob("memo_store.toml"), *sorted(home.glob(f"{_DATABASE}*"), reverse=True)]
    if (home / _DATABASE).exists() and is_damaged(home):
        aside = home / "damaged"
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir()
        for path in filter(Path.exists, files):
            path.replace(aside / path.name)
        recoveries.warning(
            "Prefect's history was damaged, so it starts a new one. The old one is in %s. "
            "The market's own records are not affected.",
            aside,
        )
    elif not (home / _DATABASE).exists() or _is_unused(home):
        # Prefect cannot finish making its tables after a kill.
        for path in files:
            path.unlink(missing_ok=True)
    # It copies its pages in place too.
    shutil.rmtree(home / "ui", ignore_errors=True)
