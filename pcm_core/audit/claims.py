"""Checks of what a run says about itself: its inputs, its proof and its baseline."""

import json
from collections.abc import Sequence

import polars as pl

from pcm_core.audit.case import NEAR_MW, Case, Findings
from pcm_schemas.results import Result, Summary


def check_status(case: Case) -> Findings:
    """Check that the run names these inputs, and that its gap and status follow from its bound."""
    inputs, run = case.inputs, case.result.summary
    named = run.trade_date, run.input_hash, run.uplift
    if named != (inputs.trade_date, inputs.input_hash, case.settings.uplift):
        yield "the run does not name these inputs"
    if run.bound is None or run.gap is None:
        if run.status == "optimal" or run.bound != run.gap:
            yield "the status or the gap rests on no bound"
        return
    is_pcm = run.mechanism == "pcm"
    minimised = float(run.consumer_cost if is_pcm else run.total_cost)
    base = float(run.payment if is_pcm else run.bid_cost)
    gap = (minimised - run.bound) / max(abs(base), 1)
    if run.bound > minimised:
        yield "the bound is above the result that it should bound"
    elif abs(gap - run.gap) > 1e-9:
        yield "the gap does not follow from the bound"
    elif run.status == "optimal" and gap > run.gap_target + 1e-9:
        yield "the status is optimal, but the gap is wider than asked for"
    elif run.status != "optimal" and gap <= run.gap_target:
        yield "the gap is as asked for, but the status is not optimal"


def check_baseline(case: Case) -> Findings:
    """Check a pcm run against its baseline: its figures, cap, shortages and handover."""
    result, run, baseline = case.result, case.result.summary, case.result.baseline
    claimed = run.baseline_total_cost, run.baseline_bid_cost, run.baseline_consumer_cost
    if baseline is None:
        is_due = run.mechanism == "pcm"
        if is_due or any(figure is not None for figure in (*claimed, run.max_cost_rise)):
            yield "the run's baseline is missing"
        return
    base = baseline.summary
    figures = base.total_cost, base.bid_cost, base.consumer_cost
    if (base.mechanism, base.pricing) != ("bcm", run.pricing) or claimed != figures:
        yield "the baseline's figures are not those of bcm under the same rule"
    if run.consumer_cost > base.consumer_cost:
        yield "the run costs consumers more than its baseline"
    if set(result.handovers.rows()) != set(baseline.handovers.rows()):
        yield "the run's handover is not its baseline's"
    yield from _check_cap(run, base)
    if run.max_cost_rise is not None and run.pricing != "candidate":
        yield from _check_negative_prices(case, baseline)
    yield from _check_baseline_proof(result, base)

    for hour, kind, more_mw in _less_baseline(result, baseline, "shortages", ["kind"], "mw"):
        if more_mw > NEAR_MW:
            yield f"hour {hour}: the run has more {kind} than its baseline"
    own, theirs = (
        set(each.storage_schedules.select("unit", "lowered_final_mwh").rows())
        for each in (result, baseline)
    )
    for unit in sorted(unit for unit, _ in own - theirs):
        yield f"{unit}: lowered_final_mwh is not the baseline's"
    if run.pricing == "candidate":
        for table, keys, column in (
            ("storage_schedules", ["unit"], "charge_mw"),
            ("storage_schedules", ["unit"], "discharge_mw"),
            ("demand_awards", ["participant", "bus"], "served_mw"),
        ):
            for hour, name, *_, more_mw in _less_baseline(result, baseline, table, keys, column):
                if abs(more_mw) > NEAR_MW:
                    yield f"{name}, hour {hour}: {column} is not the baseline's"


def _check_cap(run: Summary, base: Summary) -> Findings:
    rise = float(run.total_cost - base.total_cost)
    size = abs(float(base.bid_cost))
    if run.max_cost_rise is not None and rise > run.max_cost_rise * size + 0.0101:
        yield f"total cost is {rise:,.2f} above the baseline's, which is more than max_cost_rise"


def _check_negative_prices(case: Case, baseline: Result) -> Findings:
    if (case.lmp >= 0).all():
        return
    buses, lmp, mw = case.inputs.tables["units"]["unit", "bus"], pl.col("lmp"), pl.col("energy_mw")
    (paid, rounding), (before, its_rounding) = (
        each.schedules.join(buses, on="unit")
        .join(each.prices, on=["bus", "hour"])
        .filter(lmp < 0)
        .select(paid=(-lmp * mw).sum(), rounding=1e-6 * (mw - lmp).sum())
        .row(0)
        for each in (case.result, baseline)
    )
    if paid > before + 0.02 + rounding + its_rounding:
        yield f"units pay {paid - before:,.2f} more at negative prices than in the baseline"


def _check_baseline_proof(result: Result, base: Summary) -> Findings:
    run = result.summary
    if base.gap_target != run.gap_target:
        yield "the baseline was not solved to the run's gap"
    noted = map(json.loads, result.notes.filter(kind="baseline_unproven")["figures"])
    if base.status != "optimal" and {"gap": base.gap} not in noted:
        yield "the run does not say how far its baseline is from proven"
    if base.bound is not None and base.bound > float(run.total_cost) + 0.02 + 1e-7 * abs(
        base.bound
    ):
        yield "the run costs less than its baseline's bound allows"


def _less_baseline(
    result: Result, baseline: Result, table: str, keys: Sequence[str], column: str
) -> list[tuple]:
    """Return rows of the hour, the keys, and how much more the result has than its baseline."""
    own, theirs = (
        getattr(each, table).select("hour", *keys, column) for each in (result, baseline)
    )
    both = pl.concat([own, theirs.with_columns(-pl.col(column))], how="vertical_relaxed")
    return both.group_by("hour", *keys).sum().sort("hour", *keys).rows()
