"""Choosing a commitment by splicing together the best hours of many trial commitments.

Once the commitment is fixed, hours are nearly independent. So one dispatch tries a change in all
hours at once, and the splice takes each hour from whichever trial serves it best.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pcm_core.mechanisms.payment import Search
from pcm_core.mechanisms.search.moves import Moves
from pcm_core.mechanisms.search.screen import Screen, Trial
from pcm_core.mechanisms.search.splice import Splice
from pcm_core.schedule import Schedule

_STAGE = "splicing trial commitments"
# Under a cap, cost counts for less and less, so that the cap is spent first where it saves most.
_COST_WEIGHTS = (30, 10, 3, 0)
# Only a splice is held against every limit, so the screens start with all that are this full.
_SCREENED_LIMITS = 0.7
# The share of the time left that trials may take. They are worth nothing without their splice.
_TRIALS_SHARE = 0.7


def splice_trials(search: Search) -> None:
    if search.done():
        return
    splicing = Splicing(search)
    weights = (0,) if search.goal.max_cost_rise is None else _COST_WEIGHTS
    has_skipped = splicing.at_each(weights)
    # One slow step can make time look shorter than it is.
    if has_skipped and splicing.has_time_for(weights):
        splicing.at_each(weights)


def splice_once(search: Search) -> None:
    Splicing(search).step(weight=0)


class Splicing:
    def __init__(self, search: Search) -> None:
        self.search, self.effort = search, search.effort
        self._moves = Moves(search.model, self.effort.trial_seed)
        self._limits = search.limits.with_those_near(search.best.schedule, _SCREENED_LIMITS)
        self._load_screens()
        self._centre = self._screens[0].trial(search.best.schedule, search.budget)
        self._step_seconds = 0.0  # of the latest
        self._most_idle = self.effort.idle_splices
        if search.goal.max_cost_rise is None:
            self._most_idle = self.effort.uncapped_idle_splices

    def at_each(self, weights: Sequence[float]) -> bool:
        """At each weight, until some splices in a row gain nothing. Returns whether any gave way.

        The last weight is the true goal, so the others give way to it when time is short.
        """
        search, budget, has_skipped = self.search, self.search.budget, False
        for number, weight in enumerate(weights):
            idle = 0
            while idle < self._most_idle and not search.done():
                if not self.has_time_for(weights[number + 1 :]):
                    budget.cut_short.set()
                    has_skipped = True
                    break
                began = budget.elapsed
                idle = 0 if self.step(weight) > search.gap_dollars else idle + 1
                self._step_seconds = budget.elapsed - began
        return has_skipped

    def has_time_for(self, weights: Sequence[float]) -> bool:
        least_steps = self._most_idle * len(weights)
        return self.search.budget.remaining > least_steps * self._step_seconds

    def step(self, weight: float) -> float:
        """Move the centre to the best that its trials offer, if it gains. Returns the gain."""
        search, centre = self.search, self._centre
        search.report(_STAGE)
        if centre is None:
            return 0
        moved = self._moves.commitments(centre.on, search.best.prices.lmp, self.effort.trials)
        found = self._best_within_limits(centre, moved, weight)
        if found is None or self._score(found, weight) >= self._score(centre, weight):
            return 0
        self._centre = found
        if found.consumer_cost < search.cost:
            search.offer(search.price(self._commitment(found.on)), _STAGE)
        return self._score(centre, weight) - self._score(found, weight)

    def _best_within_limits(
        self, centre: Trial, moved: list[np.ndarray], weight: float
    ) -> Trial | None:
        while trials := self._try(moved):
            found = self._splice_or_best_trial(centre, trials, weight)
            if found is None or found.total_cost > self.search.goal.most_cost:
                break
            if not self._screens[0].watch_broken_limits():
                return found
            if self.search.budget.spent():
                break
            # The moves are tried again within the limits that it broke.
            self._load_screens()
        return None

    def _splice_or_best_trial(
        self, centre: Trial, trials: list[Trial], weight: float
    ) -> Trial | None:
        """The best trial if it beats both the splice and the centre. Else the splice, if any.

        Either is the last that the first screen dispatched, so it can tell the limits broken.
        """
        screen, budget = self._screens[0], self.search.budget.to_the_end()
        on = Splice(self.search, centre, trials, weight).solve()
        spliced = None if on is None else screen.trial(self._commitment(on), budget)
        # Ramps and stored energy tie hours together, so a splice can do worse than a trial.
        score = partial(self._score, weight=weight)
        best_trial = min(trials, key=score)
        if all(score(best_trial) < score(rival) for rival in (centre, spliced) if rival):
            return screen.trial(self._commitment(best_trial.on), budget)
        return spliced

    def _load_screens(self) -> None:
        goal = self.search.goal
        self._screens = [Screen(self._limits, goal) for _ in range(self.effort.side_by_side)]

    def _score(self, trial: Trial, weight: float) -> float:
        if not trial.is_lawful.all() or trial.total_cost > self.search.goal.most_cost:
            return np.inf
        return trial.consumer_cost + weight * trial.total_cost

    def _commitment(self, on: np.ndarray) -> Schedule:
        """A condenser whose status stays as it is in the incumbent goes on idling or generating."""
        best = self.search.best.schedule
        return replace(best, on=on, generating=np.where(on == best.on, best.generating, on))

    def _try(self, commitments: Sequence[np.ndarray]) -> list[Trial]:
        budget, screens = self.search.budget.share(_TRIALS_SHARE), self._screens

        def on_one_screen(number: int) -> list[Trial | None]:
            own = commitments[number :: len(screens)]
            return [screens[number].trial(self._commitment(on), budget) for on in own]

        by_screen = budget.side_by_side(on_one_screen, range(min(len(screens), len(commitments))))
        return [trial for own in by_screen for trial in own if trial]
