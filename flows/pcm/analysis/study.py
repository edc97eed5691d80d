"""Comparing both mechanisms under some price rules, over one day or many."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from typing import NamedTuple, Protocol

from pcm.analysis.pace import Pace
from pcm.analysis.variants import USUAL_RULES, variant_flags, variants
from pcm.intake.ingest import ingest
from pcm.intake.readers.cells import Notify
from pcm.options import options_for
from pcm.request import Request
from pcm.store import inputs as stored
from pcm.store import runs
from pcm.store.inputs import MOST_AGE, DayBefore
from pcm.store.kept_results import KeptResults
from pcm.store.session import Session
from pcm_core.clearing import clear_for_comparison
from pcm_core.solver.budget import Reporter
from pcm_schemas.errors import BadInput, PcmError
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result
from pcm_schemas.settings import Options


class Job:
    """One day to clear under one mechanism and price rule.

    It is not a dataclass, which Prefect and Dask would take apart in search of futures.
    """

    def __init__(self, inputs: DayInputs, options: Options) -> None:
        self.inputs, self.options = inputs, options

    def __str__(self) -> str:
        return f"{self.inputs.trade_date} {self.options.mechanism} {self.options.pricing}"


class Failure(NamedTuple):
    """A job that could not be cleared."""

    day: date
    mechanism: str
    pricing: str
    error: PcmError


def work(job: Job, reporter: Reporter | None = None) -> Result | PcmError:
    """Return a job's result, or its error. It touches no file, so it can run on any worker."""
    try:
        return clear_for_comparison(job.inputs, job.options, reporter)
    except PcmError as error:
        return error


class Workers(Protocol):
    """Where a study's jobs run. `next_finished` waits for any submitted job, and returns it."""

    def submit(self, job: Job) -> None: ...

    def next_finished(self) -> tuple[Job, Result | PcmError]: ...


class InThisProcess:
    """Workers that run the jobs one at a time, in the caller's process."""

    def __init__(self, reporter: Reporter | None = None) -> None:
        self._jobs, self._reporter = deque[Job](), reporter

    def submit(self, job: Job) -> None:
        self._jobs.append(job)

    def next_finished(self) -> tuple[Job, Result | PcmError]:
        job = self._jobs.popleft()
        return job, work(job, self._reporter)


@dataclass
class _Run:
    """A day of one variant. Its job and result are held only until it is in the store."""

    day: date
    after: "_Run | None"  # the run of an earlier day, which its units start from
    run_id: int | None = None
    solved: tuple[Job, Result] | None = None

    def as_day_before(self, session: Session) -> DayBefore:
        if self.solved:
            job, result = self.solved
            units, storage = job.inputs.tables["units"], job.inputs.tables["storage"]
            return DayBefore(
                units, storage, result.schedules, result.storage_schedules, "this study"
            )
        assert self.run_id
        return stored.day_before(session, self.run_id)

    def save(self, session: Session) -> int:
        """Store the result, unless it is stored already, and return its run id."""
        if self.solved:
            job, result = self.solved
            source = job.inputs.starting_state
            if self.after and self.after.run_id:  # it may have had no id when this one began
                source = stored.source_name(self.after.run_id, self.after.day)
            stored.save_inputs(session, job.inputs)
            self.run_id = runs.save_run(session, _starting_from(result, source), comparison=True)
        assert self.run_id
        return self.run_id


def _starting_from(result: Result, source: str) -> Result:
    """Return the result with `source` as its starting state, in its baseline and practice too."""
    summary = result.summary.model_copy(update={"starting_state": source})
    baseline, practice = (
        r and _starting_from(r, source) for r in (result.baseline, result.practice)
    )
    return replace(result, summary=summary, baseline=baseline, practice=practice)


