"""Checks of the cost that each storage unit carries between days with the energy that it keeps."""

import numpy as np

from pcm_core.audit.case import NEAR_MW, Case, Findings


class Pool:
    """What the day adds to each resource's pool and draws from it, to broadcast over hours."""

    def __init__(self, case: Case) -> None:
        self.case, discharge = case, case.energy * case.is_storage
        put_in = (case.charge * case.unit("charge_efficiency", 1)).sum(axis=1, keepdims=True)
        discharged = discharge.sum(axis=1, keepdims=True)
        gained = (put_in - discharged / case.unit("discharge_efficiency", 1)).round(9)
        bill = (case.lmp[case.bus] * case.charge).sum(axis=1, keepdims=True).clip(0)
        self.added_mwh = np.where(gained > NEAR_MW, gained, 0)
        self.added_cost = bill * self.added_mwh / np.maximum(put_in, NEAR_MW)

        self.start_mwh, self.start_cost = case.carried("carried_mwh"), case.carried("carried_cost")
        self.drawn_mwh = np.where(gained < -NEAR_MW, np.minimum(-gained, self.start_mwh), 0)
        self.drawn_cost = self.start_cost * self.drawn_mwh / np.maximum(self.start_mwh, 1e-12)
        self.drawn_cost_by_hour = self.drawn_cost * discharge / np.maximum(discharged, 1e-12)

    def check(self) -> Findings:
        """Check the published `carried_mwh` and `carried_cost`."""
        case, count = self.case, len(self.case.schedules["is_on"])
        for column, start, change, allowance in (
            ("carried_mwh", self.start_mwh, self.added_mwh - self.drawn_mwh, NEAR_MW),
            ("carried_cost", self.start_cost, self.added_cost - self.drawn_cost, 0.01),
        ):
            due = (start + change * case.settings.make_whole)[count:]
            for n in np.flatnonzero((np.abs(case.storage[column] - due) > allowance).any(axis=1)):
                yield f"unit {case.units[count + n]}: {column} should be {due[n, 0]:,.2f}"
