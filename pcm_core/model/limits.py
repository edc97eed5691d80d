"""Solving with lazy line limits: a limit joins the program only once a solution breaks it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pcm_core.day.network import NO_LIMITS
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule, flows_mw, injection_mw
from pcm_core.solver.budget import Budget, relative_gap
from pcm_core.solver.program import Program, Solution, values_at
from pcm_core.solver.solve import Highs, Tuning, solve

# Limits added for one hour in one round. The worst few usually cure the rest.
_PER_ROUND = 15
# Once a limit has been broken, it is watched in every hour in which it is this full.
_NEARLY_FULL = 0.85
# Less than this over a limit is the solver's rounding.
_BROKEN_MW = 1e-5


class Limits:
    """The network's limits that are in the programs so far. Solving adds those that it breaks."""

    def __init__(self, model: MarketModel, watched: np.ndarray = NO_LIMITS) -> None:
        self.model, self.network, self.watched = model, model.day.network, watched

    def copy(self) -> "Limits":
        """For a solve beside others, whose results must not depend on which ends first."""
        return Limits(self.model, self.watched)

    def near(self, schedule: Schedule, share: float, only: bool = False) -> "Limits":
        """With the limits that a schedule fills to this share. If `only`, with no others."""
        if not self.network.has_limits:
            return self
        day = self.model.day
        full = self.network.reached(flows_mw(day, schedule), share, only_worst=True)[0]
        kept = (
            self.watched[self._fill(self.watched, injection_mw(day, schedule)) >= share]
            if only
            else self.watched
        )
        return Limits(self.model, np.union1d(kept, full))

    def _fill(self, limits: np.ndarray, injection: np.ndarray) -> np.ndarray:
        (factors, circling), hours = self.network.linear(limits), self.network.parts(limits).hour
        flow = np.einsum("lb,bl->l", factors, injection[:, hours]) + circling
        return (flow + _BROKEN_MW) / (self.network.limit_mw(limits) + _BROKEN_MW / 2)

    def within(self, program: Program) -> Program:
        rows, upper = self.model.limit_rows(self.watched)
        return program.with_rows(rows, -np.inf, upper)

    def add_broken(self, values: np.ndarray) -> np.ndarray:
        """Watch the worst limits that a solution breaks, and return them."""
        network = self.network
        if not network.has_limits:
            return NO_LIMITS
        injection = self.model.injection_mw(values)
        limits, excess = network.reached(network.flows_mw(injection), only_worst=True)
        hour, element, *_ = network.parts(limits)
        excess -= values_at(values, self.model.overload[element, hour])
        broken = np.flatnonzero((excess > _BROKEN_MW) & ~np.isin(limits, self.watched))
        broken = broken[np.lexsort((-excess[broken], hour[broken]))]
        # An element's worst limit usually cures its others.
        broken = broken[
            np.sort(np.unique(element[broken] * 100 + hour[broken], return_index=True)[1])
        ]
        worst = limits[
            broken[
                np.arange(len(broken)) - np.searchsorted(hour[broken], hour[broken]) < _PER_ROUND
            ]
        ]
        hours = np.arange(self.model.day.hours)[:, None] * network.per_hour
        others = np.setdiff1d(hours + np.unique(worst % network.per_hour), self.watched)
        others = others[network.is_in_force(others)]
        new = np.union1d(worst, others[self._fill(others, injection) > _NEARLY_FULL])
        self.watched = np.union1d(self.watched, new)
        return new

    def solve_linear(self, program: Program, budget: Budget | None = None) -> Solution:
        return Relaxation(self, program).solve(budget)

    def dispatch(self, commitment: Schedule, program: Program | None = None) -> Schedule | None:
        """At least cost. None if the commitment has no lawful dispatch."""
        model = self.model
        values = self.solve_linear(model.committing(program or model.program, commitment)).values
        return None if values is None else model.schedule(values)

    def solve_integer(
        self,
        program: Program,
        budget: Budget,
        gap: float,
        start: np.ndarray | None = None,
        tuning: Tuning | None = None,
    ) -> Solution:
        best = Solution("stopped")
        bound = -np.inf
        while True:
            limited = self.within(program)
            found = solve(limited, budget, gap, start, tuning)
            bound = max(bound, found.bound)  # leaving limits out only relaxes the program
            if found.values is None:
                break
            if not len(self.add_broken(found.values)):
                best = (
                    found
                    if found.objective <= best.objective
                    else replace(best, status=found.status)
                )
                break
            # Redispatch alone often cures an overload, for far less than another search.
            integers = np.flatnonzero(program.integer)
            held = program.fixing(integers, found.values[integers].round())
            cured = self.solve_linear(held)
            if cured.values is not None and cured.objective < best.objective:
                best, start = replace(cured, status="stopped"), cured.values
            if best.values is not None and (relative_gap(best.objective, bound) or 0) <= gap:
                best = replace(best, status="solved" if bound > -np.inf else "stopped")
                break
        if best.values is None:
            return found if found.status == "infeasible" else Solution("stopped", bound=bound)
        return replace(best, bound=min(bound, best.objective))


class Relaxation:
    """A program's linear relaxation within every line limit, kept loaded between solves."""

    def __init__(self, limits: Limits, program: Program) -> None:
        self.model, self.program, self.limits = limits.model, program, limits
        reduced = limits.within(program.relaxed()).without_fixed_columns()
        self._feasible = reduced is not None
        if reduced is not None:
            smaller, self._free = reduced
            self._offset = smaller.offset
            self._fixed = np.where(self._free, 0, program.lower)
            self._position = self._free.cumsum() - 1
            self._highs = Highs(smaller)

    def set_limits(self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the limits of columns that were not fixed at the start."""
        low, high = self.program.lower.copy(), self.program.upper.copy()
        low[columns], high[columns] = lower, upper
        self.program = replace(self.program, lower=low, upper=high)
        columns = np.unique(columns)
        self._highs.set_limits(self._position[columns], low[columns], high[columns])

    def solve(self, budget: Budget | None = None) -> Solution:
        model, limits = self.model, self.limits
        if not self._feasible:
            return Solution("infeasible", bound=np.inf)
        values, free = self._fixed.copy(), self._free
        if not free.any():
            if len(limits.add_broken(values)):
                return Solution("infeasible", bound=np.inf)
            return Solution("solved", values, self._offset, self._offset)
        while True:
            solution = self._highs.run(budget)
            if solution.values is None:
                return solution
            values[free] = solution.values
            if not len(new := limits.add_broken(values)):
                return replace(solution, values=values)
            rows, upper = model.limit_rows(new)
            upper = upper - rows @ self._fixed[: model.width]
            self._highs.add_rows(rows[:, free[: model.width]], np.full(len(new), -np.inf), upper)
