"""Choosing a commitment by splicing together the best hours of many trial commitments.

Once the commitment is fixed, hours are nearly independent. So one dispatch tries a change in all
hours at once, and the splice takes each hour from whichever trial serves it best.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from pcm_core.mechanisms.payment import Search
from pcm_core.mechanisms.search.moves import Moves
from pcm_core.mechanisms.search.screen import Screen, Trial
from pcm_core.mechanisms.search.splice import Splice
from pcm_core.model.rounding import round_nearby
from pcm_core.schedule import Schedule

# Under a cap, cost counts for less and less, so that the cap is spent first where it saves most.
_COST_WEIGHTS = (10, 3, 0)
# With this weight, the best trials are those that free most room under the cap.
_ONLY_COST = 100


def splice_trials(search: Search) -> None:
    if search.effort.trials and not search.done():
        Splicing(search).run()


class Splicing:
    def __init__(self, search: Search) -> None:
        self.search, self.effort = search, search.effort
        self._is_capped = search.goal.max_cost_rise is not None
        self._moves = Moves(search.model)
        limits = search.limits.with_those_near(search.best.schedule, 0.7)
        self._screens = [Screen(limits, search.goal) for _ in range(self.effort.side_by_side)]
        # Hours on that would save but pass the cap, with the change in payment for each $ of cost.
        self._over_cap: dict[bytes, tuple[float, np.ndarray]] = {}
        self._recommitted: set[bytes] = set()

    def run(self) -> None:
        search = self.search
        if not (centres := self._try([search.best.schedule.on])):
            return
        centre = centres[0]
        for weight in _COST_WEIGHTS if self._is_capped else [0]:
            idle = 0
            while idle < self.effort.idle_splices and not search.done():
                before, centre = centre, self._step(centre, weight, is_stalled=idle > 0)
                gain = self._score(before, weight) - self._score(centre, weight)
                idle = 0 if gain > search.gap_dollars else idle + 1
                if gain > 0 and centre.consumer_cost < search.cost:
                    outcome = search.price(self._commitment(centre.on))
                    search.offer(outcome, "splicing trial commitments")

    def _step(self, centre: Trial, weight: float, is_stalled: bool) -> Trial:
        """The best of the centre, any recommitted days, and a splice of those and the moves."""
        lmp = self.search.best.prices.lmp
        moved = self._try(self._moves.commitments(centre.on, lmp, self.effort.trials))
        self._note_over_cap(centre, moved)
        days = self._recommit(centre) if is_stalled else []
        trials = [*days, *self._most_promising(centre, moved, weight)]
        best = centre
        if trials and (on := Splice(self.search, centre, trials, weight).solve()) is not None:
            best = self._whole_or_in_part(centre, on, weight)
        return min([best, *days], key=lambda trial: self._score(trial, weight))

    def _score(self, trial: Trial, weight: float) -> float:
        if not trial.is_lawful.all() or trial.total_cost > self.search.goal.most_cost:
            return np.inf
        return trial.consumer_cost + weight * trial.total_cost

    def _commitment(self, on: np.ndarray) -> Schedule:
        """A condenser whose status stays as it is in the incumbent goes on idling or generating."""
        best = self.search.best.schedule
        return replace(best, on=on, generating=np.where(on == best.on, best.generating, on))

    def _try(self, commitments: Sequence[np.ndarray]) -> list[Trial]:
        budget, screens = self.search.budget, self._screens

        def on_one_screen(number: int) -> list[Trial | None]:
            own = commitments[number :: len(screens)]
            return [screens[number].trial(self._commitment(on), budget) for on in own]

        by_screen = budget.side_by_side(on_one_screen, range(min(len(screens), len(commitments))))
        return [trial for own in by_screen for trial in own if trial]

    def _most_promising(self, centre: Trial, trials: Sequence[Trial], weight: float) -> list[Trial]:
        """Those whose best hours gain most, and under a cap those that free most room."""

        def best(weight: float, count: int) -> list[Trial]:
            changes = np.array([_likely_change(centre, trial, weight) for trial in trials])
            return [trials[n] for n in np.argsort(changes, kind="stable")[:count] if changes[n] < 0]

        count = self.effort.spliced_trials
        if not self._is_capped:
            return best(0, 2 * count)
        return list(dict.fromkeys(best(max(weight, 1), count) + best(_ONLY_COST, count // 2)))

    def _whole_or_in_part(self, centre: Trial, spliced: np.ndarray, weight: float) -> Trial:
        """Ramps and stored energy tie hours together, so a part can do better than the whole."""

        def with_hours(base: Trial, hours: list[int]) -> Trial:
            on = base.on.copy()
            on[:, hours] = spliced[:, hours]
            return min([base, *self._try([on])], key=lambda trial: self._score(trial, weight))

        is_changed = (spliced != centre.on).any(axis=0)
        best = with_hours(centre, np.flatnonzero(is_changed).tolist())
        runs = groupby(range(len(is_changed)), key=lambda hour: is_changed[hour])
        stretches = [list(hours) for changed, hours in runs if changed]
        if best is centre and len(stretches) > 1:
            for hours in stretches[: self.effort.splice_stretches]:
                best = with_hours(best, hours)
        return best

    def _note_over_cap(self, centre: Trial, trials: Sequence[Trial]) -> None:
        for trial in trials:
            change = trial.consumer_cost - centre.consumer_cost
            if (
                change < 0
                and trial.total_cost > self.search.goal.most_cost
                and trial.is_lawful.all()
            ):
                added = trial.on & ~centre.on
                per_dollar = change / max(trial.total_cost - centre.total_cost, 1)
                self._over_cap[added.tobytes()] = per_dollar, added

    def _recommit(self, centre: Trial) -> list[Trial]:
        """For units that save most for their cost but pass the cap: the least cost with each on.

        Each is tried alone, and with what the search has added so far.
        """
        search = self.search
        added_so_far = centre.on & ~search.goal.baseline.schedule.on
        new: list[np.ndarray] = []
        for _, added in sorted(self._over_cap.values(), key=lambda pair: pair[0]):
            for on in (added, added | added_so_far):
                if (
                    len(new) < self.effort.recommitted_trials
                    and on.tobytes() not in self._recommitted
                ):
                    self._recommitted.add(on.tobytes())
                    new.append(on)
        days = search.budget.side_by_side(self._least_cost_with, new)
        return self._try([on for on in days if on is not None])

    def _least_cost_with(self, held_on: np.ndarray) -> np.ndarray | None:
        search, model, budget = self.search, self.search.model, self.search.budget
        limits, program = (
            search.limits.copy(),
            search.goal.uncapped.with_fixed(model.on[held_on], 1),
        )
        relaxed = limits.solve_linear(program, budget)
        if relaxed.values is None or relaxed.objective > search.goal.most_cost:
            return None
        gap_dollars = budget.gap / 4 * abs(search.goal.baseline.bid_cost)
        values = round_nearby(limits, program, relaxed.values, budget, gap_dollars).values
        return None if values is None else values[model.on] > 0.5


def _likely_change(centre: Trial, trial: Trial, weight: float) -> float:
    """In consumer cost + weight x total cost, from taking only a trial's good hours."""
    change = trial.hourly_consumer_cost - centre.hourly_consumer_cost
    change += weight * (trial.hourly_total_cost - centre.hourly_total_cost)
    starts = trial.start_cost.sum() - centre.start_cost.sum()
    # Other trials' hours may share a new start.
    return float(change.clip(max=0) @ trial.is_lawful) + weight * (
        starts / 2 if starts > 0 else starts
    )
