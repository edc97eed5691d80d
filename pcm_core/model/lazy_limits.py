"""Network limits as lazy constraints: a limit joins a program only once a solution violates it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pcm_core.day.balance import flows_mw, injection_mw
from pcm_core.model.market import MarketModel
from pcm_core.network.limits import NO_LIMITS
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import NO_COLUMN, Extension, Program, Solution, values_at
from pcm_core.solver.solve import Highs, Tuning, solve

# Limits added for one hour in one round. The worst few usually cure the rest.
_PER_ROUND = 15
# Once a limit has been broken, it is watched in every hour in which it is this full.
_NEARLY_FULL = 0.85
# Less than this over a limit is the solver's rounding.
_BROKEN_MW = 1e-5


class Limits:
    """The network limits that are in the programs so far, as `watched`.

    Every solve adds those that its solution violates.
    """

    def __init__(self, model: MarketModel, watched: np.ndarray = NO_LIMITS) -> None:
        self.model, self.network, self.watched = model, model.day.network, watched

    def copy(self) -> "Limits":
        """Return a copy for a parallel solve, so that no result depends on which ends first."""
        return Limits(self.model, self.watched)

    def with_those_near(self, schedule: Schedule, share: float) -> "Limits":
        """Return these limits, and those that a schedule loads to at least this share."""
        if not self.network.has_limits:
            return self
        flows = flows_mw(self.model.day, schedule)
        near = self.network.reached(flows, share, only_worst=True)[0]
        return Limits(self.model, np.union1d(self.watched, near))

    def only_those_near(self, schedule: Schedule, share: float) -> "Limits":
        """Return only the limits that a schedule loads to at least this share."""
        is_near = self._is_loaded(self.watched, injection_mw(self.model.day, schedule), share)
        return Limits(self.model, self.watched[is_near]).with_those_near(schedule, share)

    def _is_loaded(self, limits: np.ndarray, injection: np.ndarray, share: float) -> np.ndarray:
        factors, loop_flow_mw = self.network.linear(limits)
        hours = self.network.parts(limits).hour
        flow_mw = (factors * injection[:, hours].T).sum(axis=1) + loop_flow_mw
        return flow_mw >= share * self.network.limit_mw(limits) - _BROKEN_MW

    def within(self, program: Program) -> Program:
        """Return the program with a row for each watched limit."""
        rows, upper = self.model.limit_rows(self.watched)
        return program.with_rows(rows, -np.inf, upper)

    def add_broken(self, values: np.ndarray) -> np.ndarray:
        """Watch the worst limits that a solution violates, and return the new ones."""
        network = self.network
        if not network.has_limits:
            return NO_LIMITS
        injection = self.model.injection_mw(values)
        worst = self._worst_broken(values, injection)
        every_hour = np.arange(self.model.day.hours)[:, None]
        in_other_hours = np.setdiff1d(network.in_hour(worst, every_hour), self.watched)
        in_other_hours = in_other_hours[network.is_in_force(in_other_hours)]
        nearly_full = self._is_loaded(in_other_hours, injection, _NEARLY_FULL)
        new = np.union1d(worst, in_other_hours[nearly_full])
        self.watched = np.union1d(self.watched, new)
        return new

    def _worst_broken(self, values: np.ndarray, injection: np.ndarray) -> np.ndarray:
        """Return the most violated limit of each of the worst few elements in each hour.

        Enforcing that one usually cures the element's other violations.
        """
        network = self.network
        limits, excess_mw = network.reached(network.flows_mw(injection), only_worst=True)
        hour, element, *_ = network.parts(limits)
        excess_mw -= values_at(values, self.model.overload[element, hour])
        broken = np.flatnonzero((excess_mw > _BROKEN_MW) & ~np.isin(limits, self.watched))
        by_hour: dict[int, dict[int, int]] = {}
        for n in broken[np.argsort(-excess_mw[broken], kind="stable")]:
            by_element = by_hour.setdefault(hour[n], {})
            if len(by_element) < _PER_ROUND:
                by_element.setdefault(element[n], n)
        return limits[[n for by_element in by_hour.values() for n in by_element.values()]]

    def solve_linear(self, program: Program, budget: Budget) -> Solution:
        """Return the solution of the program's LP relaxation, within every network limit."""
        return Relaxation(self, program).solve(budget)

    def dispatch(self, program: Program, commitment: Schedule, budget: Budget) -> Schedule | None:
        """Return the commitment's least-cost dispatch, or None if none is feasible.

        Ties go to the fewest MW on DC lines.
        """
        program, dc = self.model.fix_commitment(program, commitment), self.model.dc
        objectives = [program.cost]
        if len(dc := dc[dc != NO_COLUMN]):
            # size >= flow, and size >= -flow
            sized = Extension(program)
            size = sized.columns(len(dc))
            for sign in (1, -1):
                sized.put(sized.rows(len(dc), lower=0), [size, dc], [[1], [sign]])
            program = sized.program()
            objectives = [program.cost, program.sum_of(size)]
        values = self.solve_in_order(program, objectives, budget)
        return None if values is None else self.model.schedule(values)

    def solve_in_order(
        self, program: Program, objectives: Sequence[np.ndarray], budget: Budget
    ) -> np.ndarray | None:
        """Return the lexicographic minimum of the objectives, or None. Raises OutOfTime."""
        relaxation = Relaxation(self, replace(program, cost=objectives[0]))
        values = relaxation.solve(budget).values
        for cost in objectives[1:]:
            if values is not None:
                values = relaxation.solve_among_optima(cost, budget).values
        if values is None:
            budget.raise_if_spent()
        return values

    def solve_integer(
        self,
        program: Program,
        budget: Budget,
        gap_dollars: float,
        start: np.ndarray | None = None,
        tuning: Tuning | None = None,
    ) -> Solution:
        """Return the MILP's solution, adding violated limits and solving again until none is."""
        best, bound = Solution("stopped"), -np.inf
        while True:
            found = solve(self.within(program), budget, gap_dollars, start, tuning)
            bound = max(bound, found.bound)  # leaving limits out only relaxes the program
            status = found.status
            if found.values is None:
                break
            if not len(self.add_broken(found.values)):
                if found.objective <= best.objective:
                    best = found
                break
            # Redispatch alone often cures an overload, for far less than another search.
            cured = self.solve_linear(program.with_integers_at(found.values), budget.to_the_end())
            if cured.objective < best.objective:
                best, start = cured, cured.values
            if best.objective - bound <= gap_dollars:
                status = "solved"
                break
        if best.values is None:
            return Solution(status, bound=bound)
        status = "solved" if status == "solved" else "stopped"
        return Solution(status, best.values, best.objective, min(bound, best.objective))


