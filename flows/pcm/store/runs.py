"""Storing and finding runs, and what has happened to each day."""

from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

import polars as pl

from pcm.store.begun import INITIAL, last_runs
from pcm.store.database import Store
from pcm.store.inputs import clearable_dates, current_run, load_inputs, save_inputs
from pcm.store.session import Session
from pcm_schemas.errors import BadInput, Fault, PcmError
from pcm_schemas.inputs import RESULT_SETTINGS, DayInputs
from pcm_schemas.results import BESIDE, RESULT_TABLES, RULES_VERSION, Result, Summary
from pcm_schemas.rows import STANDING
from pcm_schemas.settings import Options
from pcm_schemas.shares import percent

_BCM_TABLES = [name for name in RESULT_TABLES if not name.startswith("surrogate")]


def save_run(session: Session, result: Result, comparison: bool = False) -> int:
    """Store an audited result, and return its run id. A comparison's run gets no revision."""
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


def _rules_of(session: Session, run_id: int) -> dict[str, Any]:
    names = ["mechanism", "pricing", "max_cost_rise", "rules_version"]
    columns = ", ".join([*names, *(f"s.{name}" for name in RESULT_SETTINGS)])
    query = f"SELECT {columns} FROM runs JOIN input_settings s USING (input_hash) WHERE run_id = ?"
    rules = dict(zip([*names, *RESULT_SETTINGS], session.rows(query, run_id)[0]))
    if (cap := rules["max_cost_rise"]) is not None:
        rules["max_cost_rise"] = percent(cap)
    return rules


def _differ(session: Session, table: str, *run_ids: int) -> bool:
    """Whether two runs have other standing data in it, leaving aside how units start."""
    rows = f"""SELECT t.* EXCLUDE ({", ".join(["input_hash", *INITIAL.get(table, [])])})
        FROM input_{table} t JOIN runs USING (input_hash) WHERE run_id = ?"""
    sums = f"SELECT (SELECT sum(hash(r)) FROM ({rows}) r)"
    return bool(session.value(sums, run_ids[0]) != session.value(sums, run_ids[1]))


def _changed_rules(session: Session, earlier_id: int, run_id: int) -> str | None:
    before, now = _rules_of(session, earlier_id), _rules_of(session, run_id)
    is_correction = session.value("SELECT 1 FROM corrections WHERE run_id = ?", run_id)
    if before["mechanism"] != now["mechanism"] or is_correction:  # it has no cap, like bcm
        del now["max_cost_rise"]

    def shown(value: Any) -> str:
        return str(value).lower() if isinstance(value, bool | None) else str(value)

    changed = [f"{n} {shown(now[n])}, not {shown(before[n])}" for n in now if now[n] != before[n]]
    changed += [f"other {name}" for name in STANDING if _differ(session, name, earlier_id, run_id)]
    return "; ".join(changed) or None


def make_current(session: Session, day: date, run_id: int) -> bool:
    """Make a run its day's current run. Returns False if it already was."""
    if current_run(session, day) == run_id:
        return False
    previous = last.run_id if (last := last_runs(session).get(day)) else None
    session.run("UPDATE runs SET is_current = (run_id = ?) WHERE trade_date = ?", run_id, day)
    session.insert(
        "publications",
        publication_id=session.next_id("publications", "publication_id"),
        published_at=datetime.now(UTC),
        trade_date=day,
        run_id=run_id,
        previous_run_id=None if previous == run_id else previous,
        changed_rules=previous and _changed_rules(session, previous, run_id),
    )
    return True


def lost_days(session: Session) -> list[date]:
    """The open days that still have a current run, but no load or no bids."""
    query = "SELECT trade_date FROM current_runs ANTI JOIN closed_days USING (trade_date)"
    days = {day for (day,) in session.rows(query)}
    return sorted(days.difference(clearable_dates(session))) if days else []


def _end_release(session: Session, day: date) -> None:
    update = "UPDATE releases SET ended_at = ? WHERE trade_date = ? AND ended_at IS NULL"
    session.run(update, datetime.now(UTC), day)


