"""Unit commitment cases of the IEEE PES Power Grid Library."""

from datetime import date
from pathlib import Path
from typing import Any

from pydantic import Field

from pcm.intake.importers.draft import Dates, Draft
from pcm.intake.importers.sources import JsonPart, read_json, unread_fields
from pcm.intake.readers.cells import Notify
from pcm_schemas.errors import BadInput, Fault

_BUS = "system"


class _Start(JsonPart):
    lag: int
    cost: float


class _Point(JsonPart):
    mw: float
    cost: float


class _Thermal(JsonPart):
    name: Any = None  # which repeats its key
    must_run: bool
    power_output_minimum: float
    power_output_maximum: float
    ramp_up_limit: float
    ramp_down_limit: float
    ramp_startup_limit: float
    ramp_shutdown_limit: float
    time_up_minimum: int
    time_down_minimum: int
    power_output_t0: float
    unit_on_t0: bool
    time_up_t0: int
    time_down_t0: int
    startup: list[_Start]
    piecewise_production: list[_Point] = Field(min_length=1)


class _Renewable(JsonPart):
    name: Any = None
    power_output_minimum: list[float]
    power_output_maximum: list[float]


class _Case(JsonPart):
    time_periods: int = Field(ge=1)
    demand: list[float]
    reserves: list[float] | None = None
    thermal_generators: dict[str, _Thermal]
    renewable_generators: dict[str, _Renewable] = Field(default_factory=dict)


def _read(source: Path, notify: Notify) -> _Case:
    case = read_json(source, _Case, notify)
    series = {"demand": case.demand, "reserves": case.reserves or case.demand}
    for name, unit in case.renewable_generators.items():
        series[f"{name}.power_output_minimum"] = unit.power_output_minimum
        series[f"{name}.power_output_maximum"] = unit.power_output_maximum
    for name, values in series.items():
        if len(values) != case.time_periods:
            cause = f"has {len(values)} values for {case.time_periods} time_periods."
            raise BadInput(Fault(source.name, cause, field=name))
    return case


def import_pglib_uc(source: Path, dates: Dates, hours: int = 24) -> Draft:
    """Return the first `hours` hours of a case as a one-bus market."""
    draft = Draft()
    case = _read(source, draft.notify)
    times, days = draft.timeline(dates.start(draft), case.time_periods, hours)
    draft.note("Thermal units offer all their spare capacity as reserve, at no cost")
    if unread := list(unread_fields(case)):
        draft.note("Dropped fields", *unread)
    draft.add("buses", bus=_BUS)
    for t, time in enumerate(times):
        draft.add("load", **time, bus=_BUS, mw=case.demand[t])
        if case.reserves:
            draft.add("reserve", **time, mw=case.reserves[t])
    for name, thermal in case.thermal_generators.items():
        _thermal(draft, days, name, thermal)
    for name, unit in case.renewable_generators.items():
        about = {"unit": name, "bus": _BUS, "fuel": "renewable"}
        draft.profiled(times, about, unit.power_output_minimum, unit.power_output_maximum)
    return draft


def _thermal(draft: Draft, days: list[date], name: str, unit: _Thermal) -> None:
    low, high = unit.power_output_minimum, unit.power_output_maximum
    held = unit.time_up_t0 if unit.unit_on_t0 else unit.time_down_t0
    if held < 1:
        draft.note("Took 0 hours in the initial state as 1", name)
    draft.add(
        "units",
        unit=name,
        bus=_BUS,
        fuel="thermal",
        p_min_mw=low,
        p_max_mw=high,
        ramp_up_mw=unit.ramp_up_limit,
        ramp_down_mw=unit.ramp_down_limit,
        startup_mw=unit.ramp_startup_limit,
        shutdown_mw=unit.ramp_shutdown_limit,
        min_up_h=unit.time_up_minimum,
        min_down_h=unit.time_down_minimum,
        initial_hours=max(held, 1) * (1 if unit.unit_on_t0 else -1),
        initial_mw=unit.power_output_t0 if unit.unit_on_t0 else None,
        must_run=unit.must_run,
    )
    points = [(point.mw, point.cost) for point in unit.piecewise_production]
    if abs(points[0][0] - low) > 0.001 or abs(points[-1][0] - high) > 0.001:
        draft.note("The cost curve does not run from minimum to maximum output", name)
    draft.bid_curve(days, name, points)
    draft.bid_startups(days, name, [(start.lag, start.cost) for start in unit.startup])
    if high > low:
        draft.bid(days, name, "reserve", mw=high - low, price=0)
