"""Whether each current run starts from the current run before it."""

from collections.abc import Collection
from dataclasses import replace
from datetime import date

from pcm.store.begun import with_first_states
from pcm.store.final_start import FinalStart
from pcm.store.inputs import (
    current_runs,
    day_before,
    load_inputs,
    run_before,
    source_name,
    standing_tables,
)
from pcm.store.session import Session
from pcm_schemas.checks.faults import listed
from pcm_schemas.fleet import fleet_on
from pcm_schemas.inputs import CARRIED, DayInputs


def _starts(inputs: DayInputs) -> set[tuple[object, ...]]:
    units, storage = inputs.tables["units"], inputs.tables["storage"]
    tables = units["unit", "initial_hours", "initial_mw"], storage["unit", "initial_mwh"]
    return {row for table in (*tables, inputs.carried) for row in table.rows()}


def _units_that_differ(session: Session, input_hash: str, earlier_run_id: int | None) -> list[str]:
    """The units that start otherwise than the earlier run leaves them, or the folder has them."""
    inputs = load_inputs(session, input_hash)
    wanted = replace(inputs, carried=CARRIED.to_frame())
    if earlier_run_id:
        wanted = day_before(session, earlier_run_id).carry_into(wanted)
    else:
        first = with_first_states(
            inputs.tables, fleet_on(standing_tables(session), inputs.trade_date)
        )
        wanted = replace(wanted, tables={**inputs.tables, **first})
    return sorted({str(row[0]) for row in _starts(inputs) ^ _starts(wanted)})


def _units_that_break(
    session: Session, day: date, input_hash: str, earlier: int | None
) -> list[str]:
    """As `_units_that_differ`, but a final day need only be able to follow a correction.

    Each unit must have started from one of that day's final runs.
    """
    final_runs = session.rows(
        """SELECT corrected_run_id FROM corrections WHERE run_id <= $1
        AND trade_date = (SELECT trade_date FROM corrections WHERE run_id = $1)
        AND $2 IN (SELECT trade_date FROM closed_days) ORDER BY 1""",
        earlier,
        day,
    )
    units = _units_that_differ(session, input_hash, earlier)
    others = (_units_that_differ(session, input_hash, run) for (run,) in final_runs)
    if earlier and units and not set(units).intersection(*others):
        start = FinalStart.of(session, current_runs(session)[day])
        return sorted(start.misfits(day_before(session, earlier)))
    return units


def breaks(session: Session, days: Collection[date]) -> dict[date, str]:
    """For each of these days that does not follow from the day before, a sentence that says so."""
    current, found = current_runs(session), {}
    names = {run_id: source_name(run_id, day) for day, run_id in current.items()}
    query = "SELECT trade_date, input_hash, coalesce(starting_state, '') FROM current_runs"
    for day, input_hash, source in sorted(row for row in session.rows(query) if row[0] in days):
        if earlier := run_before(current, day):
            is_sure = source == names[earlier]
            said = f"does not follow from {names[earlier]}"
        else:
            is_sure = not source.startswith("run ")
            said = f"starts from {source}, which is no longer current"
        # A revision that ends its day as the one before it did leaves the next day alone.
        if not is_sure and (units := _units_that_break(session, day, input_hash, earlier)):
            found[day] = f"{day} {said}. It has another starting state for {listed(units, 3)}."
    return found
