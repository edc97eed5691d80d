"""The price candidates of a schedule, and the least prices that cover their offers."""

from collections.abc import Iterable

import numpy as np

from pcm_core.day import MarketDay
from pcm_core.day.balance import flows_mw, taken_mw
from pcm_core.model.market import MarketModel
from pcm_core.network.price_space import PriceSpace
from pcm_core.schedule import Prices, Schedule
from pcm_core.solver.budget import Budget
from pcm_core.solver.in_order import solve_in_order
from pcm_core.solver.program import Extension
from pcm_schemas.errors import PcmError
from pcm_schemas.limits import TOLERANCE_MW

# Two prices closer than this are the same price.
TOLERANCE_PRICE = 1e-6


def is_pivotal(day: MarketDay, on: np.ndarray, output_mw: np.ndarray) -> np.ndarray:
    """Mark the units without which those that are on fall short of all output: equation (19)."""
    committed_mw = (day.units.capacity_mw * on).sum(axis=0)
    return on & (committed_mw - day.units.capacity_mw < output_mw - TOLERANCE_MW)


def is_candidate(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Mark the price candidates, by unit and hour: equations (18) and (19).

    They are the units with output, but for price takers and pivotal units at minimum output.
    """
    at_minimum = schedule.energy_mw <= day.units.min_output_mw + TOLERANCE_MW
    stored = (schedule.charge_mw - schedule.discharge_mw).sum(axis=0)
    # Their output, worked out from demand, which also suits an iterate that does not yet balance.
    output_mw = (taken_mw(day, schedule) + schedule.surplus_mw).sum(axis=0) + stored
    exempt = at_minimum & (day.units.price_taker | is_pivotal(day, schedule.on, output_mw))
    return (schedule.energy_mw > TOLERANCE_MW) & ~exempt


def shed_offer(day: MarketDay) -> float:
    """Return the price at which shed load is a candidate."""
    return min(day.shortage_price.get("shed", np.inf), day.price_cap)


def lmp_lower_bounds(day: MarketDay, schedule: Schedule) -> np.ndarray:
    """Return the least LMP by bus and hour, from candidates and the lowest offer: equation (10)."""
    shed = np.where(schedule.shed_mw > TOLERANCE_MW, shed_offer(day), -np.inf)
    least = np.maximum(day.units.lowest_offer, shed)
    last = day.units.last_block_price(schedule.energy_mw)
    np.maximum.at(least, day.units.bus, np.where(is_candidate(day, schedule), last, -np.inf))
    return least


def requirement_prices(day: MarketDay, awards: np.ndarray, budget: Budget) -> np.ndarray:
    """Return the reserve prices that cover each accepted offer at least payment: equation (17)."""
    reserve = day.reserve
    accepted = np.where(awards > TOLERANCE_MW, reserve.offer_price, 0)
    least = np.where(reserve.shortfall_mw(awards) > 0, day.shortage_price.get("reserve", 0.0), 0)
    if len(reserve.requirements) == 1:
        return np.maximum(least, accepted.max(axis=(0, 1)))
    lp = Extension()
    most = np.where(reserve.is_tight(awards), np.inf, 0)
    price = lp.columns(least.size, lower=least.ravel(), upper=most.ravel()).reshape(least.shape)
    # The prices of the requirements that an award counts toward add up to its offer or more.
    product, resource, hour = np.nonzero(accepted)
    covered = lp.rows(len(hour), lower=accepted[product, resource, hour])
    lp.put(covered, price[:, hour], reserve.counts[:, product, resource])
    objectives = [reserve.counted_mw(awards).ravel(), np.ones(least.size)]
    if (values := solve_in_order(lp.program(), objectives, budget)) is None:
        raise PcmError("The solver could not price the reserve.")
    return values[price]


def least_lmps(
    day: MarketDay,
    schedule: Schedule,
    hour: int,
    lowest: np.ndarray,
    limits: np.ndarray,
    owed: np.ndarray,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """Return one hour's LMPs and shadow prices: the least payment, then the least rent.

    `lowest` bounds each LMP. `owed` is each unit's as-bid energy cost, or -inf with no make-whole.
    """
    has_islands = day.network.topologies[hour].island.any()
    if not len(limits) and not has_islands:
        return np.full(len(lowest), lowest.max()), np.zeros(0)
    lp = PriceSpace(day.network, np.array([hour]), limits, schedule.dc_mw, day.price_cap)
    lmp, energy_mw, bus = lp.lmp[:, 0], schedule.energy_mw[:, hour], day.units.bus
    # make-whole + lmp x energy >= its cost, for each unit that its lowest LMP leaves short
    short = np.flatnonzero((owed > lowest[bus] * energy_mw) & (energy_mw > 0))
    make_whole, covered = lp.columns(len(short)), lp.rows(len(short), lower=owed[short])
    lp.put(covered, make_whole, 1)
    lp.put(covered, lmp[bus[short]], energy_mw[short])
    program = lp.program()
    np.maximum.at(program.lower, lmp, lowest)
    program.upper[lmp] = day.price_cap

    width = len(program.cost)
    payment = lp.summing(np.bincount(bus, energy_mw, len(lmp)), width)
    payment[make_whole] = 1
    sold_mw = np.bincount(day.resource_bus, schedule.sold_mw[:, hour], len(lmp))
    rent = lp.summing(taken_mw(day, schedule)[:, hour] - sold_mw, width).round(5)
    objectives = [payment, rent]
    if has_islands:  # one in which nothing is bought or sold still needs a price of its own
        objectives.append(lp.summing(np.ones(len(lmp)), width))
    if (values := lp.least(program, objectives, budget)) is None:
        raise PcmError(f"The solver could not price hour {hour + 1}.")
    return values[lmp], values[lp.shadow]


def candidate_prices(model: MarketModel, schedule: Schedule, budget: Budget) -> Prices:
    """Return a schedule's prices under this rule, rounded as they are published."""
    day = model.day
    limits = day.network.binding(flows_mw(day, schedule))[0]
    return price_hours(day, schedule, limits, range(day.hours), budget).rounded()


def price_hours(
    day: MarketDay, schedule: Schedule, limits: np.ndarray, hours: Iterable[int], budget: Budget
) -> Prices:
    """Return some hours' prices, with these limits binding. LMPs are 0 in the other hours."""
    lowest, limit_hour = lmp_lower_bounds(day, schedule), day.network.parts(limits).hour
    owed = np.where(day.made_whole_in_pricing, day.units.energy_cost(schedule.energy_mw), -np.inf)
    lmp, shadow_price = np.zeros(lowest.shape), np.zeros(len(limits))
    for t in hours:
        own = limit_hour == t
        lmp[:, t], shadow_price[own] = least_lmps(
            day, schedule, t, lowest[:, t], limits[own], owed[:, t], budget
        )
    return Prices(lmp, requirement_prices(day, schedule.reserve_mw, budget), limits, shadow_price)
