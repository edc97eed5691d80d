"""What the market asks of each kind of resource that offers energy and reserve."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from pcm_core.network.limits import Network
from pcm_core.resources.offers import Blocks
from pcm_core.schedule import Schedule
from pcm_core.uplift import UpliftRule
from pcm_schemas.inputs import DayInputs


@dataclass(frozen=True, eq=False)
class Seller(Blocks, ABC):
    """All resources of one kind. Arrays are by resource and hour unless they say otherwise."""

    daily_mwh: np.ndarray  # by resource: the most that it gives in the day
    # Only in a plan: by a field's name, its values where the next date's row changes it, else NaN.
    changed: Mapping[str, np.ndarray]

    def hourly(self, name: str) -> np.ndarray:
        """Return a field that is by resource, for each hour."""
        own = np.broadcast_to(getattr(self, name)[:, None], self.capacity_mw.shape)
        if name not in self.changed:
            return own
        return np.where(np.isnan(self.changed[name]), own, self.changed[name]).astype(own.dtype)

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


def hourly_column(inputs: DayInputs, table: str, name: str) -> np.ndarray:
    """Return a column of "units" or "storage" by resource and hour, with infinity for a blank."""
    midnight, later = inputs.later_rows(table) or (inputs.hours, inputs.tables[table])
    both = [rows[name].cast(pl.Float64).fill_null(np.inf) for rows in (inputs.tables[table], later)]
    return np.column_stack(both).repeat([midnight, inputs.hours - midnight], axis=1)


def changed_columns(
    inputs: DayInputs, table: str, names: Iterable[str], network: Network
) -> dict[str, np.ndarray]:
    """Return `Seller.changed` for the bus and these columns."""
    if (later := inputs.later_rows(table)) is None:
        return {}
    midnight, rows = later
    hourly = {name: hourly_column(inputs, table, name) for name in names}
    buses = (network.index(own["bus"])[:, None] for own in (inputs.tables[table], rows))
    hourly["bus"] = np.where(np.arange(inputs.hours) < midnight, *buses)
    return {name: np.where(own == own[:, :1], np.nan, own) for name, own in hourly.items()}
