"""Checks of each unit's own hours, which follow from its offers and not from the schedule."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from pcm_core.audit.case import PERHAPS_NEAR_MW, Case, Findings, where
from pcm_schemas.limits import HOURS

# A limit that is passed by between these two may count as kept, or not.
_SLACKS_MW = 1e-6, PERHAPS_NEAR_MW

# Whether it is on in each remaining hour, and the hours that it may then be said to owe.
Rest = tuple[list[bool], set[int]]


def check_own_hours(case: Case) -> Findings:
    """Check `is_own` and `own_hours_owed` against each unit's offers."""
    is_own, owed_h = case.schedules["is_own"] > 0, case.schedules["own_hours_owed"]
    due_own, due_h = np.zeros(is_own.shape, bool), np.zeros((len(is_own), 1))
    carried_h = (case.carried("own_hours_owed") * (case.was_on[:, :1] & ~case.reset))[:, 0]
    takes = case.price_taker & (case.capacity > 0)
    # The run keeps only a hash of the next date's offers, so what they add is taken as given.
    last_h = np.nan_to_num(case.handed_over("own_hours"))[: len(is_own)]
    is_added = np.arange(case.hours) >= case.hours - last_h
    begins = is_added[:, -1:] & ~(is_added[:, :1] & case.was_on[: len(is_own), :1])
    added_h = begins * (case.unit("min_up_h", 1)[: len(is_own)] - last_h).clip(0)
    for n in np.flatnonzero((takes.any(axis=1) | (carried_h > 0))[: len(is_own)]).tolist():
        for slack_mw in _SLACKS_MW:
            found = _MinimalCommitment(case, n, int(carried_h[n]), slack_mw).least()
            due_own[n], valid_h = found or (takes[n], {0})
            due_h[n] = owed_h[n, 0] if owed_h[n, 0] in valid_h else min(valid_h)
            if ((due_own[n] | is_added[n]) == is_own[n]).all():
                break
    due_own, due_h = due_own | is_added, np.maximum(due_h, added_h)
    yield from where(is_own != due_own, "unit", case.units, "is_own is wrong")
    for n in np.flatnonzero((owed_h != due_h).any(axis=1)).tolist():
        yield f"unit {case.units[n]}: own_hours_owed should be {due_h[n, 0]:.0f} in every row"


class _MinimalCommitment:
    """One unit's commitment if it keeps the hours that it must, and is off whenever it can be."""

    def __init__(self, case: Case, n: int, carried_h: int, slack_mw: float) -> None:
        def limit(column: str) -> float:
            return float(case.unit(column)[n, 0])

        self.hours, self.carried_h, self.slack_mw = case.hours, carried_h, slack_mw
        self.capacity = case.capacity[n].tolist()
        self.min_output_mw = (
            np.minimum(case.min_output_mw[n], case.capacity[n]) * ~case.may_idle[n]
        ).tolist()
        self.takes = (case.price_taker[n] & (case.capacity[n] > 0)).tolist()
        # Into each hour, and then into the next day.
        self.up, self.down, startup_mw, shutdown_mw = (
            [*case.step_limit(name)[n].tolist(), limit(name)]
            for name in ("ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw")
        )
        p_min = limit("p_min_mw")
        self.start_mw = [min(mw, p_min + up) for mw, up in zip(startup_mw, self.up)]
        self.stop_mw = [min(mw, p_min + down) for mw, down in zip(shutdown_mw, self.down)]
        self.most_up_h, self.most_down_h = (
            case.hours_to_override(name)[n] for name in ("min_up", "min_down")
        )
        self.lowest_mw = 0 if limit("condenser") == 1 else p_min
        self.min_up_h, self.min_down_h = int(limit("min_up_h")), int(limit("min_down_h"))
        self.was_on, self.reset = bool(case.was_on[n, 0]), bool(case.reset[n, 0])
        self.first_h, self.held_h = int(case.first_h[n, 0]), abs(limit("initial_hours"))
        self.must = self.takes
        self._starts: dict[int, Rest | None] = {}

    def least(self) -> Rest | None:
        """Return that commitment and the hours that it owes, or None if none is feasible."""
        return next(filter(None, self._openings()), None)

    def _openings(self) -> Iterator[Rest | None]:
        """Yield the result of each way to begin the day, in order of preference."""
        if self.was_on:
            for kept_h in range(min(self.carried_h, self.hours), -1, -1):
                self.must, self._starts = [True] * kept_h + self.takes[kept_h:], {}
                yield self._off(0, self.first_h if self.reset else self.min_down_h)
                yield self._on(0, 0, np.inf, self.carried_h)
        elif self.reset:
            yield self._off(0, 0)
            yield self._on(0, self.first_h, np.inf, self.first_h)
        else:
            yield self._off(0, self.min_down_h - self.held_h)
            yield self._start(0) if self.held_h >= self.min_down_h else None

    def _off(self, first: int, least_h: float) -> Rest | None:
        """Return the rest of the day if it is off from `first`, for as long as it can be."""
        if True not in self.must[first:]:
            return [False] * (self.hours - first), {0}
        for end in range(self.must.index(True, first), first, -1):
            if end - first >= min(least_h, self.most_down_h[first]) and (rest := self._start(end)):
                return [False] * (end - first) + rest[0], rest[1]
        return None

    def _start(self, first: int) -> Rest | None:
        if first not in self._starts:
            self._starts[first] = self._on(
                first, self.min_up_h, self.start_mw[first], self.min_up_h
            )
        return self._starts[first]

    def _on(self, first: int, least_h: int, high: float, owed_h: int) -> Rest | None:
        """Return the rest of the day if it is on from `first`, for as short a time as it can be.

        `low` to `high` is the range of output that it can reach in each hour.
        """
        low, earliest = 0.0, first + min(least_h, self.most_up_h[first])
        for t in range(first, self.hours):
            low, high = max(low - self.down[t], self.min_output_mw[t]), min(high, self.capacity[t])
            if not self.capacity[t] or low > high + self.slack_mw:
                return None
            may_stop = earliest <= t + 1 < self.hours and low <= self.stop_mw[t + 1] + self.slack_mw
            if may_stop and (rest := self._off(t + 1, self.min_down_h)):
                return [True] * (t + 1 - first) + rest[0], rest[1]
            high += self.up[t + 1]
        run_h = self.hours - first
        to_stop_h = (self._hours_to_reach(self.stop_mw[-1] + slack, low) for slack in _SLACKS_MW)
        return [True] * run_h, {max(owed_h - run_h, hours) for hours in to_stop_h}

    def _hours_to_reach(self, stop_mw: float, mw: float) -> int:
        if mw <= stop_mw:
            return 0
        if self.lowest_mw > stop_mw or not self.down[-1]:
            return HOURS
        return min(max(ceil((mw - stop_mw) / self.down[-1]), 1), HOURS)
