"""The steps from a market folder to published results. `pcm clear` and the flows share them."""

import os
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pcm.events import Emit, emit_if_known
from pcm.intake.ingest import has_changed, ingest
from pcm.intake.readers.cells import Notify, ignore
from pcm.options import options_for
from pcm.releases import catch_up, holds, release_due
from pcm.request import Request
from pcm.store import inputs as stored
from pcm.store import runs
from pcm.store.approvals import unapproved
from pcm.store.begun import LastRun, has_begun, keep_dates, kept_dates, last_runs
from pcm.store.database import Stamp, Store
from pcm.store.pending import Tracker
from pcm.store.runs import note_failure
from pcm.store.session import Session
from pcm.upgrade.earlier_records import has_earlier_defaults
from pcm_core.clearing import audited, checked, settle_day, solve_day
from pcm_core.rerun import Current
from pcm_core.solver.budget import Reporter
from pcm_schemas.checks.faults import date_spans
from pcm_schemas.errors import BadInput, Fault, PcmError, StoreError, Unexpected
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result
from pcm_schemas.settings import Options, Settings

T = TypeVar("T")


@dataclass(frozen=True)
class Cleared:
    """What became of one day: its current run's row, or the error that left it as it was."""

    day: date
    run: dict[str, Any] | None = None
    solved: bool = False  # as opposed to reusing an earlier result
    changed: bool = False
    report: Path | None = None
    error: PcmError | None = None
    inputs: DayInputs | None = None
    result: Result | None = None


def _own_options(session: Session, last: LastRun, is_kept: bool) -> Options:
    """The options of a day's last run. `is_kept` if the day keeps that run's settings too."""
    run, settings = runs.run_row(session, last.run_id), stored.market_settings(session)
    if has_earlier_defaults(run, settings) and not is_kept:
        return options_for(settings, {"mechanism": run["mechanism"]})
    own = runs.options_of(run)
    if own.mechanism == "pcm":
        return own
    # bcm has no cap, so a flag that turns the day to pcm must not leave it uncapped.
    return own.model_copy(update={"max_cost_rise": settings.max_cost_rise})