class Relaxation:
    """A program's LP relaxation within every network limit, kept loaded between solves."""

    latest_values: np.ndarray  # of the last solve that gave any

    def __init__(self, limits: Limits, program: Program, tuning: Tuning | None = None) -> None:
        self.model, self.program, self.limits = limits.model, program, limits
        reduced = limits.within(program.relaxed()).without_fixed_columns()
        self._feasible = reduced is not None
        if reduced is not None:
            smaller, self._free = reduced
            self._offset = smaller.offset
            self._fixed = np.where(self._free, 0, program.lower)
            self._position = self._free.cumsum() - 1
            self._highs = Highs(smaller, tuning)

    def set_limits(self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the bounds of columns that were not fixed at the start."""
        low, high = self.program.lower.copy(), self.program.upper.copy()
        low[columns], high[columns] = lower, upper
        self.program = replace(self.program, lower=low, upper=high)
        columns = np.unique(columns)
        self._highs.set_limits(self._position[columns], low[columns], high[columns])

    def reduced_costs(self) -> np.ndarray:
        """Return the latest solve's reduced costs, with 0 for columns fixed at the start."""
        costs = np.zeros(len(self._free))
        costs[self._free] = self._highs.reduced_costs()
        return costs

    def solve_among_optima(self, cost: np.ndarray, budget: Budget) -> Solution:
        """Return the solution that minimises `cost` among the optima of the latest solve."""
        self._highs.pin_optimum()
        self._highs.set_cost(cost[self._free])
        return self.solve(budget)

    def solve(self, budget: Budget) -> Solution:
        """Return the optimal solution, adding violated limits and solving again until none is."""
        model, limits = self.model, self.limits
        if not self._feasible:
            return Solution("infeasible", bound=np.inf)
        values, free = self._fixed.copy(), self._free
        if not free.any():
            if len(limits.add_broken(values)):
                return Solution("infeasible", bound=np.inf)
            self.latest_values = values
            return Solution("solved", values, self._offset, self._offset)
        while True:
            solution = self._highs.run(budget)
            if solution.values is None:
                return solution
            values[free] = solution.values
            if not len(new := limits.add_broken(values)):
                self.latest_values = values
                return replace(solution, values=values)
            rows, upper = model.limit_rows(new)
            upper = upper - rows @ self._fixed[: model.width]
            self._highs.add_rows(rows[:, free[: model.width]], np.full(len(new), -np.inf), upper)
