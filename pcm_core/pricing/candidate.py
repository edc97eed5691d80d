"""The paper's price rule: the lowest prices that cover every price candidate's offer."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.pricing.space import PriceSpace
from pcm_core.schedule import (
    Outcome,
    Prices,
    Schedule,
    flows_mw,
    may_be_made_whole,
    priced,
    taken_mw,
)
from pcm_core.solver.in_order import solve_in_order
from pcm_core.solver.program import NO_COLUMN, Extension, Program
from schemas.errors import PcmError
from schemas.limits import TOLERANCE_MW

# Two prices closer than this are the same price.
TOLERANCE_PRICE = 1e-6


def is_pivotal(day: MarketDay, on: np.ndarray, output_mw: np.ndarray) -> np.ndarray:
    """Equation (19): whether the other units that are on together fall short of all output."""
    committed_mw = (day.units.capacity_mw * on).sum(axis=0)
    return on & (committed_mw - day.units.capacity_mw < output_mw - TOLERANCE_MW)


def is_candidate(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Equations (18) and (19): units with output, bar price takers and pivotal units at floor."""
    at_floor = schedule.energy_mw <= day.units.floor_mw + TOLERANCE_MW
    stored = (schedule.charge_mw - schedule.discharge_mw).sum(axis=0)
    # Their output, worked out from demand, which also suits an iterate that does not yet balance.
    output_mw = (taken_mw(day, schedule) + schedule.surplus_mw).sum(axis=0) + stored
    exempt = at_floor & (day.units.price_taker | is_pivotal(day, schedule.on, output_mw))
    return (schedule.energy_mw > TOLERANCE_MW) & ~exempt


def shed_offer(day: MarketDay) -> float:
    return min(day.shortage_price.get("shed", np.inf), day.price_cap)


