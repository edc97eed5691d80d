"""What each of the report's charts shows."""

import re

import polars as pl

from flows.analysis.comparison import COLUMNS, ROWS, Comparison
from flows.report.plots import COLOURS, Figure, bars, figure_of, heatmap, line, second_axis
from schemas.following import by_hour
from schemas.inputs import DayInputs
from schemas.results import UNIT_CHARGES, Result

_MOST_LIMITS, _MOST_FUELS = 60, 14
# The customary colours. The first pattern that a fuel's name holds counts.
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
    return next((colour for name, colour in _FUELS.items() if re.search(name, fuel.lower())), None)


def _in_natural_order(frame: pl.DataFrame, key: str) -> pl.DataFrame:
    return frame.sort(pl.col(key).cast(pl.Float64, strict=False), key)


def _by_hour(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.group_by("hour").agg(pl.col("^.*mwh?$").sum().round(3)).sort("hour")


def _dispatch(inputs: DayInputs, result: Result) -> Figure:
    stores = result.storage_schedules.select("hour", "unit", energy_mw="discharge_mw")
    rows = pl.concat([result.schedules[stores.columns], stores]).join(inputs.resources, on="unit")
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


def _storage(result: Result) -> Figure | None:
    if not (own := _by_hour(result.storage_schedules)).height:
        return None
    data = [
        bars("discharge, MW", own["hour"], own["discharge_mw"], "#8a63d2"),
        bars("charge, MW", own["hour"], -own["charge_mw"], "#cdbcf0"),
        line("stored, MWh", own["hour"], own["stored_mwh"], yaxis="y2", line={"color": "#111"}),
    ]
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
    return heatmap(ran, "unit", on, "% of max", colorscale=scale, zmin=0, zmax=100)


def _reserve(result: Result) -> Figure | None:
    needs = result.reserve_requirements.with_columns(
        name=pl.concat_str("product", "zone", separator=" in ", ignore_nulls=True)
    ).filter((pl.col("requirement_mw") > 0).any().over("name"))
    data = []
    for n, own in enumerate(needs.sort("name", "hour").partition_by("name")):
        name, colour = own["name"][0], COLOURS[n % len(COLOURS)]
        style = {"yaxis": "y2", "line": {"color": colour}}
        data.append(
            bars(f"{name}, MW", own["hour"], own["requirement_mw"], colour) | {"opacity": 0.25}
        )
        data.append(line(f"{name}, $/MW", own["hour"], own["shadow_price"], **style))
    return figure_of(data, "MW", **second_axis("$/MW")) if data else None


def _congestion(result: Result, hours: int) -> Figure | None:
    priced = result.binding_limits.filter(pl.col("shadow_price") != 0).with_columns(
        limit=pl.concat_str(
            "name", pl.format("if {} is lost", "contingency"), separator=" ", ignore_nulls=True
        ),
        rent=(pl.col("shadow_price") * pl.col("flow_mw")).abs(),
    )
    if not priced.height:
        return None
    dearest = priced.group_by("limit").agg(pl.sum("rent")).sort("rent", "limit", descending=True)
    every = pl.DataFrame({"hour": pl.Series(range(1, hours + 1), dtype=priced["hour"].dtype)})
    grid = (
        dearest.head(_MOST_LIMITS)
        .join(every, how="cross", maintain_order="left_right")
        .join(
            priced.group_by("limit", "hour").agg(pl.sum("shadow_price")),
            ["limit", "hour"],
            "left",
            maintain_order="left",
        )
    )
    scale = [[0, "#0072b2"], [0.5, "#e8e8e8"], [1, "#d55e00"]]
    return heatmap(grid, "limit", pl.col("shadow_price"), "$/MW", colorscale=scale, zmid=0)


def _frontier(runs: pl.DataFrame) -> Figure | None:
    if not runs.height:
        return None
    rise, saving = (
        pl.concat([pl.Series([0.0]), 100 * runs[part].cast(float) / runs[whole].cast(float).abs()])
        .fill_nan(0)
        .replace([float("inf"), -float("inf")], None)
        for part, whole in (
            ("cost_rise", "baseline_bid_cost"),
            ("saving", "baseline_consumer_cost"),
        )
    )
    caps = ["baseline", *(f"cap {100 * cap:g}%" for cap in runs["max_cost_rise"])]
    points = list(zip(rise, saving))
    caps = [cap * (point not in points[:n]) for n, (cap, point) in enumerate(zip(caps, points))]
    style = {"mode": "lines+markers+text", "text": caps, "textposition": "bottom right"}
    trace = line("saving", rise, saving, **style, marker={"size": 9}, cliponaxis=False)
    cost = "Rise in total cost, % of the baseline's bid cost"
    return figure_of([trace], "Saving, % of the baseline's consumer cost", cost)


def _comparison(comparison: Comparison) -> Figure:
    def figures(name: str) -> list[float]:
        return [float(comparison.totals[column][name] or 0) for column in COLUMNS]

    data: list[Figure] = [
        {"type": "bar", "name": ROWS[charge].strip(), "x": COLUMNS, "y": figures(charge)}
        for charge in UNIT_CHARGES
    ]
    marker = {
        "color": "#111",
        "size": 12,
        "symbol": "diamond",
        "line": {"color": "#fff", "width": 1},
    }
    cost = {"type": "scatter", "mode": "markers", "name": "bid cost", "marker": marker}
    return figure_of(
        [*data, {**cost, "x": COLUMNS, "y": figures("bid_cost")}], "$", "", barmode="relative"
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
    zones = zonal.with_columns(pl.col("zone").fill_null("all buses")).sort("zone", "hour")
    by_zone = [line(z["zone"][0], z["hour"], z["lmp"]) for z in zones.partition_by("zone")]
    prices = _in_natural_order(result.prices, "bus")
    found = {
        "zones": figure_of(by_zone, "Load-weighted LMP, $/MWh", showlegend=True),
        "prices": heatmap(prices, "bus", pl.col("lmp"), "$/MWh", colorscale="Viridis"),
        "dispatch": _dispatch(inputs, result),
        "commitment": _commitment(inputs, result),
        "reserve": _reserve(result),
        "storage": _storage(result),
        "buyers": _buyers(inputs, result),
        "congestion": _congestion(result, inputs.hours),
        "frontier": _frontier(frontier),
        "comparison": comparison and _comparison(comparison),
        **(_convergence(result) if result.surrogate_iterations.height else {}),
    }
    return {name: figure for name, figure in found.items() if figure}
