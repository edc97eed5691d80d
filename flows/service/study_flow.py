"""A long comparison as a Prefect flow, on local processes or a Dask cluster."""

import os
from queue import SimpleQueue
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.futures import PrefectFuture
from prefect.states import Completed, Failed
from prefect.task_runners import ProcessPoolTaskRunner

from flows.analysis.study import Job, Study, work
from schemas.errors import BadInput, Fault, PcmError, Unexpected
from schemas.results import Result


@task(name="clear", task_run_name="{name}", cache_policy=NO_CACHE, persist_result=False)
def clear(name: str, job: Job) -> Result | PcmError:
    return work(job)


class TaskWorkers:
    def __init__(self) -> None:
        self._finished: SimpleQueue[tuple[Job, PrefectFuture[Any]]] = SimpleQueue()

    def submit(self, job: Job) -> None:
        future = clear.submit(str(job), job)
        future.add_done_callback(lambda _: self._finished.put((job, future)))

    def next_finished(self) -> tuple[Job, Result | PcmError]:
        job, future = self._finished.get()
        try:
            result: Result | PcmError = future.result()
        except Exception as error:  # a lost worker costs its job, and the study goes on
            result = Unexpected.of(error)
        return job, result


def _task_runner(dask_address: str | None) -> Any:
    if dask_address is None:
        # Each solve uses two threads.
        return ProcessPoolTaskRunner(max_workers=max((os.cpu_count() or 2) // 2, 2))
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


def run_study(study: Study, dask_address: str | None) -> None:
    @flow(name="pcm-compare", task_runner=_task_runner(dask_address), persist_result=False)
    def compare(first: str, last: str) -> State[Any]:
        study.run(TaskWorkers())
        return Failed(message=str(study.errors[0])) if study.errors else Completed()

    state = compare(str(study.dates[0]), str(study.dates[-1]), return_state=True)
    if not study.errors and not state.is_completed():
        state.result()  # raises what the flow raised
