"""The splice: a small MILP that takes each hour from whichever trial commitment serves it best.

A **swap** is one hour of one trial, in the place of that hour of the centre trial. It has a binary.

    minimise sum over swaps of (change in consumer cost + weight x change in total cost)
    subject to: at most one swap an hour; minimum up and down times; the goal's conditions

If trial A saves $900 in hour 1 and loses $200 in hour 2, and trial B saves $400 in hour 2, it takes
hour 1 from A and hour 2 from B. The LP relaxation first picks the swaps that are worth branching
on. It rests on estimates, and proves nothing.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcm_core.search.by_commitment.trial import Trial
from pcm_core.search.state import Search
from pcm_core.solver.program import Extension, Program
from pcm_core.solver.solve import Highs, Tuning, solve, within_nodes

# A unit is near breaking even if this share of the most that swaps could move its profit would do.
_LIKELY_SWING = 0.3
# Presolving this program takes many times longer than solving it.
_PLAIN: Tuning = {"presolve": "off", "mip_detect_symmetry": False}


def splice(
    search: Search, centre: Trial, trials: Sequence[Trial], weight: float
) -> np.ndarray | None:
    """Return each unit's status in each hour, or None if the centre is best."""
    differs = [(trial.status != centre.status).any(axis=0) & trial.is_feasible for trial in trials]
    is_offered = np.column_stack(differs)
    if not is_offered.any():
        return None
    promising = _Splice(search, centre, trials, weight, is_offered).promising()
    return _Splice(search, centre, trials, weight, promising).solve() if promising.any() else None


