"""What each of the report's tables holds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from pcm.analysis.differences import (
    changed_hours,
    hourly_prices,
    moved_reserve_prices,
    recommitted,
    unit_hours,
)
from pcm.analysis.limits import outages, rent_by_limit, unit_outages
from pcm.analysis.who_pays import profit_changes, who_pays
from pcm_schemas.checks.faults import hour_spans, listed
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result

_UNITS_NAMED = 4


@dataclass(frozen=True)
class Table:
    """A table of the report. It is false if it has no rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    texts: int = 1  # how many of the first columns hold text, and not numbers

    def __bool__(self) -> bool:
        return bool(self.rows)


def table_of(frame: pl.DataFrame, texts: int = 1) -> Table:
    """Return a frame as a table, without the columns that are blank in every row."""
    kept = [n for n, own in enumerate(frame) if any(v not in (None, "") for v in own)]
    header = [frame.columns[n].replace("_mw", " MW").replace("_", " ") for n in kept]
    return Table(header, frame[:, kept].rows(), sum(n < texts for n in kept))


def without_zeros(frame: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """Return the frame without those of these columns that hold only zeros."""
    return frame.drop(name for name in columns if not any(frame[name]))


def _texts(texts: Iterable[str]) -> pl.Series:
    return pl.Series(list(texts), dtype=pl.String)


def _hourly(inputs: DayInputs, result: Result) -> Table:
    hours = hourly_prices(inputs, result)
    if (hours["lowest_lmp"] == hours["highest_lmp"]).all():
        return Table(["hour", "LMP"], hours["hour", "lmp"].rows())
    header = ["hour", "LMP", "lowest at a bus", "highest at a bus"]
    return Table(header, hours["hour", "lmp", "lowest_lmp", "highest_lmp"].rows())


def _recommitted(inputs: DayInputs, result: Result, baseline: Result) -> Table:
    units = recommitted(unit_hours(inputs, result, baseline))
    columns: dict[str, Any] = {
        "turned on in hours": _texts(map(hour_spans, units["turned_on"])),
        "turned off in hours": _texts(map(hour_spans, units["turned_off"])),
        "baseline's LMP": "baseline_lmp",
        "LMP": "lmp",
        "change in MWh": "energy_change_mwh",
        "change in bid cost $": "bid_cost_change",
    }
    return table_of(units.select("unit", "bus", **columns), texts=4)


def _changed_hours(inputs: DayInputs, result: Result, baseline: Result) -> Table:
    hours = changed_hours(inputs, result, baseline)
    columns: dict[str, Any] = {
        "turned on": _texts(listed(units, _UNITS_NAMED) for units in hours["turned_on"]),
        "turned off": _texts(listed(units, _UNITS_NAMED) for units in hours["turned_off"]),
        "baseline's LMP": "baseline_lmp",
        "LMP": "lmp",
    }
    if inputs.tables["buses"].height > 1:
        has_moved = pl.when(pl.col("buses_moved") > 0)
        columns["buses whose LMP moved"] = "buses_moved"
        columns["largest move"] = has_moved.then("largest_move")
        columns["at bus"] = has_moved.then("at_bus")
    columns["change in payment $"] = "payment_change"
    rows = hours.select(pl.col("hour").cast(pl.String), **columns)
    if rest := result.summary.payment - baseline.summary.payment - sum(hours["payment_change"]):
        others = pl.DataFrame({"hour": "others", "change in payment $": rest})
        rows = pl.concat([rows, others], how="diagonal_relaxed")
    return table_of(rows, texts=3)


def _who_pays(profits: pl.DataFrame, by: str, is_against_practice: bool) -> Table:
    if by == "fuel" and profits["fuel"].n_unique() == 1:
        return Table([], [])
    rows = without_zeros(who_pays(profits, by), "of_which_price_takers")
    if rows["change"].sum() > 0:  # those who gain most then come first
        rows = rows.reverse()
    return table_of(rows.rename({"baseline_profit": "profit_today"} if is_against_practice else {}))


def _outages(inputs: DayInputs) -> Table:
    found = {"line": outages(inputs), "unit": unit_outages(inputs)}
    kinds = [kind for kind, own in found.items() if own.height]
    rows = [
        (f"{kind} {name}" if len(kinds) > 1 else name, state, hour_spans(hours))
        for kind in kinds
        for name, state, hours in sorted(found[kind].group_by(kind, "state").agg("hour").rows())
    ]
    return Table([" or ".join(kinds), "is", "in hours"], rows, texts=3)


def _skipped(result: Result) -> Table:
    found = result.skipped_contingencies.group_by("contingency", "cut_off_buses").agg("hour").rows()
    rows = [(name, listed(buses), hour_spans(hours)) for name, buses, hours in sorted(found)]
    return Table(["contingency", "cuts off buses", "in hours"], rows, texts=3)


def _pricing_run(inputs: DayInputs, result: Result) -> Table:
    fast = inputs.tables["units"].filter("fast_start")["unit", "bus"]
    moved = result.pricing_dispatch.filter(kind="energy").select("hour", "mw", unit="name")
    units = (
        moved.join(fast, on="unit")
        .join(result.schedules, on=["hour", "unit"])
        .group_by("unit", "bus")
        .agg("hour", pl.sum("energy_mw", "mw"))
    )
    rows = [(unit, bus, hour_spans(hours), *mwh) for unit, bus, hours, *mwh in units.rows()]
    return Table(["unit", "bus", "hours", "real MWh", "in the pricing run"], sorted(rows), texts=3)


def _handover(result: Result) -> Table:
    """Return the handover, without the units that end the day off and owe no down time."""
    is_on, owed_h = pl.col("is_on"), pl.col("hours_owed")
    rows = result.handovers.filter(is_on.fill_null(True) | (owed_h > 0))
    columns: dict[str, Any] = {
        "ends the day": is_on.replace_strict({True: "on", False: "off"}, return_dtype=pl.String),
        "most hours owed": owed_h,
        "least MW": pl.when(pl.col("least_mw") > 0).then("least_mw"),
        "most MW": "most_mw",
        "least MWh stored": "stored_mwh",
        "most MWh stored": "most_mwh",
    }
    in_order = rows.sort("hours_owed", "unit", descending=[True, False])
    return table_of(in_order.select("unit", **columns), texts=2)


def tables(inputs: DayInputs, result: Result) -> dict[str, Table]:
    """Return a run's tables, by the names that page.html uses."""
    found = {
        "hourly": _hourly(inputs, result),
        "lines": table_of(rent_by_limit(inputs, result), texts=4),
        "pricing-run": _pricing_run(inputs, result),
        "outages": _outages(inputs),
        "skipped": _skipped(result),
        "handover": _handover(result),
    }
    if baseline := result.baseline:
        found["recommitted"] = _recommitted(inputs, result, baseline)
        found["changed-hours"] = _changed_hours(inputs, result, baseline)
        moved = moved_reserve_prices(result, baseline)
        found["reserve-prices"] = table_of(moved.rename({"baseline_price": "baseline's price"}), 3)
        profits = profit_changes(inputs, result, result.practice or baseline)
        for by in ("participant", "fuel"):
            found[f"who-pays-{by}"] = _who_pays(profits, by, bool(result.practice))
    return found
