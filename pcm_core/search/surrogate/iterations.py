"""Surrogate Lagrangian relaxation, section IV of the paper. Its value L is no bound."""

from dataclasses import dataclass, field, replace

import numpy as np

from pcm_core.day.balance import injection_mw
from pcm_core.day.costs import priced
from pcm_core.model.alone import UnitAlone
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.candidate.prices import price_hours
from pcm_core.schedule import Outcome, Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_schemas.errors import PcmError

_ENERGY, _RESERVE, _LINES = 0, 1, slice(2, None)  # rows of the multipliers
_ALPHA = 0.5
# L is judged over this many iterations, since it zigzags from one to the next.
_PATIENCE = 8
# The share of L's shortfall by which too high an estimate of L* is lowered.
_LOWERING = 0.2


@dataclass(frozen=True, eq=False)
class Iteration:
    """`multipliers` and `violation_mw` have a row for energy, one for reserve, then lines'."""

    lagrangian: float
    target: float
    step_size: float
    multipliers: np.ndarray
    violation_mw: np.ndarray
    units_solved: int
    units_accepted: int
    restarted: bool
    prices: Prices


@dataclass(eq=False)
class Trace:
    """The iterations so far, and what is needed to read their multipliers."""

    lines: np.ndarray  # those with a limit: a row for each forward, then for each in reverse
    shift_factors: np.ndarray
    iterations: list[Iteration] = field(default_factory=list)

    def shadow_prices(self, multipliers: np.ndarray) -> np.ndarray:
        """Return each line's forward multiplier less its reverse one, by hour."""
        forward, reverse = np.split(multipliers[_LINES], 2)
        return forward - reverse

    def nodal(self, multipliers: np.ndarray) -> np.ndarray:
        """Return what the multipliers pay for a MW at each bus: equation (12)."""
        return multipliers[_ENERGY] - self.shift_factors.T @ self.shadow_prices(multipliers)