class _Splice:
    """`is_offered` marks the swaps, by hour and trial."""

    def __init__(
        self,
        search: Search,
        centre: Trial,
        trials: Sequence[Trial],
        weight: float,
        is_offered: np.ndarray,
    ) -> None:
        self.search, self.model, self.day, self.centre = search, search.model, search.day, centre
        self._commitment = replace(search.best.schedule, on=centre.on, generating=centre.on)
        self._hour, self._trial = np.nonzero(is_offered)
        self._trials, self._weight = trials, weight
        self._switch = self._change("on")  # by unit and swap: 1 for on, and -1 for off
        self._is_switched = self._switch.any(axis=1)

        self._lp = Extension(self._statuses(weight))
        profit, added_cost = self._change("profit"), self._added_cost()
        is_near_even, is_losing = self._made_whole(profit)
        paid = self._change("hourly_consumer_cost") - profit[is_losing].sum(axis=0)
        score = paid + weight * added_cost
        self._chosen = self._lp.columns(len(score), score, upper=1, integer=True)
        self._one_swap_an_hour()
        self._follow_swaps()
        self._daily_energy()
        self._make_whole(np.flatnonzero(is_near_even), profit)
        self._cap(added_cost)
        self._negative_prices()

    def promising(self) -> np.ndarray:
        """Mark the swaps that the LP relaxation takes, and those of least reduced cost."""
        is_promising = np.zeros((self.day.hours, len(self._trials)), bool)
        relaxed = self._lp.program().with_forced_columns_fixed().relaxed()
        if (reduced := relaxed.without_fixed_columns()) is None:
            return is_promising
        smaller, is_free = reduced
        highs = Highs(smaller, _PLAIN)
        if (values := highs.run(self.search.budget).values) is not None:
            regret = np.full(len(is_free), np.inf)
            regret[is_free] = np.where(values > 1e-6, -1, highs.reduced_costs())
            best_first = np.argsort(regret[self._chosen], kind="stable")
            best = best_first[: self.search.effort.splice_swaps]
            is_promising[self._hour[best], self._trial[best]] = True
        return is_promising

    def solve(self) -> np.ndarray | None:
        """Return the spliced statuses, or None if it takes no swap."""
        search, program = self.search, self._lp.program()
        start = np.full(len(program.cost), np.nan)
        in_centre = self.model.warm_start(self._commitment, self.model.width)
        start[: len(self._columns)] = in_centre[self._columns]
        start[self._chosen] = 0
        gap_dollars = 1e-4 * (1 + self._weight) * abs(search.best.payment)
        tuning = {**within_nodes(search.effort.splice_nodes), **_PLAIN}
        values = solve(program, search.budget, gap_dollars, start, tuning).values
        if values is None or not (is_chosen := values[self._chosen] > 0.5).any():
            return None
        spliced = self.centre.status.copy()
        for hour, trial in zip(self._hour[is_chosen], self._trial[is_chosen]):
            spliced[:, hour] = self._trials[trial].status[:, hour]
        return spliced

    def _added_cost(self) -> np.ndarray:
        """By swap. Energy that it draws from other hours counts at its worth in the centre."""
        model, centre = self.model, self.centre.dispatch
        hour = model.hour_of.copy()
        hour[model.generating] = np.arange(self.day.hours)
        tied = np.flatnonzero((centre.cost_to_other_hours != 0) & (hour >= 0))
        is_in_hour = hour[tied] == np.arange(self.day.hours)[:, None]
        moved = np.column_stack(
            [(own.dispatch.values - centre.values)[tied] for own in self._trials]
        )
        drawn = (is_in_hour * centre.cost_to_other_hours[tied]) @ moved
        return self._change("hourly_total_cost") + drawn[self._hour, self._trial]

    def _change(self, figure: str) -> np.ndarray:
        """What each swap adds to one of a trial's hourly figures. Swaps are the last axis."""
        by_trial = np.stack([getattr(trial, figure) for trial in self._trials], axis=-1)
        swapped = by_trial[..., self._hour, self._trial].astype(float)
        return swapped - getattr(self.centre, figure)[..., self._hour]

    def _statuses(self, weight: float) -> Program:
        """The switched units' own rows on status, minimum times and start-up tiers."""
        model, own = self.model, self.model.resources_alone
        is_status = np.isin(model.unit_of, np.flatnonzero(self._is_switched)) & ~model.is_quantity
        self._columns = np.flatnonzero(is_status)
        without_no_load = np.where(model.column_mask(model.on), 0, model.commitment_cost)
        self._start_cost = without_no_load[is_status]
        rows = own.rows_with(is_status) & ~own.rows_with(model.is_quantity)
        paid_share = self.day.uplift.share_paid_as_bid
        is_swapped = np.zeros(self.centre.on.shape, bool)
        np.logical_or.at(is_swapped.T, self._hour, self._switch.T != 0)
        own = model.fix_commitment(own, self._commitment, ~is_swapped)
        statuses = own.only_rows(rows).only_columns(is_status)
        return replace(statuses, cost=self._start_cost * (paid_share + weight))

    def _made_whole(self, profit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The units that need a row, and those so deep in loss that their make-whole is linear."""
        is_whole = self.day.units.netted_hours(self.day.uplift).any(axis=1)
        centre = self.centre
        margin = centre.profit.sum(axis=1) - centre.start_cost + centre.own_start_cost
        swing = np.zeros(self.centre.on.shape)
        np.maximum.at(swing.T, self._hour, np.abs(profit).T)
        is_near_even = self._is_switched | (np.abs(margin) < _LIKELY_SWING * swing.sum(axis=1))
        return is_whole & is_near_even, is_whole & ~is_near_even & (margin < 0)

    def _one_swap_an_hour(self) -> None:
        """sum of an hour's chosen <= 1"""
        self._lp.put(self._lp.rows(self.day.hours, upper=1)[self._hour], self._chosen, 1)

    def _follow_swaps(self) -> None:
        """on = the centre's + sum of switch x chosen"""
        lp, units = self._lp, self._is_switched
        was_on = self.centre.on[units]
        rows = lp.rows(was_on.size, was_on.ravel(), was_on.ravel()).reshape(was_on.shape)
        lp.put(rows, np.searchsorted(self._columns, self.model.on[units]), 1)
        lp.put(rows[:, self._hour], self._chosen, -self._switch[units])

    def _daily_energy(self) -> None:
        """sum of minimum output x on <= the daily energy limit"""
        lp, units = self._lp, self.day.units
        is_limited = self._is_switched & (units.daily_mwh < units.min_output_mw.sum(axis=1))
        rows = lp.rows(int(is_limited.sum()), upper=units.daily_mwh[is_limited])
        on = np.searchsorted(self._columns, self.model.on[is_limited])
        lp.put(rows[:, None], on, (units.min_output_mw * ~units.may_idle)[is_limited])

    def _make_whole(self, units: np.ndarray, profit: np.ndarray) -> None:
        """make-whole >= start-ups - the centre's profit - sum of change in profit x chosen

        A unit's own starts are left out at what they cost in the centre.
        """
        lp, centre = self._lp, self.centre
        settled_starts = np.where(self._is_switched, 0, centre.start_cost) - centre.own_start_cost
        rows = lp.rows(len(units), lower=(settled_starts - centre.profit.sum(axis=1))[units])
        lp.put(rows, lp.columns(len(units), cost=1), 1)
        lp.put(rows[:, None], self._chosen, np.where(np.abs(profit) > 0.01, profit, 0)[units])
        owner = self.model.unit_of[self._columns]
        own = np.flatnonzero(np.isin(owner, units))
        lp.put(rows[np.searchsorted(units, owner[own])], own, -self._start_cost[own])

    def _cap(self, added_cost: np.ndarray) -> None:
        """centre's cost + sum of change in cost x chosen + change in start-ups <= cap"""
        lp, centre = self._lp, self.centre
        # The switched units' start-ups are counted afresh.
        settled_cost = centre.total_cost - centre.start_cost[self._is_switched].sum()
        row = lp.rows(1, upper=self.search.goal.most_cost - settled_cost)
        lp.put(row, self._chosen, added_cost)
        lp.put(row, np.arange(len(self._columns)), self._start_cost)

    def _negative_prices(self) -> None:
        """what units pay at negative prices in the centre + sum of change x chosen <= the most"""
        room = self.search.goal.most_paid_below_zero - self.centre.hourly_paid_below_zero.sum()
        if room < np.inf and (added := self._change("hourly_paid_below_zero")).any():
            self._lp.put(self._lp.rows(1, upper=max(room, 0)), self._chosen, added)
