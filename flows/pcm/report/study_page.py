"""A whole comparison's report, over any number of days. Every figure is from the store."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from pcm.analysis.comparison import Comparison, Pair, load_comparison
from pcm.analysis.differences import mean_price
from pcm.analysis.study import Study
from pcm.analysis.trade_off import share, steep_rise
from pcm.report.charts import comparison_chart
from pcm.report.plots import COLOURS, Figure, bars, figure_of, label, line
from pcm.report.rendering import render
from pcm.report.tables import Table
from pcm.store.session import Session
from pcm_schemas.checks.faults import counted, date_spans

_UPLIFT = pl.sum_horizontal("startup", "no_load", "make_whole")
_LOSERS_DRAWN = 12
_BY_DATE = {"type": "date", "tickformat": "%b %e", "automargin": True}


def _hourly_prices(session: Session, runs: pl.DataFrame) -> pl.DataFrame:
    """Return each run's load-weighted LMP by hour, as `differences.hourly_prices` does for one."""
    return session.frame(
        """WITH load AS (
            SELECT input_hash, hour, bus, greatest(sum(mw), 0) AS mw FROM input_load GROUP BY ALL
        )
        SELECT run_id, hour, coalesce(sum(mw), 0) AS load_mw,
            coalesce(sum(lmp * mw) / nullif(sum(mw), 0), avg(lmp)) AS lmp
        FROM prices JOIN runs USING (run_id) LEFT JOIN load USING (input_hash, hour, bus)
        WHERE run_id IN (SELECT unnest(?)) GROUP BY ALL""",
        runs["run_id"].to_list(),
    ).join(runs["run_id", "variant"], on="run_id")


def _style(comparison: Comparison, variant: str) -> dict[str, Any]:
    """Return a variant's line style: a colour for each price rule, and dots for bcm."""
    mechanism, rule = variant.split()
    dash = "dot" if mechanism == "bcm" else "solid"
    return {"line": {"color": COLOURS[comparison.rules.index(rule)], "dash": dash}}


def _by_date(data: list[Figure], y: str, days: int) -> Figure:
    figure = figure_of(data, y, "", hovermode="x unified")
    figure["layout"]["xaxis"] = _BY_DATE | ({"dtick": 24 * 3600 * 1000} if days < 10 else {})
    return figure


def _duration_curves(comparison: Comparison, prices: pl.DataFrame) -> Figure:
    data = []
    for variant in comparison.columns:
        lmp = prices.filter(variant=variant)["lmp"].sort(descending=True).round(2)
        hours = pl.int_range(1, len(lmp) + 1, eager=True)
        data.append(line(variant, hours, lmp, **_style(comparison, variant)))
    return figure_of(data, "Load-weighted LMP, $/MWh", "Hours at or above that price")


def _price_table(comparison: Comparison, prices: pl.DataFrame) -> Table:
    lmp = pl.col("lmp")
    figures = mean_price("lmp"), lmp.min(), lmp.median(), lmp.max()
    rows = [
        (variant, *(prices.filter(variant=variant).select(own).item() for own in figures))
        for variant in comparison.columns
    ]
    return Table(
        ["$/MWh", "load-weighted mean", "lowest hour", "median hour", "highest hour"], rows
    )


def _daily_uplift(comparison: Comparison) -> Figure:
    data = []
    for variant in comparison.columns:
        own = comparison.runs.filter(variant=variant)
        uplift = own.select(_UPLIFT.cast(float)).to_series()
        days = own["trade_date"].cast(str)
        data.append(line(variant, days, uplift, **_style(comparison, variant)))
    return _by_date(data, "Uplift, $", len(comparison.dates))


def _uplift_table(comparison: Comparison) -> Table:
    rows = []
    for variant in comparison.columns:
        uplift = comparison.runs.filter(variant=variant).select(_UPLIFT.sum()).item()
        total = comparison.totals[variant]
        rows.append(
            (variant, uplift, share(uplift, total["payment"]), total["lost_opportunity_cost"])
        )
    return Table(["$", "uplift", "of the payment", "lost opportunity cost"], rows)


def _daily_savings(comparison: Comparison, pair: Pair) -> Figure:
    changes = comparison.by_day(pair)
    days = pl.Series([str(day) for day in changes])
    saving, rise = (
        pl.Series([float(getattr(change, name)) for change in changes.values()])
        for name in ("saving", "cost_rise")
    )
    data = [
        bars("saving", days, saving, "#0072b2"),
        bars("rise in total cost", days, rise, "#d55e00"),
    ]
    return _by_date(data, "$", len(days))


def _daily_table(comparison: Comparison, pair: Pair) -> Table:
    runs = comparison.runs.filter(variant=pair.column)
    rows = [
        (
            str(day),
            change.before.consumer_cost,
            change.after.consumer_cost,
            change.saving,
            change.saving_share,
            change.cost_rise,
            change.cost_rise_share,
            run_id,
        )
        for (day, change), run_id in zip(comparison.by_day(pair).items(), runs["run_id"])
    ]
    header = (
        "day",
        "consumer cost today",
        "pcm",
        "saving",
        "share",
        "cost rise",
        "share",
        "pcm's run",
    )
    return Table(header, rows)


