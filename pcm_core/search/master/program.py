"""The master: unit commitment that also picks one price pattern for each hour."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pcm_core.day.balance import taken_mw
from pcm_core.model.lazy_limits import Relaxation
from pcm_core.model.rounding import branch_greedily, round_nearby
from pcm_core.price_rules.candidate.prices import TOLERANCE_PRICE, shed_offer
from pcm_core.schedule import Outcome
from pcm_core.search.master.patterns import Pattern
from pcm_core.search.master.price_rows import PaymentProgram
from pcm_core.search.state import Search
from pcm_core.solver.program import Program
from pcm_core.solver.solve import within_nodes

# A cost_weight too small to change a price, but enough to spare the simplex method many ties.
TIE_BREAK = 0.02


@dataclass(frozen=True, eq=False)
class PriceChoices:
    """The prices that one hour may choose from."""

    patterns: list[Pattern]
    reserve_levels: np.ndarray


class Master(PaymentProgram):
    """A MILP over `program`'s schedules, with a binary for each pattern of each hour.

        minimise the chosen patterns' payment + reserve + uplift + cost_weight x total cost
        subject to: one pattern an hour; its limits are reached; no offer above its LMP runs

    It prices only the hours in `choices`, and proves nothing. It is quicker if no unit may be
    pivotal, which would let it run at a minimum output that is offered above its LMP.
    """

    def __init__(
        self,
        search: Search,
        program: Program,
        choices: Mapping[int, PriceChoices],
        cost_weight: float = 0.0,
        may_be_pivotal: bool = False,
    ) -> None:
        super().__init__(search.model, program, search.best.schedule.energy_mw.sum(axis=0))
        self._search, self._choices, self._cost_weight = search, choices, cost_weight
        day, units = self.day, self.day.units
        self.chosen: dict[int, np.ndarray] = {}  # for each hour, a binary for each pattern
        offers = np.concatenate([units.min_output_price[:, :, None], units.block_price], axis=2)
        reach, rungs = np.full(offers.shape, self.always), []
        for t, prices in choices.items():
            self.chosen[t] = self._one_pattern(t)
            reached = [p.reaches(units.bus[:, None], offers[:, t]) for p in prices.patterns]
            reach[:, t] = self._any_of(t, np.stack(reached, axis=-1))
            self._hold_congestion(t)
            if search.goal.baseline.schedule.shed_mw[:, t].any():
                reached = [p.reaches(np.s_[:], shed_offer(day)) for p in prices.patterns]
                self.bar_cheap_shedding(t, self._any_of(t, np.stack(reached, axis=-1)))
            for product in range(len(day.reserve.products)):
                rungs.append(self.reserve_price(t, prices.reserve_levels, product).rungs)
        self._price_binaries = np.unique(
            np.concatenate([*self.chosen.values(), *rungs, reach.ravel()])
        )

        self.bar_blocks_above_lmp(reach[:, :, 1:])
        may_be_owed = self.bar_minimums_above_lmp(reach[:, :, 0], may_be_pivotal)
        self._daily_make_whole()
        for t in choices:
            self._hourly_make_whole(t, may_be_owed[:, t] & day.made_whole_hourly[:, t])

    def program(self) -> Program:
        program = super().program()
        program.cost[: self.model.width] += self._cost_weight * self.model.program.cost
        return program

    def solve(self, nodes: int = 0) -> Outcome | None:
        """Return the priced outcome of a heuristic solve, or None if that finds nothing.

        It dives on the price binaries, rounds the undecided units, then branches for some nodes.
        """
        search, model, program = self._search, self.model, self.program()
        limits, budget = search.limits.copy(), search.budget
        gap_dollars = search.gap_dollars / 4 * len(self._choices) / self.day.hours
        relaxation = Relaxation(limits, program)
        values = branch_greedily(relaxation, self._price_binaries, budget).values
        if values is not None:
            values = round_nearby(limits, program, values, budget, gap_dollars).values
        if nodes:
            start = self._incumbent(len(program.cost)) if values is None else values
            found = limits.solve_integer(program, budget, gap_dollars, start, within_nodes(nodes))
            values = values if found.values is None else found.values
        return None if values is None else search.price(model.schedule(values))

    def _incumbent(self, width: int) -> np.ndarray:
        """Its commitment, with the first pattern of each hour's choices."""
        values = self.model.warm_start(self._search.best.schedule, width)
        for columns in self.chosen.values():
            values[columns] = np.arange(len(columns)) == 0
        return values

    def _one_pattern(self, hour: int) -> np.ndarray:
        """sum of chosen = 1. A pattern pays the same for every dispatch that holds its limits."""
        best = self._search.best.schedule
        paid_mw = (taken_mw(self.day, best) + best.surplus_mw)[:, hour]
        payments = [p.lmp @ paid_mw - p.rent for p in self._choices[hour].patterns]
        least = 1 if len(payments) == 1 else 0
        chosen = self.columns(len(payments), payments, least, upper=1, integer=True)
        self.put(self.rows(1, 1, 1), chosen, 1)
        return chosen

    def _any_of(self, hour: int, marked: np.ndarray) -> np.ndarray:
        """Columns that are 1 if the chosen pattern is marked. Patterns are the last axis."""
        groups, group = np.unique(marked.reshape(-1, marked.shape[-1]), axis=0, return_inverse=True)
        columns = np.where(groups.all(axis=1), self.always, self.never)
        is_open = groups.any(axis=1) & ~groups.all(axis=1)
        columns[is_open] = self.columns(int(is_open.sum()), upper=1, integer=True)
        rows = self.rows(int(is_open.sum()), 0, 0)  # column = sum of its patterns' binaries
        self.put(rows, columns[is_open], -1)
        self.put(rows[:, None], self.chosen[hour], groups[is_open])
        return columns[group].reshape(marked.shape[:-1])

    def _hold_congestion(self, hour: int) -> None:
        """The chosen pattern's limits are reached, and its DC lines full toward the higher LMP."""
        network, patterns = self.day.network, self._choices[hour].patterns
        if limits := sorted(set().union(*(pattern.held for pattern in patterns))):
            holds = np.array([[limit in pattern.held for pattern in patterns] for limit in limits])
            self.hold_limits(network.in_hour(np.array(limits), hour), self._any_of(hour, holds))
        rise = np.hstack([np.diff(pattern.lmp[network.dc_ends]) for pattern in patterns])
        for sign in (1, -1):
            is_full = sign * rise > TOLERANCE_PRICE
            if len(lines := np.flatnonzero(is_full.any(axis=1))):
                self.hold_dc_lines(hour, lines, sign, self._any_of(hour, is_full[lines]))

    def _unit_lmps(self, hour: int, units: np.ndarray) -> np.ndarray:
        """By unit and pattern."""
        buses = self.day.units.bus[units]
        return np.column_stack([pattern.lmp[buses] for pattern in self._choices[hour].patterns])

    def _daily_make_whole(self) -> None:
        """Revenue is a price times a quantity, so it is taken as linear about the incumbent's.

        make-whole >= cost - old prices x new MW - (new prices - old prices) x old MW
        """
        model, best = self.model, self._search.best
        units = self.day.units_made_whole_daily
        counted_mw = best.schedule.energy_mw * ~self.day.units.is_own
        rows = self.shortfalls(units, model.program.cost - model.revenue(best.prices))
        for t, chosen in self.chosen.items():
            rise = self._unit_lmps(t, units) - best.prices.lmp[self.day.units.bus[units], t, None]
            self.put(rows[:, None], chosen, rise * counted_mw[units, t, None])

    def _hourly_make_whole(self, hour: int, may_be_owed: np.ndarray) -> None:
        """A generating unit at minimum output is owed that cost less its revenue.

        For each amount that it could be owed:
        make-whole >= amount x generating - sum of max(amount - a pattern's amount, 0) x chosen
        """
        units = np.flatnonzero(may_be_owed)
        revenue = self.day.units.min_output_mw[units, hour, None] * self._unit_lmps(hour, units)
        owed = np.maximum(self.day.units.min_output_cost[units, hour, None] - revenue, 0)
        units, owed = units[owed.any(axis=1)], owed[owed.any(axis=1)]
        make_whole = self.columns(len(units), cost=1)
        unit, pattern = np.nonzero(owed)
        amount, rows = owed[unit, pattern], self.rows(len(unit), lower=0)
        self.put(rows, make_whole[unit], 1)
        self.put(rows, self.model.generating[units[unit], hour], -amount)
        self.put(rows[:, None], self.chosen[hour], np.maximum(amount[:, None] - owed[unit], 0))
