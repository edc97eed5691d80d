"""`pcm sql`. It loads DuckDB and no other large library, so that it answers at once."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import duckdb

from pcm.analysis.formulas import SIGNED_NUMBER, STARTS_A_FORMULA
from pcm.cli.location import folder_of
from pcm.cli.terminal import say_json, say_table
from pcm.store.database import store_in
from pcm.store.public_file import read_if_public
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault

_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_ESCAPE_FORMULAS = f"""CASE WHEN regexp_matches(COLUMNS(*), '{STARTS_A_FORMULA}')
    AND NOT regexp_matches(COLUMNS(*), '{SIGNED_NUMBER}')
    THEN '''' || COLUMNS(*) ELSE COLUMNS(*) END"""


def _only_reads(session: Session, sql: str) -> bool:
    """Return whether the SQL is only a query.

    A read-only connection is not enough: it could detach its file, and attach it again for writing.
    """
    statements = session.connection.extract_statements(sql)
    kinds = [statement.type.name for statement in statements]
    if kinds == ["EXPLAIN"]:
        query, found = re.subn(r"(?is)^\s*explain(\s+analy[sz]e|\s*\([^)]*\))?", "", sql)
        return bool(found) and _only_reads(session, query)
    # PIVOT is parsed as MULTI. Alone, none of these three can write.
    return set(kinds) == {"SELECT"} or kinds in (["MULTI"], ["PRAGMA"], ["CALL"])


def _csv_cell(text: str | None) -> str:
    """Return a CSV cell. Unlike the csv module, this tells empty text from NULL."""
    if text is None:
        return ""
    if not text or _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _say_csv(answer: duckdb.DuckDBPyRelation) -> None:
    rows = answer.select("COLUMNS(*)::TEXT").select(_ESCAPE_FORMULAS).fetchall()
    sys.stdout.write("".join(",".join(map(_csv_cell, r)) + "\n" for r in [answer.columns, *rows]))


@contextmanager
def _opened(args: Namespace) -> Iterator[Session]:
    """Yield a session on the store, or on the public file if --db names one."""
    with ExitStack() as held:
        session = args.db and held.enter_context(read_if_public(args.db))
        yield session or held.enter_context(store_in(folder_of(args), args.db).read())


def sql_command(args: Namespace) -> int:
    """Run a read-only query, and print its rows. Return the exit code."""
    with _opened(args) as session:
        try:
            if not _only_reads(session, args.query):
                raise BadInput(Fault("QUERY", "must be a query. pcm sql changes nothing."))
            # A relation gives each column a name of its own, as JSON and CSV need.
            answer = session.connection.sql(args.query)
            if answer is None:
                raise BadInput(Fault("QUERY", "is not a query that returns rows."))
            answer = answer.select("*")
            names = answer.columns
            if args.format == "csv":
                _say_csv(answer)
            elif args.format == "json":
                say_json([dict(zip(names, row)) for row in answer.fetchall()])
            else:
                say_table(names, answer.fetchall(), decimals=4)
        except duckdb.Error as error:
            raise BadInput(Fault("QUERY", str(error))) from None
    return 0