def _losers(comparison: Comparison) -> Figure | None:
    gains = comparison.gains()
    most_lost = pl.min_horizontal(pl.exclude("participant"))
    losers = gains.filter(most_lost < 0).sort(most_lost, "participant").head(_LOSERS_DRAWN)
    if not losers.height:
        return None
    names = pl.Series([label(name) for name in losers["participant"]])
    data = [bars(own.name, names, -own.cast(float)) for own in losers.drop("participant")]
    figure = figure_of(data, "Lost profit, $", "")
    figure["layout"]["xaxis"]["type"] = "category"
    return figure


def _flagged(runs: pl.DataFrame, is_flagged: pl.Expr) -> Table:
    flagged = runs.filter(is_flagged).partition_by("variant")
    rows = [(own["variant"][0], date_spans(own["trade_date"]), own.height) for own in flagged]
    return Table(["run", "days", "count"], rows, texts=2)


def _warnings(runs: pl.DataFrame) -> Table:
    said = [
        (note, run["variant"], run["trade_date"])
        for run in runs.iter_rows(named=True)
        for note in (*run["warnings"], *steep_rise(run))
    ]
    frame = pl.DataFrame(said, {"warning": str, "run": str, "day": pl.Date}, orient="row")
    grouped = frame.group_by("warning", "run", maintain_order=True).agg("day").rows()
    rows = [(variant, date_spans(days), note) for note, variant, days in grouped]
    return Table(["run", "days", "note"], rows, texts=3)


def _above_practice(comparison: Comparison) -> Table:
    rows = []
    for pair in comparison.main_pairs():
        if above := {d: c for d, c in comparison.by_day(pair).items() if c.saving < 0}:
            rows.append((pair.column, date_spans(above), -sum(c.saving for c in above.values())))
    return Table(["run", "days", "more on those days, $"], rows, texts=2)


def _attention(study: Study, comparison: Comparison | None) -> dict[str, tuple[str, Table]]:
    """Return what needs attention, by table name: a sentence for the first screen, and rows."""
    failed = sorted(
        (str(f.day), f"{f.mechanism} {f.pricing}", str(f.error)) for f in study.failures
    )
    days = counted(len({day for day, *_ in failed}), "day")
    found = {}
    if comparison:
        text = "On some days, pcm costs consumers more than today's practice."
        found["above-practice"] = text, _above_practice(comparison)
    found["failed"] = (
        f"Left out of every figure, since a run failed: {days}.",
        Table(["day", "run", "cause"], failed, texts=3),
    )
    if comparison:
        runs = comparison.runs
        for name, is_flagged, text in (
            ("cut-short", pl.col("hit_time_limit"), "Cut short by the time limit: {}."),
            ("shortages", pl.col("shortage_cost") > 0, "With a shortage: {}."),
        ):
            count = counted(runs.filter(is_flagged).height, "run")
            found[name] = text.format(count), _flagged(runs, is_flagged)
        found["warnings"] = "Some runs have warnings.", _warnings(runs)
    return {name: own for name, own in found.items() if own[1]}


def _compared(
    comparison: Comparison, pairs: Sequence[Pair], prices: pl.DataFrame
) -> tuple[dict[str, Table], dict[str, Figure]]:
    gains = comparison.gains()
    tables = {
        "comparison": Table(["$", *comparison.shown], comparison.table()),
        "prices": _price_table(comparison, prices),
        "uplift": _uplift_table(comparison),
        "gains": Table(gains.columns, gains.reverse().rows()),
        **{f"days-{n}": _daily_table(comparison, pair) for n, pair in enumerate(pairs, 1)},
    }
    charts = {
        "comparison": comparison_chart(comparison),
        "duration": _duration_curves(comparison, prices),
        "uplift": _daily_uplift(comparison),
        "losers": _losers(comparison),
        **{f"days-{n}": _daily_savings(comparison, pair) for n, pair in enumerate(pairs, 1)},
    }
    return tables, {name: chart for name, chart in charts.items() if chart}


def write_study_report(study: Study, out: Path) -> None:
    """Write the HTML report of a study that has been run."""
    tables, charts, pairs = dict[str, Table](), dict[str, Figure](), list[Pair]()
    with study.store.read() as session:
        if comparison := load_comparison(session, study.comparison_id, study.rules):
            pairs = comparison.main_pairs()
            tables, charts = _compared(comparison, pairs, _hourly_prices(session, comparison.runs))
    attention = _attention(study, comparison)
    context = {
        "title": f"{study.market}, {date_spans(study.dates, 3)}",
        "study": study,
        "comparison": comparison,
        "pairs": pairs,
        "has_hourly_uplift": comparison and "hourly" in comparison.runs["uplift"],
        "attention": {name: text for name, (text, _) in attention.items()},
        "tables": tables | {name: table for name, (_, table) in attention.items()},
        "charts": charts,
    }
    render("study.html", context, out)
