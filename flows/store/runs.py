"""Storing and finding runs, and what has happened to each day."""

from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

import polars as pl

from flows.store.database import Store
from flows.store.inputs import current_run, load_inputs, save_inputs
from flows.store.session import Session
from schemas.errors import BadInput, Fault, PcmError
from schemas.inputs import DayInputs
from schemas.results import BESIDE, RESULT_TABLES, RULES_VERSION, Result, Summary
from schemas.settings import Options

_BCM_TABLES = [name for name in RESULT_TABLES if not name.startswith("surrogate")]


def save_run(session: Session, result: Result, comparison: bool = False) -> int:
    """Store an audited result. A comparison's run gets no revision and never becomes current."""
    run_id = session.next_id("runs", "run_id")
    revision = session.value(
        "SELECT coalesce(max(revision), 0) + 1 FROM runs WHERE trade_date = ?",
        result.summary.trade_date,
    )
    session.insert(
        "runs",
        run_id=run_id,
        created_at=datetime.now(UTC),
        revision=None if comparison else revision,
        is_current=False,
        **result.summary.model_dump(),
    )
    for table in RESULT_TABLES:
        session.append(table, getattr(result, table), run_id=run_id)
    for name in BESIDE:
        if other := getattr(result, name):
            session.insert(f"{name}_runs", run_id=run_id, **other.summary.model_dump())
            for table in _BCM_TABLES:
                session.append(f"{name}_{table}", getattr(other, table), run_id=run_id)
    return run_id


def make_current(session: Session, day: date, run_id: int) -> bool:
    """Returns whether that changed anything."""
    previous = current_run(session, day)
    if previous == run_id:
        return False
    session.run("UPDATE runs SET is_current = (run_id = ?) WHERE trade_date = ?", run_id, day)
    session.insert(
        "publications",
        publication_id=session.next_id("publications", "publication_id"),
        published_at=datetime.now(UTC),
        trade_date=day,
        run_id=run_id,
        previous_run_id=previous,
    )
    return True


def find_run(
    session: Session, inputs: DayInputs, options: Options, comparison: bool = False
) -> int | None:
    """An earlier result for these inputs and options, unless more time could improve on it.

    One that was cleared under earlier rules stands only while it is current.
    """
    found = session.rows(
        """SELECT run_id, next_date_hash FROM runs
        WHERE input_hash = ? AND mechanism = ? AND pricing = ? AND method = ? AND solver = ?
            AND gap_target = ? AND (NOT hit_time_limit OR time_limit >= ?)
            AND (revision IS NULL) = ? AND max_cost_rise IS NOT DISTINCT FROM ?
            AND (is_current OR rules_version = ?)
        ORDER BY is_current DESC, run_id DESC""",
        inputs.input_hash,
        options.mechanism,
        options.pricing,
        options.method,
        options.solver,
        options.gap,
        options.time_limit,
        comparison,
        options.max_cost_rise,
        RULES_VERSION,
    )
    looks_ahead = inputs.settings.look_ahead_hours
    current = current_run(session, inputs.trade_date) if looks_ahead and not comparison else None
    kept = _handovers(session, current) if current else []

    def fits(run_id: int, next_date_hash: str | None) -> bool:
        """The current run and its handover stand, whatever the next date now holds."""
        if kept:
            return _handovers(session, run_id) == kept
        return run_id == current or next_date_hash == inputs.next_date_hash

    return next((run_id for run_id, next_date_hash in found if fits(run_id, next_date_hash)), None)


def _handovers(session: Session, run_id: int) -> list[tuple[Any, ...]]:
    query = "SELECT * EXCLUDE (run_id) FROM handovers WHERE run_id = ? ORDER BY unit"
    return session.rows(query, run_id)


def run_row(session: Session, run_id: int) -> dict[str, Any]:
    rows = session.frame("FROM runs WHERE run_id = ?", run_id)
    if not rows.height:
        raise BadInput(Fault("--run", f"there is no run {run_id}."))
    return rows.row(0, named=True)


def summary_of(row: dict[str, Any]) -> Summary:
    return Summary(**{name: row[name] for name in Summary.model_fields})


def options_of(row: dict[str, Any]) -> Options:
    """The options that a run was cleared with."""
    given = {name: row[name] for name in Options.model_fields if name in row}
    return Options(**given | {"gap": row["gap_target"]})


def load_run(session: Session, run_id: int) -> tuple[DayInputs, Result]:
    def result(row: dict[str, Any], prefix: str, **beside: Any) -> Result:
        query = "SELECT * EXCLUDE (run_id) FROM {} WHERE run_id = ? ORDER BY ALL"
        tables: dict[str, Any] = dict.fromkeys(RESULT_TABLES, pl.DataFrame())
        for name in _BCM_TABLES if prefix else RESULT_TABLES:
            tables[name] = session.frame(query.format(prefix + name), run_id)
        return Result(summary_of(row), **tables, **beside)

    row = run_row(session, run_id)
    beside = {
        name: result(stored, f"{name}_")
        for name in BESIDE
        for stored in session.frame(f"FROM {name}_runs WHERE run_id = ?", run_id).to_dicts()
    }
    return load_inputs(session, row["input_hash"]), result(row, "", **beside)


def record_failure(
    session: Session,
    error: PcmError,
    day: date | None = None,
    input_hash: str | None = None,
    options: Options | None = None,
    inputs: DayInputs | None = None,
    comparison: bool = False,
) -> None:
    if inputs:
        save_inputs(session, inputs)
    session.insert(
        "failures",
        failure_id=session.next_id("failures", "failure_id"),
        failed_at=datetime.now(UTC),
        trade_date=day,
        input_hash=input_hash,
        mechanism=options and options.mechanism,
        pricing=options and options.pricing,
        is_comparison=comparison,
        kind=error.kind,
        is_passing=error.passing,
        message=str(error),
    )


def note_failure(store: Store, error: PcmError, **about: Any) -> None:
    """Put a failure on record, if the store will take it. The failure itself matters more."""
    with suppress(PcmError), store.change() as session:
        record_failure(session, error, **about)


def closed_days(session: Session) -> set[date]:
    return {day for (day,) in session.rows("SELECT trade_date FROM closed_days")}
