"""The paper's price rule: the lowest prices that cover every price candidate's offer."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import (
    Outcome,
    Prices,
    Schedule,
    binding_directions,
    may_be_made_whole,
    priced,
)
from pcm_core.solver.program import NO_COLUMN, Extension, Program
from pcm_core.solver.solve import solve_in_order
from schemas.errors import PcmError
from schemas.limits import TOLERANCE_MW

# Two prices closer than this are the same price.
TOLERANCE_PRICE = 1e-6


def is_pivotal(day: MarketDay, on: np.ndarray) -> np.ndarray:
    """Equation (19): whether the other units that are on together fall short of the load."""
    committed_mw = (day.units.capacity_mw * on).sum(axis=0)
    return on & (committed_mw - day.units.capacity_mw < day.total_load_mw - TOLERANCE_MW)


def is_candidate(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Equations (18) and (19): units with output, bar price takers and pivotal units at floor."""
    at_floor = schedule.energy_mw <= day.units.floor_mw + TOLERANCE_MW
    exempt = at_floor & (day.units.price_taker | is_pivotal(day, schedule.on))
    return (schedule.energy_mw > TOLERANCE_MW) & ~exempt


def lmp_floor(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Equation (10): the least LMP at each bus, from its candidates and the lowest offer."""
    least = np.tile(day.units.lowest_offer, (len(day.network.buses), 1))
    offers = np.where(
        is_candidate(day, schedule), day.units.last_block_price(schedule.energy_mw), -np.inf
    )
    np.maximum.at(least, day.units.bus, offers)
    return least


def reserve_price(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Equation (17): the highest accepted reserve offer."""
    return (day.units.reserve_offer_price * (schedule.reserve_mw > TOLERANCE_MW)).max(axis=0)


def least_lmps(
    day: MarketDay,
    hour: int,
    least: np.ndarray,
    direction: np.ndarray,
    energy_mw: np.ndarray,
    made_whole_cost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Equation (16) for one hour: LMPs and shadow prices with the least payment, then rent.

    `made_whole_cost` is each unit's as-bid energy cost, or -inf where no make-whole is due.
    """
    shadow_price = np.zeros(len(direction))
    lines = np.flatnonzero(direction)
    if not len(lines):
        return np.full(len(least), least.max()), shadow_price
    # LMPs as a linear function of the price at the first bus and each shadow price's size.
    relief = -direction[lines, None] * day.network.shift_factors(lines)
    lmp = np.vstack([np.ones(len(least)), relief]).T
    lp = Extension()
    unknowns = np.append(lp.columns(1, lower=-np.inf), lp.columns(len(lines), upper=day.price_cap))
    lp.put(lp.rows(len(least), least, day.price_cap)[:, None], unknowns, lmp)
    short = np.flatnonzero((made_whole_cost > least[day.units.bus] * energy_mw) & (energy_mw > 0))
    make_whole = lp.columns(len(short))
    covered = lp.rows(len(short), lower=made_whole_cost[short])
    lp.put(covered, make_whole, 1)
    lp.put(covered[:, None], unknowns, energy_mw[short, None] * lmp[day.units.bus[short]])

    payment = np.concatenate([energy_mw @ lmp[day.units.bus], np.ones(len(short))])
    rent = np.concatenate([[0], day.network.limit_mw[lines], np.zeros(len(short))])
    values = solve_in_order(lp.program(), [payment, rent])
    if values is None:
        raise PcmError(f"The solver could not price hour {hour + 1}.")
    shadow_price[lines] = direction[lines] * values[unknowns[1:]]
    return lmp @ values[unknowns], shadow_price


def candidate_prices(
    day: MarketDay,
    schedule: Schedule,
    flows_mw: np.ndarray | None = None,
    earlier: Outcome | None = None,
) -> Prices:
    """Hours in which the schedule is the same as an `earlier` one's keep that one's prices."""
    energy = schedule.energy_mw
    least = lmp_floor(day, schedule)
    direction = binding_directions(day, day.flows_mw(energy) if flows_mw is None else flows_mw)
    cost = np.where(may_be_made_whole(day), day.units.energy_cost(energy), -np.inf)
    lmp, shadow_price = np.zeros(least.shape), np.zeros(direction.shape)
    changed = np.ones(day.hours, bool)
    if earlier:
        lmp[:], shadow_price[:] = earlier.prices.lmp, earlier.prices.shadow_price
        before = earlier.schedule
        changed = ((energy != before.energy_mw) | (schedule.on != before.on)).any(axis=0)
    for t in np.flatnonzero(changed):
        hourly = least[:, t], direction[:, t], energy[:, t], cost[:, t]
        lmp[:, t], shadow_price[:, t] = least_lmps(day, int(t), *hourly)
    return Prices(lmp, shadow_price, reserve_price(day, schedule))


def _keeping_prices_lawful(model: MarketModel, outcome: Outcome) -> Program:
    """The dispatches of a commitment under which its prices would still be lawful."""
    day, schedule, prices = model.day, outcome.schedule, outcome.prices
    # What is barred may keep the sliver it has, which is within the rules' tolerance.
    above_floor = day.units.fill_blocks(schedule.energy_mw) - day.units.fill_blocks(
        day.units.floor_mw
    )
    barred = day.units.block_price > prices.lmp[day.units.bus][:, :, None] + TOLERANCE_PRICE
    dear = day.units.reserve_offer_price > prices.reserve_price + TOLERANCE_PRICE
    program = (
        model.committing(model.program, schedule)
        .narrowed(np.where(barred, model.blocks, NO_COLUMN), 0, np.maximum(above_floor, 0))
        .narrowed(np.where(dear, model.reserve, NO_COLUMN), 0, schedule.reserve_mw)
    )
    lines, hours = np.nonzero(np.abs(prices.shadow_price) > 1e-9)
    rows, load_flow = model.flow_rows(lines, hours)
    forward = prices.shadow_price[lines, hours] > 0
    flow = np.abs(day.flows_mw(schedule.energy_mw)[lines, hours])
    limit = day.network.limit_mw[lines]
    held = np.where(flow > limit - 1e-5, limit, flow)
    return program.with_rows(
        rows,
        np.where(forward, load_flow + held, -np.inf),
        np.where(forward, np.inf, load_flow - held),
    )


def price_and_redispatch(limits: Limits, schedule: Schedule) -> Outcome:
    """Price a schedule, then take the least-cost dispatch that keeps those prices lawful.

    The new dispatch may allow lower prices still, so the two steps repeat until prices rest.
    """
    model, day = limits.model, limits.model.day
    outcome = priced(day, schedule, candidate_prices(day, schedule))
    for _ in range(10):
        solution = limits.solve_linear(_keeping_prices_lawful(model, outcome))
        if solution.values is None:
            break
        schedule = model.schedule(solution.values)
        before, after = outcome, priced(day, schedule, candidate_prices(day, schedule))
        if after.payment > before.payment + 0.005 + 1e-9 * abs(before.payment):
            break
        outcome = after
        if np.allclose(after.prices.lmp, before.prices.lmp, rtol=0, atol=1e-5) and np.array_equal(
            after.prices.reserve_price, before.prices.reserve_price
        ):
            break
    return outcome
