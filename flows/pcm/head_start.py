"""A solve that begins while Prefect's server starts, which takes about as long as a small day."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event

from pcm_core.clearing import solve_day
from pcm_core.rerun import Current
from pcm_core.result import Solved
from pcm_core.solver.budget import Reporter
from pcm_schemas.inputs import DayInputs
from pcm_schemas.settings import Options

# Prefect's start slows the solve by a few seconds, which a shorter time limit would feel.
LEAST_TIME_LIMIT = 120


def _job(inputs: DayInputs, options: Options, current: Current | None) -> object:
    hashes = inputs.input_hash, inputs.next_date_hash
    return hashes, inputs.starting_state, options, current and current.run_id


class HeadStart:
    """It touches no store, so it needs no lock, and can be dropped at any time."""

    def __init__(
        self,
        inputs: DayInputs,
        options: Options,
        reporter: Reporter | None,
        spent_seconds: float,
        current: Current | None,
    ) -> None:
        self._job, self._abandoned = _job(inputs, options, current), Event()
        self._thread = ThreadPoolExecutor(1)
        self._solved = self._thread.submit(
            solve_day, inputs, options, reporter, spent_seconds, current, abandoned=self._abandoned
        )

    def take_over(
        self, inputs: DayInputs, options: Options, current: Current | None
    ) -> Callable[[], Solved] | None:
        """A wait for its result, if that is of this very job. The inputs may since have changed."""
        if self._job == _job(inputs, options, current) and not self._abandoned.is_set():
            return self._solved.result
        self.close()
        return None

    def close(self) -> None:
        self._abandoned.set()
        self._thread.shutdown()
