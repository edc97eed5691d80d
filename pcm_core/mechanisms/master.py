"""The master: unit commitment that also picks one price pattern for each hour."""

from dataclasses import dataclass, replace

import numpy as np

from pcm_core.commitment.market import MarketModel
from pcm_core.mechanisms.patterns import Pattern
from pcm_core.mechanisms.payment import PaymentProgram
from pcm_core.schedule import Schedule, may_be_made_whole
from pcm_core.solver.program import Program


@dataclass(frozen=True, eq=False)
class Menu:
    """The prices that one hour may choose from."""

    patterns: list[Pattern]
    reserve_levels: np.ndarray


@dataclass(frozen=True, eq=False)
class Master:
    program: Program
    choice: list[np.ndarray]  # for each hour, a binary for each pattern

    def warm_start(self, model: MarketModel, schedule: Schedule) -> np.ndarray:
        """The schedule's commitment, with the first pattern on each hour's menu."""
        values = model.warm_start(schedule, len(self.program.cost))
        for columns in self.choice:
            values[columns] = np.arange(len(columns)) == 0
        return values


def build_master(
    model: MarketModel,
    program: Program,
    menus: list[Menu],
    penalty: float | None = None,
    bid_weight: float = 0.0,
) -> Master:
    """The master over `program`'s schedules.

    With no `penalty` it follows `candidate` pricing, and its objective is a payment that can be
    had. With one it imitates `dual` pricing: a unit at its floor costs its make-whole, and a
    block above the LMP costs `penalty` times the excess. That objective is only a guess.
    `bid_weight` adds that share of the energy and reserve bid cost, which breaks ties.
    """
    day = model.day
    master = PaymentProgram(model, program)
    offers = np.concatenate([day.floor_price[:, :, None], day.block_price], axis=2)
    reach = np.zeros(offers.shape, int)
    choice = []
    for t, menu in enumerate(menus):
        patterns = menu.patterns
        cost = [pattern.energy_payment(day, t) for pattern in patterns]
        chosen = master.columns(len(cost), cost, len(cost) == 1, upper=1, integer=True)
        master.put(master.rows(1, 1, 1), chosen, 1)
        choice.append(chosen)
        reached = np.stack([p.reaches(day.bus[:, None], offers[:, t]) for p in patterns], axis=2)
        reach[:, t] = _any_of(master, chosen, reached.reshape(-1, len(cost))).reshape(
            offers[:, t].shape
        )
        if directions := sorted(set().union(*(pattern.held for pattern in patterns))):
            holds = np.array([[d in pattern.held for pattern in patterns] for d in directions])
            lines, sign = np.array(directions).T
            master.hold_lines(lines, np.full(len(lines), t), sign, _any_of(master, chosen, holds))
        master.reserve_prices(t, menu.reserve_levels)

    if penalty is None:
        master.bar_dear_blocks(reach[:, :, 1:])
        owed = master.bar_dear_floors(reach[:, :, 0])
    else:
        dearest = np.column_stack([np.max([p.lmp for p in m.patterns], axis=0) for m in menus])
        excess = np.maximum(day.block_price - dearest[day.bus][:, :, None], 0)
        typical = np.abs(dearest).mean() + 1
        master.penalise_dear_blocks(reach[:, :, 1:], penalty * (excess + typical))
        owed = program.upper[model.generating] > 0
    owed &= may_be_made_whole(day)
    for t, menu in enumerate(menus):
        _make_whole(master, t, np.flatnonzero(owed[:, t]), menu.patterns, choice[t])

    built = master.program()
    cost = built.cost.copy()
    cost[: model.width] += bid_weight * (model.program.cost - model.commitment_cost)
    return Master(replace(built, cost=cost), choice)


def _any_of(master: PaymentProgram, chosen: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """For each row of `marked`, a column that is 1 if one of the marked patterns is chosen."""
    groups, group = np.unique(marked, axis=0, return_inverse=True)
    columns = np.where(groups.all(axis=1), master.always, master.never)
    open_ = groups.any(axis=1) & ~groups.all(axis=1)
    columns[open_] = master.columns(int(open_.sum()), upper=1, integer=True)
    rows = master.rows(int(open_.sum()), 0, 0)
    master.put(rows, columns[open_], -1)
    master.put(rows[:, None], chosen, groups[open_])
    return columns[group]


def _make_whole(
    master: PaymentProgram, hour: int, units: np.ndarray, patterns: list[Pattern], chosen: np.ndarray
) -> None:
    """A generating unit is owed its floor's cost less its revenue under the chosen pattern."""
    day = master.day
    lmp = np.column_stack([pattern.lmp[day.bus[units]] for pattern in patterns])
    short = np.maximum(day.floor_cost[units, hour, None] - day.floor_mw[units, hour, None] * lmp, 0)
    units, short = units[short.any(axis=1)], short[short.any(axis=1)]
    paid = master.columns(len(units), cost=1)
    # One row for each amount the unit might be owed gives the tightest linear form.
    unit, pattern = np.nonzero(short)
    owed = short[unit, pattern]
    rows = master.rows(len(unit), lower=0)
    master.put(rows, paid[unit], 1)
    master.put(rows, master.model.generating[units[unit], hour], -owed)
    master.put(rows[:, None], chosen, np.maximum(owed[:, None] - short[unit], 0))
