"""The report's charts, as Plotly figures in plain data."""

from html import escape
from typing import Any

import polars as pl

from flows.analysis.comparison import COLUMNS, ROWS, Comparison
from schemas.inputs import DayInputs
from schemas.results import UNIT_CHARGES, Result

Figure = dict[str, Any]
# Okabe and Ito's colours, which readers with colour blindness can tell apart, then three more.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"]
_COLOURS += ["#999999", "#664422", "#aa88ee"]
_MOST_LABELS, _MOST_LINES = 45, 60


def _label(text: str) -> str:
    """Plotly reads a few HTML tags in any label."""
    return escape(text, quote=False)


def _figure(
    data: list[Figure], y: str, x: str = "Hour", height: int = 330, **layout: Any
) -> Figure:
    last = max((max(trace["x"], default=1) for trace in data), default=1) if x == "Hour" else 0
    hourly = {"dtick": 1, "range": [0.5, last + 0.5]} if last else {}
    return {
        "data": data,
        "layout": {
            "height": height,
            "margin": {"t": 28, "r": 10, "b": 45, "l": 60},
            "font": {"family": "system-ui, sans-serif", "size": 12},
            "colorway": _COLOURS,
            "xaxis": {"title": {"text": x}, "automargin": True, **hourly},
            "yaxis": {"title": {"text": y, "standoff": 12}, "automargin": True},
            **layout,
        },
    }


def _line(name: str, x: pl.Series, y: pl.Series, **style: Any) -> Figure:
    mode = "lines+markers" if len(x) < 30 else "lines"
    trace = {"type": "scatter", "mode": mode, "marker": {"size": 4}, "name": _label(name)}
    return {**trace, "x": x.to_list(), "y": y.to_list(), **style}


def _heatmap(frame: pl.DataFrame, key: str, value: pl.Expr, unit: str, **style: Any) -> Figure:
    """A row for each id, in the frame's order. Past a few dozen, hovering names them."""
    rows = frame.group_by(key, maintain_order=True).agg(z=value.sort_by("hour"))
    trace = {
        "type": "heatmap",
        "x": frame["hour"].unique().sort().to_list(),
        "y": [_label(name) for name in rows[key]],
        "z": rows["z"].to_list(),
        "xgap": 1,
        "ygap": int(rows.height <= _MOST_LABELS),
        "hoverongaps": False,
        "colorbar": {"title": {"text": unit}, "thickness": 12},
        "hovertemplate": f"%{{y}}, hour %{{x}}: %{{z}} {unit}<extra></extra>",
        **style,
    }
    figure = _figure([trace], key.capitalize(), height=min(150 + 15 * rows.height, 800))
    figure["layout"]["xaxis"]["showgrid"] = False
    figure["layout"]["yaxis"] |= {"type": "category", "autorange": "reversed", "showgrid": False}
    if rows.height <= _MOST_LABELS:
        figure["layout"]["yaxis"]["dtick"] = 1
    return figure


def _in_natural_order(frame: pl.DataFrame, key: str) -> pl.DataFrame:
    return frame.sort(pl.col(key).cast(pl.Float64, strict=False), key)


def _dispatch(inputs: DayInputs, result: Result) -> Figure:
    units = inputs.tables["units"].select("unit", pl.col("fuel").fill_null("no fuel given"))
    rows = result.schedules.join(units, on="unit")
    totals = rows.group_by("fuel").agg(pl.col("energy_mw").sum()).filter(pl.col("energy_mw") > 0)
    fuels = totals.sort("energy_mw", "fuel", descending=True)["fuel"].to_list()
    rest = "all others"
    if len(fuels) > len(_COLOURS):
        fuels[len(_COLOURS) - 1 :] = [rest]
    shown = pl.when(pl.col("fuel").is_in(fuels)).then("fuel").otherwise(pl.lit(rest))
    by_fuel = rows.group_by("hour", fuel=shown).agg(pl.col("energy_mw").sum().round(3)).sort("hour")
    data = []
    for fuel in fuels:
        own = by_fuel.filter(pl.col("fuel") == fuel)
        x, y = own["hour"].to_list(), own["energy_mw"].to_list()
        data.append({"type": "bar", "name": _label(fuel), "x": x, "y": y})
    load = inputs.tables["load"].group_by("hour").agg(pl.col("mw").sum().round(3)).sort("hour")
    data.append(_line("load", load["hour"], load["mw"], line={"color": "#111"}))
    return _figure(data, "MW", barmode="stack")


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
    return _heatmap(ran, "unit", on, "% of max", colorscale=scale, zmin=0, zmax=100)


