"""A correction: a final day dispatched and priced again, with the commitment that it had."""

from dataclasses import dataclass, replace

import polars as pl

from pcm_core.correction.ends import Dispatcher
from pcm_core.correction.nearest import Nearest
from pcm_core.correction.prices import near_earlier_prices
from pcm_core.day import build_day
from pcm_core.day.kept import keeping
from pcm_core.look_ahead import LookAhead
from pcm_core.model.market import MarketModel
from pcm_core.notes import override_warning
from pcm_core.price_rules import PRICE_RULES
from pcm_core.rerun import Current
from pcm_core.result import Solved
from pcm_core.schedule import Outcome
from pcm_core.search.choose import Choice
from pcm_core.solver.budget import Budget
from pcm_core.stored import read_back
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result
from pcm_schemas.settings import Options


@dataclass(frozen=True, eq=False)
class Final:
    """What a correction takes from the store."""

    current: Current  # the run that it corrects
    # The run that the market cleared, before any correction. With its commitment, a second
    # correction can undo the first.
    cleared: Result
    # By unit, what a final next day needs: least_mw, most_mw and stored_mwh. A blank is no limit.
    next_day_needs: pl.DataFrame | None = None


def solve_correction(inputs: DayInputs, final: Final) -> Solved:
    """Return the corrected day's schedule and prices, not yet settled, or raise Infeasible.

    No other commitment is looked at, so it has no bound. It solves only linear programs, and so
    needs no time limit.
    """
    current, run = final.current, final.current.result.summary
    if inputs.input_hash == final.cleared.summary.input_hash:
        # It undoes the earlier corrections, so ties and prices go back to the market's own.
        current = replace(current, inputs=inputs, result=final.cleared)
    options = Options(
        mechanism=run.mechanism,
        pricing=run.pricing,
        gap=run.gap_target,
        time_limit=run.time_limit,
        max_cost_rise=None,
    )
    budget, kept = Budget(), keeping(build_day(inputs), inputs, final.cleared.schedules)
    rule, earlier = PRICE_RULES[run.pricing].for_day(kept.day), read_back(kept.day, current.result)
    commitment = replace(earlier.schedule, on=kept.on, generating=kept.generating)
    earlier = replace(earlier, schedule=commitment)

    def dispatch(model: MarketModel) -> Outcome | None:
        limits = Nearest(model, commitment)
        least_cost = rule.at_least_cost_again(limits, commitment, budget)
        if least_cost and run.mechanism == "pcm" and rule.search == "by_price":
            return near_earlier_prices(rule, limits, least_cost, earlier, inputs, current, budget)
        return least_cost

    dispatcher = Dispatcher(inputs.trade_date, kept.day, commitment, dispatch, budget)
    found = dispatcher.best(final.cleared.handovers, final.next_day_needs, current.result)
    notes = tuple(
        override_warning(replace(inputs.unit_days[unit], overrides=own))
        for unit, own in kept.overrides.items()
    )
    return Solved(
        inputs,
        options,
        found.model,
        Choice(found.outcome, bound=None, notes=notes),
        LookAhead(found.handovers, run.next_date_hash),
        seconds=budget.elapsed,
        hit_time_limit=False,
        started_from=current.run_id,
    )