def lmp_floor(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Equation (10): the least LMP at each bus, from its candidates and the lowest offer."""
    least = np.maximum(
        day.units.lowest_offer, np.where(schedule.shed_mw > TOLERANCE_MW, shed_offer(day), -np.inf)
    )
    last = day.units.last_block_price(schedule.energy_mw)
    np.maximum.at(least, day.units.bus, np.where(is_candidate(day, schedule), last, -np.inf))
    return least


def requirement_prices(day: MarketDay, awards: np.ndarray) -> np.ndarray:
    """Equation (17): the least payment that covers each accepted offer, then the least sum."""
    reserve = day.reserve
    accepted = np.where(awards > TOLERANCE_MW, reserve.offer_price, 0)
    least = (reserve.shortfall_mw(awards) > 0) * day.shortage_price.get("reserve", 0.0)
    if len(reserve.requirements) == 1:
        return np.maximum(least, accepted.max(axis=(0, 1)))
    tight = (reserve.spare_mw(awards) <= TOLERANCE_MW) & (reserve.required_mw > 0)
    lp = Extension()
    price = lp.columns(least.size, lower=least.ravel(), upper=np.where(tight, np.inf, 0).ravel())
    product, resource, hour = np.nonzero(accepted)
    rows = lp.rows(len(hour), lower=accepted[product, resource, hour])
    lp.put(rows, price.reshape(least.shape)[:, hour], reserve.counts[:, product, resource])
    counted = reserve.spare_mw(awards) + reserve.required_mw
    values = solve_in_order(lp.program(), [counted.ravel(), np.ones(least.size)])
    if values is None:
        raise PcmError("The solver could not price the reserve.")
    return values.reshape(least.shape)


def least_lmps(
    day: MarketDay,
    schedule: Schedule,
    hour: int,
    least: np.ndarray,
    limits: np.ndarray,
    cost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """One hour's LMPs and shadow prices with the least payment, then the least congestion rent.

    `cost` is each unit's as-bid energy cost, or -inf where no make-whole is due.
    """
    if not len(limits) and not day.network.topologies[hour].island.any():
        return np.full(len(least), least.max()), np.zeros(0)
    lp = PriceSpace(day, np.array([hour]), limits, schedule.dc_mw, day.price_cap)
    lmp, energy, bus = lp.lmp[:, 0], schedule.energy_mw[:, hour], day.units.bus
    short = np.flatnonzero((cost > least[bus] * energy) & (energy > 0))
    make_whole = lp.columns(len(short))
    covered = lp.rows(len(short), lower=cost[short])  # make-whole + lmp x energy >= its cost
    lp.put(covered, make_whole, 1)
    lp.put(covered, lmp[bus[short]], energy[short])
    program = lp.program()
    np.maximum.at(program.lower, lmp, least)
    program.upper[lmp] = day.price_cap

    width = len(program.cost)
    payment = lp.summing(np.bincount(bus, energy, len(lmp)), width)
    payment[make_whole] = 1
    sold = np.bincount(day.resource_bus, schedule.sold_mw[:, hour], len(lmp))
    rent = lp.summing(taken_mw(day, schedule)[:, hour] - sold, width)
    # An island in which nothing is bought or sold still needs a price of its own.
    idle = lp.summing(1.0 * day.network.topologies[hour].island.any() + 0 * sold, width)
    values = lp.least(program, [payment, rent.round(5), idle])
    if values is None:
        raise PcmError(f"The solver could not price hour {hour + 1}.")
    return values[lmp], values[lp.shadow]


def candidate_prices(
    day: MarketDay,
    schedule: Schedule,
    flows: np.ndarray | None = None,
    earlier: Outcome | None = None,
) -> Prices:
    """Hours in which the schedule is the same as an `earlier` one's keep that one's prices."""
    network, least = day.network, lmp_floor(day, schedule)
    limits = network.binding(flows_mw(day, schedule) if flows is None else flows)[0]
    cost = np.where(may_be_made_whole(day), day.units.energy_cost(schedule.energy_mw), -np.inf)
    lmp, shadow_price, hours = (
        np.zeros(least.shape),
        np.zeros(len(limits)),
        network.parts(limits).hour,
    )
    changed = np.ones(day.hours, bool)
    if earlier:
        pairs = zip(vars(schedule).values(), vars(earlier.schedule).values())
        changed = np.any([(a != b).reshape(-1, day.hours).any(axis=0) for a, b in pairs], axis=0)
        same = ~changed[network.parts(earlier.prices.limits).hour]
        lmp[:], shadow_price[~changed[hours]] = (
            earlier.prices.lmp,
            earlier.prices.shadow_price[same],
        )
    for t in np.flatnonzero(changed).tolist():
        hourly = least[:, t], limits[hours == t], cost[:, t]
        lmp[:, t], shadow_price[hours == t] = least_lmps(day, schedule, t, *hourly)
    return Prices(lmp, requirement_prices(day, schedule.reserve_mw), limits, shadow_price)


def holding_storage_and_buyers(model: MarketModel, program: Program, schedule: Schedule) -> Program:
    """They set no price under this rule, so they keep the MW that cost least."""
    marked = model.marking(model.charge, model.discharge, model.stored, model.unserved)
    return model.holding(program, schedule, marked)


def _keeping_prices_lawful(
    model: MarketModel, program: Program, schedule: Schedule, prices: Prices
) -> Program:
    """The dispatches of a commitment under which its prices would still be lawful."""
    day, now, lmp = model.day, model.values_of(schedule), prices.lmp + TOLERANCE_PRICE
    reserve = prices.requirement_price + TOLERANCE_PRICE
    program = model.committing(program, schedule)
    for columns, is_dear in (
        (model.blocks, day.units.block_price > lmp[day.units.bus][:, :, None]),
        (model.awards, (day.reserve.offer_price > day.reserve.price_of_awards(reserve))[..., None]),
        (model.shed, shed_offer(day) > lmp),
        (model.short, day.shortage_price.get("reserve", 0) > reserve),
    ):
        # What is barred may keep the sliver it has, which is within the rules' tolerance.
        program = program.narrowed(np.where(is_dear, columns, NO_COLUMN), 0, now[columns])
    from_bus, to_bus = prices.lmp[day.network.dc_ends.T]
    program = program.fixing(
        np.where(np.abs(to_bus - from_bus) > 1e-6, model.dc, NO_COLUMN), schedule.dc_mw
    )

    # A priced limit stays reached, and a priced requirement gets no MW to spare.
    rows, upper = model.limit_rows(prices.limits[prices.shadow_price > 1e-9])
    flow = rows @ now
    program = program.with_rows(rows, np.where(flow > upper - 1e-5, upper, flow), np.inf)
    tight = model.reserve_rows[prices.requirement_price > 1e-9]
    rows = model.program.matrix[tight]
    return program.with_rows(rows, -np.inf, np.maximum(rows @ now, model.program.row_lower[tight]))


def price_and_redispatch(limits: Limits, program: Program, schedule: Schedule) -> Outcome:
    """Price a schedule, then take the least-cost dispatch that keeps those prices lawful.

    The new dispatch may allow lower prices still, so the two steps repeat until prices rest.
    """
    model, day = limits.model, limits.model.day
    outcome = priced(day, schedule, candidate_prices(day, schedule))
    program = holding_storage_and_buyers(model, program, schedule)
    for _ in range(10):
        solution = limits.solve_linear(
            _keeping_prices_lawful(model, program, schedule, outcome.prices)
        )
        if solution.values is None:
            break
        schedule = model.schedule(solution.values)
        prices = candidate_prices(day, schedule, earlier=outcome)
        before, outcome = outcome, priced(day, schedule, prices)
        dearer = outcome.consumer_cost > before.consumer_cost + 0.005 + 1e-9 * abs(before.payment)
        if dearer and outcome.total_cost > before.total_cost - 0.005:  # a tie, so the first stands
            return before
        pairs = zip(
            (prices.lmp, prices.requirement_price),
            (before.prices.lmp, before.prices.requirement_price),
        )
        if all(np.allclose(now, then, rtol=0, atol=1e-5) for now, then in pairs):
            break
    return outcome


def redispatch_again(
    limits: Limits, program: Program, earlier: Schedule, prices: Prices
) -> Outcome | None:
    """An earlier run's commitment under today's inputs, at its prices if they can be kept."""
    keeping = _keeping_prices_lawful(limits.model, program, earlier, prices)
    schedule = limits.dispatch(earlier, keeping) or limits.dispatch(earlier, program)
    return price_and_redispatch(limits, program, schedule) if schedule else None
