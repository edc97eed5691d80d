"""Trial commitments: units switched on or off all day, alone or a few together."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcm_core.model.alone import UnitAlone
from pcm_core.model.market import MarketModel

# How many units a trial switches, and how quickly a unit's chance falls with its rank.
_SIZES, _RANK = (1, 1, 1, 2, 2, 3), 4
# One unit often moves no price where all of its size would, so every fourth trial takes them all.
_TWINS = 4


class Moves:
    """Move n switches unit n on, and move n + the number of units switches it off."""

    def __init__(self, model: MarketModel) -> None:
        self.model, self.units, self._draw = model, model.day.units, np.random.default_rng(0)
        self._hours_on: dict[int, np.ndarray | None] = {}
        sizes = np.column_stack([self.units.p_min_mw, self.units.capacity_mw.max(axis=1)])
        kind = np.unique(sizes, axis=0, return_inverse=True)[1]
        self._kind = np.append(kind, kind + len(kind))

    def _made(self, move: int) -> np.ndarray | None:
        """The most hours that the unit can be on, or the fewest."""
        if move not in self._hours_on:
            off, unit = divmod(move, len(self.model.on))
            columns = self.model.unit_columns[unit]
            on, cost = self.model.on[unit] - columns.start, np.zeros(columns.stop - columns.start)
            cost[on] = 1 if off else -1
            values = UnitAlone(self.model, unit).cheapest(cost)
            self._hours_on[move] = None if values is None else values[on] > 0.5
        return self._hours_on[move]

    def _chances(self, on: np.ndarray, lmp: np.ndarray) -> np.ndarray:
        """In each hour, the units that cost least to move for each MW of supply rank first."""
        units, (must_be_on, may_be_on) = self.units, self.units.commitment_limits
        gain = np.maximum(lmp[:, :, None] - units.block_price, 0) * units.block_width_mw
        profit = gain.sum(axis=2) + lmp * units.floor_mw - units.floor_cost - units.no_load_cost
        start = np.array([tiers[0][0][1] for tiers in units.startup_tiers]) * ~on.any(axis=1)
        profit -= (start / np.maximum(units.min_up_h, 4))[:, None]
        supply_mw = units.floor_mw + (units.block_width_mw * (gain > 0)).sum(axis=2)
        loss = np.where(on, profit, -profit) / np.maximum(supply_mw, 1e-3)
        movable = np.stack([may_be_on & ~on, on & ~must_be_on])
        rank = np.where(movable, loss, np.inf).argsort(axis=1, kind="stable").argsort(axis=1)
        return np.asarray((movable / (rank + _RANK) ** 1.5).sum(axis=2).ravel())

    def _drawn(self, chance: np.ndarray, count: int) -> Iterator[list[int]]:
        possible = np.flatnonzero(chance)
        for number in range(count if len(possible) else 0):
            size = min(self._draw.choice(_SIZES), len(possible))
            moves = self._draw.choice(len(chance), size, False, chance / chance.sum()).tolist()
            if number % _TWINS == 0:
                twins = possible[self._kind[possible] == self._kind[self._draw.choice(possible)]]
                moves = [*moves[2:], *twins.tolist()]
            yield moves

    def commitments(
        self, on: np.ndarray, lmp: np.ndarray, count: int, first: Sequence[int] = ()
    ) -> list[np.ndarray]:
        """At most `count` near `on`, starting with each of the units `first` on and off."""
        own = [[unit + off * len(on)] for unit in first for off in (0, 1)]
        found = {}
        for moves in [*own, *self._drawn(self._chances(on, lmp[self.units.bus]), 3 * count)]:
            tried = on.copy()
            for move in moves:
                if (hours := self._made(move)) is not None:
                    tried[move % len(on)] = hours
            if (tried != on).any():
                found[tried.tobytes()] = tried
            if len(found) == count:
                break
        return list(found.values())
