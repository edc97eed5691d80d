"""Whether each current run starts from the current run before it."""

from collections.abc import Collection
from dataclasses import replace
from datetime import date

from flows.store.inputs import current_runs, day_before, load_inputs, run_before, source_name
from flows.store.session import Session
from schemas.checks.faults import listed
from schemas.inputs import CARRIED, DayInputs


def _starts(inputs: DayInputs) -> set[tuple[object, ...]]:
    units, stores = inputs.tables["units"], inputs.tables["storage"]
    tables = units["unit", "initial_hours", "initial_mw"], stores["unit", "initial_mwh"]
    return {row for table in (*tables, inputs.carried) for row in table.rows()}


def _units_that_differ(session: Session, input_hash: str, earlier_run_id: int) -> list[str]:
    inputs = load_inputs(session, input_hash)
    wanted = day_before(session, earlier_run_id).carry_into(
        replace(inputs, carried=CARRIED.to_frame())
    )
    return sorted({str(row[0]) for row in _starts(inputs) ^ _starts(wanted)})


def breaks(session: Session, days: Collection[date]) -> dict[date, str]:
    """For each of these days whose current run does not, a sentence that says so."""
    current, found = current_runs(session), {}
    dates = {run_id: day for day, run_id in current.items()}
    query = "SELECT trade_date, input_hash, starting_state FROM current_runs ORDER BY 1"
    for day, input_hash, source in session.rows(query):
        if day not in days:
            continue
        if (earlier := run_before(current, day)) is None:
            if source and source.startswith("run "):
                found[day] = f"{day} starts from {source}, which is no longer current."
        elif source == (wanted := source_name(earlier, dates[earlier])):
            continue
        # A revision that ends its day as the one before it did leaves the next day alone.
        elif units := _units_that_differ(session, input_hash, earlier):
            found[day] = (
                f"{day} does not follow from {wanted}, which leaves unit {listed(units, 3)} in "
                "another state."
            )
    return found
