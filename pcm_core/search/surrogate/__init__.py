"""The paper's own method: surrogate Lagrangian relaxation, and recovering a schedule from it."""

from pcm_core.day import MarketDay
from pcm_core.search.state import Search
from pcm_core.search.surrogate.iterations import Trace, iterate
from pcm_core.search.surrogate.recovery import recover
from pcm_core.solver.program import HALF_CENT
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.notes import Note

__all__ = ["Trace", "refuse_beyond_the_paper", "run_surrogate"]


def run_surrogate(search: Search) -> Trace:
    """Iterate, offer the search the schedule that is recovered, and return the trace."""
    trace = iterate(search.model, search.best, search.budget.share(0.6))
    recovered = recover(search, trace)
    search.offer(recovered, "recovering a schedule")
    if recovered is None or search.cost_of(recovered) > search.cost + HALF_CENT:
        start = "earlier" if search.stands_by_earlier_run else "bcm"
        said = f"Recovery found nothing that pays less, so it fell back on the {start} schedule."
        search.notes.append(Note("recovery_failed", said))
    return trace


def refuse_beyond_the_paper(day: MarketDay) -> None:
    """Raise BadInput for a market with any feature that the paper's method lacks."""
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
        "phase shifts": network.topologies[0].loop_flow_mw.any(),
    }
    if beyond := [name for name, present in has.items() if present]:
        raise BadInput(Fault("--method", f"surrogate cannot take {', '.join(beyond)}. Use search."))
