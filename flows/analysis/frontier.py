"""The saving at each cap on the rise in cost, from one search."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

from flows.analysis.trade_off import change_in, share
from flows.intake.ingest import ingest
from flows.intake.readers.cells import Notify
from flows.request import Request, options_for
from flows.store import inputs as stored
from flows.store import runs
from flows.store.runs import note_failure
from pcm_core.clearing import clear_caps
from pcm_core.solver.budget import Reporter
from schemas.errors import BadInput, Fault, PcmError

CAPS = (0.001, 0.005, 0.01, 0.03)
_MOST_CAPS = 20


def checked_caps(caps: Sequence[float] | None) -> list[float]:
    caps = sorted(set(CAPS if caps is None else caps))
    if not 0 < len(caps) <= _MOST_CAPS or not all(0 <= cap <= 10 for cap in caps):
        raise BadInput(Fault("--caps", f"needs 1 to {_MOST_CAPS} shares from 0 to 10. 0.01 is 1%."))
    return caps


def store_frontiers(
    request: Request, caps: Sequence[float] | None, notify: Notify, reporter: Reporter | None
) -> Iterator[tuple[date, list[dict[str, Any]] | PcmError]]:
    """Each day starts as `pcm clear` would start it. The runs never become current."""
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
            rows = [runs.run_row(session, run_id) for run_id in run_ids]
        yield day, rows


def frontier_table(rows: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    def line(run: Mapping[str, Any]) -> list[str]:
        saving, rise = change_in(run)
        return [
            f"{100 * run['max_cost_rise']:g}%",
            f"{run['payment']:,}",
            f"{saving:,}",
            share(saving, run["baseline_consumer_cost"]),
            f"{rise:,}",
            share(rise, run["baseline_bid_cost"]),
            str(run["run_id"]),
        ]

    header = ["cap", "payment $", "saving $", "saving", "cost rise $", "cost rise", "run"]
    return header, [line(run) for run in rows]
