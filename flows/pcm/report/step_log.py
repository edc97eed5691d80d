"""What each step of the pipeline found, for Prefect's log."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pcm.analysis.trade_off import dollars, trade_off
from pcm.report import wording
from pcm.store.database import Store
from pcm.store.inputs import clearable_dates, standing_tables
from pcm_core.result import Solved
from pcm_schemas.checks.faults import counted, figure
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result


def _ingested(store: Store) -> str:
    with store.read() as session:
        size = wording.market_in_brief(standing_tables(session))
        dates = counted(len(clearable_dates(session, with_submissions=False)), "date")
    return f"The folder has no faults: {size}, and {dates} with load and bids."


def _assembled(inputs: DayInputs) -> str:
    offering = counted(inputs.tables["bids"]["unit"].n_unique(), "unit")
    load_mwh = figure(float(inputs.tables["load"]["mw"].sum()))
    return (
        f"{inputs.trade_date} has {counted(inputs.hours, 'hour')}, offers from {offering}, and "
        f"{load_mwh} MWh of load. Units start from {inputs.starting_state}."
    )


def _solved(solved: Solved) -> str:
    on, options = solved.choice.outcome.schedule.energy_mw > 0, solved.options
    units = counted(len(on), "generating unit")
    start = f", starting from run {solved.started_from}" if solved.started_from else ""
    stop = " The time limit stopped it." if solved.hit_time_limit else ""
    return (
        f"Solved by {options.mechanism} with {options.pricing} pricing in {solved.seconds:.1f} s"
        f"{start}. It runs {on.any(axis=1).sum():,} of {units}.{stop}"
    )


def _settled(result: Result) -> str:
    run = result.summary
    paid = f"The payment is {dollars(run.payment)}, and the bid cost {dollars(run.bid_cost)}."
    return " ".join([paid, *trade_off(run.model_dump())])


def _audited(result: Result) -> str:
    return f"The audit passed. Status: {wording.proof(result.summary.model_dump())}."


def _published(found: tuple[Mapping[str, Any], bool]) -> str:
    run, changed = found
    return f"{'Published' if changed else 'Still current:'} {wording.headline(run)}"


def _reported(path: Path) -> str:
    return f"Wrote {path}"


# By the name of a step: the function that turns what it returned into a line of the log.
LOG_LINES: dict[str, Callable[[Any], str]] = {
    "ingest": _ingested,
    "assemble inputs": _assembled,
    "solve": _solved,
    "settle": _settled,
    "audit": _audited,
    "publish": _published,
    "report": _reported,
}
