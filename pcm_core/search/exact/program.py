"""The least payment under `candidate` pricing, as one MILP. docs/formulation.md has its rows.

The payment is linear. Reserve costs price x requirement. A shadow price is non-zero only at its
limit, so energy costs sum(lmp x MW taken) - sum(shadow price x limit). Wherever the model is not
exact it pays less than the rules would, so that its bound holds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule
from pcm_core.search.master.flow_ranges import flow_ranges
from pcm_core.search.master.price_rows import Ladder, PaymentProgram, reserve_levels
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import Program, Solution
from pcm_core.solver.solve import Tuning
from pcm_schemas.limits import TOLERANCE_MW


def limits_that_can_bind(day: MarketDay, hour: int, most: int) -> np.ndarray | None:
    """Return every limit that some dispatch could reach, or None if there are over `most`."""
    limits = day.network.every_limit(hour, most)
    if limits is None:
        return None
    return limits[flow_ranges(day, limits)[1] >= day.network.limit_mw(limits) - TOLERANCE_MW]


class ExactModel(PaymentProgram):
    """Over `program`'s schedules, with each hour's limits that may be priced.

    Leaving out a limit that can bind restricts the model, so its bound is then no bound.
    `paid_mw` is what each bus pays for, and `output_mw` is all units' output.
    """

    def __init__(
        self,
        model: MarketModel,
        program: Program,
        paid_mw: np.ndarray,
        output_mw: np.ndarray,
        limits: Sequence[np.ndarray],
    ) -> None:
        super().__init__(model, program, output_mw)
        day, units = model.day, model.day.units
        (self.leeway,) = self.columns(1, upper=TOLERANCE_MW)
        self._block_reach = np.full(units.block_price.shape, self.always)
        self._minimum_reach = np.full(units.min_output_mw.shape, self.always)
        self._unit_lmp = np.zeros(units.min_output_mw.shape, int)

        # Nested awards have no one price, and are taken as paid their offers, which is the least.
        self._award_cost = np.zeros(model.width)
        if not day.reserve.is_simple:
            self._award_cost = model.program.cost * model.column_mask(model.awards)
        self._made_whole = day.units_made_whole_daily
        self._shortfalls = self.shortfalls(self._made_whole, model.program.cost - self._award_cost)

        for t in range(day.hours):
            self._price_energy(t, self._lmps(t, paid_mw[:, t], limits[t]))
            if day.reserve.is_simple:
                self._price_reserve(t)
        self.bar_blocks_above_lmp(self._block_reach)
        may_be_owed = self.bar_minimums_above_lmp(self._minimum_reach)
        self._hourly_make_whole(may_be_owed & day.made_whole_hourly)

    def solve(
        self,
        limits: Limits,
        budget: Budget,
        gap_dollars: float,
        tuning: Tuning,
        start: Schedule | None = None,
    ) -> Solution:
        """Return a solution and a bound. Only the bound freely uses the rules' tolerance."""
        program = self.program()
        program.cost[: self.model.width] += self._award_cost
        leeway = np.array([self.leeway])
        warm = None if start is None else self.model.warm_start(start, len(program.cost))
        lenient = program.with_fixed(leeway, TOLERANCE_MW)
        found = limits.solve_integer(lenient, budget, gap_dollars, warm, tuning)
        if found.values is None:
            return found
        total_cost = np.pad(self.model.program.cost, (0, len(program.cost) - self.model.width))
        dispatch = replace(program.with_integers_at(found.values), cost=total_cost)
        for mw in (0, 0.99 * TOLERANCE_MW):
            tidy = limits.solve_linear(dispatch.with_fixed(leeway, mw), budget.to_the_end())
            if tidy.values is not None:
                return replace(found, values=tidy.values)
        return found

    def _lmps(self, hour: int, paid_mw: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Equation (16): each bus's LMP column. With no limit to price, an island shares one."""
        day, network = self.day, self.day.network
        island, lowest = network.topologies[hour].island, day.units.lowest_offer[hour]
        if not len(limits):
            cost = np.bincount(island, paid_mw)
            lmp = self.columns(len(cost), cost, lowest, day.price_cap)[island]
        else:
            lmp = self.columns(len(island), paid_mw, lowest, day.price_cap)
            factors, loop_flow_mw = network.linear(limits)
            shadow, held = self._priced_if_held(
                network.limit_mw(limits) - loop_flow_mw, day.price_cap
            )
            self.hold_limits(limits, held)
            # lmp = that of its island's first bus - sum of shadow price x shift factor
            first = np.unique(island, return_index=True)[1][island]
            others = np.flatnonzero(first != np.arange(len(island)))
            rows = self.rows(len(others), 0, 0)
            self.put(rows, lmp[others], 1)
            self.put(rows, lmp[first[others]], -1)
            self.put(rows, shadow[:, None], factors[:, others])
        self._price_dc_lines(hour, lmp)
        return lmp

    def _price_dc_lines(self, hour: int, lmp: np.ndarray) -> None:
        """lmp at its end - lmp at its start = forward price - reverse price, if it is in service"""
        day, network = self.day, self.day.network
        limit_mw = network.dc_limit_mw[:, hour]
        apart = np.where(limit_mw > 0, 0, np.inf)
        rows = self.rows(len(limit_mw), -apart, apart)
        self.put(rows, lmp[network.dc_ends.T], [[-1], [1]])
        lines = np.flatnonzero((limit_mw > 0) & np.isfinite(limit_mw))
        for sign in (1, -1):
            most = day.price_cap - day.units.lowest_offer[hour]
            shadow, held = self._priced_if_held(limit_mw[lines], most)
            self.put(rows[lines], shadow, -sign)
            self.hold_dc_lines(hour, lines, sign, held)

    def _priced_if_held(self, rent_mw: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
        """shadow price <= most x held"""
        shadow = self.columns(len(rent_mw), cost=-rent_mw, upper=most)
        held = self.columns(len(shadow), upper=1, integer=True)
        rows = self.rows(len(shadow), upper=0)
        self.put(rows, shadow, 1)
        self.put(rows, held, -most)
        return shadow, held

    def _price_energy(self, hour: int, lmp: np.ndarray) -> None:
        units, whole = self.day.units, self._made_whole
        self._unit_lmp[:, hour] = lmp[units.bus]
        ladders = [self._offer_ladder(hour, column) for column in np.unique(lmp[units.bus])]
        energy = self._unless_own(self.model.energy[whole * self.day.hours + hour], hour)
        if (lmp == lmp[0]).all():  # then it is one of the ladder's levels
            self._earn(energy, units.capacity_mw[whole, hour], ladders[0])
        else:
            self._earn_at_most(energy, hour)

    def _offer_ladder(self, hour: int, lmp: int) -> Ladder:
        """Equation (10): lmp >= the highest level reached, of the offers that are paid that LMP."""
        units = self.day.units
        own = (self._unit_lmp[:, hour] == lmp) & self.is_free(self.model.on[:, hour])
        blocks, minimums = units.block_price[own, hour], units.min_output_price[own, hour]
        offers = blocks[units.block_width_mw[own, hour] > 0], minimums, [units.lowest_offer[hour]]
        levels = np.unique(np.concatenate(offers))
        rungs = self.rungs(np.zeros(len(levels) - 1))
        row = self.rows(1, lower=levels[0])
        self.put(row, lmp, 1)
        self.put(row, rungs, -np.diff(levels))
        reach = np.array([self.always, self.always, *rungs])  # by the levels at or below a price
        self._block_reach[own, hour] = reach[np.searchsorted(levels, blocks, side="right")]
        self._minimum_reach[own, hour] = reach[np.searchsorted(levels, minimums, side="right")]
        return Ladder(levels, rungs)

    def _price_reserve(self, hour: int) -> None:
        ladder, whole = self.reserve_price(hour, reserve_levels(self.day, hour)), self._made_whole
        awards = self.model.selector(self.model.awards[0, whole, hour, 0])
        self._earn(
            self._unless_own(awards, hour), self.day.reserve.offer_mw[0, whole, hour], ladder
        )

    def _unless_own(self, mw: sparse.csr_array, hour: int) -> sparse.csr_array:
        """What a unit earns in an hour of its own is not set against its make-whole."""
        counts = ~self.day.units.is_own[self._made_whole, hour]
        return sparse.csr_array(mw.multiply(counts[:, None]))

    def _earn(self, mw: sparse.csr_array, most_mw: np.ndarray, price: Ladder) -> None:
        """revenue <= lowest level x MW + sum of step x min(MW, most MW x that step's rung)"""
        count = len(self._made_whole)
        self.put_matrix(self._shortfalls, price.levels[0] * mw)
        for step, rung in zip(np.diff(price.levels), price.rungs if count else []):
            paid_mw = self.columns(count)
            self.put(self._shortfalls, paid_mw, step)
            by_mw, by_rung = self.rows(count, lower=0), self.rows(count, lower=0)
            self.put([by_mw, by_rung], paid_mw, -1)
            self.put_matrix(by_mw, mw)
            self.put(by_rung, rung, most_mw)

    def _earn_at_most(self, mw: sparse.csr_array, hour: int) -> None:
        """revenue <= price cap x MW, and <= lowest offer x MW + capacity x (lmp - lowest offer)"""
        units, whole = self.day.units, self._made_whole
        lowest, capacity_mw = units.lowest_offer[hour], units.capacity_mw[whole, hour]
        revenue = self.columns(len(whole), lower=-np.inf)
        self.put(self._shortfalls, revenue, 1)
        by_cap = self.rows(len(whole), lower=0)
        by_lmp = self.rows(len(whole), lower=capacity_mw * lowest)
        self.put([by_cap, by_lmp], revenue, -1)
        self.put_matrix(by_cap, self.day.price_cap * mw)
        self.put_matrix(by_lmp, lowest * mw)
        self.put(by_lmp, self._unit_lmp[whole, hour], capacity_mw)

    def _hourly_make_whole(self, owed: np.ndarray) -> None:
        """make-whole >= minimum output x (its average offer - lmp) if generating, else >= 0"""
        units = self.day.units
        min_output_mw, lowest = units.min_output_mw[owed], units.lowest_offer[np.nonzero(owed)[1]]
        rows = self.rows(len(min_output_mw), lower=min_output_mw * lowest)
        self.put(rows, self.columns(len(min_output_mw), cost=1), 1)
        self.put(rows, self._unit_lmp[owed], min_output_mw)
        self.put(
            rows, self.model.generating[owed], min_output_mw * lowest - units.min_output_cost[owed]
        )
