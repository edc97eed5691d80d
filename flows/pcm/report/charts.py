"""What each of the report's charts shows."""

import re
from decimal import Decimal
from typing import Any

import polars as pl

from pcm.analysis.comparison import ROWS, Comparison
from pcm.analysis.differences import (
    IS_TURNED_OFF,
    IS_TURNED_ON,
    MOVED_PRICE,
    hourly_prices,
    recommitted,
    unit_hours,
)
from pcm.analysis.frontier import saving_of
from pcm.analysis.limits import limits_reached
from pcm.analysis.trade_off import TradeOff, cap_name
from pcm.report.plots import Figure, bars, figure_of, heatmap, label, line, second_axis
from pcm_schemas.following import by_hour
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import UNIT_CHARGES, Result
from pcm_schemas.settings import is_todays_practice

_MOST_LIMITS, _MOST_FUELS = 20, 14
_THIS_RUN = {"color": "#0072b2", "width": 2.5}
_PRODUCT_NAMES = {
    "regulation_up": "Regulation up",
    "regulation_down": "Regulation down",
    "reserve": "Spinning reserve",
    "non_spinning": "Non-spinning reserve",
}
# The customary colours. The first pattern found in a fuel's name applies.
_FUELS = {
    "lignite|brown": "#8c5a2b",
    "coal": "#3d3d3d",
    "nuc|uran": "#c2308f",
    "stor|batter|pump": "#8a63d2",
    "bio|wood|waste|landfill|refuse": "#2f6b2f",
    r"gas|\bng\b|ccgt|ocgt": "#e8822a",
    "oil|diesel|petrol|kero": "#a32020",
    "hydro(?!gen)|water|river": "#1f5fbf",
    "wind": "#6cc5c0",
    r"sol|\bpv\b|sun": "#f5cf2d",
    "geo": "#c9a27e",
}


def fuel_colour(fuel: str) -> str | None:
    """Return a fuel's customary colour, or None if its name is not known."""
    return next((colour for name, colour in _FUELS.items() if re.search(name, fuel.lower())), None)


def _in_natural_order(frame: pl.DataFrame, key: str) -> pl.DataFrame:
    return frame.sort(pl.col(key).cast(pl.Float64, strict=False), key)


