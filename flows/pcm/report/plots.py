"""The kinds of chart that the report uses, as Plotly figures in plain data."""

from html import escape
from typing import Any

import polars as pl

Figure = dict[str, Any]
# Okabe and Ito's colours, which readers with colour blindness can tell apart, then three more.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"]
COLOURS += ["#999999", "#664422", "#aa88ee"]
_MOST_LABELS = 45


def label(text: str) -> str:
    """Return text escaped for a label, since Plotly reads a few HTML tags in any label."""
    return escape(text, quote=False).replace("\n", "<br>")


def figure_of(
    data: list[Figure], y: str, x: str = "Hour", height: int = 330, **layout: Any
) -> Figure:
    """Return a figure of these traces in the report's layout. `y` and `x` are the axes' titles."""
    last = max((max(trace["x"], default=1) for trace in data), default=1) if x == "Hour" else 0
    hourly = {"dtick": 1, "tickangle": 0, "range": [0.5, last + 0.5]} if last else {}
    return {
        "data": data,
        "layout": {
            "height": height,
            "margin": {"t": 12, "r": 8, "b": 40, "l": 50},
            # Above the plot, where a narrow page has room for it.
            "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
            "font": {"family": "system-ui, sans-serif", "size": 12},
            "colorway": COLOURS,
            "xaxis": {"title": {"text": x, "standoff": 6}, "automargin": True, **hourly},
            "yaxis": {"title": {"text": y, "standoff": 12}, "automargin": True},
            **layout,
        },
    }


def line(name: str, x: pl.Series, y: pl.Series, **style: Any) -> Figure:
    """Return a line trace, with markers if it has few points."""
    mode = "lines+markers" if len(x) < 30 else "lines"
    trace = {"type": "scatter", "mode": mode, "marker": {"size": 4}, "name": label(name)}
    return {**trace, "x": x.to_list(), "y": y.to_list(), **style}


def heatmap(
    frame: pl.DataFrame, key: str, value: pl.Expr, unit: str, row_px: int = 15, **style: Any
) -> Figure:
    """Return a figure of `value` by hour, with a row for each id in `key`, in the frame's order."""
    rows = frame.group_by(key, maintain_order=True).agg(z=value.sort_by("hour"))
    trace = {
        "type": "heatmap",
        "x": frame["hour"].unique().sort().to_list(),
        "y": [label(name) for name in rows[key]],
        "z": rows["z"].to_list(),
        "xgap": 1,
        "ygap": int(rows.height <= _MOST_LABELS),
        "hoverongaps": False,
        "colorbar": {"title": {"text": unit, "side": "right"}, "thickness": 10, "xpad": 4},
        "hovertemplate": f"%{{y}}, hour %{{x}}: %{{z}} {unit}<extra></extra>",
        **style,
    }
    figure = figure_of(
        [trace],
        key.capitalize() if rows.height > 3 else "",
        height=min(110 + row_px * rows.height, 720),
    )
    figure["layout"]["xaxis"]["showgrid"] = False
    figure["layout"]["yaxis"] |= {"type": "category", "autorange": "reversed", "showgrid": False}
    if rows.height <= _MOST_LABELS:
        figure["layout"]["yaxis"]["dtick"] = 1
    return figure


def bars(name: str, x: pl.Series, y: pl.Series, colour: str | None = None) -> Figure:
    """Return a bar trace."""
    trace = {"type": "bar", "name": label(name), "marker": {"color": colour}}
    return {**trace, "x": x.to_list(), "y": y.round(3).to_list()}


def second_axis(unit: str) -> dict[str, Any]:
    """Return the layout of a right-hand axis, for traces with yaxis="y2"."""
    axis = {"overlaying": "y", "side": "right", "rangemode": "tozero", "showgrid": False}
    axis |= {"title": {"text": unit}, "automargin": True, "tickmode": "auto"}
    return {"yaxis2": axis}
