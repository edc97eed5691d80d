"""Comparing both mechanisms under both price rules, over one day or many."""

from collections import deque
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from itertools import pairwise
from typing import Protocol

from flows.intake.readers.cells import Notify
from flows.pipeline import ingest, note_failure
from flows.request import Request, options_for
from flows.store import inputs as stored
from flows.store import runs
from pcm_core.clearing import clear_day
from pcm_core.day.carry_over import MOST_AGE
from pcm_core.solver.budget import Reporter
from schemas.errors import PcmError
from schemas.inputs import DayInputs
from schemas.results import Result
from schemas.settings import Options

# The first, with its payment netted over the day, is today's practice.
VARIANTS = (("bcm", "dual"), ("pcm", "dual"), ("bcm", "candidate"), ("pcm", "candidate"))


class Job:
    """Not a dataclass, which Prefect and Dask would take apart in search of futures."""

    def __init__(self, inputs: DayInputs, options: Options) -> None:
        self.inputs, self.options = inputs, options

    def __str__(self) -> str:
        return f"{self.inputs.trade_date} {self.options.mechanism} {self.options.pricing}"


def work(job: Job, reporter: Reporter | None = None) -> Result | PcmError:
    """All that a worker does. It touches no file, so it can run anywhere."""
    try:
        return clear_day(job.inputs, job.options, reporter)
    except PcmError as error:
        return error


class Workers(Protocol):
    def submit(self, job: Job) -> None: ...

    def next_finished(self) -> tuple[Job, Result | PcmError]: ...


class InThisProcess:
    def __init__(self, reporter: Reporter | None = None) -> None:
        self._jobs, self._reporter = deque[Job](), reporter

    def submit(self, job: Job) -> None:
        self._jobs.append(job)

    def next_finished(self) -> tuple[Job, Result | PcmError]:
        job = self._jobs.popleft()
        return job, work(job, self._reporter)


class Study:
    """Stores each result as it comes, so that a study that is run again resumes."""

    # Jobs handed out at once, which keeps a long study's inputs out of memory.
    _IN_FLIGHT = 64

    def __init__(self, request: Request, independent_days: bool, notify: Notify) -> None:
        self.store, self.notify, self._request = request.store, notify, request
        self.errors: list[PcmError] = []
        ingest(request.folder, self.store, notify)
        with self.store.transaction(writes=False) as session:
            self.dates = request.among(stored.clearable_dates(session))
            settings = stored.market_settings(session)
        self._options = [
            options_for(settings, variant_flags(request.flags, mechanism, pricing))
            for mechanism, pricing in VARIANTS
        ]
        pairs = () if independent_days else pairwise(self.dates)
        self._next = {day: later for day, later in pairs if later - day <= MOST_AGE}
        # Each variant's latest run, from which its next day starts.
        self._latest: dict[Options, tuple[date, int]] = {}
        self.comparison_id = 0
        self._ready = deque[tuple[date, Options, int | None]]()

    def run(self, workers: Workers) -> None:
        firsts = [day for day in self.dates if day not in self._next.values()]
        self._ready.extend((day, options, None) for day in firsts for options in self._options)
        in_flight = 0
        while self._ready or in_flight:
            while self._ready and in_flight < self._IN_FLIGHT:
                in_flight += self._start(*self._ready.popleft(), workers.submit)
            if in_flight:
                in_flight -= 1
                self._finish(*workers.next_finished())
        self.store.publish()

    def _start(
        self, day: date, options: Options, after: int | None, submit: Callable[[Job], None]
    ) -> bool:
        """Returns whether there was anything to solve."""
        with self.store.transaction(writes=False) as session:
            job = Job(stored.assemble(session, day, after), options)
            earlier = runs.find_run(session, job.inputs.input_hash, options, comparison=True)
        if earlier and not self._request.force:
            self._finish(job, earlier)
            return False
        submit(job)
        return True

    def _finish(self, job: Job, result: Result | PcmError | int) -> None:
        day, run_id = job.inputs.trade_date, None
        if isinstance(result, PcmError):
            self.errors.append(result)
            about = {"input_hash": job.inputs.input_hash, "options": job.options, "day": day}
            note_failure(self.store, result, inputs=job.inputs, comparison=True, **about)
            self.notify(f"{job} failed. {result}")
        else:
            with self.store.transaction() as session:
                stored.save_inputs(session, job.inputs)
                reused = isinstance(result, int)
                run_id = result if isinstance(result, int) else runs.save_run(session, result, True)
                number = self.comparison_id or session.next_id("comparisons", "comparison_id")
                session.insert("comparisons", comparison_id=number, trade_date=day, run_id=run_id)
            self.comparison_id = number
            self.notify(f"{job}: {'already solved' if reused else 'solved'}.")
        if later := self._next.get(day):
            if run_id:
                self._latest[job.options] = day, run_id
            then, run_id = self._latest.get(job.options, (date.min, None))
            self._ready.append(
                (later, job.options, run_id if timedelta() < later - then <= MOST_AGE else None)
            )


def variant_flags(given: Mapping[str, object], mechanism: str, pricing: str) -> dict[str, object]:
    flags = {**given, "mechanism": mechanism, "pricing": pricing}
    surrogate = flags.get("method") == "surrogate"
    if mechanism == "bcm" or (surrogate and pricing == "dual"):
        flags.pop("method", None)
    return flags
