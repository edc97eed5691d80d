"""One resource's reserve awards, as columns of the market's program."""

from pcm_core.resources.reserve import Reserve
from pcm_core.solver.model import Model, Terms
from pcm_core.solver.program import NO_COLUMN


class Awards:
    """One resource's columns, by product and hour."""

    def __init__(self, model: Model, reserve: Reserve, resource: int) -> None:
        self._model, self._reserve, self._resource = model, reserve, resource
        self._wanted = reserve.wanted[:, resource].T.tolist()
        self.columns: dict[str, list[int]] = {product: [] for product in reserve.products}
        self.offline: list[int] = []  # non-spinning reserve from a unit that is off

    def add_hour(self, t: int, offline_mw: float = 0) -> None:
        """Add hour t's columns. `offline_mw` is the most that it can carry while it is off."""
        reserve, offline = self._reserve, NO_COLUMN
        for p, (product, columns) in enumerate(self.columns.items()):
            columns.append(NO_COLUMN)
            if self._wanted[t][p]:
                mw = reserve.offer_mw[p, self._resource, t]
                price = reserve.offer_price[p, self._resource, t]
                columns[t] = self._model.variable(0, mw, price)
                if product == "non_spinning" and offline_mw:
                    offline = self._model.variable(0, min(mw, offline_mw), price)
        self.offline.append(offline)

    def upward(self, t: int) -> Terms:
        """Return the sum of its upward awards in hour t, without those for when it is off."""
        up = (own[t] for product, own in self.columns.items() if product != "regulation_down")
        return [(column, 1.0) for column in up if column != NO_COLUMN]

    def downward(self, t: int) -> Terms:
        """Return its `regulation_down` in hour t, or no terms if it can have none."""
        if "regulation_down" not in self.columns:
            return []
        column = self.columns["regulation_down"][t]
        return [] if column == NO_COLUMN else [(column, 1.0)]
