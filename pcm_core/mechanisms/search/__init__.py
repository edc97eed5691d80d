"""The default method: which steps run under each price rule, and in what order."""

from dataclasses import replace
from functools import partial

from pcm_core.mechanisms.exact import inexact_because, solve_exactly, try_every_commitment
from pcm_core.mechanisms.payment import Search
from pcm_core.mechanisms.search.hours_alone import hours_alone, propose_pattern
from pcm_core.mechanisms.search.one_price_bound import one_price_bound
from pcm_core.mechanisms.search.splicing import splice_trials
from pcm_core.mechanisms.search.trust_region import CLOSING_IN, close_in_on_prices, close_in_once
from pcm_core.mechanisms.search.windows import PatternPool
from pcm_core.solver.solve import within_nodes

__all__ = ["PatternPool", "improve_prices", "one_step_gains", "propose_pattern", "run_search"]

_ONE_PRICE = "one price in each hour"


def run_search(search: Search) -> None:
    if search.rule.fixes_dispatch:
        return _improve_commitment(search)
    day, effort = search.day, search.effort
    improve_prices(search)
    is_small = day.unit_hours <= effort.small_unit_hours
    if is_small and len(day.network.buses) <= effort.small_buses and not search.done():
        nodes = effort.loose_proof_nodes if inexact_because(day) else effort.proof_nodes
        solve_exactly(search, within_nodes(nodes))


def one_step_gains(search: Search) -> bool:
    """A quick sign of whether a rerun needs the whole search. A small market always has it."""
    day, effort = search.day, search.effort
    if day.unit_hours <= effort.small_unit_hours:
        return True
    if search.rule.fixes_dispatch:
        return search.gains(partial(splice_trials, search, most_idle=1))
    if day.unit_hours > effort.large_unit_hours:
        return search.gains(partial(close_in_once, search))
    return search.gains(PatternPool(search, [None] * day.hours).windows)


def improve_prices(search: Search) -> None:
    """For a rule under which the dispatch can be chosen to suit the prices."""
    day, effort = search.day, search.effort
    if search.done():
        return
    if day.unit_hours <= effort.small_unit_hours:
        _choose_among_patterns(search)
        # Where the master's make-whole is only a guess, this catches what it misses.
        if inexact_because(day) and not search.done():
            try_every_commitment(search, effort.search_binaries)
        return
    with search.budget.beside(partial(_one_price_bound_once, search)) as bound:
        if day.unit_hours > effort.large_unit_hours:
            close_in_on_prices(search)
        else:
            _choose_among_patterns(search)
        search.add_bound(_ONE_PRICE, bound.result())


def _one_price_bound_once(search: Search) -> float | None:
    known = search.uncapped_bounds
    if _ONE_PRICE not in known:
        budget = search.budget.for_all_caps()
        known[_ONE_PRICE] = one_price_bound(search.day, search.goal.baseline, budget)
    return known[_ONE_PRICE]


def _choose_among_patterns(search: Search) -> None:
    """The windows go on from the better of two starts.

    Closing in is quick, but loses the congested prices that the other steps learn from. So it
    works on a search of its own.
    """
    search.report(CLOSING_IN)
    quiet = replace(search.budget, reporter=None)
    rival = Search(search.goal, search.limits, quiet, first=search.best)
    close_in_on_prices(rival)
    hours = hours_alone(search)
    search.add_bound("the hours alone", sum(hour.bound for hour in hours))
    pool = PatternPool(search, [hour.pattern for hour in hours])
    search.gains(pool.whole_day)
    pool.offer(rival.best, CLOSING_IN)
    search.offer_finds_of(rival, CLOSING_IN)
    search.while_gaining(pool.until_windows_rest, pool.whole_day)


def _improve_commitment(search: Search) -> None:
    """For a rule that fixes the dispatch."""
    if try_every_commitment(search, search.effort.search_binaries):
        return
    splice_trials(search, search.effort.idle_rounds)
