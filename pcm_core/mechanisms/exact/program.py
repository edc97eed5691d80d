"""The least payment under `candidate` pricing, as one MILP.

The payment is linear. Reserve costs price x requirement. A shadow price is non-zero only at its
limit, so energy costs sum(lmp x MW taken) - sum(shadow price x limit). Wherever the model is not
exact it pays less than the rules would, so that its bound holds.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pcm_core.day import MarketDay
from pcm_core.mechanisms.master.price_rows import PaymentProgram, flow_ranges, reserve_levels
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Schedule, taken_mw, whole_by_the_day
from pcm_core.solver.program import Program
from schemas.limits import TOLERANCE_MW

_MOST_LIMITS = 5000


def limits_that_can_bind(day: MarketDay, hour: int) -> np.ndarray | None:
    """Every limit that some dispatch could reach, or None if they are too many to look at."""
    limits = day.network.every_limit(hour, _MOST_LIMITS)
    if limits is None:
        return None
    return limits[flow_ranges(day, limits)[1] >= day.network.limit_mw(limits) - TOLERANCE_MW]


def exact_program(
    model: MarketModel,
    program: Program,
    paid_mw: np.ndarray,
    output_mw: np.ndarray,
    limits: Sequence[np.ndarray],
) -> Program:
    """The exact model over `program`'s schedules, with each hour's limits that may be priced.

    Leaving out a limit that can bind restricts the model, so its bound is then no bound.
    """
    day, units = model.day, model.day.units
    exact = PaymentProgram(model, program, output_mw)
    block_reach = np.full(units.block_price.shape, exact.always)
    floor_reach = np.full(units.floor_mw.shape, exact.always)
    lmp_of_unit = np.zeros(units.floor_mw.shape, int)
    whole = np.flatnonzero(
        whole_by_the_day(day, day.daily_uplift and day.make_whole)[: len(model.on)]
    )
    reserve_cost = model.program.cost * model.marking(model.awards) * (not day.reserve.is_simple)
    shortfalls = exact.shortfalls(whole, model.program.cost - reserve_cost)
    for t in range(day.hours):
        lmp = _lmps(exact, t, paid_mw[:, t], limits[t])
        lmp_of_unit[:, t], revenue = lmp[units.bus], None
        for column in np.unique(lmp_of_unit[:, t]):
            own = (lmp_of_unit[:, t] == column) & (program.upper[model.on[:, t]] > 0)
            blocks, floors = units.block_price[own, t], units.floor_price[own, t]
            offers = [blocks[units.block_width_mw[own, t] > 0], floors, [units.lowest_offer[t]]]
            levels = np.unique(np.concatenate(offers))
            rungs = exact.ladder(np.zeros(len(levels) - 1))
            row = exact.rows(1, lower=levels[0])  # equation (10): lmp >= the highest level reached
            exact.put(row, column, 1)
            exact.put(row, rungs, -np.diff(levels))
            reach = np.array([exact.always, exact.always, *rungs])
            block_reach[own, t] = reach[np.searchsorted(levels, blocks, side="right")]
            floor_reach[own, t] = reach[np.searchsorted(levels, floors, side="right")]
            if not np.ptp(lmp):
                revenue = levels, rungs
        energy = model.energy[whole * day.hours + t]
        if revenue:
            _earning(exact, shortfalls, energy, units.capacity_mw[whole, t], *revenue)
        else:
            _earning_at_most(exact, shortfalls, energy, whole, t, lmp_of_unit[whole, t])
        if day.reserve.is_simple:
            levels = reserve_levels(day, t)
            rungs, awards = exact.reserve_prices(t, levels), model.awards[0, whole, t, 0]
            _earning(
                exact,
                shortfalls,
                model.selecting(awards),
                day.reserve.offer_mw[0, whole, t],
                levels,
                rungs,
            )
    exact.bar_dear_blocks(block_reach)
    owed = exact.bar_dear_floors(floor_reach) & day.make_whole & (not day.daily_uplift)

    # make_whole >= floor cost - lmp x floor if generating, and >= 0 if not.
    floor, lowest = units.floor_mw[owed], units.lowest_offer[np.nonzero(owed)[1]]
    rows = exact.rows(len(floor), lower=floor * lowest)
    exact.put(rows, exact.columns(len(floor), cost=1), 1)
    exact.put(rows, lmp_of_unit[owed], floor)
    exact.put(rows, model.generating[owed], floor * lowest - units.floor_cost[owed])
    built = exact.program()
    built.cost[: model.width] += reserve_cost  # nested awards are paid at least their offers
    return built


def settled_mw(day: MarketDay, baseline: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """With no shortage: the MW paid for at each bus, and all units' output."""
    return taken_mw(day, baseline), baseline.energy_mw.sum(axis=0)


