"""`pcm frontier`: clearing each day at several caps, and storing the runs."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any

from pcm.analysis.frontier import checked_caps
from pcm.analysis.run_notes import WARNINGS_AND_REMARKS
from pcm.intake.ingest import ingest
from pcm.intake.readers.cells import Notify
from pcm.options import options_for
from pcm.request import Request
from pcm.store import inputs as stored
from pcm.store import runs
from pcm.store.runs import note_failure
from pcm_core.clearing import clear_caps
from pcm_core.solver.budget import Reporter
from pcm_schemas.errors import PcmError


def store_frontiers(
    request: Request, caps: Sequence[float] | None, notify: Notify, reporter: Reporter | None
) -> Iterator[tuple[date, list[dict[str, Any]] | PcmError]]:
    """Clear each day at every cap, and yield the day with its stored runs or its error.

    Each day starts as `pcm clear` would start it. The runs never become current.
    """
    store, caps = request.store, checked_caps(caps)
    ingest(request.folder, store, notify)
    with store.read() as session:
        dates = request.among(stored.clearable_dates(session))
        options = options_for(
            stored.market_settings(session), {**request.flags, "mechanism": "pcm"}
        )
    for day in dates:
        try:
            with store.read() as session:
                inputs = stored.assemble(session, day)
            results = clear_caps(inputs, options, caps, reporter)
        except PcmError as error:
            note_failure(store, error, day=day, options=options, comparison=True)
            yield day, error
            continue
        with store.change() as session:
            stored.save_inputs(session, inputs)
            number = session.next_id("frontiers", "frontier_id")
            run_ids = [runs.save_run(session, result, comparison=True) for result in results]
            for run_id in run_ids:
                session.insert("frontiers", frontier_id=number, trade_date=day, run_id=run_id)
            query = (
                f"SELECT *, {WARNINGS_AND_REMARKS} FROM runs r WHERE run_id IN ? ORDER BY run_id"
            )
            rows = session.frame(query, run_ids).to_dicts()
        yield day, rows