class RelaxedMarket:
    """Equation (11): the payment, plus the priced violations of the three system constraints."""

    def __init__(self, model: MarketModel) -> None:
        self.model, self.day = model, model.day
        day = self.day
        self._load_mw, self._requirement_mw = day.load_mw.sum(axis=0), day.reserve.required_mw[0]
        rating_mw = day.network.rating_mw[:, 0]
        lines = np.flatnonzero(np.isfinite(rating_mw))
        # Flows need a bus to absorb the imbalance. The largest does, whatever the reference bus.
        self._swing = int(day.by_bus(day.units.capacity_mw, day.units.bus).sum(axis=1).argmax())
        factors = day.network.topologies[0].shift_factors(lines)
        self.trace = Trace(lines, factors - factors[:, [self._swing]])
        self._limit_mw = np.tile(rating_mw[lines], 2)[:, None]
        self._units = [UnitAlone(model, unit) for unit in range(len(day.units.ids))]
        self._values = np.zeros(model.width)
        # Each constraint counts relative to its own size, or reserve's would hardly move.
        size_mw = [
            np.abs(self._load_mw),
            self._requirement_mw,
            *(self._limit_mw * np.ones(day.hours)),
        ]
        self.weight = 1 / np.maximum(size_mw, 1)

    def _flows_mw(self, schedule: Schedule) -> np.ndarray:
        injection = injection_mw(self.day, schedule)
        injection[self._swing] -= injection.sum(axis=0)
        return self.day.network.flows_mw(injection)

    def subgradient(self, schedule: Schedule) -> np.ndarray:
        """Return each relaxed constraint's violation in MW: equations (22) to (25)."""
        flows = self._flows_mw(schedule)[self.trace.lines]
        return np.vstack(
            [
                self._load_mw - schedule.energy_mw.sum(axis=0),
                self._requirement_mw - schedule.reserve_mw.sum(axis=(0, 1)),
                np.vstack([flows, -flows]) - self._limit_mw,
            ]
        )

    def lagrangian(self, outcome: Outcome, multipliers: np.ndarray) -> float:
        """Return payment + sum of multiplier x violation."""
        return outcome.payment + float((multipliers * self.subgradient(outcome.schedule)).sum())

    def _costs(self, prices: Prices, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Equation (26) with prices held, and again with the unit's own offers as the prices."""
        model = self.model
        paid = model.revenue(prices)
        offered = model.program.cost - model.commitment_cost
        implied = replace(
            prices, lmp=self.trace.nodal(multipliers), requirement_price=multipliers[_RESERVE]
        )
        base = model.commitment_cost - model.revenue(implied)
        return base + paid, base + offered

    def _solved(self, values: np.ndarray, unit: int, cost: np.ndarray) -> np.ndarray:
        columns = self.model.units.columns[unit]
        own = self._units[unit].cheapest(cost[columns])
        if own is None:
            raise PcmError(f"The solver could not schedule unit {self.day.units.ids[unit]} alone.")
        values = values.copy()
        values[columns] = own
        return values

    def _priced(self, values: np.ndarray, earlier: Outcome | None) -> Outcome:
        """Hours in which the schedule is the same as an earlier one's keep that one's prices."""
        day, network, schedule = self.day, self.day.network, self.model.schedule(values)
        limits = network.binding(self._flows_mw(schedule))[0]
        is_new = np.full(day.hours, earlier is None)
        if earlier:
            for now, before in zip(vars(schedule).values(), vars(earlier.schedule).values()):
                is_new |= (now != before).reshape(-1, day.hours).any(axis=0)
        # A few hours take milliseconds, and `sweep` minds the deadline.
        prices = price_hours(day, schedule, limits, np.flatnonzero(is_new).tolist(), Budget())
        if earlier:
            old = earlier.prices
            prices.lmp[:, ~is_new] = old.lmp[:, ~is_new]
            same_before = ~is_new[network.parts(old.limits).hour]
            prices.shadow_price[~is_new[network.parts(limits).hour]] = old.shadow_price[same_before]
        return priced(day, schedule, prices)

    def begin(self, prices: Prices, multipliers: np.ndarray) -> Outcome:
        """Return the first iterate, with every unit's subproblem solved at these prices."""
        cost, _ = self._costs(prices, multipliers)
        for unit in range(len(self._units)):
            self._values = self._solved(self._values, unit, cost)
        return self._priced(self._values, None)

    def sweep(
        self, outcome: Outcome, multipliers: np.ndarray, budget: Budget
    ) -> tuple[Outcome, int, int]:
        """Solve each unit's subproblem. Return the iterate, and the units solved and accepted."""
        value, accepted = self.lagrangian(outcome, multipliers), 0
        costs = self._costs(outcome.prices, multipliers)
        for unit in range(len(self._units)):
            if budget.spent():
                return outcome, unit, accepted
            seen = [self._values]
            for cost in costs:
                values = self._solved(self._values, unit, cost)
                if any(np.abs(values - other).max() < 1e-6 for other in seen):
                    continue
                seen.append(values)
                tried = self._priced(values, outcome)
                # Equation (27), with both sides at the new multipliers.
                if (tried_value := self.lagrangian(tried, multipliers)) < value - 1e-9:
                    self._values, outcome, value = values, tried, tried_value
                    costs = self._costs(outcome.prices, multipliers)
                    accepted += 1
                    break
        return outcome, len(self._units), accepted


def iterate(model: MarketModel, feasible: Outcome, budget: Budget) -> Trace:
    """Return the trace of multiplier updates (21) to (25). L* starts at a feasible payment."""
    day, market = model.day, RelaxedMarket(model)
    history = market.trace.iterations
    multipliers = np.zeros(market.weight.shape)
    # From below: once a high price is set, no single unit can lower it by leaving.
    multipliers[_ENERGY] = day.units.lowest_offer
    outcome = market.begin(feasible.prices, multipliers)
    target = feasible.payment
    near = 1e-6 * max(abs(target), 1)
    solved = accepted = len(day.units.ids)
    judged = 0  # the iteration at which the estimate was last lowered
    work = budget.effort.surrogate_unit_hours // day.unit_hours
    for count in range(1, int(np.clip(work, *budget.effort.surrogate_iterations)) + 1):
        value = market.lagrangian(outcome, multipliers)
        violation = market.subgradient(outcome.schedule)
        direction = violation.copy()
        is_held_at_zero = (multipliers[_LINES] <= 0) & (violation[_LINES] < 0)  # by (13) and (14)
        direction[_LINES][is_held_at_zero] = 0
        norm = float((market.weight * direction**2).sum())
        step = _ALPHA * max(target - value, 0) / norm if norm > 1e-12 else 0.0
        history.append(
            Iteration(
                value, target, step, multipliers, violation, solved, accepted, False, outcome.prices
            )
        )
        budget.report("lowering the payment", f"surrogate iteration {count}")
        if (not accepted and (step == 0 or target - value < near)) or budget.spent():
            break
        multipliers = multipliers + step * market.weight * direction
        multipliers[_LINES] = np.maximum(multipliers[_LINES], 0)
        recent = history[-2 * _PATIENCE :]
        if count - judged >= 2 * _PATIENCE and (short := _stalled(recent, target)):
            target -= _LOWERING * min(short, abs(target))
            multipliers = max(recent, key=lambda iteration: iteration.lagrangian).multipliers
            judged = count
            history[-1] = replace(history[-1], restarted=True)
        outcome, solved, accepted = market.sweep(outcome, multipliers, budget)
    return market.trace


def _stalled(recent: list[Iteration], target: float) -> float:
    """How far short of the estimate L has stalled, or 0 if it is still converging.

    With too high an estimate the steps stay long, and the multipliers swing instead of settling.
    """
    values = np.array([iteration.lagrangian for iteration in recent]).reshape(2, -1)
    earlier, later = target - np.median(values, axis=1)
    return max(float(later), 0.0) if later > 0.98 * earlier else 0.0
