"""Runs the mechanism and method that the options name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcm_core.mechanisms.bcm import LeastCost, close_gap, first_schedule
from pcm_core.mechanisms.goal import Goal
from pcm_core.mechanisms.incumbent import Incumbent, PriceRule
from pcm_core.mechanisms.rerun import Rerun
from pcm_core.mechanisms.rules import RULES
from pcm_core.mechanisms.search import SMALL
from pcm_core.mechanisms.surrogate import Trace, beyond_the_paper, iterate, recover
from pcm_core.model.limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Outcome, priced
from pcm_core.solver.budget import Budget, relative_gap
from schemas.errors import BadInput, Fault, PcmError
from schemas.settings import Options


@dataclass(frozen=True, eq=False)
class Choice:
    outcome: Outcome
    bound: float | None  # on what the mechanism minimises
    note: str | None = None
    trace: Trace | None = None
    baseline: "Choice | None" = None


class _Baseline:
    """The bcm schedule. A rerun keeps the earlier one unless another is better by the gap."""

    def __init__(
        self, model: MarketModel, rule: PriceRule, budget: Budget, rerun: Rerun | None
    ) -> None:
        self.model, self._rule, self._budget, self._kept = model, rule, budget, None
        limits, known = Limits(model), None
        self._priced: dict[int, Outcome] = {}
        if rerun:
            earlier = rerun.baseline
            limits = Limits(model, earlier.prices.limits)
            known = limits.solve_linear(model.committing(model.program, earlier.schedule), budget)
        if rerun and known and known.values is not None:
            kept = rule.price_again(limits.copy(), model.program, earlier.schedule, earlier.prices)
            if not kept or kept.total_cost > known.objective + 0.01:
                kept = rule.price(limits.copy(), model.program, model.schedule(known.values))
            self._kept = kept
            # Dearer offers cannot lower the least cost, so the earlier bound still holds.
            bound = earlier.bound if rerun.only_dearer and earlier.bound is not None else -np.inf
            gap = relative_gap(known.objective, bound)
            if gap is not None and (gap <= budget.gap or rerun.leaves_nothing_to_gain):
                self.first = LeastCost(known.values, known.objective, bound, limits, True)
                return
        self.first = first_schedule(limits, budget, known)

    def choice(self, found: LeastCost) -> Choice:
        kept, gap = self._kept, self._budget.gap
        if kept and kept.total_cost - found.cost <= gap * abs(kept.total_cost) + 0.01:
            return Choice(kept, found.bound)
        if id(found.values) not in self._priced:
            self._budget.report("pricing", found.cost, found.bound)
            schedule = self.model.schedule(found.values)
            outcome = (
                priced(self.model.day, schedule, self._rule.prices(self.model, schedule))
                if found.is_exact
                else self._rule.price(found.limits.copy(), self.model.program, schedule)
            )
            if not outcome:
                raise PcmError("The solver could not dispatch its own commitment.")
            self._priced[id(found.values)] = outcome
        return Choice(self._priced[id(found.values)], found.bound)


def choose(
    model: MarketModel,
    options: Options,
    budget: Budget,
    caps: Sequence[float | None],
    rerun: Rerun | None = None,
) -> list[Choice]:
    """A choice for each cap on the rise in cost, in rising order."""
    day, rule = model.day, RULES[options.pricing]
    if options.method == "surrogate" and (beyond := beyond_the_paper(day)):
        cause = f"surrogate cannot take {', '.join(beyond)}. Use search."
        raise BadInput(Fault("--method", cause))
    bcm = _Baseline(model, rule, budget, rerun)
    first = bcm.first
    if options.mechanism == "bcm":
        return [bcm.choice(close_gap(model, first, budget))]

    def from_baseline(found: LeastCost) -> list[Choice]:
        return _against(bcm.choice(found), found.limits, rule, options, budget, caps, rerun)

    if rerun and rerun.changed is not None:  # a brief rerun leaves the baseline's gap as it is
        return from_baseline(first)
    if caps != [None] or day.storage.ids or day.buyers.ids or day.shortage_price or first.proven:
        return from_baseline(close_gap(model, first, budget.share(0.5)))
    # Nothing that the search does depends on the baseline, so bcm can run to its end beside it.
    with budget.pool() as pool:
        closing = pool.submit(
            close_gap, model, first, budget.share(0.5 if budget.threads == 1 else 1)
        )
        if budget.threads == 1:
            closing.result()
        (found,) = from_baseline(first)
        budget.report("waiting for bcm", found.outcome.consumer_cost, found.bound)
        baseline = bcm.choice(closing.result())
    if baseline.outcome.consumer_cost < found.outcome.consumer_cost:
        found = replace(
            found, outcome=baseline.outcome, note=_FELL_BACK if found.trace else found.note
        )
    bounds = [found.bound, (baseline.bound or 0) - rule.most_lost(day)]
    bound = max((b for b in bounds if b is not None and np.isfinite(b)), default=None)
    return [replace(found, bound=bound, baseline=baseline)]


_FELL_BACK = "Recovery found nothing that pays less, so it fell back on the bcm schedule."


def _against(
    baseline: Choice,
    limits: Limits,
    rule: PriceRule,
    options: Options,
    budget: Budget,
    caps: Sequence[float | None],
    rerun: Rerun | None,
) -> list[Choice]:
    """One search, which spends a larger allowance only once it has made the most of a smaller."""
    model = limits.model
    lawful = rule.lawful(model, model.program, baseline.outcome.schedule)
    goals = [Goal(model, lawful, baseline.outcome, cap) for cap in caps]
    search, choices = Incumbent(limits, budget, rule, goals[0]), []
    for number, goal in enumerate(goals):
        search.goal, search.bound, search.budget = (
            goal,
            None,
            budget.share(1 / (len(goals) - number)),
        )
        search.best = min([search.best, *search.efficient], key=goal.cost)
        search.raise_bound(
            None if baseline.bound is None else baseline.bound - rule.most_lost(model.day)
        )
        kept = None
        if rerun:
            earlier = rerun.result
            kept = rule.price_again(limits.copy(), goal.uncapped, earlier.schedule, earlier.prices)
        search.offer(kept, "the earlier run")
        choice = _method(options, rerun, goal.cost(kept) < np.inf)(search)
        if kept and goal.cost(kept) <= min(
            goal.cost(goal.baseline), search.cost + budget.gap * abs(search.cost)
        ):
            choice = replace(choice, outcome=kept)
        choices.append(replace(choice, baseline=baseline))
    return [
        replace(
            choice,
            outcome=min([choice.outcome, *search.efficient * (len(goals) > 1)], key=goal.cost),
        )
        for goal, choice in zip(goals, choices)
    ]


def _method(options: Options, rerun: Rerun | None, is_kept: bool) -> Callable[[Incumbent], Choice]:
    def run(search: Incumbent) -> Choice:
        note = trace = None
        # A small market's proof is quick to make again.
        proves = rerun and rerun.result.was_proven and search.day.units.floor_mw.size <= SMALL
        if options.method == "surrogate":
            trace = iterate(search.model, search.best, search.budget.share(0.6))
            recovered = recover(search, trace)  # in the time that is left
            if recovered and search.goal.cost(recovered) <= search.cost + 1e-6:
                search.best = recovered
            else:
                note = _FELL_BACK
        elif options.method == "exact":
            note = search.rule.exact(search)
        elif not rerun or rerun.changed is None or proves:
            search.rule.search(search)
        elif not (rerun.leaves_nothing_to_gain and is_kept):
            search.rule.revise(search, rerun.changed, rerun.result.schedule)
        return Choice(search.best, search.bound, note, trace)

    return run
