"""Results as plain sentences, for the terminal, Prefect's artifacts and the report alike."""

from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from pcm.analysis.differences import hourly_prices, mean_price, recommitted, unit_hours
from pcm.analysis.trade_off import (
    TradeOff,
    above_practice,
    dollars,
    larger_cap,
    steep_rise,
    trade_off,
    under_same_rules,
)
from pcm.analysis.who_pays import who_pays_most
from pcm_schemas.checks.faults import counted, figure, listed, named_hours
from pcm_schemas.fleet import Tables
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result, Summary, is_under_current_rules

if TYPE_CHECKING:
    from pcm.pipeline import Cleared  # loads the solver, which a receipt does not need

# Each figure's label and definition.
FIGURES = {
    "payment": ("Payment", "What units are paid, which is what load pays once rent is returned."),
    "unserved_value": ("Unserved value", "What buyers bid for the energy that they did not get."),
    "shortage_cost": ("Shortage cost", "Each MWh of shortage, at its shortage price."),
    "consumer_cost": ("Consumer cost", "Payment, unserved value and shortage cost together."),
    "bid_cost": ("Bid cost", "What the schedule costs at the units' own offers."),
    "total_cost": ("Total cost", "Bid cost, unserved value and shortage cost together."),
    "netted_payment": ("Netted payment", "The payment if units were made whole by the day."),
    "congestion_rent": (
        "Congestion rent",
        "What load pays for energy above what units get for it. It is returned to load.",
    ),
    "lost_opportunity_cost": (
        "Lost opportunity cost",
        "What units could gain at these prices by changing their MW. It is not paid.",
    ),
}
_SAME_AS = {"consumer_cost": "payment", "total_cost": "bid_cost", "netted_payment": "payment"}
_SHORTAGE_NAMES = {
    "shed": "load shed",
    "surplus": "surplus energy",
    "reserve": "reserve short",
    "overload": "overload",
}
DAILY_RUN = "daily run"
# A wider gap says next to nothing about the result.
_WIDEST_USEFUL_GAP = 0.2


def figures(*runs: Summary) -> list[str]:
    """Return the names of the `FIGURES` worth showing for these runs.

    A figure is left out if in every run it is zero, or repeats another.
    """

    def is_informative(name: str, run: Summary) -> bool:
        return bool(getattr(run, name) != (getattr(run, _SAME_AS[name]) if name in _SAME_AS else 0))

    always = "payment", "bid_cost"
    return [
        name for name in FIGURES if name in always or any(is_informative(name, r) for r in runs)
    ]


def _is_correction(run: Mapping[str, Any]) -> bool:
    return run.get("commitment_run_id") is not None


def proof(run: Mapping[str, Any]) -> str:
    """Return a run's status, with how close to optimal it is proven to be."""
    if _is_correction(run):
        return f"{run['status']}, since a correction looks at no other commitment"
    is_pcm, unmet = run["mechanism"] == "pcm", run["unserved_value"] or run["shortage_cost"]
    minimised = "payment" if is_pcm else "bid cost"
    if unmet:
        minimised = "consumer cost" if is_pcm else "total cost"
    known = f"no bound on the least {minimised} is proven"
    if run["gap"] is not None:
        known = f"proven within {run['gap']:.2%} of the least {minimised}"
    if (
        run["status"] != "optimal"
        and is_pcm
        and (run["gap"] is None or run["gap"] > _WIDEST_USEFUL_GAP)
    ):
        known = f"a lower {minimised} may exist"
        if run["gap"] is not None:
            known += f" (the proven gap is {run['gap']:.0%})"
    if run["hit_time_limit"]:
        known += "; stopped by the time limit"
    return f"{run['status']}, {known}"


def shortages(rows: pl.DataFrame) -> list[str]:
    """Return a line for each kind of shortage in these rows of `shortages`, load shed first."""
    lines = []
    worst_first = rows.sort(pl.col("kind").cast(pl.Enum(list(_SHORTAGE_NAMES))), "hour", "name")
    for (kind,), own in worst_first.group_by("kind", maintain_order=True):
        hours, names = (own[n].unique(maintain_order=True).to_list() for n in ("hour", "name"))
        amount = figure(float(own["mw"].sum()))
        lines.append(
            f"SHORTAGE: {amount} MWh of {_SHORTAGE_NAMES[kind]} in {named_hours(hours)} "
            f"({listed(names, 4)})."
        )
    return lines


