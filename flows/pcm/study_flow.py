"""A long comparison as a Prefect flow, on local processes or a Dask cluster."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from queue import SimpleQueue
from threading import Thread
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.futures import PrefectFuture
from prefect.states import Completed, Failed
from prefect.task_runners import ProcessPoolTaskRunner

from pcm.analysis.study import Job, Study, work
from pcm.market_flows import quieten_tasks
from pcm.report.step_log import LOG_LINES
from pcm.report.wording import run_name
from pcm_schemas.errors import BadInput, Fault, PcmError, Unexpected
from pcm_schemas.results import Result


@cache
def _end_with_the_parent() -> None:
    """Make this worker exit when its parent does. It would otherwise wait for ever."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            parent.join()
            os._exit(1)

        Thread(target=watch, daemon=True).start()


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Block SIGINT in the processes that start meanwhile, since it would hang their pool."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@task(name="clear", task_run_name="{name}", cache_policy=NO_CACHE, persist_result=False)
def clear(name: str, job: Job) -> Result | PcmError:
    _end_with_the_parent()
    found = work(job)
    quieten_tasks()
    if isinstance(found, PcmError):
        get_run_logger().error("%s", found)
    else:
        get_run_logger().info("%s", LOG_LINES["settle"](found))
    return found


class TaskWorkers:
    """Jobs as tasks of the flow's own runner. Dask replaces a lost worker by itself."""

    def __init__(self, market: str) -> None:
        self._market = market
        self._finished: SimpleQueue[tuple[Job, PrefectFuture[Any]]] = SimpleQueue()

    def _name(self, job: Job) -> str:
        cause = f"comparison, {job.options.mechanism} with {job.options.pricing} pricing"
        return f"clear {run_name(self._market, [job.inputs.trade_date], cause)}"

    def _watch(self, job: Job, future: PrefectFuture[Any]) -> None:
        future.add_done_callback(lambda _: self._finished.put((job, future)))

    def submit(self, job: Job) -> None:
        self._watch(job, clear.submit(self._name(job), job))

    def next_finished(self) -> tuple[Job, Result | PcmError]:
        job, future = self._finished.get()
        try:
            result: Result | PcmError = future.result()
        except Exception as error:  # a lost worker costs its job, and the study goes on
            result = Unexpected.of(error)
        return job, result


class ProcessWorkers(TaskWorkers):
    """Jobs in local processes. Each is a pool of its own, since a lost process breaks its pool."""

    def __init__(self, market: str, count: int) -> None:
        super().__init__(market)
        self._count, self._queued, self._retried = count, deque[Job](), set[str]()
        self._idle: list[Any] = []
        self._busy: dict[Job, Any] = {}

    def submit(self, job: Job) -> None:
        self._queued.append(job)

    def next_finished(self) -> tuple[Job, Result | PcmError]:
        while self._queued and len(self._busy) < self._count:
            job = self._queued.popleft()
            pool = self._idle.pop() if self._idle else ProcessPoolTaskRunner(1).__enter__()
            self._busy[job] = pool
            with _deaf_to_ctrl_c():
                self._watch(job, pool.submit(clear, {"name": self._name(job), "job": job}))
        job, result = super().next_finished()
        if not isinstance(result, Unexpected):
            self._idle.append(self._busy.pop(job))
            return job, result
        self._busy.pop(job).__exit__(None, None, None)
        if str(job) in self._retried:
            return job, result
        self._retried.add(str(job))
        self._queued.appendleft(job)
        return self.next_finished()

    def close(self) -> None:
        if self._busy:  # the study was stopped, and would not keep their results
            for worker in multiprocessing.active_children():
                worker.kill()
        for pool in (*self._idle, *self._busy.values()):
            pool.__exit__(None, None, None)


def _dask_runner(dask_address: str) -> Any:
    try:
        from distributed import Client
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise BadInput(Fault("--dask", 'needs the extra: pip install ".[dask]"')) from None
    try:
        Client(dask_address, timeout=10, set_as_default=False).close()
    except (OSError, ValueError) as error:
        raise BadInput(Fault("--dask", f"no scheduler answers there: {error}")) from None
    return DaskTaskRunner(address=dask_address)


class _LeftBehind:
    """Holds the study, but pickles as an empty object, as Prefect pickles a flow for each task."""

    def __init__(self, study: Study) -> None:
        self.study = study

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return object, ()


def run_study(study: Study, dask_address: str | None) -> None:
    """Run the study as one flow run, on local processes or on the Dask cluster at that address."""
    runner = _dask_runner(dask_address) if dask_address else None
    here = _LeftBehind(study)
    name = run_name(study.market, study.dates, "comparison")

    @flow(name="pcm-compare", flow_run_name=lambda: name, task_runner=runner, persist_result=False)
    def compare(first: str, last: str) -> State[Any]:
        study = here.study
        if dask_address:
            study.run(TaskWorkers(study.market))
        else:  # each solve uses two threads
            with closing(
                ProcessWorkers(study.market, max((os.cpu_count() or 2) // 2, 2))
            ) as workers:
                study.run(workers)
        return Failed(message=str(study.failures[0].error)) if study.failures else Completed()

    state = compare(str(study.dates[0]), str(study.dates[-1]), return_state=True)
    if not study.failures and not state.is_completed():
        state.result()  # raises what the flow raised
