"""Clearing one day: from its inputs to its prices, schedules and settlement."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import compress

import numpy as np
import polars as pl

from pcm_core.audit import audit
from pcm_core.day import MarketDay, build_day
from pcm_core.mechanisms.choose import Choice, choose
from pcm_core.model.market import MarketModel
from pcm_core.model.ties import share_ties
from pcm_core.pricing.opportunity import lost_opportunity_cost
from pcm_core.schedule import Prices, payment, priced
from pcm_core.settlement import settle
from pcm_core.solver.budget import Budget, Reporter, heartbeat, relative_gap, usable_cores
from pcm_core.solver.others import solver_name
from pcm_core.stored import rerun_of
from pcm_core.tables import hourly_tables, surrogate_tables, with_intervals
from schemas.errors import AuditFailed, BadInput, Fault
from schemas.inputs import DayInputs
from schemas.results import UNIT_CHARGES, Result, Summary
from schemas.settings import Options


def checked(options: Options) -> Options:
    """The options with the solver's own name. Refuses those that do not go together."""
    if options.method == "surrogate" and (options.mechanism, options.pricing) != (
        "pcm",
        "candidate",
    ):
        raise BadInput(Fault("--method", "surrogate is only for pcm with candidate pricing."))
    cap = options.max_cost_rise if options.mechanism == "pcm" else None
    return options.model_copy(update={"solver": solver_name(options.solver), "max_cost_rise": cap})


def _dollars(amount: float) -> Decimal:
    return round(Decimal(amount), 2) + 0


@dataclass(frozen=True, eq=False)
class Current:
    """The day's current run, from which a rerun starts."""

    run_id: int
    inputs: DayInputs
    result: Result


@dataclass(frozen=True, eq=False)
class Solved:
    """A day whose schedule and prices are chosen, and which is still to be settled."""

    inputs: DayInputs
    options: Options
    model: MarketModel
    choice: Choice
    seconds: float
    hit_time_limit: bool
    started_from: int | None = None


def solve_caps(
    inputs: DayInputs,
    options: Options,
    caps: Sequence[float | None],
    reporter: Reporter | None = None,
    spent_seconds: float = 0,
    current: Current | None = None,
) -> list[Solved]:
    """`spent_seconds` of the time limit have already gone on reading the inputs."""
    options = checked(options)
    seconds = max(options.time_limit - spent_seconds, 0.8 * options.time_limit)
    with heartbeat(reporter) as report:
        budget = Budget(
            seconds, options.gap, options.solver, report, options.threads or usable_cores()
        )
        budget.report("building the model")
        model = MarketModel(build_day(inputs))
        # Pricing, the audit and storing follow the deadline, and scale as building does.
        results = len(caps) + (options.mechanism == "pcm")
        afterwards = min(
            0.02 * options.time_limit + 1.5 * results * budget.elapsed, 0.5 * budget.seconds
        )
        rerun = (
            rerun_of(model.day, inputs, options, current.inputs, current.result)
            if current
            else None
        )
        choices = choose(
            model, options, replace(budget, seconds=budget.seconds - afterwards), caps, rerun
        )
    ending = budget.elapsed, budget.cut_short.is_set(), current.run_id if current else None
    return [
        Solved(inputs, options.model_copy(update={"max_cost_rise": cap}), model, choice, *ending)
        for cap, choice in zip(caps, choices)
    ]


def solve_day(
    inputs: DayInputs,
    options: Options,
    reporter: Reporter | None = None,
    spent_seconds: float = 0,
    current: Current | None = None,
) -> Solved:
    caps = [checked(options).max_cost_rise]
    return solve_caps(inputs, options, caps, reporter, spent_seconds, current)[0]


def settle_day(solved: Solved, baseline: Result | None = None) -> Result:
    """The day's tables and headline figures, with its baseline's. They are not yet audited."""
    choice = solved.choice
    if not choice.baseline:
        return _settled(solved, None)
    options = solved.options.model_copy(
        update={"mechanism": "bcm", "method": "search", "max_cost_rise": None}
    )
    baseline = baseline or _settled(replace(solved, options=options, choice=choice.baseline), None)
    result = _settled(solved, baseline)
    if result.summary.consumer_cost <= baseline.summary.consumer_cost:
        return result
    # A saving so small that rounding to cents undoes it is none.
    return _settled(
        replace(solved, choice=replace(choice, outcome=choice.baseline.outcome)), baseline
    )


