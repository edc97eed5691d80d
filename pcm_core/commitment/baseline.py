"""The least-cost schedule, with storage units' `final_mwh` relaxed where the rules require it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from pcm_core.commitment.bcm import LeastCost, close_gap, first_schedule
from pcm_core.commitment.incumbent import Start
from pcm_core.model.diagnosis import Cause, infeasibility_causes
from pcm_core.model.final_mwh import FinalMwhRelaxation
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.base import PriceRule
from pcm_core.schedule import rounded
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT
from pcm_schemas.errors import Infeasible, OutOfTime
from pcm_schemas.limits import TOLERANCE_MW

# Shares of the time for proving: for all the trials of another final_mwh, and for one of those.
_ALL_TRIALS, _ONE_TRIAL = 0.8, 0.3


def why_infeasible(model: MarketModel, budget: Budget) -> list[Cause]:
    """Return the causes, leaving out `final_mwh`, which would have been relaxed."""
    budget.report("explaining why no schedule exists")
    if (final_mwh := model.day.storage.final_mwh).any():
        model = MarketModel(model.day.with_final_mwh(0 * final_mwh), budget.effort.many_buses)
    return infeasibility_causes(model, budget.to_the_end())


class Baseline:
    """Finds bcm's schedule. `least` is the best so far, under the best `final_mwh` so far.

    The constructor finds a first schedule, or raises Infeasible, without the cause.
    """

    def __init__(
        self, model: MarketModel, rule: PriceRule, budget: Budget, starts: Sequence[Start] = ()
    ) -> None:
        self.model, self.rule, self.budget, self.starts = model, rule, budget, starts
        self.own_mwh = model.day.storage.final_mwh
        self.least = self._first_schedule(model, starts) or self._made_feasible()

    def proven(self, share: float = 1.0) -> LeastCost:
        """Return the least-cost schedule, proven as far as this share of the time allows.

        Its model has the `final_mwh` that stands.
        """
        if not self._may_relax:
            close_gap(self.least, self.budget.share(share))
        if self._may_relax:  # proving it may have brought shed load
            with suppress(OutOfTime):
                self._relax_final_mwh(self.budget.share(share * _ALL_TRIALS))
            close_gap(self.least, self.budget.share(share))
        return self.least

    @cached_property
    def _relaxation(self) -> FinalMwhRelaxation:
        return FinalMwhRelaxation(self.model)

    @property
    def _standing_mwh(self) -> np.ndarray:
        return self.least.day.storage.final_mwh

    @property
    def _may_relax(self) -> bool:
        is_relaxed = (self._standing_mwh < self.own_mwh).any()
        return bool(is_relaxed or (self.own_mwh.any() and _shed_mwh(self.least) > TOLERANCE_MW))

    def _model_with(self, final_mwh: np.ndarray) -> MarketModel:
        return MarketModel(self.model.day.with_final_mwh(final_mwh), self.budget.effort.many_buses)

    def _first_schedule(self, model: MarketModel, starts: Sequence[Start]) -> LeastCost | None:
        with suppress(Infeasible):
            return first_schedule(model, self.rule, self.budget, starts)
        return None

    def _made_feasible(self) -> LeastCost:
        if self.own_mwh.any():
            self.budget.report("lowering final_mwh")
            final_mwh = self._relaxation.for_any_schedule(self.budget)
            lowered = None if final_mwh is None else self._model_with(final_mwh)
            if lowered and (least := self._first_schedule(lowered, self.starts)):
                return least
        raise Infeasible("No feasible schedule exists.")

    def _relax_final_mwh(self, time: Budget) -> None:
        """Look for the `final_mwh` that sheds least. On OutOfTime, `least` is the best so far."""
        close_gap(self.least, time.share(_ONE_TRIAL))
        self._suit_the_commitment(time)
        # Stored energy may lessen shed load only under another commitment.
        is_short = _shed_mwh(self.least) > TOLERANCE_MW and self._standing_mwh.any()
        if is_short and self._try(0 * self.own_mwh, time):
            self._suit_the_commitment(time)

    def _suit_the_commitment(self, time: Budget) -> None:
        """Alternate: relax `final_mwh` for the commitment, then commit for that `final_mwh`."""
        for _ in range(time.effort.final_mwh_rounds):
            time.report("lowering final_mwh")
            commitment = self.least.chosen.schedule
            final_mwh = self._relaxation.for_least_shed(commitment, time.to_the_end())
            if final_mwh is None or not self._differs(final_mwh).any():
                return
            if not self._try(final_mwh, time):
                # The commitment changes for the worse on the way there.
                for unit in np.flatnonzero(self._differs(final_mwh)).tolist():
                    self._bisect(unit, final_mwh[unit], time)
                return

    def _differs(self, final_mwh: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(final_mwh - self._standing_mwh) > TOLERANCE_MW)

    def _bisect(self, unit: int, goal_mwh: float, time: Budget) -> None:
        """Move one storage unit's `final_mwh` toward a goal, as far as that is better."""
        final_mwh = self._standing_mwh.copy()
        final_mwh[unit] = goal_mwh
        while self._differs(final_mwh).any():
            if not self._try(final_mwh.copy(), time):
                goal_mwh = final_mwh[unit]
            final_mwh[unit] = rounded((self._standing_mwh[unit] + goal_mwh) / 2)

    def _try(self, final_mwh: np.ndarray, time: Budget) -> bool:
        """Solve the day under another `final_mwh`. Return whether it is better, and so taken."""
        time.raise_if_spent()
        chosen = self.least.chosen
        starts = (*self.starts, Start(chosen.schedule, chosen.prices))
        if (trial := self._first_schedule(self._model_with(final_mwh), starts)) is None:
            return False
        close_gap(trial, time.share(_ONE_TRIAL))
        if is_better := _is_better(trial, self.least):
            self.least = trial
        return is_better


def _shed_mwh(least: LeastCost) -> float:
    return float(least.chosen.schedule.shed_mw.sum())


def _is_better(one: LeastCost, other: LeastCost) -> bool:
    """Less shed load, then more MWh kept, then less cost."""
    less_shed_mwh = _shed_mwh(other) - _shed_mwh(one)
    more_kept_mwh = (one.day.storage.final_mwh - other.day.storage.final_mwh).sum()
    for gain in (less_shed_mwh, more_kept_mwh):
        if abs(gain) > TOLERANCE_MW:
            return bool(gain > 0)
    return one.cost < other.cost - HALF_CENT
