"""Runs the mechanism and method that the options name."""

from dataclasses import dataclass

from pcm_core.commitment.market import MarketModel
from pcm_core.mechanisms import search
from pcm_core.mechanisms.bcm import close_gap, first_schedule
from pcm_core.mechanisms.incumbent import Incumbent
from pcm_core.mechanisms.recovery import recover
from pcm_core.mechanisms.surrogate import Trace, iterate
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
    first = first_schedule(model, budget)
    if options.mechanism == "bcm":
        budget.report("closing the gap", first.cost, first.bound)
        final = close_gap(model, first, budget)
        budget.report("pricing", final.cost, final.bound)
        schedule = model.schedule(final.values)
        return Choice(
            Incumbent(model, budget, options.pricing, schedule, final.watched).best, final.bound
        )

    # bcm runs to its end beside the search, so that pcm never pays more than it.
    with budget.threads(1) as pool:
        closing = pool.submit(close_gap, model, first, budget)
        best = Incumbent(
            model, budget, options.pricing, model.schedule(first.values), first.watched
        )
        best.raise_bound(search.bound_from_bid_cost(model.day, options.pricing, first.bound))
        note = trace = recovered = None
        if options.method == "surrogate":
            trace = iterate(model, best.best, budget.share(0.6))  # the rest is for recovery
            recovered = recover(best, trace)
        elif options.method == "exact":
            note = search.exact(best)
        else:
            search.search(best)
        best.report("waiting for bcm")
        final = closing.result()
    best.raise_bound(search.bound_from_bid_cost(model.day, options.pricing, final.bound))
    baseline = best.best
    if final.values is not first.values:
        schedule = model.schedule(final.values)
        baseline = Incumbent(model, budget, options.pricing, schedule, final.watched).best
    if trace is None:
        return Choice(min(best.best, baseline, key=lambda o: o.payment), best.bound, note)
    if recovered and recovered.payment <= baseline.payment + 1e-6:
        return Choice(recovered, best.bound, None, trace)
    why = "paid more than bcm" if recovered else "found no lawful schedule"
    return Choice(
        baseline, best.bound, f"Recovery {why}, so it fell back on the bcm schedule.", trace
    )
