"""The search for `candidate`: choose each hour's prices, then a schedule that fits them.

Once an hour's LMPs are fixed, its payment is fixed too, and the rule only bars offers above them.
So a MILP, the **master**, picks one **price pattern** for each hour and commits units to suit.
The steps differ in which patterns they give it:

1. `trust_region.py` uses only the master's LP relaxation. A large market gets no other step.
2. `single_hours.py` solves each hour exactly by itself, for good patterns and a bound.
3. `windows.py` runs the master over the whole day. From the better of that and step 1, it then
   alternates windows of a few hours with the whole day, while either gains.

Take 100 MW of load, with 95 MW offered at $20 and 50 MW at $40. A third unit offers 10 MW at $25,
but takes $100 to start, so least cost leaves it off and pays 100 x $40. The pattern "$25" bars the
$40 offer, so the master starts the third unit, and pays 100 x $25 + $100.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from pcm_core.commitment.incumbent import Start
from pcm_core.price_rules.base import if_feasible
from pcm_core.price_rules.candidate.redispatch import redispatched
from pcm_core.search.bounds.one_price import one_price_bound
from pcm_core.search.by_price.single_hours import propose_pattern, solve_single_hours
from pcm_core.search.by_price.trust_region import TRUST_REGION, short_pass, trust_region_passes
from pcm_core.search.by_price.windows import PatternSteps
from pcm_core.search.exact import inexact_because, solve_exactly, try_every_commitment
from pcm_core.search.state import Search
from pcm_core.solver.solve import within_nodes
from pcm_schemas.errors import OutOfTime
from pcm_schemas.notes import Note

__all__ = ["PatternSteps", "one_step_gains", "propose_pattern", "resume", "run", "run_exact"]

_ONE_PRICE = "one price in each hour"


def run(search: Search) -> None:
    """Run the steps that suit the market's size. A small market ends with the exact model."""
    day, effort = search.day, search.effort
    _improve_prices(search)
    is_small = day.unit_hours <= effort.small_unit_hours
    if is_small and len(day.network.buses) <= effort.small_buses and not search.done():
        nodes = effort.loose_proof_nodes if inexact_because(day) else effort.proof_nodes
        solve_exactly(search, within_nodes(nodes))


def run_exact(search: Search) -> None:
    """Solve the exact model. Where it gives no proof, search too, and note why."""
    if obstacle := solve_exactly(search):
        said = f"{obstacle}, so the exact model does not apply and the search ran instead."
        search.notes.append(Note("not_exact", said))
        run(search)
    elif causes := inexact_because(search.day):
        said = f"With {' and '.join(causes)} the model is not exact: it only bounds the payment."
        search.notes.append(Note("not_exact", said))
        _improve_prices(search)


def resume(search: Search, start: Start) -> None:
    """Keep its commitment with its MW if it can be, else with its prices, else at least cost."""
    rule, program = search.rule, search.goal.uncapped
    limits, budget = search.limits.copy(), search.budget.to_the_end()
    with suppress(OutOfTime):
        same = if_feasible(limits, program, start.schedule, budget)
        if same and (outcome := rule.as_published(search.model, same, budget)):
            search.keep(redispatched(rule, limits, program, outcome, budget))
        search.keep(search.price(start.schedule, start.prices))
        search.keep(search.price_commitment(start.schedule))


def one_step_gains(search: Search) -> bool:
    """Make one short pass, and return whether it gained more than the gap."""
    if search.day.unit_hours > search.effort.large_unit_hours:
        return search.gains(partial(short_pass, search))
    return search.gains(PatternSteps(search, [None] * search.day.hours).windows)


def _improve_prices(search: Search) -> None:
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
            trust_region_passes(search)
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

    The trust region is quick, but loses the congested prices that the other steps learn from. So
    it works on a search of its own.
    """
    search.report(TRUST_REGION)
    quiet = replace(search.budget, reporter=None)
    apart = Search(search.goal, search.limits, quiet, first=search.best)
    trust_region_passes(apart)
    hours = solve_single_hours(search)
    search.add_bound("the single hours", sum(hour.bound for hour in hours))
    steps = PatternSteps(search, [hour.pattern for hour in hours])
    search.gains(steps.whole_day)
    steps.offer(apart.best, TRUST_REGION)
    search.offer_finds_of(apart, TRUST_REGION)
    search.while_gaining(steps.until_windows_stall, steps.whole_day)
