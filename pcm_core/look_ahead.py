"""Which handover a day clears under: the earlier run's, else a new plan's, else none."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property

import numpy as np
import polars as pl

from pcm_core.commitment.baseline import Baseline, why_infeasible
from pcm_core.commitment.bcm import LeastCost
from pcm_core.commitment.plan import Plan, make_plan
from pcm_core.day.both_dates import repeated_offers
from pcm_core.day.handover import handing_over
from pcm_core.day.plan import plan_day
from pcm_core.model.diagnosis import Cause, infeasibility_message
from pcm_core.model.market import MarketModel
from pcm_core.price_rules import PRICE_RULES
from pcm_core.rerun import Current
from pcm_core.resources.storage.arrays import Storage
from pcm_core.search.choose import first_proof_share
from pcm_core.solver.budget import Budget
from pcm_core.stored import read_back
from pcm_schemas.checks.faults import counted
from pcm_schemas.clock import hour_starts
from pcm_schemas.errors import Infeasible, OutOfTime, PcmError
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.notes import Note
from pcm_schemas.results import HANDOVERS, Result
from pcm_schemas.settings import SHORTAGES, Options

# The plan's share of the time that the baseline's first proof would have had.
_PLAN_SHARE = 0.5
# A plan may take any shortage that is priced, but sheds none of today's load for tomorrow's sake.
_ANY_BUT_SHED_MWH = np.where(np.array(list(SHORTAGES)) == "shed", 0, np.inf)
_PLANNING = "planning the least cost past midnight"
_OUT_OF_TIME = "the plan ran out of time. Raise --time-limit."
_CUT_SHORT = "the plan did not reach its gap. Raise --time-limit, with --force."
_UNREACHABLE = "the day cannot end as the plan does."
_LATER = "A published day takes up a change to that date only with --force."


@dataclass(frozen=True, eq=False)
class LookAhead:
    """What a run stores of its look-ahead. It is empty if the market has none."""

    handovers: pl.DataFrame = field(default_factory=HANDOVERS.to_frame)
    next_date_hash: str | None = None
    notes: tuple[Note, ...] = ()


class _Dropped(Exception):
    """The day must clear without look-ahead. The message says why."""


class Baselines:
    """Finds a day's baseline and its handover. `model` is of the day with no handover."""

    def __init__(
        self,
        inputs: DayInputs,
        model: MarketModel,
        options: Options,
        budget: Budget,
        current: Current | None,
    ) -> None:
        self.inputs, self.model, self.budget, self.current = inputs, model, budget, current
        self._rule, self._share = (
            PRICE_RULES[options.pricing].for_day(model.day),
            first_proof_share(options),
        )
        self._next_day = inputs.trade_date + timedelta(days=1)
        self._first_alone: Baseline | None = None

    def chosen(self) -> tuple[LeastCost, LookAhead]:
        """Return the baseline, and the look-ahead that it was solved under.

        If looking ahead fails, the day clears without it. So this raises only if the day itself is
        infeasible or out of time.
        """
        if not self.inputs.settings.look_ahead_hours:
            return self._alone, LookAhead()
        if self.budget.remaining < self.budget.effort.ample_builds * self.budget.elapsed:
            self._start_alone()
        try:
            return self._with_earlier_handover() or self._with_new_plan()
        except _Dropped as cause:
            note = Note("no_look_ahead", f"the day was cleared without look-ahead, because {cause}")
            hashed = self.inputs.next_date_hash
            return self._alone, LookAhead(next_date_hash=hashed, notes=(note,))

    def _baseline(self, model: MarketModel, plan: Plan | None = None) -> Baseline:
        current = self.current
        starts = [read_back(model.day, current.baseline)] if current and current.is_start else []
        if plan:
            starts.append(plan.start_for(model))
        return Baseline(model, self._rule, self.budget, starts)

    def _start_alone(self) -> Baseline:
        """Find a first schedule with no handover, once."""
        try:
            self._first_alone = self._first_alone or self._baseline(self.model)
        except Infeasible:
            raise Infeasible(
                infeasibility_message(self.model.day, why_infeasible(self.model, self.budget))
            ) from None
        return self._first_alone

    @cached_property
    def _alone(self) -> LeastCost:
        return self._start_alone().proven(self._share)

    def _under(
        self, handovers: pl.DataFrame, allowed_mwh: np.ndarray, plan: Plan | None = None
    ) -> LeastCost:
        """Return the baseline under a handover.

        Raises _Dropped if there is none, or if a kind of shortage exceeds both `allowed_mwh` and
        what the day has without a handover.
        """
        if (day := handing_over(self.model.day, handovers)) is None:
            raise _Dropped(_UNREACHABLE)
        try:
            baseline = self._baseline(MarketModel(day, self.budget.effort.many_buses), plan)
        except Infeasible:
            raise _Dropped(_UNREACHABLE) from None
        except OutOfTime:
            raise _Dropped(_OUT_OF_TIME) from None
        if _exceeds(baseline.least, allowed_mwh):
            with suppress(OutOfTime):
                self._start_alone()  # before the proof can take all the time
        least = baseline.proven(self._share)
        if _exceeds(least, allowed_mwh):
            with suppress(OutOfTime):
                if _exceeds(least, np.maximum(allowed_mwh, _shortage_mwh(self._alone))):
                    raise _Dropped("the plan would shed more of today's load.")
        return least

    def _with_earlier_handover(self) -> tuple[LeastCost, LookAhead] | None:
        """Return the baseline under the current run's handover, if that still fits.

        Returns None if there is none, the day cannot meet it, or it would cause a new shortage.
        """
        current, ahead_h = self.current, self.inputs.settings.look_ahead_hours
        if not current or current.inputs.settings.look_ahead_hours != ahead_h:
            return None
        if not current.has_todays_rules:  # its handover has no MW
            return None
        earlier = current.baseline
        handovers = earlier.handovers.join(self.inputs.resources, on="unit", how="semi")
        handovers = handovers.sort("unit")
        short_mwh = [earlier.shortages.filter(kind=kind)["mw"].sum() for kind in SHORTAGES]
        try:
            least = self._under(handovers, np.array(short_mwh))
        except _Dropped:
            return None
        if _is_relaxed_further(least.day.storage, earlier):
            return None
        said = f"It keeps the handover of run {current.run_id}."
        note = Note("handover_kept", said, figures={"run_id": current.run_id})
        return least, LookAhead(handovers, earlier.summary.next_date_hash, (note,))

    def _with_new_plan(self) -> tuple[LeastCost, LookAhead]:
        plan = self._plan()
        least = self._under(plan.handovers, _ANY_BUT_SHED_MWH, plan)
        return least, LookAhead(
            plan.handovers, self.inputs.next_date_hash, (*self._notes_of(plan),)
        )

    def _notes_of(self, plan: Plan) -> Iterator[Note]:
        inputs, current = self.inputs, self.current
        hours, gap = plan.least.day.hours - inputs.hours, plan.least.gap
        known = "not proven to have" if gap is None else f"proven within {gap:.2%} of"
        said = (
            f"It hands over as a plan that looks {counted(hours, 'hour')} into {self._next_day}, "
            f"and is {known} the least cost."
        )
        yield Note("planned", said, figures={"hours": hours, "gap": gap})
        if inputs.next_date and (count := repeated_offers(inputs, inputs.next_date)):
            said = (
                f"The plan repeated {counted(count, 'offer')} of today's, from those who have no "
                "row for that date."
            )
            yield Note("offers_repeated", said, figures={"offers": count})
        if current and current.result.handovers.height:
            said = f"The handover of run {current.run_id} no longer fits."
            yield Note("handover_replaced", said, figures={"run_id": current.run_id})
        if not plan.least.proven:
            yield Note("plan_unproven", _CUT_SHORT, figures={"gap": gap})

    def _plan(self) -> Plan:
        inputs, today = self.inputs, self.model.day
        if faults := inputs.next_date_faults:
            count = counted(len(faults), "fault")
            raise _Dropped(f"{self._next_day} has {count}. {faults[0]} {_LATER}")
        if inputs.next_date is None:
            raise _Dropped(f"{self._next_day} has no load. {_LATER}")
        if inputs.hours < len(hour_starts(inputs.trade_date, inputs.settings.timezone)):
            raise _Dropped("the setting hours ends it before midnight.")
        budget = _for_the_plan(self.budget, _PLAN_SHARE * self._share)
        budget.report("building the model")
        model = MarketModel(plan_day(inputs, inputs.next_date, today), budget.effort.many_buses)
        try:
            return make_plan(inputs, today, model, budget)
        except OutOfTime:
            raise _Dropped(_OUT_OF_TIME) from None
        except Infeasible:
            cause = self._by_date(why_infeasible(model, budget)[0])
            raise _Dropped(f"the plan has no feasible schedule. {cause}") from None
        except PcmError as error:
            raise _Dropped(f"the plan failed. {error}") from None

    def _by_date(self, cause: Cause) -> str:
        """Return the cause in words, with a plan's later hours named as the next date's."""
        if cause.hour and (hour := cause.hour - self.inputs.hours) > 0:
            return f"Hour {hour} of {self._next_day}: {cause.words}"
        return str(cause)


