"""Clearing one day: from its inputs to its prices, schedules and settlement."""

from collections.abc import Sequence
from dataclasses import replace

from pcm_core.audit import audit
from pcm_core.correction import Final, solve_correction
from pcm_core.day import build_day
from pcm_core.look_ahead import Baselines
from pcm_core.model.lazy_limits import Limits
from pcm_core.model.market import MarketModel
from pcm_core.price_rules.practice import Practice, todays_practice
from pcm_core.rerun import Current, earlier_run
from pcm_core.result import Solved, result_of
from pcm_core.search.choose import choose
from pcm_core.search.surrogate import refuse_beyond_the_paper
from pcm_core.solver.budget import Budget, Reporter, heartbeat, usable_cores
from pcm_core.solver.effort import Effort
from pcm_core.solver.others import solver_name
from pcm_schemas.errors import AuditFailed, BadInput, Fault
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result
from pcm_schemas.settings import Options, is_todays_practice, practice_pricing

USUAL_EFFORT = Effort()


def checked(options: Options) -> Options:
    """Return the options with the solver's own name. Raises BadInput if they conflict."""
    is_the_papers = options.mechanism == "pcm" and options.pricing == "candidate"
    if options.method == "surrogate" and not is_the_papers:
        cause = (
            'surrogate needs mechanism = "pcm" and pricing = "candidate". The paper\'s market also '
            'has uplift = "hourly" and max_cost_rise = "none".'
        )
        raise BadInput(Fault("--method", cause))
    cap = options.max_cost_rise if options.mechanism == "pcm" else None
    return options.model_copy(update={"solver": solver_name(options.solver), "max_cost_rise": cap})


def solve_caps(
    inputs: DayInputs,
    options: Options,
    caps: Sequence[float | None],
    reporter: Reporter | None = None,
    spent_seconds: float = 0,
    current: Current | None = None,
    effort: Effort = USUAL_EFFORT,
) -> list[Solved]:
    """Return the day's chosen schedule and prices under each cap, not yet settled.

    `spent_seconds` of the time limit have already gone on reading the inputs.
    """
    options = checked(options)
    seconds = max(options.time_limit - spent_seconds, 0.8 * options.time_limit)
    threads = options.threads or usable_cores()
    with heartbeat(reporter) as report:
        budget = Budget(seconds, options.gap, options.solver, report, threads, effort)
        budget.report("building the model")
        model = MarketModel(build_day(inputs), effort.many_buses)
        # Pricing, settling and the audit follow the search, and scale as building does.
        beside = 1 if is_todays_practice(options.pricing, inputs.settings.uplift) else 2
        results = len(caps) + beside if options.mechanism == "pcm" else 1
        each_seconds = budget.elapsed * (1.5 if model.day.network.has_limits else 0.5)
        afterwards = 0.02 * options.time_limit + results * each_seconds
        budget = budget.keep_back(min(afterwards, seconds / 2))
        if options.method == "surrogate":
            refuse_beyond_the_paper(model.day)
        least, ahead = Baselines(inputs, model, options, budget, current).chosen()
        earlier = started_from = None
        if current and current.is_start:
            earlier = earlier_run(least.day, inputs, options, current, ahead.handovers)
            started_from = current.run_id
        choices = choose(least, options, budget, caps, earlier)
    return [
        Solved(
            inputs,
            options.model_copy(update={"max_cost_rise": cap}),
            least.model,
            choice,
            ahead,
            seconds=budget.elapsed,
            hit_time_limit=budget.cut_short.is_set(),
            started_from=started_from,
        )
        for cap, choice in zip(caps, choices)
    ]


def solve_day(
    inputs: DayInputs,
    options: Options,
    reporter: Reporter | None = None,
    spent_seconds: float = 0,
    current: Current | None = None,
    effort: Effort = USUAL_EFFORT,
) -> Solved:
    """Return the day's chosen schedule and prices, not yet settled."""
    caps = [checked(options).max_cost_rise]
    return solve_caps(inputs, options, caps, reporter, spent_seconds, current, effort)[0]


def settle_day(solved: Solved) -> Result:
    """Return the day's tables and headline figures, with its baseline's, not yet audited."""
    return _settle_caps([solved])[0]


def _settle_caps(by_cap: Sequence[Solved]) -> list[Result]:
    """Return the result for each cap.

    If rounding to cents makes one cost consumers more than the baseline or a lower cap, it takes
    that outcome instead.
    """
    first = by_cap[0]
    if not first.choice.baseline:
        return [result_of(first)]
    as_bcm = {"mechanism": "bcm", "method": "search", "max_cost_rise": None}
    options = first.options.model_copy(update=as_bcm)
    least_cost = replace(first, options=options, choice=first.choice.baseline)
    baseline, practice = result_of(least_cost), _settle_practice(least_cost, first.choice.practice)
    results, to_beat, its_outcome = [], baseline, first.choice.baseline.outcome
    for solved in by_cap:
        result = result_of(solved, baseline, practice)
        if result.summary.consumer_cost > to_beat.summary.consumer_cost:
            solved = replace(solved, choice=replace(solved.choice, outcome=its_outcome))
            result = result_of(solved, baseline, practice)
        results.append(result)
        to_beat, its_outcome = result, solved.choice.outcome
    return results


def _settle_practice(least_cost: Solved, practice: Practice | None) -> Result | None:
    if practice is None:
        return None
    pricing = practice_pricing(least_cost.options.pricing)
    options = least_cost.options.model_copy(update={"pricing": pricing})
    choice = replace(least_cost.choice, outcome=practice.outcome)
    return result_of(replace(least_cost, options=options, model=practice.model, choice=choice))


def audited(inputs: DayInputs, result: Result, baseline_too: bool = True) -> Result:
    """Return the result if it passes the audit, and else raise AuditFailed."""
    if findings := audit(inputs, result, baseline_too):
        raise AuditFailed(
            "\n  ".join(["The result failed its audit, so it was dropped.", *findings])
        )
    return result


def clear_day(inputs: DayInputs, options: Options, reporter: Reporter | None = None) -> Result:
    """Return the day's result: solved, settled and audited."""
    return audited(inputs, settle_day(solve_day(inputs, options, reporter)))


def correct_day(inputs: DayInputs, final: Final) -> Result:
    """Return a final day's result on corrected inputs: dispatched, settled and audited."""
    result = result_of(solve_correction(inputs, final))
    return audited(inputs, replace(result, kept_schedules=final.cleared.schedules))


def clear_for_comparison(
    inputs: DayInputs, options: Options, reporter: Reporter | None = None
) -> Result:
    """Return what `clear_day` does, but with `practice` for bcm too, to compare other runs with."""
    solved = solve_day(inputs, options, reporter)
    result = settle_day(solved)
    if options.mechanism == "bcm":
        limits, least_cost = Limits(solved.model), solved.choice.outcome
        practice = todays_practice(limits, options.pricing, least_cost, Budget())
        result = replace(result, practice=_settle_practice(solved, practice))
    return audited(inputs, result)


def clear_caps(
    inputs: DayInputs, options: Options, caps: Sequence[float], reporter: Reporter | None = None
) -> list[Result]:
    """Return the audited result at each cap, in rising order and against one baseline.

    A larger cap never costs consumers more.
    """
    results = _settle_caps(solve_caps(inputs, options, sorted(caps), reporter))
    return [audited(inputs, result, baseline_too=result is results[0]) for result in results]