def price_range(hours: pl.DataFrame) -> str:
    """Return the lowest and highest LMP of `hourly_prices`, with their hours, as a phrase."""
    lmp = hours["lmp"].round(2).to_list()
    if min(lmp) == max(lmp):
        return "the same throughout"
    low, high = (f"{end:,.2f} in hour {lmp.index(end) + 1}" for end in (min(lmp), max(lmp)))
    return f"from {low} to {high}"


def prices_in_brief(hours: pl.DataFrame) -> str:
    """Return a sentence with the mean and the range of `hourly_prices`."""
    mean = hours.select(mean_price("lmp")).item()
    return f"Load-weighted LMP: {mean:,.2f} $/MWh, {price_range(hours)}."


def how_it_saves(inputs: DayInputs, result: Result) -> list[str]:
    """Return a paragraph on how pcm's commitment differs from the baseline's, if that saves."""
    if not (baseline := result.baseline) or not result.summary.baseline_saving:
        return []
    units = recommitted(unit_hours(inputs, result, baseline))
    if not units.height:
        return ["pcm commits the same units as the baseline, and changes only their dispatch."]
    ways = [
        f"{does} {counted(count, 'unit-hour')}"
        for way, does in (("on", "adds"), ("off", "takes out"))
        if (count := int(units[f"turned_{way}"].list.len().sum()))
    ]
    said = f"pcm commits {counted(units.height, 'unit')} differently: it {' and '.join(ways)}."
    if idle := units.filter(moved_mwh=0).height:
        said += f" For {idle:,} of those units, that changes no output."
    return [said]


def _caveats_of_earlier_rules(run: Mapping[str, Any], result: Result) -> list[str]:
    """Return the known faults of the release that made this run, where they could affect it."""
    caveats = []
    if run["rules_version"] == 2:
        caveats.append("Its bound, baseline or cap may not hold.")
        products = result.reserve_requirements["product"]
        if result.storage_schedules.height or "regulation_up" in products:
            caveats.append("With storage or regulation, its prices and payment may be wrong too.")
    if run["rules_version"] < 4:
        if result.skipped_contingencies.height:
            caveats.append("It may have skipped a contingency that cuts off only empty buses.")
        if result.dc_flows.height:
            caveats.append("Its DC lines may carry more than they must.")
        if result.storage_schedules.height and "shed" in result.shortages["kind"]:
            caveats.append("It may have shed load to keep a storage unit's final_mwh.")
    if not caveats:
        return []
    return [" ".join(["An earlier release made this run.", *caveats, "--force solves afresh."])]


def _messages(result: Result, is_warning: bool) -> list[str]:
    return result.notes.filter(is_warning=is_warning)["message"].to_list()


def changed_rules(run: Mapping[str, Any]) -> list[str]:
    """Return a warning if a revision changed more than its day's offers, load and the like."""
    if not (said := run.get("changed_rules")):
        return []
    return [f"Warning: it differs from the revision before in more than its daily data: {said}."]


def attention(run: Mapping[str, Any], result: Result) -> list[str]:
    """Return all of a run's warnings and shortages, the most serious first."""
    return [*above_practice(run), *shortages(result.shortages), *_warnings(run, result)]


def _warnings(run: Mapping[str, Any], result: Result) -> list[str]:
    lines = [
        *changed_rules(run),
        *steep_rise(run),
        *_messages(result, is_warning=True),
    ]
    skipped = result.skipped_contingencies.unique("contingency", keep="first").sort("contingency")
    if skipped.height:
        cuts = [
            f"{name} (cuts off bus {listed(buses, 3)})"
            for name, buses in skipped["contingency", "cut_off_buses"].rows()
        ]
        lines.append(f"Skipped contingencies, all in skipped_contingencies: {listed(cuts, 3)}.")
    return [*lines, *_caveats_of_earlier_rules(run, result)]


