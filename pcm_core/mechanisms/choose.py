"""Runs the mechanism and method that the options name."""

from dataclasses import dataclass

from pcm_core.mechanisms.bcm import close_gap, first_schedule
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.rules import RULES
from pcm_core.mechanisms.surrogate import Trace, iterate, recover
from pcm_core.model.market import MarketModel
from pcm_core.schedule import Outcome
from pcm_core.solver.budget import Budget
from schemas.settings import Options


@dataclass(frozen=True, eq=False)
class Choice:
    outcome: Outcome
    bound: float | None  # on what the mechanism minimises
    note: str | None = None
    trace: Trace | None = None


def choose(model: MarketModel, options: Options, budget: Budget) -> Choice:
    first, rule = first_schedule(model, budget), RULES[options.pricing]
    if options.mechanism == "bcm":
        budget.report("closing the gap", first.cost, first.bound)
        final = close_gap(model, first, budget)
        budget.report("pricing", final.cost, final.bound)
        schedule = model.schedule(final.values)
        return Choice(Incumbent(final.limits, budget, rule, schedule).best, final.bound)

    # bcm runs to its end beside the search, so that pcm never pays more than it.
    with budget.threads(1) as pool:
        closing = pool.submit(close_gap, model, first, budget)
        best = Incumbent(first.limits, budget, rule, model.schedule(first.values))
        best.raise_bound(first.bound - rule.most_lost(model.day))
        note = trace = recovered = None
        if options.method == "surrogate":
            trace = iterate(model, best.best, budget.share(0.6))  # the rest is for recovery
            recovered = recover(best, trace)
        elif options.method == "exact":
            note = rule.exact(best)
        else:
            rule.search(best)
        best.report("waiting for bcm")
        final = closing.result()
    best.raise_bound(final.bound - rule.most_lost(model.day))
    baseline = best.best
    if final.values is not first.values:
        schedule = model.schedule(final.values)
        baseline = Incumbent(final.limits, budget, rule, schedule).best
    if trace is None:
        return Choice(min(best.best, baseline, key=best.goal.cost), best.bound, note)
    if recovered and best.goal.cost(recovered) <= best.goal.cost(baseline) + 1e-6:
        return Choice(recovered, best.bound, None, trace)
    why = "paid more than bcm" if recovered else "found no lawful schedule"
    return Choice(
        baseline, best.bound, f"Recovery {why}, so it fell back on the bcm schedule.", trace
    )