def _by_hour(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.group_by("hour").agg(pl.col("^.*mwh?$").sum().round(3)).sort("hour")


def _dispatch(inputs: DayInputs, result: Result) -> Figure:
    storage = result.storage_schedules.select("hour", "unit", energy_mw="discharge_mw")
    rows = pl.concat([result.schedules[storage.columns], storage]).join(inputs.resources, on="unit")
    rows = rows.with_columns(pl.col("fuel").fill_null("no fuel given"))
    totals = rows.group_by("fuel").agg(pl.col("energy_mw").sum()).filter(pl.col("energy_mw") > 0)
    fuels = totals.sort("energy_mw", "fuel", descending=True)["fuel"].to_list()
    if len(fuels) > _MOST_FUELS:
        fuels[_MOST_FUELS - 1 :] = ["all others"]
    shown = pl.when(pl.col("fuel").is_in(fuels)).then("fuel").otherwise(pl.lit("all others"))
    data, used = [], list[str | None]()
    for fuel in fuels:
        own, colour = _by_hour(rows.filter(shown == fuel)), fuel_colour(fuel)
        data.append(bars(fuel, own["hour"], own["energy_mw"], colour))
        data[-1]["marker"]["opacity"] = 0.65 ** (used.count(colour) * bool(colour))
        used.append(colour)
    if (load := _by_hour(inputs.tables["load"])).height:
        data.append(line("fixed load", load["hour"], load["mw"], line={"color": "#111"}))
    return figure_of(data, "MW", barmode="stack")


def _handed_over(last_hour: int, y: list[Any], **style: Any) -> Figure:
    """Return the markers, in the day's last hour, of what the handover fixes."""
    marker = {"symbol": "triangle-right", "size": 10, "color": "#e69f00"}
    trace = {"type": "scatter", "mode": "markers", "marker": marker, "name": "handed over"}
    return {**trace, "x": [last_hour] * len(y), "y": y, **style}


def _storage(result: Result) -> Figure | None:
    if not (own := _by_hour(result.storage_schedules)).height:
        return None
    data = [
        bars("discharge, MW", own["hour"], own["discharge_mw"], "#8a63d2"),
        bars("charge, MW", own["hour"], -own["charge_mw"], "#cdbcf0"),
        line("stored, MWh", own["hour"], own["stored_mwh"], yaxis="y2", line={"color": "#111"}),
    ]
    if result.handovers.height:
        stored_mwh = result.handovers["stored_mwh"].sum()
        data.append(_handed_over(own.height, [stored_mwh], yaxis="y2"))
    return figure_of(data, "MW", height=280, barmode="relative", **second_axis("MWh"))


def _buyers(inputs: DayInputs, result: Result) -> Figure | None:
    if not (own := _by_hour(result.demand_awards)).height:
        return None
    blocks = by_hour(inputs.tables["demand_bids"], ["participant", "bus"], inputs.hours)
    bid = _by_hour(blocks.group_by("hour", "participant", "bus").agg(pl.max("mw")))
    own = own.join(bid.cast({"hour": own["hour"].dtype}), on="hour").sort("hour")
    data = [
        bars("served", own["hour"], own["served_mw"], "#0072b2"),
        bars("bid but not served", own["hour"], own["mw"] - own["served_mw"], "#cccccc"),
    ]
    return figure_of(data, "MW", height=280, barmode="stack")


def _commitment(inputs: DayInputs, result: Result) -> Figure:
    ran = (
        result.schedules.filter(pl.col("is_on").any().over("unit"))
        .join(inputs.tables["units"]["unit", "p_max_mw"], on="unit")
        .sort(
            pl.col("is_on").sum().over("unit"),
            pl.col("is_on").last().over("unit"),
            "p_max_mw",
            "unit",
            descending=True,
        )
    )
    share = (100 * pl.col("energy_mw") / pl.col("p_max_mw")).round(1)
    scale = [[0, "#c6dbef"], [1, "#08306b"]]
    on = pl.when("is_on").then(share)
    figure = heatmap(ran, "unit", on, "% of max", colorscale=scale, zmin=0, zmax=100)
    if units := result.handovers.filter("is_on")["unit"].to_list():
        figure["data"].append(_handed_over(inputs.hours, [*map(label, units)], showlegend=False))
    return figure


def reserve_charts(result: Result) -> dict[str, Figure]:
    """Return a small chart for each reserve product in the system and in each zone, by title."""
    needs = result.reserve_requirements.with_columns(
        name=pl.concat_str(
            pl.col("product").replace(_PRODUCT_NAMES), "zone", separator=" in ", ignore_nulls=True
        )
    ).filter((pl.col("requirement_mw") > 0).any().over("name"))
    found = {}
    for own in needs.sort("name", "hour").partition_by("name"):
        data = [
            bars("requirement, MW", own["hour"], own["requirement_mw"], "#d5dde5"),
            line("price, $/MW", own["hour"], own["shadow_price"], yaxis="y2", line=_THIS_RUN),
        ]
        small = figure_of(data, "MW", height=190, showlegend=False, **second_axis("$/MW"))
        found[own["name"][0]] = small
    return found


def _hourly_price(hours: pl.DataFrame, result: Result) -> Figure:
    data = [line(result.summary.mechanism, hours["hour"], hours["lmp"].round(2), line=_THIS_RUN)]
    dotted = {"baseline_lmp": ("baseline", "#777"), "practice_lmp": ("today's practice", "#d55e00")}
    if is_todays_practice(result.summary.pricing, result.summary.uplift):
        dotted["baseline_lmp"] = "today's practice", "#777"
    for column, (name, colour) in dotted.items():
        if column in hours.columns:
            style = {"color": colour, "dash": "dot"}
            data.insert(-1, line(name, hours["hour"], hours[column].round(2), line=style))
            data[-1] |= {"fill": "tonexty", "fillcolor": "rgba(0, 114, 178, 0.12)"}
    figure = figure_of(data, "Load-weighted LMP, $/MWh", height=290, hovermode="x unified")
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    band = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "layer": "below", "name": "shortage"}
    band |= {"fillcolor": "#fbe0dd", "line": {"width": 0}}
    figure["layout"]["shapes"] = [
        {**band, "x0": hour - 0.5, "x1": hour + 0.5, "showlegend": n == 0}
        for n, hour in enumerate(result.shortages["hour"].unique())
    ]
    return figure


def _zones(zonal: pl.DataFrame) -> Figure | None:
    zones = zonal.with_columns(pl.col("zone").fill_null("no zone")).sort("zone", "hour")
    data = [line(z["zone"][0], z["hour"], z["lmp"]) for z in zones.partition_by("zone")]
    return figure_of(data, "Load-weighted LMP, $/MWh") if len(data) > 1 else None


def _prices(result: Result) -> Figure | None:
    if result.prices["bus"].n_unique() == 1:
        return None
    prices = _in_natural_order(result.prices, "bus")
    return heatmap(prices, "bus", pl.col("lmp"), "$/MWh", colorscale="Viridis")


def _recommitted(inputs: DayInputs, result: Result) -> Figure | None:
    if not result.baseline:
        return None
    hours = unit_hours(inputs, result, result.baseline)
    if not (units := recommitted(hours).filter(pl.col("moved_mwh") > 0)).height:
        return None
    rows = units.select("unit").join(hours, on="unit", maintain_order="left")
    state = pl.when(IS_TURNED_ON).then(1).when(IS_TURNED_OFF).then(-1).when("is_on").then(0)
    scale = [[0, "#d55e00"], [0.5, "#dcdcdc"], [1, "#0072b2"]]
    style: Figure = {"showscale": False, "hovertemplate": "%{y}, hour %{x}<extra></extra>"}
    return heatmap(rows, "unit", state, "", colorscale=scale, zmin=-1, zmax=1, **style)


