"""Storage units in the market's program."""

import numpy as np

from pcm_core.resources.awards import Awards
from pcm_core.resources.columns import Columns, DailyLimits, Summand
from pcm_core.resources.reserve import Reserve
from pcm_core.resources.storage.arrays import Storage
from pcm_core.schedule import Schedule
from pcm_core.solver.model import Model, Terms, scaled
from pcm_core.solver.program import NO_COLUMN, values_at


class StorageColumns(Columns):
    """Adds all storage units to a model. `first` is the number of the first among the resources."""

    def __init__(
        self,
        model: Model,
        storage: Storage,
        reserve: Reserve,
        daily_limits: DailyLimits,
        first: int,
    ) -> None:
        self.ids, self._storage = storage.ids, storage
        added = [
            StorageModel(
                model, storage, n, Awards(model, reserve, first + n), daily_limits(first + n)
            )
            for n in range(len(storage.ids))
        ]
        shape = storage.block_price.shape
        self.discharge = np.array([unit.blocks for unit in added], int).reshape(shape)
        self.charge = np.array([unit.charge for unit in added], int).reshape(shape[:2])
        self.stored = np.array([unit.stored for unit in added], int).reshape(shape[:2])
        self.awards = [unit.awards for unit in added]

    def injections(self) -> list[Summand]:
        bus = self._storage.hourly("bus")
        return [(bus, self.discharge, 1.0), (bus, self.charge, -1.0)]

    def quantities(self) -> dict[str, np.ndarray]:
        return {"discharge": self.discharge, "charge": self.charge, "": self.stored}

    def read(self, values: np.ndarray, within_limits: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "charge_mw": values_at(within_limits, self.charge),
            "discharge_mw": values_at(within_limits, self.discharge).sum(axis=2),
        }

    def write(self, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
        storage = self._storage
        return [
            (self.charge, schedule.charge_mw),
            (self.discharge, storage.fill_blocks(schedule.discharge_mw)),
            (self.stored, storage.stored_mwh(schedule.charge_mw, schedule.discharge_mw)),
        ]


class StorageModel:
    """Adds one storage unit to a model. Only its discharge has a cost."""

    def __init__(
        self,
        model: Model,
        storage: Storage,
        unit: int,
        awards: Awards,
        daily_limits: list[tuple[range, float]],
    ) -> None:
        self.model, self.storage, self.unit, self.awards = model, storage, unit, awards
        self.capacity_mwh, self.charge_mw, self.discharge_mw = (
            storage.hourly(name)[unit] for name in ("capacity_mwh", "charge_mw", "discharge_mw")
        )
        self.charge_efficiency = storage.hourly("charge_efficiency")[unit]
        self.discharge_efficiency = storage.hourly("discharge_efficiency")[unit]
        self.blocks: list[list[int]] = []
        self.charge: list[int] = []
        self.stored: list[int] = []
        offers = storage.capacity_mw[unit] > 0
        for t in range(storage.hours):
            blocks = zip(storage.block_size_mw[unit, t], storage.block_price[unit, t])
            self.blocks.append(
                [model.variable(0, mw, price) if mw else NO_COLUMN for mw, price in blocks]
            )
            self.charge.append(model.variable(0, self.charge_mw[t]) if offers[t] else NO_COLUMN)
            least, most = 0, self.capacity_mwh[t]
            if t == storage.hours - 1:
                least, most = storage.final_mwh[unit], storage.most_final_mwh[unit]
            self.stored.append(model.variable(least, most))
            self.awards.add_hour(t)
            self.stored_energy(t)
            if offers[t]:
                self.shared_hour(t)
                self.reserve_room(t)
        for hours, most_mwh in daily_limits:
            if most_mwh < storage.capacity_mw[unit, hours].sum():
                model.at_most([term for t in hours for term in self.discharge(t)], most_mwh)

    def discharge(self, t: int) -> Terms:
        """Return the discharge in hour t."""
        return [(block, 1.0) for block in self.blocks[t]]

    def energy(self, t: int) -> Terms:
        """Return discharge - charge in hour t."""
        return [*self.discharge(t), (self.charge[t], -1.0)]

    def stored_energy(self, t: int) -> None:
        """Add stored = stored before + charge x its efficiency - discharge / its efficiency."""
        storage, unit = self.storage, self.unit
        change = [(self.stored[t], 1.0), *([(self.stored[t - 1], -1.0)] if t else [])]
        gain = (self.charge[t], -self.charge_efficiency[t])
        loss = scaled(self.discharge(t), 1 / self.discharge_efficiency[t])
        # In a plan, what does not fit a capacity that falls at midnight is lost.
        if t and (fall_mwh := self.capacity_mwh[t - 1] - self.capacity_mwh[t]) > 0:
            lost = self.model.variable(0, fall_mwh)
            self.model.at_most([(self.stored[t - 1], 1.0), (lost, -1.0)], self.capacity_mwh[t])
            loss = [*loss, (lost, 1.0)]
        self.model.equal([*change, gain, *loss], 0 if t else storage.initial_mwh[unit])

    def shared_hour(self, t: int) -> None:
        """Add charge / charge_mw + discharge / discharge_mw <= 1, scaled to MW of discharge."""
        most, charge_mw = self.discharge_mw[t], self.charge_mw[t]
        if charge_mw:
            self.model.at_most([*self.discharge(t), (self.charge[t], most / charge_mw)], most)

    def reserve_room(self, t: int) -> None:
        """Add the power and energy that an hour of its awards would take.

        discharge - charge + upward <= capacity
        upward <= stored x discharge efficiency
        charge - discharge + downward <= charge_mw
        stored + downward x charge efficiency <= capacity_mwh
        """
        storage, unit, model = self.storage, self.unit, self.model
        if up := self.awards.upward(t):
            model.at_most([*self.energy(t), *up], storage.capacity_mw[unit, t])
            model.at_most([*up, (self.stored[t], -self.discharge_efficiency[t])], 0)
        if down := self.awards.downward(t):
            model.at_most([*scaled(self.energy(t), -1), *down], self.charge_mw[t])
            taken = scaled(down, self.charge_efficiency[t])
            model.at_most([*taken, (self.stored[t], 1.0)], self.capacity_mwh[t])
