"""Storage units, whose blocks offer their discharge."""

from dataclasses import dataclass

import numpy as np

from pcm_core.day.network import Network
from pcm_core.day.offers import BidRows, Blocks
from schemas.inputs import DayInputs
from schemas.limits import TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Storage(Blocks):
    capacity_mwh: np.ndarray
    discharge_mw: np.ndarray
    charge_mw: np.ndarray
    charge_efficiency: np.ndarray
    discharge_efficiency: np.ndarray
    initial_mwh: np.ndarray
    daily_mwh: np.ndarray
    own_final_mwh: np.ndarray
    asked_final_mwh: np.ndarray  # its own, or a handover's
    final_mwh: np.ndarray  # what stands of that, once it has given way

    @property
    def lowered_final_mwh(self) -> np.ndarray:
        """NaN where it has not given way."""
        return np.where(self.final_mwh < self.asked_final_mwh, self.final_mwh, np.nan)

    def stored_mwh(self, charge_mw: np.ndarray, discharge_mw: np.ndarray) -> np.ndarray:
        gain = charge_mw.T * self.charge_efficiency - discharge_mw.T / self.discharge_efficiency
        return np.clip(self.initial_mwh + gain.cumsum(axis=0), 0, self.capacity_mwh).T

    def kept_share(self, charge_mw: np.ndarray, discharge_mw: np.ndarray) -> np.ndarray:
        """Of the energy that each stored in the day, the share that it still has at the end."""
        charged_mwh = charge_mw.sum(axis=1) * self.charge_efficiency
        gained_mwh = charged_mwh - discharge_mw.sum(axis=1) / self.discharge_efficiency
        has_gained = gained_mwh.round(9) > TOLERANCE_MW  # whatever the order of the sums
        return np.where(has_gained, gained_mwh / charged_mwh.clip(TOLERANCE_MW), 0)


def build_storage(inputs: DayInputs, network: Network) -> Storage:
    stores = inputs.tables["storage"]
    bids = BidRows(inputs.tables["bids"], stores.select("unit"), inputs.hours)
    own, blocks = stores.drop("unit", "bus", "participant", "final_mwh"), bids.blocks()
    # One that offers in no hour owes nothing at the day's end.
    final_mwh = stores["final_mwh"].to_numpy() * blocks["block_top_mw"].any(axis=(1, 2))
    return Storage(
        ids=stores["unit"].to_list(),
        bus=network.index(stores["bus"]),
        daily_mwh=bids.daily_mwh(),
        own_final_mwh=final_mwh,
        asked_final_mwh=final_mwh,
        final_mwh=final_mwh,
        **blocks,
        **{column.name: column.to_numpy() for column in own},
    )