def earlier_audit(run: Mapping[str, Any]) -> str | None:
    """Return a sentence to show in place of an audit, for a run under earlier rules.

    It is None for a run under the current rules, which can be audited again.
    """
    if is_under_current_rules(version := run["rules_version"]):
        return None
    return (
        f"It was audited under the earlier rules that it was cleared under (version {version}), "
        "and is not checked again."
    )


def origins(run: Mapping[str, Any], result: Result) -> list[str]:
    """Return sentences on where a run started from, and then its notes that are not warnings."""
    lines = [f"Units start from {run['starting_state']}."] if run["starting_state"] else []
    if _is_correction(run):
        lines.append(
            f"It corrects run {run['started_from_run_id']}, and keeps the commitment of run "
            f"{run['commitment_run_id']}. The reason: {run['correction_reason']}"
        )
    elif run["started_from_run_id"]:
        lines.append(
            f"This rerun started from run {run['started_from_run_id']}. --force solves afresh."
        )
    return [*lines, *_messages(result, is_warning=False)]


def title(run: Mapping[str, Any]) -> str:
    """Return a line with a run's date, revision, id, mechanism and price rule."""
    revision = "comparison" if run["revision"] is None else f"revision {run['revision']}"
    method = f", {run['method']}" if run["mechanism"] == "pcm" else ""
    if _is_correction(run):
        method = ", a correction"
    how = f"{run['mechanism']}, {run['pricing']} pricing{method}"
    return f"{run['trade_date']} {revision} (run {run['run_id']}): {how}"


def market_in_brief(tables: Tables) -> str:
    """Return a market's size, such as "24 buses, 38 lines, 32 units"."""
    nouns = {"buses": "bus", "lines": "line", "units": "unit"}
    return ", ".join(counted(tables[name][noun].n_unique(), noun) for name, noun in nouns.items())


def short_path(path: Path) -> str:
    """Return a path relative to the working folder if it lies in that, and else as it is."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def run_name(market: str, dates: Collection[date], cause: str) -> str:
    """Return a name for a flow run or a task in Prefect, such as "demo 2026-07-14: rerun"."""
    ends = dict.fromkeys(map(str, (min(dates), max(dates)) if dates else ()))
    return f"{market} {' to '.join(ends)}".rstrip() + f": {cause}"


def headline(run: Mapping[str, Any]) -> str:
    """Return one line with a run's title, payment and saving, and any shortage."""
    line = f"{title(run)}. Payment {dollars(run['payment'])}."
    if (change := TradeOff.of(run)) and change.saving > 0:
        line += f" Saving {dollars(change.saving)} ({change.saving_share})."
    elif change and change.saving:
        line += f" {dollars(-change.saving)} ABOVE today's practice."
    if run["shortage_cost"]:
        line += " SHORTAGE."
    return " ".join([line, *changed_rules(run)])


def describe(cleared: "Cleared") -> str:
    """Return the summary that `pcm clear` prints for a day, or why it was not cleared."""
    run, inputs, result = cleared.run, cleared.inputs, cleared.result
    if not (run and inputs and result):
        return f"{cleared.day} was not cleared. {cleared.error}"
    solved = f"Solved in {run['solve_seconds']:.1f} s."
    reused = "These inputs already had this result, so nothing was solved."
    amounts = {FIGURES[name][0]: getattr(result.summary, name) for name in figures(result.summary)}
    saving, short = trade_off(run), shortages(result.shortages)
    lines = [
        title(run),
        *([saving[0], *short, *saving[1:]] if above_practice(run) else [*short, *saving]),
        *larger_cap(run),
        *how_it_saves(inputs, result),
        *who_pays_most(inputs, result),
        *under_same_rules(run),
        prices_in_brief(hourly_prices(inputs, result)),
        *(f"{label:<22}{dollars(amount):>18}" for label, amount in amounts.items()),
        f"Status: {proof(run)}.",
        f"{earlier_audit(run) or 'Audit passed.'} {solved if cleared.solved else reused}",
        *origins(run, result),
        *above_practice(run),
        *_warnings(run, result),
    ]
    if cleared.report:
        lines.append(f"Report: {short_path(cleared.report)}")
    return "\n  ".join(lines)
