"""Thermal units, with costs from their heat rates."""

from math import ceil
from typing import Any

import numpy as np

from pcm.intake.importers.draft import Draft, Points
from pcm.intake.importers.rts_gmlc.source import Source
from pcm.intake.importers.sources import SourceRow

RAMP = "Ramp Rate MW/Min"


def _initial_state(draft: Draft, source: Source, unit: str, min_up: int) -> dict[str, Any]:
    """Return a unit's initial_hours and initial_mw. Prescient's file has a row for each."""
    rows = source.rows("initial_status", optional=True)
    if not (rows and rows[0].has(unit)):
        draft.note("Thermal units with no initial status start on, and free to stop or to move")
        return {"initial_hours": min_up}
    draft.note("Took initial_status.csv as the state before the first day")
    if (hours := rows[0].number(unit)) <= 0:
        return {"initial_hours": -max(int(-hours), 1)}
    mw = rows[1].number(unit) if rows[1:] and rows[1].has(unit) else None
    return {"initial_hours": max(int(hours), 1), "initial_mw": mw}


def add_thermal(draft: Draft, source: Source, gen: SourceRow, about: dict[str, Any]) -> None:
    """Add a row of gen.csv to the draft as a unit, with its energy and start-up offers."""
    unit, low, high = about["unit"], gen.number("PMin MW", 0), gen.number("PMax MW")
    times = [gen.number(f"Min {way} Time Hr", 1) for way in ("Up", "Down")]
    if any(hours % 1 for hours in times):
        draft.note("Rounded minimum up and down times up to whole hours", unit)
    min_up, min_down = (max(ceil(hours), 1) for hours in times)
    ramp = 60 * gen.number(RAMP) if gen.has(RAMP) else None
    state, starts = _initial_state(draft, source, unit, min_up), _starts(draft, gen)
    if (mw := state.get("initial_mw")) is not None and not low <= mw <= high:
        draft.note("Moved the initial output to within the unit's range", unit)
        state["initial_mw"] = min(max(mw, low), high)
    if is_fast := bool(starts) and starts[-1][0] <= 1 and min_up == 1:
        draft.note("Marked as fast_start the units that start within an hour and may run one", unit)
    draft.add(
        "units",
        **about,
        **state,
        p_min_mw=low,
        p_max_mw=high,
        ramp_up_mw=ramp,
        ramp_down_mw=ramp,
        min_up_h=min_up,
        min_down_h=min_down,
        fast_start=is_fast,
    )
    points = _cost_points(gen, low, high)
    tops_mw = source.series(unit, "PMax MW") or [high] * len(source.times)
    if max(tops_mw) > high:
        draft.note("Cut a thermal unit's series off at its PMax", unit)
    for day, hour, top in draft.by_hour(source.times, tops_mw):
        if top >= low:
            draft.bid_curve([day], unit, points if top >= high else _cut_off(points, top), hour)
    # Tiers that the minimum down time passes by collapse into the coldest of them.
    fixed = gen.number("Non Fuel Start Cost $", 0)
    tiers = [(max(ceil(hours), min_down), fuel + fixed) for hours, fuel in starts or [(0, 0)]]
    draft.bid_startups(source.days, unit, tiers)


def _starts(draft: Draft, gen: SourceRow) -> list[tuple[float, float]]:
    """Return the hours and fuel cost of each tier that is given, from hot to cold."""
    starts = []
    for tier in ("Hot", "Warm", "Cold"):
        hours, heat = f"Start Time {tier} Hr", f"Start Heat {tier} MBTU"
        if gen.has(hours) and gen.has(heat):
            starts.append((gen.number(hours), gen.number(heat) * gen.number("Fuel Price $/MMBTU")))
        elif gen.has(hours) or gen.has(heat):
            draft.note("Dropped a start-up tier that lacks its time or heat", gen.text("GEN UID"))
    return starts


def _cost_points(gen: SourceRow, low: float, high: float) -> Points:
    fuel, running = gen.number("Fuel Price $/MMBTU"), gen.number("VOM", 0)

    def per_mwh(heat_rate: str) -> float:
        return gen.number(heat_rate) / 1000 * fuel + running  # BTU/kWh to MMBTU/MWh

    # The first point is nearly always the minimum, as a rounded share.
    first = gen.number("Output_pct_0") * high if gen.has("Output_pct_0") else low
    first = low if abs(first - low) < 0.05 else first
    points = [(first, first * per_mwh("HR_avg_0"))]
    while gen.has(f"Output_pct_{(n := len(points))}") and gen.has(f"HR_incr_{n}"):
        mw, (before, cost) = round(gen.number(f"Output_pct_{n}") * high, 4), points[-1]
        points.append((mw, cost + (mw - before) * per_mwh(f"HR_incr_{n}")))
    return points


def _cut_off(points: Points, top: float) -> Points:
    mw, cost = np.transpose([(0, 0), *points])
    return [*(p for p in points if p[0] < top), (top, float(np.interp(top, mw, cost)))]
