"""Choosing a commitment by splicing together the best hours of many trial commitments.

Once the commitment is fixed, hours are nearly independent. So one dispatch tries a change in all
hours at once, and a small MILP then takes each hour from whichever trial serves it best, within
units' minimum times and the cap.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcm_core.mechanisms.incumbent import SIDE_BY_SIDE, Incumbent
from pcm_core.mechanisms.search.moves import Moves
from pcm_core.mechanisms.search.screen import Screen, Trial
from pcm_core.model.rounding import round_nearby
from pcm_core.schedule import Schedule, startup_costs, whole_by_the_day
from pcm_core.solver.program import Extension
from pcm_core.solver.solve import solve, within_nodes

_STAGE = "splicing trial commitments"
_TRIALS, _KEPT, _NODES = 60, 12, 30
# Cost counts for less and less, so that the cap is spent first where it saves most.
_WEIGHTS = (10, 3, 0)
_PATIENCE = 2


def _gain(centre: Trial, trial: Trial, weight: float, more_starts: float) -> float:
    """The change in consumer cost + weight x total cost from a trial's good hours, as a guess."""
    change = trial.consumer_cost - centre.consumer_cost
    change += weight * (trial.total_cost - centre.total_cost)
    return float(change.clip(max=0) @ trial.lawful) + weight * min(more_starts, more_starts / 2)


