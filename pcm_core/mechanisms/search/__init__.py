"""The default method: which steps run under each price rule, and in what order."""

import numpy as np

from pcm_core.mechanisms.exact import inexact_because, solve_exactly, try_every_commitment
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.search.hours_alone import hour_alone, hours_alone
from pcm_core.mechanisms.search.one_price_bound import one_price_bound
from pcm_core.mechanisms.search.splicing import Splicing
from pcm_core.mechanisms.search.trust_region import TrustRegion
from pcm_core.mechanisms.search.windows import PatternPool
from pcm_core.schedule import Schedule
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
        solve_exactly(incumbent, within_nodes(500 if inexact_because(day) else 20_000))


def improve_prices(incumbent: Incumbent) -> None:
    day, budget = incumbent.day, incumbent.budget
    if day.units.floor_mw.size <= SMALL:
        return _choose_among_patterns(incumbent)
    with budget.pool() as pool:
        bound = pool.submit(one_price_bound, day, incumbent.goal.baseline, budget)
        if budget.threads == 1:
            bound.result()
        if day.units.floor_mw.size > LARGE:
            incumbent.while_gaining(TrustRegion(incumbent))
        else:
            _choose_among_patterns(incumbent)
        incumbent.raise_bound(bound.result())


def _choose_among_patterns(incumbent: Incumbent) -> None:
    hours = hours_alone(incumbent)
    incumbent.raise_bound(sum(hour.bound for hour in hours))
    pool = PatternPool(incumbent, [hour.pattern for hour in hours])
    incumbent.while_gaining(pool.whole_day, pool.until_windows_rest)


def revise_prices(incumbent: Incumbent, units: np.ndarray, earlier: Schedule) -> None:
    if incumbent.day.units.floor_mw.size > LARGE:
        is_kept = incumbent.best is not incumbent.goal.baseline
        TrustRegion(incumbent, passes=is_kept)(incumbent)
    else:
        PatternPool(incumbent).around(units, earlier)


def search_commitments(incumbent: Incumbent) -> None:
    """For a rule that fixes the dispatch."""
    if try_every_commitment(incumbent, _FEW_BINARIES):
        return
    # One price for all buses is a poor guide on a network, and its programs are slow there.
    if incumbent.day.network.is_one_price:
        incumbent.while_gaining(TrustRegion(incumbent, proposes=True))
    incumbent.gains(Splicing(incumbent))


def revise_commitments(incumbent: Incumbent, units: np.ndarray, earlier: Schedule) -> None:
    Splicing(incumbent).around(units, earlier)
