"""All duals of a least-cost dispatch, and the tie-breaks that choose the published ones."""

import numpy as np
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.day.balance import flows_mw, taken_mw
from pcm_core.day.costs import netted_costs
from pcm_core.model.market import MarketModel
from pcm_core.network.price_space import PriceSpace
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_schemas.limits import TOLERANCE_MW

Objective = list[tuple[np.ndarray, np.ndarray]]


class Duals(PriceSpace):
    """All prices at which no quantity of a dispatch would gain by moving.

    To the LMPs and shadow prices it adds a price for each requirement (`reserve`), and one for each
    of the resources' own rows that is tight (`row_prices`). There are none unless the dispatch has
    the least cost.
    """

    def __init__(self, model: MarketModel, schedule: Schedule) -> None:
        day = model.day
        self.limits = day.network.binding(flows_mw(day, schedule))[0]
        super().__init__(day.network, np.arange(day.hours), self.limits, schedule.dc_mw, np.inf)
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


class _Ranking(Duals):
    """The objectives by which one set of duals is chosen, each as columns and their weights.

    Payments are for the dispatch that is priced, unless another day and its dispatch are `paid`.
    """

    def __init__(
        self, model: MarketModel, schedule: Schedule, paid: tuple[MarketDay, Schedule] | None = None
    ) -> None:
        super().__init__(model, schedule)
        self._day, self._schedule = paid or (model.day, schedule)
        self._sold_mw = self._day.by_bus(self._schedule.sold_mw, self._day.resource_bus)

    def stray(self) -> Objective:
        """lowest offer <= lmp + below - above <= price cap"""
        day = self._model.day
        lmp, first_cell, buses = np.unique(self.lmp, return_index=True, return_counts=True)
        below, above = self.columns(len(lmp)), self.columns(len(lmp))
        rows = self.rows(len(lmp), day.units.lowest_offer[first_cell % day.hours], day.price_cap)
        for columns, sign in ((lmp, 1), (below, 1), (above, -1)):
            self.put(rows, columns, sign)
        return [(below, buses), (above, buses)]

    def revenue(self) -> Objective:
        """sum of lmp x MW sold + sum of a requirement's price x the awards that count"""
        counted_mw = self._day.reserve.counted_mw(self._schedule.reserve_mw)
        return [(self.lmp, self._sold_mw), (self.reserve, counted_mw)]

    def hourly_make_whole(self, energy_mw: np.ndarray) -> Objective:
        """make-whole for each MW + lmp >= the unit's average offer"""
        units, owed = self._day.units, self._day.made_whole_in_pricing & (energy_mw > 0)
        average_offer = units.energy_cost(energy_mw)[owed] / energy_mw[owed]
        per_mw = self.columns(len(average_offer))
        rows = self.rows(len(average_offer), lower=average_offer)
        self.put(rows, self.lmp[units.bus][owed], 1)
        self.put(rows, per_mw, 1)
        return [(per_mw, energy_mw[owed])]

    def daily_make_whole(self) -> Objective:
        """make-whole + revenue >= bid cost, over the hours that are not a unit's own"""
        day, schedule = self._day, self._schedule
        units = day.units_made_whole_daily
        counts, make_whole = ~day.units.is_own[units], self.columns(len(units))
        rows = self.rows(len(units), lower=netted_costs(day, schedule)[units].sum(axis=1))
        self.put(rows, make_whole, 1)
        self.put(rows[:, None], self.lmp[day.units.bus[units]], schedule.energy_mw[units] * counts)
        counted_mw = np.einsum("qpu,put->uqt", day.reserve.counts, schedule.reserve_mw)[units]
        counted_mw *= counts[:, None]
        self.put(rows[:, None, None], self.reserve.reshape(-1, day.hours), counted_mw)
        return [(make_whole, np.ones(len(units)))]

    def rent(self) -> Objective:
        """sum of lmp x (MW taken - MW sold)"""
        return [(self.lmp, taken_mw(self._day, self._schedule) - self._sold_mw)]

    def unpaid(self) -> Objective:
        """What nobody pays, such as an idle island's LMP, still needs a value of its own."""
        columns = self.lmp[:, np.ptp(self._day.network.islands, axis=0) > 0].ravel()
        if not self._day.reserve.is_simple:
            columns = np.append(columns, self.reserve)
        return [(columns, np.ones(len(columns)))]

    def cost(self, objective: Objective) -> np.ndarray:
        """Return an objective as a cost vector. Call it once every column has been added."""
        columns, weights = (np.concatenate(part, axis=None) for part in zip(*objective))
        return np.bincount(columns, weights, self.width)


def dual_prices(model: MarketModel, schedule: Schedule, budget: Budget) -> Prices | None:
    """Return the dispatch's published duals, or None if it is not the least-cost one.

    Of all duals, they stray least outside the range from the lowest offer to the price cap, then
    have the least payment, then the least congestion rent.
    """
    lp = _Ranking(model, schedule)
    stray, payment = lp.stray(), lp.revenue() + lp.hourly_make_whole(schedule.energy_mw)
    costs = [lp.cost(stray), lp.cost(payment), lp.cost(lp.rent()).round(5), lp.cost(lp.unpaid())]
    if (duals := lp.least(lp.program(), costs, budget)) is None:
        return None
    requirement_price = duals[lp.reserve].reshape(-1, model.day.hours)
    return Prices(duals[lp.lmp], requirement_price, lp.limits, duals[lp.shadow]).rounded()


def least_payment_at_any_duals(
    model: MarketModel,
    priced: Schedule,
    paid: tuple[MarketDay, Schedule],
    least_mw: np.ndarray,
    budget: Budget,
) -> float:
    """Return the least payment for the `paid` dispatch, at any duals of `priced` that stray least.

    Hourly make-whole is counted on only `least_mw`. It is -inf if the solver fails.
    """
    (day, schedule), lp = paid, _Ranking(model, priced, paid)
    stray = lp.stray()
    hourly_mw = least_mw * day.made_whole_hourly
    payment = lp.revenue() + lp.daily_make_whole() + lp.hourly_make_whole(hourly_mw)
    as_bid = day.uplift.share_paid_as_bid * day.units.commitment_costs(schedule.on).sum()
    duals = lp.least(lp.program(), [lp.cost(stray), lp.cost(payment)], budget)
    return -np.inf if duals is None else float(lp.cost(payment) @ duals + as_bid)
