"""Checks that rest on each resource's own best response: lost opportunity, and the `dual` rule."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pcm_core.audit.case import NEAR_MW, NEAR_PRICE, Case, Findings
from pcm_core.audit.lp import Lp, Term
from pcm_core.audit.network import Grid
from pcm_core.audit.physics import initial_above_minimum, least_stored_mwh, stored_mwh
from pcm_core.audit.prices import PriceSpace, shadow_prices
from pcm_core.audit.reserve import Requirements


def _earlier(values: np.ndarray) -> np.ndarray:
    """Each hour's previous value, with zeros for hour 1."""
    return np.concatenate([np.zeros_like(values[:, :1]), values[:, :-1]], axis=1)


class Response:
    """What every unit and store may do, given its on and off hours, as one linear program."""

    def __init__(self, case: Case, needs: Requirements) -> None:
        self.case, self.needs, self.lp = case, needs, Lp()
        lp, on, offer, generating = self.lp, case.on, case.offer, case.on & ~case.idle
        floor = np.minimum(case.floor, case.capacity) * generating
        low, high, now = (
            np.clip(mw[:, :, None], offer.start, offer.to) - offer.start
            for mw in (floor, case.capacity * generating, case.energy)
        )
        self.blocks, self.charge = (
            lp.variables(low.shape, low, high),
            lp.variables(on.shape, 0, case.unit("charge_mw", 0) * on),
        )
        most = case.reserve_mw * on
        most[2] += np.minimum(case.reserve_mw[2], case.capacity) * ~on
        self.awards = lp.variables(most.shape, 0, most)
        stored = lp.variables(on.shape, least_stored_mwh(case), case.unit("capacity_mwh", 0))
        self.now = np.concatenate(
            [a.ravel() for a in (now, case.charge, case.awards, stored_mwh(case))]
        )
        self.cost = np.zeros(len(self.now))
        self.cost[self.blocks], self.cost[self.awards] = offer.price, case.reserve_offer

        def where(marked: np.ndarray, limit: np.ndarray) -> np.ndarray:
            return np.where(np.broadcast_to(marked, on.shape), limit, np.inf)

        up, down = np.moveaxis(self.awards[:3], 0, 2), self.awards[3]
        gain, loss = (
            case.unit("charge_efficiency", 1),
            1 / case.unit("discharge_efficiency", 1)[:, :, None],
        )
        energy, not_first = self.blocks, _earlier(np.ones(on.shape))
        last = on & np.hstack([~on[:, 1:], np.zeros((len(on), 1), bool)])
        shared = np.minimum(
            where(on & ~case.was_on & ~case.unbound, case.unit("startup_mw")),
            where(last, case.unit("shutdown_mw")),
        )
        needed = on & (most[:3].any(axis=0) | (shared < case.capacity))
        lp.at_most(
            [(energy, 1.0), (up, 1.0), (self.charge, -1.0)],
            where(needed, np.minimum(shared, case.capacity)),
        )
        lp.at_most(
            [(energy, -1.0), (down, 1.0), (self.charge, 1.0)],
            where(most[3] > 0, case.unit("charge_mw", 0) - floor),
        )
        lp.at_most([(energy, 1.0)], case.daily_mwh)

        minimum = case.unit("p_min_mw", 0) * on
        step = minimum - np.hstack([-initial_above_minimum(case), minimum[:, :-1]])
        binds = (
            (on | case.was_on) & ~np.isnan(step) & (case.capacity > 0).any(axis=1, keepdims=True)
        )
        before = _earlier(energy), not_first[:, :, None]
        rise: list[Term] = [(energy, 1.0), (up, 1.0 * on[:, :, None]), (before[0], -before[1])]
        lp.at_most(rise, where(binds, case.unit("ramp_up_mw") + step))
        lp.at_most([(energy, -1.0), before], where(binds, case.unit("ramp_down_mw") - step))

        initial = np.where(case.is_store, case.unit("initial_mwh", 0) * (1 - not_first), np.inf)
        lp.equal(
            [(stored, 1.0), (_earlier(stored), -not_first), (self.charge, -gain), (energy, loss)],
            initial,
        )
        charge_mw, discharge_mw = case.unit("charge_mw", 0), case.unit("discharge_mw", 1)
        ratio = discharge_mw / np.where(charge_mw > 0, charge_mw, np.inf)
        lp.at_most([(energy, 1.0), (self.charge, ratio)], where(case.is_store, discharge_mw))
        lp.at_most([(up, loss), (stored, -1.0)], where(case.is_store, np.zeros(1)))
        lp.at_most([(down, gain), (stored, 1.0)], where(case.is_store, case.unit("capacity_mwh")))

    @cached_property
    def lost_opportunity(self) -> float | None:
        loss, lmp = self.cost.copy(), self.case.lmp[self.case.bus]
        loss[self.blocks] -= lmp[:, :, None]
        loss[self.charge] += lmp
        loss[self.awards] -= self.needs.award_price
        best = self.lp.minimum([(np.arange(len(loss)), loss)])
        return None if best is None else float(loss @ self.now) - best

    def require_no_gain(self, prices: Lp, lmp: np.ndarray, requirement_price: np.ndarray) -> None:
        """The optimality conditions, with a multiplier on each limit that a resource sits at."""
        matrix, low, high, bounds = self.lp.arrays()
        used = matrix @ self.now
        tight = np.flatnonzero((used <= low + NEAR_MW) | (used >= high - NEAR_MW))
        sides = ((used >= high - NEAR_MW, -np.inf), (used <= low + NEAR_MW, np.inf))
        multiplier = prices.variables(
            len(tight), *(np.where(at[tight], most, 0) for at, most in sides)
        )
        n, product, resource, hour = np.nonzero(
            self.needs.counts[..., None] * (bounds[self.awards, 1] > 0)
        )
        entries = matrix[tight].tocoo()
        terms = [
            (self.blocks, lmp[:, :, None], 1.0),
            (self.charge, lmp, -1.0),
            (self.awards[product, resource, hour], requirement_price[n, hour], 1.0),
            (entries.col, multiplier[entries.row], entries.data),
        ]
        rows, columns, values = (
            np.concatenate([a.ravel() for a in part])
            for part in zip(*(np.broadcast_arrays(*t) for t in terms))
        )
        can_fall, can_rise = self.now > bounds[:, 0] + NEAR_MW, self.now < bounds[:, 1] - NEAR_MW
        earns = sparse.csr_array((values, (rows, columns)), (len(self.now), columns.max() + 1))
        prices.add_rows(
            earns, np.where(can_fall, self.cost, -np.inf), np.where(can_rise, self.cost, np.inf)
        )


