"""The constraints of its own that hold each resource where it is, and what they are worth."""

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_schemas.limits import TOLERANCE_MW

# Published prices are rounded, so two this close are the same.
SAME_PRICE = 1e-4


class OwnLimits:
    """A rule may give each row a `row_price`, and list the columns that break even: `marginal`."""

    def __init__(self, model: MarketModel, schedule: Schedule) -> None:
        self.model, self.values = model, model.values_of(schedule)
        own = model.resources_alone
        self._by_column, activity = own.matrix.tocsc(), own.matrix @ self.values
        self._at_lower = activity <= own.row_lower + TOLERANCE_MW
        self._at_upper = activity >= own.row_upper - TOLERANCE_MW
        self.row_price, self.marginal = np.zeros(len(activity)), np.zeros(0, int)

    def rows_stopping(self, column: int, direction: int) -> list[str]:
        """Return, in words, the rows that keep a column from rising (1) or falling (-1)."""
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
