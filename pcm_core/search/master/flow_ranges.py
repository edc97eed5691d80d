"""How far any dispatch could push each limit's flow, whatever the other limits."""

import numpy as np

from pcm_core.day import MarketDay
from pcm_schemas.limits import MW


def flow_ranges(day: MarketDay, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest flow toward each limit.

    Each bus starts at its least injection. The MW that then balance the hour go first to the buses
    with the lowest shift factors, or to those with the highest. Each DC line then pushes as far
    as it can, which may be further than all that is generated, since power can go round a loop.
    """
    factors, loop_flow_mw = day.network.linear(limits)
    hours = day.network.parts(limits).hour
    least_mw, most_mw = (mw[:, hours].T for mw in _injection_ranges(day))
    base_mw = (factors * least_mw).sum(axis=1) + loop_flow_mw
    needed_mw = -least_mw.sum(axis=1, keepdims=True)

    def flow_mw(order: np.ndarray) -> np.ndarray:
        room_mw = np.take_along_axis(most_mw - least_mw, order, 1)
        added_mw = np.diff(np.minimum(room_mw.cumsum(axis=1), needed_mw), prepend=0)
        return base_mw + (np.take_along_axis(factors, order, 1) * added_mw).sum(axis=1)

    rising = np.argsort(factors, axis=1)
    start, end = day.network.dc_ends.T
    dc_mw = np.minimum(day.network.dc_limit_mw, MW)[:, hours].T
    pushed_mw = (np.abs(factors[:, end] - factors[:, start]) * dc_mw).sum(axis=1)
    return flow_mw(rising) - pushed_mw, flow_mw(rising[:, ::-1]) + pushed_mw


def _injection_ranges(day: MarketDay) -> tuple[np.ndarray, np.ndarray]:
    """By bus and hour, without DC lines."""
    least, most = zip(*(kind.injection_range_mw() for kind in day.sellers))
    least_mw = day.by_bus(np.vstack(least), day.resource_bus) - day.demand_mw
    most_mw = day.by_bus(np.vstack(most), day.resource_bus) - day.load_mw
    if "shed" in day.shortage_price:
        most_mw += np.maximum(day.load_mw, 0)
    if "surplus" in day.shortage_price:
        least_mw -= np.abs(most_mw).sum(axis=0) + np.abs(least_mw).sum(axis=0)
    return least_mw, most_mw
