"""Clearing one day: from its inputs to its prices, schedules and settlement."""

from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import polars as pl

from pcm_core.audit import audit
from pcm_core.day import MarketDay, build_day
from pcm_core.mechanisms.choose import Choice, choose
from pcm_core.model.market import MarketModel
from pcm_core.model.ties import share_ties
from pcm_core.pricing.opportunity import lost_opportunity_cost
from pcm_core.schedule import Outcome, Prices, bid_costs, priced
from pcm_core.settlement import settle
from pcm_core.solver.budget import Budget, Reporter, heartbeat, relative_gap
from pcm_core.solver.others import solver_name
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
    return options.model_copy(update={"solver": solver_name(options.solver)})


def netted_payment(day: MarketDay, outcome: Outcome) -> float:
    """Energy and reserve payments, plus each unit's shortfall over the whole day."""
    schedule, prices = outcome.schedule, outcome.prices
    revenue = (
        prices.lmp[day.units.bus] * schedule.energy_mw + prices.reserve_price * schedule.reserve_mw
    )
    shortfall = np.maximum((bid_costs(day, schedule) - revenue).sum(axis=1), 0)
    return float(revenue.sum() + shortfall[~day.units.price_taker.any(axis=1)].sum())


def _dollars(amount: float) -> Decimal:
    return round(Decimal(amount), 2) + 0


@dataclass(frozen=True, eq=False)
class Solved:
    """A day whose schedule and prices are chosen, and which is still to be settled."""

    inputs: DayInputs
    options: Options
    model: MarketModel
    choice: Choice
    seconds: float
    hit_time_limit: bool


def solve_day(
    inputs: DayInputs, options: Options, reporter: Reporter | None = None, spent_seconds: float = 0
) -> Solved:
    """`spent_seconds` of the time limit have already gone on reading the inputs."""
    options = checked(options)
    seconds = max(options.time_limit - spent_seconds, 0.8 * options.time_limit)
    with heartbeat(reporter) as report:
        budget = Budget(seconds, options.gap, options.solver, report)
        budget.report("building the model")
        model = MarketModel(build_day(inputs))
        # Pricing, the audit and storing follow the deadline, and scale as building does.
        afterwards = min(0.02 * options.time_limit + 1.5 * budget.elapsed, 0.5 * budget.seconds)
        choice = choose(model, options, replace(budget, seconds=budget.seconds - afterwards))
    return Solved(inputs, options, model, choice, budget.elapsed, budget.cut_short.is_set())


def settle_day(solved: Solved) -> Result:
    """The day's tables and headline figures. They are not yet audited."""
    inputs, options, model, choice = solved.inputs, solved.options, solved.model, solved.choice
    day = model.day
    # Money is worked out from prices as published, so that anyone can redo it.
    schedule = share_ties(model, choice.outcome.schedule)
    prices = Prices(*(array.round(6) + 0.0 for array in vars(choice.outcome.prices).values()))
    outcome = priced(day, schedule, prices)
    tables = {**hourly_tables(inputs, day, outcome), "settlements": settle(inputs, day, outcome)}

    def total(*charges: str) -> Decimal:
        amounts = tables["settlements"].filter(pl.col("charge").is_in(charges))["amount"]
        return Decimal(amounts.sum())

    payment, bid_cost = total(*UNIT_CHARGES), _dollars(bid_costs(day, outcome.schedule).sum())
    minimised = float(payment if options.mechanism == "pcm" else bid_cost)
    unrounded = choice.outcome.payment if options.mechanism == "pcm" else minimised
    bound = _published_bound(choice.bound, unrounded, minimised)
    gap = relative_gap(minimised, bound)
    summary = Summary(
        trade_date=inputs.trade_date,
        input_hash=inputs.input_hash,
        status="optimal" if gap is not None and gap <= options.gap + 1e-9 else "feasible",
        payment=payment,
        netted_payment=_dollars(netted_payment(day, outcome)),
        bid_cost=bid_cost,
        congestion_rent=total("congestion_rent"),
        lost_opportunity_cost=_dollars(lost_opportunity_cost(model, outcome)),
        bound=bound,
        gap=gap,
        solve_seconds=round(solved.seconds, 3),
        gap_target=options.gap,
        hit_time_limit=solved.hit_time_limit,
        note=" ".join(filter(None, [choice.note, _released(inputs)])) or None,
        starting_state=inputs.starting_state,
        **options.model_dump(exclude={"gap"}),
    )
    hourly = {name: with_intervals(inputs, frame) for name, frame in tables.items()}
    return Result(summary, **hourly, **surrogate_tables(inputs, day, choice.trace))


def _released(inputs: DayInputs) -> str | None:
    if not inputs.released:
        return None
    return (
        f"Warning: unit {', '.join(inputs.released)} could not follow its offers from its starting "
        "state, so it carried no minimum time, ramp, start-up or shut-down limit into hour 1."
    )


def audited(inputs: DayInputs, result: Result) -> Result:
    if findings := audit(inputs, result):
        raise AuditFailed(
            "\n  ".join(["The result failed its audit, so it was dropped.", *findings])
        )
    return result


def clear_day(inputs: DayInputs, options: Options, reporter: Reporter | None = None) -> Result:
    return audited(inputs, settle_day(solve_day(inputs, options, reporter)))


def _published_bound(bound: float | None, unrounded: float, in_cents: float) -> float | None:
    """A bound that the result meets is published as the result, which is in whole cents."""
    if bound is None:
        return None
    rounding = 0.006 + 1e-7 * abs(unrounded)
    if bound > unrounded + rounding + 1e-5 * abs(unrounded):
        return None  # a lawful result below it disproves it
    return in_cents if bound > unrounded - rounding else min(bound, in_cents)
