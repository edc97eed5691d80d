"""What a rerun keeps of the day's current run, and what has changed since."""

from dataclasses import dataclass

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.schedule import Prices, Schedule

# Up to this many units' offers can change, and a brief search still does.
_FEW_UNITS = 5


@dataclass(frozen=True, eq=False)
class Earlier:
    """A run's outcome, in the arrays of the day as it now stands."""

    schedule: Schedule
    prices: Prices
    bound: float | None
    was_proven: bool


@dataclass(frozen=True, eq=False)
class Rerun:
    result: Earlier
    baseline: Earlier  # the result again, for bcm
    # The units whose offers changed, if little did and the earlier run needs no more time.
    changed: np.ndarray | None = None
    only_dearer: bool = False

    @property
    def leaves_nothing_to_gain(self) -> bool:
        """Units that neither schedule uses, and that got no cheaper, can improve neither."""
        return self.only_dearer and not any(
            s.on[self.changed].any() or s.reserve_mw[:, self.changed].any()
            for s in (self.result.schedule, self.baseline.schedule)
        )


def few_changes(
    before: MarketDay, now: MarketDay, units: np.ndarray
) -> tuple[np.ndarray | None, bool]:
    """For days that differ only in these units' offers: those, if few, and if all are dearer."""
    if len(units) > _FEW_UNITS:
        return None, False
    old, new = before.units, now.units
    if before.reserve.products != now.reserve.products:
        return units, False
    offered = new.capacity_mw > 0
    no_looser = [
        (new.capacity_mw <= old.capacity_mw)
        & (new.always_on == old.always_on)
        & (new.may_idle <= old.may_idle),
        ~offered | ((new.floor_mw >= old.floor_mw) & (new.no_load_cost >= old.no_load_cost)),
        (new.daily_mwh <= old.daily_mwh)[:, None] & (new.released == old.released)[:, None],
        (new.commitment_limits[0] >= old.commitment_limits[0]),
        (now.reserve.offer_mw <= before.reserve.offer_mw).all(axis=0),
        ((now.reserve.offer_price >= before.reserve.offer_price) | ~now.reserve.wanted).all(axis=0),
    ]
    for top in (*np.moveaxis(old.block_top_mw, 2, 0), *np.moveaxis(new.block_top_mw, 2, 0)):
        mw = np.minimum(top, new.capacity_mw)
        no_looser.append(new.energy_cost(mw) >= old.energy_cost(mw) - 1e-9)
    starts = (
        new.startup_cost(unit, t, off) >= old.startup_cost(unit, t, off)
        for unit in units
        for t in np.flatnonzero(offered[unit]).tolist()
        for off, _ in (*old.startup_tiers[unit][t], *new.startup_tiers[unit][t])
    )
    return units, all(holds[units].all() for holds in no_looser) and all(starts)
