"""The whole market's lawful schedules as one program, with line limits added when needed."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.model.unit import UnitModel
from pcm_core.schedule import Schedule, starts
from pcm_core.solver.model import Model
from pcm_core.solver.program import NO_COLUMN, Program, values_at


class MarketModel:
    """Every unit, and the two balances. Attributes give column numbers by unit and hour."""

    def __init__(self, day: MarketDay) -> None:
        self.day = day
        model = Model()
        units, ends = [], [(0, 0)]
        for unit in range(len(day.units.ids)):
            units.append(UnitModel(model, day, unit))
            ends.append((model.height, len(model.variables)))
        self.unit_rows, self.unit_columns = ([slice(*s) for s in pairwise(e)] for e in zip(*ends))
        self.on = np.array([unit.on for unit in units])
        self.generating = np.array([unit.generating for unit in units])
        self.start = np.array([unit.start for unit in units])
        self.stop = np.array([unit.stop for unit in units])
        self.blocks = np.array([unit.blocks for unit in units])
        self.reserve = np.array([unit.reserve for unit in units])
        self.width = len(model.variables)

        for t in range(day.hours):  # energy_balance, equation (1)
            model.equal([term for unit in units for term in unit.energy(t)], day.total_load_mw[t])
        for t in range(day.hours):  # reserve_balance, equation (2)
            model.equal([(unit.reserve[t], 1.0) for unit in units], day.requirement_mw[t])
        self.program = model.compile()
        height = self.program.matrix.shape[0]
        self.energy_rows = np.arange(height - 2 * day.hours, height - day.hours)
        self.reserve_rows = self.energy_rows + day.hours

    @cached_property
    def units_alone(self) -> Program:
        """The program without the balances, in which every unit is independent."""
        return self.program.only_rows(slice(self.energy_rows[0]))

    def unit_program(self, unit: int) -> Program:
        """One unit's own part of the program, over the columns unit_columns[unit]."""
        own, columns = self.program.only_rows(self.unit_rows[unit]), self.unit_columns[unit]
        cost, lower, upper, integer = (
            a[columns] for a in (own.cost, own.lower, own.upper, own.integer)
        )
        return Program(
            own.matrix[:, columns], own.row_lower, own.row_upper, cost, lower, upper, integer
        )

    @cached_property
    def energy(self) -> sparse.csr_array:
        """Maps a solution to output. Row unit * hours + hour is that unit's in that hour."""
        columns = np.concatenate([self.generating[:, :, None], self.blocks], axis=2)
        mw = np.concatenate(
            [self.day.units.floor_mw[:, :, None], np.ones(self.blocks.shape)], axis=2
        )
        real = (columns != NO_COLUMN) & (mw != 0)
        unit, hour, _ = np.nonzero(real)
        entries = (mw[real], (unit * self.day.hours + hour, columns[real]))
        return sparse.csr_array(entries, shape=(self.on.size, self.width))

    @cached_property
    def commitment_cost(self) -> np.ndarray:
        """The part of the bid cost that is paid as bid: start-ups and no-load."""
        cost = self.program.cost.copy()
        for columns in (self.blocks, self.reserve, self.generating):
            cost[columns[columns != NO_COLUMN]] = 0
        cost[self.on] = self.day.units.no_load_cost[:, None]
        return cost

    def revenue(self, lmp: np.ndarray, reserve_price: np.ndarray) -> np.ndarray:
        """What each column earns at these prices."""
        revenue = lmp[self.day.units.bus].ravel() @ self.energy
        offered = self.reserve != NO_COLUMN
        revenue[self.reserve[offered]] = np.broadcast_to(reserve_price, offered.shape)[offered]
        return revenue

    def energy_mw(self, values: np.ndarray) -> np.ndarray:
        return (self.energy @ values[: self.width]).reshape(self.on.shape)

    def schedule(self, values: np.ndarray) -> Schedule:
        on, generating = values[self.on] > 0.5, values[self.generating] > 0.5
        day = self.day
        energy = (
            np.clip(self.energy_mw(values), day.units.floor_mw, day.units.capacity_mw) * generating
        )
        reserve = np.maximum(values_at(values, self.reserve), 0) * on
        return Schedule(on, generating, energy.round(6), reserve.round(6))

    def committing(
        self, program: Program, schedule: Schedule, where: np.ndarray | bool = True
    ) -> Program:
        """The program with the schedule's commitment fixed, everywhere or only where marked."""
        held = np.broadcast_to(where, self.on.shape)
        settled = held & np.column_stack([np.ones(len(held), bool), held[:, :-1]])
        parts = zip(self._commitment(schedule), (held, held, settled, settled))
        for (columns, values), fixed in parts:
            program = program.fixing(columns[fixed], values[fixed])
        return program

    def dispatching(
        self, program: Program, schedule: Schedule, hours: np.ndarray, leeway_mw: float = 0.0
    ) -> Program:
        """The program with output and reserve held at the schedule's in the hours marked."""
        day = self.day
        above_floor = day.units.fill_blocks(schedule.energy_mw) - day.units.fill_blocks(
            day.units.floor_mw
        )
        for columns, mw in (
            (self.blocks, np.clip(above_floor, 0, day.units.block_width_mw)),
            (self.reserve, np.minimum(schedule.reserve_mw, day.units.reserve_offer_mw)),
        ):
            held = mw[:, hours]
            program = program.narrowed(columns[:, hours], held - leeway_mw, held + leeway_mw)
        return program

    def _commitment(self, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
        on = schedule.on
        was_on = np.column_stack([self.day.units.initial_hours > 0, on[:, :-1]])
        return [
            (self.on, on),
            (self.generating, schedule.generating),
            (self.start, starts(self.day, on)),
            (self.stop, was_on & ~on),
        ]

    def values_of(self, schedule: Schedule) -> np.ndarray:
        """The schedule as a solution, but for start-up rebates."""
        day, values = self.day, np.nan_to_num(self.warm_start(schedule, self.width))
        above_floor = day.units.fill_blocks(schedule.energy_mw) - day.units.fill_blocks(
            day.units.floor_mw
        )
        for columns, mw in (
            (self.blocks, above_floor.clip(0)),
            (self.reserve, schedule.reserve_mw),
        ):
            values[columns[columns != NO_COLUMN]] = mw[columns != NO_COLUMN]
        return values

    def warm_start(self, schedule: Schedule, width: int) -> np.ndarray:
        """The schedule's commitment as a partial solution, NaN elsewhere."""
        values = np.full(width, np.nan)
        for columns, chosen in self._commitment(schedule):
            values[columns[columns != NO_COLUMN]] = chosen[columns != NO_COLUMN]
        return values

    def flow_rows(
        self, lines: np.ndarray, hours: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Equation (3) for pairs of line and hour: flow = rows @ solution - the second value."""
        day = self.day
        factors = day.network.shift_factors(lines)
        pair, unit = np.nonzero(factors[:, day.units.bus])
        weights = sparse.csr_array(
            (factors[pair, day.units.bus[unit]], (pair, unit * day.hours + hours[pair])),
            shape=(len(lines), self.on.size),
        )
        return weights @ self.energy, (factors * day.load_mw[:, hours].T).sum(axis=1)
