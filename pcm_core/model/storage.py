"""One storage unit's variables and constraints for the day."""

from pcm_core.day import MarketDay
from pcm_core.model.reserve import Awards
from pcm_core.solver.model import Model, Terms, scaled
from pcm_core.solver.program import NO_COLUMN


class StorageModel:
    def __init__(self, model: Model, day: MarketDay, store: int) -> None:
        self.model, self.stores, self.store = model, day.storage, store
        stores = day.storage
        self.awards = Awards(model, day, len(day.units.ids) + store)
        self.blocks: list[list[int]] = []
        self.charge: list[int] = []
        self.stored: list[int] = []
        offers = stores.capacity_mw[store] > 0
        for t in range(day.hours):
            blocks = zip(stores.block_size_mw[store, t], stores.block_price[store, t])
            self.blocks.append(
                [model.variable(0, mw, price) if mw else NO_COLUMN for mw, price in blocks]
            )
            self.charge.append(
                model.variable(0, stores.charge_mw[store]) if offers[t] else NO_COLUMN
            )
            least, most = 0, stores.capacity_mwh[store]
            if t == day.hours - 1:
                least, most = stores.final_mwh[store], stores.most_final_mwh[store]
            self.stored.append(model.variable(least, most))
            self.awards.add_hour(t)
            self.stored_energy(t)
            if offers[t]:
                self.shared_hour(t)
                self.reserve_room(t)
        for hours, most_mwh in day.daily_limits(len(day.units.ids) + store):
            if most_mwh < stores.capacity_mw[store, hours].sum():
                model.at_most([term for t in hours for term in self.discharge(t)], most_mwh)

    def discharge(self, t: int) -> Terms:
        return [(block, 1.0) for block in self.blocks[t]]

    def energy(self, t: int) -> Terms:
        return [*self.discharge(t), (self.charge[t], -1.0)]

    def stored_energy(self, t: int) -> None:
        """stored = stored before + charge x its efficiency - discharge / its efficiency"""
        stores, store = self.stores, self.store
        change = [(self.stored[t], 1.0), *([(self.stored[t - 1], -1.0)] if t else [])]
        gain = (self.charge[t], -stores.charge_efficiency[store])
        loss = scaled(self.discharge(t), 1 / stores.discharge_efficiency[store])
        self.model.equal([*change, gain, *loss], 0 if t else stores.initial_mwh[store])

    def shared_hour(self, t: int) -> None:
        """charge / charge_mw + discharge / discharge_mw <= 1, counted in MW of discharge."""
        most, charge_mw = self.stores.discharge_mw[self.store], self.stores.charge_mw[self.store]
        if charge_mw:
            self.model.at_most([*self.discharge(t), (self.charge[t], most / charge_mw)], most)

    def reserve_room(self, t: int) -> None:
        """Awards fit its power, and could be given for an hour from what it then holds."""
        stores, store, model = self.stores, self.store, self.model
        if up := self.awards.upward(t):
            model.at_most([*self.energy(t), *up], stores.capacity_mw[store, t])
            model.at_most([*up, (self.stored[t], -stores.discharge_efficiency[store])], 0)
        if down := self.awards.downward(t):
            model.at_most([*scaled(self.energy(t), -1), *down], stores.charge_mw[store])
            taken = scaled(down, stores.charge_efficiency[store])
            model.at_most([*taken, (self.stored[t], 1.0)], stores.capacity_mwh[store])
