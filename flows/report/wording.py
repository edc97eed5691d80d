"""Results as plain sentences, for the terminal, Prefect's artifacts and the report alike."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import polars as pl

from flows.analysis.trade_off import change_in, trade_off
from schemas.checks.faults import figure, listed
from schemas.inputs import DayInputs
from schemas.results import Result

if TYPE_CHECKING:
    from flows.pipeline import Cleared  # loads the solver, which a receipt does not need

FIGURES = {
    "payment": "Payment",
    "netted_payment": "Netted payment",
    "bid_cost": "Bid cost",
    "congestion_rent": "Congestion rent",
    "lost_opportunity_cost": "Lost opportunity cost",
}
_WHEN_ANY = {"unserved_value": "Unserved value", "shortage_cost": "Shortage cost"}
_SHORT = {
    "shed": "load shed",
    "surplus": "surplus energy",
    "reserve": "reserve short",
    "overload": "overload",
}
# A wider gap says next to nothing about the result.
_TELLING_GAP = 0.2


def figures(run: Mapping[str, Any]) -> dict[str, str]:
    return FIGURES | {name: label for name, label in _WHEN_ANY.items() if run[name]}


def proof(run: Mapping[str, Any]) -> str:
    """What is and is not proven about a run."""
    is_pcm, unmet = run["mechanism"] == "pcm", any(run[name] for name in _WHEN_ANY)
    minimised = "payment" if is_pcm else "bid cost"
    if unmet:
        minimised = "consumer cost" if is_pcm else "total cost"
    known = f"no bound on the least {minimised} is proven"
    if run["gap"] is not None:
        known = f"proven within {run['gap']:.2%} of the least {minimised}"
    if run["status"] != "optimal" and is_pcm and (run["gap"] is None or run["gap"] > _TELLING_GAP):
        if run["gap"] is not None:
            known = f"the proven gap of {run['gap']:.0%} is too wide to mean anything"
        if run["baseline_consumer_cost"] is not None and (saving := change_in(run)[0]) > 0:
            known += f", but the saving of ${saving:,} is real"
    if run["hit_time_limit"]:
        known += "; stopped by the time limit"
    return f"{run['status']}, {known}"


def shortages(rows: pl.DataFrame) -> list[str]:
    lines = []
    for (kind,), own in rows.sort("kind", "hour", "name").group_by("kind", maintain_order=True):
        hours, names = (own[n].unique(maintain_order=True).to_list() for n in ("hour", "name"))
        amount = figure(float(own["mw"].sum()))
        lines.append(
            f"SHORTAGE: {amount} MWh of {_SHORT[kind]} in hour {listed(hours, 8)} "
            f"({listed(names, 4)})."
        )
    return lines


def opening(inputs: DayInputs, result: Result) -> list[str]:
    """What a reader must not miss."""
    return [*shortages(result.shortages), *trade_off(inputs, result)]


def _doubts_of_earlier_rules(run: Mapping[str, Any], result: Result) -> list[str]:
    doubts = []
    if run["rules_version"] == 2:
        doubts.append("Its bound, baseline or cap may not hold.")
        products = result.reserve_requirements["product"]
        if result.storage_schedules.height or "regulation_up" in products:
            doubts.append("With storage or regulation, its prices and payment may be wrong too.")
    if run["rules_version"] < 4:
        if result.skipped_contingencies.height:
            doubts.append("It may have skipped a contingency that cuts off only empty buses.")
        if result.dc_flows.height:
            doubts.append("Its DC lines may carry more than they must.")
        if result.storage_schedules.height and "shed" in result.shortages["kind"]:
            doubts.append("It may have shed load to keep a store's final_mwh.")
    if not doubts:
        return []
    return [" ".join(["An earlier release made this run.", *doubts, "--force solves afresh."])]


def closing(run: Mapping[str, Any], result: Result) -> list[str]:
    lines = [f"Units start from {run['starting_state']}."] if run["starting_state"] else []
    lines += _doubts_of_earlier_rules(run, result)
    if run["started_from_run_id"]:
        lines.append(
            f"This rerun started from run {run['started_from_run_id']}. --force solves afresh."
        )
    skipped = result.skipped_contingencies.unique("contingency", keep="first").sort("contingency")
    if skipped.height:
        cuts = [
            f"{name} (cuts off bus {listed(buses, 3)})"
            for name, buses in skipped["contingency", "cut_off_buses"].rows()
        ]
        lines.append(f"Skipped contingencies, all in skipped_contingencies: {listed(cuts, 3)}.")
    return [*lines, *filter(None, [run["note"]])]


def title(run: Mapping[str, Any]) -> str:
    revision = "comparison" if run["revision"] is None else f"revision {run['revision']}"
    method = f", {run['method']}" if run["mechanism"] == "pcm" else ""
    how = f"{run['mechanism']}, {run['pricing']} pricing{method}"
    return f"{run['trade_date']} {revision} (run {run['run_id']}): {how}"


def headline(run: Mapping[str, Any]) -> str:
    line = f"{title(run)}. Payment ${run['payment']:,}."
    return f"{line} SHORTAGE." if run["shortage_cost"] else line


def describe(cleared: "Cleared") -> str:
    run, inputs, result = cleared.run, cleared.inputs, cleared.result
    if not (run and inputs and result):
        return f"{cleared.day} was not cleared. {cleared.error}"
    solved = f"Solved in {run['solve_seconds']:.1f} s."
    reused = "These inputs already had this result, so nothing was solved."
    lines = [
        title(run),
        *opening(inputs, result),
        *(f"{label:<22}{f'${run[name]:,}':>18}" for name, label in figures(run).items()),
        f"Status: {proof(run)}.",
        f"Audit passed. {solved if cleared.solved else reused}",
        *closing(run, result),
    ]
    if cleared.report:
        lines.append(f"Report: {cleared.report}")
    return "\n  ".join(lines)
