"""Re-choosing one unit's hours at a time, by their effect on the payment.

Hours are nearly independent once the commitment is fixed. So two dispatches, with the unit on all
day and off all day, show what it is worth to consumers in each hour. Its best lawful run of hours
follows, and is kept only if the rule's own payment falls.
"""

from dataclasses import replace

import numpy as np

from pcm_core.mechanisms.incumbent import SIDE_BY_SIDE, Incumbent
from pcm_core.model.alone import UnitAlone
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule, commitment_costs, may_be_made_whole
from pcm_core.solver.program import NO_COLUMN, Extension
from pcm_core.solver.solve import Highs

# In a large market only the units nearest the margin are tried.
_MOST_UNITS = 100


class Screen:
    """A dispatch kept loaded, whose raw duals estimate each hour's payment in milliseconds."""

    def __init__(self, search: Incumbent) -> None:
        self.model = model = search.model
        day, program = model.day, model.program
        limits = search.limits.near(search.best.schedule, 0.7)
        self._lines, self._hours = np.nonzero(limits.watched)
        self._factors = day.network.shift_factors(self._lines)[:, day.units.bus]

        # A commitment with no lawful dispatch shows as an hour with ruinous prices.
        ruinous = 5 * day.price_cap
        quantities = np.append(model.blocks, model.reserve)
        matrix = model.units_alone.matrix[:, quantities[quantities != NO_COLUMN]]
        lp = Extension(model.units_alone.only_rows(np.diff(matrix.indptr) > 0).relaxed())
        balances = np.append(model.energy_rows, model.reserve_rows)
        balance = program.matrix[balances], program.row_lower[balances], program.row_upper[balances]
        self._slack = []
        for matrix, lower, upper in (balance, limits.rows()):
            rows = lp.rows(len(lower), lower, upper)
            lp.put_matrix(rows, matrix)
            for sign in (1, -1):
                self._slack.append(lp.columns(len(rows), cost=ruinous))
                lp.put(rows, self._slack[-1], sign)
        self._highs = Highs(lp.program())
        self._loaded = np.full(model.width, -1.0)

    def hourly_payments(self, commitment: Schedule) -> np.ndarray | None:
        model, day = self.model, self.model.day
        wanted = model.warm_start(commitment, model.width)
        changed = np.flatnonzero(~np.isnan(wanted) & (wanted != self._loaded))
        self._highs.set_limits(changed, wanted[changed], wanted[changed])
        self._loaded = wanted
        values = self._highs.run().values
        if values is None:
            return None
        duals = self._highs.row_duals()[-2 * day.hours - len(self._lines) :]
        energy_price, reserve_price, shadow = np.split(duals, [day.hours, 2 * day.hours])
        lmp = np.tile(energy_price[:, None], len(day.units.ids))
        np.add.at(lmp, self._hours, shadow[:, None] * self._factors)
        energy = model.energy_mw(values)
        revenue = lmp.T * energy
        make_whole = np.maximum(day.units.energy_cost(energy) - revenue, 0) * may_be_made_whole(day)
        payments = (revenue + make_whole).sum(axis=0) + reserve_price * day.requirement_mw
        hours = np.concatenate([np.tile(np.arange(day.hours), 4), np.tile(self._hours, 2)])
        unlawful = hours[values[np.concatenate(self._slack)] > 1e-6]
        payments[unlawful] = 10 * day.price_cap * (np.abs(day.total_load_mw[unlawful]) + 1)
        return payments

    def payment(self, commitment: Schedule) -> float:
        hourly = self.hourly_payments(commitment)
        if hourly is None:
            return np.inf
        return float(hourly.sum() + commitment_costs(self.model.day, commitment.on).sum())

    def best_hours(self, commitment: Schedule, unit: int) -> np.ndarray | None:
        """The hours that the unit should run, going by its worth in each hour alone."""
        model, on = self.model, commitment.on[unit]
        now = self.hourly_payments(commitment)
        extra = np.zeros(len(on))  # what consumers pay more with the unit on than off
        for sign in (-1, 1):
            extreme = _cheapest_hours(model, unit, np.full(len(on), 1e7 * sign))
            if now is None or extreme is None or (extreme == on).all():
                continue
            then = self.hourly_payments(_with(commitment, unit, extreme))
            if then is not None:
                extra += np.where(extreme != on, sign * (now - then), 0)
        return _cheapest_hours(model, unit, extra)


def _cheapest_hours(model: MarketModel, unit: int, hourly_cost: np.ndarray) -> np.ndarray | None:
    columns = model.unit_columns[unit]
    cost = model.commitment_cost[columns].copy()
    on = model.on[unit] - columns.start
    cost[on] += hourly_cost
    values = UnitAlone(model, unit).cheapest(cost)
    return None if values is None else values[on] > 0.5


def _with(commitment: Schedule, unit: int, hours: np.ndarray) -> Schedule:
    on, generating = commitment.on.copy(), commitment.generating.copy()
    generating[unit] = np.where(hours == on[unit], generating[unit], hours)
    on[unit] = hours
    return replace(commitment, on=on, generating=generating)


def _worth_trying(search: Incumbent) -> list[int]:
    """One of each set of like units that has a choice, those nearest the margin first."""
    day, best = search.day, search.best
    must_be_on, may_be_on = day.units.commitment_limits
    margin = best.prices.lmp[day.units.bus] - day.units.floor_price
    # A unit is near the margin if it runs at a loss or stands idle at a profit.
    regret = np.where(best.schedule.on, -margin, margin)
    regret = np.where(may_be_on & ~must_be_on, regret, -np.inf).max(axis=1)
    unlike: dict[tuple[int, bytes, bytes], int] = {}
    for unit in np.argsort(-regret, kind="stable")[: np.isfinite(regret).sum()]:
        key = (
            day.units.bus[unit],
            best.schedule.on[unit].tobytes(),
            day.units.floor_cost[unit].tobytes(),
        )
        unlike.setdefault(key, int(unit))
    return list(unlike.values())[:_MOST_UNITS]


def recommit_units(search: Incumbent) -> None:
    screens = [Screen(search) for _ in range(SIDE_BY_SIDE)]

    def propose(task: tuple[Screen, int]) -> list[np.ndarray]:
        """The unit's best hours, and each stretch of the change alone, if they seem to gain."""
        screen, unit = task
        current = search.best.schedule
        hours = screen.best_hours(current, unit)
        if hours is None or (hours == current.on[unit]).all():
            return []
        changed = hours != current.on[unit]
        stretch = np.cumsum(np.diff(changed, prepend=False)) * changed
        options = [hours]
        if len(labels := np.unique(stretch[changed])) > 1:
            options += [current.on[unit] ^ (stretch == label) for label in labels]
        now = screen.payment(current)
        gains = [now - screen.payment(_with(current, unit, option)) for option in options]
        return [options[n] for n in np.argsort(gains, kind="stable")[::-1][:2] if gains[n] > 0.01]

    units = _worth_trying(search)
    for first in range(0, len(units), SIDE_BY_SIDE):
        if search.done():
            return
        group = units[first : first + SIDE_BY_SIDE]
        for unit, options in zip(group, search.side_by_side(propose, zip(screens, group))):
            for hours in options:
                outcome = search.price(_with(search.best.schedule, unit, hours))
                if search.offer(outcome, "moving single units"):
                    break
