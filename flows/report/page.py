"""One run's report: a single HTML file that needs no network. Every figure comes from SQL."""

import re
from decimal import Decimal
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from flows.analysis.comparison import COLUMNS, load_comparison
from flows.analysis.frontier import frontier_table
from flows.analysis.trade_off import profit_changes, trade_off, who_pays
from flows.drafts import write_whole
from flows.report.charts import charts
from flows.report.network_map import network_map
from flows.report.wording import closing, figures, proof, shortages, title
from flows.store.database import Store
from flows.store.runs import load_run, run_row
from flows.store.session import Session
from pcm_core.audit import audit

_CHANGES_SHOWN, _REPORTS_KEPT = 200, 14


def _cell(value: Any) -> str:
    if isinstance(value, Decimal | float):
        return f"{value + 0:,.2f}"
    return "" if value is None else str(value)


def _context(session: Session, run_id: int) -> dict[str, Any]:
    run, (inputs, result) = run_row(session, run_id), load_run(session, run_id)
    # Only a comparison on these very inputs says anything about this run.
    compared = session.value(
        """SELECT max(comparison_id) FROM (
            SELECT comparison_id FROM comparisons c JOIN runs r USING (run_id)
            WHERE c.trade_date = ? GROUP BY 1 HAVING count(*) = 4 AND bool_or(input_hash = ?))""",
        run["trade_date"],
        run["input_hash"],
    )
    comparison = compared and load_comparison(session, compared, run["trade_date"])
    publication, previous = next(
        iter(
            session.rows(
                """SELECT publication_id, previous_run_id FROM publications WHERE run_id = ?
                ORDER BY 1 DESC""",
                run_id,
            )
        ),
        (None, None),
    )
    frontier = session.frame(
        """SELECT f.saving, f.cost_rise, r.* FROM frontier_results f JOIN runs r USING (run_id)
        WHERE input_hash = ? AND r.pricing = ? QUALIFY frontier_id = coalesce(
            max(frontier_id) FILTER (run_id = ?) OVER (), max(frontier_id) OVER ())
        ORDER BY max_cost_rise""",
        run["input_hash"],
        run["pricing"],
        run_id,
    )
    profits = profit_changes(inputs, result, result.baseline) if result.baseline else None
    zonal = session.frame("FROM zonal_prices WHERE run_id = ?", run_id)
    return {
        "run": run,
        "shortages": shortages(result.shortages),
        "trade_off": trade_off(inputs, result),
        "closing": closing(run, result),
        "who_pays": {}
        if profits is None
        else {by: who_pays(profits, by) for by in ("participant", "fuel")},
        "frontier": frontier_table(frontier.to_dicts()),
        "map": network_map(inputs, result),
        "skipped": session.frame(
            """SELECT contingency, array_to_string(cut_off_buses, ', ') AS cut_off_buses,
                count(*) AS hours
            FROM skipped_contingencies WHERE run_id = ? GROUP BY ALL ORDER BY ALL""",
            run_id,
        ),
        "title": title(run),
        "proof": proof(run),
        "figures": figures(run),
        "findings": audit(inputs, result),
        "timezone": inputs.settings.timezone,
        "counts": {name: inputs.tables[name].height for name in ("buses", "lines", "units")},
        "idle_units": inputs.tables["units"].height
        - result.schedules.filter("is_on")["unit"].n_unique(),
        "charts": charts(inputs, result, zonal, comparison, frontier),
        "lines": session.frame(
            """SELECT kind, name, contingency AS if_lost, count(*) AS hours_at_limit,
                max(limit_mw) AS limit_mw, max(abs(shadow_price)) AS highest_shadow_price,
                sum(abs(shadow_price * flow_mw)) AS rent
            FROM binding_limits WHERE run_id = ?
            GROUP BY ALL ORDER BY rent DESC, 2, 3 LIMIT 1000""",
            run_id,
        ),
        "statements": session.frame(
            """SELECT * EXCLUDE (run_id, trade_date, total), total FROM participant_totals
            WHERE run_id = ? ORDER BY abs(total) DESC, participant""",
            run_id,
        ).drop(["bid_make_whole"] * result.demand_awards.is_empty()),
        "comparison": comparison,
        "comparison_columns": COLUMNS,
        "previous": previous and run_row(session, previous),
        "changes": previous
        and session.frame(
            """SELECT item, name, hour, before, after, change FROM revision_changes
            WHERE publication_id = ?
            QUALIFY row_number() OVER (PARTITION BY item ORDER BY abs(change) DESC, name, hour) <= ?
            ORDER BY item, abs(change) DESC, name, hour""",
            publication,
            _CHANGES_SHOWN,
        ),
        "changes_shown": _CHANGES_SHOWN,
    }


def write_report(store: Store, run_id: int, out: Path | None = None) -> Path:
    with store.read() as session:
        context = _context(session, run_id)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["cell"] = _cell
    page = environment.from_string((files("flows.report") / "page.html").read_text("utf-8"))
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    script = plotly + ";\n" + (files("flows.report") / "map.js").read_text("utf-8")
    out = out or store.reports / f"{context['run']['trade_date']}-run-{run_id}.html"
    out.parent.mkdir(parents=True, exist_ok=True)
    write_whole(out, page.render(**context, script=Markup(script)))
    return out


def prune_reports(store: Store) -> None:
    """Keep each date's latest report, for the dates written last. Any can be made again."""
    named = [p for p in store.reports.iterdir() if re.fullmatch(r"[-\d]{10}-run-\d+\.html", p.name)]
    latest = {p.name[:10]: p for p in sorted(named, key=lambda p: p.stat().st_mtime_ns)}
    kept = sorted(latest.values(), key=lambda p: p.stat().st_mtime_ns)[-_REPORTS_KEPT:]
    older_drafts = store.reports.glob(".*-run-*.html.*.tmp")  # as format version 2 left them
    for path in {*named, *older_drafts} - set(kept):
        path.unlink(missing_ok=True)
