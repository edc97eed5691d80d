"""Trial commitments: units switched on or off all day, alone or a few together."""

from collections.abc import Iterator

import numpy as np

from pcm_core.resources.unit.arrays import Units
from pcm_core.search.by_commitment.trial import GENERATING, IDLE, Trial
from pcm_core.search.on_off_intervals import OnOffIntervals
from pcm_schemas.limits import TOLERANCE_MW

# How many units a trial switches, and how slowly a unit's chance falls with its rank.
_SIZES, _RANK_OFFSET = (1, 1, 1, 2, 2, 3), 4
# A start-up is spread over the unit's minimum up time, or over this many hours if that is more.
_SHORT_RUN_H = 4
# So that a unit with little daily energy tries other hours in each round.
_PRICE_NOISE = 0.15


class Moves:
    """Move n switches unit n on, and move n + the number of units switches it off, or to idle."""

    def __init__(self, units: Units, draw: np.random.Generator) -> None:
        self.units, self._draw = units, draw
        self._intervals = OnOffIntervals(units)

    def commitments(self, centre: Trial, count: int) -> list[np.ndarray]:
        """Return at most `count` different status arrays, each a few moves from the centre."""
        most_hours = self._most_hours(centre.dispatch.lmp)
        found, after_move = {}, np.vstack([most_hours, self._least_output(most_hours)])
        for moves in self._drawn(self._chances(centre), 3 * count):
            tried = centre.status.copy()
            for move in moves:
                tried[move % len(tried)] = after_move[move]
            if (tried != centre.status).any():
                found[tried.tobytes()] = tried
            if len(found) == count:
                break
        return list(found.values())

    def _most_hours(self, lmp: np.ndarray) -> np.ndarray:
        """All day. Or if its daily energy would not last, in some of its highest-priced hours."""
        units, draw = self.units, self._draw
        rank = np.argsort(-lmp * draw.lognormal(0, _PRICE_NOISE, lmp.shape), axis=1).argsort(axis=1)
        lasts_h = (units.daily_mwh + TOLERANCE_MW) / units.min_output_mw.max(axis=1).clip(min=1e-3)
        return self._on_only_in(rank + 1 <= lasts_h[:, None])

    def _least_output(self, most_hours: np.ndarray) -> np.ndarray:
        """Off where it may be. A condenser idles where it may not, and half the time all day."""
        may_idle = self.units.may_idle
        stays_on = may_idle.any(axis=1) & (self._draw.random(len(may_idle)) < 0.5)
        on = np.where(stays_on[:, None], most_hours, self._on_only_in(np.zeros_like(most_hours)))
        return np.where(on & may_idle, IDLE, on)

    def _on_only_in(self, is_wanted: np.ndarray) -> np.ndarray:
        """Or as nearly as each unit's minimum times allow."""
        return self._intervals.cheapest(np.where(is_wanted, -1, 2), np.zeros(is_wanted.shape))[1]

    def _chances(self, centre: Trial) -> np.ndarray:
        """By move. In each hour, the units that lose least for each MW switched rank first."""
        units, on, lmp = self.units, centre.on, centre.dispatch.lmp
        is_generating = centre.status == GENERATING
        margin = np.maximum(lmp[:, :, None] - units.block_price, 0)
        supply_mw = units.min_output_mw + (units.block_width_mw * (margin > 0)).sum(axis=2)
        at_minimum = lmp * units.min_output_mw - units.min_output_cost - units.no_load_cost
        hot_start = units.hot_start_cost[:, 0]
        start = np.where(on.any(axis=1), 0, hot_start) / np.maximum(units.min_up_h, _SHORT_RUN_H)
        profit = (margin * units.block_width_mw).sum(axis=2) + at_minimum - start[:, None]
        loss_per_mw = np.where(is_generating, profit, -profit) / np.maximum(supply_mw, 1e-3)

        may_start = units.may_be_on & ~is_generating
        may_stop = (on & ~units.must_be_on) | (units.may_idle & (centre.status != IDLE))
        movable = np.stack([may_start, may_stop])  # by direction, unit and hour
        rank = np.where(movable, loss_per_mw, np.inf).argsort(axis=1, kind="stable").argsort(axis=1)
        return np.asarray((movable / (rank + _RANK_OFFSET) ** 1.5).sum(axis=2).ravel())

    def _drawn(self, chance: np.ndarray, count: int) -> Iterator[list[int]]:
        draw, possible = self._draw, np.flatnonzero(chance)
        if not len(possible):
            return
        for size in draw.choice(_SIZES, count):
            # The first of some exponential clocks to ring are a weighted draw with no repeats.
            rings_at = draw.exponential(size=len(possible)) / chance[possible]
            yield possible[rings_at.argsort()[:size]].tolist()