def _settled(solved: Solved, baseline: Result | None) -> Result:
    inputs, options, model, choice = solved.inputs, solved.options, solved.model, solved.choice
    day, schedule, prices = (
        model.day,
        share_ties(model, choice.outcome.schedule),
        choice.outcome.prices,
    )
    # Money is worked out from prices as published, so that anyone can redo it.
    prices = Prices(*(array.round(6) + 0 for array in vars(prices).values()))
    outcome = priced(day, schedule, prices)
    tables = {**hourly_tables(inputs, day, outcome), "settlements": settle(inputs, day, outcome)}

    def total(*charges: str) -> Decimal:
        amounts = tables["settlements"].filter(pl.col("charge").is_in(charges))["amount"]
        return Decimal(amounts.sum())

    paid, bid_cost = total(*UNIT_CHARGES), _dollars(outcome.bid_cost)
    # Each part is rounded so that they add up to the total cost in cents.
    unserved = _dollars(outcome.bid_cost + outcome.unserved_value) - bid_cost
    shortage = _dollars(outcome.total_cost) - bid_cost - unserved
    minimised = float((paid if baseline else bid_cost) + unserved + shortage)
    bound = _published_bound(
        choice.bound, choice.outcome.consumer_cost if baseline else minimised, minimised
    )
    gap = relative_gap(minimised, bound)
    summary = Summary(
        trade_date=inputs.trade_date,
        input_hash=inputs.input_hash,
        status="optimal" if gap is not None and gap <= options.gap + 1e-9 else "feasible",
        payment=paid,
        netted_payment=paid if day.daily_uplift else _dollars(payment(day, schedule, prices, True)),
        bid_cost=bid_cost,
        unserved_value=unserved,
        shortage_cost=shortage,
        congestion_rent=total("congestion_rent"),
        lost_opportunity_cost=_dollars(lost_opportunity_cost(model, outcome)),
        bound=bound,
        gap=gap,
        solve_seconds=round(solved.seconds, 3),
        gap_target=options.gap,
        hit_time_limit=solved.hit_time_limit,
        note=" ".join(filter(None, [choice.note, *_warnings(inputs, day)])) or None,
        starting_state=inputs.starting_state,
        uplift=inputs.settings.uplift,
        baseline_total_cost=baseline.summary.total_cost if baseline else None,
        baseline_consumer_cost=baseline.summary.consumer_cost if baseline else None,
        started_from_run_id=solved.started_from,
        **options.model_dump(exclude={"gap", "threads"}),
    )
    hourly = {name: with_intervals(inputs, frame) for name, frame in tables.items()}
    return Result(
        summary, **hourly, **surrogate_tables(inputs, day, choice.trace), baseline=baseline
    )


def _warnings(inputs: DayInputs, day: MarketDay) -> Iterator[str]:
    if inputs.released:
        yield (
            f"Warning: unit {', '.join(inputs.released)} could not follow its offers from its "
            "starting state, so it carried no minimum time, ramp, start-up or shut-down limit "
            "into hour 1."
        )
    stores = day.storage
    offers = stores.capacity_mw.any(axis=1)
    if names := list(compress(stores.ids, offers & (stores.reachable_mwh < stores.final_mwh))):
        yield f"Warning: unit {', '.join(names)} cannot reach final_mwh, so it charges all it can."


def audited(inputs: DayInputs, result: Result, baseline_too: bool = True) -> Result:
    if findings := audit(inputs, result, baseline_too):
        raise AuditFailed(
            "\n  ".join(["The result failed its audit, so it was dropped.", *findings])
        )
    return result


def clear_day(inputs: DayInputs, options: Options, reporter: Reporter | None = None) -> Result:
    return audited(inputs, settle_day(solve_day(inputs, options, reporter)))


def clear_caps(
    inputs: DayInputs, options: Options, caps: Sequence[float], reporter: Reporter | None = None
) -> list[Result]:
    """One search, and its best result at each cap in turn. A larger cap never pays more."""
    results: list[Result] = []
    outcome = None
    for own in solve_caps(inputs, options, sorted(caps), reporter):
        result = settle_day(own, results[0].baseline if results else None)
        if outcome and result.summary.consumer_cost > results[-1].summary.consumer_cost:
            own = replace(own, choice=replace(own.choice, outcome=outcome))  # only by rounding
            result = settle_day(own, result.baseline)
        outcome = own.choice.outcome
        results.append(audited(inputs, result, baseline_too=not results))
    return results


def _published_bound(bound: float | None, unrounded: float, in_cents: float) -> float | None:
    """A bound that the result meets is published as the result, which is in whole cents."""
    if bound is None or not np.isfinite(bound):
        return None
    rounding = 0.006 + 1e-7 * abs(unrounded)
    if bound > unrounded + rounding + 1e-5 * abs(unrounded):
        return None  # a lawful result below it disproves it
    return in_cents if bound > unrounded - rounding else min(bound, in_cents)
