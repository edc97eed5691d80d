"""Why a `dual` price is what it is: the MW that break even, and what each tight row is worth."""

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.price_rules.dual.prices import Duals
from pcm_core.price_rules.explanation.makeup import Explanation, Source
from pcm_core.price_rules.explanation.own_limits import SAME_PRICE
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_schemas.errors import PcmError
from pcm_schemas.limits import TOLERANCE_MW


class DualExplanation(Explanation):
    lead = "The marginal MW here is made up of these changes"

    def __init__(self, model: MarketModel, schedule: Schedule, prices: Prices) -> None:
        super().__init__(model, schedule, prices)
        self._price_own_rows(Duals(model, schedule), prices)

    def _price_own_rows(self, lp: Duals, prices: Prices) -> None:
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
        self.own_limits.row_price[lp.tight] = duals[lp.row_prices]
        gain = (program.matrix @ duals)[lp.no_gain] - self.model.program.cost[lp.quantities]
        self.own_limits.marginal = lp.quantities[np.abs(gain) < SAME_PRICE]

    def may_set_price(self) -> np.ndarray:
        return self.schedule.energy_mw > TOLERANCE_MW

    def why_above_lmp(self, unit: int, hour: int, held: str) -> str:
        return f"offered above its LMP, but {held}"

    def offers_that_fix_lmps(self, hour: int) -> list[Source]:
        return []  # they are among the marginal columns

    def limits_at_their_top_price(self) -> list[Source]:
        """An element's limits share one overload, and so its price."""
        network, prices = self.day.network, self.prices
        hour, element, *_ = network.parts(prices.limits)
        groups: dict[tuple[int, int], list[int]] = {}
        for n in np.flatnonzero(prices.shadow_price > 0).tolist():
            groups.setdefault((hour[n], element[n]), []).append(n)
        most = self.day.shortage_price.get("overload", np.inf)
        return [
            Source(t, network.elements[e], "overload", most, relieves=tuple(own))
            for (t, e), own in groups.items()
            if abs(prices.shadow_price[own].sum() - most) < SAME_PRICE
        ]
