"""How a corrected day ends: as a final next day needs, and as its look-ahead had it if it can."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.day.handover import handing_over, handovers_of
from pcm_core.model.diagnosis import Cause, commitment_causes, first_causes
from pcm_core.model.final_mwh import FinalMwhRelaxation
from pcm_core.model.market import MarketModel
from pcm_core.model.midnight import Ends
from pcm_core.schedule import Outcome, Schedule, rounded
from pcm_core.solver.budget import Budget
from pcm_schemas.checks.faults import figure
from pcm_schemas.errors import Infeasible
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import HANDOVERS, Result
from pcm_schemas.settings import SHORTAGES

# For each limit among the columns of `handovers`: the way in which it gets stricter, and its words.
_LIMITS = {
    "least_mw": (1, "at least {} MW"),
    "most_mw": (-1, "at most {} MW"),
    "stored_mwh": (1, "at least {} MWh"),
    "most_mwh": (-1, "at most {} MWh"),
}
# A figure that was added up from rounded MW can be this far out of reach.
_ROUNDING = TOLERANCE_MW / 20


@dataclass(frozen=True, eq=False)
class Dispatched:
    """An outcome, with the model and the handover that it was found under."""

    model: MarketModel
    outcome: Outcome
    handovers: pl.DataFrame


@dataclass(frozen=True, eq=False)
class Dispatcher:
    """Dispatches one commitment. `dispatch` returns its outcome in a model, or None."""

    trade_date: date
    day: MarketDay
    commitment: Schedule
    dispatch: Callable[[MarketModel], Outcome | None]
    budget: Budget

    def best(
        self, planned: pl.DataFrame, next_day_needs: pl.DataFrame | None, earlier: Result
    ) -> Dispatched:
        """Return the dispatch that meets the next day's needs, or raise Infeasible.

        It keeps the `planned` handover's limits too, unless they bring a new shortage.
        """
        blank = HANDOVERS.to_frame()
        needs = blank if next_day_needs is None else next_day_needs
        needs_of = self._ends(needs.with_columns(most_mwh="stored_mwh", own_hours=None))
        # No dispatch helps a unit that ends off. The caller judges whether it may.
        needs_of["least_mw"][~self.commitment.on[:, -1]] = np.nan
        if not planned.height:
            own = self._ends(blank) | {"stored_mwh": self.day.storage.final_mwh}
            return self._meeting(own, needs_of, is_planned=False)

        last_on = pl.DataFrame({"unit": self.day.units.ids, "is_on": self.commitment.on[:, -1]})
        ends = self._ends(
            planned.join(last_on.with_columns(~pl.col("is_on")), last_on.columns, "anti")
        )
        loose = ends | {name: np.nan * ends[name] for name in ("least_mw", "most_mw", "most_mwh")}
        try:
            found = self._meeting(ends, needs_of)
        except Infeasible:
            return self._meeting(loose, needs_of)
        short_mwh = found.outcome.shortage_mw.sum(axis=1) - TOLERANCE_MW
        before_mwh = np.array([earlier.shortages.filter(kind=k)["mw"].sum() for k in SHORTAGES])
        if (short_mwh > before_mwh).any():
            other = self._meeting(loose, needs_of)
            if (short_mwh > np.maximum(before_mwh, other.outcome.shortage_mw.sum(axis=1))).any():
                return other
        return found

    def _ids(self, column: str) -> list[str]:
        return self.day.storage.ids if column.endswith("mwh") else self.day.units.ids

    def _ends(self, rows: pl.DataFrame) -> Ends:
        """Return the columns of such rows as arrays by unit or storage unit. A blank is NaN."""
        given = {name: dict(rows["unit", name].rows()) for name in (*_LIMITS, "own_hours")}
        return {n: np.array([given[n].get(u) for u in self._ids(n)], float) for n in given}

    def _meeting(self, ends: Ends, needs: Ends, is_planned: bool = True) -> Dispatched:
        """Return the dispatch within `ends`, with each of `needs` added once it is missed.

        A limit that is only just met has a dual, and would move prices that had no cause to move.
        """
        is_added = {name: np.zeros(len(needs[name]), bool) for name in _LIMITS}
        while True:
            added = {name: np.where(is_added[name], needs[name], np.nan) for name in _LIMITS}
            has_handover = is_planned or any(map(np.any, is_added.values()))
            found = self._under(ends, added, has_handover)
            if not found and has_handover:
                eased = {n: rounded(added[n] - way * _ROUNDING) for n, (way, _) in _LIMITS.items()}
                found = self._under(ends, eased, has_handover)
            if not found:
                raise self._refusal(added)
            schedule = found.outcome.schedule
            mwh = self.day.storage.stored_mwh(schedule.charge_mw, schedule.discharge_mw)
            is_met = True
            for name, (way, _) in _LIMITS.items():
                last = (mwh if name.endswith("mwh") else schedule.energy_mw)[:, -1]
                is_missed = ~is_added[name] & (way * (needs[name] - last) > 2 * _ROUNDING)
                is_added[name] |= is_missed
                is_met &= not is_missed.any()
            if is_met:
                return found

    def _handing_over(self, ends: Ends, needs: Ends) -> tuple[MarketDay | None, pl.DataFrame]:
        """Return the day that ends within the stricter of the two, and its `handovers`."""
        stricter = {
            name: way * np.fmax(way * ends[name], way * needs[name].clip(0))
            for name, (way, _) in _LIMITS.items()
        }
        handovers = handovers_of(self.trade_date, self.day, self.commitment.on, ends | stricter)
        if day := handing_over(self.day, handovers):
            day = day.with_final_mwh(np.minimum(day.storage.final_mwh, day.storage.most_final_mwh))
        return day, handovers

    def _under(self, ends: Ends, needs: Ends, has_handover: bool) -> Dispatched | None:
        """Return the dispatch, with `final_mwh` relaxed as on any day, but not below `needs`."""
        day, handovers = (
            self._handing_over(ends, needs) if has_handover else (self.day, HANDOVERS.to_frame())
        )
        if day is None:
            return None
        model, asked_mwh = MarketModel(day), day.storage.final_mwh
        outcome = self.dispatch(model)
        if asked_mwh.any() and (not outcome or outcome.schedule.shed_mw.sum() > TOLERANCE_MW):
            relaxation = FinalMwhRelaxation(model, np.fmax(needs["stored_mwh"], 0))
            final_mwh = relaxation.for_least_shed(self.commitment, self.budget)
            if final_mwh is not None and (final_mwh < asked_mwh).any():
                model = MarketModel(day.with_final_mwh(final_mwh))
                outcome = self.dispatch(model)
        return Dispatched(model, outcome, handovers) if outcome else None

    def _refusal(self, needs: Ends) -> Infeasible:
        """Return the error for a commitment that has no dispatch within these needs."""
        free = self._ends(HANDOVERS.to_frame()) | {"stored_mwh": 0 * self.day.storage.final_mwh}
        day = self._handing_over(free, needs)[0] or self.day
        held = [
            Cause(
                f"unit {unit} must end with {words.format(figure(limit))}, for the final next day.",
                self.day.hours,
            )
            for name, (_, words) in _LIMITS.items()
            for unit, limit in zip(self._ids(name), needs[name])
            if not np.isnan(limit)
        ]
        causes = first_causes([*commitment_causes(day, self.commitment, self.budget), *held])
        said = f"{self.trade_date} has no feasible dispatch with the commitment that it must keep."
        return Infeasible("\n  ".join([said, *causes]))
