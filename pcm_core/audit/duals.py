"""Checks that rest on each unit's own best response: lost opportunity, and the `dual` rule."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pcm_core.audit.case import NEAR_MW, NEAR_PRICE, Case, Findings
from pcm_core.audit.lp import Lp, Term
from pcm_core.audit.physics import initial_above_minimum
from pcm_core.audit.prices import PriceSpace


@dataclass(frozen=True, eq=False)
class _Room:
    """What each unit may do in each hour, given its on and off hours. No limit is infinite."""

    least: np.ndarray  # energy
    most: np.ndarray  # energy
    shared: np.ndarray  # energy + reserve
    reserve: np.ndarray
    rise: np.ndarray  # energy + reserve - the last hour's energy; hour 1 leaves that out
    fall: np.ndarray  # the last hour's energy - energy


def _room(case: Case) -> _Room:
    on, generating = case.on, case.on & ~case.idle
    last = on & np.hstack([~on[:, 1:], np.zeros((len(on), 1), bool)])
    shared = np.minimum(
        case.capacity, np.where(on & ~case.was_on & ~case.unbound, case.unit("startup_mw"), np.inf)
    )
    shared = np.minimum(shared, np.where(last, case.unit("shutdown_mw"), np.inf))
    minimum = case.unit("p_min_mw") * on
    step = minimum - np.hstack([-initial_above_minimum(case), minimum[:, :-1]])
    binds = (on | case.was_on) & ~np.isnan(step) & (case.capacity > 0).any(axis=1, keepdims=True)
    return _Room(
        least=np.minimum(case.floor, case.capacity) * generating,
        most=case.capacity * generating,
        shared=np.where(on, shared, np.inf),
        reserve=case.reserve_mw * on,
        rise=np.where(binds, case.unit("ramp_up_mw") + step, np.inf),
        fall=np.where(binds, case.unit("ramp_down_mw") - step, np.inf),
    )


def _earlier(values: np.ndarray) -> np.ndarray:
    """Each hour's previous value, with zeros for hour 1."""
    return np.concatenate([np.zeros_like(values[:, :1]), values[:, :-1]], axis=1)


@lru_cache(maxsize=1)
def _lost_opportunity(case: Case) -> float | None:
    room, lp = _room(case), Lp()
    edges = case.block_from, case.block_to
    low, high = (np.clip(mw[:, :, None], *edges) - edges[0] for mw in (room.least, room.most))
    blocks = lp.variables(low.shape, low, high)
    reserve = lp.variables(room.reserve.shape, 0, room.reserve)
    depth = blocks.shape[2]
    now, before = blocks.reshape(-1, depth), _earlier(blocks).reshape(-1, depth)
    not_first = _earlier(np.ones(reserve.shape)).reshape(-1, 1)
    lp.at_most([(now, 1.0), (reserve.ravel(), 1.0)], room.shared.ravel())
    lp.at_most([(now, 1.0), (reserve.ravel(), 1.0), (before, -not_first)], room.rise.ravel())
    lp.at_most([(now, -1.0), (before, not_first)], room.fall.ravel())
    lmp, margin = case.lmp[case.bus], case.reserve_price - case.reserve_offer
    best = lp.minimum([(blocks, case.block_price - lmp[:, :, None]), (reserve, -margin)])
    profit = lmp * case.energy - case.energy_cost + margin * case.reserve
    return None if best is None else -best - float(profit.sum())


def _allowance(case: Case) -> float:
    return 0.02 + 2e-6 * float(case.capacity.sum())


def check_lost_opportunity(case: Case) -> Findings:
    lost, published = _lost_opportunity(case), float(case.result.summary.lost_opportunity_cost)
    if lost is None:
        yield "the lost opportunity cost could not be worked out"
    elif abs(max(lost, 0) - published) > _allowance(case):
        yield f"lost_opportunity_cost is {published:,.2f}, but should be {lost:,.2f}"