class Splicing:
    def __init__(self, search: Incumbent) -> None:
        self.search, self.model, self.day = search, search.model, search.day
        self._moves = Moves(self.model)
        self._over_cap: dict[bytes, tuple[float, np.ndarray]] = {}
        self._held: set[bytes] = set()
        self._screens: list[Screen] = []
        self._whole = whole_by_the_day(self.day, self.day.daily_uplift)[: len(self.model.on)]

    def _commitment(self, on: np.ndarray) -> Schedule:
        best = self.search.best.schedule
        return replace(best, on=on, generating=np.where(on == best.on, best.generating, on))

    def _tried(self, commitments: Sequence[np.ndarray]) -> list[Trial]:
        def lane(number: int) -> list[Trial | None]:
            own = commitments[number::SIDE_BY_SIDE]
            screen, budget = self._screens[number], self.search.budget
            return [screen.trial(self._commitment(on)) for on in own if not budget.spent()]

        lanes = self.search.side_by_side(lane, range(min(SIDE_BY_SIDE, len(commitments))))
        return [trial for lane in lanes for trial in lane if trial]

    def _promising(self, centre: Trial, trials: Sequence[Trial], weight: float) -> list[Trial]:
        """Those whose best hours gain most, and those that free most room under the cap."""
        starts = [startup_costs(self.day, trial.on).sum() for trial in (centre, *trials)]
        kept: dict[int, Trial] = {}
        capped = self.search.goal.max_cost_rise is not None
        for own, count in (
            ((max(weight, 1), _KEPT), (100, _KEPT // 2)) if capped else ((0, 2 * _KEPT),)
        ):
            gains = [_gain(centre, t, own, cost - starts[0]) for t, cost in zip(trials, starts[1:])]
            kept |= {
                n: trials[n]
                for n in np.argsort(gains, kind="stable")[:count].tolist()
                if gains[n] < 0
            }
        return list(kept.values())

    def _spliced(self, centre: Trial, trials: Sequence[Trial], weight: float) -> np.ndarray | None:
        """The commitment with the least consumer cost + weight x total cost, by the trials."""
        model, day, goal = self.model, self.day, self.search.goal
        on, profit = (
            np.stack([getattr(t, name) for t in trials], axis=2) for name in ("on", "profit")
        )
        paid, cost, lawful = (
            np.column_stack([getattr(t, name) for t in trials])
            for name in ("consumer_cost", "total_cost", "lawful")
        )
        hour, trial = np.nonzero(lawful & (on != centre.on[:, :, None]).any(axis=0))
        switched = on[:, hour, trial].astype(int) - centre.on[:, hour]
        paid, cost = (
            paid[hour, trial] - centre.consumer_cost[hour],
            cost[hour, trial] - centre.total_cost[hour],
        )
        gained = profit[:, hour, trial] - centre.profit[:, hour]
        moved = switched.any(axis=1)

        # Only the rows of the units' statuses, minimum times and start-up tiers.
        is_mw, status = model.hour_of >= 0, model.resources_alone
        status = status.only_rows(np.diff(status.matrix[:, is_mw].indptr) == 0)
        owner = np.full(model.width, -1)
        for unit in np.flatnonzero(moved):
            owner[model.unit_columns[unit]] = unit
        own = (owner >= 0) & ~is_mw
        status = status.only_rows(np.diff(status.matrix[:, own].indptr) > 0).only_columns(own)
        start_cost = np.where(model.marking(model.on), 0, model.commitment_cost)[own]
        lp = Extension(replace(status, cost=start_cost * (weight + (not day.daily_uplift))))
        starts = startup_costs(day, centre.on).sum(axis=1)

        # A unit far from breaking even stays on its side of that, so its make-whole is linear.
        margin = centre.profit.sum(axis=1) - starts
        swing = np.zeros(centre.on.shape)
        np.maximum.at(swing.T, hour, np.abs(gained).T)
        near = self._whole & (moved | (np.abs(margin) < 0.3 * swing.sum(axis=1)))
        losing = self._whole & ~near & (margin < 0)
        chosen = lp.columns(
            len(hour), paid + weight * cost - gained[losing].sum(axis=0), upper=1, integer=True
        )
        lp.put(lp.rows(day.hours, upper=1)[hour], chosen, 1)
        rows = lp.rows(
            moved.sum() * day.hours, centre.on[moved].ravel(), centre.on[moved].ravel()
        ).reshape(-1, day.hours)
        lp.put(rows, (own.cumsum() - 1)[model.on[moved]], 1)  # on = as it was + what is chosen
        lp.put(rows[:, hour], chosen, -switched[moved])
        # make-whole >= start-ups - profit
        owed = np.zeros(len(near), int)
        owed[near] = lp.rows(near.sum(), lower=(starts * ~moved - centre.profit.sum(axis=1))[near])
        lp.put(owed[near], lp.columns(near.sum(), cost=1), 1)
        lp.put(owed[near, None], chosen, gained[near] * (np.abs(gained[near]) > 0.01))
        counted = np.flatnonzero(near[owner[own]])
        lp.put(owed[owner[own][counted]], counted, -start_cost[counted])
        cap = lp.rows(1, upper=goal.most_cost - centre.total_cost.sum() - starts[~moved].sum())
        lp.put(cap, chosen, cost)
        lp.put(cap, np.arange(own.sum()), start_cost)

        program = lp.program()
        start = np.append(
            model.warm_start(self._commitment(centre.on), model.width)[own], np.zeros(len(hour))
        )
        start = np.append(start, np.full(len(program.cost) - len(start), np.nan))
        tuning = {
            **within_nodes(_NODES),
            "mip_abs_gap": 1e-4 * abs(self.search.cost),
        }
        values = solve(program, self.search.budget, 0.0, start, tuning).values
        if values is None or not (picked := values[chosen] > 0.5).any():
            return None
        spliced = centre.on.copy()
        spliced[:, hour[picked]] = on[:, hour[picked], trial[picked]]
        return spliced

    def _score(self, trial: Trial, weight: float) -> float:
        paid, cost = self._screens[0].totals(trial)
        return (
            paid + weight * cost
            if trial.lawful.all() and cost <= self.search.goal.most_cost
            else np.inf
        )

    def _note_over_cap(self, centre: Trial, trials: Sequence[Trial]) -> None:
        totals = self._screens[0].totals
        paid, cost = totals(centre)
        for trial in trials if self.search.goal.max_cost_rise is not None else ():
            own, added = totals(trial), trial.on & ~centre.on
            if own[1] > self.search.goal.most_cost and own[0] < paid and trial.lawful.all():
                self._over_cap[added.tobytes()] = (own[0] - paid) / max(own[1] - cost, 1), added

    def _making_room(self, centre: Trial) -> list[Trial]:
        """For units that save most for their cost but pass the cap: the least cost with each on.

        Each is tried alone, and with what the search has added so far.
        """
        search, model = self.search, self.model
        kept_on = centre.on & ~search.goal.baseline.schedule.on
        best = (added for _, added in sorted(self._over_cap.values(), key=lambda pair: pair[0]))
        held = {on.tobytes(): on for added in best for on in (added, added | kept_on)}
        new = [held[key] for key in held if key not in self._held][:SIDE_BY_SIDE]
        self._held |= {on.tobytes() for on in new}

        def cheapest(on: np.ndarray) -> np.ndarray | None:
            limits, program = search.limits.copy(), search.goal.uncapped.fixing(model.on[on], 1)
            relaxed = limits.solve_linear(program, search.budget)
            if relaxed.values is None or relaxed.objective > search.goal.most_cost:
                return None
            found = round_nearby(limits, program, relaxed.values, search.budget).values
            return None if found is None else found[model.on] > 0.5

        return self._tried([on for on in search.side_by_side(cheapest, new) if on is not None])

    def _step(self, centre: Trial, weight: float, stalled: bool) -> Trial:
        trials = self._tried(
            self._moves.commitments(centre.on, self.search.best.prices.lmp, _TRIALS)
        )
        self._note_over_cap(centre, trials)
        return self._joined(centre, trials, self._making_room(centre) if stalled else [], weight)

    def _joined(
        self, centre: Trial, moves: list[Trial], whole: list[Trial], weight: float
    ) -> Trial:
        """The best of the centre, the `whole` trials, and a splice of those and the best moves."""
        trials = [centre, *whole, *self._promising(centre, moves, weight)]
        best = centre
        if len(trials) > 1 and (on := self._spliced(centre, trials, weight)) is not None:
            # Ramps and stored energy tie hours together, so a part can do better than the whole.
            changed = (on != centre.on).any(axis=0)
            stretch = np.cumsum(np.diff(changed, prepend=False)) * changed
            parts = [stretch == label for label in np.unique(stretch[changed])]
            for hours in [changed, *parts[: 8 * (len(parts) > 1)]]:
                tried = self._tried([np.where(hours, on, best.on)])
                if tried and self._score(tried[0], weight) < self._score(best, weight):
                    best = tried[0]
                    if hours is changed:
                        break
        return min([best, *whole], key=lambda trial: self._score(trial, weight))

    def _load(self) -> Trial | None:
        search = self.search
        limits = search.limits.near(search.best.schedule, 0.7)
        self._screens = [Screen(limits, search.goal) for _ in range(SIDE_BY_SIDE)]
        return next(iter(self._tried([search.best.schedule.on])), None)

    def _offer(self, trial: Trial) -> None:
        search = self.search
        if self._screens[0].totals(trial)[0] < search.cost:
            search.offer(search.price(self._commitment(trial.on)), _STAGE)

    def around(self, units: np.ndarray, earlier: Schedule) -> None:
        """A few short steps after these units' offers changed, with the earlier run as a trial."""
        search, baseline = self.search, self.search.goal.baseline
        if not (centre := self._load()):
            return
        mixed = earlier.on.copy()
        mixed[units] = baseline.schedule.on[units]
        known = self._tried([earlier.on, mixed, mixed | centre.on])
        for weight in _WEIGHTS if search.best is baseline else (0,):
            lmp = search.best.prices.lmp
            moves = self._moves.commitments(centre.on, lmp, _TRIALS // 2, units.tolist())
            self._offer(centre := self._joined(centre, self._tried(moves), known, weight))

    def __call__(self, search: Incumbent) -> None:
        centre = self._load()
        for weight in _WEIGHTS if search.goal.max_cost_rise is not None else (0,):
            idle = 0
            while centre and idle < _PATIENCE and not search.done():
                before, centre = (
                    self._score(centre, weight),
                    self._step(centre, weight, idle > 0),
                )
                gain = before - self._score(centre, weight)
                idle = 0 if gain > search.budget.gap * abs(search.cost) else idle + 1
                if gain > 0:
                    self._offer(centre)
