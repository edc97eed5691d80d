"""The rows that tie a schedule to its prices. The exact model and the master share them."""

from dataclasses import replace

import numpy as np

from pcm_core.model.market import MarketModel
from pcm_core.solver.program import NO_COLUMN, Extension, Program
from schemas.limits import TOLERANCE_MW

# Keeps a unit that the model calls pivotal clear of the rule's threshold.
_PIVOTAL_MARGIN_MW = 1.5 * TOLERANCE_MW


class PaymentProgram(Extension):
    """Lawful schedules, costed at their start-ups and no-load, to which prices are added.

    A `reach` array holds, for each offer, a column that is 1 if the LMP reaches that offer:
    `always` and `never` where that is settled.
    """

    def __init__(self, model: MarketModel, program: Program) -> None:
        super().__init__(replace(program, cost=model.commitment_cost))
        self.model, self.day = model, model.day
        self.never, self.always = self.columns(2, lower=[0, 1], upper=[0, 1])
        self._upper = program.upper
        self._barred: list[np.ndarray] = []

    def _open(self, columns: np.ndarray) -> np.ndarray:
        return (columns != NO_COLUMN) & (self._upper[columns] > 0)

    def _only_if(self, columns: np.ndarray, reach: np.ndarray) -> None:
        """column <= its upper limit x reach"""
        self._barred.append(columns[reach == self.never])
        chosen = self._open(columns) & (reach != self.always) & (reach != self.never)
        rows = self.rows(int(chosen.sum()), upper=0)
        self.put(rows, columns[chosen], 1)
        self.put(rows, reach[chosen], -self._upper[columns[chosen]])

    def _blocks(self) -> np.ndarray:
        may_run = self._open(self.model.on)[:, :, None]
        return np.where(may_run, self.model.blocks, NO_COLUMN)

    def bar_dear_blocks(self, reach: np.ndarray) -> None:
        """Equations (10) and (18): output above the floor needs an LMP that reaches its block."""
        self._only_if(self._blocks(), reach)

    def penalise_dear_blocks(self, reach: np.ndarray, penalty: np.ndarray) -> None:
        """As bar_dear_blocks, but a dear block may be used at a penalty per MW."""
        blocks = self._blocks()
        chosen = self._open(blocks) & (reach != self.always)
        # block <= width x reach + penalised MW
        rows = self.rows(int(chosen.sum()), upper=0)
        self.put(rows, blocks[chosen], 1)
        self.put(rows, reach[chosen], -self._upper[blocks[chosen]])
        self.put(rows, self.columns(len(rows), cost=penalty[chosen]), -1)

    def bar_dear_floors(self, reach: np.ndarray, may_be_pivotal: bool = True) -> np.ndarray:
        """Equation (19): a unit at its floor sets the price too, unless pivotal or a price taker.

        Returns where a unit may be running above the LMP, and so be owed make-whole.
        """
        day, generating = self.day, self.model.generating
        bound = (
            (day.units.floor_mw > TOLERANCE_MW) & ~day.units.price_taker & (reach != self.always)
        )
        bound &= self._open(generating)
        pivotal = self._pivotal(bound & may_be_pivotal)
        exempt = pivotal != self.never
        self._only_if(generating[bound & ~exempt], reach[bound & ~exempt])
        rows = self.rows(int(exempt.sum()), upper=0)  # generating <= reach + pivotal
        for columns, coefficient in ((generating, 1), (reach, -1), (pivotal, -1)):
            self.put(rows, columns[exempt], coefficient)
        return exempt

    def _pivotal(self, asked: np.ndarray) -> np.ndarray:
        """A ladder on spare committed capacity: a unit larger than the spare is pivotal."""
        day = self.day
        pivotal = np.full(asked.shape, self.never)
        for t in np.flatnonzero(asked.any(axis=0)):
            capacity, on = day.units.capacity_mw[:, t], self.model.on[:, t]
            threshold = capacity - _PIVOTAL_MARGIN_MW
            units = asked[:, t] & (threshold >= day.requirement_mw[t])
            if not units.any():
                continue
            most_spare = capacity @ self._upper[on] - day.total_load_mw[t]
            sizes, size = np.unique(np.minimum(threshold[units], most_spare), return_inverse=True)
            rungs = self.ladder(np.zeros(len(sizes)))[::-1]
            # committed capacity - load <= the smallest size whose rung is 1, else most_spare
            row = self.rows(1, upper=most_spare + day.total_load_mw[t])
            self.put(row, on, capacity)
            self.put(row, rungs, np.diff(sizes, append=most_spare))
            pivotal[units, t] = rungs[size]
        return pivotal

    def ladder(self, cost: np.ndarray) -> np.ndarray:
        """Binaries, each of which can be 1 only if the one before it is."""
        rungs = self.columns(len(cost), cost=cost, upper=1, integer=True)
        rows = self.rows(len(rungs[1:]), upper=0)
        self.put(rows, rungs[1:], 1)
        self.put(rows, rungs[:-1], -1)
        return rungs

    def reserve_prices(self, hour: int, levels: np.ndarray) -> np.ndarray:
        """Equation (17): the price is one of these rising levels, and bars any dearer offer."""
        day = self.day
        cost = np.diff(levels, prepend=0) * day.requirement_mw[hour]
        self.columns(1, cost=cost[0], lower=1, upper=1)
        rungs = self.ladder(cost[1:])
        needed = np.searchsorted(levels, day.units.reserve_offer_price[:, hour] - 1e-9)
        reach = np.array([self.always, *rungs, self.never])[needed]
        may_run = self._open(self.model.on[:, hour])
        reserve = np.where(may_run, self.model.reserve[:, hour], NO_COLUMN)
        self._only_if(reserve, reach)
        # Whatever the offers' sizes, those above a level supply at most the requirement.
        rows = self.rows(len(rungs), upper=0)
        self.put(rows[:, None], reserve, needed > np.arange(len(rungs))[:, None])
        self.put(rows, rungs, -day.requirement_mw[hour])
        return rungs

    def hold_lines(
        self, lines: np.ndarray, hours: np.ndarray, sign: np.ndarray, held: np.ndarray
    ) -> None:
        """Equations (13) and (14): a line with a shadow price is at its limit in that direction."""
        flow, load_flow = self.model.flow_rows(lines, hours)
        limit = self.day.network.limit_mw[lines]
        least, most = flow_ranges(self.model, lines, hours)
        slack = limit - np.maximum(np.where(sign > 0, least, -most), -limit)
        # sign x flow >= limit - slack x (1 - held)
        rows = self.rows(len(lines), lower=limit - slack + sign * load_flow)
        self.put_matrix(rows, flow.multiply(sign[:, None]))
        self.put(rows, held, -slack)

    def program(self) -> Program:
        program = super().program()
        return program.fixing(np.concatenate([[NO_COLUMN], *self._barred]), 0)