def check_dual_prices(case: Case) -> Findings:
    """Prices that leave no unit anything to gain prove that the dispatch costs least."""
    lost = _lost_opportunity(case)
    price_step = float(np.abs(case.lmp).max(axis=0).sum())
    if lost is not None and lost > _allowance(case) + NEAR_MW * price_step:
        yield f"units could earn {lost:,.2f} more by changing output, so these are not duals"
        return

    space = PriceSpace(case, np.arange(case.hours), np.inf)
    lp = space.lp
    reserve_price = lp.variables(case.hours, 0, np.inf)
    space.payment.append((reserve_price, case.requirement))
    space.paid += float(case.reserve_price @ case.requirement)
    _no_unit_gains(case, lp, space.lmp[case.bus], reserve_price)

    stray = lp.variables(space.lmp.size, 0, np.inf)
    lowest = np.broadcast_to(case.lowest_offer, space.lmp.shape)
    cap = np.full(space.lmp.shape, case.settings.price_cap)
    lp.at_least([(space.lmp.ravel(), 1.0), (stray, 1.0)], lowest.ravel())
    lp.at_most([(space.lmp.ravel(), 1.0), (stray, -1.0)], cap.ravel())
    strayed = float(np.abs(case.lmp - case.lmp.clip(lowest, cap)).sum())
    least = lp.minimum([(stray, 1.0)])
    if least is None:
        yield "the dispatch has no duals, so it does not have the least bid cost"
    elif strayed > least + NEAR_PRICE + 1e-6 * case.lmp.size:
        yield "other duals stray less outside the range from lowest offer to price cap"
    else:
        lp.cap([(stray, 1.0)], least + 1e-9)
        yield from space.check_least("the day")


def _no_unit_gains(case: Case, lp: Lp, lmp: np.ndarray, reserve_price: np.ndarray) -> None:
    """Each unit's optimality conditions, with a multiplier on each limit that it sits at."""
    room, energy, reserve = _room(case), case.energy, case.reserve
    change = energy - _earlier(energy)
    shared, rise, fall = (
        lp.variables(energy.shape, 0, np.where(used >= limit - NEAR_MW, np.inf, 0))
        for used, limit in (
            (energy + reserve, room.shared),
            (change + reserve, room.rise),
            (-change, room.fall),
        )
    )
    not_last = np.arange(case.hours) < case.hours - 1
    net_energy: list[Term] = [
        (lmp, 1.0),
        (shared, -1.0),
        (rise, -1.0),
        (fall, 1.0),
        (np.roll(rise, -1, axis=1), 1.0 * not_last),
        (np.roll(fall, -1, axis=1), -1.0 * not_last),
    ]
    net_reserve: list[Term] = [(reserve_price, 1.0), (shared, -1.0), (rise, -1.0)]
    real, mw = case.block_to > 0, energy[:, :, None]
    last_mw = np.where(real & (mw > case.block_from + NEAR_MW), case.block_price, -np.inf)
    next_mw = np.where(real & (mw < case.block_to - NEAR_MW), case.block_price, np.inf)
    can_fall, can_rise = energy > room.least + NEAR_MW, energy < room.most - NEAR_MW
    for terms, low, high in (
        (
            net_energy,
            np.where(can_fall, last_mw.max(axis=2), -np.inf),
            np.where(can_rise, next_mw.min(axis=2), np.inf),
        ),
        (
            net_reserve,
            np.where(reserve > NEAR_MW, case.reserve_offer, -np.inf),
            np.where(reserve < room.reserve - NEAR_MW, case.reserve_offer, np.inf),
        ),
    ):
        flat = [
            (np.broadcast_to(columns, low.shape).ravel(), np.broadcast_to(value, low.shape).ravel())
            for columns, value in terms
        ]
        lp.at_least(flat, low.ravel())
        lp.at_most(flat, high.ravel())
