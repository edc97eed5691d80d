"""How far below zero the merit order may take each hour's price, under a cap."""

import numpy as np

from pcm_core.day.costs import paid_below_zero
from pcm_core.price_rules.dual.curves import Curves

# Congestion is a difference of prices, so a price of zero can come out a hair below it.
_NOISE_DOLLARS = 0.01


class NegativePrices:
    """sum over units and hours of max(-lmp, 0) x MW <= the most that the goal allows

    Units' MW and congestion stay as they are in the dispatch that the curves are drawn about.
    """

    def __init__(self, curves: Curves, energy_mw: np.ndarray, most_dollars: float) -> None:
        self._price, self._most_dollars = curves.price, most_dollars + _NOISE_DOLLARS
        self._paid = np.zeros(curves.price.shape)  # by hour and level
        if most_dollars < np.inf:
            for t in curves.hours:
                gives = energy_mw[:, t] > 0
                lmp = curves.price[t] + curves.congestion[gives, t, None]
                self._paid[t] = paid_below_zero(lmp, energy_mw[gives, t, None])
        self._can_bind = self._paid[:, 0].sum() > self._most_dollars
        self._hours = curves.hours

    def _hourly(self, price: np.ndarray) -> np.ndarray:
        return np.asarray(self._paid[self._hours, (self._price < price[:, None]).sum(axis=1)])

    def allows(self, price: np.ndarray, price_before: np.ndarray) -> bool:
        """Return whether units pay no more below zero than is allowed, or than they did before."""
        if not self._can_bind or (price >= price_before).all():
            return True
        most_dollars = max(self._most_dollars, self._hourly(price_before).sum())
        return bool(self._hourly(price).sum() <= most_dollars)

    def lowest_price(self, price: np.ndarray) -> np.ndarray:
        """Return each hour's lowest price that is allowed, with the other hours' as given."""
        paid = self._hourly(price)
        most_dollars = paid + max(self._most_dollars - paid.sum(), 0)
        return np.asarray(
            self._price[self._hours, (self._paid > most_dollars[:, None]).sum(axis=1)]
        )
