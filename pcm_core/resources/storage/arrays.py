"""Storage units, whose blocks offer their discharge."""

from dataclasses import dataclass

import numpy as np

from pcm_core.network.limits import Network
from pcm_core.resources.offers import BidRows
from pcm_core.resources.seller import Seller, changed_columns, hourly_column
from pcm_core.schedule import Schedule
from pcm_core.uplift import UpliftRule
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.rows import DATE_COLUMNS


@dataclass(frozen=True, eq=False)
class Storage(Seller):
    """All storage units. The fields below are arrays by unit."""

    capacity_mwh: np.ndarray
    discharge_mw: np.ndarray
    charge_mw: np.ndarray
    charge_efficiency: np.ndarray
    discharge_efficiency: np.ndarray
    initial_mwh: np.ndarray
    own_final_mwh: np.ndarray
    asked_final_mwh: np.ndarray  # its own, or a handover's
    final_mwh: np.ndarray  # that figure after any relaxation
    most_final_mwh: np.ndarray  # its capacity, or less if a handover needs the room
    # The pool: energy that it kept from earlier days, and what it paid for that.
    carried_mwh: np.ndarray
    carried_cost: np.ndarray

    @property
    def lowered_final_mwh(self) -> np.ndarray:
        """Return each relaxed `final_mwh`, or NaN for a unit whose figure was not relaxed."""
        return np.where(self.final_mwh < self.asked_final_mwh, self.final_mwh, np.nan)

    def stored_mwh(self, charge_mw: np.ndarray, discharge_mw: np.ndarray) -> np.ndarray:
        """Return what each unit holds at the end of each hour."""
        gain = charge_mw.T * self.charge_efficiency - discharge_mw.T / self.discharge_efficiency
        stored = np.clip(self.initial_mwh + gain.cumsum(axis=0), 0, self.capacity_mwh)
        # Rounded MW can add up to a hair less than the next day was promised.
        promised = stored[-1].clip(self.final_mwh, self.most_final_mwh)
        stored[-1] = np.where(
            np.abs(promised - stored[-1]) < TOLERANCE_MW / 10, promised, stored[-1]
        )
        return np.asarray(stored.T)

    def _gained_mwh(self, charge_mw: np.ndarray, discharge_mw: np.ndarray) -> np.ndarray:
        """Return each unit's change in stored energy over the day."""
        charged_mwh = charge_mw.sum(axis=1) * self.charge_efficiency
        gained_mwh = charged_mwh - discharge_mw.sum(axis=1) / self.discharge_efficiency
        has_moved = np.abs(gained_mwh).round(9) > TOLERANCE_MW  # whatever the order of the sums
        return np.where(has_moved, gained_mwh, 0)

    def kept_share(self, charge_mw: np.ndarray, discharge_mw: np.ndarray) -> np.ndarray:
        """Return the share of the energy stored in the day that each still has at its end."""
        charged_mwh = (charge_mw.sum(axis=1) * self.charge_efficiency).clip(TOLERANCE_MW)
        return np.asarray(self._gained_mwh(charge_mw, discharge_mw).clip(0) / charged_mwh)

    def added_to_pool(
        self, charge_mw: np.ndarray, discharge_mw: np.ndarray, lmp: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the MWh and cost that the day adds to each pool. Both are negative for a draw.

        A unit that pays $400 for 40 MWh and keeps 10 adds those 10 and $100. If a later day ends 4
        MWh below its start, that takes 4 MWh and $40.
        """
        added_mwh = np.maximum(self._gained_mwh(charge_mw, discharge_mw), -self.carried_mwh)
        bill = (lmp * charge_mw).sum(axis=1).clip(0)
        drawn_share = (-added_mwh).clip(0) / self.carried_mwh.clip(1e-9)
        kept_cost = self.kept_share(charge_mw, discharge_mw) * bill
        return added_mwh, kept_cost - drawn_share * self.carried_cost

    def pool_after(
        self, schedule: Schedule, lmp: np.ndarray, uplift: UpliftRule
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each pool's MWh and cost at the day's end. It moves only with make-whole."""
        mwh, cost = self.added_to_pool(schedule.charge_mw, schedule.discharge_mw, lmp)
        return (
            self.carried_mwh + mwh * uplift.make_whole,
            self.carried_cost + cost * uplift.make_whole,
        )

    def is_made_whole(self, uplift: UpliftRule) -> np.ndarray:
        """Mark the units that get make-whole: those whose own `final_mwh` needs no net charging."""
        own_mwh = np.fmin(self.own_final_mwh, self.lowered_final_mwh)
        return (own_mwh <= self.initial_mwh) & uplift.make_whole

    def injection_range_mw(self) -> tuple[np.ndarray, np.ndarray]:
        return -(self.charge_mw[:, None] * (self.capacity_mw > 0)), self.capacity_mw

    def bid_costs(self, schedule: Schedule) -> np.ndarray:
        return self.energy_cost(schedule.discharge_mw)

    def netted_hours(self, uplift: UpliftRule) -> np.ndarray:
        """Mark all hours of the units that get make-whole, under either uplift rule."""
        return np.broadcast_to(self.is_made_whole(uplift)[:, None], self.capacity_mw.shape)

    def carried_costs(self, schedule: Schedule, lmp: np.ndarray, uplift: UpliftRule) -> np.ndarray:
        added_cost = self.added_to_pool(schedule.charge_mw, schedule.discharge_mw, lmp)[1]
        return np.asarray(-added_cost * self.is_made_whole(uplift))

    def carried_costs_by_hour(
        self, schedule: Schedule, lmp: np.ndarray, uplift: UpliftRule
    ) -> np.ndarray:
        """Return the cost drawn from each pool, spread over the hours of discharge."""
        drawn_cost, given_mw = self.carried_costs(schedule, lmp, uplift), schedule.discharge_mw
        per_mwh = drawn_cost.clip(0) / given_mw.sum(axis=1).clip(1e-9)
        return np.asarray(per_mwh[:, None] * given_mw)


def build_storage(inputs: DayInputs, network: Network) -> Storage:
    """Return the day's storage units and their offers as arrays."""
    storage, carried = inputs.tables["storage"], inputs.carried_by("storage")
    bids = BidRows(inputs.offers, storage.select("unit"), inputs.hours)
    own = storage.drop("unit", "bus", "participant", "final_mwh", *DATE_COLUMNS)
    blocks = bids.blocks()
    # One that offers in no hour owes nothing at the day's end.
    final_mwh = hourly_column(inputs, "storage", "final_mwh")[:, -1]
    final_mwh = final_mwh * blocks["block_top_mw"].any(axis=(1, 2))
    return Storage(
        ids=storage["unit"].to_list(),
        bus=network.index(storage["bus"]),
        daily_mwh=bids.daily_mwh(),
        own_final_mwh=final_mwh,
        asked_final_mwh=final_mwh,
        final_mwh=final_mwh,
        most_final_mwh=hourly_column(inputs, "storage", "capacity_mwh")[:, -1],
        changed=changed_columns(inputs, "storage", own.columns, network),
        carried_mwh=carried["carried_mwh"].to_numpy(),
        carried_cost=carried["carried_cost"].to_numpy(),
        **blocks,
        **{column.name: column.to_numpy() for column in own},
    )
