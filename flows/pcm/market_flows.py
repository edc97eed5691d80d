"""The Prefect flows. Their tasks only wrap the pipeline's steps."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow, get_client, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun, State
from prefect.client.schemas.sorting import FlowRunSort
from prefect.events import emit_event
from prefect.runtime import flow_run
from prefect.states import Completed, Failed

from pcm.causes import rerun_cause
from pcm.events import Payloads, emit_by_client, emit_if_known, emit_rerun_needed, resource_id
from pcm.intake.inbox import take_inbox, waiting
from pcm.intake.ingest import has_changed
from pcm.intake.readers.cells import Notify, ignore
from pcm.pipeline import Cleared, Pipeline, T
from pcm.report.artifact import day_artifact, message_artifact
from pcm.report.page import prune_reports, write_report
from pcm.report.step_log import LOG_LINES
from pcm.report.wording import DAILY_RUN, attention, describe, headline, run_name
from pcm.request import Request
from pcm.service.history import HISTORY_DAYS
from pcm.store.database import Store
from pcm.store.inputs import clearable_dates, market_settings
from pcm.store.pending import Tracker
from pcm.store.runs import note_failure
from pcm_core.solver.budget import Reporter
from pcm_schemas.clock import day_after
from pcm_schemas.errors import BadInput, Fault, PcmError, StoreError

# A rerun waits for submissions to pause this long, so that a burst costs few solves.
_QUIET_SECONDS, _MOST_WAIT_SECONDS = 3.0, 60.0
_RECEIPTS_LOGGED = 20
_HISTORY = timedelta(days=HISTORY_DAYS)
BY_HAND, _LOOKING = "run by hand", "looking for changes"
_UP_TO_DATE = "Every day was already up to date."


def _worth_retrying(_task: Any, _run: Any, state: State[Any]) -> bool:
    return isinstance(state.result(raise_on_failure=False), StoreError)


def _says_something(record: logging.LogRecord) -> bool:
    return not record.getMessage().startswith("Finished in state Completed()")


def quieten_tasks() -> None:
    """Drop the "Finished in state Completed()" line from each task's log."""
    logging.getLogger("prefect.task_runs").addFilter(_says_something)


def _emit_from_flow(store: Store, name: str, payloads: Payloads) -> bool:
    """Emit as a command does, or else to the flow's own server. Returns whether one took it."""
    with suppress(Exception):  # the next flow run tries again
        return emit_if_known(store, name, payloads) or emit_by_client(store, name, payloads)
    return False


