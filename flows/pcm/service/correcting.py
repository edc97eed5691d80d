"""Correcting a final day."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Any

from pcm.analysis.trade_off import dollars
from pcm.intake.correction_files import File, corrected_inputs
from pcm.intake.ingest import ingest_if_changed
from pcm.intake.readers.cells import Notify, ignore
from pcm.intake.receipts import storable
from pcm.releases import announce, holds, release_due
from pcm.request import Request
from pcm.store import inputs as stored
from pcm.store import runs
from pcm.store.continuity import breaks
from pcm.store.final_start import FinalStart
from pcm.store.pending import Tracker
from pcm.store.session import Session
from pcm_core.clearing import correct_day
from pcm_core.correction import Final
from pcm_core.rerun import Current
from pcm_schemas.checks.faults import listed
from pcm_schemas.errors import BadInput, Fault, Infeasible
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result


@dataclass(frozen=True, eq=False)
class Correction:
    """A stored correction, beside the run that it replaced."""

    run: dict[str, Any]
    inputs: DayInputs
    result: Result
    before: Current
    held_because: str | None  # why it is not released yet, if it is not
    to_clear_again: date | None  # an open next day that now starts from another state
    warnings: list[str]  # on what the final days beside it keep


def correct(
    request: Request, day: date, files: Sequence[File], reason: str, notify: Notify = ignore
) -> Correction:
    """Correct a final day in one change of the store, and return the correction.

    Raises BadInput or Infeasible with nothing changed.
    """
    store, folder = request.store, request.folder
    if not reason.strip():
        raise BadInput(Fault("--why", "needs a reason, which goes on record."))
    if not store.exists:
        raise BadInput(Fault(str(store.path), "does not exist, so no day is final."))
    files = [(storable(name), received) for name, received in files]
    with store.lock("clear", notify):
        with store.read() as session:
            before, commitment_run_id = _final_run(session, day)
            inputs = corrected_inputs(before.inputs, files, stored.market_settings(session), notify)
            first_inputs, cleared = runs.load_run(session, commitment_run_id)
            earlier = _day_before(session, day)
            next_day, final_start = _next_day(session, day)
            end = stored.day_before(session, before.run_id)
        needs = final_start.needs(end) if final_start else None
        inputs = replace(  # so that a correction can undo one that restarted a unit
            inputs,
            tables={**inputs.tables, "units": first_inputs.tables["units"]},
            carried=first_inputs.carried,
            starting_state=cleared.summary.starting_state or inputs.starting_state,
        )
        inputs, result = _following(earlier, inputs, Final(before, cleared, needs))
        if final_start:
            _refuse_a_break(final_start, end, inputs, result)

        try:
            ingest_if_changed(folder, store)  # for `approval` as it is now set
        except BadInput:
            notify("The folder has faults, so approval is as it was last read. Run pcm check.")
        with store.change() as session:
            stored.save_inputs(session, inputs)
            run_id = runs.save_run(session, result)
            _record(session, day, run_id, before.run_id, commitment_run_id, files, reason)
            runs.make_current(session, day, run_id)
            release_due(session, folder, store)
            run = runs.run_row(session, run_id)
            held = holds(session, folder, store, runs.unreleased(session)).get(day)
            is_due = next_day and Tracker(store).ready(session, datetime.now(UTC), [next_day])
            warnings = [f"Warning: {said}" for said in breaks(session, [day]).values()]
    announce(folder, store)
    if final_start:
        warnings += _moved_pools(final_start.inputs, before.result, result)
    return Correction(run, inputs, result, before, held, next_day if is_due else None, warnings)


def _final_run(session: Session, day: date) -> tuple[Current, int]:
    """The day's current run, and the id of the run whose commitment a correction keeps."""
    if (run_id := stored.current_run(session, day)) is None:
        raise BadInput(Fault("--date", f"{day} has no run, and only a final day is corrected."))
    if day not in runs.closed_days(session):
        cause = f"{day} is not final. While it is open, change it with pcm submit."
        raise BadInput(Fault("--date", cause))
    run, (inputs, result) = runs.run_row(session, run_id), runs.load_run(session, run_id)
    return Current(run_id, inputs, result), run["commitment_run_id"] or run_id


