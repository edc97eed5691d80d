"""A trust-region method on `candidate` prices, by linear programs. A large market gets no other.

Each hour may choose among three prices: a centre, and one a **width** either side. The master's LP
relaxation mixes them. The next round is centred on that mix, and narrower unless the mix was near
an edge. At the end the commitments are rounded. A price is measured by the MW offered at it, in
which the relaxation is nearly linear: with 1,000 MW of output, a width of 8% is 80 MW of offers.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pcm_core.model.lazy_limits import Relaxation
from pcm_core.model.rounding import (
    neighbourhood,
    rough_commitments,
    round_nearby,
    round_up,
)
from pcm_core.search.master.patterns import distinct, merit_order, pattern_of, uniform
from pcm_core.search.master.price_rows import reserve_levels
from pcm_core.search.master.program import TIE_BREAK, Master, PriceChoices
from pcm_core.search.state import Search
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Solution

# Each round's prices reach this far either side of its centre, as a share of the hour's output.
_WIDEST, _NARROWEST = 0.08, 0.001
# A region narrows by this factor, unless its centre has moved this share of the way to its edge.
_NARROWING, _EDGE = 2.5, 0.7
# A pass ends if this many more rounds with the last one's gain would not beat the incumbent.
_ROUNDS_OF_HOPE = 3
# It has converged when a round gains under this share of the payment, in regions this narrow.
_SMALL_GAIN, _NARROW_ENOUGH = 2e-4, _WIDEST / 8
# These programs are large, so they start with only the limits that are this full.
_NEAR_LIMITS = 0.9
# Rounding up needs room, so its prices reach further up than down.
_ROUNDING_STEPS = np.array([-1, 0, 1, 3, 10, 40]) * _NARROWEST
TRUST_REGION = "trust region on prices"


def trust_region_passes(search: Search) -> None:
    """Run one wide pass, and then short ones while they gain."""
    first_round = search.budget.for_all_caps()  # one cap's share can be too short for it
    if search.gains(partial(_one_pass, search, _WIDEST, first_round)):
        search.while_gaining(partial(short_pass, search))


def short_pass(search: Search) -> None:
    """Run one pass that starts at a quarter of the full width."""
    _one_pass(search, _WIDEST / 4, first_round=search.budget)


def _one_pass(search: Search, width: float, first_round: Budget) -> None:
    region = TrustRegion(search)
    if not region.narrow(width, first_round):
        return
    is_rounded = not search.budget.spent() and region.round()
    if not is_rounded:
        region.round_roughly()


class TrustRegion:
    """One pass: `narrow` it, and then `round` or `round_roughly`."""

    def __init__(self, search: Search) -> None:
        self.search, self.model, self.day = search, search.model, search.day
        best, hours = search.best, range(self.day.hours)
        self._merit = [merit_order(self.day, t) for t in hours]
        self._output_mw = best.schedule.energy_mw.sum(axis=0)
        self._limits = search.limits.only_those_near(best.schedule, _NEAR_LIMITS)
        self._values = np.nan_to_num(self.model.warm_start(best.schedule, self.model.width))
        self._centre_mw = np.array(
            [self._offered_mw(t, best.prices.lmp[:, t].mean()) for t in hours]
        )

    def narrow(self, first_width: float, first_round: Budget) -> bool:
        """Run the LP rounds. Return False once they are not on course to beat the incumbent."""
        search, model = self.search, self.model
        later_rounds = search.budget.share(0.5)  # rounding needs the other half
        width, objective = np.full(self.day.hours, first_width), np.inf
        for number in range(search.effort.region_rounds):
            search.report(TRUST_REGION)
            choices = self._choices(np.outer(width, [-1, 0, 1]), with_incumbent=False)
            master = self._master(choices)
            budget = first_round if number == 0 else later_rounds
            relaxed = self._limits.solve_linear(master.program(), budget)
            if relaxed.values is None:
                break
            self._values, before_mw = relaxed.values, self._centre_mw
            self._centre_mw = self._mixed_mw(master, choices)
            at_edge = np.abs(self._centre_mw - before_mw) > _EDGE * width * self._output_mw
            width = np.where(at_edge, width, np.maximum(width / _NARROWING, _NARROWEST))

            gain, objective = objective - relaxed.objective, relaxed.objective
            consumer_cost = objective - TIE_BREAK * model.program.cost @ self._values[: model.width]
            if consumer_cost - _ROUNDS_OF_HOPE * max(gain, 0) > search.cost:
                return False
            if gain < _SMALL_GAIN * abs(search.best.payment) and width.mean() < _NARROW_ENOUGH:
                break
        return True

    def round(self) -> bool:
        """Round the last relaxation by diving, and offer it. Return False at a dead end."""
        search, model, budget = self.search, self.model, self.search.budget
        search.report("rounding the relaxation")
        choices = self._choices(np.tile(_ROUNDING_STEPS, (self.day.hours, 1)), with_incumbent=True)
        program = self._master(choices).program()
        relaxation = Relaxation(self._limits, program)
        if (relaxed := relaxation.solve(budget).values) is None:
            return False
        rounded = round_up(relaxation, budget)
        self._values = relaxation.latest_values  # a rough rounding goes on from there
        if rounded.values is None:  # as at a dead end under a tight cap
            only_commitments = program.integer & (np.arange(len(program.cost)) < model.width)
            nearby = replace(program, integer=only_commitments)
            rounded = round_nearby(self._limits, nearby, relaxed, budget, search.gap_dollars / 4)
        self._offer(rounded)
        return rounded.values is not None

    def round_roughly(self) -> None:
        """Round the last relaxation at fixed thresholds, and offer each. It may end late."""
        search = self.search
        # Later caps and the audit need the other half of the time that was kept back.
        overtime = search.budget.to_the_end().keep_back(search.budget.pricing_seconds / 2)
        for commitment in rough_commitments(self.model, self._values):
            if not commitment.commits_as(search.best.schedule) and not overtime.spent():
                search.offer(search.price_commitment(commitment), TRUST_REGION)

    def _offer(self, rounded: Solution) -> None:
        if rounded.values is not None:
            self.search.offer(self.search.price(self.model.schedule(rounded.values)), TRUST_REGION)

    def _offered_mw(self, hour: int, price: float) -> float:
        levels, supply_mw = self._merit[hour]
        return float(supply_mw[np.searchsorted(levels[1:], price + 1e-6)])

    def _mixed_mw(self, master: Master, choices: dict[int, PriceChoices]) -> np.ndarray:
        """Each hour's price in the relaxation: the mean of its patterns, by their shares."""
        mixed_mw = np.zeros(self.day.hours)
        for t, prices in choices.items():
            offered_mw = [self._offered_mw(t, pattern.lmp.mean()) for pattern in prices.patterns]
            mixed_mw[t] = self._values[master.chosen[t]] @ offered_mw
        return mixed_mw

    def _choices(self, steps: np.ndarray, with_incumbent: bool) -> dict[int, PriceChoices]:
        """`steps` has each hour's distances from its centre. A congested incumbent always stays."""
        day, choices = self.day, {}
        for t, (levels, supply_mw) in enumerate(self._merit):
            output_mw = self._output_mw[t]
            level = np.searchsorted(
                supply_mw, self._centre_mw[t] + steps[t] * abs(output_mw) - 1e-6
            )
            level[steps[t] < 0] -= 1  # a step down rounds down
            level = np.maximum(level, np.searchsorted(supply_mw, output_mw - 1e-4))
            level = level.clip(0, len(levels) - 1)
            patterns = [uniform(day, price) for price in levels[np.unique(level)]]

            own = pattern_of(day, self.search.best.prices, t)
            if own.is_congested:
                moved = [
                    replace(own, lmp=own.lmp + (p.lmp.mean() - own.lmp.mean())) for p in patterns
                ]
                patterns += [pattern for pattern in moved if pattern.is_valid_in(day, t)]
            if own.is_congested or with_incumbent:
                patterns = sorted(distinct([*patterns, own]), key=lambda p: p.lmp.mean())
            choices[t] = PriceChoices(patterns, reserve_levels(day, t)[-1:])
        return choices

    def _master(self, choices: dict[int, PriceChoices]) -> Master:
        """Cheap units that have run all day go on doing so."""
        search, model = self.search, self.model
        lowest = [min(pattern.lmp.min() for pattern in own.patterns) for own in choices.values()]
        is_cheap = self.day.units.min_output_price <= lowest
        stays_on = (is_cheap & (self._values[model.on] > 1 - 1e-6)).all(axis=1, keepdims=True)
        program = neighbourhood(model, search.goal.program, self._values, ~stays_on)
        return Master(search, program, choices, TIE_BREAK)