class FlowPipeline(Pipeline):
    """Runs each step as a task that logs what it found. Each day gets a report and an artifact."""

    def __init__(
        self,
        request: Request,
        cause: str | None,
        tell: Notify = ignore,
        reporter: Reporter | None = None,
        show: Callable[[Cleared], None] | None = None,
    ) -> None:
        """`cause` is why the flow runs. If it is None, each day has a cause of its own."""
        super().__init__(request, self._notify, reporter, show)
        self._tell, self._cause, self.emit = tell, cause, _emit_from_flow
        self._causes: dict[date, str] = {}  # of the days begun so far
        self._subject = run_name(request.market, [], cause or _LOOKING)
        quieten_tasks()

    def _notify(self, text: str) -> None:
        get_run_logger().info("%s", text)
        self._tell(text)

    def step(self, name: str, work: Callable[[], T]) -> T:
        # A closure, so that Prefect neither copies nor hashes a day's tables.
        @task(
            name=name,
            task_run_name=lambda: f"{name} {self._subject}",  # a string would be a template
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=2,
            retry_delay_seconds=[1, 4],
            retry_condition_fn=_worth_retrying,
        )
        def run() -> T:
            found = work()
            get_run_logger().info("%s", LOG_LINES[name](found))
            return found

        return run()

    def starting(self, day: date) -> None:
        with self.store.read() as session:
            rerun = None if self._cause == BY_HAND else rerun_cause(session, day)
        self._causes[day] = f"rerun for {rerun[0]}" if rerun else self._cause or "first clearing"
        for receipt in rerun[1][-_RECEIPTS_LOGGED:] if rerun else ():
            get_run_logger().info("%s", receipt)
        self._subject = run_name(self.request.market, [day], self._causes[day])
        # The first day's cause is what the later ones follow from.
        self._rename(next(iter(self._causes.values())))

    def _rename(self, cause: str) -> None:
        """Name the flow run for the days begun so far, which are not known when it is created."""
        name = run_name(self.request.market, self._causes, cause)
        with suppress(Exception), get_client(sync_client=True) as client:
            client.update_flow_run(flow_run.id, name=name)

    def finished(self, cleared: Cleared) -> Cleared:
        logger, run, result = get_run_logger(), cleared.run, cleared.result
        if run and result:
            try:
                report = self.step("report", partial(write_report, self.store, run["run_id"]))
                cleared = replace(cleared, report=report)
                prune_reports(self.store)
            except Exception as error:  # the result is published, and stays so
                self.notify(f"The report could not be written: {error}")
            for text in attention(run, result):
                logger.warning("%s", text)
        else:
            logger.error("%s", describe(cleared))
        _artifact(day_artifact(self.request.market, cleared))
        about = {name: str(value) for name, value in (cleared.run or {}).items()}
        self._emit(cleared.error, **about | {"trade_date": str(cleared.day)})
        return super().finished(cleared)

    def _emit(self, error: PcmError | None, **payload: str) -> None:
        emit_event(
            event="pcm.day.failed" if error else "pcm.day.published",
            resource={
                "prefect.resource.id": resource_id(self.store),
                "prefect.resource.name": self.request.folder.name,
            },
            payload=payload | ({"kind": error.kind, "message": str(error)} if error else {}),
        )

    def conclude(self, work: Callable[[], list[Cleared]]) -> tuple[list[Cleared], State[Any]]:
        """Do the work, leave an artifact, and return the days and the flow's final state."""
        try:
            days = work()
        except PcmError as error:
            self._emit(error)
            _artifact(message_artifact(f"{self.request.market} was not cleared", str(error)))
            raise
        if not days:
            if self._cause is None:
                self._rename("nothing to clear")
            get_run_logger().info(_UP_TO_DATE)
            _artifact(message_artifact(self.request.market, _UP_TO_DATE))
        if errors := [f"{day.day}: {day.error}" for day in days if day.error]:
            return days, Failed(message=errors[0])
        return days, Completed(message=" ".join(headline(day.run) for day in days[-3:] if day.run))


def _artifact(markdown: str) -> None:
    with suppress(Exception):  # the store has the facts, whether or not the server is up
        heading = markdown.partition("\n")[0].lstrip("# ")
        create_markdown_artifact(markdown, key="pcm-summary", description=heading)


def run_flow(pipeline: FlowPipeline) -> list[Cleared]:
    """Clear the requested dates as one flow run in this process, and return each day's outcome."""
    done: list[Cleared] = []
    name = run_name(pipeline.request.market, [], BY_HAND)

    @flow(name="pcm-clear", flow_run_name=lambda: name, persist_result=False)
    def clear(folder: str) -> State[Any]:
        done[:], state = pipeline.conclude(pipeline.clear_dates)
        return state

    state = clear(str(pipeline.request.folder), return_state=True)
    if not done and not state.is_completed():
        state.result()  # raises what the flow raised
    return done


def _first_name() -> str:
    given = flow_run.parameters
    market = Request(folder=given["folder"]).market
    return run_name(market, [], DAILY_RUN if given.get("daily") else _LOOKING)


