"""Blocks that tie in price at one bus share in proportion to their MW, if nothing else decides."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import NO_COLUMN, Extension, Program
from pcm_core.solver.solve import least_squares

_NOISE_MW = 1e-6


def share_ties(model: MarketModel, schedule: Schedule, budget: Budget) -> Schedule:
    """Return the schedule with tied blocks shared pro rata.

    Flows and the total cost do not change, but what each unit earns can.
    """
    values = model.values_of(schedule)
    ties = _Ties(model, schedule, values)
    if not len(ties.columns):
        return schedule
    rows = _own_rows(model, values, ties.columns)
    shared_mw = ties.least_squares(rows, budget)
    values[ties.columns] = ties.one_at_a_time(rows, budget) if shared_mw is None else shared_mw
    return replace(schedule, energy_mw=model.schedule(values).energy_mw)


def _own_rows(model: MarketModel, values: np.ndarray, columns: np.ndarray) -> Program:
    """Return the units' own rows over these columns, with all other columns fixed."""
    own = model.resources_alone
    own = own.only_rows(own.rows_with(columns))
    activity, rows = own.matrix @ values, own.only_columns(columns)
    used = rows.matrix @ values[columns]
    return replace(
        rows,
        row_lower=used - np.maximum(activity - own.row_lower, 0),
        row_upper=used + np.maximum(own.row_upper - activity, 0),
    )


class _Ties:
    """The blocks of each tie that is neither empty nor full. MW count from minimum output."""

    def __init__(self, model: MarketModel, schedule: Schedule, values: np.ndarray) -> None:
        units = model.day.units
        at = np.nonzero((model.blocks != NO_COLUMN) & schedule.generating[:, :, None])
        bus_hour_price = np.column_stack([units.bus[at[0]], at[1], units.block_price[at]])
        _, tie, members = np.unique(bus_hour_price, axis=0, return_inverse=True, return_counts=True)
        taken_mw = np.bincount(tie, values[model.blocks[at]])
        left_mw = np.bincount(tie, units.block_width_mw[at]) - taken_mw
        is_open = ((members > 1) & (taken_mw > _NOISE_MW) & (left_mw > _NOISE_MW))[tie]

        self.columns = model.blocks[at][is_open]
        self.tie = np.unique(tie[is_open], return_inverse=True)[1]
        self.mw = values[self.columns]
        self.width_mw = units.block_width_mw[at][is_open]
        self.size_mw = units.block_size_mw[at][is_open]  # with the part under the minimum output
        self.total_mw = np.bincount(self.tie, self.mw)

    def _filled_evenly(self, least_mw: ArrayLike, most_mw: ArrayLike) -> np.ndarray:
        """Return the MW that fill each tie's blocks to one share of their size, within bounds."""
        low, high = np.zeros(len(self.total_mw)), np.ones(len(self.total_mw))
        for _ in range(60):
            share = (low + high) / 2
            mw = np.clip(self.width_mw - (1 - share[self.tie]) * self.size_mw, least_mw, most_mw)
            over = np.bincount(self.tie, mw) > self.total_mw
            low, high = np.where(over, low, share), np.where(over, share, high)
        return mw

    def least_squares(self, rows: Program, budget: Budget) -> np.ndarray | None:
        """Return the MW with the least sum of MW² / size within the rows, or None on failure.

        Even shares are the answer for most ties, so only those that violate a row go to the solver.
        """
        mw = self._filled_evenly(0, self.width_mw)
        free = np.zeros(len(mw), bool)
        while True:
            activity = rows.matrix @ mw
            broken = np.maximum(rows.row_lower - activity, activity - rows.row_upper) > _NOISE_MW
            if not broken.any():
                return mw
            joining = np.isin(self.tie, self.tie[rows.columns_in(broken)]) & ~free
            if not joining.any():
                return None
            free |= joining
            # A row that reaches other ties is left out. If it then breaks, they join too.
            inside = rows.only_rows(~rows.rows_with(~free)).only_columns(free)
            under_minimum = 1 - self.width_mw[free] / self.size_mw[free]
            program = Extension(replace(inside, cost=under_minimum))
            ties, tie = np.unique(self.tie[free], return_inverse=True)
            totals = program.rows(len(ties), self.total_mw[ties], self.total_mw[ties])
            program.put(totals[tie], np.arange(len(tie)), 1)
            found = least_squares(program.program(), 1 / self.size_mw[free], budget)
            if found is None:
                return None
            mw[free] = found

    def one_at_a_time(self, rows: Program, budget: Budget) -> np.ndarray:
        """Return the MW from evening out each tie in turn, until none moves."""
        mw, entries = self.mw.copy(), rows.matrix.tocoo()
        moved = True
        while moved:
            budget.raise_if_spent()
            before = mw.copy()
            for tie in range(len(self.total_mw)):
                activity = rows.matrix @ mw
                to_lower, to_upper = (
                    (limit - activity)[entries.row] / entries.data
                    for limit in (rows.row_lower, rows.row_upper)
                )
                least_mw, most_mw = np.zeros(len(mw)), self.width_mw.copy()
                own_mw = mw[entries.col]
                np.maximum.at(least_mw, entries.col, own_mw + np.minimum(to_lower, to_upper))
                np.minimum.at(most_mw, entries.col, own_mw + np.maximum(to_lower, to_upper))
                mw = np.where(self.tie == tie, self._filled_evenly(least_mw, most_mw), mw)
            moved = np.abs(mw - before).max() > 100 * _NOISE_MW
        return mw
