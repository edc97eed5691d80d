"""Results as plain sentences, for the terminal, Prefect's artifacts and the report alike."""

from collections.abc import Mapping
from typing import Any

from flows.pipeline import Cleared

FIGURES = {
    "payment": "Payment",
    "netted_payment": "Netted payment",
    "bid_cost": "Bid cost",
    "congestion_rent": "Congestion rent",
    "lost_opportunity_cost": "Lost opportunity cost",
}


def proof(run: Mapping[str, Any]) -> str:
    """What is and is not proven about a run."""
    minimised = "payment" if run["mechanism"] == "pcm" else "bid cost"
    known = f"no bound on the least {minimised} is proven"
    if run["gap"] is not None:
        known = f"proven within {run['gap']:.2%} of the least {minimised}"
    return f"{run['status']}, {known}" + "; stopped by the time limit" * run["hit_time_limit"]


def title(run: Mapping[str, Any]) -> str:
    revision = "comparison" if run["revision"] is None else f"revision {run['revision']}"
    method = f", {run['method']}" * (run["mechanism"] == "pcm")
    how = f"{run['mechanism']}, {run['pricing']} pricing{method}"
    return f"{run['trade_date']} {revision} (run {run['run_id']}): {how}"


def headline(run: Mapping[str, Any]) -> str:
    return f"{title(run)}. Payment ${run['payment']:,}."


def describe(cleared: Cleared) -> str:
    run = cleared.run
    if run is None:
        return f"{cleared.day} was not cleared. {cleared.error}"
    lines = [
        title(run),
        *(f"{label:<22}{f'${run[name]:,}':>18}" for name, label in FIGURES.items()),
    ]
    solved = f"Solved in {run['solve_seconds']:.1f} s."
    reused = "These inputs already had this result, so nothing was solved."
    lines += [f"Status: {proof(run)}.", f"Audit passed. {solved if cleared.solved else reused}"]
    lines += [f"Units start from {run['starting_state']}."] * bool(run["starting_state"])
    lines += filter(None, [run["note"], f"Report: {cleared.report}" if cleared.report else None])
    return "\n  ".join(lines)
