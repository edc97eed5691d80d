"""Blocks that tie in price at one bus share in proportion to their MW, if nothing else decides."""

from dataclasses import replace

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.solver.program import NO_COLUMN, Extension
from pcm_core.solver.solve import least_squares


def share_ties(model: MarketModel, schedule: Schedule) -> Schedule:
    """Flows, costs and prices stay as they are."""
    day = model.day
    at = np.nonzero((model.blocks != NO_COLUMN) & schedule.generating[:, :, None])
    keys = np.column_stack([day.units.bus[at[0]], at[1], day.units.block_price[at]])
    _, tie, size = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    values, room_mw = model.values_of(schedule), day.units.block_width_mw[at]
    taken, offered = (np.bincount(tie, mw) for mw in (values[model.blocks[at]], room_mw))
    open_ = ((size > 1) & (taken > 1e-6) & (taken < offered - 1e-6))[tie]
    if not open_.any():
        return schedule
    columns, room_mw = model.blocks[at][open_], room_mw[open_]
    whole_mw = day.units.block_size_mw[at][open_]
    tie = np.unique(tie[open_], return_inverse=True)[1]
    sums = np.bincount(tie, values[columns])

    # Every block of a tie is filled to the same share, of which its unit's floor may be a part.
    low, high = np.zeros(len(sums)), np.ones(len(sums))
    for _ in range(60):
        share = (low + high) / 2
        even_mw = np.clip(room_mw - (1 - share[tie]) * whole_mw, 0, room_mw)
        over = np.bincount(tie, even_mw) > sums
        low, high = np.where(over, low, share), np.where(over, share, high)

    # Where that breaks a unit's own limits, the sum of MW² / block size is least within them.
    units = model.resources_alone
    matrix = units.matrix[:, columns]
    used = matrix @ values[columns]
    activity = units.matrix @ values
    lower = used + np.minimum(units.row_lower - activity, 0)
    upper = used + np.maximum(units.row_upper - activity, 0)
    tied = np.zeros(len(sums), bool)
    while True:
        sums_by_row = matrix @ even_mw
        broken = (sums_by_row < lower - 1e-6) | (sums_by_row > upper + 1e-6)
        more = np.isin(np.arange(len(sums)), tie[matrix[broken].indices]) & ~tied
        if not more.any():
            break
        tied |= more
        free = tied[tie]
        # A row that reaches other ties is left out. If it then breaks, they join too.
        rows = (np.diff(matrix[:, free].indptr) > 0) & (np.diff(matrix[:, ~free].indptr) == 0)
        program = Extension()
        mw = program.columns(int(free.sum()), (1 - room_mw / whole_mw)[free], upper=room_mw[free])
        program.put_matrix(
            program.rows(int(rows.sum()), lower[rows], upper[rows]), matrix[rows][:, free]
        )
        shared = program.rows(int(tied.sum()), sums[tied], sums[tied])
        program.put(shared[(tied.cumsum() - 1)[tie[free]]], mw, 1)
        found = least_squares(program.program(), 1 / whole_mw[free])
        if found is None:
            return schedule
        even_mw[free] = found
    if broken.any():
        return schedule
    values[columns] = even_mw
    return replace(schedule, energy_mw=model.schedule(values).energy_mw)
