"""The rows that tie a schedule to its prices. The exact model and the master share them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.market import MarketModel
from pcm_core.network.limits import LimitParts
from pcm_core.search.master.flow_ranges import flow_ranges
from pcm_core.solver.program import NO_COLUMN, Extension, Program, values_at
from pcm_schemas.limits import TOLERANCE_MW


class Ladder(NamedTuple):
    """A price that is one of some rising levels, in the incremental formulation.

    price = levels[0] + sum of (levels[n + 1] - levels[n]) x rungs[n], with binary rungs that
    never rise. On levels 10, 20 and 35, rungs of 1 and 0 make 20.
    """

    levels: np.ndarray
    rungs: np.ndarray


class PaymentProgram(Extension):
    """The feasible schedules, costed at what no price pays for. Subclasses add the prices.

    A `reach` array holds, for each offer, a column that is 1 if the price reaches that offer:
    `always` and `never` where that is settled. `output_mw` is all units' output in each hour.
    A model that must allow for the rules' tolerance makes `leeway` a column of that many MW.
    """

    def __init__(self, model: MarketModel, program: Program, output_mw: np.ndarray) -> None:
        cost = model.unmet_cost + model.day.uplift.share_paid_as_bid * model.commitment_cost
        super().__init__(replace(program, cost=cost))
        self.model, self.day, self._output_mw = model, model.day, output_mw
        self.never, self.always = self.columns(2, lower=[0, 1], upper=[0, 1])
        self.leeway = NO_COLUMN
        self._upper = program.upper
        self._barred: list[np.ndarray] = []

    def program(self) -> Program:
        return super().program().with_fixed(np.concatenate([[NO_COLUMN], *self._barred]), 0)

    def is_free(self, columns: np.ndarray) -> np.ndarray:
        """Return whether each column can be above 0."""
        return values_at(self._upper, columns) > 0

    def rungs(self, cost: np.ndarray) -> np.ndarray:
        """Add and return binaries with rung[n + 1] <= rung[n]."""
        rungs = self.columns(len(cost), cost=cost, upper=1, integer=True)
        rows = self.rows(len(rungs[1:]), upper=0)
        self.put(rows, rungs[1:], 1)
        self.put(rows, rungs[:-1], -1)
        return rungs

    def _only_if(self, columns: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """column <= its upper limit x reach. Returns the rows."""
        self._barred.append(columns[reach == self.never])
        chosen = self.is_free(columns) & (reach != self.always) & (reach != self.never)
        rows = self.rows(int(chosen.sum()), upper=0)
        self.put(rows, columns[chosen], 1)
        self.put(rows, reach[chosen], -self._upper[columns[chosen]])
        return rows

    def bar_cheap_shedding(self, hour: int, reach: np.ndarray) -> None:
        """shed load <= the bus's load x (the LMP reaches the price of shedding)"""
        self._only_if(self.model.shed[:, hour], reach)

    def bar_blocks_above_lmp(self, reach: np.ndarray) -> None:
        """Equations (10) and (18): block MW <= its width x (the LMP reaches its price)."""
        may_run = self.is_free(self.model.on)[:, :, None]
        rows = self._only_if(np.where(may_run, self.model.blocks, NO_COLUMN), reach)
        self.put(rows, self.leeway, -1)

    def bar_minimums_above_lmp(self, reach: np.ndarray, may_be_pivotal: bool = True) -> np.ndarray:
        """Equation (19): generating <= (the LMP reaches its minimum output's price) + pivotal

        Returns where a unit may be running above the LMP, and so be owed make-whole.
        """
        units, generating = self.day.units, self.model.generating
        sets_price = (units.min_output_mw > TOLERANCE_MW) & ~units.price_taker
        may_be_above_lmp = sets_price & (reach != self.always) & self.is_free(generating)
        pivotal = (
            self._pivotal(may_be_above_lmp) if may_be_pivotal else np.full(reach.shape, self.never)
        )
        may_be_owed = pivotal != self.never
        self._only_if(
            generating[may_be_above_lmp & ~may_be_owed], reach[may_be_above_lmp & ~may_be_owed]
        )
        rows = self.rows(int(may_be_owed.sum()), upper=0)  # generating <= reach + pivotal
        for columns, coefficient in ((generating, 1), (reach, -1), (pivotal, -1)):
            self.put(rows, columns[may_be_owed], coefficient)
        return may_be_owed

    def _pivotal(self, asked: np.ndarray) -> np.ndarray:
        """A ladder on spare committed capacity: a unit larger than the spare is pivotal."""
        pivotal = np.full(asked.shape, self.never)
        for t in np.flatnonzero(asked.any(axis=0)).tolist():
            capacity_mw, on = self.day.units.capacity_mw[:, t], self.model.on[:, t]
            units = asked[:, t] & (capacity_mw - TOLERANCE_MW >= least_spare_mw(self.day, t))
            if not units.any():
                continue
            # Half a tolerance clear of the rule's threshold, which the leeway gives back.
            threshold_mw = capacity_mw[units] - 1.5 * TOLERANCE_MW
            most_spare_mw = capacity_mw @ self._upper[on] - self._output_mw[t]
            sizes, size = np.unique(np.minimum(threshold_mw, most_spare_mw), return_inverse=True)
            # Reversed: a spare that is within one size is within every larger one.
            rungs = self.rungs(np.zeros(len(sizes)))[::-1]
            # committed capacity - output <= the smallest size whose rung is 1, else the most spare
            row = self.rows(1, upper=most_spare_mw + self._output_mw[t])
            self.put(row, on, capacity_mw)
            self.put(row, rungs, np.diff(sizes, append=most_spare_mw))
            self.put(row, self.leeway, -0.5)
            pivotal[units, t] = rungs[size]
        return pivotal

    def reserve_price(self, hour: int, levels: np.ndarray, product: int = 0) -> Ladder:
        """Return a ladder for the price, with award <= offer x (it is reached): equation (17)."""
        reserve = self.day.reserve
        own = [name == reserve.products[product] for name, _ in reserve.requirements]
        bought_mw = np.nansum(reserve.stated_mw[own, hour])
        cost = np.diff(levels, prepend=0) * bought_mw
        self.columns(1, cost=cost[0], lower=1, upper=1)
        ladder = Ladder(levels, self.rungs(cost[1:]))

        awards = self.model.awards[product, :, hour].copy()  # by resource: when on, and when off
        awards[np.flatnonzero(~self.is_free(self.model.on[:, hour])), 0] = NO_COLUMN
        offers = reserve.offer_price[product, :, hour]
        rows = self._only_if(awards, self._reaching(ladder, np.column_stack([offers, offers])))
        self.put(rows, self.leeway, -1)
        if reserve.is_simple:
            self._limit_awards_above_price(ladder, awards[:, 0], offers, bought_mw)
            shortage_price = np.array([self.day.shortage_price.get("reserve", 0)])
            self._only_if(self.model.short[:, hour], self._reaching(ladder, shortage_price))
        return ladder

    def _reaching(self, ladder: Ladder, prices: np.ndarray) -> np.ndarray:
        """For each price, the column that is 1 if the ladder reaches it."""
        reach = np.array([self.always, *ladder.rungs, self.never])
        return reach[np.searchsorted(ladder.levels, prices - 1e-9)]

    def _limit_awards_above_price(
        self, ladder: Ladder, awards: np.ndarray, offers: np.ndarray, bought_mw: float
    ) -> None:
        """Whatever their sizes: the awards above a level <= the requirement x the next rung."""
        rows = self.rows(len(ladder.rungs), upper=0)
        is_above = offers - 1e-9 > ladder.levels[:-1, None]
        self.put(rows[:, None], awards, is_above)
        self.put(rows, ladder.rungs, -bought_mw)
        self.put(rows, self.leeway, -is_above.sum(axis=1))

    def hold_limits(self, limits: np.ndarray, held: np.ndarray) -> None:
        """flow >= limit - slack x (1 - held), since a limit with a price must be reached."""
        network = self.day.network
        hour, element, contingency, sign = network.parts(limits)
        overload_mw = values_at(self._upper, self.model.overload[element, hour])
        reverse_mw = network.limit_mw(network.limit(LimitParts(hour, element, contingency, -sign)))
        least_mw = np.maximum(flow_ranges(self.day, limits)[0], -reverse_mw - overload_mw)
        slack_mw = np.maximum(network.limit_mw(limits) - least_mw + overload_mw, 0)
        flows, upper = self.model.limit_rows(limits)
        rows = self.rows(len(limits), lower=upper - slack_mw)
        self.put_matrix(rows, flows)
        self.put(rows, held, -slack_mw)
        self.put(rows, self.leeway, 1)

    def hold_dc_lines(self, hour: int, lines: np.ndarray, sign: int, held: np.ndarray) -> None:
        """sign x flow >= limit - 2 x limit x (1 - held), toward the higher-priced end."""
        limit_mw = self.day.network.dc_limit_mw[lines, hour]
        rows = self.rows(len(lines), lower=-limit_mw)
        self.put(rows, self.model.dc[lines, hour], sign)
        self.put(rows, held, -2 * limit_mw)
        self.put(rows, self.leeway, 1)

    def shortfalls(self, units: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """A row for each unit's day: make-whole + what the caller adds >= `cost` of its columns."""
        rows = self.rows(len(units), lower=0)
        self.put(rows, self.columns(len(units), cost=1), 1)
        columns = np.flatnonzero(
            np.isin(self.model.unit_of, units) & self.model.is_made_whole_daily
        )
        self.put(rows[np.searchsorted(units, self.model.unit_of[columns])], columns, -cost[columns])
        return rows


def least_spare_mw(day: MarketDay, hour: int) -> float:
    """Return how far committed capacity must be above output, to hold the hour's reserve."""
    from_storage = day.reserve.wanted[:, len(day.units.ids) :, hour].any()
    if from_storage or "reserve" in day.shortage_price:
        return 0.0
    return float(day.reserve.online_mw[hour])


def reserve_levels(day: MarketDay, hour: int) -> np.ndarray:
    """Return every price that an hour's reserve offers could set, in rising order, or just 0."""
    levels = day.reserve.offer_price[:, :, hour][day.reserve.wanted[:, :, hour]].tolist() or [0.0]
    if "reserve" in day.shortage_price:
        levels.append(day.shortage_price["reserve"])
    return np.unique(levels)
