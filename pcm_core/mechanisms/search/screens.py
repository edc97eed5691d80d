"""Several screens, which share out the trial commitments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcm_core.mechanisms.payment import Search
from pcm_core.mechanisms.search.screen import GENERATING, OFF, Screen, Trial
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget

# Only the best trials are held against every limit, so screens start with all that are this full.
_SCREENED_LIMITS = 0.7


class Screens:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._limits = search.limits.with_those_near(search.best.schedule, _SCREENED_LIMITS)
        self._screens = self._loaded()

    def _loaded(self) -> list[Screen]:
        first = Screen(self._limits, self._search.goal)
        return [first, *(first.another() for _ in range(self._search.effort.side_by_side - 1))]

    def trials(self, commitments: Sequence[np.ndarray], budget: Budget) -> list[Trial]:
        """From statuses. Only of those that the units can follow, and that there is time for."""

        def on_one_screen(number: int) -> list[Trial | None]:
            own = commitments[number :: len(self._screens)]
            return [self._screens[number].trial(self.schedule(each), budget) for each in own]

        in_use = range(min(len(self._screens), len(commitments)))
        return [
            trial for own in budget.side_by_side(on_one_screen, in_use) for trial in own if trial
        ]

    def watch_limits_broken_by(self, trials: Sequence[Trial]) -> bool:
        """Returns whether there were any. Only later trials heed them."""
        broken = [self._limits.add_broken(trial.dispatch.values) for trial in trials]
        for trial in trials:
            if trial.pricing_run and self._limits.network.has_limits:
                for_pricing = self._limits.for_pricing(trial.on)
                broken.append(for_pricing.add_broken(trial.pricing_run.values))
                self._limits.watched = for_pricing.watched
        if is_any := any(len(limits) for limits in broken):
            self._screens = self._loaded()
        return is_any

    def schedule(self, status: np.ndarray) -> Schedule:
        """Only its commitment has any meaning."""
        best = self._search.best.schedule
        return replace(best, on=status != OFF, generating=status == GENERATING)
