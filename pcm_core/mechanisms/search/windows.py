"""Improving the incumbent with the master: over the whole day, then in windows of hours."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from pcm_core.mechanisms.incumbent import SIDE_BY_SIDE, Incumbent
from pcm_core.mechanisms.master.patterns import (
    Pattern,
    distinct,
    merit_order,
    pattern_of,
    spread,
    uniform,
)
from pcm_core.mechanisms.master.price_rows import reserve_levels
from pcm_core.mechanisms.master.program import (
    TIE_BREAK,
    PriceChoices,
    build_master,
    solve_master,
)
from pcm_core.schedule import Outcome, Schedule

# Each pass of windows: their length in hours, and where the first one starts.
_CUTS = ((3, 0), (3, -1), (4, -2), (3, -2))
_LEVELS_BELOW, _LEVELS_ABOVE = 10, 3


class PatternPool:
    """Each hour's pool of price patterns, and the searches that choose among them."""

    def __init__(self, search: Incumbent, seeds: Sequence[Pattern | None] = ()) -> None:
        self.search, self.day = search, search.day
        self._seeds = [[seed] if seed else [] for seed in seeds or [None] * self.day.hours]
        self._seen: list[list[Pattern]] = [[] for _ in range(self.day.hours)]
        self._cuts = cycle(_CUTS)

    def _own(self, hour: int) -> Pattern:
        return pattern_of(self.day, self.search.best.prices, hour)

    def _remember(self, outcome: Outcome | None) -> None:
        if outcome:
            for t, seen in enumerate(self._seen):
                seen[:] = distinct([pattern_of(self.day, outcome.prices, t), *seen])[:3]

    def _uniform_prices(self, hour: int) -> list[Pattern]:
        """Offer prices from the merit-order price to a little above the incumbent's."""
        day = self.day
        levels, supply_mw = merit_order(day, hour)
        output = day.by_bus(self.search.best.schedule.energy_mw, day.units.bus)[:, hour]
        lowest = min(np.searchsorted(supply_mw, output.sum() - 1e-4), len(levels) - 1)
        paid = self._own(hour).lmp @ output / max(output.sum(), 1e-9)
        own = max(int(np.searchsorted(levels, paid + 1e-6)), lowest + 1)
        # Nearest the incumbent's price every level matters, so those are never thinned out.
        near = levels[max(own - 3, lowest) : own + _LEVELS_ABOVE]
        chosen = np.union1d(spread(levels[lowest:own], _LEVELS_BELOW), near)
        return [uniform(day, level) for level in chosen]

    def _hour_choices(self, hour: int, every_reserve_price: bool) -> PriceChoices:
        day = self.day
        beside = [t for t in (hour - 1, hour + 1) if 0 <= t < day.hours]
        borrowed = [
            p
            for t in beside
            for p in (self._own(t), *self._seeds[t])
            if p.state and p.fits(day, hour)
        ]
        others = [*self._seeds[hour], *self._seen[hour], *borrowed, *self._uniform_prices(hour)]
        lawful = [p for p in others if p.lawful_in(day, hour)]
        patterns = distinct([self._own(hour), *lawful])
        levels = reserve_levels(self.day, hour)
        if not every_reserve_price:
            return PriceChoices(patterns, levels[-1:])
        own = self._reserve_price(hour, self.search.best)
        return PriceChoices(patterns, np.union1d(spread(levels, 6), levels[levels <= own][-2:]))

    def _reserve_price(self, hour: int, outcome: Outcome) -> float:
        return float(
            self.day.reserve.price_of_awards(outcome.prices.requirement_price[:, hour]).max()
        )

    def _settled(self, hour: int, outcome: Outcome) -> PriceChoices:
        reserve = np.array([self._reserve_price(hour, outcome)])
        return PriceChoices([pattern_of(self.day, outcome.prices, hour)], reserve)

    def whole_day(self, search: Incumbent) -> None:
        def attempt(every_reserve_price: bool) -> Outcome | None:
            choices = {t: self._hour_choices(t, every_reserve_price) for t in range(self.day.hours)}
            weight = 0.0 if every_reserve_price else TIE_BREAK
            master = build_master(search, search.goal.program, choices, weight, "priced")
            return solve_master(search, master)

        search.report("choosing prices for the day")
        for outcome in search.side_by_side(attempt, (False, True)):
            self._remember(outcome)
            search.offer(outcome, "choosing prices for the day")

    def around(self, units: np.ndarray, earlier: Schedule) -> None:
        """After these units' offers changed: only they may start, and any unit may stop."""
        search, schedule = self.search, self.search.best.schedule
        stays_off = ~(schedule.on | earlier.on)
        stays_off[units] = False
        program = search.goal.program.fixing(search.model.on[stays_off], 0)
        choices = {
            t: replace(
                self._settled(t, search.best), patterns=self._hour_choices(t, False).patterns
            )
            for t in range(self.day.hours)
        }
        master = build_master(search, program, choices, TIE_BREAK, "priced")
        search.offer(solve_master(search, master), "choosing prices for the day")

    def _window(self, hours: range) -> Outcome | None:
        """Free the commitment and prices of some hours, and the dispatch next to them."""
        search, model = self.search, self.search.model
        hour = np.arange(self.day.hours)
        inside = (hour >= hours.start) & (hour < hours.stop)
        near = (hour >= hours.start - 1) & (hour <= hours.stop)
        held = np.isin(model.hour_of, hour[~near])
        program = model.holding(search.goal.program, search.best.schedule, held)
        program = model.committing(program, search.best.schedule, ~inside)
        choices: Mapping[int, PriceChoices] = {
            int(t): self._hour_choices(t, True) if inside[t] else self._settled(t, search.best)
            for t in hour[near]
        }
        master = build_master(search, program, choices)
        return solve_master(search, master, nodes=200)

    def windows(self, search: Incumbent) -> None:
        """One pass over the day. Each pass cuts the day at other hours than the one before."""
        length, first = next(self._cuts)
        firsts = range(first, self.day.hours, length)
        windows = [range(max(t, 0), min(t + length, self.day.hours)) for t in firsts]
        rounds = -(-len(windows) // SIDE_BY_SIDE)
        for group in (windows[n::rounds] for n in range(rounds)):
            if search.done():
                return
            base = search.cost
            for hours, outcome in zip(group, search.side_by_side(self._window, group)):
                self._remember(outcome)
                if outcome and search.goal.cost(outcome) < base != search.cost:
                    both = _spliced(search.best.schedule, outcome.schedule, hours)
                    search.offer(self._checked(both), "joining windows")
                search.offer(outcome, f"hours {hours.start + 1} to {hours.stop}")

    def until_windows_rest(self, search: Incumbent) -> None:
        """Until two passes in a row gain nothing."""
        search.while_gaining(*[self.windows] * 3)

    def _checked(self, schedule: Schedule) -> Outcome | None:
        """Price a spliced schedule, unless the seam breaks a ramp or a minimum time."""
        model = self.search.model
        program = model.holding(
            model.committing(model.program, schedule), schedule, model.hour_of >= 0
        )
        values = self.search.limits.copy().solve_linear(program).values
        return None if values is None else self.search.price(schedule)


def _spliced(schedule: Schedule, other: Schedule, hours: range) -> Schedule:
    """The schedule, with the other's in a window and in the hours next to it."""
    near = slice(max(hours.start - 1, 0), hours.stop + 1)
    parts = {name: array.copy() for name, array in vars(schedule).items()}
    for name, array in parts.items():
        array[..., near] = getattr(other, name)[..., near]
    return replace(schedule, **parts)
