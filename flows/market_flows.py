"""The Prefect flows. Their tasks only wrap the pipeline's steps."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.events import emit_event
from prefect.runtime import flow_run
from prefect.states import Completed, Failed

from flows.intake.inbox import take_inbox, waiting
from flows.intake.ingest import ingest_if_changed
from flows.pipeline import Cleared, Pipeline, T
from flows.report.page import prune_reports, write_report
from flows.report.wording import describe
from flows.request import Request
from flows.store.inputs import clearable_dates, market_settings
from flows.store.runs import note_failure
from schemas.errors import BadInput, Fault, PcmError, StoreError

# A rerun waits for submissions to pause this long, so that a burst costs few solves.
_QUIET_SECONDS, _MOST_WAIT_SECONDS = 3.0, 60.0


def _worth_retrying(_task: Any, _run: Any, state: State[Any]) -> bool:
    return isinstance(state.result(raise_on_failure=False), StoreError)


class FlowPipeline(Pipeline):
    """Runs each step as a task, and gives each day a report and an event."""

    @cached_property
    def _summaries(self) -> list[str]:
        return []

    def step(self, name: str, work: Callable[[], T]) -> T:
        # A closure, so that Prefect neither copies nor hashes a day's tables.
        @task(
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=2,
            retry_delay_seconds=[1, 4],
            retry_condition_fn=_worth_retrying,
        )
        def run() -> T:
            return work()

        return run()

    def finished(self, cleared: Cleared) -> Cleared:
        if cleared.run:
            try:
                report = self.step(
                    "report", partial(write_report, self.store, cleared.run["run_id"])
                )
                cleared = replace(cleared, report=report)
                prune_reports(self.store)
            except Exception as error:  # the result is published, and stays so
                self.notify(f"The report could not be written: {error}")
        self._summaries.append(describe(cleared))
        get_run_logger().info("%s", self._summaries[-1])
        about = {name: str(value) for name, value in (cleared.run or {}).items()}
        self._emit(cleared.error, **about | {"trade_date": str(cleared.day)})
        return super().finished(cleared)

    def _emit(self, error: PcmError | None, **payload: str) -> None:
        emit_event(
            event="pcm.day.failed" if error else "pcm.day.published",
            resource={
                "prefect.resource.id": f"pcm.market.{self.store.path}",
                "prefect.resource.name": self.request.folder.name,
            },
            payload=payload | ({"kind": error.kind, "message": str(error)} if error else {}),
        )

    def conclude(self, work: Callable[[], list[Cleared]]) -> tuple[list[Cleared], State[Any]]:
        """Do the work, and leave a summary artifact however it ends."""
        try:
            days = work()
        except PcmError as error:
            self._emit(error)
            _artifact(str(error))
            raise
        _artifact("\n\n".join(self._summaries) or "Every day was already up to date.")
        errors = [f"{day.day}: {day.error}" for day in days if day.error]
        return days, Failed(message=errors[0]) if errors else Completed()


def _artifact(text: str) -> None:
    """In a code block with a fence that no id can close, so users' text stays text."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    with suppress(Exception):  # the store has the facts, whether or not the server is up
        create_markdown_artifact(f"{fence}\n{text}\n{fence}", key="pcm-summary")


def run_flow(pipeline: FlowPipeline) -> list[Cleared]:
    """`pcm run`: the dates asked for, as one flow run in this process."""
    done: list[Cleared] = []

    @flow(name="pcm-clear", persist_result=False)
    def clear(folder: str) -> State[Any]:
        done[:], state = pipeline.conclude(pipeline.clear_dates)
        return state

    state = clear(str(pipeline.request.folder), return_state=True)
    if not done and not state.is_completed():
        state.result()  # raises what the flow raised
    return done


@flow(name="pcm-market", persist_result=False)
def operate(
    folder: str, db: str | None = None, flags: dict[str, Any] | None = None, daily: bool = False
) -> State[Any]:
    """Take the inbox, then clear every day that is due or whose inputs have changed."""
    request = Request(folder=Path(folder), db=Path(db) if db else None, flags=flags or {})
    logger = get_run_logger()
    pipeline = FlowPipeline(request, partial(logger.info, "%s"))

    def work() -> list[Cleared]:
        pipeline.step("ingest", partial(ingest_if_changed, request.folder, request.store))
        if not request.store.is_locked("serve"):
            (request.store.state / "swept").touch()  # tells pcm status that a work pool is at it
        days = pipeline.clear_pending(partial(_wait_for_quiet, pipeline))
        return days + _missing_tomorrow(pipeline) if daily else days

    return pipeline.conclude(work)[1]


def _wait_for_quiet(pipeline: Pipeline) -> None:
    folder, store = pipeline.request.folder, pipeline.store
    deadline = time.monotonic() + _MOST_WAIT_SECONDS
    while time.monotonic() < deadline:
        take_inbox(folder, store, pipeline.notify)
        with store.read() as session:
            latest = session.value("SELECT epoch(max(received_at)) FROM submissions") or 0
        if time.time() - max([latest, *waiting(folder).values()]) >= _QUIET_SECONDS:
            return
        time.sleep(0.5)


def _missing_tomorrow(pipeline: FlowPipeline) -> list[Cleared]:
    """A daily run with nothing to clear is a failure that the operator must hear of."""
    with pipeline.store.read() as session:
        zone, dates = market_settings(session).timezone, clearable_dates(session)
    scheduled: datetime = flow_run.scheduled_start_time
    tomorrow = scheduled.astimezone(ZoneInfo(zone)).date() + timedelta(days=1)
    if tomorrow in dates:
        return []
    cause = "has no load or no bids yet. It will be cleared when they arrive."
    error = BadInput(Fault(str(tomorrow), cause))
    note_failure(pipeline.store, error, day=tomorrow)
    return [pipeline.finished(Cleared(tomorrow, error=error))]
