"""A chosen outcome as a result: its tables, and its headline figures in cents."""

from dataclasses import dataclass, replace
from decimal import Decimal

import polars as pl

from pcm_core.day.costs import payment
from pcm_core.look_ahead import LookAhead
from pcm_core.model.market import MarketModel
from pcm_core.model.opportunity import lost_opportunity_cost
from pcm_core.notes import run_warnings
from pcm_core.price_rules import PRICE_RULES
from pcm_core.search.choose import Choice
from pcm_core.settlement import settle
from pcm_core.solver.program import meets
from pcm_core.tables import hourly_tables, surrogate_tables, with_intervals
from pcm_core.uplift import DailyUplift
from pcm_schemas.fleet import Tables
from pcm_schemas.inputs import DayInputs
from pcm_schemas.notes import Note, notes_table
from pcm_schemas.results import UNIT_CHARGES, Result, Summary
from pcm_schemas.settings import Options


@dataclass(frozen=True, eq=False)
class Solved:
    """A day whose schedule and prices are chosen, and which is still to be settled."""

    inputs: DayInputs
    options: Options
    model: MarketModel
    choice: Choice
    look_ahead: LookAhead
    seconds: float
    hit_time_limit: bool
    started_from: int | None = None


def result_of(
    solved: Solved, baseline: Result | None = None, practice: Result | None = None
) -> Result:
    """Return the solved day as tables and headline figures, with no MW or price changed.

    `practice` is the result under today's practice, or None if the baseline is that.
    """
    inputs, day, outcome = solved.inputs, solved.model.day, solved.choice.outcome
    tables = {**hourly_tables(inputs, day, outcome), "settlements": settle(inputs, day, outcome)}
    base, today = (other.summary if other else None for other in (baseline, practice))
    notes = _notes(solved, tables, base)
    return Result(
        _summary(solved, tables, notes, base, today),
        **{name: with_intervals(inputs, frame) for name, frame in tables.items()},
        **surrogate_tables(inputs, day, solved.choice.trace),
        baseline=baseline,
        practice=practice,
        handovers=solved.look_ahead.handovers,
        notes=notes_table(inputs.trade_date, notes),
    )


def _notes(solved: Solved, tables: Tables, baseline: Summary | None) -> list[Note]:
    """Return the run's notes, with the warnings last."""
    inputs, ahead = solved.inputs, solved.look_ahead
    with_handovers = {**tables, "handovers": ahead.handovers}
    notes = [
        *ahead.notes,
        *solved.choice.notes,
        *PRICE_RULES[solved.options.pricing].notes(inputs),
        *run_warnings(inputs, with_handovers, baseline, solved.hit_time_limit),
    ]
    return sorted(notes, key=lambda note: note.is_warning)


def _dollars(amount: float) -> Decimal:
    return round(Decimal(amount), 2) + 0  # adding 0 turns -0.00 into 0.00


def _summary(
    solved: Solved,
    tables: Tables,
    notes: list[Note],
    baseline: Summary | None,
    practice: Summary | None,
) -> Summary:
    inputs, options, choice, ahead = solved.inputs, solved.options, solved.choice, solved.look_ahead
    day, outcome, settlements = solved.model.day, choice.outcome, tables["settlements"]

    def total(*charges: str) -> Decimal:
        return Decimal(settlements.filter(pl.col("charge").is_in(charges))["amount"].sum())

    paid = netted = total(*UNIT_CHARGES)
    if (by_the_day := replace(day, uplift=DailyUplift())).uplift != day.uplift:
        netted = _dollars(payment(by_the_day, outcome.schedule, outcome.prices))
    # Each part is rounded so that they add up to the total cost in cents.
    bid_cost = _dollars(outcome.bid_cost)
    unserved = _dollars(outcome.bid_cost + outcome.unserved_value) - bid_cost
    shortage = _dollars(outcome.total_cost) - bid_cost - unserved

    if options.mechanism == "pcm":
        bound, gap = _proof(choice.bound, outcome.consumer_cost, paid, unserved + shortage)
    else:
        bound, gap = _proof(choice.bound, outcome.total_cost, bid_cost, unserved + shortage)
    return Summary(
        trade_date=inputs.trade_date,
        input_hash=inputs.input_hash,
        status="optimal" if gap is not None and gap <= options.gap + 1e-9 else "feasible",
        payment=paid,
        netted_payment=netted,
        bid_cost=bid_cost,
        unserved_value=unserved,
        shortage_cost=shortage,
        congestion_rent=total("congestion_rent"),
        lost_opportunity_cost=_dollars(lost_opportunity_cost(solved.model, outcome)),
        bound=bound,
        gap=gap,
        solve_seconds=round(solved.seconds, 3),
        gap_target=options.gap,
        hit_time_limit=solved.hit_time_limit,
        note=" ".join(map(str, notes)) or None,
        starting_state=inputs.starting_state,
        uplift=day.uplift.name,
        baseline_total_cost=baseline.total_cost if baseline else None,
        baseline_bid_cost=baseline.bid_cost if baseline else None,
        baseline_consumer_cost=baseline.consumer_cost if baseline else None,
        practice_consumer_cost=(practice or baseline).consumer_cost if baseline else None,
        next_date_hash=ahead.next_date_hash,
        started_from_run_id=solved.started_from,
        **options.model_dump(exclude={"gap", "threads"}),
    )


def _proof(
    bound: float | None, unrounded: float, base: Decimal, unmet: Decimal
) -> tuple[float | None, float | None]:
    """Return the bound and the gap, for a result that minimises `base` + `unmet`.

    A bound holds before amounts are rounded. One that the result meets is rounded as the result is.
    """
    if bound is None:
        return None, None
    in_cents = float(base + unmet)
    bound = in_cents if meets(unrounded, bound) else min(bound, in_cents)
    return bound, (in_cents - bound) / max(abs(float(base)), 1)
