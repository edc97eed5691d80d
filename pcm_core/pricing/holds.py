"""The constraints of its own that hold each unit and store where it is, and what they are worth."""

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.pricing.dual import Duals
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_schemas.errors import PcmError
from pcm_schemas.limits import TOLERANCE_MW

# Published prices are rounded, so two this close are the same.
SAME_PRICE = 1e-4


class Holds:
    """Under `dual` every row has a price, and `marginal` lists the columns that break even."""

    def __init__(self, model: MarketModel, schedule: Schedule, prices: Prices | None) -> None:
        self.model, self.values = model, model.values_of(schedule)
        own = model.resources_alone
        self._by_column, activity = own.matrix.tocsc(), own.matrix @ self.values
        self._at_lower = activity <= own.row_lower + TOLERANCE_MW
        self._at_upper = activity >= own.row_upper - TOLERANCE_MW
        self.row_price, self.marginal = np.zeros(len(activity)), np.zeros(0, int)
        if prices:
            self._price_rows(Duals(model, schedule), prices)

    def _price_rows(self, lp: Duals, prices: Prices) -> None:
        """Of the row prices that go with the published prices, the smallest."""
        lmp, first = np.unique(lp.lmp, return_index=True)
        columns = np.concatenate([lmp, lp.reserve, lp.row_prices])
        published = [prices.lmp.ravel()[first], prices.requirement_price.ravel()]
        target = np.concatenate([*published, np.zeros(len(lp.row_prices))])
        # price + below - above = its target
        apart = lp.columns(2 * len(columns)).reshape(2, -1)
        lp.put(lp.rows(len(columns), target, target), np.vstack([columns, apart]), [[1], [1], [-1]])
        program = lp.program()
        is_row_price = np.isin(columns, lp.row_prices)
        misfit, size = np.zeros((2, len(program.cost)))
        misfit[apart[:, ~is_row_price]] = size[apart[:, is_row_price]] = 1
        if (duals := lp.least(program, [misfit, size], Budget())) is None:
            raise PcmError("The solver could not find the dispatch's duals.")
        self.row_price[lp.tight] = duals[lp.row_prices]
        gain = (program.matrix @ duals)[lp.no_gain] - self.model.program.cost[lp.quantities]
        self.marginal = lp.quantities[np.abs(gain) < SAME_PRICE]

    def rows_stopping(self, column: int, direction: int) -> list[str]:
        """The rows that keep a column from rising (1) or falling (-1), in words."""
        own = slice(*self._by_column.indptr[column : column + 2])
        rows, weights = self._by_column.indices[own], self._by_column.data[own]
        stops = np.where(direction * weights > 0, self._at_upper[rows], self._at_lower[rows])
        worth = np.abs(self.row_price[rows] * weights) * stops
        is_priced = worth > SAME_PRICE
        shown = is_priced if is_priced.any() else stops
        names = [self.model.row_names[row] for row in rows[shown]]
        words = [
            f"{name} (worth {dollars:,.2f})" if dollars else name
            for name, dollars in zip(names, worth[shown])
        ]
        return list(dict.fromkeys(words))
