"""From the surrogate method's final multipliers and prices to a lawful schedule."""

from functools import partial

import numpy as np

from pcm_core.day.network import LimitParts
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.master.patterns import (
    Pattern,
    distinct,
    merit_order,
    pattern_of,
    spread,
    uniform,
)
from pcm_core.mechanisms.master.price_rows import reserve_levels
from pcm_core.mechanisms.master.program import (
    TIE_BREAK,
    Master,
    PriceChoices,
    build_master,
    solve_master,
)
from pcm_core.mechanisms.search import LARGE, SMALL, PatternPool, hour_alone
from pcm_core.mechanisms.surrogate.iterations import Trace
from pcm_core.model.limits import Relaxation
from pcm_core.model.rounding import round_up
from pcm_core.schedule import Outcome

_RECENT, _KEPT = 30, 6


def _balancing_prices(search: Incumbent, trace: Trace, hour: int) -> Pattern | None:
    """The least prices that balance an hour, on the lines that the final multipliers price.

    The last iterate still breaks the balance, so its own prices may attract too little supply.
    """
    shadow = trace.shadow_prices(trace.iterations[-1].multipliers)[:, hour]
    priced = np.argsort(-np.abs(shadow), kind="stable")[: np.count_nonzero(shadow)]
    parts = LimitParts(np.array(0), trace.lines[priced], np.array(-1), shadow[priced])
    limits = search.day.network.limit(parts).tolist()
    return (
        hour_alone(search, search.budget, hour, limits, try_all=False).pattern if limits else None
    )


def _hour_choices(
    search: Incumbent, trace: Trace, hour: int, balancing: list[Pattern | None]
) -> PriceChoices:
    """The latest prices, balancing ones, and uniform ones either side of the multipliers."""
    day, recent = search.day, trace.iterations[: -_RECENT - 1 : -1]
    patterns = distinct(pattern_of(day, iteration.prices, hour) for iteration in recent)[:_KEPT]
    nearest = sorted(range(day.hours), key=lambda t: abs(t - hour))
    lawful = (p for t in nearest if (p := balancing[t]) and p.lawful_in(day, hour))
    patterns += distinct(lawful)[: 2 * _KEPT]
    levels, supply_mw = merit_order(day, hour)
    nodal = trace.nodal(recent[0].multipliers)[:, hour]
    low = np.searchsorted(supply_mw, day.load_mw[:, hour].sum() - 1e-6)
    high = np.searchsorted(levels, nodal.max())
    around = spread(levels[min(low, high) : high + 1], _KEPT)
    prices = np.union1d(around, spread(levels[min(high, len(levels) - 1) :], _KEPT))
    patterns += [uniform(day, price) for price in prices]
    return PriceChoices(distinct(patterns), spread(reserve_levels(search.day, hour), _KEPT))


def recover(search: Incumbent, trace: Trace) -> Outcome | None:
    """The master picks among those prices, and commits units so that they are lawful."""
    hours = range(search.day.hours)
    balancing = search.side_by_side(partial(_balancing_prices, search, trace), hours)
    choices = {t: _hour_choices(search, trace, t, balancing) for t in hours}
    search.report("recovering a schedule")
    small = search.day.units.floor_mw.size <= SMALL
    weight = 0 if small else TIE_BREAK
    master = build_master(
        search, search.goal.program, choices, weight, "pivotal" if small else "priced"
    )
    outcome = solve_master(search, master, nodes=500 if small else 0) or _rounded(search, master)
    if (
        outcome is None
        or search.goal.cost(outcome) == np.inf
        or search.day.units.floor_mw.size > LARGE
    ):
        return outcome
    # Rounding leaves a few hours at needlessly high prices. One pass mends those.
    own = Incumbent(search.limits, search.budget, search.rule, search.goal)
    own.best = outcome
    PatternPool(own, balancing).windows(own)
    return own.best


def _rounded(search: Incumbent, master: Master) -> Outcome | None:
    """If fixing prices first is a dead end: round commitments up, and let prices follow."""
    model, budget = search.model, search.budget
    relaxation = Relaxation(search.limits.copy(), master.program)
    values = round_up(relaxation, budget).values
    return None if values is None else search.price(model.schedule(values))