def _for_the_plan(budget: Budget, share: float) -> Budget:
    """Return the plan's budget: this share of the time, with a tenth of it kept for dispatch.

    Even the search for a first schedule may not overrun it.
    """
    own = replace(budget.share(share), pricing_seconds=0).share(0.9)
    if not (reporter := budget.reporter):
        return own
    return replace(own, reporter=lambda said: reporter(replace(said, doing=_PLANNING)))


def _shortage_mwh(least: LeastCost) -> np.ndarray:
    """Return the day's total shortage of each kind."""
    return np.asarray(least.chosen.shortage_mw.sum(axis=1))


def _exceeds(least: LeastCost, most_mwh: np.ndarray) -> bool:
    return bool((_shortage_mwh(least) > most_mwh + TOLERANCE_MW).any())


def _is_relaxed_further(storage: Storage, earlier: Result) -> bool:
    """Whether any `final_mwh` is now lower than it was in the earlier run."""
    lowered = earlier.storage_schedules.drop_nulls("lowered_final_mwh")
    lowered_mwh = dict(lowered["unit", "lowered_final_mwh"].rows())
    asked_mwh = zip(storage.ids, storage.asked_final_mwh)
    stood_mwh = [lowered_mwh.get(unit, mwh) for unit, mwh in asked_mwh]
    return bool((storage.final_mwh + TOLERANCE_MW < stood_mwh).any())
