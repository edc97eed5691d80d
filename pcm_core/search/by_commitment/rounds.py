"""The search over commitments: rounds of trials, whose best hours are spliced together.

Once the commitment is fixed, hours are nearly independent. So one dispatch tries a change in all
hours at once, and the splice takes each hour from whichever trial serves it best.
"""

from functools import partial
from itertools import cycle
from math import ceil

import numpy as np

from pcm_core.search.by_commitment.annealing import Annealing
from pcm_core.search.by_commitment.evaluators import Evaluators
from pcm_core.search.by_commitment.moves import Moves
from pcm_core.search.by_commitment.splice import splice
from pcm_core.search.by_commitment.trial import Trial, rule_of, status_of
from pcm_core.search.state import Search
from pcm_core.solver.program import HALF_CENT

_STAGE = "splicing trial commitments"
# Splices weigh cost in turn at these shares of what each dollar of the cap has saved so far. So
# they give up what saves least, and then spend the cap again.
_WEIGHT_SHARES = (0, 0.7, 0.3)
# The share of the time left that annealing or trials may take. They need the work that follows.
_STEP_SHARE = 0.6
# Each round that gains nothing adds this share to the moves that the next one draws.
_MORE_AFTER_A_STALL = 0.5


def run_rounds(search: Search, most_stalled: int) -> None:
    """Run rounds until `most_stalled` in a row gain no more than the gap.

    A round of half the usual size, as under `fast_start`, counts as half of one.
    """
    if search.done():
        return
    evaluators = Evaluators(search)
    if not (first := evaluators.trials([status_of(search.best.schedule)], search.budget)):
        return
    rounds, stalled = Rounds(search, evaluators, first[0]), 0.0
    size = rule_of(search.goal).round_share
    sweeps = ceil(size * search.effort.sweeps)
    while stalled < most_stalled and not search.done():
        moves = int(size * search.effort.trials * (1 + _MORE_AFTER_A_STALL * stalled))
        stalled = 0 if search.gains(partial(rounds.round, sweeps, moves)) else stalled + size


class Rounds:
    """What one round hands to the next.

    The **centre** is the trial that moves and splices change. It may pay more than the incumbent.
    """

    def __init__(self, search: Search, evaluators: Evaluators, first: Trial) -> None:
        self._search, self._evaluators = search, evaluators
        self._first = self._centre = first
        self._kept: list[Trial] = []  # annealed trials and old centres, whose hours may serve yet
        self._priced = {first.status.tobytes()}
        self._draw = np.random.default_rng(search.effort.trial_seed)
        self._annealing = Annealing(search.goal, self._draw)
        self._moves = Moves(search.day.units, self._draw)
        self._weight_shares = cycle(_WEIGHT_SHARES)

    def round(self, sweeps: int, moves: int) -> None:
        """Propose, evaluate and splice trials, and offer the search the best by its real price."""
        search, goal, centre = self._search, self._search.goal, self._centre
        search.report(_STAGE)
        annealed = self._annealing.commitments(
            self._start(), sweeps, search.budget.share(_STEP_SHARE)
        )
        self._keep(self._try(annealed))
        moved = self._moves.commitments(centre, moves)
        saved_per_dollar = (goal.baseline.consumer_cost - search.cost) / goal.room_dollars
        weight = next(self._weight_shares) * saved_per_dollar

        best, to_price = self._best_within_limits(moved, weight)
        if best is not centre:
            self._centre = best
            self._keep([centre])
        if to_price:
            self._priced.add(to_price.status.tobytes())
            search.offer(search.price(self._evaluators.schedule(to_price.status)), _STAGE)

    def _start(self) -> Trial:
        """Annealing starts from the centre half of the time. Other starts find other hours."""
        feasible = [trial for trial in self._kept if self._suits_some_cap(trial)] or [self._first]
        some_kept = feasible[self._draw.integers(len(feasible))]
        return (self._centre, self._centre, self._first, some_kept)[self._draw.integers(4)]

    def _best_within_limits(
        self, moved: list[np.ndarray], weight: float
    ) -> tuple[Trial, Trial | None]:
        """The best trial by this weight, and the one to price, if any may beat the incumbent.

        Ramps and stored energy tie hours together, so a splice can do worse than a single trial.
        """
        search, centre = self._search, self._centre
        while True:
            trials = [centre, *self._kept, *self._try(moved)]
            if (spliced := splice(search, centre, trials, weight)) is not None:
                trials += self._evaluators.trials([spliced], search.budget.to_the_end())
            best = min(trials, key=partial(self._score, weight=weight))
            to_price = self._least_paying_unpriced(trials)
            if not self._evaluators.watch_limits_broken_by([best, to_price or best]):
                return best, to_price
            if search.budget.spent():
                return centre, None
            self._kept = self._try([trial.status for trial in self._kept])

    def _least_paying_unpriced(self, trials: list[Trial]) -> Trial | None:
        hopeful = [trial for trial in trials if self._score(trial, weight=0) < self._search.cost]
        unpriced = [trial for trial in hopeful if trial.status.tobytes() not in self._priced]
        return min(unpriced, key=lambda trial: trial.consumer_cost, default=None)

    def _try(self, commitments: list[np.ndarray]) -> list[Trial]:
        return self._evaluators.trials(commitments, self._search.budget.share(_STEP_SHARE))

    def _keep(self, trials: list[Trial]) -> None:
        self._kept = [*self._kept, *trials][-self._search.effort.kept_trials :]

    def _suits_some_cap(self, trial: Trial) -> bool:
        # Raw duals and slivers can put even the first trial a little over.
        first = self._first.hourly_paid_below_zero.sum() + HALF_CENT
        most = max(self._search.goal.most_paid_below_zero, first)
        return bool(trial.is_feasible.all() and trial.hourly_paid_below_zero.sum() <= most)

    def _score(self, trial: Trial, weight: float) -> float:
        if not self._suits_some_cap(trial) or trial.total_cost > self._search.goal.most_cost:
            return np.inf
        return trial.consumer_cost + weight * trial.total_cost