def _congestion(inputs: DayInputs, result: Result) -> Figure | None:
    reached, hours = limits_reached(inputs, result), inputs.hours
    priced = reached.filter(pl.col("shadow_price").abs() >= MOVED_PRICE).with_columns(
        limit=pl.concat_str(
            "name", pl.format("if {} is lost", "contingency"), separator="\n", ignore_nulls=True
        )
    )
    if not priced.height:
        return None
    by_rent = priced.group_by("limit").agg(pl.sum("rent")).sort("rent", "limit", descending=True)
    every = pl.DataFrame({"hour": pl.Series(range(1, hours + 1), dtype=priced["hour"].dtype)})
    grid = (
        by_rent.head(_MOST_LIMITS)
        .join(every, how="cross", maintain_order="left_right")
        .join(
            priced.group_by("limit", "hour").agg(pl.sum("shadow_price")),
            ["limit", "hour"],
            "left",
            maintain_order="left",
        )
    )
    scale = [[0, "#0072b2"], [0.5, "#e8e8e8"], [1, "#d55e00"]]
    return heatmap(grid, "limit", pl.col("shadow_price"), "$/MW", 30, colorscale=scale, zmid=0)


def _frontier(runs: pl.DataFrame) -> Figure | None:
    if not runs.height:
        return None
    changes = [saving_of(run) for run in runs.to_dicts()]
    before = changes[0].before
    start = TradeOff(before, TradeOff.under_same_rules(runs.row(0, named=True)).before)

    def percents(name: str, whole: Decimal) -> pl.Series:
        parts = [getattr(change, name) for change in (start, *changes)]
        return pl.Series(
            [float(100 * p / abs(whole)) if whole else None for p in parts], dtype=pl.Float64
        )

    rise, saving = percents("cost_rise", before.bid_cost), percents("saving", before.consumer_cost)
    caps = ["baseline", *(cap_name(cap) for cap in runs["max_cost_rise"])]
    points = list(zip(rise, saving))
    caps = [cap * (point not in points[:n]) for n, (cap, point) in enumerate(zip(caps, points))]
    sides = ["bottom left" if x and x == rise.max() else "bottom right" for x in rise]
    style = {"mode": "lines+markers+text", "text": caps, "textposition": sides}
    trace = line("saving", rise, saving, **style, marker={"size": 9}, cliponaxis=False)
    cost = "Cost rise, %"
    return figure_of([trace], "Saving, %", cost)


def comparison_chart(comparison: Comparison) -> Figure:
    """Return a chart of each column's payment, stacked by charge, with its bid cost."""
    columns = comparison.shown

    def figures(name: str) -> list[float]:
        return [float(comparison.totals[column][name] or 0) for column in columns]

    data: list[Figure] = [
        {"type": "bar", "name": ROWS[charge].strip(), "x": columns, "y": figures(charge)}
        for charge in UNIT_CHARGES
        if any(figures(charge))
    ]
    marker = {
        "color": "#111",
        "size": 12,
        "symbol": "diamond",
        "line": {"color": "#fff", "width": 1},
    }
    cost = {"type": "scatter", "mode": "markers", "name": "bid cost", "marker": marker}
    return figure_of(
        [*data, {**cost, "x": columns, "y": figures("bid_cost")}], "$", "", barmode="relative"
    )


def _convergence(result: Result) -> dict[str, Figure]:
    steps = result.surrogate_iterations.sort("iteration")
    count = steps["iteration"]
    value = [line("L (not a bound)", count, steps["lagrangian"])]
    value.append(line("estimate of L*", count, steps["target"], line={"dash": "dot"}))
    multipliers = (
        result.surrogate_multipliers.group_by("kind", "iteration", "hour")
        .agg(pl.col("multiplier").max())
        .group_by("kind", "iteration")
        .agg(pl.col("multiplier").mean())
        .sort("kind", "iteration")
    )
    kinds = [
        line(rows["kind"][0], rows["iteration"], rows["multiplier"])
        for rows in multipliers.partition_by("kind")
    ]
    return {
        "lagrangian": figure_of(value, "$", "Iteration"),
        "multipliers": figure_of(kinds, "$/MW, mean over hours", "Iteration"),
    }


def charts(
    inputs: DayInputs,
    result: Result,
    zonal: pl.DataFrame,
    comparison: Comparison | None,
    frontier: pl.DataFrame,
) -> dict[str, Figure]:
    """Return the charts that a run has data for, by the names that page.html uses."""
    found = {
        "hourly": _hourly_price(hourly_prices(inputs, result), result),
        "zones": _zones(zonal),
        "prices": _prices(result),
        "recommitted": _recommitted(inputs, result),
        "dispatch": _dispatch(inputs, result),
        "commitment": _commitment(inputs, result),
        "storage": _storage(result),
        "buyers": _buyers(inputs, result),
        "congestion": _congestion(inputs, result),
        "frontier": _frontier(frontier),
        "comparison": comparison and comparison_chart(comparison),
        **(_convergence(result) if result.surrogate_iterations.height else {}),
    }
    return {name: figure for name, figure in found.items() if figure}
