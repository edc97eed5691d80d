"""The time and the solver that one clearing may use, and where it reports progress."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from threading import Event


@dataclass(frozen=True)
class Progress:
    stage: str
    best: float | None  # of what the mechanism minimises
    gap: float | None
    seconds: float


Reporter = Callable[[Progress], None]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Budget:
    """Only the deadline reads the clock. Every other limit counts work, so runs repeat."""

    seconds: float = float("inf")
    gap: float = 0.001
    solver: str = "HiGHS"
    reporter: Reporter | None = None
    threads: int = field(default_factory=usable_cores)
    started: float = field(default_factory=time.monotonic)
    cut_short: Event = field(default_factory=Event)
    abandoned: Event = field(default_factory=Event)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        return 0.0 if self.abandoned.is_set() else self.seconds - self.elapsed

    def share(self, fraction: float) -> "Budget":
        """A budget that ends when this fraction of the remaining time has gone."""
        return replace(self, seconds=self.elapsed + fraction * self.remaining)

    def spent(self) -> bool:
        """Whether time is up. Ask only with work still to do: a yes marks the run as cut short."""
        if self.remaining <= 0:
            self.cut_short.set()
        return self.remaining <= 0

    @contextmanager
    def pool(self) -> Iterator[ThreadPoolExecutor]:
        """Threads whose solves stop if the caller fails or is interrupted."""
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                yield pool
            except BaseException:
                self.abandoned.set()
                raise

    def report(self, stage: str, best: float | None = None, bound: float | None = None) -> None:
        if self.reporter:
            self.reporter(Progress(stage, best, relative_gap(best, bound), self.elapsed))


@contextmanager
def heartbeat(reporter: Reporter | None) -> Iterator[Reporter | None]:
    """A reporter that also repeats its last report each second, as one solve can take minutes."""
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


def relative_gap(best: float | None, bound: float | None) -> float | None:
    if best is None or bound is None or bound == -float("inf"):
        return None
    return max(best - bound, 0.0) / max(abs(best), 1.0)
