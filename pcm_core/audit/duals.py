"""Checks of the `dual` rule, which rest on each resource's own best response to the prices."""

import numpy as np
from scipy import sparse

from pcm_core.audit.case import NEAR_MW, NEAR_PRICE, PERHAPS_NEAR_MW, SURELY_NEAR_MW, Case, Findings
from pcm_core.audit.lp import Lp, Term
from pcm_core.audit.network import Grid
from pcm_core.audit.prices import PriceSpace, shadow_prices
from pcm_core.audit.reserve import Requirements
from pcm_core.audit.response import Response


def _require_no_gain(
    prices: Lp, response: Response, lmp: np.ndarray, requirement_price: np.ndarray
) -> None:
    """Add each resource's optimality (KKT) conditions, with a multiplier for each binding limit."""
    matrix, low, high, bounds = response.lp.arrays()
    now, used = response.now, matrix @ response.now
    at_low, at_high = used <= low + SURELY_NEAR_MW, used >= high - SURELY_NEAR_MW
    tight = np.flatnonzero(at_low | at_high)
    multiplier = prices.variables(
        len(tight), np.where(at_high[tight], -np.inf, 0), np.where(at_low[tight], np.inf, 0)
    )
    is_offered = bounds[response.awards, 1] > 0
    need, product, resource, hour = np.nonzero(response.needs.counts[..., None] * is_offered)
    entries = matrix[tight].tocoo()
    # Each quantity, a price that it earns, and how much of it.
    earnings = [
        np.broadcast_arrays(response.blocks, lmp[:, :, None], 1.0),
        np.broadcast_arrays(response.charge, lmp, -1.0),
        np.broadcast_arrays(
            response.awards[product, resource, hour], requirement_price[need, hour], 1.0
        ),
        np.broadcast_arrays(entries.col, multiplier[entries.row], entries.data),
    ]
    rows, columns, values = (np.concatenate(part, axis=None) for part in zip(*earnings))
    earns = sparse.csr_array((values, (rows, columns)), (len(now), columns.max() + 1))
    can_fall, can_rise = now > bounds[:, 0] + SURELY_NEAR_MW, now < bounds[:, 1] - SURELY_NEAR_MW
    cost = response.cost
    prices.add_rows(earns, np.where(can_fall, cost, -np.inf), np.where(can_rise, cost, np.inf))


def _price_ranges(case: Case, needs: Requirements) -> list[np.ndarray]:
    """Return the bounds that buyers and shortages put on LMPs, then on requirement prices."""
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


def _worth_within_tolerance(case: Case, response: Response) -> float:
    """Return what could be earned from MW so near a limit that they count as on it."""
    near_limit_mw = np.concatenate([mw[mw <= PERHAPS_NEAR_MW] for mw in response.room_mw()])
    prices = np.concatenate([case.lmp, response.cost, response.needs.award_price], axis=None)
    one_in_each_hour = NEAR_MW * np.abs(case.lmp).max(axis=0).sum()
    return float(one_in_each_hour + near_limit_mw.sum() * np.ptp(prices))


def _is_on_edge(response: Response) -> bool:
    """Whether a quantity is just the tolerance from a limit, which may or may not then bind."""
    matrix, low, high, bounds = response.lp.arrays()
    now, used = response.now, matrix @ response.now
    gaps = np.concatenate([now - bounds[:, 0], bounds[:, 1] - now, used - low, high - used])
    return bool(((gaps > SURELY_NEAR_MW) & (gaps <= PERHAPS_NEAR_MW)).any())


def check_dual_prices(case: Case, grid: Grid, needs: Requirements, response: Response) -> Findings:
    """Check that the prices are duals of the dispatch, and the ones that the rule selects.

    Prices at which nobody gains by changing their MW also prove that the dispatch costs least.
    """
    lost = response.lost_opportunity
    if lost is not None and lost > response.allowance + _worth_within_tolerance(case, response):
        yield f"units could earn {lost:,.2f} more by changing output, so these are not duals"
        return
    low, high, least, most = _price_ranges(case, needs)
    space, sizes = PriceSpace(case, grid, range(case.hours), np.inf), shadow_prices(grid)[0]
    lp, misfit = space.lp, np.abs(case.lmp - case.lmp.clip(low, high)).max()
    misfit = max(misfit, np.abs(needs.price - needs.price.clip(least, most)).max())
    lp.between([(space.lmp, 1.0)], low, high)
    # An element's shadow prices sum to the overload price if it is overloaded, else to no more.
    if price := case.penalty["overload"]:
        for element, mw in grid.overload.items():
            due = price if mw else 0
            total = sum(s for x, s in sizes.items() if x.element == element)
            misfit = max(misfit, total - price, due - total)
            own = np.array([[n for x, n in space.shadow.items() if x.element == element]], int)
            lp.between([(own, 1.0)], np.array([due]), np.array([price]))
    if misfit > NEAR_PRICE:
        yield "a buyer or a shortage would gain by changing its MW, so these are not duals"
        return
    reserve_price = lp.variables(least.shape, least, most, needs.price)
    _require_no_gain(lp, response, space.lmp[case.bus], reserve_price)

    lmp, first, count = np.unique(space.lmp, return_index=True, return_counts=True)
    stray, cap = lp.variables((len(lmp), 2), 0, np.inf, 0), case.settings.price_cap
    lp.between(
        [(lmp, 1.0), (stray, np.array([1.0, -1.0]))],
        case.lowest_offer[first % case.hours],
        np.full(len(lmp), cap),
    )
    strays: list[Term] = [(stray, count[:, None])]
    strayed = float(np.abs(case.lmp - case.lmp.clip(case.lowest_offer, cap)).sum())
    is_on_edge = _is_on_edge(response)
    least_stray = lp.minimum(strays) if strayed or is_on_edge else 0.0
    if least_stray is None:
        yield "the dispatch has no duals, so it does not have the least cost"
    elif strayed > least_stray + NEAR_PRICE + 1e-6 * case.lmp.size:
        yield "other duals stray less outside the range from lowest offer to price cap"
    elif not is_on_edge or strayed > least_stray - NEAR_PRICE:
        lp.cap(strays, least_stray + 1e-6 + 1e-9 * least_stray)
        paid = float((needs.price * needs.counted).sum())
        yield from space.check_least("the day", case.sold, [(reserve_price, needs.counted)], paid)
