"""Checks of what a run says about itself: its inputs, its proof and its baseline."""

import polars as pl

from pcm_core.audit.case import NEAR_MW, Findings
from schemas.inputs import DayInputs
from schemas.results import Result, Summary


def check_status(inputs: DayInputs, summary: Summary) -> Findings:
    named = summary.trade_date, summary.input_hash, summary.uplift
    if named != (inputs.trade_date, inputs.input_hash, inputs.settings.uplift):
        yield "the run does not name these inputs"
    minimised = float(summary.consumer_cost if summary.mechanism == "pcm" else summary.total_cost)
    if summary.bound is None or summary.gap is None:
        if summary.status == "optimal" or summary.bound != summary.gap:
            yield "the status or the gap rests on no bound"
        return
    gap = (minimised - summary.bound) / max(abs(minimised), 1)
    if summary.bound > minimised:
        yield "the bound is above the result that it should bound"
    elif abs(gap - summary.gap) > 1e-9:
        yield "the gap does not follow from the bound"
    elif summary.status == "optimal" and gap > summary.gap_target + 1e-9:
        yield "the status is optimal, but the gap is wider than asked for"


def check_baseline(result: Result) -> Findings:
    """The first release kept no baseline, and so made no claim about one."""
    run, baseline = result.summary, result.baseline
    claimed = run.baseline_total_cost, run.baseline_consumer_cost
    if baseline is None:
        if (*claimed, run.max_cost_rise) != (None, None, None):
            yield "the run's baseline is missing"
        return
    base = baseline.summary
    if (base.mechanism, base.pricing) != ("bcm", run.pricing) or claimed != (
        base.total_cost,
        base.consumer_cost,
    ):
        yield "the baseline's figures are not those of bcm under the same rule"
    if run.consumer_cost > base.consumer_cost:
        yield "the run costs consumers more than its baseline"
    rise = float(run.total_cost - base.total_cost)
    if (
        run.max_cost_rise is not None
        and rise > run.max_cost_rise * abs(float(base.total_cost)) + 0.0101
    ):
        yield f"total cost is {rise:,.2f} above the baseline's, which is more than max_cost_rise"

    def more_than_baseline(table: str, keys: list[str], column: str) -> pl.DataFrame:
        own, theirs = (getattr(r, table).select(*keys, column) for r in (result, baseline))
        both = pl.concat([own, theirs.with_columns(-pl.col(column))], how="vertical_relaxed")
        return both.group_by(keys).agg(more=pl.sum(column)).sort(keys)

    more = pl.col("more")
    for hour, kind, _ in (
        more_than_baseline("shortages", ["hour", "kind"], "mw").filter(more > NEAR_MW).rows()
    ):
        yield f"hour {hour}: the run has more {kind} than its baseline"
    for table, keys, column in (
        ("storage_schedules", ["hour", "unit"], "charge_mw"),
        ("storage_schedules", ["hour", "unit"], "discharge_mw"),
        ("demand_awards", ["hour", "participant", "bus"], "served_mw"),
    ):
        moved = more_than_baseline(table, keys, column).filter(more.abs() > NEAR_MW)
        for hour, name, *_ in moved.rows() if run.pricing == "candidate" else ():
            yield f"{name}, hour {hour}: {column} is not the baseline's"