def _allowance(case: Case) -> float:
    return (
        0.02
        + 2e-6 * float(case.capacity.sum())
        + 4e-6 * float(np.abs(case.lmp[case.bus] * case.on).sum())
    )


def check_lost_opportunity(case: Case, response: Response) -> Findings:
    lost, published = response.lost_opportunity, float(case.result.summary.lost_opportunity_cost)
    if lost is None:
        yield "the lost opportunity cost could not be worked out"
    elif abs(max(lost, 0) - published) > _allowance(case):
        yield f"lost_opportunity_cost is {published:,.2f}, but should be {lost:,.2f}"


def _price_ranges(case: Case, needs: Requirements) -> list[np.ndarray]:
    """The least and most LMPs and requirement prices that buyers and shortages allow."""
    low, high, bids = np.full(case.lmp.shape, -np.inf), np.full(case.lmp.shape, np.inf), case.bids
    np.maximum.at(
        low, case.buyer_bus, np.where(bids.has_room(case.served), bids.price, -np.inf).max(axis=2)
    )
    np.minimum.at(
        high, case.buyer_bus, np.where(bids.in_use(case.served), bids.price, np.inf).min(axis=2)
    )
    shed, surplus, short = (case.penalty[kind] or np.inf for kind in ("shed", "surplus", "reserve"))
    low = np.maximum(np.where(case.shed > NEAR_MW, shed, -surplus), low)
    high = np.minimum(np.where(case.shed < case.load - NEAR_MW, shed, np.inf), high)
    high = np.minimum(np.where(case.surplus > NEAR_MW, -surplus, np.inf), high)
    return [
        low,
        high,
        np.where(needs.short > 0, short, 0),
        np.where(needs.tight & (needs.mw > 0), short, 0),
    ]


def check_dual_prices(case: Case, grid: Grid, needs: Requirements, response: Response) -> Findings:
    """Prices that leave nobody anything to gain prove that the dispatch costs least."""
    lost, (low, high, least, most) = response.lost_opportunity, _price_ranges(case, needs)
    if lost is not None and lost > _allowance(case) + NEAR_MW * float(
        np.abs(case.lmp).max(axis=0).sum()
    ):
        yield f"units could earn {lost:,.2f} more by changing output, so these are not duals"
        return
    space, sizes = PriceSpace(case, grid, range(case.hours), np.inf), shadow_prices(grid)[0]
    lp, misfit = space.lp, np.abs(case.lmp - case.lmp.clip(low, high)).max()
    misfit = max(misfit, np.abs(needs.price - needs.price.clip(least, most)).max())
    lp.between([(space.lmp, 1.0)], low, high)
    # An element's shadow prices sum to the overload price if it is overloaded, else to no more.
    for element, mw in grid.overload.items() if (price := case.penalty["overload"]) else ():
        total = sum(size for limit, size in sizes.items() if limit.element == element)
        misfit = max(misfit, total - price, (price - total) * (mw > 0))
        own = np.array([[n for limit, n in space.shadow.items() if limit.element == element]], int)
        lp.between([(own, 1.0)], np.array([price * (mw > 0)]), np.array([price]))
    if misfit > NEAR_PRICE:
        yield "a buyer or a shortage would gain by changing its MW, so these are not duals"
        return
    reserve_price = lp.variables(least.shape, least, most, needs.price)
    response.require_no_gain(lp, space.lmp[case.bus], reserve_price)

    lmp, first, count = np.unique(space.lmp, return_index=True, return_counts=True)
    stray, cap = lp.variables((len(lmp), 2), 0, np.inf, 0), case.settings.price_cap
    lp.between(
        [(lmp, 1.0), (stray, np.array([1.0, -1.0]))],
        case.lowest_offer[first % case.hours],
        np.full(len(lmp), cap),
    )
    strays: list[Term] = [(stray, count[:, None])]
    strayed = float(np.abs(case.lmp - case.lmp.clip(case.lowest_offer, cap)).sum())
    least_stray = lp.minimum(strays) if strayed else 0.0
    if least_stray is None:
        yield "the dispatch has no duals, so it does not have the least cost"
    elif strayed > least_stray + NEAR_PRICE + 1e-6 * case.lmp.size:
        yield "other duals stray less outside the range from lowest offer to price cap"
    else:
        lp.cap(strays, least_stray + 1e-6 + 1e-9 * least_stray)
        paid = float((needs.price * needs.counted).sum())
        yield from space.check_least("the day", case.sold, [(reserve_price, needs.counted)], paid)
