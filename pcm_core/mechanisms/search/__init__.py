"""The default method: which steps run under each price rule, and in what order."""

import numpy as np

from pcm_core.mechanisms.exact import solve_exactly, try_every_commitment
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.search.hours_alone import hour_alone, hours_alone
from pcm_core.mechanisms.search.splicing import Splicing
from pcm_core.mechanisms.search.trust_region import TrustRegion
from pcm_core.mechanisms.search.windows import PatternPool
from pcm_core.solver.solve import within_nodes

__all__ = ["LARGE", "SMALL", "PatternPool", "hour_alone", "search_commitments", "search_prices"]

# In unit-hours. Up to the first, the exact model can finish; past the second, no master MILP can.
SMALL, LARGE = 200, 6000
_SMALL_BUSES = 30
# Commitments are tried one by one if they leave at most this many binaries open.
_FEW_BINARIES = 6


def search_prices(incumbent: Incumbent) -> None:
    """For a rule under which the dispatch can be chosen to suit the prices."""
    day = incumbent.day
    improve_prices(incumbent)
    small = day.units.floor_mw.size <= SMALL and len(day.network.buses) <= _SMALL_BUSES
    if small and not incumbent.done():
        solve_exactly(incumbent, within_nodes(20_000))


def improve_prices(incumbent: Incumbent) -> None:
    if incumbent.day.units.floor_mw.size > LARGE:
        incumbent.while_gaining(TrustRegion(incumbent))
        return
    hours = hours_alone(incumbent)
    incumbent.raise_bound(sum(hour.bound for hour in hours))
    pool = PatternPool(incumbent, [hour.pattern for hour in hours])
    incumbent.while_gaining(pool.whole_day, pool.until_windows_rest)


def revise_prices(incumbent: Incumbent, units: np.ndarray) -> None:
    PatternPool(incumbent).whole_day(incumbent)


def search_commitments(incumbent: Incumbent) -> None:
    """For a rule that fixes the dispatch."""
    if try_every_commitment(incumbent, _FEW_BINARIES):
        return
    incumbent.while_gaining(TrustRegion(incumbent, proposes=True), Splicing(incumbent))


def revise_commitments(incumbent: Incumbent, units: np.ndarray) -> None:
    Splicing(incumbent).around(units)
