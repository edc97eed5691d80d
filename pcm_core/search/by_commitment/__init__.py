"""The search for `dual` and `fast_start`: choose the commitment, which fixes all the rest.

Prices are a step function of the commitment, so no MILP of useful size can optimise them. This is
a local search on estimates instead. Each round of `rounds.py` does four things:

1. It proposes commitments: `annealing.py` on the rule's merit order, and random `moves.py`.
2. It evaluates each by one dispatch, whose raw duals estimate each hour's payment (`trial.py`).
3. A small MILP takes each hour from the trial that serves it best, within the cap (`splice.py`).
4. It prices the best trial by the real rule. Only that can replace the incumbent.

With 65 MW of load and offers of 60 MW at $10 and 100 MW at $30, least cost pays 65 x $30. Starting
a unit with a minimum output of 10 MW at $25 costs $50 more. The payment is then 65 x $10 and $150
of make-whole, which is $1,150 less.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from pcm_core.commitment.incumbent import Start
from pcm_core.schedule import Outcome
from pcm_core.search.by_commitment.rounds import run_rounds
from pcm_core.search.by_commitment.trial import rule_of
from pcm_core.search.exact.commitments import try_every_commitment
from pcm_core.search.state import Search
from pcm_schemas.errors import OutOfTime
from pcm_schemas.notes import Note


def run(search: Search) -> None:
    """Try every commitment if they are few, and else search in rounds."""
    if not _try_every_commitment(search, search.effort.search_binaries):
        run_rounds(search, search.effort.stalled_rounds)


def run_exact(search: Search) -> None:
    """Try every commitment. If they are too many, search instead, and note that."""
    if not _try_every_commitment(search, search.effort.exact_binaries):
        said = (
            "Too many commitments to try them all under this price rule, so the search ran instead."
        )
        search.notes.append(Note("not_exact", said))
        run(search)


def resume(search: Search, start: Start) -> None:
    """Keep an earlier run's commitment, at its least-cost dispatch."""
    limits, budget = search.limits.copy(), search.budget.to_the_end()
    with suppress(OutOfTime):
        search.keep(search.rule.at_least_cost_again(limits, start.schedule, budget))


def one_step_gains(search: Search) -> bool:
    """Run rounds up to the first that stalls. Return whether they gained more than the gap."""
    return search.gains(partial(run_rounds, search, most_stalled=1))


def _try_every_commitment(search: Search, most_binaries: int) -> bool:
    return try_every_commitment(search, most_binaries, partial(_least_consumer_cost, search))


def _least_consumer_cost(search: Search, outcome: Outcome) -> float:
    """A bound for every dispatch that ties with this one. Infinite if none can meet the goal."""
    if not _may_meet_the_goal(search, outcome):
        return np.inf
    paid = rule_of(search.goal).least_payment(search.limits, outcome, search.budget)
    return paid + outcome.unserved_value + outcome.shortage_cost


def _may_meet_the_goal(search: Search, outcome: Outcome) -> bool:
    """With its own dispatch, or with one that ties and gives less energy at negative prices."""
    goal, model = search.goal, search.model
    if search.cost_of(outcome) < np.inf:
        return True
    if outcome.total_cost > goal.most_cost or not goal.allows_shortage(outcome.shortage_mw).all():
        return False
    below_zero = (-outcome.prices.lmp[search.day.units.bus]).clip(0).ravel() @ model.energy
    program = model.fix_commitment(model.program, outcome.schedule)
    least = search.limits.copy().solve_in_order(program, [program.cost, below_zero], search.budget)
    return least is None or below_zero @ least <= goal.most_paid_below_zero
