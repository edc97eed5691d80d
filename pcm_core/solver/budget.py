"""The time and the solver that one clearing may use, and where it reports progress."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from threading import Event
from typing import TypeVar

from pcm_core.solver.effort import Effort
from pcm_schemas.errors import OutOfTime

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Progress:
    """One report of how far a clearing has got."""

    doing: str  # in a user's words
    stage: str  # the step of the method
    seconds: float
    best: float | None = None  # of what is minimised
    gap: float | None = None
    practice: float | None = None  # what today's practice costs consumers, once pcm is at work


Reporter = Callable[[Progress], None]


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Budget:
    """A clearing's time limit, gap, solver and threads.

    Searching stops after `seconds`. What it found may be priced for `pricing_seconds` more.
    """

    seconds: float = float("inf")
    gap: float = 0.001
    solver: str = "HiGHS"
    reporter: Reporter | None = None
    threads: int = field(default_factory=usable_cores)
    effort: Effort = field(default_factory=Effort)
    pricing_seconds: float = 0.0
    started: float = field(default_factory=time.monotonic)
    cut_short: Event = field(default_factory=Event)  # set once the time limit stops any work
    abandoned: Event = field(default_factory=Event)  # set to stop other threads' solves
    share_of: "Budget | None" = None  # the budget that `share` took this from

    @property
    def elapsed(self) -> float:
        """Return the seconds since the clearing started."""
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        """Return the seconds left for searching, which are 0 after an interrupt."""
        return 0.0 if self.abandoned.is_set() else self.seconds - self.elapsed

    def keep_back(self, seconds: float) -> "Budget":
        """Return a budget whose searching stops this much sooner, and whose pricing does not."""
        return replace(
            self, seconds=self.seconds - seconds, pricing_seconds=self.pricing_seconds + seconds
        )

    def share(self, fraction: float) -> "Budget":
        """Return a budget whose searching stops after this fraction of the remaining time."""
        if self.seconds == float("inf"):
            return self
        return replace(self.keep_back((1 - fraction) * max(self.remaining, 0)), share_of=self)

    def for_all_caps(self) -> "Budget":
        """Return this share, or half of the whole remaining time if that is more.

        It is for work in one cap's search that the later caps of a frontier use too.
        """
        whole = self
        while whole.share_of:
            whole = whole.share_of
        half = whole.share(0.5)
        return half if half.seconds > self.seconds else self

    def to_the_end(self) -> "Budget":
        """Return a budget with the time that was kept back, to price or to find any schedule."""
        return self.keep_back(-self.pricing_seconds)

    def spent(self) -> bool:
        """Return whether time is up, and if so mark the run as cut short.

        So ask only when there is work still to do.
        """
        if self.remaining <= 0:
            self.cut_short.set()
        return self.remaining <= 0

    def raise_if_spent(self) -> None:
        """Raise OutOfTime if time is up."""
        if self.spent():
            raise OutOfTime(
                "No feasible schedule was found and priced in time. Raise --time-limit."
            )

    @contextmanager
    def _pool(self) -> Iterator[ThreadPoolExecutor]:
        """Yield a thread pool whose solves stop if the caller fails or is interrupted."""
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                yield pool
            except BaseException:
                self.abandoned.set()
                raise

    def side_by_side(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Return `work` of each item, in order. They run on threads, as HiGHS frees the GIL."""
        with self._pool() as pool:
            return list(pool.map(work, items))

    @contextmanager
    def beside(self, work: Callable[[], R]) -> Iterator[Future[R]]:
        """Yield the future of work that runs during the `with` block, or first on one thread."""
        with self._pool() as pool:
            future = pool.submit(work)
            if self.threads == 1:
                wait([future])
            yield future

    def report(self, doing: str, stage: str | None = None, **figures: float | None) -> None:
        """Send a `Progress` to the reporter, if there is one."""
        if self.reporter:
            self.reporter(Progress(doing, stage or doing, self.elapsed, **figures))


@contextmanager
def heartbeat(reporter: Reporter | None) -> Iterator[Reporter | None]:
    """Yield a reporter that repeats its last report each second, as a solve can take minutes."""
    if reporter is None:
        yield None
        return
    began, ended, latest = time.monotonic(), Event(), deque[Progress](maxlen=1)

    def report(progress: Progress) -> None:
        latest.append(progress)
        reporter(progress)

    def repeat() -> None:
        while not ended.wait(1):
            if latest:
                reporter(replace(latest[0], seconds=time.monotonic() - began))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(repeat)
        try:
            yield report
        finally:
            ended.set()