def withdraw_lost_days(session: Session) -> list[date]:
    """Withdraw the current run of each day that lost its load or bids, and return those days."""
    for day in (days := lost_days(session)):
        session.run("UPDATE runs SET is_current = false WHERE trade_date = ?", day)
        session.run(
            """UPDATE publications SET withdrawn_at = ? WHERE publication_id =
            (SELECT max(publication_id) FROM publications WHERE trade_date = ?)""",
            datetime.now(UTC),
            day,
        )
        _end_release(session, day)
    return days


def unreleased(session: Session) -> list[date]:
    """The days whose current run is not the one that is public."""
    query = "SELECT trade_date FROM current_runs ANTI JOIN released_runs USING (run_id) ORDER BY 1"
    return [day for (day,) in session.rows(query)]


def release(session: Session, day: date) -> None:
    """Make the day's current run the one that is public."""
    _end_release(session, day)
    run_id = current_run(session, day)
    session.insert("releases", trade_date=day, run_id=run_id, released_at=datetime.now(UTC))


def find_run(
    session: Session, inputs: DayInputs, options: Options, comparison: bool = False
) -> int | None:
    """The id of a stored run for these inputs and options, unless more time could improve on it.

    One that was cleared under earlier rules stands only until another is published. A correction
    chose no commitment, and so is never found.
    """
    last = None if comparison else last_runs(session).get(inputs.trade_date)
    found = session.rows(
        """SELECT run_id, next_date_hash FROM runs ANTI JOIN corrections USING (run_id)
        WHERE input_hash = ? AND mechanism = ? AND pricing = ? AND method = ? AND solver = ?
            AND gap_target = ? AND (NOT hit_time_limit OR time_limit >= ?)
            AND (revision IS NULL) = ? AND max_cost_rise IS NOT DISTINCT FROM ?
            AND (run_id = ? OR rules_version = ?)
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
        last and last.run_id,
        RULES_VERSION,
    )
    looks_ahead = inputs.settings.look_ahead_hours
    current = last.run_id if last and looks_ahead else None
    kept = _handovers(session, current) if current else []

    def fits(run_id: int, next_date_hash: str | None) -> bool:
        """Whether a run has the current handover, or else saw the same next date."""
        if kept:
            return _handovers(session, run_id) == kept
        return run_id == current or next_date_hash == inputs.next_date_hash

    return next((run_id for run_id, next_date_hash in found if fits(run_id, next_date_hash)), None)


def _handovers(session: Session, run_id: int) -> list[tuple[Any, ...]]:
    query = "SELECT * EXCLUDE (run_id) FROM handovers WHERE run_id = ? ORDER BY unit"
    return session.rows(query, run_id)


def run_row(session: Session, run_id: int) -> dict[str, Any]:
    """A run's row, with the `changed_rules` of its latest publication.

    `correction_reason` and `commitment_run_id` are None unless it is a correction.
    """
    rows = session.frame(
        """SELECT runs.*, (SELECT arg_max_null(changed_rules, publication_id) FROM publications
            WHERE run_id = $1) AS changed_rules, reason AS correction_reason, commitment_run_id
        FROM runs LEFT JOIN corrections USING (run_id) WHERE run_id = $1""",
        run_id,
    )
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
    """A stored run's inputs and result."""

    def result(row: dict[str, Any], prefix: str, **beside: Any) -> Result:
        query = "SELECT * EXCLUDE (run_id) FROM {} WHERE run_id = ? ORDER BY ALL"
        tables: dict[str, Any] = dict.fromkeys(RESULT_TABLES, pl.DataFrame())
        for name in _BCM_TABLES if prefix else RESULT_TABLES:
            tables[name] = session.frame(query.format(prefix + name), run_id)
        return Result(summary_of(row), **tables, **beside)

    row = run_row(session, run_id)
    beside: dict[str, Any] = {
        name: result(stored, f"{name}_")
        for name in BESIDE
        for stored in session.frame(f"FROM {name}_runs WHERE run_id = ?", run_id).to_dicts()
    }
    if kept := row["commitment_run_id"]:
        beside["kept_schedules"] = session.frame("FROM schedules WHERE run_id = ?", kept)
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
    """Record a failure in a change of its own. An error in doing so is ignored."""
    with suppress(PcmError), store.change() as session:
        record_failure(session, error, **about)


def closed_days(session: Session) -> set[date]:
    return {day for (day,) in session.rows("SELECT trade_date FROM closed_days")}
