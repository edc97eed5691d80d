"""Each unit's cheapest hours to be on, by dynamic programming over its spells on and off."""

import numpy as np

from pcm_core.day.units import Units

# Too low a cost would let a barred hour through, and too high a one would blur the sums.
BARRED = 1e8
_OFF, _ON = 0, 1


class Spells:
    """For some units, within their minimum times and the hours that they must be on or off.

    It knows no ramps. Arrays run over hours, the spell's state, and units.
    """

    def __init__(self, units: Units, chosen: np.ndarray | slice = np.s_[:]) -> None:
        self._is_barred = np.stack([units.must_be_on[chosen].T, ~units.may_be_on[chosen].T], axis=1)
        self._was_on = units.initial_hours[chosen] > 0
        shortest_h = np.stack([units.min_down_h[chosen], units.min_up_h[chosen]]).astype(int)
        # For a spell that ends before each hour, the last hour in which it may have begun.
        self._latest = np.arange(units.hours + 1)[:, None, None] - shortest_h
        # One that carries on from yesterday may end at once: `must_be_on` has what it owes.
        carries_on = np.stack([~self._was_on, self._was_on]) | units.released[chosen]
        self._latest = np.where(carries_on, self._latest.clip(min=0), self._latest)
        self._latest[-1] = units.hours - 1  # and midnight cuts any spell short

    def cost_of(self, on: np.ndarray, on_cost: np.ndarray, start_cost: np.ndarray) -> np.ndarray:
        is_start = on & ~np.column_stack([self._was_on, on[:, :-1]])
        return np.asarray((on * on_cost + is_start * start_cost).sum(axis=1))

    def cheapest(
        self, on_cost: np.ndarray, start_cost: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's least cost for the day, and when it is then on. Both take unit by hour."""
        hours, _, count = self._is_barred.shape
        hourly = np.where(self._is_barred, BARRED, [[0], [1]] * on_cost.T[:, None])
        so_far = np.concatenate([np.zeros((1, 2, count)), hourly.cumsum(axis=0)])
        to_begin = [[0], [1]] * start_cost.T[:, None] - so_far[:-1]
        to_begin[0, _ON, self._was_on] = 0

        # A spell from `first` to `end` brings the cost to to_begin[first] + so_far[end].
        # least_by[t] is the least to_begin up to hour t, and its last place serves for "never".
        least_by = np.full(so_far.shape, np.inf)
        cells = np.arange(2 * count).reshape(2, count)
        at_latest = np.where(self._latest < 0, hours, self._latest) * cells.size + cells
        least_by[0] = to_begin[0]
        for t in range(1, hours):
            to_begin[t] += (least_by.take(at_latest[t]) + so_far[t])[::-1]
            np.minimum(least_by[t - 1], to_begin[t], out=least_by[t])
        least = least_by[hours - 1] + so_far[hours]

        is_best_yet = to_begin == least_by[:-1]
        best_first = np.maximum.accumulate(is_best_yet * np.arange(hours)[:, None, None])
        return least.min(axis=0), self._walk_back(best_first, least.argmin(axis=0))

    def _walk_back(self, best_first: np.ndarray, state: np.ndarray) -> np.ndarray:
        """From midnight, spell by spell."""
        hours, unit = len(best_first), np.arange(len(state))
        end, on = np.full(len(state), hours), np.zeros((len(state), hours), bool)
        while end.any():
            on = np.where(np.arange(hours) < end[:, None], state[:, None] == _ON, on)
            first = best_first[self._latest[end, state, unit].clip(min=0), state, unit]
            end, state = np.where(end > 0, first, 0), 1 - state
        return on
