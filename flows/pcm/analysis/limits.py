"""What in the network lets prices differ: limits that bind, full DC lines, and outages."""

from decimal import Decimal

import polars as pl

from pcm_core.price_rules.explanation.own_limits import SAME_PRICE
from pcm_schemas.checks.faults import figure, hour_spans
from pcm_schemas.following import by_hour
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Result

OUT = "out of service"
# What to say after "is at its limit", for a row with a real flow and its limit.
WHERE_REACHED = (
    pl.when(pl.col("flow_mw").abs() < pl.col("limit_mw") - TOLERANCE_MW)
    .then(pl.lit(" in the pricing run"))
    .otherwise(pl.lit(""))
)
_MOST_LIMITS = 1000
_DC_COLUMNS = {
    "hour": pl.Int64,
    **dict.fromkeys(("dc_line", "state", "from_bus", "to_bus"), pl.String),
    **dict.fromkeys(("flow_mw", "limit_mw", "from_lmp", "to_lmp", "difference"), pl.Float64),
}


def outages(inputs: DayInputs) -> pl.DataFrame:
    """Return a row for each hour of each line's or DC line's outage, with its `state` in words."""
    of_lines = inputs.tables["outages"].drop_nulls("line")
    rows = by_hour(of_lines, ["line"], inputs.hours).sort("hour", "line")
    dc_lines = set(inputs.tables["dc_lines"]["dc_line"])
    states = [
        OUT if mw is None or (not mw and line in dc_lines) else f"derated to {figure(mw)} MW"
        for line, mw in rows["line", "derated_mw"].rows()
    ]
    return rows.select("hour", "line", "derated_mw", state=pl.Series(states, dtype=pl.String))


def unit_outages(inputs: DayInputs) -> pl.DataFrame:
    """Return a row for each hour of each unit's outage, with its `state` in words."""
    states = [f"derated to {figure(mw)} MW" if mw else OUT for mw in inputs.unit_outages["most_mw"]]
    return inputs.unit_outages.select("hour", "unit", state=pl.Series(states, dtype=pl.String))


def dc_limits(inputs: DayInputs, result: Result) -> pl.DataFrame:
    """Return each hour in which a DC line is full, or is out while its ends' prices differ.

    It counts as full even if only the pricing run fills it. `flow_mw` is the real flow.
    """
    if not result.dc_flows.height:
        return pl.DataFrame(schema=_DC_COLUMNS)
    lmp, limit = result.prices["hour", "bus", "lmp"], pl.col("limit_mw")
    out = outages(inputs).rename({"line": "dc_line", "state": "outage"})
    is_out = pl.col("outage") == OUT
    derated = pl.when(pl.col("outage").is_null()).then(pl.lit("")).otherwise(pl.lit("derated and "))
    state = pl.when(is_out).then(pl.lit(OUT)).otherwise(derated + "full" + WHERE_REACHED)
    pricing_run = result.pricing_dispatch.filter(kind="dc_flow").select(
        "hour", "mw", dc_line="name"
    )
    return (
        result.dc_flows.join(pricing_run, on=["hour", "dc_line"], how="left")
        .filter(pl.max_horizontal(pl.col("mw", "flow_mw").abs()) >= limit - TOLERANCE_MW)
        .join(inputs.tables["dc_lines"].drop("limit_mw"), on="dc_line")
        .join(lmp.rename({"bus": "from_bus", "lmp": "from_lmp"}), on=["hour", "from_bus"])
        .join(lmp.rename({"bus": "to_bus", "lmp": "to_lmp"}), on=["hour", "to_bus"])
        .join(out, on=["hour", "dc_line"], how="left")
        .with_columns(state=state, difference=pl.col("to_lmp") - pl.col("from_lmp"))
        .filter((limit > 0) | (pl.col("difference").abs() > SAME_PRICE))
        .select(*_DC_COLUMNS)
        .sort("hour", "dc_line")
    )


def limits_reached(inputs: DayInputs, result: Result) -> pl.DataFrame:
    """Return the rows of `binding_limits` and `dc_limits`, each with its congestion rent.

    A DC line's shadow price is the difference between the LMPs at its ends.
    """
    kind = pl.when(state="full").then(pl.lit("DC line")).otherwise("DC line, " + pl.col("state"))
    dc = dc_limits(inputs, result).select(
        "hour", "flow_mw", "limit_mw", kind=kind, name="dc_line", shadow_price="difference"
    )
    ac = result.binding_limits.drop("trade_date", "interval_start")
    rows = pl.concat([ac, dc], how="diagonal_relaxed")
    return rows.with_columns(rent=pl.col("shadow_price") * pl.col("flow_mw"))


def rent_by_limit(inputs: DayInputs, result: Result) -> pl.DataFrame:
    """Return each binding limit's hours and congestion rent, with the largest rent first.

    A last row holds any rent that no listed limit collects, so the rows sum to the run's rent.
    """
    kind, shadow_price = pl.col("kind").replace("contingency", "line"), pl.col("shadow_price")
    rows = (
        limits_reached(inputs, result)
        .group_by("name", kind, if_lost="contingency", limit_mw="limit_mw")
        .agg(
            hours="hour",
            largest_shadow_price=shadow_price.sort_by(shadow_price.abs()).last(),
            rent=pl.sum("rent").round(2),
        )
        .sort(-pl.col("rent"), "name", "kind", "if_lost", "limit_mw")
        .select("name", "kind", "if_lost", "hours", "limit_mw", "largest_shadow_price", "rent")
    )
    shown = rows.head(_MOST_LIMITS)
    shown = shown.with_columns(hours=pl.Series(map(hour_spans, shown["hours"]), dtype=pl.String))
    rest = result.summary.congestion_rent - round(Decimal(shown["rent"].sum()), 2)
    causes = ["other limits"] if rows.height > shown.height else []
    if rows.height and inputs.tables["lines"]["phase_shift_deg"].abs().sum():
        causes.append("phase shifts")
    if "surplus" in result.shortages["kind"]:
        causes.append("surplus energy")
    if not rest or not (causes or shown.height):
        return shown
    last = {"name": "the rest", "kind": ", ".join([*causes, "rounding"]), "rent": float(rest)}
    return pl.concat([shown, pl.DataFrame(last)], how="diagonal")
