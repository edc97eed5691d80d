"""Buyers' demand bids, and what their awards are worth to them."""

import numpy as np

from pcm_core.network.limits import Network
from pcm_core.resources.offers import BidRows, Blocks
from pcm_core.schedule import Schedule
from pcm_schemas.inputs import DayInputs


class Buyers(Blocks):
    """All demand bids. An id is a participant, and repeats if it bids at several buses."""

    def unserved_values(self, schedule: Schedule) -> np.ndarray:
        """Return, by buyer and hour, the bid value of what is not served."""
        return self.energy_cost(self.capacity_mw) - self.energy_cost(schedule.served_mw)

    def charges_above_bid(self, schedule: Schedule, lmp: np.ndarray) -> np.ndarray:
        """Return, by buyer and hour, the energy charge less the bid value of what was taken."""
        return np.asarray(lmp * schedule.served_mw - self.energy_cost(schedule.served_mw))


def build_buyers(inputs: DayInputs, network: Network) -> Buyers:
    """Return the day's demand bids as arrays."""
    bids = inputs.tables["demand_bids"]
    who = bids["participant", "bus"].unique(maintain_order=True)
    blocks = BidRows(bids, who, inputs.hours).blocks(None)
    return Buyers(who["participant"].to_list(), network.index(who["bus"]), **blocks)
