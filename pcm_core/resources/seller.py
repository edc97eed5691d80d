"""What the market asks of each kind of resource that offers energy and reserve."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pcm_core.resources.offers import Blocks
from pcm_core.schedule import Schedule
from pcm_core.uplift import UpliftRule


@dataclass(frozen=True, eq=False)
class Seller(Blocks, ABC):
    """All resources of one kind. Arrays are by resource and hour unless they say otherwise."""

    daily_mwh: np.ndarray  # by resource: the most that it gives in the day

    @abstractmethod
    def injection_range_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most that each could inject, in any schedule."""

    @abstractmethod
    def bid_costs(self, schedule: Schedule) -> np.ndarray:
        """Return the as-bid cost of all but reserve."""

    @abstractmethod
    def netted_hours(self, uplift: UpliftRule) -> np.ndarray:
        """Mark the hours whose profits and losses are netted for make-whole."""

    def own_start_costs(self, schedule: Schedule) -> np.ndarray:
        """Return the cost of starts that are its own choice, and so are not made whole."""
        return np.zeros(self.capacity_mw.shape)

    def carried_costs(self, schedule: Schedule, lmp: np.ndarray, uplift: UpliftRule) -> np.ndarray:
        """Return, by resource, earlier days' costs that count today, less today's that wait."""
        return np.zeros(len(self.ids))

    def carried_costs_by_hour(
        self, schedule: Schedule, lmp: np.ndarray, uplift: UpliftRule
    ) -> np.ndarray:
        """Return the positive `carried_costs`, spread over the hours that they belong to."""
        return np.zeros(self.capacity_mw.shape)
