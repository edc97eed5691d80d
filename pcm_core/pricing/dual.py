"""Today's price rule: the duals of the least-cost dispatch, with ties broken by the rules."""

import numpy as np
from scipy import sparse

from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import (
    Outcome,
    Prices,
    Schedule,
    binding_directions,
    may_be_made_whole,
    priced,
)
from pcm_core.solver.program import Extension
from pcm_core.solver.solve import solve_in_order
from schemas.errors import PcmError

_ACTIVE_MW = 1e-3


def dual_prices(model: MarketModel, values: np.ndarray) -> Prices:
    """Of all duals that support a least-cost dispatch: least stray, payment, then rent."""
    day, schedule = model.day, model.schedule(values)
    buses, hours = day.load_mw.shape
    direction = binding_directions(day, day.flows_mw(schedule.energy_mw))
    lines, line_hours = np.nonzero(direction)
    sign = direction[lines, line_hours]

    # The dual has a variable for each constraint that is tight, and a row for each quantity.
    units = model.committing(model.units_alone, schedule)
    quantity = np.zeros(model.width + 1, bool)
    quantity[model.blocks[schedule.generating]] = quantity[model.reserve[schedule.on]] = True
    quantity = quantity[:-1]
    activity = units.matrix @ values
    at_lower, at_upper = (
        activity <= units.row_lower + _ACTIVE_MW,
        (activity >= units.row_upper - _ACTIVE_MW),
    )
    tight = (at_lower | at_upper) & (np.diff(units.matrix[:, quantity].indptr) > 0)

    lp = Extension()
    energy = lp.columns(hours, lower=-np.inf)
    reserve = lp.columns(hours, upper=np.where(day.requirement_mw > 0, np.inf, 0))
    size = lp.columns(len(lines))
    lp.columns(
        int(tight.sum()),
        lower=np.where(at_upper[tight], -np.inf, 0),
        upper=np.where(at_lower[tight], np.inf, 0),
    )
    constraints = sparse.vstack(
        [
            model.program.matrix[np.append(model.energy_rows, model.reserve_rows)],
            sparse.diags_array(-sign.astype(float)) @ model.flow_rows(lines, line_hours)[0],
            units.matrix[tight],
        ],
        format="csr",
    )
    cost, mw = units.cost[quantity], values[quantity]
    no_gain = lp.rows(
        len(cost),
        lower=np.where(mw <= _ACTIVE_MW, -np.inf, cost),
        upper=np.where(mw >= units.upper[quantity] - _ACTIVE_MW, np.inf, cost),
    )
    lp.put_matrix(no_gain, constraints[:, quantity].T)

    # Row bus * hours + hour maps the dual's first variables to that LMP: equation (16).
    cells = np.arange(buses * hours).reshape(buses, hours)
    relief = -sign[:, None] * day.network.shift_factors(lines)
    lmp = sparse.csr_array(
        (
            np.append(np.ones(cells.size), relief),
            (
                np.append(cells, cells[:, line_hours].T),
                np.append(np.tile(energy, buses), np.repeat(size, buses)),
            ),
        ),
        shape=(cells.size, 2 * hours + len(lines)),
    )
    # In an hour with no line at its limit, one bus stands for all.
    congested = np.isin(np.arange(hours), line_hours)
    bus, hour = np.nonzero(congested | (np.arange(buses) == 0)[:, None])
    below, above = lp.columns(len(bus)), lp.columns(len(bus))
    in_range = lp.rows(len(bus), day.units.lowest_offer[hour], day.price_cap)
    lp.put_matrix(in_range, lmp[cells[bus, hour]])
    lp.put(in_range, below, 1)
    lp.put(in_range, above, -1)

    unit, unit_hour = np.nonzero(may_be_made_whole(day) & (schedule.energy_mw > 0))
    output = schedule.energy_mw[unit, unit_hour]
    make_whole = lp.columns(len(unit))
    covered = lp.rows(
        len(unit), lower=day.units.energy_cost(schedule.energy_mw)[unit, unit_hour] / output
    )
    lp.put_matrix(covered, lmp[cells[day.units.bus[unit], unit_hour]])
    lp.put(covered, make_whole, 1)

    program = lp.program()
    stray, payment, rent = np.zeros((3, len(program.cost)))
    stray[below] = stray[above] = np.where(congested[hour], 1, buses)
    payment[: lmp.shape[1]] = day.by_bus(schedule.energy_mw).ravel() @ lmp
    payment[reserve], payment[make_whole] = day.requirement_mw, output
    rent[size] = day.network.limit_mw[lines]
    duals = solve_in_order(program, [stray, payment, rent])
    if duals is None:
        raise PcmError("The solver could not find the dispatch's duals.")
    shadow_price = np.zeros(direction.shape)
    shadow_price[lines, line_hours] = sign * duals[size]
    return Prices((lmp @ duals[: lmp.shape[1]]).reshape(buses, hours), shadow_price, duals[reserve])


def dispatch_and_price(limits: Limits, commitment: Schedule) -> Outcome | None:
    """Dispatch a commitment at least cost and price it. None if it has no lawful dispatch."""
    model = limits.model
    values = limits.solve_linear(model.committing(model.program, commitment)).values
    if values is None:
        return None
    return priced(model.day, model.schedule(values), dual_prices(model, values))
