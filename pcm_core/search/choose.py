"""The one way through a clearing: the baseline to its gap, then one search for each cap."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from pcm_core.commitment.bcm import LeastCost, close_gap
from pcm_core.commitment.incumbent import Incumbent, Start
from pcm_core.price_rules.practice import Practice, todays_practice
from pcm_core.schedule import Outcome
from pcm_core.search.goal import Goal
from pcm_core.search.methods import METHODS, search_for
from pcm_core.search.state import Search
from pcm_core.search.surrogate import Trace
from pcm_core.solver.budget import Budget
from pcm_schemas.notes import Note
from pcm_schemas.settings import Options

# The shares of the time left that proving the baseline may take, before the search and after it.
_FIRST_PROOF, _SECOND_PROOF = 0.5, 0.8


class SearchAgain(Enum):
    """How far to search if the earlier result is still feasible. No claim depends on it."""

    NOT_AT_ALL = auto()
    IF_A_STEP_GAINS = auto()
    IN_FULL = auto()


@dataclass(frozen=True, eq=False)
class Earlier:
    """The run that a rerun starts from."""

    result: Start
    search_again: SearchAgain


@dataclass(frozen=True, eq=False)
class Choice:
    """What a mechanism chose, with what is proven of it and what it is set against."""

    outcome: Outcome
    bound: float | None  # on what the mechanism minimises
    notes: tuple[Note, ...] = ()
    trace: Trace | None = None
    baseline: "Choice | None" = None
    practice: Practice | None = None  # unless the baseline is that


class _Found(NamedTuple):
    search: Search
    trace: Trace | None


def first_proof_share(options: Options) -> float:
    """Return the share of the time that proving the least cost may take before any search."""
    return _FIRST_PROOF if options.mechanism == "pcm" else 1.0


def choose(
    least: LeastCost,
    options: Options,
    budget: Budget,
    caps: Sequence[float | None],
    earlier: Earlier | None = None,
) -> list[Choice]:
    """Return a choice for each cap, in rising order. The baseline has had its first proof."""
    if options.mechanism == "bcm":
        return [_choice(least)]

    baseline = least.chosen
    found, practice = _improve(least, options, budget, caps, earlier)
    if not least.proven and not budget.spent():  # the search has left the baseline some time
        least.keep(baseline)
        close_gap(least, budget.share(_SECOND_PROOF))
        if least.chosen is not baseline:
            found, practice = _improve(least, options, budget, caps, earlier, outdated=found)

    choices = []
    for search, trace in found:
        _set_bound_from_cost(search, least)
        notes = (*search.notes, *_disproofs(search), *_disproofs(least))
        choices.append(Choice(search.chosen, search.bound, notes, trace, _choice(least), practice))
    return choices


def _improve(
    least: LeastCost,
    options: Options,
    budget: Budget,
    caps: Sequence[float | None],
    earlier: Earlier | None,
    outdated: Sequence[_Found] = (),
) -> tuple[list[_Found], Practice | None]:
    """Each cap has an equal share of the time left, and then sees what the others found.

    It searches as a run of its own would, so that with as much time it saves no less.
    `outdated` has the same caps' searches against a baseline that has since been beaten.
    """
    found: list[_Found] = []
    practice = todays_practice(least.limits, options.pricing, least.chosen, budget)
    practice_cost = (practice.outcome if practice else least.chosen).consumer_cost
    for number, cap in enumerate(caps):
        goal = Goal(least.model, least.rule, least.chosen, cap, practice_cost)
        search = Search(goal, least.limits.copy(), budget.share(1 / (len(caps) - number)))
        _set_bound_from_cost(search, least)
        if earlier:
            search_for(search.rule).resume(search, earlier.result)
        if outdated:
            search.notes += _disproofs(outdated[number].search)
            _offer_again(search, outdated[number].search.efficient)
        _offer_again(search, [o for o in least.offered if o.consumer_cost < search.cost])
        for lower in found:
            search.uncapped_bounds |= lower.search.uncapped_bounds

        is_due = _is_worth_searching(search, options, earlier)
        trace = METHODS[options.method](search) if is_due else None

        for lower in found:
            search.offer_finds_of(lower.search, "another cap")
            lower.search.offer_finds_of(search, "another cap")
        least.witness(search.cheapest)
        found.append(_Found(search, trace))
    return found, practice


def _is_worth_searching(search: Search, options: Options, earlier: Earlier | None) -> bool:
    if earlier is None or not search.stands_by_earlier_run:
        return True
    if earlier.search_again is SearchAgain.NOT_AT_ALL:
        said = "Only offers that were not taken rose, so the search was not run."
        search.notes.append(Note("search_not_run", said))
        return False
    is_brief = earlier.search_again is SearchAgain.IF_A_STEP_GAINS and options.method == "search"
    if is_brief and not _one_step_gains(search):
        said = "One step found nothing better than the earlier run, so the search ended."
        search.notes.append(Note("search_ended_early", said))
        return False
    return True


def _one_step_gains(search: Search) -> bool:
    """A quick sign of whether a rerun needs the whole search. A small market always has it."""
    is_small = search.day.unit_hours <= search.effort.small_unit_hours
    return is_small or search_for(search.rule).one_step_gains(search)


def _offer_again(search: Search, outcomes: Sequence[Outcome]) -> None:
    """They are priced again, since they may not have the baseline's storage MW."""
    for outcome in outcomes:
        search.offer(search.price(outcome.schedule, outcome.prices), "an earlier schedule")


def _set_bound_from_cost(search: Search, least: LeastCost) -> None:
    """consumer cost >= a bound on total cost - the most that could be lost and not made whole

    It follows the baseline's bound, down as well as up.
    """
    search.drop_bound("the least cost")
    if least.bound is not None:
        unpaid = search.rule.most_unpaid_loss(search.day, search.goal.baseline.schedule)
        search.add_bound("the least cost", least.bound - unpaid)


def _choice(least: LeastCost) -> Choice:
    return Choice(least.chosen, least.bound, _disproofs(least))


def _disproofs(incumbent: Incumbent) -> tuple[Note, ...]:
    return tuple(disproof(source, bound) for source, bound in incumbent.disproved.items())


def disproof(source: str, bound: float) -> Note:
    """Return the warning for a bound that a feasible outcome is below."""
    said = (
        f"the bound of {bound:,.2f} from {source} is above a feasible result, so it was dropped. "
        "The schedule and prices stand. Please report this as a fault in pcm."
    )
    return Note("bound_dropped", said, figures={"bound": bound})
