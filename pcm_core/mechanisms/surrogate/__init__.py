"""The paper's own method: surrogate Lagrangian relaxation, and recovering a schedule from it."""

from pcm_core.day import MarketDay
from pcm_core.mechanisms.surrogate.iterations import Trace, iterate
from pcm_core.mechanisms.surrogate.recovery import recover

__all__ = ["Trace", "beyond_the_paper", "iterate", "recover"]


def beyond_the_paper(day: MarketDay) -> list[str]:
    """What the day has that the paper's relaxation cannot take."""
    network = day.network
    has = {
        "storage": day.storage.capacity_mw.any(),
        "buyers": day.buyers.capacity_mw.any(),
        "shortage prices": day.shortage_price,
        "other reserve than the system's spinning": not day.reserve.is_simple,
        "contingencies": network.contingencies,
        "DC lines": network.dc_lines,
        "interfaces": network.interfaces,
        "islands": network.topologies[0].island.any(),
        "outages that change by the hour": len(set(network.state)) > 1,
        "phase shifts": network.topologies[0].circling_mw.any(),
    }
    return [name for name, present in has.items() if present]
