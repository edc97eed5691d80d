"""One run's report. Every figure is from the store."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import polars as pl

from pcm.analysis.comparison import Comparison, load_comparison
from pcm.analysis.differences import hourly_prices, mean_price
from pcm.analysis.frontier import (
    above_practice_at_every_cap,
    frontier_remarks,
    frontier_table,
    frontier_warnings,
    reference_name,
)
from pcm.analysis.revisions import moved_amounts, new_inputs, what_moved
from pcm.analysis.run_notes import WARNINGS_AND_REMARKS
from pcm.analysis.trade_off import (
    TradeOff,
    cap_name,
    larger_cap,
    practice,
    trade_off,
    under_same_rules,
)
from pcm.analysis.variants import checked_rules
from pcm.report import wording
from pcm.report.charts import charts, reserve_charts
from pcm.report.network_map import network_map
from pcm.report.rendering import render
from pcm.report.tables import Table, table_of, tables, without_zeros
from pcm.store.database import Store
from pcm.store.inputs import load_inputs
from pcm.store.pending import Tracker
from pcm.store.runs import load_run, run_row
from pcm.store.session import Session
from pcm_core.audit import audit
from pcm_core.price_rules import PRICE_RULES
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result

_ALERTS_SHOWN, _CHANGES_SHOWN, _REPORTS_KEPT = 3, 200, 14
Run = dict[str, Any]


def _comparison(session: Session, run: Run) -> Comparison | None:
    """Return the latest comparison on this run's inputs, or None if there is none.

    One that includes the run's own price rule is preferred.
    """
    compared = session.frame(
        """SELECT comparison_id, pricing FROM comparisons c JOIN runs r USING (run_id)
        WHERE c.trade_date = ? GROUP BY 1, 2 HAVING count(*) = 2
        QUALIFY bool_or(bool_or(input_hash = ? AND next_date_hash IS NOT DISTINCT FROM ?))
            OVER (PARTITION BY comparison_id)""",
        run["trade_date"],
        run["input_hash"],
        run["next_date_hash"],
    )
    if not compared.height:
        return None
    in_order = compared.sort(pl.col("pricing") == run["pricing"], "comparison_id")
    chosen = in_order["comparison_id"][-1]
    rules = checked_rules(compared.filter(comparison_id=chosen)["pricing"])
    return load_comparison(session, chosen, rules, run["trade_date"])


def _frontier(session: Session, run: Run) -> pl.DataFrame:
    """Return the runs of this run's own frontier, or else of the latest one on its inputs."""
    return session.frame(
        f"""SELECT r.*, {WARNINGS_AND_REMARKS} FROM frontiers JOIN runs r USING (run_id)
        WHERE input_hash = ? AND next_date_hash IS NOT DISTINCT FROM ? AND r.pricing = ?
        QUALIFY frontier_id = coalesce(
            max(frontier_id) FILTER (run_id = ?) OVER (), max(frontier_id) OVER ())
        ORDER BY max_cost_rise""",
        run["input_hash"],
        run["next_date_hash"],
        run["pricing"],
        run["run_id"],
    )


def _revision(session: Session, run_id: int) -> tuple[Run | None, Table]:
    """Return the run that this one replaced, if any, and a table of what changed."""
    query = "SELECT publication_id, previous_run_id FROM publications WHERE run_id = ?"
    publication, previous = max(session.rows(query, run_id), default=(None, None))
    if previous is None:
        return None, Table([], [])
    rows = session.frame(
        """SELECT item, name, hour, before, after, change FROM revision_changes
        WHERE publication_id = ?
        QUALIFY row_number() OVER (PARTITION BY item ORDER BY abs(change) DESC, name, hour) <= ?
        ORDER BY item, abs(change) DESC, name, hour""",
        publication,
        _CHANGES_SHOWN,
    )
    return run_row(session, previous), Table(rows.columns, rows.rows(), texts=2)


def _out_of_date(store: Store, session: Session, run: Run) -> list[str]:
    """Return a sentence if the run has been replaced, or its day's inputs have changed."""
    if not run["is_current"]:
        return ["This revision is no longer current."] if run["revision"] else []
    (day,) = Tracker(store).states(session, datetime.now(UTC), only=[run["trade_date"]])
    changed = "The day's inputs have changed since this run"
    if day.state == "failed":
        return [f"{changed}, and its rerun FAILED. pcm status says why."]
    return [f"{changed}, and its rerun is still to come."] if day.state == "pending" else []


