"""The search for large markets, which rests on linear programs rather than on one hard MILP.

Each hour chooses among a few levels of price, with and without its present congestion. The
relaxation mixes them; the next round centres its choices on that mix and narrows them. At the end
the commitments are rounded up.
"""

from dataclasses import replace

import numpy as np

from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.master.patterns import distinct, merit_order, pattern_of, uniform
from pcm_core.mechanisms.master.price_rows import reserve_levels
from pcm_core.mechanisms.master.program import TIE_BREAK, Master, PriceChoices, build_master
from pcm_core.model.limits import Relaxation
from pcm_core.model.rounding import keeping, round_nearby, round_up
from pcm_core.solver.program import Program

# Each round's prices reach this far either side of its centre, as a share of the hour's load.
_WIDEST, _NARROWEST = 0.08, 0.001
_MOST_ROUNDS = 12
_ROUNDING_STEPS = np.array([-1, 0, 1, 3, 10, 40]) * _NARROWEST
_STAGE = "closing in on prices"


class TrustRegion:
    def __init__(self, search: Incumbent, proposes: bool = False, passes: int = 0) -> None:
        """Only the first pass reaches far. `passes` counts those of an earlier run."""
        self._proposes = proposes
        self.search, self.model, self.day = search, search.model, search.day
        self._merit = [merit_order(self.day, t) for t in range(self.day.hours)]
        self._output_mw = search.best.schedule.energy_mw.sum(axis=0)
        self._passes = passes

    def _supply_mw(self, hour: int, price: float) -> float:
        """Prices are measured by the supply offered at them, in which the relaxation is linear."""
        levels, supply_mw = self._merit[hour]
        return float(supply_mw[np.searchsorted(levels[1:], price + 1e-6)])

    def _choices(
        self, centre_mw: np.ndarray, steps: np.ndarray, own: bool = False
    ) -> dict[int, PriceChoices]:
        day, best = self.day, self.search.best
        choices = {}
        for t, (levels, supply_mw) in enumerate(self._merit):
            load = self._output_mw[t]
            at = np.searchsorted(supply_mw, centre_mw[t] + steps[t] * abs(load) - 1e-6) - (
                steps[t] < 0
            )
            at = np.maximum(at, np.searchsorted(supply_mw, load - 1e-4)).clip(max=len(levels) - 1)
            patterns = [uniform(day, level) for level in levels[np.unique(at)]]
            incumbent = pattern_of(day, best.prices, t)
            if incumbent.state:  # the same congestion, at other levels
                raised = [p.lmp.mean() - incumbent.lmp.mean() for p in patterns]
                moved = [replace(incumbent, lmp=incumbent.lmp + rise) for rise in raised]
                patterns += [p for p in moved if p.lawful_in(day, t)]
            if incumbent.state or own:
                patterns = sorted(distinct([*patterns, incumbent]), key=lambda p: p.lmp.mean())
            choices[t] = PriceChoices(patterns, reserve_levels(self.day, t)[-1:])
        return choices

    def _centre(
        self, master: Master, choices: dict[int, PriceChoices], values: np.ndarray
    ) -> np.ndarray:
        offered = [
            [self._supply_mw(t, p.lmp.mean()) for p in m.patterns] for t, m in choices.items()
        ]
        return np.array([values[master.choice[t]] @ mw for t, mw in zip(choices, offered)])

    def _settled(self, choices: dict[int, PriceChoices], values: np.ndarray) -> Program:
        """The schedules in which cheap units that have run all day go on doing so."""
        day, model = self.day, self.model
        lowest = np.array(
            [min(p.lmp.min() for p in prices.patterns) for prices in choices.values()]
        )
        cheap = (day.units.floor_price <= lowest).all(axis=1) & (values[model.on] > 1 - 1e-6).all(
            axis=1
        )
        return keeping(model, self.search.goal.program, values, ~cheap[:, None])

    def _master(self, choices: dict[int, PriceChoices], values: np.ndarray) -> Master:
        program = self._settled(choices, values)
        return build_master(
            self.search, program, choices, TIE_BREAK, "free" if self._proposes else "priced"
        )

    def __call__(self, search: Incumbent) -> None:
        day, model = self.day, self.model
        values = np.nan_to_num(model.warm_start(search.best.schedule, model.width))
        lmp = search.best.prices.lmp.mean(axis=0)
        centre = np.array([self._supply_mw(t, lmp[t]) for t in range(day.hours)])
        width = np.full(day.hours, _WIDEST / 4 if self._passes else _WIDEST)
        self._passes += 1
        before, limits = np.inf, search.limits.near(search.best.schedule, 0.9, only=True)
        closing = search.budget.share(0.5)  # rounding needs the rest
        for _ in range(_MOST_ROUNDS):
            search.report(_STAGE)
            choices = self._choices(centre, np.outer(width, [-1, 0, 1]))
            master = self._master(choices, values)
            solution = limits.solve_linear(master.program, closing)
            if solution.values is None:
                break
            values, moved = solution.values, self._centre(master, choices, solution.values)
            at_edge = np.abs(moved - centre) > 0.7 * width * self._output_mw
            centre, width = moved, np.where(at_edge, width, np.maximum(width / 2.5, _NARROWEST))
            tie_break = TIE_BREAK * model.program.cost @ values[: model.width]
            gain, before = before - solution.objective, solution.objective
            if solution.objective - tie_break - 3 * max(gain, 0) > search.cost:
                return  # even the relaxation is not on course to beat the incumbent
            if gain < 2e-4 * abs(before) and width.mean() < _WIDEST / 8:
                break
        if search.budget.spent():
            return
        search.report("rounding the relaxation")
        choices = self._choices(centre, np.tile(_ROUNDING_STEPS, (day.hours, 1)), own=True)
        program = self._master(choices, values).program
        relaxation = Relaxation(limits, program)
        relaxed, rounded = relaxation.solve(search.budget), round_up(relaxation, search.budget)
        if rounded.values is None and relaxed.values is not None:  # as when it passes the cap
            commitments = program.integer & (np.arange(len(program.cost)) < model.width)
            program = replace(program, integer=commitments)
            rounded = round_nearby(relaxation.limits, program, relaxed.values, search.budget)
        if rounded.values is None:
            return
        search.offer(search.price(model.schedule(rounded.values)), _STAGE)
