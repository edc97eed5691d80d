"""Today's price rule: the duals of the least-cost dispatch, with ties broken by the rules."""

import numpy as np
from scipy import sparse

from pcm_core.model.market import MarketModel
from pcm_core.pricing.space import PriceSpace
from pcm_core.schedule import Prices, Schedule, flows_mw, may_be_made_whole, taken_mw
from pcm_core.solver.budget import Budget
from schemas.limits import TOLERANCE_MW


class Duals(PriceSpace):
    """All prices at which no quantity of a dispatch would gain by moving.

    To the LMPs and shadow prices it adds a price for each requirement (`reserve`), and one for each
    of the resources' own rows that is tight (`row_prices`). There are none unless the dispatch has
    the least cost.
    """

    def __init__(self, model: MarketModel, schedule: Schedule) -> None:
        day = model.day
        self.limits = day.network.binding(flows_mw(day, schedule))[0]
        super().__init__(day, np.arange(day.hours), self.limits, schedule.dc_mw, np.inf)
        self._model, self._own = model, model.resources_alone
        hour, element, *_ = day.network.parts(self.limits)
        self._overloads = model.overload[element, hour]

        values = model.values_of(schedule)
        self._can_fall = values > self._own.lower + TOLERANCE_MW
        self._can_rise = values < self._own.upper - TOLERANCE_MW
        self.quantities = np.flatnonzero(
            self._in_play(schedule) & (self._can_fall | self._can_rise)
        )
        is_tight = day.reserve.is_tight(schedule.reserve_mw)
        self.reserve = self.columns(is_tight.size, upper=np.where(is_tight, np.inf, 0).ravel())
        self._price_tight_rows(values)
        self._leave_no_gain()

    def _in_play(self, schedule: Schedule) -> np.ndarray:
        """Marks the columns that the commitment leaves free. `PriceSpace` sees to DC lines."""
        model, on = self._model, schedule.on
        stopped_blocks = model.blocks[~schedule.generating]
        awards_for_other_state = model.awards[:, : len(on)][:, np.stack([~on, on], axis=2)]
        left_out = stopped_blocks, awards_for_other_state, model.dc, model.net, model.overload
        in_play = model.is_quantity & ~model.column_mask(*left_out)
        return in_play | model.column_mask(self._overloads)

    def _price_tight_rows(self, values: np.ndarray) -> None:
        """price <= 0 for a row at its upper limit, and >= 0 for one at its lower"""
        own = self._own
        activity, matrix = own.matrix @ values, own.matrix[:, self.quantities]
        at_lower = activity <= own.row_lower + TOLERANCE_MW
        at_upper = activity >= own.row_upper - TOLERANCE_MW
        quantities_in_row = np.diff(matrix.indptr)

        # A row that holds one quantity alone is only another limit on it, and needs no price.
        lone = quantities_in_row == 1
        quantity, is_positive = self.quantities[matrix[lone].indices], matrix[lone].data > 0
        self._can_rise[quantity[np.where(is_positive, at_upper[lone], at_lower[lone])]] = False
        self._can_fall[quantity[np.where(is_positive, at_lower[lone], at_upper[lone])]] = False

        self.tight = np.flatnonzero((at_lower | at_upper) & (quantities_in_row > 1))
        self.row_prices = self.columns(
            len(self.tight),
            lower=np.where(at_upper[self.tight], -np.inf, 0),
            upper=np.where(at_lower[self.tight], np.inf, 0),
        )

    def _leave_no_gain(self) -> None:
        """What a quantity earns is <= its cost if it could rise, and >= if it could fall."""
        model, quantities = self._model, self.quantities
        cost = self._own.cost[quantities]
        self.no_gain = self.rows(
            len(quantities),
            lower=np.where(self._can_fall[quantities], cost, -np.inf),
            upper=np.where(self._can_rise[quantities], cost, np.inf),
        )
        self.put_matrix(self.no_gain, self.of_cells(model.injection[:, quantities].T))
        self._earn(self.reserve, model.program.matrix[model.reserve_rows.ravel()])
        self._earn(self.row_prices, self._own.matrix[self.tight])
        if "overload" in model.day.shortage_price:
            self.put(self.no_gain[np.searchsorted(quantities, self._overloads)], self.shadow, 1)

    def _earn(self, prices: np.ndarray, rows: sparse.csr_array) -> None:
        """Each quantity earns a row's price x its coefficient in that row."""
        entries = rows[:, self.quantities].tocoo()
        self.put(self.no_gain[entries.col], prices[entries.row], entries.data)


def dual_prices(model: MarketModel, schedule: Schedule, budget: Budget) -> Prices | None:
    """Of all duals: the least stray, then payment, then rent. None if the dispatch has none."""
    day, lp = model.day, Duals(model, schedule)

    # lowest offer <= lmp + below - above <= price cap
    lmp, first_cell, buses = np.unique(lp.lmp, return_index=True, return_counts=True)
    below, above = lp.columns(len(lmp)), lp.columns(len(lmp))
    in_range = lp.rows(len(lmp), day.units.lowest_offer[first_cell % day.hours], day.price_cap)
    for columns, sign in ((lmp, 1), (below, 1), (above, -1)):
        lp.put(in_range, columns, sign)

    # make-whole for each MW + lmp >= the unit's average offer
    owed = may_be_made_whole(day) & (schedule.energy_mw > 0)
    output_mw = schedule.energy_mw[owed]
    average_offer = day.units.energy_cost(schedule.energy_mw)[owed] / output_mw
    make_whole, covered = lp.columns(len(output_mw)), lp.rows(len(output_mw), lower=average_offer)
    lp.put(covered, lp.lmp[day.units.bus][owed], 1)
    lp.put(covered, make_whole, 1)

    program = lp.program()
    width, sold_mw = len(program.cost), day.by_bus(schedule.sold_mw, day.resource_bus)
    stray = np.zeros(width)
    stray[below] = stray[above] = buses
    payment = lp.summing(sold_mw, width)
    payment[lp.reserve] = day.reserve.counted_mw(schedule.reserve_mw).ravel()
    payment[make_whole] = output_mw
    rent = lp.summing(taken_mw(day, schedule) - sold_mw, width).round(5)
    # What nobody pays, such as an idle island's LMP, still needs a value of its own.
    has_islands = np.ptp(day.network.islands, axis=0) > 0
    unpaid = lp.summing(np.broadcast_to(has_islands, sold_mw.shape), width)
    unpaid[lp.reserve] = 0 if day.reserve.is_simple else 1

    if (duals := lp.least(program, [stray, payment, rent, unpaid], budget)) is None:
        return None
    requirement_price = duals[lp.reserve].reshape(-1, day.hours)
    return Prices(duals[lp.lmp], requirement_price, lp.limits, duals[lp.shadow]).rounded()