def _look_once_more(flow: object, flow_run: FlowRun, state: State[Any]) -> None:
    """Ask for another run if work came just as this one ended.

    The concurrency limit cancels a new run while this one holds the slot, even after its last look
    at the store. Prefect calls this hook once the slot is free, so no submission falls between.
    """
    request = Request(folder=flow_run.parameters["folder"], db=flow_run.parameters.get("db"))
    store = request.store
    if not state.is_completed():
        # `ready` leaves out a failure that is on record. Any other would start itself for ever.
        is_new = flow_run.start_time and _changed_since(store, flow_run.start_time)
        if not is_new or has_changed(request.folder, store):
            return
    with store.read() as session:
        ready = Tracker(store).ready(session, datetime.now(UTC))
    if ready:
        emit_rerun_needed(store, ready, "end of a run")


def _changed_since(store: Store, instant: datetime) -> bool:
    return store.path.exists() and store.path.stat().st_ctime > instant.timestamp()


@flow(
    name="pcm-market",
    flow_run_name=_first_name,
    persist_result=False,
    on_completion=[_look_once_more],
    on_failure=[_look_once_more],
)
def operate(
    folder: str, db: str | None = None, flags: dict[str, Any] | None = None, daily: bool = False
) -> State[Any]:
    """Take the inbox, then clear every day that is due or whose inputs have changed."""
    request = Request(folder=Path(folder), db=Path(db) if db else None, flags=flags or {})
    pipeline = FlowPipeline(request, DAILY_RUN if daily else None)

    def work() -> list[Cleared]:
        pipeline.ingest()
        if not request.store.is_locked("serve"):
            (request.store.state / "swept").touch()  # tells pcm status that a work pool is at it
        days = pipeline.clear_pending(partial(_wait_for_quiet, pipeline))
        if daily:
            days += _missing_tomorrow(pipeline)
            with suppress(Exception):  # the next daily run tries again
                prune_flow_runs(folder, datetime.now(UTC) - _HISTORY)
        return days

    return pipeline.conclude(work)[1]


def prune_flow_runs(folder: str, before: datetime) -> None:
    """Delete this market's finished flow runs. The server may be shared, and prunes none itself."""
    flows = FlowFilter.model_validate({"name": {"any_": [operate.name]}})
    ended = {"type": {"any_": ["COMPLETED", "FAILED", "CANCELLED", "CRASHED"]}}
    old = FlowRunFilter.model_validate({"state": ended, "expected_start_time": {"before_": before}})
    with get_client(sync_client=True) as client:
        others = 0
        while runs := client.read_flow_runs(
            flow_filter=flows, flow_run_filter=old, sort=FlowRunSort.ID_DESC, offset=others
        ):
            for run in runs:
                if run.parameters.get("folder") == folder:
                    client.delete_flow_run(run.id)
                else:
                    others += 1


def _wait_for_quiet(pipeline: Pipeline) -> None:
    """Take the inbox until submissions pause, or the longest wait is over."""
    folder, store = pipeline.request.folder, pipeline.store
    deadline = time.monotonic() + _MOST_WAIT_SECONDS
    while time.monotonic() < deadline:
        take_inbox(folder, store, pipeline.notify)
        with store.read() as session:
            latest = session.value("SELECT epoch(max(received_at)) FROM submissions") or 0
        arrivals = [arrived.timestamp() for arrived in waiting(folder, store).values()]
        if time.time() - max([latest, *arrivals]) >= _QUIET_SECONDS:
            return
        time.sleep(0.5)


def _missing_tomorrow(pipeline: FlowPipeline) -> list[Cleared]:
    """A failed outcome for tomorrow if it has no load or no bids, so that the operator hears."""
    with pipeline.store.read() as session:
        zone, dates = market_settings(session).timezone, clearable_dates(session)
    tomorrow = day_after(flow_run.scheduled_start_time, zone)
    if tomorrow in dates:
        return []
    cause = "has no load or no bids yet. It will be cleared when they arrive."
    error = BadInput(Fault(str(tomorrow), cause))
    note_failure(pipeline.store, error, day=tomorrow)
    pipeline.starting(tomorrow)
    return [pipeline.finished(Cleared(tomorrow, error=error))]
