"""The single-unit commitment problem, by dynamic programming over on and off intervals."""

import numpy as np

from pcm_core.resources.unit.arrays import Units

_OFF, _ON = 0, 1
_OTHER_STATE = [_ON, _OFF]


class OnOffIntervals:
    """For each of some units: minimise sum of on cost x on + sum of start cost x start.

    It keeps minimum up and down times, and the hours that must be on or off, but knows no ramps.
    With on costs of -5, 3, -4 and a start cost of 4, staying on (-2) beats one hour alone (-1).
    Arrays inside run over hours, the interval's state, and units.
    """

    def __init__(self, units: Units, chosen: np.ndarray | slice = np.s_[:]) -> None:
        self._is_barred = np.stack([units.must_be_on[chosen].T, ~units.may_be_on[chosen].T], axis=1)
        self._was_on = units.initial_hours[chosen] > 0
        hour = np.arange(units.hours + 1)[:, None, None]
        # When an interval that begins in each hour may end. A later one never may sooner.
        earliest = hour[:-1] + np.stack([units.down_h[chosen].T, units.up_h[chosen].T], axis=1)
        # One that carries on from yesterday may end at once: `must_be_on` has what it owes.
        earliest[0, np.stack([~self._was_on, self._was_on])] = 0
        # For an interval that ends before each hour, the last hour in which it may have begun.
        self._latest = (earliest <= hour[:, None]).sum(axis=1) - 1
        self._latest[-1] = units.hours - 1  # and midnight cuts any interval short
        # The same as places in a flattened table, which is quicker. Its last hour means "never".
        hour = np.where(self._latest < 0, units.hours, self._latest)
        self._at_latest = np.ravel_multi_index((hour, *np.indices(hour.shape[1:])), hour.shape)

    def cost_of(self, on: np.ndarray, on_cost: np.ndarray, start_cost: np.ndarray) -> np.ndarray:
        """Return each unit's cost for the day, if it is on in these hours."""
        is_start = on & ~np.column_stack([self._was_on, on[:, :-1]])
        return np.asarray((on * on_cost + is_start * start_cost).sum(axis=1))

    def cheapest(
        self, on_cost: np.ndarray, start_cost: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's least cost for the day, and when it is then on. Costs are by hour."""
        hours, _, count = self._is_barred.shape
        # A barred hour costs more than any other choice could, and no more, which would blur sums.
        barred = 1 + (np.abs(on_cost) + np.abs(start_cost)).sum(axis=1)
        hourly = np.where(self._is_barred, barred, _only_when_on(on_cost))
        so_far = np.concatenate([np.zeros((1, 2, count)), hourly.cumsum(axis=0)])
        to_begin = _only_when_on(start_cost) - so_far[:-1]
        to_begin[0, _ON, self._was_on] = 0

        # An interval from `first` to `end` brings the cost to to_begin[first] + so_far[end].
        # least_by[t] is the least to_begin up to hour t.
        least_by = np.full(so_far.shape, np.inf)
        least_by[0] = to_begin[0]
        for t in range(1, hours):
            to_end = least_by.take(self._at_latest[t]) + so_far[t]
            to_begin[t] += to_end[_OTHER_STATE]
            np.minimum(least_by[t - 1], to_begin[t], out=least_by[t])
        least = least_by[hours - 1] + so_far[hours]

        is_best_yet = to_begin == least_by[:-1]
        best_first = np.maximum.accumulate(is_best_yet * np.arange(hours)[:, None, None])
        return least.min(axis=0), self._walk_back(best_first, least.argmin(axis=0))

    def _walk_back(self, best_first: np.ndarray, state: np.ndarray) -> np.ndarray:
        """From midnight, interval by interval."""
        hours, unit = len(best_first), np.arange(len(state))
        end, on = np.full(len(state), hours), np.zeros((len(state), hours), bool)
        while end.any():
            on = np.where(np.arange(hours) < end[:, None], state[:, None] == _ON, on)
            first = best_first[self._latest[end, state, unit].clip(min=0), state, unit]
            end, state = np.where(end > 0, first, 0), 1 - state
        return on


def _only_when_on(cost: np.ndarray) -> np.ndarray:
    """From unit by hour, to hour by state by unit."""
    return np.stack([np.zeros(cost.T.shape), cost.T], axis=1)
