"""How far a study has got, and how long the rest will take."""

import time
from collections import Counter
from collections.abc import Callable, Hashable, Sequence


class Pace:
    """A study's progress, which prints as "7 of 24, about 1 h 7 min left".

    Each variant works through the days at its own pace, so the slowest one sets the end.
    """

    def __init__(
        self, variants: Sequence[Hashable], days: int, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._left, self._solved = dict.fromkeys(variants, days), Counter[Hashable]()
        self._runs, self._clock = len(variants) * days, clock
        self._began: float | None = None

    def start(self) -> None:
        """Start the clock, unless it has started. Call it when a run needs solving."""
        if self._began is None:
            self._began = self._clock()

    def count(self, variant: Hashable, solved: bool) -> None:
        """Count a finished run. Only a `solved` one, not a reused or failed one, sets the pace."""
        self._left[variant] -= 1
        self._solved[variant] += solved

    def __str__(self) -> str:
        done = f"{self._runs - sum(self._left.values())} of {self._runs}"
        unfinished = {variant: left for variant, left in self._left.items() if left}
        if self._began is None or not unfinished or not all(self._solved[v] for v in unfinished):
            return done
        elapsed_s = self._clock() - self._began
        left_s = max(elapsed_s * left / self._solved[v] for v, left in unfinished.items())
        return f"{done}, about {_duration(left_s)} left"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
