"""One market day, frozen, as arrays by unit or bus and hour, each in id order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcm_core.day.network import Network
from pcm_core.day.units import Units, build_units
from schemas.inputs import DayInputs


@dataclass(frozen=True, eq=False)
class MarketDay:
    network: Network
    units: Units
    load_mw: np.ndarray  # bus, hour
    requirement_mw: np.ndarray  # hour
    price_cap: float
    make_whole: bool

    @property
    def hours(self) -> int:
        return len(self.requirement_mw)

    @cached_property
    def total_load_mw(self) -> np.ndarray:
        return self.load_mw.sum(axis=0)

    def by_bus(self, by_unit: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.network.buses), *by_unit.shape[1:]))
        np.add.at(total, self.units.bus, by_unit)
        return total

    def flows_mw(self, energy_mw: np.ndarray) -> np.ndarray:
        return self.network.flows_mw(self.by_bus(energy_mw) - self.load_mw)

    def hour_alone(self, hour: int) -> "MarketDay":
        load, needed = self.load_mw[:, [hour]], self.requirement_mw[[hour]]
        return replace(self, units=self.units.hour_alone(hour), load_mw=load, requirement_mw=needed)


def build_day(inputs: DayInputs) -> MarketDay:
    tables, hours, settings = inputs.tables, inputs.hours, inputs.settings
    network = Network(tables["buses"], tables["lines"])
    load = np.zeros((len(network.buses), hours))
    rows = tables["load"]
    cells = network.index(rows["bus"]), rows["hour"].to_numpy() - 1
    np.add.at(load, cells, rows["mw"].to_numpy())
    requirement = settings.reserve_fraction * np.maximum(load.sum(axis=0), 0)
    requirement[tables["reserve"]["hour"].to_numpy() - 1] = tables["reserve"]["mw"].to_numpy()
    units = build_units(inputs, network)
    return MarketDay(network, units, load, requirement, settings.price_cap, settings.make_whole)
