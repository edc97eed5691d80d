"""Several evaluators, which share out the trial commitments between threads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcm_core.schedule import Schedule
from pcm_core.search.by_commitment.trial import GENERATING, OFF, Evaluator, Trial, rule_of
from pcm_core.search.state import Search
from pcm_core.solver.budget import Budget

# Line limits loaded to this share are enforced from the start. Only the best trials meet the rest.
_NEAR_LIMITS = 0.7


class Evaluators:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._limits = search.limits.with_those_near(search.best.schedule, _NEAR_LIMITS)
        self._evaluators = self._loaded()

    def _loaded(self) -> list[Evaluator]:
        first = Evaluator(self._limits, self._search.goal)
        return [first, *(first.another() for _ in range(self._search.effort.side_by_side - 1))]

    def trials(self, commitments: Sequence[np.ndarray], budget: Budget) -> list[Trial]:
        """Return a trial for each status array that the units can follow, as time allows."""

        def on_one_evaluator(number: int) -> list[Trial | None]:
            own = commitments[number :: len(self._evaluators)]
            return [self._evaluators[number].trial(self.schedule(each), budget) for each in own]

        in_use = range(min(len(self._evaluators), len(commitments)))
        return [
            trial for own in budget.side_by_side(on_one_evaluator, in_use) for trial in own if trial
        ]

    def watch_limits_broken_by(self, trials: Sequence[Trial]) -> bool:
        """Have later trials heed the line limits that these break. Return whether there are any."""
        pricer = rule_of(self._search.goal).quick_pricer
        if is_any := pricer.watch_broken(self._limits, [trial.quick for trial in trials]):
            self._evaluators = self._loaded()
        return is_any

    def schedule(self, status: np.ndarray) -> Schedule:
        """Return a schedule with this commitment. Its MW mean nothing."""
        best = self._search.best.schedule
        return replace(best, on=status != OFF, generating=status == GENERATING)
