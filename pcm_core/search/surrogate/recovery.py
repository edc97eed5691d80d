"""From the surrogate method's final multipliers and prices to a feasible schedule."""

from functools import partial

import numpy as np

from pcm_core.model.lazy_limits import Relaxation
from pcm_core.model.rounding import round_up
from pcm_core.network.limits import LimitParts
from pcm_core.resources.offers import spread
from pcm_core.schedule import Outcome
from pcm_core.search.by_price import PatternSteps, propose_pattern
from pcm_core.search.master.patterns import Pattern, distinct, merit_order, pattern_of, uniform
from pcm_core.search.master.price_rows import reserve_levels
from pcm_core.search.master.program import TIE_BREAK, Master, PriceChoices
from pcm_core.search.state import Search
from pcm_core.search.surrogate.iterations import Trace

# The iterations whose prices count, and how many patterns of each kind an hour gets.
_RECENT, _KEPT = 30, 6


def _balancing_prices(search: Search, trace: Trace, hour: int) -> Pattern | None:
    """The least prices that balance an hour, on the lines that the final multipliers price.

    The last iterate still breaks the balance, so its own prices may attract too little supply.
    """
    shadow = trace.shadow_prices(trace.iterations[-1].multipliers)[:, hour]
    priced = np.argsort(-np.abs(shadow), kind="stable")[: np.count_nonzero(shadow)]
    parts = LimitParts(np.array(0), trace.lines[priced], np.array(-1), np.sign(shadow[priced]))
    limits = search.day.network.limit(parts)
    return propose_pattern(search, search.budget, hour, limits) if len(limits) else None


def _hour_choices(
    search: Search, trace: Trace, hour: int, balancing: list[Pattern | None]
) -> PriceChoices:
    """The latest prices, balancing ones, and uniform ones either side of the multipliers."""
    day, recent = search.day, trace.iterations[: -_RECENT - 1 : -1]
    patterns = distinct(pattern_of(day, iteration.prices, hour) for iteration in recent)[:_KEPT]
    nearest = sorted(range(day.hours), key=lambda t: abs(t - hour))
    valid = (p for t in nearest if (p := balancing[t]) and p.is_valid_in(day, hour))
    patterns += distinct(valid)[: 2 * _KEPT]
    levels, supply_mw = merit_order(day, hour)
    nodal = trace.nodal(recent[0].multipliers)[:, hour]
    low = np.searchsorted(supply_mw, day.load_mw[:, hour].sum() - 1e-6)
    high = np.searchsorted(levels, nodal.max())
    around = spread(levels[min(low, high) : high + 1], _KEPT)
    prices = np.union1d(around, spread(levels[min(high, len(levels) - 1) :], _KEPT))
    patterns += [uniform(day, price) for price in prices]
    return PriceChoices(distinct(patterns), spread(reserve_levels(search.day, hour), _KEPT))


def recover(search: Search, trace: Trace) -> Outcome | None:
    """Return a feasible outcome, or None. The master chooses among the iterations' prices."""
    day, effort, program = search.day, search.effort, search.goal.program
    hours = range(day.hours)
    balancing = search.budget.side_by_side(partial(_balancing_prices, search, trace), hours)
    choices = {t: _hour_choices(search, trace, t, balancing) for t in hours}
    search.report("recovering a schedule")
    if day.unit_hours <= effort.small_unit_hours:
        master, nodes = Master(search, program, choices, may_be_pivotal=True), effort.recovery_nodes
    else:
        master, nodes = Master(search, program, choices, TIE_BREAK), 0
    outcome = master.solve(nodes) or _rounded_up(search, master)
    if not outcome or search.cost_of(outcome) == np.inf or day.unit_hours > effort.large_unit_hours:
        return outcome
    # Rounding leaves a few hours at needlessly high prices. One pass mends those.
    own = Search(search.goal, search.limits, search.budget, first=outcome)
    PatternSteps(own, balancing).windows()
    return own.best


def _rounded_up(search: Search, master: Master) -> Outcome | None:
    """If fixing prices first is a dead end: round commitments up, and let prices follow."""
    values = round_up(Relaxation(search.limits.copy(), master.program()), search.budget).values
    return None if values is None else search.price(search.model.schedule(values))
