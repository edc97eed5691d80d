"""The MW and MWh with which a day must end, so that the next can go on as a plan has it."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.lazy_limits import Limits
from pcm_core.schedule import Schedule, rounded
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Extension, values_at
from pcm_schemas.errors import Infeasible

Ends = dict[str, np.ndarray]

# For each column of `handovers`, the way in which it gets stricter.
_STRICTER = {"least_mw": 1, "most_mw": -1, "stored_mwh": 1, "most_mwh": -1}


def midnight_ends(limits: Limits, planned: Schedule, today: MarketDay, budget: Budget) -> Ends:
    """Return the MW and MWh columns of `handovers`, with NaN where there is no limit.

    `limits` belongs to the plan's model. The figures are published to six decimals. They are
    rounded in the next day's favour if today can still meet them, and else in today's. Raises
    Infeasible or OutOfTime.
    """
    plan = _Midnight(limits, planned, today, budget)
    exact = {**plan.unit_ends_mw(), **plan.storage_ends_mwh()}
    strict, lenient = (
        {name: _to_six_decimals(exact[name], way * side) for name, side in _STRICTER.items()}
        for way in (1, -1)
    )
    is_exact = all(np.array_equal(strict[name], lenient[name], equal_nan=True) for name in exact)
    ends = strict if is_exact or plan.can_end_within(strict) else lenient
    return ends | {"stored_mwh": ends["stored_mwh"].clip(0, today.storage.capacity_mwh)}


def _to_six_decimals(values: np.ndarray, way: int) -> np.ndarray:
    """Return the values rounded up (1) or down (-1), ignoring a solver's noise."""
    return rounded(way * np.ceil(way * values * 1e6 - 0.01) / 1e6)


class _Midnight:
    """A plan's dispatch. `hour` is the next date's first."""

    def __init__(self, limits: Limits, planned: Schedule, today: MarketDay, budget: Budget) -> None:
        self.limits, self.model, self.budget = limits, limits.model, budget
        self.on, self.hour = planned.on, today.hours
        # Today's resources. Those that are new on the next date come after them.
        self.units, self.storage_units = (slice(len(kind.ids)) for kind in today.sellers)
        self.stored = self.model.storage.stored[self.storage_units, self.hour - 1]
        self.program = self.model.fix_commitment(self.model.program, planned)
        self.values = self._dispatch(today.storage.own_final_mwh)

    def _dispatch(self, own_mwh: np.ndarray) -> np.ndarray:
        """Return the least-cost dispatch in which storage ends today nearest to `own_mwh`."""
        # distance >= stored - own, and distance >= own - stored
        lp = Extension(self.program)
        distance = lp.columns(len(own_mwh))
        for sign in (1, -1):
            rows = lp.rows(len(own_mwh), lower=sign * own_mwh)
            lp.put(rows, [distance, self.stored], [[1], [sign]])
        program = lp.program()
        objectives = [program.cost, program.sum_of(distance)] if len(distance) else [program.cost]
        if (values := self.limits.solve_in_order(program, objectives, self.budget)) is None:
            raise Infeasible("No feasible schedule exists.")
        return values[: self.model.width]

    def _awards_mw(self, is_upward: bool) -> np.ndarray:
        """Return the upward or downward reserve of resources that are on, by hour."""
        products = np.array(self.model.day.reserve.products)
        columns = self.model.awards[(products != "regulation_down") == is_upward][..., 0]
        return np.asarray(values_at(self.values, columns).sum(axis=0))

    def unit_ends_mw(self) -> Ends:
        """Return the bounds on each unit's output in today's last hour.

        next MW + next reserve - ramp up <= last MW <= next MW + ramp down

        For a unit that stops at midnight, the upper bound is what it can stop from.
        """
        steps, t = self.model.day.units.steps, self.hour
        next_mw = self.model.units.energy_mw(self.values)[:, t]
        reserve_mw = self._awards_mw(is_upward=True)[: len(next_mw), t]
        was_on, is_on = self.on[:, t - 1], self.on[:, t]
        least_mw = np.where(was_on & is_on, next_mw + reserve_mw - steps.rise_mw[:, t], -np.inf)
        most_mw = np.where(is_on, next_mw + steps.fall_mw[:, t], steps.stop_mw[:, t])
        return {
            "least_mw": np.where(np.isfinite(least_mw), least_mw.clip(0), np.nan)[self.units],
            "most_mw": np.where(was_on & np.isfinite(most_mw), most_mw, np.nan)[self.units],
        }

    def storage_ends_mwh(self) -> Ends:
        """Return the bounds on each storage unit's energy at midnight.

        It may end fuller than planned, unless the next date needs the room.
        """
        storage, stored_mwh = self.model.day.storage, self.values[self.stored]
        most_mwh = np.full(len(stored_mwh), np.nan)
        if len(stored_mwh) and not self._can_begin_full():
            down_mw = self._awards_mw(is_upward=False)[len(self.on) :]
            used_mwh = self.values[self.model.storage.stored]
            used_mwh += down_mw * storage.hourly("charge_efficiency")
            room_mwh = (storage.hourly("capacity_mwh") - used_mwh)[self.storage_units, self.hour :]
            most_mwh = stored_mwh + room_mwh.min(axis=1).clip(0)
        return {"stored_mwh": stored_mwh, "most_mwh": most_mwh}

    def _can_begin_full(self) -> bool:
        """Whether the next date's hours are feasible if every storage unit begins them full."""
        model, values = self.model, self.values.copy()
        values[self.stored] = model.day.storage.capacity_mwh[self.storage_units]
        is_later = model.hour_of >= self.hour
        todays = np.flatnonzero(model.is_quantity & ~is_later)
        later = self.program.only_rows(self.program.rows_with(is_later))
        within_limits = values.clip(later.lower, later.upper)
        found = self.limits.copy().solve_linear(
            later.with_fixed(todays, within_limits[todays]), self.budget
        )
        return found.status != "infeasible"

    def can_end_within(self, ends: Ends) -> bool:
        """Return whether the day can end within `ends`, with no more shortage than the plan's."""
        model, program = self.model, self.program
        for columns in model.shortages.values():
            program = program.narrowed(columns, 0, values_at(self.values, columns).clip(0))
        last_mw = model.energy[np.arange(self.units.stop) * model.day.hours + self.hour - 1]
        for rows, least, most in (
            (last_mw, ends["least_mw"], ends["most_mw"]),
            (model.selector(self.stored), ends["stored_mwh"], ends["most_mwh"]),
        ):
            program = program.with_rows(rows, np.fmax(least, -np.inf), np.fmin(most, np.inf))
        return self.limits.copy().solve_linear(program, self.budget).values is not None
