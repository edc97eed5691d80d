"""Checks of the `fast_start` rule: the pricing run is feasible, and the prices are its duals.

The run publishes the pricing run's MW. Prices that leave nobody there anything to gain prove that
those MW cost least, so the audit need not solve for them.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from pcm_core.audit.case import NEAR_MW, Case, Curves, Findings, where
from pcm_core.audit.duals import check_dual_prices
from pcm_core.audit.network import Grid
from pcm_core.audit.physics import check_buyers_and_shortages, startup_costs
from pcm_core.audit.prices import check_price_structure
from pcm_core.audit.reserve import Requirements
from pcm_core.audit.response import Response
from pcm_schemas.rows import RESERVE_PRODUCTS

Point = tuple[float, float]  # MW and $


def check_fast_start_prices(real: Case, real_grid: Grid) -> Findings:
    """Check that the published pricing run is feasible, and that the prices are its duals."""
    case, dc_mw = _pricing_run(real, real_grid)
    grid, needs = real_grid.redispatched(case, dc_mw), Requirements(case)
    response = Response(case, needs)
    findings = [
        *_check_resources(case, response),
        *check_buyers_and_shortages(case),
        *needs.check_met(),
        *needs.check_priced(),
        *grid.check_balance_and_limits(),
        *check_price_structure(case, grid),
    ]
    for finding in findings or check_dual_prices(case, grid, needs, response):
        yield f"in the pricing run, {finding}"


def _check_resources(case: Case, response: Response) -> Findings:
    is_outside = (case.energy < 0) | (case.energy > case.capacity + NEAR_MW)
    yield from where(is_outside, "unit", case.units, "its energy is outside its offer")
    matrix, low, high, bounds = response.lp.arrays()
    used, now = matrix @ response.now, response.now
    # A storage unit's row has MW times a ratio of its ratings.
    allowed_mw = NEAR_MW * abs(matrix).max(axis=1).toarray().clip(min=1) if len(used) else 0
    broken_rows = np.maximum(low - used, used - high) > allowed_mw
    is_broken = np.maximum(bounds[:, 0] - now, now - bounds[:, 1]) > NEAR_MW
    is_broken[matrix[broken_rows].indices] = True
    own = is_broken[response.blocks].any(axis=2) | is_broken[response.awards].any(axis=0)
    own |= is_broken[response.charge] | is_broken[response.stored]
    yield from where(own, "unit", case.units, "is outside its own limits")


def _pricing_run(real: Case, grid: Grid) -> tuple[Case, np.ndarray]:
    """Return the case with the pricing run's offers and MW, and its flows on DC lines."""
    is_changed = (real.unit("fast_start", 0) > 0) & real.on & ~real.price_taker
    rows = real.result.pricing_dispatch
    kinds: dict[str, tuple[np.ndarray, Sequence[object]]] = {
        "energy": (real.energy, real.units),
        "charge": (real.charge, real.units),
        **{product: (mw, real.units) for product, mw in zip(RESERVE_PRODUCTS, real.awards)},
        "served": (real.served, real.buyers),
        "shed": (real.shed, real.buses),
        "surplus": (real.surplus, real.buses),
        "dc_flow": (grid.dc, grid.links),
    }
    real.refuse_other_kinds("pricing_dispatch", kinds)
    mw = {}
    for kind, (real_mw, ids) in kinds.items():
        keys = ["name", "bus"] if kind == "served" else ["name"]
        own = real.grids("pricing_dispatch", keys, ids, every=False, rows=rows.filter(kind=kind))
        mw[kind] = np.where(own["given"], own["mw"], real_mw)
    awards, dc_mw = np.array([mw.pop(product) for product in RESERVE_PRODUCTS]), mw.pop("dc_flow")
    return real.redispatched(_offers(real, is_changed), is_changed, awards=awards, **mw), dc_mw


def _offers(real: Case, is_changed: np.ndarray) -> Curves:
    rows, fixed_cost = dict(real.energy_rows), real.no_load + _start_shares(real)
    offer, min_output_mw = real.offer, np.minimum(real.min_output_mw, real.capacity)
    cost_at_top = ((offer.to - offer.start) * offer.price).cumsum(axis=2) + fixed_cost[:, :, None]
    cost_at_minimum, cap = offer.value(min_output_mw) + fixed_cost, real.settings.price_cap
    for unit, t in np.argwhere(is_changed).tolist():
        tops = zip(offer.to[unit, t].tolist(), cost_at_top[unit, t].tolist())
        points = [(min_output_mw[unit, t], cost_at_minimum[unit, t])] * bool(min_output_mw[unit, t])
        points += [(mw, cost) for mw, cost in tops if mw > min_output_mw[unit, t]]
        rows[real.units[unit], t + 1] = [(mw, min(price, cap)) for mw, price in _lower_hull(points)]
    return Curves(real.units, real.hours, rows)


def _start_shares(real: Case) -> np.ndarray:
    """Return each start's cost spread over the minimum up time, by unit and hour."""
    min_up_h = real.unit("min_up_h", 1)[:, 0].clip(min=1)
    starts, costs = real.on & ~real.was_on, startup_costs(real)
    shares, latest_cost, age_h = np.zeros(costs.shape), np.zeros(len(costs)), np.zeros(len(costs))
    for t in range(real.hours):
        latest_cost = np.where(starts[:, t], costs[:, t], latest_cost)
        age_h = np.where(starts[:, t], 0, age_h + 1)
        shares[:, t] = np.where(age_h < min_up_h, latest_cost / min_up_h, 0)
    return shares


def _lower_hull(points: list[Point]) -> Iterator[Point]:
    """Yield each block's top and price on the lower convex hull of the origin and `points`."""

    def slope(one: Point, other: Point) -> float:
        return (other[1] - one[1]) / (other[0] - one[0])

    hull = [(0.0, 0.0)]
    for point in points:
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return ((top[0], slope(before, top)) for before, top in pairwise(hull))