def _reserve(result: Result) -> Figure:
    hours = result.reserve_prices.sort("hour")
    bars = {"type": "bar", "name": "requirement, MW", "marker": {"color": "#c6dbef"}}
    bars |= {"x": hours["hour"].to_list(), "y": hours["requirement_mw"].to_list()}
    price = _line("price, $/MW", hours["hour"], hours["price"], yaxis="y2")
    axis = {"overlaying": "y", "side": "right", "rangemode": "tozero", "showgrid": False}
    axis |= {"title": {"text": "$/MW"}, "automargin": True, "tickmode": "auto"}
    return _figure([bars, price], "MW", height=280, yaxis2=axis, legend={"x": 1.08})


def _congestion(result: Result) -> Figure | None:
    rent = (pl.col("shadow_price") * pl.col("flow_mw")).abs().sum().over("line")
    flows = result.line_flows.with_columns(rent=rent).filter(pl.col("rent") > 0)
    if not flows.height:
        return None
    flows = flows.sort("rent", "line", descending=True)
    flows = flows.head(_MOST_LINES * result.reserve_prices.height)
    priced = pl.when(pl.col("shadow_price") != 0).then("shadow_price")
    scale = [[0, "#0072b2"], [0.5, "#e8e8e8"], [1, "#d55e00"]]
    return _heatmap(flows, "line", priced, "$/MW", colorscale=scale, zmid=0)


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
    return _figure(
        [*data, {**cost, "x": COLUMNS, "y": figures("bid_cost")}], "$", "", barmode="relative"
    )


def _convergence(result: Result) -> dict[str, Figure]:
    steps = result.surrogate_iterations.sort("iteration")
    count = steps["iteration"]
    value = [_line("L (not a bound)", count, steps["lagrangian"])]
    value.append(_line("estimate of L*", count, steps["target"], line={"dash": "dot"}))
    multipliers = (
        result.surrogate_multipliers.group_by("kind", "iteration", "hour")
        .agg(pl.col("multiplier").max())
        .group_by("kind", "iteration")
        .agg(pl.col("multiplier").mean())
        .sort("kind", "iteration")
    )
    kinds = [
        _line(rows["kind"][0], rows["iteration"], rows["multiplier"])
        for rows in multipliers.partition_by("kind")
    ]
    return {
        "lagrangian": _figure(value, "$", "Iteration"),
        "multipliers": _figure(kinds, "$/MW, mean over hours", "Iteration"),
    }


def charts(
    inputs: DayInputs, result: Result, zonal: pl.DataFrame, comparison: Comparison | None
) -> dict[str, Figure]:
    zones = zonal.with_columns(pl.col("zone").fill_null("all buses")).sort("zone", "hour")
    by_zone = [_line(z["zone"][0], z["hour"], z["lmp"]) for z in zones.partition_by("zone")]
    prices = _in_natural_order(result.prices, "bus")
    found = {
        "zones": _figure(by_zone, "Load-weighted LMP, $/MWh", showlegend=True),
        "prices": _heatmap(prices, "bus", pl.col("lmp"), "$/MWh", colorscale="Viridis"),
        "dispatch": _dispatch(inputs, result),
        "commitment": _commitment(inputs, result),
        "reserve": _reserve(result),
        "congestion": _congestion(result),
        "comparison": comparison and _comparison(comparison),
        **(_convergence(result) if result.surrogate_iterations.height else {}),
    }
    return {name: figure for name, figure in found.items() if figure}
