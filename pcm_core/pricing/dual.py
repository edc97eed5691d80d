"""Today's price rule: the duals of the least-cost dispatch, with ties broken by the rules."""

import numpy as np

from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.pricing.space import PriceSpace
from pcm_core.schedule import (
    Outcome,
    Prices,
    Schedule,
    flows_mw,
    may_be_made_whole,
    priced,
    taken_mw,
)
from pcm_core.solver.program import Program
from schemas.errors import PcmError
from schemas.limits import TOLERANCE_MW


class Duals(PriceSpace):
    """All prices at which no quantity of a least-cost dispatch would gain by moving.

    It has a column for each constraint that is tight, and a row for each quantity.
    """

    def __init__(self, model: MarketModel, schedule: Schedule) -> None:
        day, values = model.day, model.values_of(schedule)
        self.limits = day.network.binding(flows_mw(day, schedule))[0]
        super().__init__(day, np.arange(day.hours), self.limits, schedule.dc_mw, np.inf)
        reserve, own = day.reserve, model.resources_alone
        has_price = (reserve.spare_mw(schedule.reserve_mw) <= TOLERANCE_MW) & (
            reserve.required_mw > 0
        )
        self.reserve = self.columns(has_price.size, upper=np.where(has_price, np.inf, 0).ravel())

        units, idle = len(schedule.on), np.stack([~schedule.on, schedule.on], axis=2)
        stopped = model.blocks[~schedule.generating], model.awards[:, :units][:, idle]
        hour, element, *_ = day.network.parts(self.limits)
        moves = (model.hour_of >= 0) & ~model.marking(*stopped, model.dc, model.net, model.overload)
        moves |= model.marking(overload := model.overload[element, hour])
        at_least, at_most = values <= own.lower + TOLERANCE_MW, values >= own.upper - TOLERANCE_MW
        self.quantities = np.flatnonzero(moves & ~(at_least & at_most))
        matrix, activity = own.matrix[:, self.quantities], own.matrix @ values
        at_lower, at_upper = (
            activity <= own.row_lower + TOLERANCE_MW,
            activity >= own.row_upper - TOLERANCE_MW,
        )
        # A row that holds one quantity alone is only another limit on it.
        lone = np.diff(matrix.indptr) == 1
        held, rising = self.quantities[matrix[lone].indices], matrix[lone].data > 0
        at_most[held[np.where(rising, at_upper[lone], at_lower[lone])]] = True
        at_least[held[np.where(rising, at_lower[lone], at_upper[lone])]] = True
        self.tight = np.flatnonzero((at_lower | at_upper) & (np.diff(matrix.indptr) > 1))
        self.row_prices = self.columns(
            len(self.tight),
            lower=np.where(at_upper[self.tight], -np.inf, 0),
            upper=np.where(at_lower[self.tight], np.inf, 0),
        )

        # What a quantity earns is at most its cost if it could rise, and at least if it could fall.
        cost = own.cost[self.quantities]
        self.no_gain = no_gain = self.rows(
            len(cost),
            lower=np.where(at_least[self.quantities], -np.inf, cost),
            upper=np.where(at_most[self.quantities], np.inf, cost),
        )
        self.put_matrix(no_gain, self.of_cells(model.injection[:, self.quantities].T))
        for columns, rows in (
            (self.reserve, model.program.matrix[model.reserve_rows.ravel()][:, self.quantities]),
            (self.row_prices, matrix[self.tight]),
        ):
            entries = rows.tocoo()
            self.put(no_gain[entries.col], columns[entries.row], entries.data)
        if "overload" in day.shortage_price:
            self.put(no_gain[np.searchsorted(self.quantities, overload)], self.shadow, 1)


def dual_prices(model: MarketModel, schedule: Schedule) -> Prices:
    """Of all duals that support a least-cost dispatch: least stray, payment, then rent."""
    day, lp = model.day, Duals(model, schedule)
    lmp, first, count = np.unique(lp.lmp, return_index=True, return_counts=True)
    below, above = lp.columns(len(lmp)), lp.columns(len(lmp))
    in_range = lp.rows(len(lmp), day.units.lowest_offer[first % day.hours], day.price_cap)
    for columns, sign in ((lmp, 1), (below, 1), (above, -1)):
        lp.put(in_range, columns, sign)

    # make-whole for each MW + lmp >= the unit's average offer
    owed = may_be_made_whole(day) & (schedule.energy_mw > 0)
    output = schedule.energy_mw[owed]
    make_whole = lp.columns(len(output))
    covered = lp.rows(len(output), lower=day.units.energy_cost(schedule.energy_mw)[owed] / output)
    lp.put(covered, lp.lmp[day.units.bus][owed], 1)
    lp.put(covered, make_whole, 1)

    program = lp.program()
    width, sold = len(program.cost), day.by_bus(schedule.sold_mw, day.resource_bus)
    stray, payment = np.zeros(width), lp.summing(sold, width)
    stray[below] = stray[above] = count
    counted = day.reserve.spare_mw(schedule.reserve_mw) + day.reserve.required_mw
    payment[lp.reserve], payment[make_whole] = counted.ravel(), output
    rent = lp.summing(taken_mw(day, schedule) - sold, width).round(5)
    # What nobody pays, such as an idle island's LMP, still needs a value of its own.
    rest = lp.summing((np.ptp(day.network.islands, axis=0) > 0) + 0 * sold, width)
    rest[lp.reserve] = not day.reserve.is_simple
    duals = lp.least(program, [stray, payment, rent, rest])
    if duals is None:
        raise PcmError("The solver could not find the dispatch's duals.")
    return Prices(
        duals[lp.lmp], duals[lp.reserve].reshape(counted.shape), lp.limits, duals[lp.shadow]
    )


def dispatch_and_price(limits: Limits, _: Program, commitment: Schedule) -> Outcome | None:
    """Dispatch a commitment at least cost and price it. None if it has no lawful dispatch."""
    model, schedule = limits.model, limits.dispatch(commitment)
    return priced(model.day, schedule, dual_prices(model, schedule)) if schedule else None


def dispatch_again(
    limits: Limits, program: Program, earlier: Schedule, _: Prices
) -> Outcome | None:
    return dispatch_and_price(limits, program, earlier)