class Study:
    """A comparison over some days. It keeps each result as it comes, so it can be resumed."""

    # Jobs handed out at once, which keeps a long study's inputs out of memory.
    _IN_FLIGHT = 64
    # Runs stored with one copy of the store. Submissions wait while a batch is written.
    _BATCH = 12

    def __init__(
        self,
        request: Request,
        independent_days: bool,
        notify: Notify,
        rules: Sequence[str] = USUAL_RULES,
    ) -> None:
        self.store, self.notify, self._request = request.store, notify, request
        self.market, self.rules = request.market, rules
        self.failures: list[Failure] = []
        ingest(request.folder, self.store, notify)
        with self.store.read() as session:
            self.dates = request.among(stored.clearable_dates(session))
            settings = stored.market_settings(session)
            if faults := stored.folder_faults(session, self.dates):
                raise BadInput(faults)
        self._options = [
            options_for(settings, variant_flags(request.flags, rules, mechanism, pricing))
            for mechanism, pricing in variants(rules)
        ]
        pairs = () if independent_days else pairwise(self.dates)
        self._next = {day: later for day, later in pairs if later - day <= MOST_AGE}
        self.is_chained, self.comparison_id = bool(self._next), 0
        self._pace = Pace(self._options, len(self.dates))
        self._kept = KeptResults(self.store)
        self._ready = deque[tuple[Options, _Run]]()
        self._in_flight: dict[Job, _Run] = {}
        self._unstored: list[_Run] = []
        self._unstored_failures: list[tuple[Job, PcmError]] = []

    def run(self, workers: Workers) -> None:
        """Clear and store every variant of every day. Jobs that fail are listed in `failures`."""
        firsts = [day for day in self.dates if day not in self._next.values()]
        self._ready.extend(
            (options, _Run(day, None)) for day in firsts for options in self._options
        )
        try:
            while self._ready or self._in_flight:
                if self._ready and len(self._in_flight) < self._IN_FLIGHT:
                    self._start(*self._ready.popleft(), workers)
                else:
                    self._finish(*workers.next_finished())
                if self._is_batch_full():
                    self._store_batch()
        finally:
            self._store_batch()
            self._kept.remove_if_empty()

    def _start(self, options: Options, run: _Run, workers: Workers) -> None:
        """Reuse an earlier result for this run, or else submit its job."""
        with self.store.read() as session:
            after = run.after.as_day_before(session) if run.after else None
            job = Job(stored.assemble(session, run.day, after), options)
            earlier = runs.find_run(session, job.inputs, options, comparison=True)
        may_reuse = not self._request.force
        if may_reuse and earlier:
            run.run_id = earlier
            self._kept.discard(job.inputs, options)
            self._accept(job, run, "already solved")
        elif may_reuse and (kept := self._kept.find(job.inputs, options)):
            run.solved = job, kept
            self._accept(job, run, "already solved")
        else:
            self._in_flight[job] = run
            self._pace.start()
            workers.submit(job)

    def _finish(self, job: Job, result: Result | PcmError) -> None:
        run = self._in_flight.pop(job)
        if isinstance(result, PcmError):
            options = job.options
            self.failures.append(Failure(run.day, options.mechanism, options.pricing, result))
            self._unstored_failures.append((job, result))
            self._report(job, f" failed. {result}", solved=False)
            self._queue_next_day(job, run.after)
        else:
            self._kept.keep(job.inputs, job.options, result)
            run.solved = job, result
            self._accept(job, run, "solved")

    def _accept(self, job: Job, run: _Run, outcome: str) -> None:
        """Queue a result to be stored, report it, and queue its variant's next day."""
        self._unstored.append(run)
        note = run.solved[1].summary.note if run.solved else None
        self._report(job, f": {outcome}. {note or ''}".rstrip(), solved=outcome == "solved")
        self._queue_next_day(job, run)

    def _report(self, job: Job, text: str, solved: bool) -> None:
        self._pace.count(job.options, solved)
        self.notify(f"[{self._pace}] {job}{text}")

    def _queue_next_day(self, job: Job, latest: _Run | None) -> None:
        if later := self._next.get(job.inputs.trade_date):
            is_recent = latest is not None and later - latest.day <= MOST_AGE
            self._ready.append((job.options, _Run(later, latest if is_recent else None)))

    def _is_batch_full(self) -> bool:
        solved = sum(run.solved is not None for run in self._unstored)
        return solved + len(self._unstored_failures) >= self._BATCH

    def _store_batch(self) -> None:
        batch, failures = self._unstored, self._unstored_failures
        if not batch and not failures:
            return
        self._unstored, self._unstored_failures = [], []
        with self.store.change() as session:
            number = self.comparison_id or session.next_id("comparisons", "comparison_id")
            for run in batch:
                session.insert(
                    "comparisons",
                    comparison_id=number,
                    trade_date=run.day,
                    run_id=run.save(session),
                )
            for job, error in failures:
                inputs = job.inputs
                runs.record_failure(
                    session, error, inputs.trade_date, inputs.input_hash, job.options, inputs, True
                )
        if batch:
            self.comparison_id = number
        for run in batch:
            if run.solved:
                job, _ = run.solved
                self._kept.discard(job.inputs, job.options)
            run.solved = run.after = None
