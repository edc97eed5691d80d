"""The least-cost schedule, with stores' `final_mwh` lowered where the rules have it give way."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcm_core.mechanisms.bcm import LeastCost, close_gap, first_schedule
from pcm_core.mechanisms.incumbent import Start
from pcm_core.model.diagnosis import explain_infeasibility
from pcm_core.model.final_mwh import GivingWay
from pcm_core.model.market import MarketModel
from pcm_core.pricing.rules import PriceRule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT
from schemas.errors import Infeasible, OutOfTime
from schemas.limits import TOLERANCE_MW

# While `final_mwh` may yet change, a proof may take this share of the time left for proving.
_INTERIM_PROOF = 0.3


def least_cost(
    model: MarketModel,
    rule: PriceRule,
    budget: Budget,
    starts: Sequence[Start] = (),
    proof_share: float = 1.0,
) -> LeastCost:
    """Its model has the `final_mwh` that then stands. Raises Infeasible, with the cause."""
    return _Baseline(model, rule, budget, starts, proof_share).solve()


def _shed_mwh(least: LeastCost) -> float:
    return float(least.chosen.schedule.shed_mw.sum())


@dataclass(frozen=True, eq=False)
class _Baseline:
    model: MarketModel
    rule: PriceRule
    budget: Budget
    starts: Sequence[Start]
    proof_share: float

    @cached_property
    def _giving_way(self) -> GivingWay:
        return GivingWay(self.model)

    def solve(self) -> LeastCost:
        least = self._first(self.model, self.starts) or self._made_feasible()
        if not self._may_give_way(least):
            close_gap(least, self.budget.share(self.proof_share))
        if self._may_give_way(least):  # proving it may have brought shed load
            least = self._with_least_shed(self._roughly_proven(least))
            close_gap(least, self.budget.share(self.proof_share))
        return least

    def _first(self, model: MarketModel, starts: Sequence[Start]) -> LeastCost | None:
        with suppress(Infeasible):
            return first_schedule(model, self.rule, self.budget, starts)
        return None

    def _may_give_way(self, least: LeastCost) -> bool:
        is_short = least.model is not self.model or _shed_mwh(least) > TOLERANCE_MW
        return is_short and bool(self.model.day.storage.final_mwh.any())

    def _model_with(self, final_mwh: np.ndarray) -> MarketModel:
        return MarketModel(self.model.day.with_final_mwh(final_mwh), self.budget.effort.many_buses)

    def _roughly_proven(self, least: LeastCost) -> LeastCost:
        close_gap(least, self.budget.share(self.proof_share * _INTERIM_PROOF))
        return least

    def _made_feasible(self) -> LeastCost:
        model, budget = self.model, self.budget
        if (own_mwh := model.day.storage.final_mwh).any():
            budget.report("lowering final_mwh")
            final_mwh = self._giving_way.for_any_schedule(budget)
            lowered = None if final_mwh is None else self._model_with(final_mwh)
            if lowered and (least := self._first(lowered, self.starts)):
                return least
            model = self._model_with(0 * own_mwh)  # so that the cause given is another
        budget.report("explaining why no schedule exists")
        raise Infeasible(explain_infeasibility(model, budget.to_the_end()))

    def _with_least_shed(self, least: LeastCost) -> LeastCost:
        """Another `final_mwh` can bring another commitment, and that another `final_mwh`."""
        self.budget.report("lowering final_mwh")
        with suppress(OutOfTime):
            for _ in range(self.budget.effort.giving_way_rounds):
                trials = self._trials(least)
                if not (better := next((t for t in trials if _is_better(t, least)), None)):
                    break
                least = better
        return least

    def _trials(self, least: LeastCost) -> Iterator[LeastCost]:
        """Least-cost schedules under other figures, the likeliest first."""
        standing_mwh = least.day.storage.final_mwh
        lowest_mwh = no_floor = np.zeros(len(standing_mwh))
        # So much stored energy may stop a unit, and then shed more. Less may not.
        for _ in range(self.budget.effort.giving_way_halvings):
            if (final_mwh := self._other_final(least, lowest_mwh, standing_mwh)) is None:
                break
            yield from self._solved_with(final_mwh, least)
            lowest_mwh = (final_mwh + standing_mwh) / 2
        # It may lessen shed load only under another commitment.
        if _shed_mwh(least) > TOLERANCE_MW and standing_mwh.any():
            for loose in self._solved_with(no_floor, least):
                if _shed_mwh(loose) < _shed_mwh(least) - TOLERANCE_MW:
                    final_mwh = self._other_final(loose, no_floor, standing_mwh)
                    yield from () if final_mwh is None else self._solved_with(final_mwh, least)

    def _other_final(
        self, least: LeastCost, lowest_mwh: np.ndarray, standing_mwh: np.ndarray
    ) -> np.ndarray | None:
        """The figures that suit its commitment, unless they are those that stand."""
        commitment, budget = least.chosen.schedule, self.budget.to_the_end()
        final_mwh = self._giving_way.for_least_shed(commitment, lowest_mwh, budget)
        if final_mwh is None or np.allclose(final_mwh, standing_mwh, rtol=0, atol=TOLERANCE_MW):
            return None
        return final_mwh

    def _solved_with(self, final_mwh: np.ndarray, near: LeastCost) -> Iterator[LeastCost]:
        """Nothing if no schedule is then lawful."""
        starts = (*self.starts, Start(near.chosen.schedule, near.chosen.prices))
        if least := self._first(self._model_with(final_mwh), starts):
            yield self._roughly_proven(least)


def _is_better(one: LeastCost, other: LeastCost) -> bool:
    """Less shed load, then more MWh kept, then less cost."""
    less_shed_mwh = _shed_mwh(other) - _shed_mwh(one)
    more_kept_mwh = (one.day.storage.final_mwh - other.day.storage.final_mwh).sum()
    for gain in (less_shed_mwh, more_kept_mwh):
        if abs(gain) > TOLERANCE_MW:
            return bool(gain > 0)
    return one.cost < other.cost - HALF_CENT
