"""The rows that tie a schedule to its prices. The exact model and the master share them."""

from dataclasses import replace

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.network import LimitParts
from pcm_core.model.market import MarketModel
from pcm_core.solver.program import NO_COLUMN, Extension, Program, values_at
from schemas.limits import TOLERANCE_MW

# Keeps a unit that the model calls pivotal clear of the rule's threshold.
_PIVOTAL_MARGIN_MW = 1.5 * TOLERANCE_MW


class PaymentProgram(Extension):
    """Lawful schedules, costed at what is not paid by the price, to which prices are added.

    A `reach` array holds, for each offer, a column that is 1 if the LMP reaches that offer:
    `always` and `never` where that is settled. `output_mw` is all units' output in each hour.
    """

    def __init__(self, model: MarketModel, program: Program, output_mw: np.ndarray) -> None:
        cost = model.unmet_cost + model.commitment_cost * (not model.day.daily_uplift)
        super().__init__(replace(program, cost=cost))
        self.model, self.day, self._output_mw = model, model.day, output_mw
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

    def bar_cheap_shedding(self, hour: int, reach: np.ndarray) -> None:
        self._only_if(self.model.shed[:, hour], reach)

    def bar_dear_blocks(self, reach: np.ndarray) -> None:
        """Equations (10) and (18): output above the floor needs an LMP that reaches its block."""
        self._only_if(self._blocks(), reach)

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
        for t in np.flatnonzero(asked.any(axis=0)).tolist():
            capacity, on = day.units.capacity_mw[:, t], self.model.on[:, t]
            threshold = capacity - _PIVOTAL_MARGIN_MW
            units = asked[:, t] & (threshold >= least_spare_mw(day, t))
            if not units.any():
                continue
            most_spare = capacity @ self._upper[on] - self._output_mw[t]
            sizes, size = np.unique(np.minimum(threshold[units], most_spare), return_inverse=True)
            rungs = self.ladder(np.zeros(len(sizes)))[::-1]
            # committed capacity - load <= the smallest size whose rung is 1, else most_spare
            row = self.rows(1, upper=most_spare + self._output_mw[t])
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

    def reserve_prices(self, hour: int, levels: np.ndarray, product: int = 0) -> np.ndarray:
        """Equation (17): the price is one of these rising levels, and bars any dearer offer."""
        reserve = self.day.reserve
        own = [name == reserve.products[product] for name, _ in reserve.requirements]
        bought_mw = np.nansum(reserve.stated_mw[own, hour])
        cost = np.diff(levels, prepend=0) * bought_mw
        self.columns(1, cost=cost[0], lower=1, upper=1)
        rungs = self.ladder(cost[1:])
        reach = np.array([self.always, *rungs, self.never])
        needed = np.searchsorted(levels, reserve.offer_price[product, :, hour] - 1e-9)
        awards = self.model.awards[product, :, hour].copy()
        awards[: len(self.model.on), 0][~self._open(self.model.on[:, hour])] = NO_COLUMN
        self._only_if(awards, reach[needed, None].repeat(2, axis=1))
        if reserve.is_simple:
            # Whatever the offers' sizes, those above a level supply at most the requirement.
            rows = self.rows(len(rungs), upper=0)
            self.put(rows[:, None], awards[:, 0], needed > np.arange(len(rungs))[:, None])
            self.put(rows, rungs, -bought_mw)
            short = np.searchsorted(levels, self.day.shortage_price.get("reserve", 0) - 1e-9)
            self._only_if(self.model.short[:, hour], reach[[short]])
        return rungs

    def hold_limits(self, limits: np.ndarray, held: np.ndarray) -> None:
        """Equations (13) and (14): a limit with a shadow price is reached."""
        network, (rows, upper) = self.day.network, self.model.limit_rows(limits)
        hour, element, contingency, sign = network.parts(limits)
        overload = values_at(self._upper, self.model.overload[element, hour])
        opposite = network.limit_mw(network.limit(LimitParts(hour, element, contingency, -sign)))
        least = np.maximum(flow_ranges(self.day, limits)[0], -opposite - overload)
        slack = np.maximum(network.limit_mw(limits) - least + overload, 0)
        new = self.rows(len(limits), lower=upper - slack)  # flow >= limit - slack x (1 - held)
        self.put_matrix(new, rows)
        self.put(new, held, -slack)

    def hold_dc_lines(
        self, hour: int, lines: np.ndarray, sign: np.ndarray, held: np.ndarray
    ) -> None:
        """sign x flow >= limit - 2 x limit x (1 - held), toward the dearer end."""
        limit = self.day.network.dc_limit_mw[lines, hour]
        rows = self.rows(len(lines), lower=-limit)
        self.put(rows, self.model.dc[lines, hour], sign)
        self.put(rows, held, -2 * limit)

    def shortfalls(self, units: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """A row for each unit's day: make-whole + what the caller adds >= `cost` of its columns."""
        owner = np.full(self.model.width, -1)
        for number, unit in enumerate(units):
            owner[self.model.unit_columns[unit]] = number
        rows, columns = self.rows(len(units), lower=0), np.flatnonzero(owner >= 0)
        self.put(rows, self.columns(len(units), cost=1), 1)
        self.put(rows[owner[columns]], columns, -cost[columns])
        return rows

    def program(self) -> Program:
        program = super().program()
        return program.fixing(np.concatenate([[NO_COLUMN], *self._barred]), 0)


def least_spare_mw(day: MarketDay, hour: int) -> float:
    """How far committed capacity must be above output."""
    others = day.reserve.wanted[:, len(day.units.ids) :, hour].any()
    return 0.0 if others or "reserve" in day.shortage_price else day.reserve.required_mw[0, hour]


def reserve_levels(day: MarketDay, hour: int) -> np.ndarray:
    """Every price that an hour's accepted reserve offers could set."""
    offers = day.reserve.offer_price[:, :, hour][day.reserve.wanted[:, :, hour]]
    short = [price for kind, price in day.shortage_price.items() if kind == "reserve"]
    return np.unique(np.append(offers if len(offers) else 0.0, short))


def flow_ranges(day: MarketDay, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest flow toward each limit that any dispatch could cause."""
    units, stores, network = day.units, day.storage, day.network
    least = (
        day.by_bus(units.floor_mw * (units.always_on & ~units.may_idle), units.bus) - day.demand_mw
    )
    least -= day.by_bus(stores.charge_mw[:, None] * (stores.capacity_mw > 0), stores.bus)
    most = (
        day.by_bus(np.vstack([units.capacity_mw, stores.capacity_mw]), day.resource_bus)
        - day.load_mw
    )
    most += np.maximum(day.load_mw, 0) * ("shed" in day.shortage_price)
    all_mw = np.abs(most).sum(axis=0) + np.abs(least).sum(axis=0)
    linked = sum(
        day.by_bus(np.minimum(network.dc_limit_mw, all_mw), end) for end in network.dc_ends.T
    )
    least, most = least - linked - all_mw * ("surplus" in day.shortage_price), most + linked
    (factors, circling), hours = network.linear(limits), network.parts(limits).hour
    least_mw, room_mw = least[:, hours].T, (most - least)[:, hours].T
    base, needed_mw = (factors * least_mw).sum(axis=1) + circling, -least_mw.sum(axis=1)[:, None]

    def greedy(order: np.ndarray) -> np.ndarray:
        filled = np.minimum(np.take_along_axis(room_mw, order, 1).cumsum(axis=1), needed_mw)
        return base + (np.take_along_axis(factors, order, 1) * np.diff(filled, prepend=0)).sum(1)

    order = np.argsort(factors, axis=1)
    return greedy(order), greedy(order[:, ::-1])
