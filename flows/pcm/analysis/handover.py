"""What a handover holds, in words."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from pcm_core.day import build_day
from pcm_core.resources.unit.arrays import Units
from pcm_schemas.checks.faults import counted, figure, listed, named_hours
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Result


def _name(result: Result) -> str:
    """Return whose handover it is. A correction's also holds what a final next day needs."""
    return f"The {'correction' if result.is_correction else 'look-ahead'}'s handover"


def handover_of(inputs: DayInputs, result: Result, unit: str) -> list[str]:
    """Return sentences on how the handover has a unit end the day, or none if it has no say."""
    if not (rows := result.handovers.filter(unit=unit)).height:
        return []
    row, name = rows.row(0, named=True), _name(result)
    if row["is_on"] is None:
        most = "" if row["most_mwh"] is None else f", and at most {figure(row['most_mwh'])}"
        return [f"{name} has it end the day with at least {figure(row['stored_mwh'])} MWh{most}."]
    units = build_day(inputs).units
    at = units.ids.index(unit)
    held = *_held_status(units, at, row["is_on"], row["hours_owed"]), *_held_mw(units, at, row)
    return [f"{name} {does}" for does in held]


def _held_status(units: Units, at: int, is_on: bool, owed_h: int) -> list[str]:
    if units.always_on[at, -1] or not units.capacity_mw[at, -1]:
        return []  # it had no choice to make
    minimum_h = int((units.min_up_h if is_on else units.min_down_h)[at])
    held_h = min(max(minimum_h - owed_h, 1), units.hours)
    hours = named_hours(range(units.hours - held_h + 1, units.hours + 1))
    said = f"holds it {'on' if is_on else 'off'} in {hours}"
    if minimum_h > 1:
        owes = f"at most {counted(owed_h, 'hour')}" if owed_h else "none"
        way = "up" if is_on else "down"
        said += f", so that it owes the next day {owes} of its minimum {way} time"
    return [f"{said}."]


def _held_mw(units: Units, at: int, row: Mapping[str, Any]) -> list[str]:
    limits, lowest_mw = [], 0 if units.may_idle[at, -1] else units.min_output_mw[at, -1]
    if row["least_mw"] is not None and row["least_mw"] > lowest_mw:
        limits.append(f"at least {figure(row['least_mw'])} MW")
    if row["most_mw"] is not None and row["most_mw"] < units.capacity_mw[at, -1]:
        limits.append(f"at most {figure(row['most_mw'])} MW")
    if not limits:
        return []
    return [
        f"has it produce {' and '.join(limits)} in hour {units.hours}, so that it can "
        "follow the plan into the next day."
    ]


def handover_in_hour(inputs: DayInputs, result: Result, hour: int) -> list[str]:
    """Return sentences on the units that the handover constrains in this hour.

    Those are generating units that earn no profit in it but stay on until midnight, and storage
    units that end the day with just the energy that the handover requires.
    """
    if not result.handovers.height:
        return []
    said, name = [], _name(result)
    lmp = result.prices.filter(hour=hour).join(inputs.resources, on="bus")["unit", "lmp"]
    stays_on = result.schedules.filter(pl.col("hour") >= hour).filter(
        pl.col("is_on").all().over("unit"), pl.col("hour") == hour
    )
    units = build_day(inputs).units
    minimums = pl.DataFrame({"unit": units.ids, "min_output_mw": units.min_output_mw[:, hour - 1]})
    on = stays_on.join(result.handovers.filter("is_on"), on="unit").join(lmp, on="unit")
    on = on.join(minimums.filter(~units.always_on[:, hour - 1]), on="unit")
    profit = pl.col("lmp") * pl.col("energy_mw") - pl.col("bid_cost")
    # Under candidate, a unit that is held at minimum output may set the price, and so break even.
    is_at_minimum = pl.col("energy_mw").is_between(
        TOLERANCE_MW, pl.col("min_output_mw") + TOLERANCE_MW
    )
    losing = on.filter((profit < -0.005) | (is_at_minimum & (profit < 0.005)))
    if losing.height:
        said.append(
            f"{name} holds these units on at midnight. They run from this hour until then, "
            f"although its LMP pays no more than their bid cost: {listed(losing['unit'].sort())}."
        )
    ends = result.storage_schedules.filter(hour=inputs.hours).select("unit", end_mwh="stored_mwh")
    full = ends.join(result.handovers, on="unit").filter(
        pl.col("stored_mwh") > TOLERANCE_MW, pl.col("end_mwh") < pl.col("stored_mwh") + TOLERANCE_MW
    )
    if full.height:
        held = [
            f"{unit} ({figure(mwh)} MWh)" for unit, mwh in sorted(full["unit", "end_mwh"].rows())
        ]
        said.append(f"{name} holds energy in these storage units for the next day: {listed(held)}.")
    return said