def _day_before(session: Session, day: date) -> stored.DayBefore | None:
    """How the cleared day before this one now ends, unless this one already fails to follow it."""
    run_id = stored.run_before(stored.current_runs(session), day)
    return stored.day_before(session, run_id) if run_id and not breaks(session, [day]) else None


def _following(
    earlier: stored.DayBefore | None, inputs: DayInputs, final: Final
) -> tuple[DayInputs, Result]:
    """Return the corrected day's inputs and result, such that it follows from the day before.

    That day may have been corrected too. A unit then keeps its stored start, unless its new
    schedule could not follow from where that day now leaves it.
    """
    source, restarted = inputs.starting_state, set[str]()
    while True:
        try:
            result = correct_day(inputs, final)
        except Infeasible as error:
            if restarted:
                raise Infeasible(f"{error}\n  Units start from {inputs.starting_state}.") from None
            raise
        start = FinalStart(inputs, result.schedules, result.reserve_awards)
        if not earlier or not (units := start.misfits(earlier).keys() - restarted):
            return inputs, result
        restarted |= units
        said = f"{source}, but {listed(sorted(restarted), 5)} from {earlier.source}"
        inputs = replace(start.restarting(units, earlier), starting_state=said)


def _next_day(session: Session, day: date) -> tuple[date | None, FinalStart | None]:
    """The cleared day that starts from this one, if any, and how it begins if it is final."""
    current = stored.current_runs(session)
    later = min((other for other in current if other > day), default=None)
    if later is None or stored.run_before(current, later) != current[day]:
        return None, None
    is_final = later in runs.closed_days(session)
    return later, FinalStart.of(session, current[later]) if is_final else None


def _refuse_a_break(
    final_start: FinalStart, before: stored.DayBefore, inputs: DayInputs, result: Result
) -> None:
    """Raise Infeasible if the offers turn a unit on or off so that the next day cannot follow."""
    ends = result.schedules, result.storage_schedules
    after = stored.DayBefore(inputs.tables["units"], before.storage, *ends, before.source)
    already, hour = final_start.misfits(before), result.schedules["hour"].sort()[-1]
    if lines := [
        f"Hour {hour}: unit {unit} needs {need} at the end of the day."
        for unit, need in sorted(final_start.misfits(after).items())
        if unit not in already
    ]:
        said = (
            f"{result.summary.trade_date} could not end as {final_start.inputs.trade_date} began, "
            "and that day is final."
        )
        raise Infeasible("\n  ".join([said, *lines]))


def _moved_pools(next_day: DayInputs, before: Result, now: Result) -> list[str]:
    """A warning for each storage unit whose pool now has another cost than the next day took."""
    old, new = (dict(run.storage_schedules["unit", "carried_cost"].rows()) for run in (before, now))
    return [
        f"Warning: unit {unit} now carries {dollars(new[unit])} of charging cost past midnight. "
        f"{next_day.trade_date} is final, and keeps the {dollars(cost)} that it started with."
        for unit, _, _, cost in next_day.carried_by("storage").rows()
        if unit in new and abs(new[unit] - cost) >= 0.01 and new[unit] != old[unit]
    ]


def _record(
    session: Session,
    day: date,
    run_id: int,
    corrected_run_id: int,
    commitment_run_id: int,
    files: Sequence[File],
    reason: str,
) -> None:
    session.insert(
        "corrections",
        run_id=run_id,
        trade_date=day,
        corrected_at=datetime.now(UTC),
        corrected_run_id=corrected_run_id,
        commitment_run_id=commitment_run_id,
        reason=storable(reason.strip()),
    )
    for position, (name, received) in enumerate(files, 1):
        session.insert(
            "correction_files",
            run_id=run_id,
            trade_date=day,
            position=position,
            file=name,
            sha256=received.sha256,
            size_bytes=received.size_bytes,
            content=received.content,
        )