def reserve_levels(model: MarketModel, hour: int) -> np.ndarray:
    """Every reserve price that an hour could have."""
    day = model.day
    offered = model.reserve[:, hour] != NO_COLUMN
    if not offered.any():
        return np.zeros(1)
    return np.unique(day.units.reserve_offer_price[offered, hour])


def flow_ranges(
    model: MarketModel, lines: np.ndarray, hours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest flow that any dispatch could cause, for pairs of line and hour."""
    day = model.day
    factors = day.network.shift_factors(lines)
    least_mw = (day.units.floor_mw * (day.units.always_on & ~day.units.may_idle))[:, hours].T
    room_mw = day.units.capacity_mw[:, hours].T - least_mw
    by_unit = factors[:, day.units.bus]
    base = (by_unit * least_mw).sum(axis=1) - (factors * day.load_mw[:, hours].T).sum(axis=1)
    needed_mw = (day.total_load_mw[hours] - least_mw.sum(axis=1))[:, None]

    def greedy(order: np.ndarray) -> np.ndarray:
        filled = np.minimum(np.take_along_axis(room_mw, order, 1).cumsum(axis=1), needed_mw)
        return base + (np.take_along_axis(by_unit, order, 1) * np.diff(filled, prepend=0)).sum(1)

    order = np.argsort(by_unit, axis=1)
    return greedy(order), greedy(order[:, ::-1])