class Pipeline:
    """Clears days one at a time. A subclass can run each step as a task, and follow each day."""

    def __init__(
        self,
        request: Request,
        notify: Notify = ignore,
        reporter: Reporter | None = None,
        show: Callable[[Cleared], None] | None = None,
    ) -> None:
        self.request, self.store = request, request.store
        self.notify, self.reporter, self._show = notify, reporter, show
        self.spent_seconds = 0.0  # of the next day's time limit
        self.emit: Emit = emit_if_known

    def step(self, name: str, work: Callable[[], T]) -> T:
        """Run one named step, and return its result."""
        return work()

    def starting(self, day: date) -> None:
        """Called before each day is cleared."""
        pass

    def finished(self, cleared: Cleared) -> Cleared:
        """Show a day's outcome, and return it without its tables."""
        if self._show:
            self._show(cleared)
        return replace(cleared, inputs=None, result=None)  # a year of them would fill the memory

    def plan(self) -> tuple[list[date], Options]:
        """Ingest the folder, and return the dates and options that the request means."""
        request, began = self.request, time.monotonic()
        self.ingest()
        self.spent_seconds += time.monotonic() - began
        with self.store.read() as session:
            dates = request.among(stored.clearable_dates(session))
            return dates, options_for(stored.market_settings(session), request.flags)

    def clear_dates(self) -> list[Cleared]:
        """Clear the dates asked for, then any later cleared day whose starting state changed."""
        with self.store.kept_open():
            dates, options = self.plan()
            with self.store.lock("clear", self.notify):
                done = self._clear_in_turn(dates, options)
                self._catch_up()
                self._name_the_unreleased([cleared.day for cleared in done if cleared.run])
                return done

    def _name_the_unreleased(self, days: list[date]) -> None:
        with self.store.read() as session:
            days = [day for day in runs.unreleased(session) if day in days]
            for day, why in holds(session, self.request.folder, self.store, days[:3]).items():
                self.notify(f"{day} is not public yet, since {why}")
            if more := unapproved(session).keys() & days[3:]:
                self.notify(f"Runs also wait for approval on {date_spans(more, 3)}.")

    def _catch_up(self) -> None:
        try:
            catch_up(self.request.folder, self.store, self.emit)
        except StoreError as error:  # what was cleared stands
            self.notify(str(error))

    def _clear_in_turn(self, dates: list[date], options: Options) -> list[Cleared]:
        with self.store.read() as session:
            closed, cleared = runs.closed_days(session), stored.current_runs(session)
        if self.request.first and set(dates) <= closed:
            raise BadInput(Fault("--date", f"{dates[0]} is final, so it cannot be cleared."))
        if final := sorted(closed & set(dates)):
            self.notify(f"{len(final)} final day(s) from {final[0]} were left as they are.")
        done = [self._clear(day, options) for day in dates if day not in closed]
        while (changed := [d.day for d in done if d.changed]) and (
            later := self._rerun_after(changed[-1], done[-1].day, cleared)
        ):
            done.append(self._clear_again(later, {}))
        return done

    def _rerun_after(self, changed: date, reached: date, cleared: Collection[date]) -> date | None:
        """The next cleared day, if it starts from the one that changed and is now out of date."""
        later = min((day for day in cleared if day > reached), default=None)
        if not later or later - changed > stored.MOST_AGE:
            return None
        with self.store.read() as session:
            return later if Tracker(self.store).ready(session, datetime.now(UTC), [later]) else None

    def ingest(self) -> None:
        self.step("ingest", self._ingest)

    def clear_pending(self, before_each: Callable[[], None]) -> list[Cleared]:
        """Clear each day that is due or has changed, looking again after each, until none is."""
        tracker, done = Tracker(self.store), list[Cleared]()
        with self.store.lock("clear", self.notify), self.store.kept_open():
            while True:
                before_each()
                if has_changed(self.request.folder, self.store):
                    self.ingest()
                # A failure may not have got on record, so it is the next run's to retry.
                failed = {cleared.day for cleared in done if cleared.error}
                with self.store.read() as session:
                    ready = [
                        d for d in tracker.ready(session, datetime.now(UTC)) if d not in failed
                    ]
                if not ready:
                    break
                done.append(self._clear_again(ready[0], self.request.flags))
            self._catch_up()
        return done

    def _clear_again(self, day: date, flags: Mapping[str, Any]) -> Cleared:
        """Clear a day with its last run's options, and once it has begun, its standing data."""
        with self.store.read() as session:
            settings = stored.market_settings(session)
            last = last_runs(session).get(day)
            keeps = last if has_begun(day, settings) else None
            base = _own_options(session, last, bool(keeps)) if last else settings
        return self._clear(day, base, flags, keeps)

    def _clear(
        self,
        day: date,
        base: Options | Settings,
        flags: Mapping[str, Any] | None = None,
        keeps: LastRun | None = None,
    ) -> Cleared:
        began, inputs, options = time.monotonic() - self.spent_seconds, None, None
        self.spent_seconds = 0.0
        try:
            self.starting(day)
            stamp = self.store.stamp
            inputs = self.step("assemble inputs", partial(self._assemble, day, keeps))
            options = options_for(base, flags or {})
            earlier = self._earlier(inputs, options)
            result = earlier or self._solve(inputs, options, time.monotonic() - began, bool(keeps))
            run, changed = self.step("publish", partial(self._publish, inputs, result, stamp))
            if isinstance(result, int):
                with self.store.read() as session:
                    result = runs.load_run(session, result)[1]
            cleared = Cleared(day, run, not earlier, changed, inputs=inputs, result=result)
        except Exception as raised:
            if os.environ.get("PCM_DEBUG") and not isinstance(raised, PcmError):
                raise
            error = raised if isinstance(raised, PcmError) else Unexpected.of(raised)
            key = inputs.input_hash if inputs else getattr(error, "fingerprint", None)
            note_failure(self.store, error, day=day, input_hash=key, options=options, inputs=inputs)
            cleared = Cleared(day, error=error)
        return self.finished(cleared)

    def _ingest(self) -> Store:
        """Ingest the folder, and return the store, for a flow's log to describe."""
        ingest(self.request.folder, self.store, self.notify)
        return self.store

    def _assemble(self, day: date, keeps: LastRun | None = None) -> DayInputs:
        with self.store.read() as session:
            return stored.assemble(session, day, keeps=keeps)

    def _earlier(self, inputs: DayInputs, options: Options) -> int | None:
        """The id of a stored run with these inputs and options, if it may be reused."""
        if self.request.force:
            return None
        with self.store.read() as session:
            return runs.find_run(session, inputs, options)

    def _current(self, inputs: DayInputs, options: Options, is_kept: bool) -> Current | None:
        """The run that a rerun starts from, or only takes its handover from."""
        if self.request.force:
            return None
        day = inputs.trade_date
        with self.store.read() as session:
            if not (last := last_runs(session).get(day)):
                return None
            own = _own_options(session, last, is_kept)
            aside = {"time_limit", "threads"}
            is_start = checked(own).model_dump(exclude=aside) == options.model_dump(exclude=aside)
            if is_start or inputs.settings.look_ahead_hours:
                return Current(last.run_id, *runs.load_run(session, last.run_id), is_start)
        return None

    def _solve(
        self, inputs: DayInputs, options: Options, spent_seconds: float, is_kept: bool
    ) -> Result:
        current = self._current(inputs, options, is_kept)
        self.store.let_go()
        solve = partial(solve_day, inputs, options, self.reporter, spent_seconds, current)
        solved = self.step("solve", solve)
        result = self.step("settle", partial(settle_day, solved))
        return self.step("audit", partial(audited, inputs, result))

    def _publish(
        self, inputs: DayInputs, result: Result | int, assembled_from: Stamp | None
    ) -> tuple[dict[str, Any], bool]:
        """Store a result, make it current and release it if it may be, in one change.

        Returns the run's row, and whether the current run changed.
        """
        day, folder = inputs.trade_date, self.request.folder
        if isinstance(result, int):
            with self.store.read() as session:
                is_current = stored.current_run(session, day) == result
                run, kept = runs.run_row(session, result), kept_dates(session, day)
            if is_current:
                if set(kept.rows()) != set(inputs.dated_rows.rows()):  # which no hash covers
                    with self.store.change() as session:
                        keep_dates(session, inputs)
                return run, False
        with self.store.change() as session:
            stored.save_inputs(session, inputs)
            run_id = result if isinstance(result, int) else runs.save_run(session, result)
            changed = runs.make_current(session, day, run_id)
            keep_dates(session, inputs)
            if self.store.stamp != assembled_from:  # a submission may have come meanwhile
                release_due(session, folder, self.store)
            elif not holds(session, folder, self.store, [day]):
                runs.release(session, day)
            return runs.run_row(session, run_id), changed
