"""Large-neighbourhood search with the master: over the whole day, then in windows of hours.

In a window, such as hours 7 to 9, the commitment and the prices are free. Elsewhere they are fixed
as the incumbent has them, so the MILP is small.
"""

from collections.abc import Sequence
from itertools import cycle
from math import ceil

import numpy as np

from pcm_core.resources.offers import spread
from pcm_core.schedule import Outcome
from pcm_core.search.master.patterns import Pattern, distinct, merit_order, pattern_of, uniform
from pcm_core.search.master.price_rows import reserve_levels
from pcm_core.search.master.program import TIE_BREAK, Master, PriceChoices
from pcm_core.search.state import Search

# Each pass of windows: their length in hours, and where the first one starts.
# Long ones let a unit with a long minimum time change.
_CUTS = ((3, 0), (8, -4), (3, -1), (4, -2), (8, 0), (3, -2))
# An hour's choices: prices spread below the incumbent's, and every one either side of it.
_SPREAD_LEVELS, _NEAR_LEVELS = 10, 3
_RESERVE_LEVELS = 6
_REMEMBERED_PATTERNS = 3


class PatternSteps:
    """The price patterns found so far for each hour, and the steps that choose among them."""

    def __init__(self, search: Search, seeds: Sequence[Pattern | None]) -> None:
        self.search, self.day = search, search.day
        self._seeds = [[seed] if seed else [] for seed in seeds]
        self._seen: list[list[Pattern]] = [[] for _ in range(self.day.hours)]
        self._cuts = cycle(_CUTS)

    def whole_day(self) -> None:
        """Try the master's rounded relaxation as the incumbent. Reserve stays at its top price."""
        search, day, stage = self.search, self.day, "choosing prices for the day"
        search.report(stage)
        choices = {
            t: PriceChoices(self._patterns(t), reserve_levels(day, t)[-1:])
            for t in range(day.hours)
        }
        outcome = Master(search, search.goal.program, choices, TIE_BREAK).solve()
        self.offer(outcome, stage)

    def offer(self, outcome: Outcome | None, stage: str) -> None:
        """Try an outcome as the incumbent, and keep its patterns even if it pays more."""
        self._remember(outcome)
        self.search.offer(outcome, stage)

    def until_windows_stall(self) -> None:
        """Repeat `windows` until some passes in a row gain nothing."""
        stalled = 0
        while stalled < self.search.effort.stalled_window_passes:
            stalled = 0 if self.search.gains(self.windows) else stalled + 1

    def windows(self) -> None:
        """Try each window's best outcome as the incumbent. Each pass cuts the day anew."""
        search, hours = self.search, self.day.hours
        length, first = next(self._cuts)
        windows = [range(max(t, 0), min(t + length, hours)) for t in range(first, hours, length)]
        # A group starts from one incumbent. Its best window wins, and all leave their patterns.
        groups = max(ceil(len(windows) / search.effort.side_by_side), 2)
        for group in (windows[n::groups] for n in range(groups)):
            if search.done():
                return
            for window, outcome in zip(group, search.budget.side_by_side(self._window, group)):
                self.offer(outcome, f"hours {window.start + 1} to {window.stop}")

    def _window(self, window: range) -> Outcome | None:
        """Free the commitment and prices of some hours, and the dispatch next to them."""
        search, model, hours = self.search, self.search.model, np.arange(self.day.hours)
        inside = (hours >= window.start) & (hours < window.stop)
        near = (hours >= window.start - 1) & (hours <= window.stop)
        far_columns = np.isin(model.hour_of, hours[~near])
        program = model.fix_columns(search.goal.program, search.best.schedule, far_columns)
        program = model.fix_commitment(program, search.best.schedule, ~inside)
        choices = {
            t: self._choices(t) if inside[t] else self._no_choice(t) for t in hours[near].tolist()
        }
        master = Master(search, program, choices, may_be_pivotal=True)
        return master.solve(search.effort.window_nodes)

    def _patterns(self, hour: int) -> list[Pattern]:
        """The hour's patterns: the incumbent's first, then earlier finds, then uniform prices."""
        day = self.day
        beside = [t for t in (hour - 1, hour + 1) if 0 <= t < day.hours]
        borrowed = [p for t in beside for p in (self._own(t), *self._seeds[t]) if p.is_congested]
        others = [*self._seeds[hour], *self._seen[hour], *borrowed, *self._uniform_prices(hour)]
        return distinct([self._own(hour), *(p for p in others if p.is_valid_in(day, hour))])

    def _choices(self, hour: int) -> PriceChoices:
        levels = reserve_levels(self.day, hour)
        own_and_next_below = levels[levels <= self._reserve_price(hour)][-2:]
        reserve = np.union1d(spread(levels, _RESERVE_LEVELS), own_and_next_below)
        return PriceChoices(self._patterns(hour), reserve)

    def _no_choice(self, hour: int) -> PriceChoices:
        return PriceChoices([self._own(hour)], np.array([self._reserve_price(hour)]))

    def _own(self, hour: int) -> Pattern:
        return pattern_of(self.day, self.search.best.prices, hour)

    def _reserve_price(self, hour: int) -> float:
        requirement_price = self.search.best.prices.requirement_price[:, hour]
        return float(self.day.reserve.price_of_awards(requirement_price).max())

    def _uniform_prices(self, hour: int) -> list[Pattern]:
        """Offer prices from the merit-order price to a little above the incumbent's."""
        day = self.day
        levels, supply_mw = merit_order(day, hour)
        output_mw = day.by_bus(self.search.best.schedule.energy_mw, day.units.bus)[:, hour]
        lowest = min(np.searchsorted(supply_mw, output_mw.sum() - 1e-4), len(levels) - 1)
        mean_price = self._own(hour).lmp @ output_mw / max(output_mw.sum(), 1e-9)
        above = max(int(np.searchsorted(levels, mean_price + 1e-6)), lowest + 1)
        near = levels[max(above - _NEAR_LEVELS, lowest) : above + _NEAR_LEVELS]
        chosen = np.union1d(spread(levels[lowest:above], _SPREAD_LEVELS), near)
        return [uniform(day, level) for level in chosen]

    def _remember(self, outcome: Outcome | None) -> None:
        if outcome:
            for t, seen in enumerate(self._seen):
                newest_first = distinct([pattern_of(self.day, outcome.prices, t), *seen])
                self._seen[t] = newest_first[:_REMEMBERED_PATTERNS]
