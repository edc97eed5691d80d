"""The least payment under `candidate` pricing, as one MILP.

The payment is linear. Reserve costs price x requirement. A shadow price is non-zero only at its
line's limit, so energy costs sum(lmp x load) - sum(|shadow price| x limit).
"""

import numpy as np

from pcm_core.mechanisms.master.patterns import Direction
from pcm_core.mechanisms.master.price_rows import PaymentProgram, flow_ranges, reserve_levels
from pcm_core.model.market import MarketModel
from pcm_core.solver.program import Program
from schemas.limits import TOLERANCE_MW


def directions_that_can_bind(model: MarketModel, hour: int) -> list[Direction]:
    """Every line direction that some dispatch could bring to its limit."""
    limit = model.day.network.limit_mw
    lines = np.flatnonzero(np.isfinite(limit))
    least, most = flow_ranges(model, lines, np.full(len(lines), hour))
    reached = limit[lines] - TOLERANCE_MW
    forward, reverse = lines[most >= reached], lines[least <= -reached]
    return [*((int(line), 1) for line in forward), *((int(line), -1) for line in reverse)]


def exact_program(
    model: MarketModel, program: Program, directions: list[list[Direction]]
) -> Program:
    """The exact model over `program`'s schedules, with each hour's lines that may be priced.

    Leaving out a line that can bind restricts the model, so its bound is then no bound.
    """
    day = model.day
    exact = PaymentProgram(model, program)
    block_reach = np.full(day.units.block_price.shape, exact.always)
    floor_reach = np.full(day.units.floor_mw.shape, exact.always)
    lmp_of_unit = np.zeros(day.units.floor_mw.shape, int)
    for t in range(day.hours):
        lmp = _lmps(exact, t, directions[t])
        lmp_of_unit[:, t] = lmp[day.units.bus]
        for column in np.unique(lmp_of_unit[:, t]):
            units = (lmp_of_unit[:, t] == column) & (program.upper[model.on[:, t]] > 0)
            blocks, floors = day.units.block_price[units, t], day.units.floor_price[units, t]
            offers = [
                blocks[day.units.block_width_mw[units, t] > 0],
                floors,
                [day.units.lowest_offer[t]],
            ]
            levels = np.unique(np.concatenate(offers))
            rungs = exact.ladder(np.zeros(len(levels) - 1))
            row = exact.rows(1, lower=levels[0])  # equation (10)
            exact.put(row, column, 1)
            exact.put(row, rungs, -np.diff(levels))
            reach = np.array([exact.always, *rungs, exact.never])
            block_reach[units, t] = reach[np.searchsorted(levels, blocks)]
            floor_reach[units, t] = reach[np.searchsorted(levels, floors)]
        exact.reserve_prices(t, reserve_levels(model, t))
    exact.bar_dear_blocks(block_reach)
    owed = exact.bar_dear_floors(floor_reach) & day.make_whole

    # make_whole >= floor cost - lmp x floor if generating, and >= 0 if not.
    floor, lowest = day.units.floor_mw[owed], day.units.lowest_offer[np.nonzero(owed)[1]]
    rows = exact.rows(len(floor), lower=floor * lowest)
    exact.put(rows, exact.columns(len(floor), cost=1), 1)
    exact.put(rows, lmp_of_unit[owed], floor)
    exact.put(rows, model.generating[owed], floor * lowest - day.units.floor_cost[owed])
    return exact.program()


def _lmps(exact: PaymentProgram, hour: int, directions: list[Direction]) -> np.ndarray:
    """Equation (16): a column for each bus's LMP. With no line to price, all share one."""
    day = exact.day
    load = day.load_mw[:, hour]
    lowest, cap = day.units.lowest_offer[hour], day.price_cap
    if not directions:
        return np.repeat(exact.columns(1, load.sum(), lowest, cap), len(load))
    lines, sign = np.array(directions).T
    lmp = exact.columns(len(load), load, lowest, cap)
    size = exact.columns(len(lines), cost=-day.network.limit_mw[lines], upper=cap)
    rows = exact.rows(len(load) - 1, 0, 0)
    exact.put(rows, lmp[1:], 1)
    exact.put(rows, lmp[0], -1)
    exact.put(rows, size[:, None], sign[:, None] * day.network.shift_factors(lines)[:, 1:])

    held = exact.columns(len(lines), upper=1, integer=True)
    rows = exact.rows(len(lines), upper=0)
    exact.put(rows, size, 1)
    exact.put(rows, held, -cap)
    exact.hold_lines(lines, np.full(len(lines), hour), sign, held)
    return lmp