def _earning(
    exact: PaymentProgram,
    shortfalls: np.ndarray,
    mw: sparse.csr_array,
    most_mw: np.ndarray,
    levels: np.ndarray,
    rungs: np.ndarray,
) -> None:
    """Revenue = lowest level x MW + sum of step x min(MW, most MW x that step's rung)."""
    exact.put_matrix(shortfalls, levels[0] * mw)
    for step, rung in zip(np.diff(levels), rungs) if len(shortfalls) else ():
        paid = exact.columns(len(shortfalls))
        exact.put(shortfalls, paid, step)
        by_mw, by_rung = (exact.rows(len(paid), lower=0) for _ in range(2))
        exact.put([by_mw, by_rung], paid, -1)
        exact.put_matrix(by_mw, mw)
        exact.put(by_rung, rung, most_mw)


def _earning_at_most(
    exact: PaymentProgram,
    shortfalls: np.ndarray,
    mw: sparse.csr_array,
    units: np.ndarray,
    hour: int,
    lmp: np.ndarray,
) -> None:
    """Revenue <= price cap x MW, and <= lowest offer x MW + capacity x (lmp - lowest offer)."""
    day = exact.day
    lowest, capacity = day.units.lowest_offer[hour], day.units.capacity_mw[units, hour]
    revenue = exact.columns(len(units), lower=-np.inf)
    exact.put(shortfalls, revenue, 1)
    by_cap, by_lmp = (
        exact.rows(len(units), lower=0),
        exact.rows(len(units), lower=capacity * lowest),
    )
    exact.put([by_cap, by_lmp], revenue, -1)
    exact.put_matrix(by_cap, day.price_cap * mw)
    exact.put_matrix(by_lmp, lowest * mw)
    exact.put(by_lmp, lmp, capacity)


def _lmps(exact: PaymentProgram, hour: int, paid_mw: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Equation (16): a column for each bus's LMP. With no limit to price, an island shares one."""
    day, network = exact.day, exact.day.network
    island, span = network.topologies[hour].island, (day.units.lowest_offer[hour], day.price_cap)
    if not len(limits):
        lmp = exact.columns(island.max() + 1, np.bincount(island, paid_mw), *span)[island]
    else:
        lmp, (factors, circling) = (
            exact.columns(len(island), paid_mw, *span),
            network.linear(limits),
        )
        shadow, held = _priced_if_held(exact, network.limit_mw(limits) - circling, day.price_cap)
        exact.hold_limits(limits, held)
        first = np.unique(island, return_index=True)[1][island]
        others = np.flatnonzero(first != np.arange(len(island)))
        rows = exact.rows(len(others), 0, 0)
        exact.put(rows, lmp[others], 1)
        exact.put(rows, lmp[first[others]], -1)
        exact.put(rows, shadow[:, None], factors[:, others])

    # Across a DC line in service: lmp at its end - lmp at its start = forward - reverse price
    limit_mw = network.dc_limit_mw[:, hour]
    rows = exact.rows(len(limit_mw), *(np.where(limit_mw > 0, 0, x) for x in (-np.inf, np.inf)))
    exact.put(rows, lmp[network.dc_ends.T], [[-1], [1]])
    lines = np.flatnonzero((limit_mw > 0) & np.isfinite(limit_mw))
    for sign in (1, -1):
        shadow, held = _priced_if_held(exact, limit_mw[lines], span[1] - span[0])
        exact.put(rows[lines], shadow, -sign)
        exact.hold_dc_lines(hour, lines, np.array(sign), held)
    return lmp


def _priced_if_held(
    exact: PaymentProgram, rent_mw: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """shadow price <= most x held"""
    shadow = exact.columns(len(rent_mw), cost=-rent_mw, upper=most)
    held, rows = exact.columns(len(shadow), upper=1, integer=True), exact.rows(len(shadow), upper=0)
    exact.put(rows, shadow, 1)
    exact.put(rows, held, -most)
    return shadow, held