def _first_screen(run: Run, inputs: DayInputs, result: Result, stale: list[str]) -> dict[str, Any]:
    hours, earlier_audit = hourly_prices(inputs, result), wording.earlier_audit(run)
    findings = [] if earlier_audit else audit(inputs, result)
    attention = [*findings, *stale, *wording.attention(run, result)]
    before = "practice" if result.practice else "baseline"
    if run["hit_time_limit"]:
        attention.append("The time limit stopped the search, so a better result may exist.")
    return {
        "title": wording.title(run),
        "timezone": inputs.settings.timezone,
        "mean_lmp": hours.select(mean_price("lmp")).item(),
        "mean_lmp_before": result.baseline and hours.select(mean_price(f"{before}_lmp")).item(),
        "before": "today's practice" if TradeOff.of(run) else "the baseline",
        "price_range": wording.price_range(hours),
        "change": TradeOff.of(run),
        "trade_off": trade_off(run),
        "practice": practice(run["pricing"]),
        "cap": cap_name(run["max_cost_rise"]),
        "second": [*larger_cap(run), *under_same_rules(run)],
        "earlier_audit": earlier_audit,
        "findings": findings,
        "attention": attention,
        "alerts_shown": _ALERTS_SHOWN,
    }


def _context(store: Store, session: Session, run_id: int) -> dict[str, Any]:
    run, (inputs, result) = run_row(session, run_id), load_run(session, run_id)
    comparison, frontier = _comparison(session, run), _frontier(session, run)
    previous, changed = _revision(session, run_id)
    statements = session.frame(
        """SELECT participant, total, * EXCLUDE (run_id, trade_date, participant, total)
        FROM participant_totals WHERE run_id = ? ORDER BY abs(total) DESC, participant""",
        run_id,
    )
    statements = without_zeros(statements, *statements.columns[2:])
    shown = {**tables(inputs, result), "statements": table_of(statements), "changes": changed}
    if caps := frontier.to_dicts():
        shown["frontier"] = Table(*frontier_table(caps))
    if comparison:
        shown["comparison"] = Table(["$", *comparison.shown], comparison.table())
        gains = comparison.gains()
        shown["gains"] = Table(gains.columns, gains.rows())

    changed_inputs, moved = [], []
    if previous:
        changed_inputs = new_inputs(load_inputs(session, previous["input_hash"]), inputs)
    if previous and result.is_correction:
        corrected = load_run(session, previous["run_id"])[1]
        moved = what_moved(corrected, result)
        shown["moved"] = table_of(moved_amounts(corrected, result))

    zonal = session.frame("FROM zonal_prices WHERE run_id = ?", run_id)
    drawn, reserve = charts(inputs, result, zonal, comparison, frontier), reserve_charts(result)
    drawn |= {f"reserve-{n}": chart for n, chart in enumerate(reserve.values(), 1)}
    summary, beside = result.summary, {}
    if result.practice:
        beside["today's practice"] = result.practice.summary
    if result.baseline and (summary.baseline_saving or summary.cost_rise):
        beside["baseline"] = result.baseline.summary
    running = result.schedules.filter("is_on")["unit"].n_unique()
    return {
        **_first_screen(run, inputs, result, _out_of_date(store, session, run)),
        "run": run,
        "summary": summary,
        "beside": beside,
        "figures": {
            name: wording.FIGURES[name] for name in wording.figures(summary, *beside.values())
        },
        "how_it_saves": wording.how_it_saves(inputs, result),
        "proof": wording.proof(run),
        "origins": wording.origins(run, result),
        "size": wording.market_in_brief(inputs.tables),
        "idle_units": inputs.tables["units"].height - running,
        "price_rule": PRICE_RULES[run["pricing"]],
        "hands_over": bool(result.handovers.height),
        "tables": shown,
        "charts": drawn,
        "reserve": list(reserve),
        "map": network_map(inputs, result),
        "frontier_warnings": [*above_practice_at_every_cap(caps), *frontier_warnings(caps)],
        "frontier_remarks": frontier_remarks(caps),
        "frontier_against": caps and reference_name(caps[0]),
        "comparison": comparison,
        "previous": previous,
        "new_inputs": changed_inputs[:_CHANGES_SHOWN] or ["Nothing."],
        "moved": moved,
        "changes_shown": _CHANGES_SHOWN,
    }


def write_report(store: Store, run_id: int, out: Path | None = None) -> Path:
    """Write a run's HTML report, and return its path.

    With no `out`, it goes in the store's folder of reports, which only operators can read.
    """
    with store.read() as session:
        context = _context(store, session, run_id)
    readers = None
    if out is None:
        readers, name = store.operators, f"{context['run']['trade_date']}-run-{run_id}.html"
        out = readers.folder(store.reports) / name
    render("page.html", context, out, readers)
    return out


def prune_reports(store: Store) -> None:
    """Delete all but each date's latest report, and all but the 14 dates written last."""
    named = [p for p in store.reports.iterdir() if re.fullmatch(r"[-\d]{10}-run-\d+\.html", p.name)]
    latest = {p.name[:10]: p for p in sorted(named, key=lambda p: p.stat().st_mtime_ns)}
    kept = sorted(latest.values(), key=lambda p: p.stat().st_mtime_ns)[-_REPORTS_KEPT:]
    for path in set(named) - set(kept):
        path.unlink(missing_ok=True)
